"""The measurement store: an SQLite database in a folder of the user's choice."""

from __future__ import annotations

import json
import os
import sqlite3
import zlib
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock

from ..errors import StorageError
from . import store_schema

FORMAT_VERSION = store_schema.VERSION

Arrays = dict[str, np.ndarray]


class Place(NamedTuple):
    """Where a request's ``runs`` are in a job: from entry ``start`` on, each as ``repeats`` circuits of ``shots``.

    If ``shots`` is None, the runs have the request's own shots, as in every job of version 1.
    """

    runs: list[int]
    start: int = 0
    repeats: int = 1
    shots: int | None = None


class Description(NamedTuple):
    """The store's description of a request. ``docs/formats.md`` lists the ``details`` and the ``arrays``."""

    family: str
    device: str
    details: dict[str, Any]
    arrays: Arrays


class Store:
    """The database of job ids and results by request. Every transaction has a connection of its own."""

    def __init__(self, folder: str | os.PathLike[str], *, read_only: bool = False) -> None:
        """Open the store. Unless it is ``read_only``, create it if it is missing, and migrate an older format."""
        self.folder = Path(folder).expanduser().absolute()
        self.path = self.folder / "measurements.sqlite"
        if read_only and not self.path.is_file():
            raise StorageError(f"There is no store in '{folder}'. Pass the folder that was given as the store option.")
        try:
            if not read_only:
                (self.folder / "locks").mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StorageError(f"store must be a folder that can be written, got '{folder}': {error}") from error
        with self._transaction("DEFERRED" if read_only else "IMMEDIATE") as database:
            owner = database.execute("PRAGMA application_id").fetchone()[0]
            version = database.execute("PRAGMA user_version").fetchone()[0]
            if not database.execute("SELECT 1 FROM sqlite_master").fetchone():
                version = 0
            elif owner != store_schema.APPLICATION_ID:
                raise StorageError(f"'{self.path}' is not a qiskit-szne store. Choose another folder.")
            elif version > FORMAT_VERSION:
                raise StorageError(
                    f"'{self.path}' has the newer format {version}; this release reads up to "
                    f"{FORMAT_VERSION}. Upgrade qiskit-szne."
                )
            self._version = version if read_only else FORMAT_VERSION
            for step in range(version, self._version):
                for statement in (*store_schema.MIGRATIONS[step], f"PRAGMA user_version = {step + 1}"):
                    database.execute(statement)

    @contextmanager
    def _transaction(self, kind: str = "IMMEDIATE") -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path, timeout=120, isolation_level=None)) as database:
                database.execute(f"BEGIN {kind}")
                yield database
                database.execute("COMMIT")
        except (sqlite3.Error, zlib.error) as error:
            raise StorageError(f"The store '{self.path}' cannot be used: {error}. {_cure_for(error)}") from error

    @contextmanager
    def lock(self, request: str) -> Iterator[None]:
        """Hold a request's lock while it is being measured. The system releases the lock when its process dies.

        Each request has a file of its own, so a lock taken inside another never meets it. The file goes once the
        request is finished, when whoever still waits on it has only to read.
        """
        lock = FileLock(path := self.folder / "locks" / request)
        try:
            lock.acquire()
        except (OSError, NotImplementedError) as error:
            raise StorageError(
                f"A store needs a folder for lock files, but '{path.parent}' cannot be used: {error}. "
                "Make it a folder that can be written, on a local disk, or choose another store."
            ) from error
        try:
            yield
        finally:
            lock.release()
        with suppress(OSError):
            path.unlink()

    def fact(self, name: str) -> Any:
        with self._transaction("DEFERRED") as database:
            row = database.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()
        return None if row is None else json.loads(row[0])

    def settle(self, name: str, value: Any) -> Any:
        """Keep ``value`` unless another came first, and return the one that stands."""
        with self._transaction() as database:
            database.execute("INSERT OR IGNORE INTO facts VALUES (?, ?)", (name, json.dumps(value)))
        return self.fact(name)

    def revise(self, name: str, value: Any) -> None:
        """Keep ``value`` in place of any other. None removes the fact."""
        with self._transaction() as database:
            database.execute("DELETE FROM facts WHERE name = ?", (name,))
            if value is not None:
                database.execute("INSERT INTO facts VALUES (?, ?)", (name, json.dumps(value)))

    def earlier_requests(self) -> dict[str, str]:
        """Return the release of each request that an earlier release made, unless it is described and finished."""
        with self._transaction("DEFERRED") as database:
            query = "SELECT request, release FROM earlier WHERE request NOT IN (SELECT request FROM requests)"
            unfinished = (
                "SELECT request, release FROM requests WHERE release != ? AND request IN (SELECT request FROM jobs)"
            )
            return dict(database.execute(f"{query} UNION {unfinished}", (store_schema.RELEASE,)))

    def ended_requests(self, family: str, device: str, since: float) -> list[str]:
        """Return the requests of a family on a device that have results, no job out, and a time from ``since`` on."""
        query = (
            "SELECT request FROM requests WHERE family = ? AND device = ? AND time >= ?"
            " AND request IN (SELECT request FROM runs) AND request NOT IN (SELECT request FROM jobs) ORDER BY rowid"
        )
        with self._transaction("DEFERRED") as database:
            return [request for (request,) in database.execute(query, (family, device, since))]

    def with_calibrations(self, device: str, requests: Collection[str]) -> list[tuple[str, Description]]:
        """Return the hash and the description of these requests and of the device's calibrations, oldest first."""
        query = (
            "SELECT request, family, details, shapes, data FROM requests WHERE device = ? AND"
            " (json_extract(details, '$.kind') = 'readout' OR request IN (SELECT value FROM json_each(?)))"
            " ORDER BY time, rowid"
        )
        with self._transaction("DEFERRED") as database:
            rows = database.execute(query, (device, json.dumps(list(requests)))).fetchall()
        return [
            (key, Description(family, device, json.loads(details), _decode(*data)))
            for key, family, details, *data in rows
        ]

    @cached_property
    def earlier_releases(self) -> set[str]:
        """The earlier releases whose results it holds."""
        with self._transaction("DEFERRED") as database:
            return {release for (release,) in database.execute("SELECT DISTINCT release FROM earlier")}

    def is_described(self, request: str) -> bool:
        with self._transaction("DEFERRED") as database:
            return bool(database.execute("SELECT 1 FROM requests WHERE request = ?", (request,)).fetchone())

    def describe(self, request: str, description: Description, time: float) -> None:
        family, device, details, arrays = description
        with self._transaction() as database:
            earlier = database.execute("SELECT release FROM earlier WHERE request = ?", (request,)).fetchone()
            row = request, family, device, time, *(earlier or [store_schema.RELEASE]), json.dumps(details)
            database.execute("INSERT OR IGNORE INTO requests VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (*row, *_encode(arrays)))

    def described(self, families: Collection[str] | None) -> Iterator[tuple[str, str, Description]]:
        """Yield the hash, the release and the description of each request of these families, or of all for None."""
        query = "SELECT request, release, family, device, details, shapes, data FROM requests ORDER BY time, rowid"
        with self._transaction("DEFERRED") as database:
            rows = database.execute(query).fetchall() if self._version >= store_schema.FIRST_DESCRIBED else []
        for request, release, family, device, details, *arrays in rows:
            if families is None or family in families:
                yield request, release, Description(family, device, json.loads(details), _decode(*arrays))

    def count_undescribed(self) -> int:
        """Return how many requests have results but no description."""
        query = "SELECT COUNT(DISTINCT request) FROM runs"
        if self._version >= store_schema.FIRST_DESCRIBED:
            query += " WHERE request NOT IN (SELECT request FROM requests)"
        with self._transaction("DEFERRED") as database:
            return int(database.execute(query).fetchone()[0]) if self._version else 0

    def probe(self) -> None:
        """Raise unless the database can grow."""
        with self._transaction() as database:
            database.execute("INSERT OR REPLACE INTO facts VALUES ('probe', zeroblob(65536))")
        with self._transaction() as database:
            database.execute("DELETE FROM facts WHERE name = 'probe'")

    def read(self, request: str) -> tuple[dict[int, Arrays], dict[str, Place]]:
        """Return a request's finished runs, and its place in each job that is still out."""
        with self._transaction("DEFERRED") as database:
            runs = database.execute("SELECT run, shapes, data FROM runs WHERE request = ?", (request,))
            records = {run: _decode(shapes, data) for run, shapes, data in runs}
            jobs = database.execute("SELECT job_id, runs FROM jobs WHERE request = ?", (request,))
            return records, {job_id: _place(json.loads(place)) for job_id, place in jobs}

    def holds(self, request: str) -> bool:
        """Return whether the request has a result or a job."""
        query = "SELECT 1 FROM runs WHERE request = :key UNION ALL SELECT 1 FROM jobs WHERE request = :key"
        with self._transaction("DEFERRED") as database:
            return database.execute(query, {"key": request}).fetchone() is not None

    def job_ids(self, request: str) -> dict[int, str]:
        """Return the service's id of the job behind each finished run that has one."""
        query = "SELECT run, job_id FROM sources WHERE request = ? ORDER BY rowid"
        with self._transaction("DEFERRED") as database:
            return dict(database.execute(query, (request,))) if self._version >= store_schema.FIRST_WITH_JOBS else {}

    def add_job(self, request: str, job_id: str, place: Place) -> None:
        row = request, job_id, json.dumps(place._asdict())
        with self._transaction() as database:
            database.execute("INSERT OR REPLACE INTO jobs VALUES (?, ?, ?)", row)

    def end_job(self, request: str, job_id: str | None, records: dict[int, Arrays]) -> None:
        rows = [(request, run, *_encode(record)) for run, record in records.items()]
        with self._transaction() as database:
            database.executemany("INSERT OR IGNORE INTO runs VALUES (?, ?, ?, ?)", rows)
            sources = [(request, run, job_id) for run in records if job_id is not None]
            database.executemany("INSERT OR IGNORE INTO sources VALUES (?, ?, ?)", sources)
            database.execute("DELETE FROM jobs WHERE request = ? AND job_id = ?", (request, job_id))


def _cure_for(error: Exception) -> str:
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF  # the rest is the extended code
    if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
        return (
            "The file is damaged or cut short, as after a copy that did not finish. Copy it again, restore a "
            "backup, or choose another folder. The command .recover of sqlite3 may save part of it."
        )
    if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        return "Another program holds it. Close that, and call again."
    if code in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_PERM):
        return "Make the file and its folder writable, or choose another folder."
    return "Free some space or choose another folder."


def _place(written: Any) -> Place:
    return Place(**written) if isinstance(written, dict) else Place(written)


def _encode(record: Arrays) -> tuple[str, bytes]:
    shapes = [[name, array.dtype.str, array.shape] for name, array in record.items()]
    return json.dumps(shapes), zlib.compress(b"".join(array.tobytes() for array in record.values()), 1)


def _decode(shapes: str, data: bytes) -> Arrays:
    raw, start, record = zlib.decompress(data), 0, {}
    for name, dtype, shape in json.loads(shapes):
        record[name] = np.frombuffer(raw, dtype, int(np.prod(shape)), start).reshape(shape)
        start += record[name].nbytes
    return record
