"""The thread that runs an estimator's calls, the calls that wait in a batch, and what a fork does to both."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")

_IMPORTED_IN = os.getpid()


class Sequel(IntEnum):
    """Whether a call will have to measure again after the present round."""

    NONE = 0
    MAYBE = 1
    SURE = 2


class Pause(NamedTuple):
    """A round's jobs are out. ``ended`` asks the device whether they all have."""

    sequel: Sequel
    ended: Callable[[], bool]


Pausable = Generator[Pause, Any, T]
"""Work that pauses whenever it would begin to wait for the device."""


def to_the_end(steps: Generator[Any, Any, T]) -> T:
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


@dataclass(eq=False)
class Task:
    """A call. ``enter`` comes before each stretch of its work, and ``end`` is given its result or its error."""

    steps: Pausable[Any]
    enter: Callable[[], bool]
    end: Callable[[Any], object]


class Worker:
    """Runs calls in order, each under the one lock. A fork copies no thread, so a child needs a new one.

    A call in a batch whose last jobs may be out is parked, so that the next can send its own. It goes on when its
    result is asked for, not when that arrives: what each call learns from then follows from the user's program
    alone, and a rerun asks the store for the same jobs.
    """

    def __init__(self) -> None:
        self._process = os.getpid()
        self._lock = threading.Lock()
        # The thread holds its initializer. If that held this worker, the thread would never end.
        self._thread_state = threading.local()
        self._thread = ThreadPoolExecutor(1, "qiskit-szne", setattr, (self._thread_state, "is_worker", True))
        self._parked: dict[Task, Pause] = {}
        self._polling = False
        if self._process != _IMPORTED_IN:
            # Qiskit's own switch for child processes. Its pool of native threads is gone too, and would hang.
            os.environ["QISKIT_IN_PARALLEL"] = "TRUE"

    @property
    def forked(self) -> bool:
        return os.getpid() != self._process

    def start(self, task: Task) -> None:
        self._thread.submit(self._advance, task, park=True)

    def finish(self, task: Task) -> None:
        """Have a call go on if it is parked by the time its turn comes, after the calls before it."""
        self._thread.submit(self._finish, lambda: task in self._parked)

    def drop(self, task: Task) -> None:
        """Let a cancelled call give up what it holds."""
        self._thread.submit(lambda: self._advance(task, park=False) if task in self._parked else None)

    def poll(self) -> None:
        """Have the parked calls go on whose jobs have ended."""

        def first_has_ended() -> bool:
            self._polling = False
            with suppress(Exception):  # the wait for the result will meet the error again
                return bool(self._parked) and next(iter(self._parked.values())).ended()
            return False

        if self._parked and not self._polling and not self.forked:
            self._polling = True
            self._thread.submit(self._finish, first_has_ended)

    def submit_all(self) -> None:
        """Return once no call that was made so far can need another job."""
        if not hasattr(self._thread_state, "is_worker") and not self.forked:
            self._thread.submit(self._finish, lambda: any(p.sequel for p in self._parked.values())).result()

    def _finish(self, needed: Callable[[], bool]) -> None:
        while needed():
            self._advance(next(iter(self._parked)), park=False)

    def _advance(self, task: Task, *, park: bool) -> None:
        self._parked.pop(task, None)
        with self._lock:
            try:
                if not task.enter():
                    task.steps.close()
                    return
                while (pause := next(task.steps)).sequel == Sequel.SURE or not park:
                    pass
                self._parked[task] = pause
            except StopIteration as end:
                task.end(end.value)
            except BaseException as error:
                task.end(error)

    @contextmanager
    def idle(self) -> Iterator[None]:
        """Hold the lock, on the caller's thread, once the calls made so far have ended."""
        self._thread.submit(self._finish, lambda: bool(self._parked)).result()
        with self._lock:
            yield
