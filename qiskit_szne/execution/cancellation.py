"""Stopping a call: from another thread, on Ctrl-C, or because the program ends."""

from __future__ import annotations

import logging
import threading
from concurrent.futures import CancelledError
from contextlib import suppress

from ..devices.submitted import Submitted
from ..worker import EXITING

logger = logging.getLogger(__name__)


class Cancellation:
    """A handle by which another thread can stop the work of one call, and the device jobs that it is waiting for.

    Attributes:
        delivered: Whether the caller has had the call's result.
        job_ids: The service's ids of the jobs that the call has submitted or fetched, in order.
    """

    def __init__(self) -> None:
        self.stopped = self.delivered = False
        self.job_ids: tuple[str, ...] = ()
        self._requested = threading.Event()
        self._lock = threading.Lock()
        self._jobs: list[Submitted] = []

    def stop_submitting(self) -> None:
        self.stopped = True

    def request(self) -> None:
        with self._lock:
            self.stopped = True
            self._requested.set()
            jobs, self._jobs = self._jobs, []
        for job in jobs:
            with suppress(Exception):  # providers raise for a job that has ended meanwhile
                job.cancel()

    def watch(self, job: Submitted) -> None:
        with self._lock:
            self._jobs.append(job)
        self.note(job.job_id)
        if self._requested.is_set():
            self.request()

    def note(self, *job_ids: str | None) -> None:
        self.job_ids = tuple(dict.fromkeys((*self.job_ids, *filter(None, job_ids))))

    def release(self, job: Submitted) -> None:
        with self._lock:
            self._jobs = [other for other in self._jobs if other is not job]

    def wait(self, seconds: float) -> None:
        """Wait for a job that the service keeps. Raise if the call is cancelled, or if the program ends.

        Unlike :meth:`check`, it lets the wait for a paid job go on after Ctrl-C.
        """
        if EXITING.is_set() or self._requested.wait(seconds):
            raise CancelledError

    def check(self, *, outlives: bool) -> None:
        """Raise unless a job may be submitted. As the program ends, only one that ``outlives`` it may."""
        if self.stopped or (EXITING.is_set() and not outlives):
            raise CancelledError

    def report_lost_jobs(self) -> None:
        """Say what the end of the program has cut short. Call it where there is a service, but no store."""
        if not EXITING.is_set():
            return
        if not (out := [job.job_id for job in self._jobs if job.job_id]):
            logger.warning(
                "The program has ended before a call's result was asked for, so no further job is sent for it. "
                "To fetch a result in a later program, set the option 'store'."
            )
        else:
            self._jobs = []
            logger.warning(
                "The program has ended while the service has job(s) %s, which will be run and billed. With no store, "
                "their results cannot be used later. Cancel them there, and set the option 'store' next time.",
                ", ".join(out),
            )
