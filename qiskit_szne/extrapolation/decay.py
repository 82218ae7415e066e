"""What fully measured points say about each term's decay with the noise factor."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from .significance import ALARM

USUAL_RATE = 0.1
"""This rate is assumed where none is known. The best shares of shots change little from 0 to three times it."""
VARIANCE_FLOOR = 1e-12
"""Exact values are given this variance, which is well above rounding error and below any shot noise."""
NO_SIGNAL = 3.5
"""Decay to the lowest level is sought up to this exponent. It leaves 3% of the signal, which no precision restores."""
_MISFIT = 0.1
"""A term gets the rate 0 if every decay leaves more than this share unexplained, as with a change of sign."""
STEPS = 193
"""The grid of rates has this many points. A parabola through the best then finds a rate to a few parts in 10,000."""


@dataclass(frozen=True)
class DecayData:
    """The sums over measured points, by term, that a decay is fitted to.

    Attributes:
        gram: ``(terms, levels, levels)`` sum of ``y yᵀ / variance``.
        count: ``(terms,)`` number of points.
        weight: ``(terms,)`` sum of ``1 / variance``.
        peak: ``(terms, levels)`` the point whose lowest level is largest in size.
        profile: ``(terms, levels)`` each level's variance over the mean of all, from how the shots were shared.
        variety: ``(terms,)`` the variance of the paths' rates over the usual one, where a surrogate has shown that.
    """

    gram: np.ndarray
    count: np.ndarray
    weight: np.ndarray
    peak: np.ndarray
    profile: np.ndarray
    variety: np.ndarray

    @classmethod
    def of(cls, means: np.ndarray, variances: np.ndarray, shots: np.ndarray | None = None) -> DecayData:
        """Sum ``(points, levels, terms)`` arrays where no level is NaN. Without ``shots``, all levels had the same."""
        full = ~np.isnan(means).any(axis=1)
        weight = np.where(full, 1 / np.fmax(variances.mean(axis=1), VARIANCE_FLOOR), 0.0)
        values = np.nan_to_num(means) * full[:, None]
        gram = np.einsum("plt,pmt->tlm", values * weight[:, None], values)
        peak = np.zeros(gram.shape[:2])
        if len(means):
            peak = values[(np.abs(values[:, 0]) - 2 / np.sqrt(weight + 1)).argmax(axis=0), :, np.arange(len(gram))]
        count, profile = full.sum(axis=0).astype(float), np.ones(peak.shape)
        if shots is not None:
            noise = 1 / np.maximum(shots, 1)
            seen = (noise / noise.mean(axis=1, keepdims=True) * full[:, None]).sum(axis=0).T
            profile = np.where(count[:, None] > 0, seen / np.maximum(count, 1)[:, None], 1.0)
        return cls(gram, count, weight.sum(axis=0), peak, profile, np.ones(len(count)))

    def select(self, columns: np.ndarray | slice) -> DecayData:
        return DecayData(*(getattr(self, item.name)[columns] for item in fields(self)))

    def plus(self, new: DecayData, kept: np.ndarray | float = 1.0) -> DecayData:
        """Add ``new`` points, weighting the present ones by the ``(terms,)`` factor ``kept``."""
        kept = np.broadcast_to(kept, self.count.shape)
        count, peak = kept * self.count + new.count, kept[:, None] * self.peak
        share = (new.count / np.maximum(count, 1e-300))[:, None]
        return DecayData(
            kept[:, None, None] * self.gram + new.gram,
            count,
            kept * self.weight + new.weight,
            np.where(np.abs(peak[:, :1]) >= np.abs(new.peak[:, :1]), peak, new.peak),
            self.profile + share * (new.profile - self.profile),
            self.variety,
        )

    def explained(self, factors: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Return the ``(cases, terms)`` χ² that decays at ``(cases, terms or 1)`` rates explain, at any amplitudes."""
        shapes, precisions = np.exp(-rates[..., None] * factors), 1 / self.profile
        gram = self.gram * precisions[:, :, None] * precisions[:, None]  # A level counts by its shots.
        if rates.shape[1] == 1:
            pairs = (shapes.mT @ shapes).reshape(len(rates), -1)
            return pairs @ gram.reshape(len(gram), -1).T / (shapes[:, 0] ** 2 @ precisions.T)
        return np.einsum("rtl,tlm,rtm->rt", shapes, gram, shapes) / (shapes**2 * precisions).sum(axis=2)

    def crossing(self, shifts: np.ndarray | float = 0.0) -> np.ndarray:
        """Return how far each term's levels move if they pass through zero, as a root mean square, and otherwise 0.

        A level may lie beyond zero by its entry in the ``(terms, levels)`` ``shifts`` without counting.
        """
        squares, products = np.einsum("tll->tl", self.gram), self.gram[:, 0]
        noise = np.sqrt(squares[:, :1] * self.profile + squares * self.profile[:, :1])
        beyond = -products - shifts * np.sqrt(squares[:, :1] * self.weight[:, None])
        moves = (squares[:, :1] + squares - 2 * products).clip(0) / np.maximum(self.weight, 1e-300)[:, None]
        return np.sqrt((moves * (beyond > ALARM * noise)).max(axis=1))

    @property
    def total(self) -> np.ndarray:
        """The ``(terms,)`` χ² that there is to explain."""
        return np.einsum("tll,tl->t", self.gram, 1 / self.profile)

    @property
    def noise(self) -> np.ndarray:
        """The ``(terms, levels)`` variance of one measurement."""
        return self.variance[:, None] * self.profile

    @property
    def variance(self) -> np.ndarray:
        """The ``(terms,)`` variance of one measurement, averaged over the levels; 1 for a term with no points."""
        return np.where(self.count > 0, self.count / np.maximum(self.weight, 1e-300), 1.0)


