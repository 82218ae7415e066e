"""Keeping the local surrogates honest.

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
"""Points from one check to the next while forecasts are in doubt; any closer would save next to nothing."""
_LONGEST = 32
"""And at most. Checks at half the shots then cost under 2% of conventional ZNE."""
_PROBE_EVERY = 8
"""Points between looks at the highest level, so that a change in the noise is mended within about a dozen."""
_SLACK = 1.0
"""Deviations that each look forgives. A shift of twice as many is then found soonest."""
_SUSPECT, _DRIFT = 1.5, 4.0
"""Summed deviations that call for another look at once, and that count as drift: by chance once in 5,000 looks."""
_CORRELATION = 1.5
"""Terms of one basis share their shots, which makes a sum over them about this much noisier."""
_DOUBT = 2.5
"""Deviations that shorten the interval: once in 80 checks by chance, which is cheap."""
_ALARM = 4.0
"""Deviations that clear the memory. That is dear, so chance should do it less than once in 10,000 checks."""


@dataclass
class SpotChecks:
    """``since`` counts the points since a measurement of all levels, and ``interval`` is how many there may be.

    ``since_probe`` counts those since the highest level was measured, and ``sums`` holds the misses up and down.
    """

    since: int = 0
    interval: int = 0
    since_probe: int = 0
    sums: tuple[float, float] = (0.0, 0.0)

    def probes_due(self, complete: np.ndarray) -> np.ndarray:
        """Which points to probe, beside those that are measured at all levels."""
        probes = np.zeros_like(complete)
        for point, is_complete in enumerate(complete):
            self.since_probe += 1
            if is_complete or self.since_probe >= (1 if max(self.sums) > _SUSPECT else _PROBE_EVERY):
                probes[point], self.since_probe = not is_complete, 0
        # The points of one job see the device at one time.
        return probes & (np.cumsum(probes) <= (0 if complete.any() else _SHORTEST))

    def has_drifted(self, misses: list[float]) -> bool:
        """Add the signed misses of the latest looks at the highest level."""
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
        """Which points to check, beside those that are measured in ``full`` anyway."""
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
        self.interval = _SHORTEST if surprise > _DOUBT else grown
        if surprise > _ALARM:
            logger.info("A measurement is %.1f deviations from its forecast; starting afresh.", surprise)
        return surprise <= _ALARM


def decay_miss(known: Samples, split: Split, means: np.ndarray, variances: np.ndarray) -> float:
    """By how many deviations a point decays less, from its lowest level to its highest, than the ``known`` ones."""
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
    """By how many deviations ``(levels, terms)`` measurements miss each part of their forecast."""
    found = []
    noise = variances[0] @ split.first**2
    if forecast.first_variance < 4 * noise:  # a vague forecast proves nothing
        found.append(abs(means[0] @ split.first - forecast.first) / math.sqrt(forecast.first_variance + noise))
    if not np.isnan(means).any():
        variance = forecast.gap_variance + (variances * split.gap**2).sum()
        found.append(abs((means * split.gap).sum() - forecast.gap) / math.sqrt(variance + 1e-300))
    return found
