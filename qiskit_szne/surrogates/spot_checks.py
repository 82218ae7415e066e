"""Spot checks that detect when the local surrogates no longer hold.

Every so often a point is measured at all levels, whatever the surrogate claims. That catches drift, and an
optimiser that has found a spot where the surrogate is wrong. The interval grows while forecasts hold. In
between, jobs that would measure the lowest level alone take probes of the highest, and a cumulative sum of the highest
level's misses finds drift. Drift harms an answer only where new samples are mixed with old, so a probe takes no job of
its own unless drift is suspected.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from ..extrapolation.decay import ALARM
from ..shots.samples import Samples
from .check import CORRELATION, MOST_INDEPENDENT, SUSPECT, rescaling

logger = logging.getLogger(__name__)

_SHORTEST = 4
"""Checks are this many points apart while forecasts are uncertain. Any closer would save next to nothing."""
LONGEST_INTERVAL = 32
"""Checks are at most this many points apart. At half the shots, they then cost under 2% of conventional ZNE."""
_PROBE_EVERY = 8
"""The highest level is probed once in this many points, so a change in the noise is mended within about a dozen."""
_SLACK = 1.0
"""The cumulative sum forgives this many standard deviations per probe, so it finds twice that shift soonest."""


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

    def probes_due(self, complete: np.ndarray, measured: np.ndarray) -> np.ndarray:
        """Return a mask of the points to probe. The ``complete`` ones have all levels, and the ``measured`` some."""
        probes, suspect = np.zeros_like(complete), max(self.sums) > SUSPECT - _SLACK
        for point, is_complete in enumerate(complete):
            self.since_probe += 1
            if is_complete or suspect or (measured[point] and self.since_probe >= _PROBE_EVERY):
                probes[point], self.since_probe = not is_complete, 0
        # The points of one job see the device at one time.
        return probes & (np.cumsum(probes) <= (0 if complete.any() else _SHORTEST))

    def has_drifted(self, misses: list[float]) -> bool:
        """Add the latest signed misses of the highest level to the sums, and return whether they show drift."""
        for miss in misses:
            self.sums = max(self.sums[0] + miss - _SLACK, 0.0), max(self.sums[1] - miss - _SLACK, 0.0)
        if drifted := max(self.sums) > ALARM:
            logger.info("The highest level keeps missing its forecast; starting afresh.")
        return drifted

    def call_for_one(self) -> None:
        self.since = LONGEST_INTERVAL

    def postpone(self, samples: int) -> None:
        """Hold the checks back for as many points as an earlier run with so many samples can have answered."""
        self.since -= _PROBE_EVERY * samples
        self.since_probe -= _PROBE_EVERY * samples

    def resume(self) -> None:
        """End any postponement with a check, as the device may have changed since that earlier run."""
        if self.since < 0:
            self.since, self.since_probe = LONGEST_INTERVAL, 0

    def reset(self) -> None:
        self.sums, self.interval = (0.0, 0.0), _SHORTEST

    def due(self, full: np.ndarray) -> np.ndarray:
        """Return a mask of the points to check, beside those that are measured in ``full`` anyway."""
        checks = np.zeros_like(full)
        for point, is_full in enumerate(full):
            self.since += 1
            if is_full or self.since >= max(self.interval, _SHORTEST):
                checks[point], self.since = not is_full, 0
        return checks & (np.cumsum(checks) <= len(full) // LONGEST_INTERVAL + 1)

    def conclude(self, surprise: float, full_points: int) -> bool:
        """Set the interval to the next check, and say whether the forecasts held."""
        grown = min(max(self.interval * 2 ** min(full_points, 3), _SHORTEST), LONGEST_INTERVAL)
        self.interval = _SHORTEST if surprise > SUSPECT else grown
        if surprise > ALARM:
            logger.info("A measurement is %.1f deviations from its forecast; starting afresh.", surprise)
        return surprise <= ALARM


def decay_miss(known: Samples, fresh: Samples, decay: np.ndarray) -> float:
    """Return by how many standard deviations the fresh rows decay less than the ``known`` ones do.

    ``decay`` is the ``(terms,)`` share of the lowest level that is expected to be left at the highest.
    """

    def gains(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
        scaled = samples.variances * np.nan_to_num(samples.known_correlations[:, :, :1], nan=1.0)
        expected, own = samples.means[:, 0] * decay, scaled[:, 0] * decay**2
        variances = np.maximum((scaled[:, -1] + own).mean(axis=1, keepdims=True), 1e-300)
        return rescaling(expected, samples.means[:, -1] - expected, variances, own)

    (past, noise), (gain, variance) = gains(known), gains(fresh)
    usual = np.average(past, weights=1 / noise)
    spread = max(np.average((past - usual) ** 2 - noise / CORRELATION, weights=1 / noise), 0)
    # Shot noise averages out over the rows. Nearby points differ from the usual decay in the same way.
    weights = 1 / (variance + spread)
    weights /= weights.sum()
    apart = spread * (1 + 3 / len(past)) * max(weights @ weights, 1 / MOST_INDEPENDENT)
    return float((weights @ gain - usual) / np.sqrt(weights**2 @ variance + apart + 1 / (1 / noise).sum()))
