"""The seconds that the service reports for our jobs."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, field

from ..devices.submitted import Charge


@dataclass
class _Open:
    """A job whose billed seconds are not final. ``excess`` is what it has run up beyond its estimate so far."""

    ask: Callable[[], Charge]
    estimate: float
    excess: float = 0.0


@dataclass
class Bill:
    """The QPU seconds that the service has billed.

    Each job is settled by its own status, since the service keeps to no order and charges some jobs nothing.

    Attributes:
        seconds: The sum of the final figures, or None before the first.
        excess: By how much the figures pass the estimates, over the jobs where they do.
    """

    seconds: float | None = None
    excess: float = 0.0
    _open: list[_Open] = field(default_factory=list)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def add(self, ask: Callable[[], Charge], estimate: float) -> None:
        with self._lock:
            self._open.append(_Open(ask, estimate))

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
        if final:
            self.seconds = (self.seconds or 0) + seconds
        else:
            self._open.append(job)
