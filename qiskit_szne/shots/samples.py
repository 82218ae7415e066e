"""The one record of measured data, which training, following and ``minimize`` all read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..extrapolation.decay import DecayData, pooled_rates
from ..extrapolation.significance import ALARM, by_chance

MOST_ENTRIES = 1 << 24
"""Work is cut so that an array holds at most about this many numbers, which is 128 MB."""
FEWEST_SHOTS = 16
"""A circuit takes at least this many shots where its variance is to be estimated from them."""
FADING = 0.85
"""A running variance keeps this share of itself in each round, so that it follows an optimiser within a few steps."""
UNSEEN_SHOTS = 2.0
"""A variance counts this many more shots at the largest variance, as agreeing shots do not prove a variance of 0."""
REPEATS = 6
"""It takes this many repeated values to see a scatter between runs of a few times the shot noise."""
EIGENSTATE_VARIANCE = 0.02
"""A shot is expected to keep this share of its variance. Even an eigenstate does, under noise worth mitigating."""
CAUTIOUS_VARIANCE = 0.1
"""A row is weighted as if its shots kept this share of their variance, as fitted values near ±1 are uncertain."""
_LEAST_UNIT_VARIANCE = 0.001
"""A single-shot variance counts as at least this, or a term that is always ±1 would get an infinite weight."""


@dataclass(frozen=True)
class Samples:
    """Pauli terms measured at some points, at any of the noise levels.

    Attributes:
        points: The ``(rows, parameters)`` values at which they were measured.
        means: The ``(rows, levels, terms)`` values, which are NaN where nothing was measured.
        variances: The shot noise of the means, in the same shape.
        shots: The shots behind each mean, in the same shape.
        correlations: ``(rows, levels, 2)`` one observable's variance over that of independent terms, in the bases that
            were measured and in conventional ZNE's. It is NaN, or None for all rows, where it is not known.
    """

    points: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    shots: np.ndarray
    correlations: np.ndarray | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def known_correlations(self) -> np.ndarray:
        return np.full((*self.means.shape[:2], 2), np.nan) if self.correlations is None else self.correlations

    def take(self, rows: np.ndarray | slice) -> Samples:
        arrays = (each[rows] for each in (self.points, self.means, self.variances, self.shots))
        return Samples(*arrays, correlations=self.known_correlations[rows])

    def select(self, columns: np.ndarray) -> Samples:
        """Return the samples of some terms, whose correlations are then unknown."""
        return Samples(self.points, *(each[:, :, columns] for each in (self.means, self.variances, self.shots)))

    @classmethod
    def joined(cls, parts: Sequence[Samples]) -> Samples:
        """Return the rows of all parts, one after another."""
        names = ("points", "means", "variances", "shots", "known_correlations")
        *arrays, correlations = (np.concatenate([getattr(part, name) for part in parts]) for name in names)
        return Samples(*arrays, correlations=correlations)

    def extended(self, other: Samples) -> Samples:
        return Samples.joined([self, other])

    def decay(self, rows: np.ndarray | slice = slice(None)) -> DecayData:
        """Return what these rows say about each term's decay. Only those with all levels count."""
        return DecayData.of(self.means[rows], self.variances[rows], self.shots[rows])

    @cached_property
    def pooled_decay(self) -> DecayData:
        """The decay data of all rows. Shots are left out where jitter shows, as it does not fall with them.

        A row whose few shots or twirls happen to agree would rule the fit, so none counts as quieter than expected.
        """
        expected = self.expected_variances(np.nan_to_num(self.means), 0) / np.maximum(self.shots, 1) + self.jitter
        return DecayData.of(self.means, np.maximum(self.noise, expected), None if self.jitter.any() else self.shots)

    def rates(self, factors: np.ndarray, expected: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the terms' rates of decay and their errors, from the lowest level and the other with the most shots.

        This serves rows that leave levels out. Each counts by its shots alone, as the variances that few shots show
        would favour values near ±1.
        """
        pair = [0, 1 + int(self.shots[:, 1:].sum(axis=(0, 2)).argmax())]
        shots = (self.shots / self.unit_variance)[:, pair]
        data = DecayData.of(self.means[:, pair], 1 / np.maximum(shots, 1e-9), shots)
        return pooled_rates(factors[pair], data, expected)

    @property
    def shot_variances(self) -> np.ndarray:
        """The variance of a single shot, as it was seen."""
        return self.variances * self.shots

    @cached_property
    def complete(self) -> np.ndarray:
        """A mask of the rows in which every term was measured at every level."""
        return np.asarray(self.shots.all(axis=(1, 2)))

    @cached_property
    def repeats(self) -> np.ndarray:
        """A mask of the complete rows that measure the point of the complete row before them again."""
        same = (self.points[1:] == self.points[:-1]).all(axis=1) & self.complete[1:] & self.complete[:-1]
        return np.append(False, same)

    @cached_property
    def jitter(self) -> np.ndarray:
        """The ``(levels, terms)`` variance between repeated runs of a circuit beyond shot noise, where it is clear.

        Conventional ZNE suffers it in full, and no model can predict it. Without this it would be taken for a fault
        of the surrogate.
        """
        (second,) = np.nonzero(self.repeats)
        if len(second) * self.means.shape[2] < REPEATS:
            return np.zeros(self.means.shape[1:])
        spread = (self.means[second] - self.means[second - 1]) ** 2 / 2
        expected = (self.variances[second] + self.variances[second - 1]) / 2
        ratio = (spread / np.maximum(expected, 1e-300)).mean(axis=(0, 2))
        alone, together = (1 + by_chance(len(second) * levels, ALARM, len(ratio) + 1) for levels in (1, len(ratio)))
        clear = ratio.max() > alone or ratio.mean() > together
        excess = np.maximum(np.average(spread - expected, axis=0, weights=self.shots[second]), 0)
        return clear * (excess + excess.mean(axis=1, keepdims=True)) / 2

    @cached_property
    def noise(self) -> np.ndarray:
        """The ``(rows, levels, terms)`` variance of the means from all causes; 0 where nothing was measured."""
        return np.nan_to_num(self.variances + self.jitter)

    @cached_property
    def unit_variance(self) -> np.ndarray:
        """The typical ``(levels, terms)`` single-shot variance; 1 where nothing was measured."""
        count = (self.shots > 0).sum(axis=0)
        mean = np.nan_to_num(self.shot_variances).sum(axis=0) / np.maximum(count, 1)
        return np.where(count > 0, np.maximum(mean, _LEAST_UNIT_VARIANCE), 1.0)

    @cached_property
    def _variance_law(self) -> tuple[np.ndarray, float]:
        """The ``(terms,)`` single-shot variance at the value 0, and by how much it falls at ±1."""
        seen = self.shots > 0
        squares, single = np.minimum(np.nan_to_num(self.means) ** 2, 1), np.nan_to_num(self.shot_variances)
        centred = squares[seen] - squares.sum() / max(seen.sum(), 1)
        slope = float(np.clip((1e-3 - centred @ single[seen]) / (centred @ centred + 1e-3), 0, 1))
        totals, count = (single + slope * squares).sum(axis=(0, 1)), seen.sum(axis=(0, 1))
        return np.where(count > 0, totals / np.maximum(count, 1), 1.0), slope

    @property
    def widest_variances(self) -> np.ndarray:
        """The ``(terms,)`` single-shot variance of random outcomes. A lone level has that of the mode's mitigation."""
        return np.maximum(self._variance_law[0] * (self.means.shape[1] == 1), 1)

    def expected_variances(
        self, values: np.ndarray, least: float, columns: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Return the single-shot variances to expect at ``(..., terms)`` values, and at ``least`` that share of 0's.

        A shot scatters less where its term is near ±1, unless the device only adds Gaussian noise. Weights from the
        variances that were seen would favour the rows whose noise happens to point towards ±1.
        """
        level, slope = self._variance_law[0][columns], self._variance_law[1]
        return np.maximum(level - slope * values**2, np.maximum(least * level, _LEAST_UNIT_VARIANCE))

    def weights(
        self, columns: np.ndarray, scales: np.ndarray | float = 1.0, single: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the ``(levels, rows)`` inverse variances of the means times ``scales``, pooled over some terms.

        ``single`` has the variances to expect of single shots, if those are not the typical ones.
        """
        single = self.unit_variance if single is None else single
        with np.errstate(divide="ignore"):
            noise = single[..., columns] / self.shots[:, :, columns] + self.jitter[:, columns]
        return 1 / (noise * scales**2).mean(axis=2).T

    def by_shots(self, columns: np.ndarray) -> list[np.ndarray]:
        """Split the columns into sets whose shots differ by at most a factor of three, so their noise may be pooled.

        The terms of a set were measured in the same rows.
        """
        if len(columns) == 1:
            return [columns]
        totals = np.maximum(self.shots[:, 0, columns].sum(axis=0), 1)
        tiers = np.floor(np.log(totals.max() / totals) / np.log(3))
        sets: dict[tuple[float, bytes], list[int]] = {}
        for column, tier, seen in zip(columns, tiers, np.moveaxis(self.shots[:, :, columns] > 0, 2, 0), strict=True):
            sets.setdefault((tier, seen.tobytes()), []).append(column)
        return [np.array(sets[key]) for key in sorted(sets)]


@dataclass(frozen=True)
class Provenance:
    """The device that data came from. Times are seconds since the epoch."""

    backend: str
    signature: str
    calibrated_at: float | None
