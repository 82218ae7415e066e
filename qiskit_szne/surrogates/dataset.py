"""Training data."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

_CLEAR_ALONE = 6
"""Scatter between repeats, over shot noise, that six repeats of one level do not reach by chance."""
_CLEAR_TOGETHER = 3.5
"""The same for the mean over levels. A level then needs only twice its shot noise."""
_LEAST_UNIT_VARIANCE = 0.001
"""A term that is ±1 at every training point must not get an endless weight."""


@dataclass(frozen=True)
class Dataset:
    """Every term measured at every level, one row per measured point.

    Attributes:
        points: ``(rows, parameters)``.
        means: ``(rows, levels, terms)``.
        variances: The same shape: shot noise of the means.
        shots: ``(rows,)`` shots per circuit.
        repeats: ``(rows,)`` marks a row that measures the point of the row before it again.
    """

    points: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    shots: np.ndarray
    repeats: np.ndarray

    def extended(self, other: Dataset) -> Dataset:
        return Dataset(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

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
        excess = np.maximum(np.average(spread - expected, axis=0, weights=self.shots[second]), 0)
        return clear[:, None] * (excess + excess.mean(axis=1, keepdims=True)) / 2

    @cached_property
    def noise(self) -> np.ndarray:
        """``(rows, levels, terms)`` variance of the means from all causes."""
        return self.variances + self.jitter

    @cached_property
    def unit_variance(self) -> np.ndarray:
        """``(levels, terms)`` typical variance of a single shot."""
        return np.maximum((self.variances * self.shots[:, None, None]).mean(axis=0), _LEAST_UNIT_VARIANCE)

    def weights(self, columns: np.ndarray) -> np.ndarray:
        """``(levels, rows)`` inverse variances, pooled over terms. A row's own would bias the fit."""
        unit, jitter = self.unit_variance[:, columns].mean(axis=1), self.jitter[:, columns].mean(axis=1)
        return 1 / (unit[:, None] / self.shots + jitter[:, None])
