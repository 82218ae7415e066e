"""What fully measured points say about each term's decay with the noise factor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_VARIANCE_FLOOR = 1e-12
"""For exact values: well above rounding error, and below any shot noise."""
_STEEPEST = 3.5
"""Decay to the lowest level, as an exponent. Beyond it 3% of the signal is left, which no precision brings back."""
_MISFIT = 0.1
"""Data that leave more than this share unexplained by any decay, such as a change of sign, are not damped."""
_STEPS = 193
"""Of the grid of rates. A parabola through its best points then finds a rate to a few parts in 10,000."""


@dataclass(frozen=True)
class DecayData:
    """Sums over points, by term.

    Attributes:
        gram: ``(terms, levels, levels)`` sum of ``y yᵀ / variance``.
        count: ``(terms,)`` number of points.
        weight: ``(terms,)`` sum of ``1 / variance``.
        peak: ``(terms, levels)`` the point whose lowest level is largest in size.
    """

    gram: np.ndarray
    count: np.ndarray
    weight: np.ndarray
    peak: np.ndarray

    @classmethod
    def of(cls, means: np.ndarray, variances: np.ndarray) -> DecayData:
        """From ``(points, levels, terms)`` arrays. A point counts where no level is NaN."""
        full = ~np.isnan(means).any(axis=1)
        weight = np.where(full, 1 / np.fmax(variances.mean(axis=1), _VARIANCE_FLOOR), 0.0)
        values = np.nan_to_num(means) * full[:, None]
        gram = np.einsum("plt,pmt->tlm", values * weight[:, None], values)
        peak = np.zeros(gram.shape[:2])
        if len(means):
            peak = values[(np.abs(values[:, 0]) - 2 / np.sqrt(weight + 1)).argmax(axis=0), :, np.arange(len(gram))]
        return cls(gram, full.sum(axis=0).astype(float), weight.sum(axis=0), peak)

    @property
    def variance(self) -> np.ndarray:
        """``(terms,)`` of one measurement; 1 where there is none."""
        return np.where(self.count > 0, self.count / np.maximum(self.weight, 1e-300), 1.0)


def pooled_rates(
    factors: np.ndarray, data: DecayData, expected: float = 0.0, *, steepest: float = 0.0, steps: int = _STEPS
) -> tuple[np.ndarray, np.ndarray]:
    """Each term's decay rate and its uncertainty, shrunk to the rate of all terms together.

    Where the data say little, that is the ``expected`` one. Rates are sought on ``steps`` points up to ``steepest``.
    """
    steepest = steepest or min(_STEEPEST / factors[0], 4 / (factors[1] - factors[0]))
    grid = steepest * np.linspace(0, 1, steps) ** 2
    shapes = np.exp(-grid[:, None] * factors)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    explained = data.gram.reshape(len(data.gram), -1) @ (shapes[:, :, None] * shapes[:, None]).reshape(len(grid), -1).T
    best, total = explained.max(axis=1), np.trace(data.gram, axis1=1, axis2=2)
    noise = data.count + 2 * np.sqrt(2 * data.count)
    # Every point brings an amplitude of its own, which soaks up noise: weak signals say little about k.
    trust = np.clip(1 - noise / np.maximum(best, 1e-300), 0, 1)
    decays = total - best <= _MISFIT * best + 3 * len(factors) * noise
    score = 0.5 * (trust * decays)[:, None] * (explained - best[:, None])
    leeway = 0.5 * expected + 0.1 / factors[-1] if expected else 1.5 / factors[-1]
    family = score.sum(axis=0, keepdims=True) - 0.5 * ((grid - expected) / leeway) ** 2
    centre, spread = _peak(family, grid)
    width = np.hypot(0.5 * centre, spread) + 0.005 / factors[-1]
    rates, stds = _peak(score - 0.5 * ((grid - centre) / width) ** 2, grid)
    return np.where(decays, rates, 0.0), stds


def _peak(scores: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mode and width of each row of log-densities, from a parabola through the best three points."""
    at = np.clip(scores.argmax(axis=1), 1, len(grid) - 2)
    left, middle, right = (scores[np.arange(len(scores)), at + step] for step in (-1, 0, 1))
    rise = (middle - left) / (grid[at] - grid[at - 1])
    fall = (right - middle) / (grid[at + 1] - grid[at])
    curvature = np.maximum(2 * (rise - fall) / (grid[at + 1] - grid[at - 1]), 1 / grid[-1] ** 2)
    mode = (grid[at] + grid[at - 1]) / 2 + rise / curvature
    return np.clip(mode, grid[at - 1], grid[at + 1]), curvature**-0.5
