"""A family's references: what its circuit gave at Clifford angles, against what it should."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ..cache import Cache
from ..extrapolation.significance import ALARM
from ..paulis import Term
from .table import MOST_ROWS


@dataclass(frozen=True, eq=False)
class Readings:
    """The references of one round. A *reading* is one term in one reference, and each array has an entry for each.

    Attributes:
        circuits, paths: The names of its Clifford circuit, and of the term's Pauli path in that.
        shares: The path's share of the term's value at the caller's points.
        expected: The exact value, which is 1 or -1.
        limits, variances: The measured zero-noise limit over the exact value, and its variance; infinite if unmeasured.
        readout: The variance that the readout calibration adds to that.
        foretold: The limit over the exact value, by the device's listed errors.
        calibrated_at: When the device had last been calibrated, if it says so.
    """

    terms: tuple[Term, ...]
    circuits: np.ndarray
    paths: np.ndarray
    shares: np.ndarray
    expected: np.ndarray
    limits: np.ndarray
    variances: np.ndarray
    readout: np.ndarray
    foretold: np.ndarray
    shots: int = 0
    taken_at: float = math.nan
    calibrated_at: float | None = None

    def where(self, keep: np.ndarray) -> Readings:
        terms = tuple(term for term, kept in zip(self.terms, keep, strict=True) if kept)
        return replace(self, terms=terms, **{name: getattr(self, name)[keep] for name in _ARRAYS})

    @classmethod
    def joined(cls, parts: list[Readings]) -> Readings:
        arrays: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS}
        return cls(tuple(term for part in parts for term in part.terms), **arrays)

    def refutes(self, older: Readings) -> bool:
        """Return whether the paths that both have read now give other limits on the whole, beyond chance."""
        known = {key: i for i, key in enumerate(zip(older.terms, older.paths.tolist(), strict=True))}
        at = np.array([known.get(key, -1) for key in zip(self.terms, self.paths.tolist(), strict=True)], dtype=int)
        weights = (at >= 0) / (self.variances + self.readout + (older.variances + older.readout)[at])
        return bool((weights @ (self.limits - older.limits[at])) ** 2 > ALARM**2 * weights.sum())


_ARRAYS = [item.name for item in fields(Readings) if item.type == "np.ndarray"]


@dataclass
class References:
    """The ``rounds`` of references, oldest first, and the count by which further ones are bought.

    Attributes:
        slots: The angles that references set, in quarter turns, by which a point is known to be one of them offline.
        work, sent: The shots of other work and of references that have been asked for since those were last renewed.
        note: Why the latest references were not measured, if they were not.
        refused: Whether the device has turned them down.
        corrects: Whether the estimator takes their bias out.
    """

    rounds: list[Readings] = field(default_factory=list)
    slots: list[Any] = field(default_factory=list)
    work: int = 0
    sent: int = 0
    note: str = ""
    refused: bool = False
    corrects: bool = False
    fits: Cache[Any] = field(default_factory=lambda: Cache(64))

    def overshoots(self, terms: Sequence[Term]) -> np.ndarray:
        """Return how far beyond 1 each term may extrapolate, as a factor that a correction will take out again."""
        sums = {term: np.zeros(2) for term in terms}
        for readings in self.rounds:
            for term, limit, variance in zip(readings.terms, readings.limits, readings.variances, strict=True):
                sums.get(term, np.zeros(2))[:] += limit / variance, 1 / variance
        return np.array([max(total / weight, 1) if weight else 1 for total, weight in map(sums.__getitem__, terms)])

    def add(self, readings: Readings) -> None:
        """Add a round, and drop all up to the latest that it refutes, as the device has changed since."""
        stale = max((number for number, each in enumerate(self.rounds) if readings.refutes(each)), default=-1)
        rounds = [*self.rounds[stale + 1 :], readings]
        sizes = np.cumsum([len(each.terms) for each in reversed(rounds)])
        self.rounds = rounds[-max((sizes <= MOST_ROWS).sum(), 1) :]
