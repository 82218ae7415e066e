"""Parameter recovery: which angles of a sequence of bound circuits stay constant, and which move together."""

from __future__ import annotations

import math

import numpy as np

from ..surrogates.features import Angle
from .outline import SAME_ANGLE

_PATIENCE = 8
"""An unmoved angle counts as constant after this many circuits in which no further angle has begun to move.

Optimisers that take one parameter at a time need three.
"""
_DIGITS = 6
"""Two angles' histories must agree to this many digits to be tied. Every circuit is then checked against the tie."""


class Ties:
    """A fixed-size summary of the angles seen. Three random sums of all steps tell whether two moved in proportion."""

    def __init__(self, angles: np.ndarray) -> None:
        self._first = self._last = angles
        self._second = np.full(len(angles), np.nan)
        self._varied = np.zeros(len(angles), dtype=bool)
        self._sums = np.zeros((3, len(angles)))
        self.count = self._last_start = 1

    def see(self, angles: np.ndarray) -> None:
        if np.abs(angles - self._last).max() <= SAME_ANGLE:
            return
        self.count, self._last = self.count + 1, angles
        moved = np.abs(angles - self._first) > SAME_ANGLE
        if (starting := moved & np.isnan(self._second)).any():
            self._second[starting], self._last_start = angles[starting], self.count
        self._varied |= moved & (np.abs(angles - self._second) > SAME_ANGLE)
        self._sums += np.outer(np.random.default_rng(self.count).normal(size=3), (angles - self._first) * moved)

    def angles(self, *, tied: bool = True) -> list[Angle]:
        """Return each angle as a function of as few parameters as the circuits so far suggest."""
        leaders: dict[object, tuple[int, int]] = {}
        found: list[Angle] = []
        for i, first in enumerate(self._first.tolist()):
            if (kind := self._kind(i)) is None:
                found.append(((), first))
                continue
            number, leader = leaders.setdefault(kind if tied else i, (len(leaders), i))
            step = self._sums[:, leader]
            slope = (
                self._sums[:, i] @ step / (step @ step) if step.any() else math.copysign(1, first * self._first[leader])
            )
            slope = _snapped(float(slope), 1 / 5040)
            found.append((((number, slope),), _snapped(first - slope * float(self._first[leader]), math.pi / 2)))
        return found

    def _kind(self, i: int) -> object:
        """Return a key that is equal for angles taken to share a parameter, or None for a constant."""
        first, sums = float(self._first[i]), self._sums[:, i]
        if np.isnan(self._second[i]):
            # Until it is clear that the others are all that move, only whole quarter turns count as constants.
            quarters = first / (math.pi / 2)
            if self.count - self._last_start >= _PATIENCE or (first and abs(quarters - round(quarters)) < SAME_ANGLE):
                return None
            return ("still", abs(first)) if first else i
        size = math.copysign(float(np.linalg.norm(sums)), sums[0])
        history = tuple(np.round(sums / size, _DIGITS))
        # Any two values lie on a line, so with no third the angles must be multiples of each other.
        return history if self._varied[i] else (history, round(first / (self._second[i] - first), _DIGITS))


def _snapped(value: float, step: float) -> float:
    """Return the nearest multiple of ``step`` if ``value`` equals it but for rounding, and otherwise ``value``."""
    nearest = round(value / step) / (1 / step)
    return nearest if abs(value - nearest) < SAME_ANGLE / 100 else value
