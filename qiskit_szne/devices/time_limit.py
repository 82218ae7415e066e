"""The error for a job that the service has cancelled at the cap on seconds. Importing this module imports Runtime."""

from __future__ import annotations

from typing import Any

from qiskit_ibm_runtime.exceptions import RuntimeJobMaxTimeoutError

from ..errors import ShotLimitError


class CapReached(ShotLimitError, RuntimeJobMaxTimeoutError):
    """An error of both this library's class and Runtime's, as callers expect either. ``needed`` was our estimate."""

    def __init__(self, needed: float, left: float, job_id: str) -> None:
        super().__init__(needed, left, "max_qpu_seconds")
        self.job_id = job_id
        self.message = (
            f"The service has cancelled, and billed, job {job_id} at the time limit that max_qpu_seconds left for it. "
            f"It took longer than the estimate of {needed:,.1f} s. Raise `estimator.max_qpu_seconds` and call again; "
            "the jobs that have ended are not paid for twice."
        )

    def __str__(self) -> str:
        return str(self.message)

    def __reduce__(self) -> tuple[Any, ...]:
        return CapReached, (self.needed, self.left, self.job_id)
