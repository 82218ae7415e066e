"""The thread that runs an estimator's jobs, and what a fork does to it."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

_IMPORTED_IN = os.getpid()


class Worker:
    """Runs jobs in order, each under the one lock. A fork copies no thread, so a child needs a new one."""

    def __init__(self) -> None:
        self._process = os.getpid()
        self.lock = threading.Lock()
        self.thread = ThreadPoolExecutor(1, "qiskit-szne")
        if self._process != _IMPORTED_IN:
            # Qiskit's own switch for child processes. Its pool of native threads is gone too, and would hang.
            os.environ["QISKIT_IN_PARALLEL"] = "TRUE"

    @property
    def forked(self) -> bool:
        return os.getpid() != self._process

    @contextmanager
    def idle(self) -> Iterator[None]:
        """The lock, on the caller's thread, once the jobs made so far have ended."""
        self.thread.submit(int).result()
        with self.lock:
            yield
