"""Bayesian ridge regression, one surrogate per term and noise level."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..paulis import Term
from .features import Angle, FeatureSet, Monomial
from .training_samples import TrainingSamples

PRIOR_VARIANCE = 4.0
"""This is a weight's prior variance, with the weight in units of :func:`path_count`. A path contributes at most 1."""

Shifts = Mapping[Angle, np.ndarray]
"""The ``(levels,)`` offsets that the device adds to each angle."""


def path_count(monomial: Monomial) -> float:
    """Return about how many paths can share a monomial: cos(10x) holds cos⁶x sin⁴x with the weight 210."""
    powers = Counter(monomial)
    ways = math.prod(math.comb(n + powers[angle, False], n) for (angle, sine), n in powers.items() if sine)
    return float(min(ways, 10**8))


def shifts_for(features: FeatureSet, shifts: Shifts, levels: int) -> np.ndarray:
    """Return the ``(levels, angles)`` offsets of the features' angles, zero where ``shifts`` has none."""
    none = np.zeros(levels)
    return np.array([shifts.get(angle, none) for angle in features.angles]).reshape(-1, levels).T


def design_matrices(features: FeatureSet, points: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Return the ``(levels, points, features)`` design matrices, or ``(1, points, features)`` if all are the same."""
    if not shifts.any():
        return features.at(points)[None]
    return np.array([features.at(points, shift) for shift in shifts])


class Regression:
    """The fit of all terms that have the same features. They share one factorisation per level.

    Attributes:
        design: The ``(levels, rows, features)`` values of the features.
        row_weights: The ``(levels, rows)`` weight of each row in the fit.
        gain: ``(levels, features, rows)`` takes measured values to weights.
        weights: The ``(levels, features, terms)`` fitted weights.
        residuals: The ``(levels, rows, terms)`` measured values less the fitted ones.
    """

    def __init__(
        self,
        data: TrainingSamples,
        columns: np.ndarray,
        monomials: Sequence[Monomial],
        shifts: Shifts,
        penalty: float | None = None,
    ) -> None:
        """Fit the terms at ``columns``. With a ``penalty`` γ, minimise the plain ``mean(residual²) + γ |w|²``."""
        rows, levels = data.means.shape[:2]
        self.data, self.columns, self.monomials = data, columns, tuple(monomials)
        self.features = FeatureSet(monomials)
        self.shifts = shifts_for(self.features, shifts, levels)
        self.design = np.broadcast_to(
            design_matrices(self.features, data.points, self.shifts), (levels, rows, len(monomials))
        )
        self.row_weights = data.weights(columns) if penalty is None else np.full((levels, rows), 1 / rows)
        ridge = 1 / PRIOR_VARIANCE if penalty is None else penalty
        self._scale = np.array([path_count(monomial) if penalty is None else 1.0 for monomial in monomials])
        root = np.sqrt(self.row_weights)
        # An SVD, because features may depend on each other exactly (cos² + sin²) and weights reach 1e12.
        left, values, self._right = np.linalg.svd(self.design * root[:, :, None] * self._scale, full_matrices=False)
        self._learnt = values**2 / (values**2 + ridge)
        scaled = self._right.mT * (values / (values**2 + ridge))[:, None, :]
        self.gain = self._scale[:, None] * scaled @ (left.mT * root[:, None, :])
        self.leverage = np.einsum("lrk,lk->lr", left**2, self._learnt)
        measured = data.means[:, :, columns].transpose(1, 0, 2)
        self.weights = self.gain @ measured
        self.residuals = measured - self.design @ self.weights

    @cached_property
    def unlearnt(self) -> np.ndarray:
        """The ``(levels, features, features)`` covariance of the weights from what the data leave open."""
        kept = np.eye(len(self.monomials)) - (self._right.mT * self._learnt[:, None, :]) @ self._right
        return PRIOR_VARIANCE * np.outer(self._scale, self._scale) * (kept @ kept)

    def covariance(self, squares: np.ndarray) -> np.ndarray:
        """Return the ``(levels, features, features)`` covariance of the weights of a sum of independent terms.

        ``squares`` holds the sum's ``(levels, terms)`` squared coefficients.
        """
        noise = np.einsum("rlt,lt->lr", self.data.noise[:, :, self.columns], squares)
        return (self.gain * noise[:, None, :]) @ self.gain.mT + squares.sum(axis=1)[:, None, None] * self.unlearnt

    def span(self, row_scales: np.ndarray) -> np.ndarray:
        """Return a ``(rows, rank)`` orthonormal basis of the features, with each row multiplied by its scale."""
        left, values, _ = np.linalg.svd(self.design[0] * row_scales[:, None], full_matrices=False)
        return left[:, values > 1e-8 * values[0]]

    def excess(self, significance: float) -> np.ndarray:
        """Return the ``(levels, terms)`` mean squared misfit where it passes the noise by so many deviations, or 0."""
        free = 1 - self.leverage
        weights = self.data.weights(self.columns)
        noise = self.data.noise[:, :, self.columns].transpose(1, 0, 2) * (weights * free)[:, :, None]
        surplus = np.einsum("lrt,lr->lt", self.residuals**2, weights) - noise.sum(axis=1)
        spread = np.sqrt(2 * (noise**2).sum(axis=1))
        # Terms of one basis are correlated, so many of them count as a few.
        pooled = surplus.mean(axis=1, keepdims=True)
        pooled_spread = spread.mean(axis=1, keepdims=True) / min(np.sqrt(len(self.columns)), 2)
        alone = surplus > (significance + np.sqrt(2 * np.log(len(self.columns)))) * spread
        clear = np.where(alone, surplus, pooled * (pooled > significance * pooled_spread))
        return clear / np.maximum((weights * free).sum(axis=1, keepdims=True), 1e-300)


@dataclass(frozen=True)
class Block:
    """Terms with the same features: their positions, and ``(levels, features, terms)`` weights."""

    columns: np.ndarray
    monomials: tuple[Monomial, ...]
    weights: np.ndarray


@dataclass(frozen=True)
class RidgeModel:
    """Fitted surrogates. The data stay with them, for error bars and for further training.

    Attributes:
        floor: ``(levels, terms)`` error variance that does not depend on the point.
        penalty: γ, if the fit is the plain one.
    """

    terms: tuple[Term, ...]
    data: TrainingSamples
    blocks: list[Block]
    shifts: dict[Angle, np.ndarray]
    floor: np.ndarray
    penalty: float | None = None

    @cached_property
    def regressions(self) -> list[Regression]:
        return [Regression(self.data, b.columns, b.monomials, self.shifts, self.penalty) for b in self.blocks]

    @cached_property
    def _known(self) -> frozenset[Term]:
        return frozenset(self.terms)

    def covers(self, term: Term) -> bool:
        return term in self._known

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(points, levels, terms)`` predicted values."""
        means = np.empty((len(points), *self.floor.shape))
        for block, fit in zip(self.blocks, self.regressions, strict=True):
            design = design_matrices(fit.features, points, fit.shifts)
            means[:, :, block.columns] = (design @ block.weights).transpose(1, 0, 2)
        return means

    def predict_terms(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``(points, levels, terms)`` values, and their variances averaged within each block."""
        variances = np.empty((len(points), *self.floor.shape))
        for block, fit in zip(self.blocks, self.regressions, strict=True):
            design = design_matrices(fit.features, points, fit.shifts)
            covariance = fit.covariance(np.full((len(self.floor), len(block.columns)), 1 / len(block.columns)))
            variances[:, :, block.columns] = ((design @ covariance) * design).sum(axis=2).T[:, :, None]
            if self.data.uneven:
                noise = 1 / self.data.shots[:, :, block.columns].sum(axis=0)
                variances[:, :, block.columns] *= noise / noise.mean(axis=1, keepdims=True)
        return self.values(points), variances + self.floor
