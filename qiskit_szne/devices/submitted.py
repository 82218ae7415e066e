"""A job under way, and waiting for it through a failing network."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, TypeVar

from qiskit.exceptions import QiskitError
from qiskit.providers import JobError

from .backends import is_instance

logger = logging.getLogger(__name__)

T = TypeVar("T")

_PAUSES = (0.5, 1, 2, 4, 8, 16, 32)
"""These are the seconds before each retry: a minute in all, on top of the retries of Runtime's own client."""
_RECOVERED = 120
"""An attempt that lasts over this many seconds has reached the service in between, so the pauses start again."""


class CircuitsFailed(RuntimeError):
    """A backend's job has ended, but the backend could not run its circuits."""


class Charge(NamedTuple):
    """The seconds that the service has counted for a job, and whether that figure is final."""

    seconds: float = 0.0
    final: bool = False


@dataclass(frozen=True)
class Submitted:
    """A handle on a submitted job. ``job_id`` is set if another process could fetch the job by it.

    Attributes:
        charge: Asks the service what it charges for the job.
    """

    result: Callable[[], Any]
    cancel: Callable[[], Any] = lambda: None
    job_id: str | None = None
    ended: Callable[[], bool] = lambda: True
    charge: Callable[[], Charge] = Charge


def charge_of(job: Any) -> Charge:
    """Return a job's charge from its metrics, as Runtime's ``usage()`` gives 0 for both free and unsettled jobs."""
    try:
        usage = job.metrics()["usage"]
        seconds, final = usage.get("qpu_charge_time_seconds"), usage.get("status", "pending") != "pending"
    except Exception:  # a missing figure must not cost the user the result
        return Charge()
    return Charge(float(seconds) if isinstance(seconds, Real) else 0.0, final)


def is_refusal(error: Exception, *, remote: bool) -> bool:
    """Return whether a device has rejected the circuits themselves, so that sending them again would not help.

    A job that fails on hardware, or on the way there, says nothing about its circuits.
    """
    from_service = hasattr(error, "status_code") or is_instance(
        error, "qiskit_ibm_runtime.exceptions", "IBMRuntimeError"
    )
    if from_service or _is_passing(error):
        return False
    if isinstance(error, CircuitsFailed | JobError):
        return not remote
    return isinstance(error, ValueError | QiskitError)


def patiently(action: Callable[[], T], check: Callable[[], None]) -> T:
    """Return ``action()``, retrying after a pause if the network fails. ``check`` raises to end the wait."""
    pauses = iter(_PAUSES)
    while True:
        started = time.monotonic()
        try:
            return action()
        except Exception as error:
            if time.monotonic() - started > _RECOVERED:
                pauses = iter(_PAUSES)
            if not _is_passing(error) or (pause := next(pauses, None)) is None:
                raise
            logger.warning("The service did not answer (%s); asking again in %g s.", error, pause)
        time.sleep(pause)
        check()


def _is_passing(error: BaseException | None) -> bool:
    """Return whether the error is a transient network failure. Runtime may raise one as the context of its own."""
    while error is not None:
        status = getattr(error, "status_code", None) or getattr(getattr(error, "response", None), "status_code", None)
        if isinstance(status, int):
            return status < 0 or status in (408, 429) or status >= 500
        if isinstance(error, ConnectionError | TimeoutError) or is_instance(error, "requests", "RequestException"):
            return True
        error = error.__cause__ or error.__context__
    return False
