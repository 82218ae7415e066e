"""The seconds that the service reports for our jobs, and what they say of the jobs to come."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, field

from ..devices.submitted import Charge
from ..devices.timing import JOB_OVERHEAD

_MARGIN = 0.05
"""A job's time limit is above its expected seconds by this share and a job's overhead. Public bills of a Nighthawk
device (September 2026) pass our estimate by 2.6% and 1 s a job, so each margin is twice what they show."""


@dataclass
class _Open:
    """A job whose billed seconds are not final. ``excess`` is what it counts for beyond its estimate until they are."""

    ask: Callable[[], Charge]
    estimate: float
    excess: float


@dataclass
class Bill:
    """The QPU seconds that the service has billed.

    Each job is settled by its own status, since the service keeps to no order and charges some jobs nothing.

    Attributes:
        seconds: The sum of the final figures, or None before the first.
        excess: By how much the figures pass the estimates, over the jobs where they do.
        enforced: Whether a service cancels the jobs that run out of time.
    """

    seconds: float | None = None
    excess: float = 0.0
    enforced: bool = False
    _charged: int = 0
    _estimated: float = 0.0
    _billed: float = 0.0
    _open: list[_Open] = field(default_factory=list)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def expected(self, estimate: float, jobs: int) -> float:
        """Return the seconds that the service is expected to bill for ``jobs`` with this ``estimate`` in all.

        What settled jobs took beyond their estimates counts as a fixed price of each job, up to a second overhead.
        The rest counts as a share of the estimate.
        """
        if not self._charged:
            return estimate
        estimated, billed = self._estimated / self._charged, self._billed / self._charged
        fixed = min(over := max(billed - estimated, 0), JOB_OVERHEAD)
        return estimate * (1 + (over - fixed) / estimated) + jobs * fixed

    def needed(self, estimate: float, jobs: int) -> float:
        """Return the seconds that must be left to begin these jobs: what is expected, and the margin of the last."""
        expected = self.expected(estimate, jobs)
        return expected + (JOB_OVERHEAD + _MARGIN * expected / jobs if jobs and self.enforced else 0)

    def add(self, ask: Callable[[], Charge], estimate: float) -> None:
        with self._lock:
            self._open.append(job := _Open(ask, estimate, self.expected(estimate, 1) - estimate))
            self.excess += job.excess

    def settle(self) -> None:
        """Ask the service for the billed seconds of every job that has no final figure yet."""
        with self._lock:
            jobs, self._open = self._open, []
            try:
                while jobs:
                    self._update(jobs[0])
                    del jobs[0]
            finally:
                self._open += jobs

    def _update(self, job: _Open) -> None:
        seconds, final = job.ask()
        excess = max(seconds - job.estimate, 0.0 if final else job.excess)
        self.excess, job.excess = self.excess + excess - job.excess, excess
        if not final:
            self._open.append(job)
            return
        self.seconds = (self.seconds or 0) + seconds
        if seconds:
            self._charged += 1
            self._estimated += job.estimate
            self._billed += seconds
