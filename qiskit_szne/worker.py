"""The thread that runs an estimator's calls, the calls that are parked, and what a fork or an exit does to both."""

from __future__ import annotations

import atexit
import math
import os
import threading
import time
import weakref
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")

_IMPORTED_IN = os.getpid()
_SLICE = 0.1
"""A wait lasts this many seconds at a time, because on Windows Ctrl-C cannot interrupt one."""
EXITING = threading.Event()
"""This is set once the program has reached its end."""


def wait_for(attempt: Callable[..., bool], timeout: float | None = None) -> bool:
    """Wait on an event's ``wait`` or a lock's ``acquire`` in short slices, and return whether it succeeded in time."""
    deadline = math.inf if timeout is None else time.monotonic() + timeout
    while not attempt(timeout=max(min(_SLICE, left := deadline - time.monotonic()), 0)):
        if left <= _SLICE:
            return False
    return True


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
    """A call. ``enter`` comes before each stretch of its work, and ``end`` is given its result or its error.

    ``paused`` is called whenever a round's jobs are out.
    """

    steps: Pausable[Any]
    enter: Callable[[], bool]
    end: Callable[[Any], object]
    paused: Callable[[], object]


class Worker:
    """Runs calls in order, each under the one lock. A fork copies no thread, so a child needs a new one.

    A call of one round is parked once its jobs are out, so that the next can send its own. So is a call in a batch
    whose last jobs may be out. It goes on when its result is asked for, not when that arrives: what each call learns
    from then follows from the user's program alone, and a rerun asks the store for the same jobs.
    """

    def __init__(self) -> None:
        self._process = os.getpid()
        self._lock = threading.Lock()
        self._queue: SimpleQueue[Callable[[], object] | None] = SimpleQueue()
        # The thread holds only the queue, so it ends with this worker. Python does not wait for a daemon at exit.
        self._thread = threading.Thread(target=_serve, args=(self._queue,), name="qiskit-szne", daemon=True)
        self._starting = threading.Lock()
        self._parked: dict[Task, Pause] = {}
        self._polling = self._gave_up = False
        if self._process != _IMPORTED_IN:
            # Qiskit's own switch for child processes. Its pool of native threads is gone too, and would hang.
            os.environ["QISKIT_IN_PARALLEL"] = "TRUE"

    @property
    def forked(self) -> bool:
        return os.getpid() != self._process

    def _enqueue(self, work: Callable[[], object]) -> None:
        with self._starting:
            if self._thread.ident is None:
                self._thread.start()
                weakref.finalize(self, self._queue.put, None).atexit = False
                _workers.add(self)
        self._queue.put(work)

    def _await(self, work: Callable[[], object]) -> None:
        """Return once the thread has done ``work``, and so all that came before."""
        if self._thread.ident is not None:
            self._enqueue(work)
            self._enqueue((done := threading.Event()).set)
            wait_for(done.wait)

    def start(self, task: Task) -> None:
        self._enqueue(partial(self._advance, task, park=True))

    def finish(self, task: Task) -> None:
        """Have a call go on if it is parked by the time its turn comes, after the calls before it."""
        self._enqueue(partial(self._finish, lambda: task in self._parked))

    def drop(self, task: Task) -> None:
        """Let a cancelled call give up what it holds."""
        self._enqueue(lambda: self._advance(task, park=False) if task in self._parked else None)

    def poll(self) -> None:
        """Have the parked calls go on whose jobs have ended."""

        def first_has_ended() -> bool:
            self._polling = False
            with suppress(Exception):  # the wait for the result will meet the error again
                return bool(self._parked) and next(iter(self._parked.values())).ended()
            return False

        if self._parked and not self._polling and not self.forked:
            self._polling = True
            self._enqueue(partial(self._finish, first_has_ended))

    def submit_all(self) -> None:
        """Return once no call that was made so far can need another job."""
        if threading.current_thread() is not self._thread and not self.forked:
            self._await(partial(self._finish, lambda: any(pause.sequel for pause in self._parked.values())))

    def leave(self) -> None:
        """At exit, let the calls send what a store can fetch later, and then give up the parked ones."""

        def close_parked() -> None:
            self._gave_up = True
            self._finish(lambda: bool(self._parked))

        if not self.forked:
            self._await(close_parked)

    def _finish(self, needed: Callable[[], bool]) -> None:
        while needed():
            self._advance(next(iter(self._parked)), park=False)

    def _advance(self, task: Task, *, park: bool) -> None:
        self._parked.pop(task, None)
        with self._lock:
            try:
                if self._gave_up or not task.enter():
                    task.steps.close()
                    raise CancelledError
                while (pause := next(task.steps)).sequel == Sequel.SURE or not park:
                    task.paused()
                self._parked[task] = pause
                task.paused()
            except StopIteration as end:
                task.end(end.value)
            except BaseException as error:
                # A rerun would give the later calls this one's results, so they might not ask for the same jobs.
                self._gave_up = EXITING.is_set()
                task.end(error)

    @contextmanager
    def idle(self) -> Iterator[None]:
        """Hold the lock, on the caller's thread, once the calls made so far have ended."""
        self._await(partial(self._finish, lambda: bool(self._parked)))
        wait_for(self._lock.acquire)
        try:
            yield
        finally:
            self._lock.release()


def _serve(queue: SimpleQueue[Callable[[], object] | None]) -> None:
    while (work := queue.get()) is not None:
        work()
        del work


_workers: weakref.WeakSet[Worker] = weakref.WeakSet()


@atexit.register
def _leave() -> None:
    EXITING.set()
    for worker in list(_workers):
        worker.leave()
