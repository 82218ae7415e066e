"""Stopping a call from another thread."""

from __future__ import annotations

import threading
from concurrent.futures import CancelledError
from contextlib import suppress

from ..devices.submitted import Submitted


class Cancellation:
    """A handle by which another thread can stop the work of one call, and the device jobs that it is waiting for."""

    def __init__(self) -> None:
        self._requested = self.stopped = False
        self.delivered = False
        """Whether the caller has had the call's result."""
        self._lock = threading.Lock()
        self._jobs: list[Submitted] = []

    def stop_submitting(self) -> None:
        self.stopped = True

    def request(self) -> None:
        with self._lock:
            self._requested = self.stopped = True
            jobs, self._jobs = self._jobs, []
        for job in jobs:
            with suppress(Exception):  # providers raise for a job that has ended meanwhile
                job.cancel()

    def watch(self, job: Submitted) -> None:
        with self._lock:
            self._jobs.append(job)
        if self._requested:
            self.request()

    def release(self, job: Submitted) -> None:
        with self._lock:
            self._jobs = [other for other in self._jobs if other is not job]

    def check_cancelled(self) -> None:
        """Raise if the call was cancelled. Unlike :meth:`check`, let the wait for a paid job go on after Ctrl-C."""
        if self._requested:
            raise CancelledError

    def check(self) -> None:
        if self.stopped:
            raise CancelledError
