"""How shots are best shared among the noise levels."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from ..extrapolation.curves import Extrapolation, curve_weights
from ..extrapolation.level_prior import LevelPrior
from ..extrapolation.uncertainty import COMMON
from .allocation import EFFORTS, neyman_shares
from .rule import AIM, LEAST_SHARE

_REACH = 1.3
"""Two levels are best this much decay apart, as an exponent. Beyond it a nearer level tells more."""


class LevelPair(NamedTuple):
    """The lowest level and one other, from which a search reaches zero noise under some ``decay``.

    Attributes:
        upper: The other level, or 0 if there is none.
        rate, rate_std: The rate of decay of all terms together, and its error.
    """

    decay: LevelPrior
    upper: int
    rate: float
    rate_std: float

    @classmethod
    def best(cls, decay: LevelPrior, coeffs: np.ndarray) -> LevelPair:
        shares, spans = coeffs**2 / (coeffs @ coeffs), decay.factors[1:] - decay.factors[0]
        rate, std = float(shares @ decay.rates), float(np.linalg.norm(shares * decay.rate_stds))
        misses = np.abs(np.log(np.maximum(spans, 1e-9) * max(rate, 1e-3) / _REACH))
        return cls(decay, 1 + int(misses.argmin()) if len(spans) else 0, rate, std)

    @property
    def span(self) -> float:
        return float(self.decay.factors[self.upper] - self.decay.factors[0])

    @property
    def lever(self) -> float:
        """The multiple of the lowest level's lead over the upper that extrapolation adds, once both are scaled up."""
        return float(self.decay.factors[0] / self.span) if self.span else 0.0

    @property
    def scales(self) -> np.ndarray:
        """The ``(2, terms)`` factors that take each term from the two levels to zero noise, at its own rate."""
        return np.exp(np.outer(self.decay.factors[[0, self.upper]], self.decay.rates))

    @property
    def upper_share(self) -> float:
        """The upper level's share of the shots, up to half, that gives a full extrapolation the least variance."""
        shares = neyman_shares(np.array([1 + self.lever, self.lever * np.exp(self.rate * self.span)]) ** 2)
        return float(min(shares[1] / shares.sum(), 0.5))


class Errors(NamedTuple):
    """The errors of an observable whose terms, scaled up by their decay, have a sum of squared coefficients of 1.

    Attributes:
        squares: ``(levels,)`` the mean squared weights.
        bias: The squared error that is not shot noise.
    """

    squares: np.ndarray
    bias: float

    def total(self, variances: np.ndarray) -> np.ndarray:
        """Return the whole squared error, for these ``(..., levels)`` variances of the levels."""
        return variances @ self.squares + self.bias


class LevelShares(NamedTuple):
    """A shot allocation: ``shares`` of ZNE's shots by level, and the errors of its own weights and of ZNE's."""

    shares: np.ndarray
    own: Errors
    zne: Errors

    def for_variances(self, variances: np.ndarray) -> np.ndarray:
        """Return the shares that match ZNE's variance, given these ``(levels,)`` single-shot variances."""
        return _shares(self.own.squares * variances, self.zne.squares @ variances)


def _shares(loads: np.ndarray, variance: float) -> np.ndarray:
    shares = np.maximum(neyman_shares(loads / variance), LEAST_SHARE)
    return np.maximum(shares * (loads / shares).sum() / variance, LEAST_SHARE)


class LevelChoice:
    """The shot allocations among the levels that one observable can choose from.

    ``fit`` gives the weights of its terms for ``(terms, levels)`` variances, and ``sizes`` are their coefficients.
    """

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
        bias = COMMON * (sizes @ shifts) ** 2 + sizes**2 @ (shifts**2 + fit.model_error**2 + fit.scatter**2)
        return Errors(fit.weights**2 @ sizes**2, float(bias))

    def errors(self, shares: np.ndarray) -> Errors:
        return self._errors(self._fitted(shares))

    def even(self) -> LevelShares:
        return LevelShares(np.ones(len(self._factors)), self.zne, self.zne)

    def by_weights(self) -> LevelShares:
        """Return the shares that keep ZNE's own weights, with each level's shots in proportion to its weight."""
        return LevelShares(_shares(self.zne.squares, self.zne.squares.sum()), self.zne, self.zne)

    def cheapest(self) -> LevelShares:
        """Return shares that rest on the outer levels if they save shots at little bias, or else :meth:`by_weights`."""
        kept = self.by_weights()
        if len(self._factors) < 3:
            return kept
        ends, squares = self._factors[[0, -1]], np.zeros(len(self._factors))
        rate = np.average(self._usual.rates, weights=self._sizes**2)
        squares[[0, -1]] = (curve_weights(ends, 1, np.array([rate]))[:, 0] * np.exp(-rate * ends[0])) ** 2
        own = self.errors(shares := _shares(squares, self.zne.squares.sum()))
        harmless = own.bias - self.zne.bias <= (AIM - 1) * self.zne.total(np.full(len(shares), 1 / self._shots))
        cheaper = _shares(own.squares, self.zne.squares.sum()).sum() < kept.shares.sum()
        return LevelShares(shares, own, self.zne) if harmless and cheaper else kept


def tied_shares(root: np.ndarray, precisions: np.ndarray, weights: np.ndarray, variance: float) -> np.ndarray:
    """Return the cheapest ``(levels,)`` shares of ZNE's shots that fix a sum of levels to within a ``variance``.

    The better the prior knows the upper levels from the lowest, beside the precision, the fewer shots they take.

    Args:
        root: R such that R Rᵀ is the prior covariance of the levels.
        precisions: The inverse variance that ZNE's shots give each level.
        weights: Each level's weight in the sum.
    """
    inner, upper = len(weights) - 2, np.geomspace(LEAST_SHARE, 1, 7)
    patterns = np.array([[1, *[middle] * inner, last] for middle, last in product(upper, repeat=2)])
    spectra, vectors = np.linalg.eigh(root.T * (patterns * precisions)[:, None] @ root)
    left = ((weights @ root @ vectors) ** 2 / (1 + EFFORTS[:, None, None] * spectra.clip(0))).sum(axis=2)
    costs = np.where(left <= variance, EFFORTS[:, None] * patterns.sum(axis=1), np.inf)
    effort, pattern = np.unravel_index(costs.argmin(), costs.shape)
    return EFFORTS[effort] * patterns[pattern] if np.isfinite(costs.min()) else np.ones(len(weights))
