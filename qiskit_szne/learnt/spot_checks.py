"""Keeping the local surrogates honest.

Every so often a point is measured at all levels, whatever the surrogate claims. That catches drift, and an
optimiser that has found a spot where the surrogate is wrong. The interval grows while forecasts hold.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import numpy as np

from ..surrogates.local import Forecast, Split

logger = logging.getLogger(__name__)

_SHORTEST = 4
"""Points from one check to the next while forecasts are in doubt; any closer would save next to nothing."""
_LONGEST = 24
"""And at most. Checks at half the shots then cost 2% of conventional ZNE."""
_DOUBT = 2.5
"""Deviations that shorten the interval: once in 80 checks by chance, which is cheap."""
_ALARM = 4.0
"""Deviations that clear the memory. That is dear, so chance should do it less than once in 10,000 checks."""


@dataclass
class SpotChecks:
    """``since`` counts the points since a measurement of all levels, and ``interval`` is how many there may be."""

    since: int = 0
    interval: int = 0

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
