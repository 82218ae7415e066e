"""The samples of a training run, and the noise that a fit should expect of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..extrapolation.decay import DecayData
from ..shots.samples import Samples

_CLEAR_ALONE = 6
"""A level has jitter if its repeats scatter this many times the shot noise, which six do not reach by chance."""
_CLEAR_TOGETHER = 3.5
"""If the mean scatter over levels is this many times the shot noise, twice the shot noise marks jitter at a level."""
_LEAST_UNIT_VARIANCE = 0.001
"""A single-shot variance counts as at least this, or a term that is always ±1 would get an infinite weight."""
_LEAST_SHARE = 0.1
"""At least this share of a term's usual variance is expected. Fitted values near ±1 are too uncertain for less."""


@dataclass(frozen=True)
class TrainingSamples(Samples):
    """Training samples, with every term measured at every level and one row per measured point.

    Attributes:
        round_shots: The ``(rows,)`` shots per circuit that each row's round was sized for.
        repeats: ``(rows,)`` marks a row that measures the point of the row before it again.
        uneven: Whether any round shared its shots unevenly among the levels or the terms.
    """

    round_shots: np.ndarray
    repeats: np.ndarray
    uneven: bool

    @classmethod
    def of(
        cls,
        points: np.ndarray,
        means: np.ndarray,
        variances: np.ndarray,
        shots: np.ndarray,
        repeats: np.ndarray,
        shares: np.ndarray | None = None,
    ) -> TrainingSamples:
        """Build the samples from each row's ``shots`` and, if those were uneven, each term's ``shares`` of them."""
        by_term = np.broadcast_to(shots[:, None, None] * (1 if shares is None else shares), means.shape)
        return cls(points, means, variances, by_term, shots, repeats, shares is not None)

    @property
    def shares(self) -> np.ndarray:
        """The ``(rows, levels, terms)`` part of its round's shots that each term had."""
        return self.shots / self.round_shots[:, None, None]

    def with_round(self, other: TrainingSamples) -> TrainingSamples:
        """Return these rows, followed by those of a further round."""
        return TrainingSamples(
            **vars(self.extended(other)),
            round_shots=np.append(self.round_shots, other.round_shots),
            repeats=np.append(self.repeats, other.repeats),
            uneven=self.uneven or other.uneven,
        )

    def decay(self, rows: np.ndarray | slice = slice(None)) -> DecayData:
        """Return the decay data of ``rows``. Shots are left out where jitter shows, as it does not fall with them."""
        shots = self.shots[rows] if self.uneven and not self.jitter.any() else None
        return DecayData.of(self.means[rows], self.noise[rows], shots)

    @cached_property
    def jitter(self) -> np.ndarray:
        """The ``(levels, terms)`` variance between repeated runs of a circuit beyond shot noise, where it is clear.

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
        if self.uneven and clear.any():  # a level that is run as more circuits shows less of it
            clear[:] = True
        excess = np.maximum(np.average(spread - expected, axis=0, weights=self.round_shots[second]), 0)
        return clear[:, None] * (excess + excess.mean(axis=1, keepdims=True)) / 2

    @cached_property
    def noise(self) -> np.ndarray:
        """The ``(rows, levels, terms)`` variance of the means from all causes."""
        return self.variances + self.jitter

    @cached_property
    def unit_variance(self) -> np.ndarray:
        """The typical ``(levels, terms)`` single-shot variance."""
        return np.maximum(self.shot_variances.mean(axis=0), _LEAST_UNIT_VARIANCE)

    def expected_noise(self, values: np.ndarray) -> np.ndarray:
        """Return the ``(rows, levels, terms)`` noise to expect at these fitted values.

        A shot scatters less where its term is near ±1, unless the device only adds Gaussian noise. The variances
        that were seen would favour the rows whose noise happens to point towards ±1.
        """
        squares = np.minimum(values**2, 1)
        squares -= squares.mean(axis=0)
        slope = np.clip(-(squares * self.shot_variances).sum() / ((squares**2).sum() + 1e-9), 0, 1)
        single = np.maximum(self.unit_variance - slope * squares, _LEAST_SHARE * self.unit_variance)
        return single / self.shots + self.jitter

    def weights(self, columns: np.ndarray) -> np.ndarray:
        """Return the ``(levels, rows)`` inverse variances, pooled over terms. A row's own would bias the fit."""
        noise = self.unit_variance[:, columns] / self.shots[:, :, columns] + self.jitter[:, columns]
        return 1 / noise.mean(axis=2).T

    def by_shots(self, columns: np.ndarray) -> list[np.ndarray]:
        """Split the columns into sets whose shots differ by at most a factor of three, so their noise may be pooled."""
        totals = self.shots[:, 0, columns].sum(axis=0)
        tiers = np.floor(np.log(totals.max() / totals) / np.log(3))
        return [columns[tiers == tier] for tier in np.unique(tiers)]
