"""The features and kernels of a family's surrogates. A saved model keeps them, to answer without the circuit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..paulis import Term
from .features import Angle, Monomial
from .ridge import Block


@dataclass
class Analysis:
    """The findings for the terms that calls have asked for.

    Attributes:
        angles: The gate angles, if all are affine.
        features: The sets of features that hold a term: its paths, and any that its samples have called for.
        set_of: The number of each term's set.
        kernels: The Gaussian process's shares and powers, by the direction of the observable.
        shifts: The ``(levels,)`` offsets that the samples have shown the device to add to some angles.
    """

    angles: list[Angle] | None = None
    features: list[tuple[Monomial, ...]] = field(default_factory=list)
    set_of: dict[Term, int] = field(default_factory=dict)
    kernels: dict[str, list[np.ndarray]] = field(default_factory=dict)
    shifts: dict[Angle, np.ndarray] = field(default_factory=dict)

    def keep(self, terms: Sequence[Term], blocks: Sequence[Block]) -> None:
        """Keep the features of ``blocks``, whose columns are positions among ``terms``."""
        for block in blocks:
            if block.monomials not in self.features:
                self.features.append(block.monomials)
            number = self.features.index(block.monomials)
            self.set_of.update((terms[column], number) for column in block.columns)

    def blocks(self, terms: Sequence[Term]) -> list[Block] | None:
        """Return the terms' features, or None if one has none."""
        numbers = np.array([self.set_of.get(term, -1) for term in terms])
        if numbers.min() < 0:
            return None
        return [Block(np.flatnonzero(numbers == n), self.features[n]) for n in dict.fromkeys(numbers.tolist())]
