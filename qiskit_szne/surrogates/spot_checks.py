"""Spot checks that detect when a family's earlier samples no longer hold.

Every so often a point is measured at all levels, whatever the surrogate claims. That catches drift, and an
optimiser that has found a spot where the surrogate is wrong. The interval grows while forecasts hold. In
between, jobs that would measure the lowest level alone take probes of the highest, and a cumulative sum of the highest
level's misses finds drift. A probe takes no job of its own unless drift is suspected.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..extrapolation.significance import ALARM, MOST_INDEPENDENT, SUSPECT
from ..shots.samples import Samples
from .check import CORRELATION, rescaling

logger = logging.getLogger(__name__)

_SHORTEST = 4
"""Checks are this many points apart while forecasts are uncertain. Any closer would save next to nothing."""
LONGEST_INTERVAL = 32
"""Checks are at most this many points apart. At half the shots, they then cost under 2% of conventional ZNE."""
_PROBE_EVERY = 8
"""The highest level is probed once in this many points, so a change in the noise is mended within about a dozen."""
_SLACK = 1.0
"""The cumulative sum forgives this many standard deviations per probe, so it finds twice that shift soonest."""


class Findings(NamedTuple):
    """How the rows of a job compare with their forecasts.

    Attributes:
        surprise: The deviations by which their lowest level is off.
        miss: The :func:`decay_miss` of their highest level, if they have it.
        complete: How many of them have all levels.
    """

    surprise: float
    miss: float | None
    complete: int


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

    def due(self, full: np.ndarray) -> np.ndarray:
        """Return a mask of the points to check, beside those that are measured in ``full`` anyway."""
        checks = np.zeros_like(full)
        for point, is_full in enumerate(full):
            self.since += 1
            if is_full or self.since >= max(self.interval, _SHORTEST):
                checks[point], self.since = not is_full, 0
        return checks & (np.cumsum(checks) <= len(full) // LONGEST_INTERVAL + 1)

    def passes(self, found: Findings) -> bool:
        """Take in what a job has shown, set the interval to the next check, and say whether the earlier rows hold."""
        grown = min(max(self.interval * 2 ** min(found.complete, 3), _SHORTEST), LONGEST_INTERVAL)
        self.interval = _SHORTEST if found.surprise > SUSPECT else grown
        if found.miss is not None:
            self.sums = max(self.sums[0] + found.miss - _SLACK, 0.0), max(self.sums[1] - found.miss - _SLACK, 0.0)
        if (worst := max(found.surprise, *self.sums)) > ALARM:
            logger.info("Fresh samples are %.1f deviations from their forecasts; starting afresh.", worst)
            self.sums, self.interval = (0.0, 0.0), _SHORTEST
        return worst <= ALARM


def decay_miss(known: Samples, fresh: Samples, decay: np.ndarray, harmless: float) -> float | None:
    """Return by how many standard deviations the fresh rows decay less than the ``known`` ones do.

    ``decay`` is the ``(terms,)`` share of the lowest level that is expected to be left at the highest. A relative
    change in it with the variance ``harmless`` counts as chance. The result is None unless both have those two levels.
    """

    def gains(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
        both = (samples.shots[:, 0] > 0) & (samples.shots[:, -1] > 0)
        rows = both.any(axis=1)
        (low, high), variances = (
            np.moveaxis(np.nan_to_num(samples.means[rows][:, [0, -1]]), 1, 0),
            samples.unit_variance,
        )
        lowest, highest = (variances[level] / np.maximum(samples.shots[rows, level], 1) for level in (0, -1))
        # The best estimate of a term from both levels is independent of the noise in its miss, however near zero it is.
        size = (low / lowest + decay * high / highest) / (1 / lowest + decay**2 / highest)
        return rescaling(decay * size * both[rows], high - decay * low, highest + decay**2 * lowest)

    (past, noise), (gain, variance) = gains(known), gains(fresh)
    if not (len(past) and len(gain)):
        return None
    usual = np.average(past, weights=1 / noise)
    spread = max(np.average((past - usual) ** 2 - noise / CORRELATION, weights=1 / noise), 0)
    # Shot noise averages out over the rows. Nearby points differ from the usual decay in the same way.
    weights = 1 / (variance + spread)
    weights /= weights.sum()
    apart = spread * (1 + 3 / len(past)) * max(weights @ weights, 1 / MOST_INDEPENDENT)
    return float((weights @ gain - usual) / np.sqrt(weights**2 @ variance + apart + harmless + 1 / (1 / noise).sum()))
