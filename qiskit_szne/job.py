"""The job that ``SurrogateEstimator.run`` returns."""

from __future__ import annotations

import os
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobError, JobStatus, JobTimeoutError
from qiskit.providers.jobstatus import JOB_FINAL_STATES

from .execution.cancellation import Cancellation
from .worker import Pausable, Task, Worker


class _Timeout(JobTimeoutError, TimeoutError):
    """An error of both Qiskit's class and Python's, as callers expect either."""


class _Cancelled(JobError, CancelledError):
    """An error of both Qiskit's class and Python's, as callers expect either."""


class SurrogateJob(BasePrimitiveJob):
    """A call that runs in the background. An estimator's jobs start, and end, in the order they were made."""

    def __init__(self, steps: Pausable[PrimitiveResult], enter: Callable[[Cancellation], None], worker: Worker) -> None:
        """``enter`` is called under the estimator's lock, before each stretch of ``steps``."""
        super().__init__(uuid.uuid4().hex)
        self._status = JobStatus.QUEUED
        self._outcome: PrimitiveResult | BaseException = _Cancelled(f"Job {self.job_id()} was cancelled.")
        self._lock, self._ended = threading.Lock(), threading.Event()
        self._cancellation = Cancellation()
        self._process = os.getpid()
        self._worker: Worker | None = worker
        self._task: Task | None = Task(steps, partial(self._enter, enter), self._conclude)
        worker.start(self._task)

    def __getstate__(self) -> tuple[str, JobStatus, Any]:
        """As with Qiskit's jobs, a copy waits for the outcome."""
        with suppress(Exception):
            self.result()
        return self.job_id(), self._status, self._outcome

    def __setstate__(self, state: tuple[str, JobStatus, Any]) -> None:
        job_id, self._status, self._outcome = state
        super().__init__(job_id)
        self._lock, self._ended, self._cancellation = threading.Lock(), threading.Event(), Cancellation()
        self._worker = self._task = None
        self._ended.set()

    def _enter(self, enter: Callable[[Cancellation], None]) -> bool:
        with self._lock:
            if self._ended.is_set():
                return False
            self._status = JobStatus.RUNNING
        enter(self._cancellation)
        return True

    def _conclude(self, outcome: PrimitiveResult | BaseException) -> None:
        self._worker = self._task = None
        self._end(JobStatus.ERROR if isinstance(outcome, BaseException) else JobStatus.DONE, outcome)

    def _tell_worker(self, action: Callable[[Worker, Task], None]) -> None:
        worker, task = self._worker, self._task
        if worker is not None and task is not None and self._process == os.getpid():
            action(worker, task)

    def _end(self, status: JobStatus, outcome: PrimitiveResult | BaseException) -> bool:
        with self._lock:
            if self._ended.is_set():
                return False
            self._status, self._outcome = status, outcome
            self._ended.set()
            return True

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait for the result. After ``timeout`` seconds this raises, and the job goes on."""
        if not self._ended.is_set() and self._process != os.getpid():
            raise JobError(
                f"Job {self.job_id()} runs in the parent process. Wait for it there, or call run again here."
            )
        if not self._ended.is_set():
            self._tell_worker(Worker.finish)
        try:
            ended = self._ended.wait(timeout)
        except KeyboardInterrupt:  # spend nothing more behind the user's back, but keep what is under way
            self._cancellation.stop_submitting()
            raise
        if not ended:
            raise _Timeout(f"Job {self.job_id()} has not ended after {timeout} s. Call result() again, or cancel().")
        if isinstance(self._outcome, BaseException):
            raise self._outcome
        self._cancellation.delivered = True
        return self._outcome

    def cancel(self) -> bool:
        """Send nothing more, and cancel the device's jobs where it can. False if the job had ended."""
        cancelled = self._end(JobStatus.CANCELLED, self._outcome)
        if cancelled:
            self._cancellation.request()
            self._tell_worker(Worker.drop)
        return cancelled

    def status(self) -> JobStatus:
        self._tell_worker(lambda worker, _: worker.poll())
        return self._status

    def done(self) -> bool:
        return self.status() == JobStatus.DONE

    def running(self) -> bool:
        return self.status() == JobStatus.RUNNING

    def cancelled(self) -> bool:
        return self._status == JobStatus.CANCELLED

    def in_final_state(self) -> bool:
        return self.status() in JOB_FINAL_STATES
