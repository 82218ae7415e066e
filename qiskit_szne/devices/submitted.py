"""A job under way, and waiting for it through a failing network."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeVar

from .backends import is_instance

logger = logging.getLogger(__name__)

T = TypeVar("T")

_PAUSES = (0.5, 1, 2, 4, 8, 16, 32)
"""Seconds before each further try: a minute in all, on top of the retries of Runtime's own client."""
_RECOVERED = 120
"""Seconds. A try that lasts so long has reached the service in between, so the pauses start again."""


@dataclass(frozen=True)
class Submitted:
    """``job_id`` is set if another process could fetch the job by it.

    Attributes:
        seconds: What the service charges for the ended job; None if it does not say, or not yet.
    """

    result: Callable[[], Any]
    cancel: Callable[[], Any] = lambda: None
    job_id: str | None = None
    ended: Callable[[], bool] = lambda: True
    seconds: Callable[[], float | None] = lambda: None


def charged_seconds(job: Any) -> float | None:
    """Runtime gives 0 until it has settled the job."""
    try:
        seconds = job.usage()
    except Exception:  # a missing figure must not cost the user the result
        return None
    return float(seconds) if isinstance(seconds, Real) and seconds else None


def patiently(action: Callable[[], T], check: Callable[[], None]) -> T:
    """``action()``, again after a pause if the network fails. ``check`` raises to end the wait."""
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
    """Runtime raises some errors of its HTTP client as they are, and others as the context of its own."""
    while error is not None:
        status = getattr(error, "status_code", None) or getattr(getattr(error, "response", None), "status_code", None)
        if isinstance(status, int):
            return status < 0 or status in (408, 429) or status >= 500
        if isinstance(error, ConnectionError | TimeoutError) or is_instance(error, "requests", "RequestException"):
            return True
        error = error.__cause__ or error.__context__
    return False
