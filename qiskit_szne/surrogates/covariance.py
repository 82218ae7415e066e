"""The covariance of a surrogate's weights, which is all that the worth of a measurement depends on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .features import FeatureSet, Monomial
from .joint import symmetric_root
from .ridge import Block


class BlockPart(NamedTuple):
    """One block's part of an observable.

    Attributes:
        places: Where the block's features stand among those of all blocks.
        covariance: The covariance of their weights in the zero-noise value.
        size: The part's share of conventional ZNE's variance, if outcomes are random.
    """

    places: np.ndarray
    covariance: np.ndarray
    size: float


class WeightCovariance(NamedTuple):
    """The covariance of the weights of an observable's ``features`` at zero noise, as a sum of independent parts."""

    features: FeatureSet
    parts: list[BlockPart]

    @classmethod
    def prior(cls, blocks: Sequence[Block], coeffs: np.ndarray) -> WeightCovariance:
        """Return the covariance before anything is measured, for terms with these coefficients."""
        number, parts = dict[Monomial, int](), []
        for block in blocks:
            places = np.array([number.setdefault(monomial, len(number)) for monomial in block.monomials])
            square = float(coeffs[block.columns] @ coeffs[block.columns])
            parts.append(BlockPart(places, square * np.diag(block.scales[0] ** 2), square / (coeffs @ coeffs)))
        return cls(FeatureSet(list(number)), parts)

    def of_sums(self, sums: np.ndarray) -> np.ndarray:
        """Return the joint covariance of ``(count, features)`` sums of the weights, such as values or slopes."""
        return np.sum([sums[:, places] @ each @ sums[:, places].T for places, each, _ in self.parts], axis=0)

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw ``(features, count)`` errors of the weights."""
        errors = np.zeros((len(self.features), count))
        for places, covariance, _ in self.parts:
            np.add.at(errors, places, symmetric_root(covariance) @ rng.normal(size=(len(places), count)))
        return errors
