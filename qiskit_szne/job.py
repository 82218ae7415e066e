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

import numpy as np
from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobError, JobStatus, JobTimeoutError
from qiskit.providers.jobstatus import JOB_FINAL_STATES

from .execution.cancellation import Cancellation
from .options import check_count
from .surrogates.joint import ErrorPart, covariance_of, draws_of
from .worker import Pausable, Task, Worker, wait_for

_MOST_VALUES = 1 << 14
"""A covariance matrix has at most this many rows, with which it takes 2 GB."""


class _Timeout(JobTimeoutError, TimeoutError):
    """An error of both Qiskit's class and Python's, as callers expect either."""


class _Cancelled(JobError, CancelledError):
    """An error of both Qiskit's class and Python's, as callers expect either."""


class SurrogateJob(BasePrimitiveJob):
    """A call that runs in the background. An estimator's jobs start, and end, in the order they were made.

    Example:
        >>> job = estimator.run([(circuit, "XX", [np.pi / 6])])
        >>> print(job.result()[0].metadata["source"], job.status().name, job.cancel())
        measured DONE False
    """

    _timeout_error: type[Exception] = _Timeout
    _cancelled_error: type[Exception] = _Cancelled

    def __init__(
        self,
        steps: Pausable[PrimitiveResult],
        enter: Callable[[Cancellation], None],
        worker: Worker,
        errors: Callable[[], list[ErrorPart]] | None = None,
    ) -> None:
        """``enter`` is called under the estimator's lock before each stretch of ``steps``."""
        super().__init__(uuid.uuid4().hex)
        self._errors = errors
        self._status = JobStatus.QUEUED
        self._outcome: PrimitiveResult | BaseException = self._cancelled_error(f"Job {self.job_id()} was cancelled.")
        self._lock, self._ended, self._submitted = threading.Lock(), threading.Event(), threading.Event()
        self._cancellation = Cancellation()
        self._process = os.getpid()
        self._worker: Worker | None = worker
        self._task: Task | None = Task(steps, partial(self._enter, enter), self._conclude, self._submitted.set)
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
        self._worker = self._task = self._errors = None
        self._submitted = self._ended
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
            self._submitted.set()
            return True

    def _wait(self, event: threading.Event, timeout: float | None, goal: str) -> None:
        if event is self._ended and not event.is_set():
            self._tell_worker(Worker.finish)
        if not event.is_set() and self._process != os.getpid():
            raise JobError(
                f"Job {self.job_id()} runs in the parent process. Wait for it there, or call run again here."
            )
        try:
            reached = wait_for(event.wait, timeout)
        except KeyboardInterrupt:  # spend nothing more behind the user's back, but keep what is under way
            self._cancellation.stop_submitting()
            raise
        if not reached:
            raise self._timeout_error(f"Job {self.job_id()} has not {goal} after {timeout} s. Wait again, or cancel().")

    def job_ids(self) -> tuple[str, ...]:
        """Return the service's ids of the jobs that the call has used so far. ``job_id()`` is the call's own.

        Returns:
            The ids, oldest first. There are none on a simulator, or if nothing was measured.

        Example:
            >>> estimator.run([(circuit, "XX", [np.pi / 6])]).job_ids()
            ()
        """
        outcome = self._outcome
        found = outcome.metadata.get("job_ids", ()) if isinstance(outcome, PrimitiveResult) else ()
        return tuple(dict.fromkeys((*found, *self._cancellation.job_ids)))

    def wait_until_submitted(self, timeout: float | None = None) -> tuple[str, ...]:
        """Wait until the jobs of the call's first round are out. With ``one_round=True`` there are no others.

        Args:
            timeout: The most seconds to wait. The job goes on after that.

        Returns:
            The service's ids of those jobs.

        Raises:
            ShotLimitError, NoDeviceError, StorageError, TimeoutError, JobError: As for :meth:`result`.

        Example:
            >>> estimator.run([(circuit, "XX", [np.pi / 6])], one_round=True).wait_until_submitted()
            ()
        """
        self._wait(self._submitted, timeout, "been submitted")
        if self._ended.is_set() and isinstance(self._outcome, BaseException):
            raise self._outcome
        return self.job_ids()

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait for the result. Ctrl-C stops further submissions, and lets the device's jobs reach the store.

        Args:
            timeout: The most seconds to wait. The job goes on after that.

        Returns:
            A ``PrimitiveResult`` with one ``PubResult`` for each PUB. Its ``data`` has these arrays.

            ``evs``, ``stds``
                The zero-noise values and their error bars, in the PUB's shape.
            ``stds_statistical``
                The error bars without the uncertainty of the extrapolation, and without its bias.
            ``evs_noise_factors``, ``stds_noise_factors``
                The values before extrapolation, with a last axis over the noise factors.

            Its ``metadata`` has these keys.

            ``unreliable``
                For each value, whether it is marked because the data cannot fix it.
            ``bias``, ``corrected``
                For each value, by how much the references say that extrapolation leaves it too high, and whether that
                has been taken out. If not, it is in ``stds``.
            ``references``
                A dict with the ``mode``, and a ``note`` if some Pauli terms have no reference. Its ``terms``,
                ``expected``, ``evs`` and ``stds`` have an entry for each term in each reference: a label such as
                ``"Z0 Z1"``, the exact value, the extrapolated one and its error.
            ``source``, ``method``
                For each value, ``"surrogate"``, ``"hybrid"`` or ``"measured"``, and the route that it took.
            ``measured``
                For each value and noise factor, whether it was measured at that point.
            ``age``
                For each value, the seconds since the latest samples behind it arrived. It is NaN for those of a model
                that 0.3.0 or an earlier release saved from calls.
            ``shots``
                The shots spent for this PUB, with its references, any training that it set off and any points measured
                ahead.
            ``noise_factors``, ``twirled``
                The factors that were achieved, and whether this library twirled the circuits.
            ``extrapolator``, ``curves``
                The option's value, and the curves that it chose.
            ``job_ids``
                The service's ids of the jobs that measured for this PUB. The result's own metadata has those of all.
            ``target_precision``, ``circuit_metadata``
                The precision that was asked for, and the circuit's own metadata.

        Raises:
            ShotLimitError: If the call would pass a cap.
            NoDeviceError: If a value has to be measured, and the estimator is offline or its session has ended.
            StorageError: If the store cannot be read or written. A device's own errors pass through unchanged.
            TimeoutError: If ``timeout`` has passed. It is Qiskit's ``JobTimeoutError`` too.
            JobError: If the job was cancelled.
        """
        self._wait(self._ended, timeout, "ended")
        if isinstance(self._outcome, BaseException):
            raise self._outcome
        self._cancellation.delivered = True
        return self._outcome

    def covariance(self) -> np.ndarray:
        """Wait for the result, and return the covariance of all its values. It takes no shots.

        It holds the samples that values share, the shots that observables share, the readout calibration and the
        extrapolation. Use it for the error of any fit, average or difference.

        Returns:
            A symmetric matrix with ``stds²`` on its diagonal. The values are flattened in the order of the PUBs, as in
            ``np.concatenate([pub.data.evs.ravel() for pub in job.result()])``.

        Raises:
            ValueError: If there are more than 16,384 values, whose matrix takes over 2 GB. Use :meth:`draws`.
            JobError: If the job is a pickled copy, and as for :meth:`result`.

        Example:
            >>> job = estimator.run([(circuit, "XX", np.linspace(0, 3, 50))])
            >>> print(f"The mean is {job.result()[0].data.evs.mean():.2f} ± {job.covariance().mean() ** 0.5:.2f}.")
            The mean is 0.6... ± 0.01.
        """
        if (size := sum(each.data.size for each in self.result())) > _MOST_VALUES:
            raise ValueError(
                f"A covariance matrix can have {_MOST_VALUES:,} values, but this job has {size:,}, which would take "
                f"{8e-9 * size**2:,.1f} GB. Use job.draws(count), and repeat your analysis on each draw."
            )
        return covariance_of(self._error_parts())

    def draws(self, count: int, seed: int | np.random.Generator | None = None) -> np.ndarray:
        """Wait for the result, and return random draws around it that have its :meth:`covariance`.

        No matrix is formed, so it serves results of any size, and fits that are not linear.

        Args:
            count: How many draws to make. A thousand fix an error bar to about 2%.
            seed: Anything that ``np.random.default_rng`` takes.

        Returns:
            An array of shape ``(count, values)``, with the values in the order of :meth:`covariance`.

        Raises:
            TypeError, ValueError: If ``count`` is not a whole number above 0.
            JobError: As for :meth:`covariance`.

        Example:
            >>> estimator.run([(circuit, "XX", np.linspace(0, 3, 50))]).draws(1000, seed=1).shape
            (1000, 50)
        """
        count, rng = check_count("count", count), np.random.default_rng(seed)
        values = np.concatenate([np.zeros(0), *(each.data.evs.ravel() for each in self.result())])
        return values + draws_of(self._error_parts(), count, rng)

    def _error_parts(self) -> list[ErrorPart]:
        if self._errors is None:
            raise JobError(
                "A copy of a job has its result, but not the samples behind it. Call covariance() or draws() on the "
                "job itself, and keep that array."
            )
        return self._errors()

    def cancel(self) -> bool:
        """Send nothing more, and cancel the device's jobs where that is possible.

        Returns:
            False if the job had ended already, and otherwise True.
        """
        cancelled = self._end(JobStatus.CANCELLED, self._outcome)
        if cancelled:
            self._cancellation.request()
            self._tell_worker(Worker.drop)
        return cancelled

    def status(self) -> JobStatus:
        """Return Qiskit's ``JobStatus``: queued, running, done, error or cancelled."""
        return self._polled()

    def _polled(self) -> JobStatus:
        self._tell_worker(lambda worker, _: worker.poll())
        return self._status

    def done(self) -> bool:
        return self._polled() == JobStatus.DONE

    def running(self) -> bool:
        return self._polled() == JobStatus.RUNNING

    def cancelled(self) -> bool:
        return self._status == JobStatus.CANCELLED

    def in_final_state(self) -> bool:
        return self._polled() in JOB_FINAL_STATES
