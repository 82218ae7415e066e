"""From values at several noise factors to zero noise.

Every built-in extrapolator is a set of linear weights per Pauli term, so variances and gradients pass
through it exactly. The exponential ones fit ``(a + b λ) exp(-k λ)`` at each point. That is the pointwise
exponential fit, linearised about a rate ``k`` pooled over all of the term's data: it cannot blow up near
zero, and an error in ``k`` enters at second order only.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

NAMES = ("auto", "linear", "quadratic", "richardson", "exponential")
_VARIANCE_FLOOR = 1e-12
"""For exact values: well above rounding error, and below any shot noise."""
_GRID = np.linspace(0.0, 1.0, 129)


@dataclass(frozen=True)
class DecayData:
    """What a set of fully measured points says about each term's decay.

    Attributes:
        gram: ``(terms, levels, levels)`` sum over points of ``y yᵀ / variance``.
        count: ``(terms,)`` number of points.
        weight: ``(terms,)`` sum over points of ``1 / variance``.
    """

    gram: np.ndarray
    count: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, means: np.ndarray, variances: np.ndarray) -> DecayData:
        """From ``(points, levels, terms)`` arrays. A point counts where no level is NaN."""
        full = ~np.isnan(means).any(axis=1)
        weight = np.where(full, 1 / np.fmax(variances.mean(axis=1), _VARIANCE_FLOOR), 0.0)
        values = np.nan_to_num(means)
        gram = np.einsum("plt,pmt->tlm", values * weight[:, None], values)
        return cls(gram, full.sum(axis=0).astype(float), weight.sum(axis=0))


@dataclass(frozen=True)
class Extrapolation:
    """Weights that take each term to zero noise.

    Attributes:
        weights: ``(levels, terms)``.
        rates: ``(terms,)`` pooled decay rates.
        rate_stds: ``(terms,)`` their uncertainty.
        forms: ``(terms,)`` the name of the curve used for each term.
    """

    weights: np.ndarray
    rates: np.ndarray
    rate_stds: np.ndarray
    forms: np.ndarray

    def select(self, columns: np.ndarray) -> Extrapolation:
        return Extrapolation(
            self.weights[:, columns], self.rates[columns], self.rate_stds[columns], self.forms[columns]
        )


def curve_weights(factors: np.ndarray, degree: int, rates: np.ndarray) -> np.ndarray:
    """``(levels, terms)`` least-squares weights for ``polynomial(λ) exp(-rate λ)`` at λ = 0."""
    powers = np.vander(factors / factors[-1], degree + 1, increasing=True)
    design = np.exp(-rates[:, None, None] * factors[:, None]) * powers
    return np.linalg.pinv(design)[:, 0, :].T


def fit_extrapolation(
    extrapolator: Any, factors: np.ndarray, data: DecayData, variance: np.ndarray | None = None
) -> Extrapolation:
    """Choose each term's weights.

    Args:
        extrapolator: A name. For a factory, whose result is not linear, the weights are those of
            ``"auto"`` and serve only to judge accuracy.
        factors: The achieved noise factors.
        data: The measurements to pool.
        variance: ``(terms,)`` variance of one measurement at the precision wanted, if not that of ``data``.
    """
    levels, terms = len(factors), len(data.count)
    zero = np.zeros(terms)
    if factors[0] == factors[-1]:
        return Extrapolation(np.full((levels, terms), 1 / levels), zero, zero, np.full(terms, "mean"))
    rates, stds = _pooled_rates(factors, data)
    name = extrapolator if isinstance(extrapolator, str) else "auto"
    if degree := {"linear": 1, "quadratic": 2, "richardson": levels - 1}.get(name):
        weights = np.repeat(curve_weights(factors, degree, np.zeros(1)), terms, axis=1)
        return Extrapolation(weights, rates, stds, np.full(terms, name))
    weights = curve_weights(factors, 1, rates)
    forms: np.ndarray = np.full(terms, "exponential")
    if name == "auto" and levels > 2:
        curved, line = curve_weights(factors, 2, rates), curve_weights(factors, 1, zero)
        rejected = _rejects(data, curved - weights, variance)
        straight = ~_rejects(data, curve_weights(factors, 2, zero) - line, variance)
        weights = np.where(rejected, np.where(straight, line, curved), weights)
        forms = np.where(rejected, np.where(straight, "linear", "quadratic"), forms)
    return Extrapolation(weights, rates, stds, forms)


def _rejects(data: DecayData, contrast: np.ndarray, variance: np.ndarray | None) -> np.ndarray:
    """Whether one more degree removes a bias that is both real and larger than the noise it adds."""
    unit = contrast / np.linalg.norm(contrast, axis=0)
    excess = np.einsum("lt,tlm,mt->t", unit, data.gram, unit) - data.count
    cost = data.count if variance is None else variance * data.weight
    return excess > np.maximum(4 * np.sqrt(2 * data.count) + 10, cost)


def _pooled_rates(factors: np.ndarray, data: DecayData) -> tuple[np.ndarray, np.ndarray]:
    """Each term's decay rate and its uncertainty, shrunk to the rate of all terms together."""
    steepest = min(1.5 / factors[0], 3 / (factors[1] - factors[0]))
    grid = steepest * _GRID**2
    shapes = np.exp(-grid[:, None] * factors)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    explained = np.einsum("kl,tlm,km->tk", shapes, data.gram, shapes)
    best, total = explained.max(axis=1), np.trace(data.gram, axis1=1, axis2=2)
    noise = data.count + 2 * np.sqrt(2 * data.count)
    # Every point brings an amplitude of its own, which soaks up noise: weak signals say little about k.
    trust = np.clip(1 - noise / np.maximum(best, 1e-300), 0, 1)
    # Data that no decay describes, such as a change of sign, say nothing about k, and are not damped.
    decays = total - best <= 0.1 * best + 3 * len(factors) * noise
    score = 0.5 * (trust * decays)[:, None] * (explained - best[:, None])
    family = score.sum(axis=0, keepdims=True) - 0.5 * (grid * factors[-1] / 1.5) ** 2
    centre, spread = _peak(family, steepest)
    width = np.hypot(0.5 * centre, spread) + 0.005 / factors[-1]
    rates, stds = _peak(score - 0.5 * ((grid - centre) / width) ** 2, steepest)
    return np.where(decays, rates, 0.0), stds


def _peak(scores: np.ndarray, steepest: float) -> tuple[np.ndarray, np.ndarray]:
    """The mode and width of each row of log-densities, from a parabola through the best three points."""
    grid = steepest * _GRID**2
    at = np.clip(scores.argmax(axis=1), 1, len(grid) - 2)
    left, middle, right = (scores[np.arange(len(scores)), at + step] for step in (-1, 0, 1))
    rise = (middle - left) / (grid[at] - grid[at - 1])
    fall = (right - middle) / (grid[at + 1] - grid[at])
    curvature = np.maximum(2 * (rise - fall) / (grid[at + 1] - grid[at - 1]), 1 / steepest**2)
    mode = (grid[at] + grid[at - 1]) / 2 + rise / curvature
    return np.clip(mode, grid[at - 1], grid[at + 1]), curvature**-0.5
