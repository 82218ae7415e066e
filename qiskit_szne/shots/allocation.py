"""The shot allocation, and its rounding to whole circuits. Bases, noise levels and a gradient's points all use it.

Accuracy is stated in *equivalent shots*: those per circuit with which conventional ZNE, in its own bases, would give
an observable the same variance at that level. A *load* is a basis's variance per shot over that of conventional ZNE,
so an observable with loads v has the equivalent shots ``1 / sum(v / shots)``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

EFFORTS = 2.0 ** np.arange(-12, 6.01, 1 / 16)
"""These multiples of a measurement's shots are tried. A rerun's rounding errors are too small to change the choice."""
ITERATIONS = 24
"""An allocation that has no closed form takes this many steps. It is then within 1 or 2% of the least total."""
_SCALES = np.geomspace(0.4, 1.3, 32)
"""These scalings of the shots are tried, to take back what rounding and the floor give some bases in excess."""
_SLACK = 1.02
"""A variance may exceed its target by this factor, so that a hair's breadth does not cost a further circuit."""


def neyman_shares(loads: np.ndarray) -> np.ndarray:
    """Return the fewest ``(parts,)`` shots that bring ``sum(loads / shots)`` to 1, for ``(sums, parts)`` loads.

    For one sum that is Neyman's allocation, in which each part takes shots in proportion to its standard deviation.
    """
    loads = np.atleast_2d(loads)
    pull = np.ones(len(loads))
    for _ in range(1 if len(loads) == 1 else ITERATIONS):
        shares = np.sqrt(pull @ loads)
        variances = loads @ _inverse(shares)
        pull *= (variances / variances.max()) ** 1.5 + 1e-9
    return shares * variances.max()


def rounded_at_random(wanted: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Round at random to whole numbers that have the ``wanted`` means, and whose sum is within 1 of theirs."""
    edges = np.floor(np.append(0, np.cumsum(wanted)) + rng.random())
    return np.diff(edges).astype(int).reshape(wanted.shape)


def _inverse(shots: np.ndarray) -> np.ndarray:
    return np.divide(1.0, shots, out=np.zeros(shots.shape), where=shots > 0)


class Unit(NamedTuple):
    """The ``shots`` of every circuit in a job. A basis takes at least ``least`` circuits, in sets of ``step``."""

    shots: int
    least: int = 1
    step: int = 1


class ShotTarget(NamedTuple):
    """The accuracy to reach in runs that serve the same observables at one level.

    Attributes:
        equivalents: ``(runs,)`` the equivalent shots to reach.
        have: ``(runs, bases)`` the shots that were taken already.
        shares: ``(bases,)`` the shots per equivalent shot, from :func:`neyman_shares`.
        loads: ``(observables, bases)`` the loads to be served. With None every basis must have its share.
    """

    equivalents: np.ndarray
    have: np.ndarray
    shares: np.ndarray
    loads: np.ndarray | None

    @property
    def missing(self) -> np.ndarray:
        """The ``(runs, bases)`` shots that are still to be taken, before rounding."""
        return np.maximum(self.equivalents[:, None] * self.shares - self.have, 0)

    def circuits(self, unit: Unit) -> np.ndarray:
        """Return the fewest ``(runs, bases)`` circuits of this unit that reach the target."""
        size, needed = unit.shots * unit.step, (self.shares > 0) & (self.have == 0)

        def floored(sets: np.ndarray) -> np.ndarray:
            return np.where(needed | (sets > 0), np.maximum(sets * unit.step, unit.least), 0).astype(int)

        enough = floored(np.ceil(self.missing / size / _SLACK))
        if self.loads is None:
            return enough
        wanted = _SCALES[:, None, None] * self.equivalents[:, None] * self.shares
        tries = np.concatenate([floored(np.round((wanted - self.have) / size)), enough[None]])
        serves = (_inverse(tries * unit.shots + self.have) @ self.loads.T).max(axis=2) * self.equivalents <= _SLACK
        serves[-1] = True
        best = np.where(serves, tries.sum(axis=2), np.inf).argmin(axis=0)
        return tries[best, np.arange(len(best))]
