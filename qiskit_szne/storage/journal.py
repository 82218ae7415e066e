"""The progress of each request, in memory and, if there is one, in the store."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ..errors import StorageError, warn
from ..seeding import digest
from .store import Arrays, Description, Place, Store


class Journal:
    """The index of what is already known of each request.

    The n-th identical request of a program is a request of its own. So a rerun finds every one of its
    results again, while a program that asks twice gets independent shots, and no batch counts twice.
    """

    def __init__(self, store: Store | None, baseline: bool) -> None:
        """Start a journal. ``baseline`` says that the requests are conventional ZNE's, which no release changes."""
        self.store, self._baseline = store, baseline
        self._earlier = {} if store is None else store.earlier_requests()
        self._undescribed = frozenset(self._earlier)
        self.finished: Counter[str] = Counter()
        self._unfinished: dict[str, Entry] = {}
        self._open: set[str] = set()
        self.met: set[str] = set()
        """The requests that this run has made, or has read as data."""
        self._unwritten: list[Callable[[], object]] = []

    @property
    def may_hold_results(self) -> bool:
        return self.store is not None or bool(self._unfinished)

    @contextmanager
    def open(self, contents: Sequence[str]) -> Iterator[tuple[list[Entry], Callable[[], None]]]:
        """Yield the entries of the next requests with these contents, and a function that releases their locks early.

        An entry that was not ``used`` is kept for a retry.
        """
        entries = []
        for content in contents:
            number = self.finished[content]
            while (key := digest(content, number)) in self._open:
                number += 1
            self._open.add(key)
            self.met.add(key)
            entries.append(self._unfinished.setdefault(key, Entry(self, key, content, number)))
        try:
            with ExitStack() as stack:
                # Locks are taken in one order, so that two processes never wait for each other.
                for entry in sorted(entries, key=lambda entry: entry.key):
                    if self.store is not None:
                        stack.enter_context(self.store.lock(entry.key))
                        entry.merge(*self.store.read(entry.key))
                        entry.job_ids |= self.store.job_ids(entry.key) if entry.records else {}
                yield entries, stack.close
        finally:
            for entry in entries:
                self._open.discard(entry.key)
                if entry.used or not (entry.records or entry.submitted):
                    del self._unfinished[entry.key]
                if entry.used:
                    self._earlier.pop(entry.key, None)
                if entry.used and self.store is not None:
                    self.finished[entry.content] = max(self.finished[entry.content], entry.number + 1)

    def next_key(self, content: str) -> str:
        """Return the hash that the next request with this content will have."""
        number = self.finished[content]
        while (key := digest(content, number)) in self._open:
            number += 1
        return key

    def decided(self, name: str, decide: Callable[[], Any]) -> Any:
        """Return what an earlier run has decided under this name, or else decide now, and keep that for reruns."""
        if self.store is None:
            return decide()
        if (value := self.store.fact(name)) is None and (value := decide()) is not None:
            self.write(partial(self.store.settle, name, value))
            return value if (first := self.store.fact(name)) is None else first  # another process may have come first
        return value

    def note_replayed(self) -> None:
        """Stop warning of unused results once conventional ZNE replays, as it then finds all that are its own."""
        if self._baseline:
            self._earlier.clear()

    def may_describe(self, request: str) -> bool:
        """Return whether this run may describe the request.

        A described row of an earlier release is read as data, so a rerun would no longer do what this run does.
        """
        return self._baseline or request not in self._undescribed

    def warn_of_unused_results(self) -> None:
        """Warn once, before paying, if this may be a rerun that an earlier release's results no longer serve."""
        unused = [release for request, release in self._earlier.items() if request not in self._open]
        if unused and self.store is not None:
            self._earlier = {}
            warn(
                f"The store '{self.store.folder}' holds {len(unused):,} measurement(s) by qiskit-szne "
                f"{' and '.join(sorted(set(unused)))} that this release cannot use, and new shots are about to be paid "
                "for. If this is a rerun, stop it, and run the program once under qiskit-szne 0.2.1 with max_shots=0. "
                "That is free, and carries them over. For a new program, use another folder."
            )

    def flush(self) -> None:
        while self._unwritten:
            self._unwritten[0]()
            del self._unwritten[0]

    def write(self, change: Callable[[], object]) -> None:
        """Record something that was paid for. If the store refuses, it waits in memory for another try."""
        self._unwritten.append(change)
        try:
            self.flush()
        except StorageError as error:
            if len(self._unwritten) == 1:
                message = f"{error} The results are kept in memory, and no job is sent until they are written."
                warn(message)


@dataclass
class Entry:
    """The progress of one request. ``number`` counts the earlier requests with the same ``content``.

    Attributes:
        records: The finished runs.
        submitted: Its place in each job that is still out.
        job_ids: The service's id of the job behind each finished run that has one.
        inherited: The runs that another estimator paid for.
        used: Whether its results have been taken, so that the same request made again is a new one.
        description: A function that describes the request for the store, or None once that has been done.
    """

    journal: Journal
    key: str
    content: str
    number: int
    used: bool = False
    records: dict[int, Arrays] = field(default_factory=dict)
    submitted: dict[str, Place] = field(default_factory=dict)
    job_ids: dict[int, str] = field(default_factory=dict)
    inherited: set[int] = field(default_factory=set)
    description: Callable[[], Description] | None = None
    _notes: dict[str, Any] = field(default_factory=dict)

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

    @property
    def inherited_shots(self) -> int:
        return sum(int(self.records[i]["paid"]) for i in self.inherited if i in self.records)

    def note(self, topic: str, value: Any) -> None:
        """Keep a decision that the clock or a cap has made about this request, so that a rerun can make the same."""
        self._notes[topic] = value
        if self.journal.store is not None:
            self.journal.write(partial(self.journal.store.settle, f"{topic} {self.key}", value))

    def recall(self, topic: str) -> Any:
        """Return what this run or an earlier one has noted on ``topic``, or None."""
        store = self.journal.store
        return self._notes.get(topic) or (store and store.fact(f"{topic} {self.key}"))

    def describe(self) -> None:
        """Record what the request is, unless the store says so already."""
        describe, self.description, store = self.description, None, self.journal.store
        if describe is not None and store and self.journal.may_describe(self.key) and not store.is_described(self.key):
            times = (float(record["taken_at"]) for record in self.records.values())
            self.journal.write(partial(store.describe, self.key, describe(), min(times, default=time.time())))

    def ensure_writable(self) -> None:
        if self.journal.store is not None:
            self.journal.flush()
            self.journal.store.probe()

    def note_submitted(self, job_id: str, place: Place) -> None:
        self.submitted[job_id] = place
        if self.journal.store is not None:
            self.journal.write(partial(self.journal.store.add_job, self.key, job_id, place))

    def note_ended(self, job_id: str | None, records: dict[int, Arrays]) -> None:
        """Record that a job has ended with these ``records``, which are empty if it failed."""
        self.records.update(records)
        self.job_ids |= dict.fromkeys(records, job_id) if job_id else {}
        self.submitted.pop(job_id or "", None)
        if self.journal.store is not None:
            self.journal.write(partial(self.journal.store.end_job, self.key, job_id, records))
