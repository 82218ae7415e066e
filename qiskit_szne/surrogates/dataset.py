"""Training data."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from ..extrapolation.decay import DecayData

_CLEAR_ALONE = 6
"""Scatter between repeats, over shot noise, that six repeats of one level do not reach by chance."""
_CLEAR_TOGETHER = 3.5
"""The same for the mean over levels. A level then needs only twice its shot noise."""
_LEAST_UNIT_VARIANCE = 0.001
"""A term that is ±1 at every training point must not get an endless weight."""
_LEAST_SHARE = 0.1
"""Of a term's usual variance. The fitted values near ±1 are too uncertain to foretell a smaller one."""


@dataclass(frozen=True)
class Dataset:
    """Every term measured at every level, one row per measured point.

    Attributes:
        points: ``(rows, parameters)``.
        means: ``(rows, levels, terms)``.
        variances: The same shape: shot noise of the means.
        shots: ``(rows,)`` shots per circuit.
        repeats: ``(rows,)`` marks a row that measures the point of the row before it again.
        shares: ``(rows, levels, terms)`` the part of ``shots`` that each term had, where they were shared unevenly.
    """

    points: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    shots: np.ndarray
    repeats: np.ndarray
    shares: np.ndarray | None = None

    def extended(self, other: Dataset) -> Dataset:
        parts = [self, other]
        both = Dataset(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(self)[:-1]))
        if self.shares is None and other.shares is None:
            return both
        return replace(both, shares=np.concatenate([part.term_shots / part.shots[:, None, None] for part in parts]))

    @cached_property
    def term_shots(self) -> np.ndarray:
        """``(rows, levels, terms)``."""
        return np.broadcast_to(
            self.shots[:, None, None] * (1 if self.shares is None else self.shares), self.means.shape
        )

    def decay(self) -> DecayData:
        """Jitter does not fall with the shots, so where it shows, their shares say little about the noise."""
        return DecayData.of(
            self.means, self.noise, None if self.shares is None or self.jitter.any() else self.term_shots
        )

    @cached_property
    def jitter(self) -> np.ndarray:
        """``(levels, terms)`` variance between repeated runs of a circuit beyond shot noise, where it is clear.

        Conventional ZNE suffers it in full, and no model can predict it. Without this it would be taken
        for a fault of the surrogate.
        """
        (second,) = np.nonzero(self.repeats)
        if not len(second):
            return np.zeros(self.means.shape[1:])
        spread = (self.means[second] - self.means[second - 1]) ** 2 / 2
        expected = (self.variances[second] + self.variances[second - 1]) / 2
        ratio = (spread / expected).mean(axis=(0, 2))
        clear = (ratio > _CLEAR_ALONE) | ((ratio > 2) & (ratio.mean() > _CLEAR_TOGETHER))
        if self.shares is not None and clear.any():  # a level that is run as more circuits shows less of it
            clear[:] = True
        excess = np.maximum(np.average(spread - expected, axis=0, weights=self.shots[second]), 0)
        return clear[:, None] * (excess + excess.mean(axis=1, keepdims=True)) / 2

    @cached_property
    def noise(self) -> np.ndarray:
        """``(rows, levels, terms)`` variance of the means from all causes."""
        return self.variances + self.jitter

    @cached_property
    def unit_variance(self) -> np.ndarray:
        """``(levels, terms)`` typical variance of a single shot."""
        return np.maximum((self.variances * self.term_shots).mean(axis=0), _LEAST_UNIT_VARIANCE)

    def expected_noise(self, values: np.ndarray) -> np.ndarray:
        """Return the ``(rows, levels, terms)`` noise to expect at these fitted values.

        A shot scatters less where its term is near ±1, unless the device only adds Gaussian noise. The variances
        that were seen would favour the rows whose noise happens to point towards ±1.
        """
        squares = np.minimum(values**2, 1)
        squares -= squares.mean(axis=0)
        slope = np.clip(-(squares * self.variances * self.term_shots).sum() / ((squares**2).sum() + 1e-9), 0, 1)
        single = np.maximum(self.unit_variance - slope * squares, _LEAST_SHARE * self.unit_variance)
        return single / self.term_shots + self.jitter

    def weights(self, columns: np.ndarray) -> np.ndarray:
        """``(levels, rows)`` inverse variances, pooled over terms. A row's own would bias the fit."""
        noise = self.unit_variance[:, columns] / self.term_shots[:, :, columns] + self.jitter[:, columns]
        return 1 / noise.mean(axis=2).T

    def by_shots(self, columns: np.ndarray) -> list[np.ndarray]:
        """The columns in sets whose shots differ by a factor of three at most, so that their noise may be pooled."""
        totals = self.term_shots[:, 0, columns].sum(axis=0)
        tiers = np.floor(np.log(totals.max() / totals) / np.log(3))
        return [columns[tiers == tier] for tier in np.unique(tiers)]
