"""Getting a plan's orders run: within the cap, in jobs, and without paying for anything twice."""

from __future__ import annotations

import copy
import time
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..devices.base import Device, Record, Request, Run, Submitted
from ..devices.simulation import build_own_noise
from ..errors import NoDeviceError, SurrogateWarning
from ..options import SurrogateOptions
from ..seeding import derive_seed, digest
from ..storage.journal import Entry, Journal
from .cancellation import Cancellation
from .ledger import Cost, Ledger
from .plan import Order
from .splitting import Pieces, pack

_SIMULATOR_JOBS_IN_FLIGHT = 16
"""Enough to keep a simulator busy while the next jobs are built, and few enough to keep their circuits in memory."""


@dataclass(eq=False)
class _Part:
    """An order under way. Its ``request`` has the runs in pieces, and ``number`` counts requests for their seeds."""

    order: Order
    pieces: Pieces
    request: Request
    entry: Entry
    number: int


class _Job(NamedTuple):
    part: _Part
    members: list[int]
    cost: Cost

    @property
    def runs(self) -> list[Run]:
        return [self.part.request.runs[i] for i in self.members]


class Dispatcher:
    """The one place where jobs are submitted. The caller holds the estimator's lock."""

    def __init__(self, options: SurrogateOptions, ledger: Ledger, journal: Journal, seed: int) -> None:
        self.job_limit, self._seed_option = options.max_shots_per_job, options.seed
        self.executor: Executor | None = options.executor
        self.ledger, self.journal, self.seed = ledger, journal, seed
        self.requests = 0
        self.cancellation = Cancellation()

    def run(
        self, device: Device, orders: Sequence[Order], before_spending: Callable[[Order], Request] | None = None
    ) -> list[list[Record]]:
        """For each order, the record of every run.

        ``before_spending`` may amend an order's readout correction once it is clear that jobs must be sent.
        """
        split = [Pieces.of(device, self.job_limit, order.request) for order in orders]
        contents = [
            digest(device.signature, self._seed_option, each.request.content_hash(device.variant(each.request)))
            for each in split
        ]
        with self.journal.open(contents) as entries:
            parts = [
                _Part(order, pieces, pieces.request, entry, number)
                for number, (order, pieces, entry) in enumerate(zip(orders, split, entries, strict=True))
            ]
            jobs = [job for part in parts for job in self._missing(device, part)]
            if jobs:
                self._prepare_to_spend(device, jobs, before_spending)
                self._execute(device, jobs)
            for part in parts:
                reused = sum(int(part.entry.records[i]["paid"]) for i in part.entry.inherited)
                self.ledger.reuse(part.order.account, reused)
                if reused and before_spending is not None:  # calibrations are shared by all methods, and tell nothing
                    self.journal.note_replayed(part.entry)
        self.requests += len(orders)
        return [part.pieces.joined(part.entry.records) for part in parts]

    def _missing(self, device: Device, part: _Part) -> list[_Job]:
        """The jobs still to be sent, once those of an interrupted run have been collected."""

        def job_of(members: list[int]) -> _Job:
            runs = [part.request.runs[i] for i in members]
            return _Job(part, members, Cost(*device.exact_cost(part.request, runs), 1))

        for job_id, members in list(part.entry.submitted.items()):
            job = job_of(members)
            if (submitted := device.fetch(job_id, part.request, job.runs)) is None:
                part.entry.note_ended(job_id, {})
            else:
                self._collect(job, submitted)
        missing = [i for i in range(len(part.request.runs)) if i not in part.entry.records]
        return list(map(job_of, pack(part.request.runs, missing, part.pieces.capacity, device.one_pub_per_job)))

    def _prepare_to_spend(
        self, device: Device, jobs: list[_Job], before_spending: Callable[[Order], Request] | None
    ) -> None:
        if device.closed:
            raise NoDeviceError(
                "This value has to be measured, but the session is closed. "
                "Set `estimator.mode` to a new session or a backend; what was learnt stays."
            )
        shots = sum(job.cost.shots for job in jobs)
        self.ledger.require(shots)
        self.journal.warn_of_unused_results()
        if before_spending is not None:
            for part in dict.fromkeys(job.part for job in jobs):
                part.request = replace(part.request, signs=before_spending(part.order).signs)
        self.ledger.require(shots)
        build_own_noise(device.runner, device.backend)

    def _execute(self, device: Device, jobs: list[_Job]) -> None:
        """Submit the jobs together, then collect all that succeed before reporting one that failed."""
        window = len(jobs)
        if self.executor is None and device.service is None and self.journal.store is not None:
            window = 1  # these jobs cannot be fetched after a crash, so each is written before the next starts
        elif self.executor is None and device.reseedable:
            window = _SIMULATOR_JOBS_IN_FLIGHT
        waiting, flying = deque(jobs), deque[tuple[_Job, Submitted]]()
        failure: Exception | None = None
        while flying or (waiting and failure is None):
            try:
                if waiting and failure is None and len(flying) < window:
                    job = waiting.popleft()
                    flying.append((job, self._submit(device, job)))
                    continue
                job, submitted = flying.popleft()
                try:
                    overrun = self._collect(job, submitted) - job.cost.shots
                except Exception:
                    if not device.bills_failures:
                        self.ledger.charge(job.part.order.account, job.cost, -1)
                    raise
                self.ledger.charge(job.part.order.account, Cost(overrun))
            except Exception as error:
                failure = failure or error
        if failure is not None:
            raise failure

    def _submit(self, device: Device, job: _Job) -> Submitted:
        part = job.part
        self.cancellation.check()
        self.ledger.require(job.cost.shots)
        part.entry.ensure_writable()
        if device.runner is not device.backend and self.executor is None and device.outdated:
            warnings.warn(
                "The primitive's noise or options were changed while a call was running, so its results mix "
                "the two settings. Wait for job.result() before you change them.",
                SurrogateWarning,
                stacklevel=2,
            )
        seed = derive_seed(self.seed, "job", self.requests + part.number, job.members[0])
        if self.executor is None:
            submitted = device.submit(part.request, job.runs, seed)
        else:
            future = self.executor.submit(_run_job, device, replace(part.request, runs=()), job.runs, seed)
            submitted = Submitted(future.result, future.cancel)
        self.ledger.charge(part.order.account, job.cost)
        if submitted.job_id is not None:
            part.entry.note_submitted(submitted.job_id, job.members)
        part.entry.inherited.difference_update(job.members)
        self.cancellation.watch(submitted)
        return submitted

    def _collect(self, job: _Job, submitted: Submitted) -> int:
        """Wait for a job and keep its records. Returns the shots that it really took."""
        records = submitted.result()
        self.cancellation.release(submitted)
        shots = job.cost.shots
        if all("ran" in record for record in records):
            shots = round(sum(float(record.pop("ran")) for record in records))
        share, rest = divmod(shots, len(records))
        for i, record in enumerate(records):
            record["paid"] = np.array(float(share + (i < rest)))
            record["taken_at"] = np.array(time.time())
        job.part.entry.note_ended(submitted.job_id, dict(zip(job.members, records, strict=True)))
        job.part.order.account.on_progress(shots)
        return shots


def _run_job(device: Device, request: Request, runs: list[Run], seed: int) -> list[Record]:
    """One job on an executor's worker. Workers may be threads, so a primitive's seed is not shared."""
    if device.runner is not device.backend:
        device = copy.deepcopy(device)
    return device.submit(request, runs, seed).result()
