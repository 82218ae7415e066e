"""The count of what the device ran, and the cap on it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from ..errors import ShotLimitError

MAX_SHOTS_PER_CALL = 10**10
"""On a device that draws its shots one by one: a month of hardware, or hours of a simulator."""
_HISTORY = 1024
"""Rows kept for plots: more than a figure has pixels across."""


def check_call_size(shots: int) -> None:
    if shots > MAX_SHOTS_PER_CALL:
        raise ValueError(
            f"A call may take {MAX_SHOTS_PER_CALL:,} shots at most, but this one needs {shots:,} or more. "
            "Ask for a coarser precision (shots grow as 1/precision²), or for fewer points in one call."
        )


class Cost(NamedTuple):
    shots: int = 0
    circuits: int = 0
    jobs: int = 0

    def plus(self, other: Cost, times: int = 1) -> Cost:
        return Cost(*(mine + times * theirs for mine, theirs in zip(self, other, strict=True)))


@dataclass
class Ledger:
    """Totals of one estimator. Only the thread that holds the estimator's lock writes to it.

    Attributes:
        ran: What the device ran for this estimator.
        reused_shots: Shots that an earlier run had paid for.
        zne: What conventional ZNE would have taken for the calls answered.
        reserving: The accounts that have set shots aside for training.
        history: ``(evaluations, shots, ZNE's shots)`` after calls, thinned to a bounded length.
    """

    max_shots: int | None = None
    ran: Cost = Cost()
    reused_shots: int = 0
    zne: Cost = Cost()
    evaluations: int = 0
    history: list[tuple[int, int, int]] = field(default_factory=list)
    reserving: dict[Account, int] = field(default_factory=dict)

    def charge(self, account: Account, cost: Cost, times: int = 1) -> None:
        self.ran, account.ran = self.ran.plus(cost, times), account.ran.plus(cost, times)

    def reuse(self, account: Account, shots: int) -> None:
        self.reused_shots += shots
        account.reused_shots += shots

    @property
    def left(self) -> float:
        return math.inf if self.max_shots is None else max(self.max_shots - self.ran.shots, 0)

    def require(self, shots: int) -> None:
        if shots > self.left:
            raise ShotLimitError(shots, int(self.left))

    def answered(self, evaluations: int, zne: Cost) -> None:
        self.evaluations += evaluations
        self.zne = self.zne.plus(zne)
        self.mark()

    def mark(self) -> None:
        if len(self.history) >= _HISTORY:
            spacing = self.evaluations / (_HISTORY / 2) or 1
            self.history = list({row[0] // spacing: row for row in self.history}.values())
        self.history.append((self.evaluations, self.ran.shots, self.zne.shots))


@dataclass(eq=False)
class Account:
    """One query's, or one training's, part of the ledger.

    Attributes:
        calibration: What of ``charged`` went to readout calibrations that conventional ZNE would have needed too.
        on_progress: Is told the shots of each job that ends.
    """

    ledger: Ledger
    ran: Cost = Cost()
    reused_shots: int = 0
    calibration: Cost = Cost()
    on_progress: Callable[[int], object] = field(default=lambda shots: None)

    @property
    def charged(self) -> int:
        """Shots behind the answers. Decisions rest on this, so that a resumed run repeats them."""
        return self.ran.shots + self.reused_shots

    @property
    def left(self) -> float:
        """What the cap leaves, less what other families of the same call mean to spend on training."""
        others = (end - other.charged for other, end in self.ledger.reserving.items() if other is not self)
        return self.ledger.left - sum(max(shots, 0) for shots in others)

    @contextmanager
    def reserving(self, shots: int) -> Iterator[None]:
        self.ledger.reserving[self] = self.charged + shots
        try:
            yield
        finally:
            del self.ledger.reserving[self]
