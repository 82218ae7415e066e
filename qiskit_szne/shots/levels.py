"""How shots are best shared among the noise levels."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..extrapolation.curves import Extrapolation, curve_weights

_LEAST_SHARE = 0.15
"""Of conventional ZNE's shots. A level with so many still shows a curve that is far off."""
_MORE_BIAS = 0.08
"""Squared, over ZNE's whole squared error: the most that may be taken on for cheaper weights."""
_COMMON = 0.5
"""How much of the terms' biases is taken to add up in their sum."""


class Errors(NamedTuple):
    """Of an observable whose terms, scaled up by their decay, have a sum of squared coefficients of 1.

    Attributes:
        squares: ``(levels,)`` the mean squared weights.
        bias: The squared error that is not shot noise.
    """

    squares: np.ndarray
    bias: float

    def total(self, variances: np.ndarray) -> np.ndarray:
        """With these ``(..., levels)`` variances of the levels."""
        return variances @ self.squares + self.bias


class LevelShares(NamedTuple):
    """``shares`` of ZNE's shots by level, the errors of the weights that suit them, and those of ZNE's own."""

    shares: np.ndarray
    own: Errors
    zne: Errors

    def for_variances(self, variances: np.ndarray) -> np.ndarray:
        """The shares that match ZNE's variance where single shots have these ``(levels,)`` variances."""
        return _shares(self.own.squares * variances, self.zne.squares @ variances)


def _shares(loads: np.ndarray, variance: float) -> np.ndarray:
    shares = np.maximum(np.sqrt(loads) * np.sqrt(loads).sum() / variance, _LEAST_SHARE)
    return np.maximum(shares * (loads / shares).sum() / variance, _LEAST_SHARE)


class LevelChoice:
    """``fit`` gives the weights of some terms for ``(terms, levels)`` variances; ``sizes`` are their coefficients."""

    def __init__(
        self, fit: Callable[[np.ndarray], Extrapolation], factors: np.ndarray, sizes: np.ndarray, shots: int
    ) -> None:
        self._fit, self._factors, self._sizes, self._shots = fit, factors, sizes, shots
        self._usual = self._fitted(np.ones(len(factors)))
        self.zne = self._errors(self._usual)

    def _fitted(self, shares: np.ndarray) -> Extrapolation:
        return self._fit(np.tile(1 / (self._shots * shares), (len(self._sizes), 1)))

    def _errors(self, fit: Extrapolation) -> Errors:
        sizes = self._sizes / np.linalg.norm(self._sizes * np.exp(fit.rates * self._factors[0]))
        shifts = fit.size * fit.bias
        bias = _COMMON * (sizes @ shifts) ** 2 + sizes**2 @ (shifts**2 + fit.model_error**2 + fit.scatter**2)
        return Errors(fit.weights**2 @ sizes**2, float(bias))

    def errors(self, shares: np.ndarray) -> Errors:
        return self._errors(self._fitted(shares))

    def even(self) -> LevelShares:
        return LevelShares(np.ones(len(self._factors)), self.zne, self.zne)

    def by_weights(self) -> LevelShares:
        """ZNE's own weights, each level with shots in proportion to its weight."""
        return LevelShares(_shares(self.zne.squares, self.zne.squares.sum()), self.zne, self.zne)

    def cheapest(self) -> LevelShares:
        """With weights that rest on the outer levels, if that adds no bias to speak of."""
        kept = self.by_weights()
        if len(self._factors) < 3:
            return kept
        ends, squares = self._factors[[0, -1]], np.zeros(len(self._factors))
        rate = np.average(self._usual.rates, weights=self._sizes**2)
        squares[[0, -1]] = (curve_weights(ends, 1, np.array([rate]))[:, 0] * np.exp(-rate * ends[0])) ** 2
        own = self.errors(shares := _shares(squares, self.zne.squares.sum()))
        harmless = own.bias - self.zne.bias <= _MORE_BIAS * self.zne.total(np.full(len(shares), 1 / self._shots))
        cheaper = _shares(own.squares, self.zne.squares.sum()).sum() < kept.shares.sum()
        return LevelShares(shares, own, self.zne) if harmless and cheaper else kept
