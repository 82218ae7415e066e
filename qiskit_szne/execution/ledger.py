"""The count of what the device ran, and the cap on it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import NamedTuple

from ..devices.timing import JOB_OVERHEAD
from ..errors import ShotLimitError
from .bill import Bill

MAX_SHOTS_PER_CALL = 10**10
"""This caps a call on a device that draws shots one by one. It is a month of hardware, or hours of a simulator."""
_HISTORY = 1024
"""The history for plots keeps about this many rows, which is more than a figure has pixels across."""


def check_call_size(shots: int) -> None:
    if shots > MAX_SHOTS_PER_CALL:
        raise ValueError(
            f"A call may take {MAX_SHOTS_PER_CALL:,} shots at most, but this one needs {shots:,} or more. "
            "Ask for a coarser precision (shots grow as 1/precision²), or for fewer points in one call."
        )


class OverBudget(ShotLimitError):
    """The next submission would pass the budget of a minimisation."""


class Cost(NamedTuple):
    """The shots, circuits and jobs of some work, and its estimated QPU ``seconds``, with the overhead of the jobs."""

    shots: int = 0
    circuits: int = 0
    jobs: int = 0
    seconds: float = 0.0

    def plus(self, other: Cost, times: int = 1) -> Cost:
        counts = (mine + times * theirs for mine, theirs in zip(self[:3], other[:3], strict=True))
        return Cost._make((*counts, self.seconds + times * other.seconds))

    def scaled(self, factor: float) -> Cost:
        """Return the cost of ``factor`` times the work, done in further rounds like this one."""
        jobs = self.jobs * math.ceil(factor)
        seconds = (self.seconds - self.jobs * JOB_OVERHEAD) * factor + jobs * JOB_OVERHEAD
        return Cost(round(self.shots * factor), round(self.circuits * factor), jobs, seconds)


NOTHING = Cost()


def with_shots(cost: Cost, shots: float, jobs: int) -> Cost:
    """Return the cost of like work that takes so many shots and jobs."""
    factor = shots / max(cost.shots, 1)
    seconds = (cost.seconds - cost.jobs * JOB_OVERHEAD) * factor + jobs * JOB_OVERHEAD
    return Cost(math.floor(shots), math.ceil(cost.circuits * factor), jobs, seconds)


def total_of(costs: Iterable[Cost]) -> Cost:
    return reduce(Cost.plus, costs, Cost())


@dataclass
class Ledger:
    """Totals of one estimator. Only the thread that holds the estimator's lock writes to it.

    Attributes:
        ceiling: The most that ``ran.shots`` may reach within the budget of the minimisation under way.
        ran: What the device ran for this estimator.
        reused_shots, reused_seconds: What an earlier run had paid for.
        zne: What conventional ZNE would have taken for the calls answered.
        references: The shots of references, run or reused.
        reserving: The accounts that have set shots aside for training.
        minimize_spent, minimize_zne: The parts of :attr:`spent` and of ``zne`` that are due to ``minimize``.
        final_estimates: The part of ``evaluations`` that is due to it.
        history: ``(evaluations, shots, ZNE's shots)`` after calls, thinned to a bounded length.
    """

    max_shots: int | None = None
    max_seconds: float | None = None
    ceiling: float = math.inf
    ran: Cost = Cost()
    reused_shots: int = 0
    reused_seconds: float = 0.0
    bill: Bill = field(default_factory=Bill)
    zne: Cost = Cost()
    references: int = 0
    evaluations: int = 0
    minimize_spent: Cost = Cost()
    minimize_zne: Cost = Cost()
    final_estimates: int = 0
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

    @property
    def longest_job(self) -> float:
        """The largest estimate in seconds that the cap leaves room for in one job."""
        fixed = self.bill.needed(0, 1)
        return max(self.seconds_left - fixed, 0) / (self.bill.needed(1, 1) - fixed)

    def allows(self, cost: Cost, later: Cost = NOTHING) -> bool:
        return self._refusal(cost, later) is None

    def require(self, cost: Cost, later: Cost = NOTHING) -> None:
        """Raise unless the caps have room for ``cost``, and for what the same call is expected to need ``later``."""
        if (refusal := self._refusal(cost, later)) is not None:
            raise refusal

    def _refusal(self, cost: Cost, later: Cost) -> ShotLimitError | None:
        whole = cost.plus(later)
        if self.ran.shots + cost.shots > self.ceiling:
            return OverBudget(cost.shots, int(max(self.ceiling - self.ran.shots, 0)), "shots")
        if whole.shots > self.left:
            return ShotLimitError(whole.shots, int(self.left))
        if (
            self.max_seconds is not None
            and (needed := self.bill.needed(whole.seconds, whole.jobs)) > self.seconds_left + 1e-9
        ):
            return ShotLimitError(needed, self.seconds_left, "max_qpu_seconds")
        return None

    @contextmanager
    def budget(self, shots: int) -> Iterator[None]:
        """Within this context, refuse more than ``shots`` further shots, counting any that the device adds."""
        self.ceiling = self.ran.shots + shots
        try:
            yield
        finally:
            self.ceiling = math.inf

    @property
    def spent(self) -> Cost:
        """What was run, with the shots and seconds that were reused from the store."""
        return self.ran.plus(Cost(self.reused_shots, 0, 0, self.reused_seconds))

    @property
    def overdrawn(self) -> int:
        """The shots by which references have taken the estimator beyond conventional ZNE's."""
        return max(min(self.references, self.ran.shots + self.reused_shots - self.zne.shots), 0)

    @contextmanager
    def minimizing(self) -> Iterator[None]:
        """Count what happens within this context as the work of ``minimize`` too."""
        spent, zne, evaluations = self.spent, self.zne, self.evaluations
        try:
            yield
        finally:
            self.minimize_spent = self.minimize_spent.plus(self.spent).plus(spent, -1)
            self.minimize_zne = self.minimize_zne.plus(self.zne).plus(zne, -1)
            self.final_estimates += self.evaluations - evaluations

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
        family, parameter_order: The key of the circuits paid for, and where their parameters stand in the user's
            circuit. The store records both.
        calibration: The part of ``charged`` spent on readout calibrations that conventional ZNE would have needed too.
        references: The part of ``charged`` spent on references.
        expected: The shots worked through before some work that is yet to be paid for, and that work's cost; else None.
        upkeep_limit: No readout calibration is renewed beyond so many shots of :attr:`upkeep`.
        job_ids: The service's ids of the jobs whose results it has used.
        on_progress: A function that is called with the shots of each job that ends.
    """

    ledger: Ledger
    family: str = ""
    parameter_order: Sequence[int] = ()
    ran: Cost = Cost()
    reused_shots: int = 0
    calibration: Cost = Cost()
    references: int = 0
    expected: tuple[int, Cost] | None = None
    upkeep_limit: float = math.inf
    job_ids: list[str] = field(default_factory=list)
    on_progress: Callable[[int], object] = field(default=lambda shots: None)

    @cached_property
    def upkeep(self) -> Account:
        """The account for noise maps and renewed calibrations. The clock decides on those, so no plan counts them."""
        return Account(self.ledger, self.family)

    @cached_property
    def read(self) -> Account:
        """The account for a store's rows that are read as data. Others paid for them, so no budget counts them."""
        return Account(self.ledger, self.family)

    @property
    def total(self) -> Cost:
        return self.ran.plus(self.upkeep.ran)

    @property
    def charged(self) -> int:
        """The shots behind the answers, run or reused. Decisions rest on these, so that a resumed run repeats them."""
        return self.ran.shots + self.reused_shots

    @property
    def left(self) -> float:
        """The shots that the cap leaves, less those that other families of the same call have reserved for training."""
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
            self.ledger.reserving.pop(self, None)

    @property
    def worked(self) -> int:
        return self.charged - self.calibration.shots - self.references

    def count_references(self, shots: int) -> None:
        self.references += shots
        self.ledger.references += shots

    @contextmanager
    def expecting(self, cost: Cost) -> Iterator[None]:
        """Within this context, refuse the first paid round unless the caps have room for all of ``cost``.

        The cost leaves out readout calibrations, which the round itself counts, and whatever a store replays before it.
        """
        outer = self.expected
        self.expected = max(outer or (0, NOTHING), (self.worked, cost), key=lambda pair: pair[0] + pair[1].shots)
        try:
            yield
        finally:
            self.expected = self.expected and outer


def still_expected(accounts: Sequence[Account], in_round: Mapping[Account, int]) -> Cost:
    """Return what the accounts expect to spend, in shared jobs, after a round that covers their shots ``in_round``."""
    shots, seconds, jobs = 0, 0.0, 0
    for account in accounts:
        before, cost = account.expected or (0, NOTHING)
        if cost.shots > 0 and (rest := before + cost.shots - account.worked - in_round.get(account, 0)) > 0:
            shots += rest
            seconds += (cost.seconds - cost.jobs * JOB_OVERHEAD) * rest / cost.shots
            jobs = max(jobs, round(cost.jobs * rest / cost.shots), 1)
    return Cost(shots, 0, jobs, seconds + jobs * JOB_OVERHEAD)
