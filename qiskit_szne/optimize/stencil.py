"""Points about a centre whose values give the gradient. Parameters that change different terms share their points."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..shots.allocation import neyman_shares
from .probes import Objective

_SLOTS = 4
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
        return free @ np.linalg.solve(own.T @ own + _RIDGE * np.eye(_SLOTS), own.T @ wanted)

    # The slope's weights sum to zero, so that it needs no centre.
    slope = weights(1j * frequencies, np.eye(_SLOTS) - 1 / _SLOTS)
    return np.array([offsets, slope, weights(-(frequencies**2) + 0j, np.eye(_SLOTS))])


@dataclass(frozen=True)
class Stencil:
    """The points and weights of a gradient. ``points`` has the centre last; the rest are ``(parameters, slots)``.

    Attributes:
        rows: Which of the points has each of a parameter's offsets.
        slope: The weights of those points' values in its derivative.
        bend: The weights of the values less the centre's, in its second derivative.
    """

    points: np.ndarray
    rows: np.ndarray
    slope: np.ndarray
    bend: np.ndarray

    @classmethod
    def at(cls, objective: Objective, centre: np.ndarray) -> Stencil:
        reach, space, colour = objective.reach, objective.space, objective.reach.colours
        (moving,) = np.nonzero(colour >= 0)
        band, rules = np.where(colour >= 0, reach.band, 1.0), np.zeros((3, len(centre), _SLOTS))
        room = np.minimum(np.array([centre - space.lows, space.highs - centre]) * band, 2 * np.pi)
        room = np.where(room.sum(axis=0) > 8 / _GRID, np.floor(room * _GRID) / _GRID, room)
        for i in moving:
            rules[:, i] = _rule(bool(reach.single[i]), *room[:, i].tolist())
        offsets, slope, bend = rules * np.array([1 / band, band, band**2])[..., None]
        used = np.zeros((colour.max() + 1, _SLOTS), dtype=bool)
        np.logical_or.at(used, colour[moving], slope[moving] != 0)
        rows = np.where(slope != 0, (np.cumsum(used) - 1).reshape(used.shape)[colour], used.sum())
        points = np.tile(centre, (used.sum() + 1, 1))
        np.add.at(points, (rows, np.arange(len(centre))[:, None]), offsets * (slope != 0))
        return cls(space.clipped(points), rows, slope, bend)

    def parts(self, objective: Objective, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return ``(parameters, bases)`` weighted sums of ``(points, terms)`` values, over each parameter's terms."""
        return objective.grouping.sums(np.einsum("ps,pst->pt", weights, values[self.rows]) * objective.reach.terms)

    def needs(self, objective: Objective, variances: np.ndarray, importance: np.ndarray) -> np.ndarray:
        """Return the fewest ``(points, bases)`` shots that give the slopes, weighted by importance, a variance of 1.

        ``variances`` are the ``(parameters, bases)`` single-shot variances.
        """
        squares = np.zeros((len(self.points), variances.shape[1]))
        np.add.at(squares, self.rows, (self.slope**2 * importance[:, None])[..., None] * variances[:, None])
        return neyman_shares(squares.ravel()).reshape(squares.shape)
