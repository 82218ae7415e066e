"""The progress of each request, in memory and, if there is one, in the store."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial

from ..errors import StorageError, SurrogateWarning
from ..seeding import digest
from .store import Arrays, Place, Store


class Journal:
    """Finds what is already known of a request.

    The n-th identical request of a program is a request of its own. So a rerun finds every one of its
    results again, while a program that asks twice gets independent shots, and no batch counts twice.
    """

    def __init__(self, store: Store | None, baseline: bool) -> None:
        """``baseline`` says that the requests are conventional ZNE's, which no release changes."""
        self.store, self._baseline = store, baseline
        self._earlier = set() if store is None else store.earlier_requests()
        self.finished: Counter[str] = Counter()
        self._unfinished: dict[str, Entry] = {}
        self._open: set[str] = set()
        self._unwritten: list[Callable[[], None]] = []

    @property
    def may_hold_results(self) -> bool:
        return self.store is not None or bool(self._unfinished)

    @contextmanager
    def open(self, contents: Sequence[str]) -> Iterator[tuple[list[Entry], Callable[[], None]]]:
        """The entries of the next requests with these contents, and a way to give up their locks early.

        An entry that was not ``used`` is kept for a retry.
        """
        entries = []
        for content in contents:
            number = self.finished[content]
            while (key := digest(content, number)) in self._open:
                number += 1
            self._open.add(key)
            entries.append(self._unfinished.setdefault(key, Entry(self, key, content, number)))
        try:
            with ExitStack() as stack:
                # In one order, so that two processes never wait for each other.
                for entry in sorted(entries, key=lambda entry: entry.key):
                    if self.store is not None:
                        stack.enter_context(self.store.lock(entry.key))
                        entry.merge(*self.store.read(entry.key))
                yield entries, stack.close
        finally:
            for entry in entries:
                self._open.discard(entry.key)
                if entry.used or not (entry.records or entry.submitted):
                    del self._unfinished[entry.key]
                if entry.used:
                    self._earlier.discard(entry.key)
                if entry.used and self.store is not None:
                    self.finished[entry.content] = max(self.finished[entry.content], entry.number + 1)

    def note_replayed(self, entry: Entry) -> None:
        """A run that replays results of this release, or conventional ZNE's, is in step with the store."""
        if self._baseline or entry.key not in self._earlier:
            self._earlier.clear()

    def warn_of_unused_results(self) -> None:
        """Before paying: say, once, if this may be a rerun that an earlier release's results no longer serve."""
        if (unused := self._earlier - self._open) and self.store is not None:
            count, self._earlier = len(unused), set()
            warnings.warn(
                f"The store '{self.store.folder}' holds {count:,} measurement(s) by qiskit-szne 0.1.0 that this run "
                "has not used. If it is a rerun, the method has changed since and new shots are about to be paid "
                "for. Set max_shots=0 to see what can be replayed, or use another folder for a new program.",
                SurrogateWarning,
                stacklevel=2,
            )

    def flush(self) -> None:
        while self._unwritten:
            self._unwritten[0]()
            del self._unwritten[0]

    def write(self, change: Callable[[], None]) -> None:
        """Record something that was paid for. If the store refuses, it waits in memory for another try."""
        self._unwritten.append(change)
        try:
            self.flush()
        except StorageError as error:
            if len(self._unwritten) == 1:
                message = f"{error} The results are kept in memory, and no job is sent until they are written."
                warnings.warn(message, SurrogateWarning, stacklevel=2)


@dataclass
class Entry:
    """The request with this ``content`` that had ``number`` like it before.

    Attributes:
        records: The finished runs.
        submitted: Its place in each job that is still out.
        inherited: The runs that another estimator paid for.
        used: Whether its results have been taken, so that the same request made again is a new one.
    """

    journal: Journal
    key: str
    content: str
    number: int
    used: bool = False
    records: dict[int, Arrays] = field(default_factory=dict)
    submitted: dict[str, Place] = field(default_factory=dict)
    inherited: set[int] = field(default_factory=set)

    def merge(self, records: dict[int, Arrays], submitted: dict[str, Place]) -> None:
        own = self.accounted_for
        self.records = records | self.records
        jobs = submitted | self.submitted
        self.submitted = {job_id: place for job_id, place in jobs.items() if place.runs[0] not in self.records}
        self.inherited |= self.accounted_for - own

    @property
    def accounted_for(self) -> set[int]:
        """The runs that are finished or out."""
        return set(self.records).union(*(place.runs for place in self.submitted.values()))

    def ensure_writable(self) -> None:
        if self.journal.store is not None:
            self.journal.flush()
            self.journal.store.probe()

    def note_submitted(self, job_id: str, place: Place) -> None:
        self.submitted[job_id] = place
        if self.journal.store is not None:
            self.journal.write(partial(self.journal.store.add_job, self.key, job_id, place))

    def note_ended(self, job_id: str | None, records: dict[int, Arrays]) -> None:
        """A job's results; none if it failed."""
        self.records.update(records)
        self.submitted.pop(job_id or "", None)
        if self.journal.store is not None:
            self.journal.write(partial(self.journal.store.end_job, self.key, job_id, records))