def pooled_rates(factors: np.ndarray, data: DecayData, expected: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Return each term's decay rate, shrunk to the rate of all terms together, and its uncertainty.

    Where the data say little, that is the ``expected`` one.
    """
    steepest = min(NO_SIGNAL / factors[0], 4 / (factors[1] - factors[0]))
    grid = steepest * np.linspace(0, 1, STEPS) ** 2
    explained = data.explained(factors, grid[:, None]).T
    best = explained.max(axis=1)
    noise = data.count + 2 * np.sqrt(2 * data.count)
    # Every point brings an amplitude of its own, which soaks up noise: weak signals say little about k.
    trust = np.clip(1 - noise / np.maximum(best, 1e-300), 0, 1)
    decays = data.total - best <= _MISFIT * best + 3 * len(factors) * noise
    score = 0.5 * (trust * decays)[:, None] * (explained - best[:, None])
    leeway = 0.5 * expected + 0.1 / factors[-1] if expected else 1.5 / factors[-1]
    family = score.sum(axis=0, keepdims=True) - 0.5 * ((grid - expected) / leeway) ** 2
    centre, spread = _peak(family, grid)
    width = np.hypot(0.5 * centre, spread) + 0.005 / factors[-1]
    rates, stds = _peak(score - 0.5 * ((grid - centre) / width) ** 2, grid)
    return np.where(decays, rates, 0.0), stds


def _peak(scores: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode and width of each row of log-densities, from a parabola through the best three points."""
    at = np.clip(scores.argmax(axis=1), 1, len(grid) - 2)
    left, middle, right = (scores[np.arange(len(scores)), at + step] for step in (-1, 0, 1))
    rise = (middle - left) / (grid[at] - grid[at - 1])
    fall = (right - middle) / (grid[at + 1] - grid[at])
    curvature = np.maximum(2 * (rise - fall) / (grid[at + 1] - grid[at - 1]), 1 / grid[-1] ** 2)
    mode = (grid[at] + grid[at - 1]) / 2 + rise / curvature
    return np.clip(mode, grid[at - 1], grid[at + 1]), curvature**-0.5
