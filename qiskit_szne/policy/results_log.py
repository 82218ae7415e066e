"""The values that a family's latest calls returned. A saved model gives them back, digit for digit."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..shots.samples import MOST_ENTRIES
from ..shots.table import RECENT_ROWS


def names_of(points: np.ndarray) -> list[bytes]:
    """Return a name for each point. Points that were found from bound circuits may differ by rounding errors."""
    return [point.tobytes() for point in points.round(11) + 0.0]


@dataclass(frozen=True, eq=False)
class LoggedCall:
    """The values of one query.

    Attributes:
        observables: The observables' keys.
        cells: ``(values, 2)`` the number of each value's observable, and that of its point.
        figures: A row for each value, as :meth:`Answers.figures` gives them.
    """

    precision: float
    factors: np.ndarray
    forms: tuple[str, ...]
    observables: list[str]
    points: np.ndarray
    cells: np.ndarray
    figures: np.ndarray
    made_at: float = field(default_factory=time.time)

    @cached_property
    def _places(self) -> dict[tuple[str, bytes], list[int]]:
        places, names = dict[tuple[str, bytes], list[int]](), names_of(self.points)
        for place, (observable, point) in enumerate(self.cells.tolist()):
            places.setdefault((self.observables[observable], names[point]), []).append(place)
        return places

    def find(self, observable: str, points: np.ndarray) -> np.ndarray:
        """Return the place of the value at each point, or -1. A point that was asked twice has its values in turn."""
        found, turns = [], dict[bytes, int]()
        for name in names_of(points):
            places, turn = self._places.get((observable, name), [-1]), turns.get(name, 0)
            found.append(places[turn % len(places)])
            turns[name] = turn + 1
        return np.array(found, dtype=int)

    def repeats(self, other: LoggedCall) -> bool:
        """Return whether both ask for the same values."""
        same = self.precision == other.precision and self.observables == other.observables
        return same and np.array_equal(self.points, other.points) and np.array_equal(self.cells, other.cells)


@dataclass
class ResultsLog:
    """The latest ``calls``, oldest first. Nothing is learnt from them, as the samples are in the table."""

    calls: list[LoggedCall] = field(default_factory=list)

    def add(self, call: LoggedCall) -> None:
        again = bool(self.calls) and call.repeats(self.calls[-1])
        calls = [*self.calls[: len(self.calls) - again], call][-RECENT_ROWS:]
        sizes = np.cumsum([each.figures.size + each.points.size for each in reversed(calls)])
        self.calls = calls[-max((4 * sizes <= MOST_ENTRIES).sum(), 1) :]
        vars(self).pop("_holders", None)

    @cached_property
    def _holders(self) -> dict[bytes, list[LoggedCall]]:
        holders = dict[bytes, list[LoggedCall]]()
        for call in self.calls:
            for name in set(names_of(call.points)):
                holders.setdefault(name, []).append(call)
        return holders

    def at(self, points: np.ndarray) -> Iterator[LoggedCall]:
        """Yield the calls that have any of the points, newest first."""
        held = {call for name in names_of(points) for call in self._holders.get(name, ())}
        return (call for call in reversed(self.calls if held else ()) if call in held)

    def latest(self, point: np.ndarray) -> float:
        """Return when the latest call at the point was made, or minus infinity if there is none."""
        return next((call.made_at for call in self.at(point[None])), -math.inf)
