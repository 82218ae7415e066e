"""Least squares at each level by itself. What it leaves unexplained shows which features are missing."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..extrapolation.significance import MOST_INDEPENDENT, by_chance
from ..shots.samples import Samples
from .features import FeatureSet, Monomial, Shifts, path_count

_WIDE_PRIOR = 2.0
"""A weight's prior deviation is this many times its paths' largest sum, so that shrinkage leaves no residual."""


class LeastSquares:
    """The fit of some terms on the same features, to complete samples.

    Attributes:
        design: The ``(levels, rows, features)`` values of the features.
        row_weights: The ``(levels, rows)`` weight of each row in the fit.
        gain: ``(levels, features, rows)`` takes measured values to weights.
        weights: The ``(levels, features, terms)`` fitted weights.
        residuals: The ``(levels, rows, terms)`` measured values less the fitted ones.
    """

    def __init__(self, data: Samples, columns: np.ndarray, monomials: Sequence[Monomial], shifts: Shifts) -> None:
        rows, levels = data.means.shape[:2]
        self.data, self.columns, self.monomials = data, columns, tuple(monomials)
        self.features = FeatureSet(monomials)
        self.shifts = np.array([shifts.get(angle, np.zeros(levels)) for angle in self.features.angles])
        self.shifts = self.shifts.reshape(-1, levels).T
        designs = [self.features.at(data.points, own) for own in self.shifts[: levels if self.shifts.any() else 1]]
        self.design = np.broadcast_to(designs, (levels, rows, len(monomials)))
        self.row_weights = data.weights(columns)
        root, scale = np.sqrt(self.row_weights), np.array([path_count(monomial) for monomial in monomials])
        # An SVD, because features may depend on each other exactly (cos² + sin²) and weights reach 1e12.
        left, values, right = np.linalg.svd(self.design * root[:, :, None] * scale, full_matrices=False)
        inverses = values / (values**2 + _WIDE_PRIOR**-2)
        scaled = right.mT * inverses[:, None, :]
        self.gain = scale[:, None] * scaled @ (left.mT * root[:, None, :])
        self.leverage = np.einsum("lrk,lk->lr", left**2, values * inverses)
        measured = data.means[:, :, columns].transpose(1, 0, 2)
        self.weights = self.gain @ measured
        self.residuals = measured - self.design @ self.weights

    @cached_property
    def _independent_terms(self) -> float:
        """The number of independent terms that would fix a mean square as well as these do."""
        some = (self.residuals * np.sqrt(self.row_weights)[:, :, None])[:, :, : MOST_INDEPENDENT**2]
        products = (some.mT @ some).sum(axis=0)
        return float(np.clip(np.trace(products) ** 2 / max((products**2).sum(), 1e-300), 1, MOST_INDEPENDENT))

    def excess(self, significance: float) -> np.ndarray:
        """Return the ``(levels, terms)`` mean squared misfit where it passes the noise by so many deviations, or 0."""
        free = 1 - self.leverage
        weights = self.row_weights
        noise = self.data.noise[:, :, self.columns].transpose(1, 0, 2) * (weights * free)[:, :, None]
        surplus = np.einsum("lrt,lr->lt", self.residuals**2, weights) - noise.sum(axis=1)
        expected, terms = noise.sum(axis=1), len(self.columns)
        freedom = np.maximum(expected**2 / np.maximum((noise**2).sum(axis=1), 1e-300), 1)
        alone = surplus > expected * by_chance(freedom, significance, terms)
        pooled, usual, each = (array.mean(axis=1, keepdims=True) for array in (surplus, expected, freedom))
        together = pooled > usual * by_chance(each * self._independent_terms, significance)
        clear = np.where(alone, surplus, pooled * together)
        return clear / np.maximum((weights * free).sum(axis=1, keepdims=True), 1e-300)
