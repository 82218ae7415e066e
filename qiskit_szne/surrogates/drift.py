"""Spot checks that detect when the local surrogates no longer hold.

Every so often a point is measured at all levels, whatever the surrogate claims. That catches drift, and an
optimiser that has found a spot where the surrogate is wrong. The interval grows while forecasts hold. In
between, probes measure the highest level beside the lowest, and a cumulative sum of their misses finds drift.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import numpy as np

from ..shots.samples import Samples
from .local import Forecast, Split

logger = logging.getLogger(__name__)

_SHORTEST = 4
"""Checks are this many points apart while forecasts are uncertain. Any closer would save next to nothing."""
_LONGEST = 32
"""Checks are at most this many points apart. At half the shots, they then cost under 2% of conventional ZNE."""
_PROBE_EVERY = 8
"""The highest level is probed once in this many points, so a change in the noise is mended within about a dozen."""
_SLACK = 1.0
"""The cumulative sum forgives this many standard deviations per probe, so it finds twice that shift soonest."""
_SUSPECT, _DRIFT = 1.5, 4.0
"""These summed deviations call for another probe at once, and count as drift (by chance once in 5,000 probes)."""
_CORRELATION = 1.5
"""Terms of one basis share their shots, which multiplies the variance of a sum over them by about this."""
_SURPRISING = 2.5
"""A miss of this many standard deviations shortens the interval. Chance does so once in 80 checks, which is cheap."""
_ALARM = 4.0
"""A miss of this many standard deviations clears the memory. That is dear, so chance does it under once in 10,000."""


@dataclass
class SpotChecks:
    """The state of a family's spot checks and probes, which decides when the next ones are due.

    ``since`` counts the points since a measurement of all levels, and ``interval`` is how many there may be.
    ``since_probe`` counts those since the highest level was measured, and ``sums`` holds the misses up and down.
    """

    since: int = 0
    interval: int = 0
    since_probe: int = 0
    sums: tuple[float, float] = (0.0, 0.0)

    def probes_due(self, complete: np.ndarray) -> np.ndarray:
        """Return a mask of the points to probe, beside the ``complete`` ones that are measured at all levels."""
        probes = np.zeros_like(complete)
        for point, is_complete in enumerate(complete):
            self.since_probe += 1
            if is_complete or self.since_probe >= (1 if max(self.sums) > _SUSPECT else _PROBE_EVERY):
                probes[point], self.since_probe = not is_complete, 0
        # The points of one job see the device at one time.
        return probes & (np.cumsum(probes) <= (0 if complete.any() else _SHORTEST))

    def has_drifted(self, misses: list[float]) -> bool:
        """Add the latest signed misses of the highest level to the sums, and return whether they show drift."""
        for miss in misses:
            self.sums = max(self.sums[0] + miss - _SLACK, 0.0), max(self.sums[1] - miss - _SLACK, 0.0)
        if drifted := max(self.sums) > _DRIFT:
            logger.info("The highest level keeps missing its forecast; starting afresh.")
        return drifted

    def call_for_one(self) -> None:
        self.since = _LONGEST

    def reset(self) -> None:
        self.sums, self.interval = (0.0, 0.0), _SHORTEST

    def due(self, full: np.ndarray) -> np.ndarray:
        """Return a mask of the points to check, beside those that are measured in ``full`` anyway."""
        checks = np.zeros_like(full)
        for point, is_full in enumerate(full):
            self.since += 1
            if is_full or self.since >= max(self.interval, _SHORTEST):
                checks[point], self.since = not is_full, 0
        return checks & (np.cumsum(checks) <= len(full) // _LONGEST + 1)

    def conclude(self, found: list[float], full_points: int) -> bool:
        """Set the interval to the next check, and say whether the forecasts held."""
        surprise = max(found, default=0.0) - math.sqrt(math.log(max(len(found), 1))) / 2  # the worst of many
        grown = min(max(self.interval * 2 ** min(full_points, 3), _SHORTEST), _LONGEST)
        self.interval = _SHORTEST if surprise > _SURPRISING else grown
        if surprise > _ALARM:
            logger.info("A measurement is %.1f deviations from its forecast; starting afresh.", surprise)
        return surprise <= _ALARM


def decay_miss(known: Samples, split: Split, means: np.ndarray, variances: np.ndarray) -> float:
    """Return by how many standard deviations a point decays less, lowest level to highest, than the ``known`` ones."""
    seen = ~np.isnan(means[-1])
    decay = split.decay[-1, seen]

    def gains(values: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, noise = values[:, :, seen], noise[:, :, seen]
        expected, own = values[:, 0] * decay, noise[:, 0] * decay**2
        weights = 1 / (noise[:, -1] + own).mean(axis=1, keepdims=True)
        information = np.maximum((weights * (expected**2 - own)).sum(axis=1), 1e-9)
        # A point whose values are all zero shows no decay, so its variance must be large and not zero.
        variance = _CORRELATION * np.maximum((weights * expected**2).sum(axis=1), information) / information**2
        return (weights * (expected * (values[:, -1] - expected) + own)).sum(axis=1) / information, variance

    past, noise = gains(known.means, known.variances)
    (gain,), (variance,) = gains(means[None], variances[None])
    usual = np.average(past, weights=1 / noise)
    spread = max(np.average((past - usual) ** 2 - noise / _CORRELATION, weights=1 / noise), 0)
    return float((gain - usual) / math.sqrt(variance + spread * (1 + 3 / len(past)) + 1 / (1 / noise).sum()))


def surprises(forecast: Forecast, split: Split, means: np.ndarray, variances: np.ndarray) -> list[float]:
    """Return by how many standard deviations ``(levels, terms)`` measurements miss each part of their forecast."""
    found = []
    noise = variances[0] @ split.first**2
    if forecast.first_variance < 4 * noise:  # a vague forecast proves nothing
        found.append(abs(means[0] @ split.first - forecast.first) / math.sqrt(forecast.first_variance + noise))
    if not np.isnan(means).any():
        variance = forecast.gap_variance + (variances * split.gap**2).sum()
        found.append(abs((means * split.gap).sum() - forecast.gap) / math.sqrt(variance + 1e-300))
    return found
