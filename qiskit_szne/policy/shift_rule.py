"""The parameter-shift rule, and its like for a parameter that drives many rotations or is near a bound."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .space import Reach, Space

SLOTS = 4
"""A parameter's derivative uses at most this many points."""
_RIDGE = 1e-4
"""This much squared error of a rule is worth a unit of variance. It keeps the weights small in a narrow interval."""
_GRID = 16
"""A rule for a point near a bound is found for distances in steps of 1/16 radian, so that few are needed."""


@lru_cache(maxsize=4096)
def _rule(single: bool, below: float, above: float) -> np.ndarray:
    """Return a shift rule's rows: offsets, slope weights, and curvature weights for the values less the centre's.

    It is for frequencies up to 1, or that alone if ``single``, with room for offsets from ``-below`` to ``above``.
    """
    offsets = np.pi / 2 * np.array([-1.0, 1.0] if single else [-1.0, 1.0, -3.0, 3.0])
    if min(below, above) < offsets.max():
        low, high = -min(below, np.pi), min(above, np.pi)
        offsets = low + (high - low) * np.array([0.25, 0.75, 0.0, 1.0])
    elif single:
        return np.pad([offsets, [-0.5, 0.5], [0.5, 0.5]], ((0, 0), (0, 2)))
    frequencies = np.ones(1) if single else np.linspace(0.2, 0.9, 8)
    waves = np.exp(1j * np.outer(frequencies, offsets)) - 1
    design = np.vstack([waves.real, waves.imag]) / np.sqrt(len(frequencies))

    def weights(target: np.ndarray, free: np.ndarray) -> np.ndarray:
        wanted, own = np.append(target.real, target.imag) / np.sqrt(len(frequencies)), design @ free
        return free @ np.linalg.solve(own.T @ own + _RIDGE * np.eye(SLOTS), own.T @ wanted)

    # The slope's weights sum to zero, so that it needs no centre.
    slope = weights(1j * frequencies, np.eye(SLOTS) - 1 / SLOTS)
    return np.array([offsets, slope, weights(-(frequencies**2) + 0j, np.eye(SLOTS))])


def shift_rules(reach: Reach, space: Space, centre: np.ndarray) -> np.ndarray:
    """Return the ``(3, parameters, slots)`` offsets, slope weights and curvature weights at a point.

    They are 0 for a parameter that is fixed or changes nothing.
    """
    band, rules = np.where(reach.band > 0, reach.band, 1.0), np.zeros((3, len(centre), SLOTS))
    room = np.minimum(np.array([centre - space.lows, space.highs - centre]) * band, 2 * np.pi)
    room = np.where(room.sum(axis=0) > 8 / _GRID, np.floor(room * _GRID) / _GRID, room)
    for i in np.flatnonzero(reach.terms.any(axis=1)):
        rules[:, i] = _rule(bool(reach.single[i]), *room[:, i].tolist())
    return rules * np.array([1 / band, band, band**2])[..., None]
