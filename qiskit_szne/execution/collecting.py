"""Waiting for the jobs of a round, and recording their results."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from ..devices.backends import is_instance
from ..devices.base import Device
from ..devices.requests import Record, Slice
from ..devices.submitted import Submitted, patiently
from ..errors import warn
from ..storage.journal import Entry
from ..storage.store import Place
from .cancellation import Cancellation
from .ledger import Cost, Ledger
from .packing import costs_of, slice_of
from .plan import Order
from .splitting import Pieces, join

logger = logging.getLogger(__name__)

T = TypeVar("T")

_POLL = {True: 0.1, False: 0.5}
"""These are the seconds between two questions about a job's status, in a session and outside one, as in Runtime."""


@dataclass(eq=False)
class Part:
    """An order that is under way, with its pieces and its journal entry.

    ``number`` counts requests, to seed their jobs, and ``ran`` is what the part has cost in this round. It is
    ``declined`` if it was optional and the caps had no room for it.
    """

    order: Order
    pieces: Pieces
    entry: Entry
    number: int
    ran: Cost = Cost()
    declined: bool = False

    @property
    def complete(self) -> bool:
        return len(self.entry.records) == len(self.pieces.origin)

    @property
    def missing(self) -> list[int]:
        """The runs that are neither finished nor out."""
        known = self.entry.accounted_for
        return [i for i in range(len(self.pieces.origin)) if i not in known]

    def sent(self, place: Place) -> Slice:
        request = self.pieces.request
        return slice_of(request, place.runs, place.shots or request.shots, place.repeats)


class Readout(Protocol):
    """The interface through which a round uses and updates the readout calibration."""

    def before_spending(self, orders: Sequence[Order], cost: Cost) -> None:
        """Get ready to pay for ``orders``, in a call that is expected to take ``cost`` from here on."""

    def renewal_size(self, orders: Sequence[Order]) -> int:
        """Return the shots per circuit with which to renew the calibration for ``orders``, or 0 for no renewal."""

    def renewal(self, orders: Sequence[Order], shots: int, name: str) -> Order: ...

    def calibrated(self, order: Order, records: list[Record], cost: Cost) -> None: ...

    def signs(self, order: Order) -> dict[int, np.ndarray] | None: ...


class Flight(NamedTuple):
    """A submitted job, with the place and cost of each part in it. It is ``capped`` if its time limit may be ours."""

    submitted: Submitted
    places: list[tuple[Part, Place, Cost]]
    capped: bool


@dataclass
class Collector:
    """The reader of a round's results. It reads the calibrations, which lead ``parts``, before any other result."""

    device: Device
    parts: list[Part]
    readout: Readout
    ledger: Ledger
    cancellation: Cancellation

    def use(self, part: Part) -> Cost:
        """Mark the part's results as taken, and return what they have cost, in this run or an earlier one."""
        entry, request = part.entry, part.pieces.request
        entry.used = True
        entry.describe()
        part.order.account.job_ids += entry.job_ids.values()
        self.cancellation.note(*entry.job_ids.values())
        if not (reused := entry.inherited_shots):
            return part.ran
        seconds = self.device.seconds(reused, request.shots, request.duration(request.runs), not part.order.calibrates)
        self.ledger.reuse(part.order.account, reused, seconds)
        if not part.order.calibrates:  # calibrations are shared by all methods, and tell nothing
            part.entry.journal.note_replayed()
        return part.ran.plus(Cost(reused, len(entry.inherited), 0, seconds))

    @property
    def calibrating(self) -> list[Part]:
        return [part for part in self.parts if part.order.calibrates and not part.entry.used]

    def use_calibrations(self) -> None:
        for part in self.calibrating:
            if part.complete:
                self.readout.calibrated(part.order, part.pieces.joined(part.entry.records), self.use(part))

    def _patiently(self, action: Callable[[], T]) -> T:
        return patiently(action, partial(self.cancellation.wait, 0)) if self.device.remote else action()

    def _result(self, flight: Flight) -> Any:
        """Wait for a job's result. The wait for one that the service keeps can be given up at any moment."""
        submitted = flight.submitted
        while submitted.job_id is not None and not self._patiently(submitted.ended):
            self.cancellation.wait(_POLL[self.device.session is not None])
        try:
            return self._patiently(submitted.result)
        except Exception as error:
            if not (flight.capped and is_instance(error, "qiskit_ibm_runtime.exceptions", "RuntimeJobMaxTimeoutError")):
                raise
            from ..devices.time_limit import CapReached

            estimate = sum(cost.seconds for *_, cost in flight.places)
            raise CapReached(estimate, self.ledger.seconds_left, str(submitted.job_id)) from error

    def collect_earlier_jobs(self) -> None:
        """Collect the jobs of an interrupted run, and those that had to wait for a calibration."""
        flights = []
        for job_id in dict.fromkeys(job_id for part in self.parts for job_id in part.entry.submitted):
            out = [(part, part.entry.submitted[job_id]) for part in self.parts if job_id in part.entry.submitted]
            if (submitted := self._patiently(partial(self.device.fetch, job_id))) is None:
                logger.warning(
                    "Job %s has failed, was cancelled or is gone. Its circuits have to be run again.", job_id
                )
                for part, _ in out:
                    part.entry.note_ended(job_id, {})
                continue
            costs = costs_of([part.sent(place) for part, place in out], self.device)
            places = [(*pair, cost) for pair, cost in zip(out, costs, strict=True)]
            flights.append(Flight(submitted, places, self.ledger.max_seconds is not None))
            self.cancellation.watch(submitted)
        for flight in flights:
            self.collect(flight)

    def collect(self, flight: Flight) -> list[int]:
        """Wait for a job, keep its records, and return the shots that each of its parts really took."""
        submitted, taken = flight.submitted, list[int]()
        if self.calibrating and not flight.places[0][0].order.calibrates:
            return taken  # its calibration has failed; it stays out until there is one
        result = self._result(flight)
        self.cancellation.release(submitted)
        if result is None:
            for part, _, _ in flight.places:
                part.entry.note_ended(submitted.job_id, {})
            message = f"Job {submitted.job_id or ''} has ended, but its result is gone. It is run, and paid for, again."
            warn(message)
            return taken
        for part, place, cost in flight.places:
            if self.calibrating and not part.order.calibrates:
                break
            taken.append(self._keep(part, place, cost.shots, result, submitted.job_id))
            self.use_calibrations()
        return taken

    def _keep(self, part: Part, place: Place, shots: int, result: Any, job_id: str | None) -> int:
        request, runs = part.sent(place)
        request = replace(request, signs=None if part.order.calibrates else self.readout.signs(part.order))
        read = self.device.read(result, place.start, Slice(request, runs))
        ran = [float(record.pop("ran")) for record in read if "ran" in record]
        shots = round(sum(ran) + shots * (1 - len(ran) / len(read)))
        records = [join(read[i : i + place.repeats], request.twirled) for i in range(0, len(read), place.repeats)]
        share, rest = divmod(shots, len(records))
        for i, record in enumerate(records):
            record["paid"] = np.array(float(share + (i < rest)))
            record["taken_at"] = np.array(time.time())
        part.entry.note_ended(job_id, dict(zip(place.runs, records, strict=True)))
        part.order.account.on_progress(shots)
        return shots
