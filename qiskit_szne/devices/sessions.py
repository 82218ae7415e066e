"""Runtime's sessions and batches: whether one still takes jobs, and holding it open for calls under way."""

from __future__ import annotations

import re
import sys
import weakref
from collections.abc import Callable
from typing import Any, Protocol

from .backends import is_instance

_CLOSED = re.compile(r"session.{0,80}(closed|expired|not accepting)|(closed|expired) session|code\W*1217\b", re.I)
"""This matches the service's messages about a closed session. 1217 is its error code for one."""

_expired: weakref.WeakSet[Any] = weakref.WeakSet()


def is_closed(session: Any) -> bool:
    """Return whether the session is known to be closed. Asking the service would cost a round trip at every call."""
    return session is not None and (not getattr(session, "_active", True) or session in _expired)


def is_unbounded(session: Any) -> bool:
    """Return whether this is a session, which is billed by the clock as a batch is not, and has no ``max_time``."""
    timed = is_instance(session, "qiskit_ibm_runtime", "Session") and not is_instance(
        session, "qiskit_ibm_runtime", "Batch"
    )
    return timed and getattr(session, "_max_time", None) is None


def has_just_expired(session: Any, error: Exception) -> bool:
    """Return whether, after ``error``, a session thought open proves to have ended. It then counts as closed."""
    if session is None or is_closed(session):
        return False
    if not _CLOSED.search(str(error)):
        try:
            if session.status() not in ("Closed", "In progress, not accepting new jobs"):
                return False
        except Exception:  # the first error is the one to report
            return False
    _expired.add(session)
    return True


class Submitter(Protocol):
    def submit_all(self) -> None:
        """Return once no call that was made so far can need another job."""


class _Closing:
    """A stand-in for a session's ``close`` that first waits for jobs to be sent, as Runtime has no hook for that."""

    def __init__(self, close: Callable[[], None]) -> None:
        self.close, self.submitters = close, weakref.WeakSet[Submitter]()

    def __call__(self) -> None:
        try:
            if not isinstance(sys.exc_info()[1], KeyboardInterrupt | SystemExit):
                for submitter in list(self.submitters):
                    submitter.submit_all()
        finally:
            self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Closing, (self.close,)


def hold_open(session: Any, submitter: Submitter) -> None:
    """Have ``session.close()``, and so the end of its ``with`` block, wait until ``submitter`` has sent its jobs."""
    if not isinstance(session.close, _Closing):
        session.close = _Closing(session.close)
    session.close.submitters.add(submitter)
