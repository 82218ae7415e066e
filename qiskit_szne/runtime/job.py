"""A call with the surface of Runtime's job."""

from __future__ import annotations

from concurrent.futures import CancelledError
from datetime import UTC, datetime
from functools import partial
from typing import Any

from qiskit.primitives import PrimitiveResult
from qiskit.providers import JobError
from qiskit_ibm_runtime.exceptions import RuntimeInvalidStateError, RuntimeJobTimeoutError

from ..devices.submitted import charge_of
from ..engine.engine import Engine
from ..engine.joint_errors import JointErrors
from ..job import SurrogateJob
from ..worker import Pausable, Worker


class _Timeout(RuntimeJobTimeoutError, TimeoutError):
    """An error of both Runtime's class and Python's, as callers expect either."""


class _Cancelled(RuntimeInvalidStateError, JobError, CancelledError):
    """An error of Runtime's class, Qiskit's and Python's, as callers expect any of them."""


class RuntimeJob(SurrogateJob):
    """A :class:`~.SurrogateJob` with the statuses and methods of Runtime's jobs.

    One call may take no job of the service, or several. ``job_id()`` is the call's own, and ``job_ids()`` has theirs.

    Example:
        >>> from qiskit_szne.runtime import EstimatorV2
        >>> job = EstimatorV2(backend).run([(circuit, "XX", [np.pi / 6])], precision=0.1)
        >>> job.wait_for_final_state()
        >>> job.status(), job.errored(), job.usage()
        ('DONE', False, 0.0)
    """

    JOB_FINAL_STATES = ("DONE", "CANCELLED", "ERROR")
    primitive_id = "estimator"
    _timeout_error, _cancelled_error = _Timeout, _Cancelled
    _device: Any = None

    def __init__(
        self, steps: Pausable[PrimitiveResult], engine: Engine, worker: Worker, tags: list[str], errors: JointErrors
    ) -> None:
        self._device, self.tags, self._times = engine.device, tags, {"created": datetime.now(UTC)}
        self.session_id = getattr(getattr(engine.device, "session", None), "session_id", None)
        super().__init__(self._timed(steps), partial(setattr, engine.dispatcher, "cancellation"), worker, errors.parts)

    def __getstate__(self) -> Any:
        """A copy has neither the backend nor the account."""
        return super().__getstate__(), (self.tags, self.session_id, self._times)

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state[0])
        self.tags, self.session_id, self._times = state[1]

    def _timed(self, steps: Pausable[PrimitiveResult]) -> Pausable[PrimitiveResult]:
        self._times["running"] = datetime.now(UTC)
        try:
            return (yield from steps)
        finally:
            self._times["finished"] = datetime.now(UTC)

    @property
    def creation_date(self) -> datetime:
        """When the call was made, in local time."""
        return self._times["created"].astimezone()

    def backend(self) -> Any:
        """Return the backend, or None offline."""
        return getattr(self._device, "backend", None)

    def status(self) -> str:
        """Return ``"QUEUED"``, ``"RUNNING"``, ``"DONE"``, ``"ERROR"`` or ``"CANCELLED"``.

        A call is running from its first step on, also while its jobs wait in the service's queue.
        """
        return str(self._polled().name)

    def errored(self) -> bool:
        """Return whether the call has ended with an error."""
        return self.status() == "ERROR"

    def error_message(self) -> str | None:
        """Return the message of the error that ``result()`` raises, or None if the call has not failed."""
        return str(self._outcome) if self.errored() else None

    def wait_for_final_state(self, timeout: float | None = None, poll_interval: float | None = None) -> None:
        """Wait until the call has ended, in whichever way. It needs no ``poll_interval``."""
        self._wait(self._ended, timeout, "ended")

    def result(self, timeout: float | None = None, *, poll_interval: float | None = None) -> PrimitiveResult:
        """Wait for the result, which has Runtime's fields and those of :meth:`.SurrogateJob.result`."""
        return super().result(timeout)

    def usage(self, partial: bool = False) -> float:
        """Return the QPU seconds billed for the call's jobs. They are 0 until all are settled, unless ``partial``."""
        usage = self.metrics()["usage"]
        return float(usage["qpu_charge_time_seconds"]) if partial or usage["status"] != "pending" else 0.0

    def metrics(self) -> dict[str, Any]:
        """Return the call's ``timestamps``, the ``usage`` that the service reports for its jobs, and their ids."""
        ended, job_ids, service = self.in_final_state(), self.job_ids(), getattr(self._device, "service", None)
        charges = [charge_of(service.job(job_id)) for job_id in job_ids] if service is not None else []
        settled = ended and sum(charge.final for charge in charges) == len(job_ids)
        seconds = sum(charge.seconds for charge in charges)
        return {
            "timestamps": {name: f"{time:%Y-%m-%dT%H:%M:%S.%fZ}" for name, time in self._times.copy().items()},
            "usage": {"qpu_charge_time_seconds": seconds, "status": "complete" if settled else "pending"},
            "job_ids": job_ids,
        }
