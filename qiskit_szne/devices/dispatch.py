"""Getting a request run: within the cap, in jobs, and without paying for anything twice."""

from __future__ import annotations

import copy
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import NoDeviceError, SurrogateWarning
from ..options import SurrogateOptions
from ..seeding import derive_seed, digest
from ..storage.journal import Entry, Journal
from .base import Device, Record, Request, Run, Submitted
from .ledger import Cost, Ledger, check_call_size
from .simulation import build_own_noise
from .splitting import job_shape, join, level_sets, pack

_SIMULATOR_JOBS_IN_FLIGHT = 16


class Cancellation:
    """Lets another thread stop the work of one call, and the device jobs that it is waiting for."""

    def __init__(self) -> None:
        self._requested = self._stopped = False
        self._lock = threading.Lock()
        self._jobs: list[Submitted] = []

    def stop_submitting(self) -> None:
        self._stopped = True

    def request(self) -> None:
        with self._lock:
            self._requested = self._stopped = True
            jobs, self._jobs = self._jobs, []
        for job in jobs:
            with suppress(Exception):  # providers raise for a job that has ended meanwhile
                job.cancel()

    def watch(self, job: Submitted) -> None:
        with self._lock:
            self._jobs.append(job)
        if self._requested:
            self.request()

    def release(self, job: Submitted) -> None:
        with self._lock:
            self._jobs = [other for other in self._jobs if other is not job]

    def check(self) -> None:
        if self._stopped:
            raise CancelledError


class Dispatcher:
    """The one place where jobs are submitted. The caller holds the estimator's lock."""

    def __init__(self, options: SurrogateOptions, ledger: Ledger, journal: Journal, seed: int) -> None:
        self.options = options
        self.ledger = ledger
        self.journal = journal
        self.seed = seed
        self.rounds = 0
        self.cancellation = Cancellation()
        self.on_progress: Callable[[int], object] = lambda shots: None

    def run(
        self, device: Device, request: Request, before_spending: Callable[[Request], Request] | None = None
    ) -> list[Record]:
        """The record of every run in ``request``.

        ``before_spending`` may amend the request's calibration once it is clear that jobs must be sent.
        """
        if device.draws_shots:
            check_call_size(len(request.runs) * request.shots)
        sets = level_sets(request.runs)
        shape = job_shape(
            device,
            self.options.max_shots_per_job,
            len(request.runs),
            max(map(len, sets)),
            request.shots,
            request.reference_shots,
            request.spread,
        )
        origin = [i for stretch in sets for _ in range(shape.pieces) for i in stretch]
        request = replace(request, runs=[request.runs[i] for i in origin], shots=shape.shots)
        content = request.content_hash(device.variant(request))
        with self.journal.open(digest(device.signature, self.options.seed, content)) as entry:
            self._recover(device, request, entry)
            missing = [i for i in range(len(origin)) if i not in entry.records]
            if missing:
                jobs = pack(request.runs, missing, shape.capacity, device.one_pub_per_job)
                if device.closed:
                    raise NoDeviceError(
                        "This value has to be measured, but the session is closed. "
                        "Set `estimator.mode` to a new session or a backend; what was learnt stays."
                    )
                self.ledger.require(sum(self._cost(device, request, job).shots for job in jobs))
                if before_spending is not None:
                    request = before_spending(request)
                self._execute(device, request, jobs, entry)
            pieces: list[list[Record]] = [[] for _ in range(len(origin) // shape.pieces)]
            for i, source in enumerate(origin):
                pieces[source].append(entry.records[i])
            self.ledger.reused_shots += sum(int(entry.records[i]["paid"]) for i in entry.inherited)
        self.rounds += 1
        return [join(records) for records in pieces]

    @staticmethod
    def _cost(device: Device, request: Request, members: Sequence[int]) -> Cost:
        return Cost(*device.exact_cost(request, [request.runs[i] for i in members]), 1)

    def _recover(self, device: Device, request: Request, entry: Entry) -> None:
        """Collect the jobs that an interrupted run had submitted."""
        for job_id, members in list(entry.submitted.items()):
            job = device.fetch(job_id, request, [request.runs[i] for i in members])
            if job is None:
                entry.note_ended(job_id, {})
            else:
                self._collect(self._cost(device, request, members), members, job, entry, own=False)

    def _execute(self, device: Device, request: Request, jobs: list[list[int]], entry: Entry) -> None:
        """Submit the jobs together, then collect all that succeed before reporting one that failed."""
        self.ledger.require(sum(self._cost(device, request, job).shots for job in jobs))
        build_own_noise(device.runner, device.backend)
        window = len(jobs)
        if self.options.executor is None and device.service is None and self.journal.store is not None:
            window = 1  # these jobs cannot be fetched after a crash, so each is written before the next starts
        elif self.options.executor is None and device.reseedable:
            window = _SIMULATOR_JOBS_IN_FLIGHT
        waiting, flying = deque(jobs), deque[tuple[list[int], Cost, Submitted]]()
        failure: Exception | None = None
        while flying or (waiting and failure is None):
            try:
                if waiting and failure is None and len(flying) < window:
                    members = waiting.popleft()
                    cost = self._cost(device, request, members)
                    flying.append((members, cost, self._submit(device, request, members, cost, entry)))
                    continue
                members, cost, job = flying.popleft()
                try:
                    self._collect(cost, members, job, entry, own=True)
                except Exception:
                    if not device.bills_failures:
                        self.ledger.ran = self.ledger.ran.plus(cost, -1)
                    raise
            except Exception as error:
                failure = failure or error
        if failure is not None:
            raise failure

    def _submit(self, device: Device, request: Request, members: list[int], cost: Cost, entry: Entry) -> Submitted:
        self.cancellation.check()
        self.ledger.require(cost.shots)
        if device.runner is not device.backend and self.options.executor is None and device.outdated:
            warnings.warn(
                "The primitive's noise or options were changed while a call was running, so its results mix "
                "the two settings. Wait for job.result() before you change them.",
                SurrogateWarning,
                stacklevel=2,
            )
        entry.ensure_writable()
        runs = [request.runs[i] for i in members]
        seed = derive_seed(self.seed, "job", self.rounds, members[0])
        if self.options.executor is None:
            job = device.submit(request, runs, seed)
        else:
            future = self.options.executor.submit(_run_job, device, replace(request, runs=()), runs, seed)
            job = Submitted(future.result, future.cancel)
        self.ledger.ran = self.ledger.ran.plus(cost)
        if job.job_id is not None:
            entry.note_submitted(job.job_id, members)
        entry.inherited.difference_update(members)
        self.cancellation.watch(job)
        return job

    def _collect(self, cost: Cost, members: list[int], job: Submitted, entry: Entry, *, own: bool) -> None:
        records = job.result()
        self.cancellation.release(job)
        shots = cost.shots
        if all("ran" in record for record in records):
            shots = round(sum(float(record.pop("ran")) for record in records))
            self.ledger.ran = self.ledger.ran.plus(Cost(shots - cost.shots), int(own))
        share, rest = divmod(shots, len(members))
        for i, record in enumerate(records):
            record["paid"] = np.array(float(share + (i < rest)))
            record["taken_at"] = np.array(time.time())
        entry.note_ended(job.job_id, dict(zip(members, records, strict=True)))
        self.on_progress(shots)


def _run_job(device: Device, request: Request, runs: list[Run], seed: int) -> list[Record]:
    """One job on an executor's worker. Workers may be threads, so a primitive's seed is not shared."""
    if device.runner is not device.backend:
        device = copy.deepcopy(device)
    return device.submit(request, runs, seed).result()
