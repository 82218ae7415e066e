"""Keeping the local surrogates honest.

Every so often a point is measured at all levels, whatever the surrogate claims. That catches drift, and an
optimiser that has found a spot where the surrogate is wrong. The interval grows while forecasts hold.
"""

from __future__ import annotations

import logging
import math

import numpy as np

from ..surrogates.local import Forecast, Split
from .state import DecayPool, FamilyState

logger = logging.getLogger(__name__)

_SHORTEST, _LONGEST = 4, 24
_DOUBT, _ALARM = 2.5, 4.0


def due(state: FamilyState, full: np.ndarray) -> np.ndarray:
    """Which points of a wave to check, beside those that are measured in ``full`` anyway."""
    checks = np.zeros_like(full)
    for point, is_full in enumerate(full):
        state.since_check += 1
        if is_full or state.since_check >= max(state.check_interval, _SHORTEST):
            checks[point], state.since_check = not is_full, 0
    return checks & (np.cumsum(checks) <= len(full) // _LONGEST + 1)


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


def conclude(state: FamilyState, found: list[float], full_points: int) -> bool:
    """Set the interval to the next check. If the forecasts failed, drop what is known and return False."""
    surprise = max(found, default=0.0) - math.sqrt(math.log(max(len(found), 1))) / 2  # the worst of many
    grown = min(max(state.check_interval * 2 ** min(full_points, 3), _SHORTEST), _LONGEST)
    state.check_interval = _SHORTEST if surprise > _DOUBT else grown
    if surprise <= _ALARM:
        return True
    logger.info("A measurement is %.1f deviations from its forecast; starting afresh.", surprise)
    for track in state.tracks.values():
        track.forget()
    state.pool = DecayPool()
    return False
