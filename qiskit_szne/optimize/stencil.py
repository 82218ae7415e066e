"""Points about a centre whose values give the gradient. Parameters that change different terms share their points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..policy.shift_rule import SLOTS, shift_rules
from ..shots.allocation import neyman_shares
from .probes import Objective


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
        offsets, slope, bend = shift_rules(reach, space, centre)
        used = np.zeros((colour.max() + 1, SLOTS), dtype=bool)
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
