"""Getting a plan's orders run: within the caps, in jobs, and without paying for anything twice."""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, TypeVar

from qiskit.exceptions import QiskitError

from ..devices.base import Device
from ..devices.requests import Record, Request
from ..devices.sessions import has_just_expired
from ..errors import SessionExpired
from ..options import SurrogateOptions
from ..seeding import digest
from ..storage.journal import Journal
from ..worker import Pausable, Pause, Sequel
from .cancellation import Cancellation
from .collecting import Part, Readout
from .descriptions import describe
from .ledger import Account, Ledger
from .plan import Order
from .rounds import Round, Waiting
from .splitting import Pieces

T = TypeVar("T")


class Dispatcher:
    """The one place where jobs are submitted. The caller holds the estimator's lock."""

    def __init__(self, options: SurrogateOptions, ledger: Ledger, journal: Journal, seed: int) -> None:
        self.job_limit, self._seed_option = options.max_shots_per_job, options.seed
        self._exact = options.strategy == "zne"
        self.executor: Executor | None = options.executor
        self.ledger, self.journal, self.seed = ledger, journal, seed
        self.requests = 0
        self.cancellation = Cancellation()

    def run(
        self,
        device: Device,
        orders: Sequence[Order],
        readout: Readout,
        sequel: Sequel = Sequel.SURE,
        accounts: Sequence[Account] = (),
        *,
        together: bool = False,
    ) -> Pausable[list[list[Record] | None]]:
        """Run the orders, and return the records of each one's runs, or None if it was optional and did not fit.

        It pauses once its jobs are out, before waiting for them. The caps must also hold what ``accounts`` expect.
        With ``together`` no job waits for another.
        """
        count = sum(not order.rides for order in orders)  # Those that ride have no say in any job's seed.
        first, self.requests = self.requests, self.requests + count
        cancellation = self.cancellation
        try:
            with ExitStack() as entries:
                parts, unlock = self._open(device, orders, first, entries)
                renewals, unlock_renewals = self._open(device, self._renewals(device, parts, readout), ~first, entries)
                if all(part.complete or part.order.rides for part in parts):
                    renewals = [part for part in renewals if part.complete]

                def pause(ended: Callable[[], bool]) -> Pause:
                    if device.in_batch or together:  # the call may never go on, and the store has its jobs' ids
                        unlock_renewals()
                        unlock()
                    return Pause(sequel, ended)

                steps = Round(
                    self, device, [*renewals, *parts], readout, accounts, exact=self._exact, together=together
                ).run()
                yield from _relayed(steps, pause)
                return [None if part.declined else part.pieces.joined(part.entry.records) for part in parts]
        except BaseException as error:
            if self.journal.store is None and device.service is not None:
                cancellation.report_lost_jobs()
            if self.requests == first + count:  # a retry gets the same seeds
                self.requests = first
            if isinstance(error, QiskitError) and has_just_expired(device.session, error):
                raise SessionExpired(
                    f"This has to be measured, but the session is closed: the service has ended it ({error}). "
                    "Set `estimator.mode` to a new session or a backend; what was learnt stays."
                ) from error
            raise

    def _open(
        self, device: Device, orders: Sequence[Order], first: int, stack: ExitStack
    ) -> tuple[list[Part], Callable[[], None]]:
        """Return the orders as parts numbered from ``first``, with known results, and a way to unlock them early."""
        split = [Pieces.of(device, self.job_limit, order.request) for order in orders]
        entries, unlock = stack.enter_context(self.journal.open([self.content(device, each.request) for each in split]))
        parts = [Part(*each, first + i) for i, each in enumerate(zip(orders, split, entries, strict=True))]
        for part in parts:
            part.entry.description = partial(describe, part.order, part.pieces.request, device)
        return parts, unlock

    def _renewals(self, device: Device, parts: list[Part], readout: Readout) -> list[Order]:
        """Return a readout calibration to send with the work, if the work is unpaid and the last one is too old.

        The clock decides, so the decision is noted with the work. A rerun then finds the same renewal.
        """
        work = [part for part in parts if not part.order.calibrates and part.order.request.output != "noise"]
        if not (work and device.calibrates):
            return []
        entry = work[0].entry
        shots, unpaid = entry.recall("renewal"), any(part.missing and not part.order.rides for part in work)
        if unpaid and not shots and (shots := readout.renewal_size([part.order for part in parts])):
            entry.note("renewal", shots)
        return [readout.renewal([part.order for part in work], shots, f"renewal {entry.key}")] if shots else []

    def content(self, device: Device, request: Request) -> str:
        """Return the hash by which the store knows a request that has been cut into pieces."""
        return digest(device.signature, self._seed_option, request.content_hash(device.variant(request)))

    def key(self, device: Device, request: Request) -> str:
        """Return the hash under which the store would hold this request, if it were made now."""
        return self.journal.next_key(self.content(device, Pieces.of(device, self.job_limit, request).request))

    def name(self, device: Device, topic: str, *parts: Any) -> str:
        """Return the name of a fact that holds for this device and seed."""
        return f"{topic} {digest(device.signature, self._seed_option, *parts)}"


def _relayed(steps: Generator[Waiting, Any, T], pause: Callable[[Waiting], Pause]) -> Pausable[T]:
    with closing(steps):
        while True:
            try:
                ended = next(steps)
            except StopIteration as end:
                return end.value
            yield pause(ended)
