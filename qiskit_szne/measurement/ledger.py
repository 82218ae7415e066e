"""The count of what the device ran, and the cap on it."""

from __future__ import annotations

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

from ..devices.timing import JOB_OVERHEAD
from ..errors import ShotLimitError

MAX_SHOTS_PER_CALL = 10**10
"""On a device that draws its shots one by one: a month of hardware, or hours of a simulator."""
_HISTORY = 1024
"""Rows kept for plots: more than a figure has pixels across."""
_PATIENCE = 32
"""Jobs. One that has no figure when so many more have ended will not get one."""


def check_call_size(shots: int) -> None:
    if shots > MAX_SHOTS_PER_CALL:
        raise ValueError(
            f"A call may take {MAX_SHOTS_PER_CALL:,} shots at most, but this one needs {shots:,} or more. "
            "Ask for a coarser precision (shots grow as 1/precision²), or for fewer points in one call."
        )


class Cost(NamedTuple):
    """``seconds`` is the estimated QPU time, with the overhead of the jobs."""

    shots: int = 0
    circuits: int = 0
    jobs: int = 0
    seconds: float = 0.0

    def plus(self, other: Cost, times: int = 1) -> Cost:
        counts = (mine + times * theirs for mine, theirs in zip(self[:3], other[:3], strict=True))
        return Cost._make((*counts, self.seconds + times * other.seconds))

    @property
    def riding(self) -> Cost:
        """Without a job of its own, as it joins one of other work."""
        return self.plus(Cost(jobs=1, seconds=JOB_OVERHEAD), -1) if self.jobs else self


def total_of(costs: Iterable[Cost]) -> Cost:
    return reduce(Cost.plus, costs, Cost())


@dataclass
class Bill:
    """The seconds that the service reports.

    Attributes:
        excess: By how much those pass the estimates, over the jobs where they do.
        unsettled: For each ended job that has no figure yet, how to ask for it, and its estimate.
    """

    seconds: float | None = None
    excess: float = 0.0
    unsettled: deque[tuple[Callable[[], float | None], float]] = field(default_factory=deque)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def settle(self) -> None:
        """The service settles jobs in order, so the asking stops at the first that it has not."""
        with self._lock:
            while self.unsettled and (seconds := self.unsettled[0][0]()) is not None:
                self.excess += max(seconds - self.unsettled.popleft()[1], 0)
                self.seconds = (self.seconds or 0) + seconds

    def add(self, ask: Callable[[], float | None], estimate: float) -> None:
        self.unsettled.append((ask, estimate))
        self.settle()
        if len(self.unsettled) > _PATIENCE:
            self.unsettled.popleft()


@dataclass
class Ledger:
    """Totals of one estimator. Only the thread that holds the estimator's lock writes to it.

    Attributes:
        ran: What the device ran for this estimator.
        reused_shots, reused_seconds: What an earlier run had paid for.
        zne: What conventional ZNE would have taken for the calls answered.
        reserving: The accounts that have set shots aside for training.
        history: ``(evaluations, shots, ZNE's shots)`` after calls, thinned to a bounded length.
    """

    max_shots: int | None = None
    max_seconds: float | None = None
    ran: Cost = Cost()
    reused_shots: int = 0
    reused_seconds: float = 0.0
    bill: Bill = field(default_factory=Bill)
    zne: Cost = Cost()
    evaluations: int = 0
    history: list[tuple[int, int, int]] = field(default_factory=list)
    reserving: dict[Account, int] = field(default_factory=dict)

    def charge(self, account: Account, cost: Cost, times: int = 1) -> None:
        self.ran, account.ran = self.ran.plus(cost, times), account.ran.plus(cost, times)

    def reuse(self, account: Account, shots: int, seconds: float) -> None:
        self.reused_shots += shots
        self.reused_seconds += seconds
        account.reused_shots += shots

    @property
    def left(self) -> float:
        return math.inf if self.max_shots is None else max(self.max_shots - self.ran.shots, 0)

    @property
    def seconds_left(self) -> float:
        return math.inf if self.max_seconds is None else max(self.max_seconds - self.ran.seconds - self.bill.excess, 0)

    def allows(self, cost: Cost) -> bool:
        return cost.shots <= self.left and cost.seconds <= self.seconds_left + 1e-9

    def require(self, cost: Cost) -> None:
        if cost.shots > self.left:
            raise ShotLimitError(cost.shots, int(self.left))
        if not self.allows(cost):
            raise ShotLimitError(cost.seconds, self.seconds_left, "max_qpu_seconds")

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
        baseline: What conventional ZNE would have taken for its answers, apart from that.
        learning: What was run for it to learn noise maps, which is not in ``ran``.
        on_progress: Is told the shots of each job that ends.
    """

    ledger: Ledger
    ran: Cost = Cost()
    reused_shots: int = 0
    calibration: Cost = Cost()
    baseline: Cost = Cost()
    learning: Cost = Cost()
    on_progress: Callable[[int], object] = field(default=lambda shots: None)

    @property
    def total(self) -> Cost:
        return self.ran.plus(self.learning)

    @property
    def charged(self) -> int:
        """Shots behind the answers. Decisions rest on this, so that a resumed run repeats them."""
        return self.ran.shots + self.reused_shots

    @property
    def left(self) -> float:
        """What the cap leaves, less what other families of the same call mean to spend on training."""
        others = (end - other.charged for other, end in self.ledger.reserving.items() if other is not self)
        return self.ledger.left - sum(max(shots, 0) for shots in others)

    def affords(self, cost: Cost) -> bool:
        return cost.shots <= self.left and self.ledger.allows(cost)

    @contextmanager
    def reserving(self, shots: int) -> Iterator[None]:
        self.ledger.reserving[self] = self.charged + shots
        try:
            yield
        finally:
            del self.ledger.reserving[self]
