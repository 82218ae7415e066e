"""What a family's calls have cost. The policy owns it."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..cache import Cache
from ..paulis import Term, hash_terms

_RECENT_POINTS = 16
"""The time constant of the recent cost per point: a few spot checks long, so that it averages over them."""
_TERM_SETS = 64
"""As many as a family may have local surrogates."""


@dataclass
class MeasuredCalls:
    """The calls for one set of terms that no global surrogate answered.

    Attributes:
        spent: Their shots since the last training.
        points: Their number of points.
        rate: Recent shots per point.
    """

    spent: int = 0
    points: int = 0
    rate: float = 0.0

    def record(self, shots: int, points: int) -> None:
        self.spent += shots
        self.points += points
        fresh = max(1 - (1 - 1 / _RECENT_POINTS) ** points, points / self.points)
        self.rate += fresh * (shots / points - self.rate)


@dataclass
class Spending:
    """``spent`` is the shots that calls took, and ``baseline`` those that conventional ZNE would have.

    ``open_calls`` counts those that are being answered: more than one only in a batch.
    """

    spent: int = 0
    baseline: int = 0
    open_calls: int = 0
    by_terms: Cache[MeasuredCalls] = field(default_factory=lambda: Cache(_TERM_SETS))

    def measured_calls(self, terms: tuple[Term, ...]) -> MeasuredCalls:
        return self.by_terms.get(hash_terms(terms), MeasuredCalls)
