"""Getting a plan's orders run: within the caps, in jobs, and without paying for anything twice."""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from typing import Any, TypeVar

from qiskit.exceptions import QiskitError

from ..devices.base import Device
from ..devices.requests import Record
from ..devices.sessions import has_just_expired
from ..errors import SessionExpired
from ..options import SurrogateOptions
from ..seeding import digest
from ..storage.journal import Journal
from ..worker import Pausable, Pause, Sequel
from .cancellation import Cancellation
from .collecting import Part, Readout
from .ledger import Ledger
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
        self, device: Device, orders: Sequence[Order], readout: Readout, sequel: Sequel = Sequel.SURE
    ) -> Pausable[list[list[Record]]]:
        """For each order, the record of every run. It pauses once its jobs are out, before waiting for them."""
        split = [Pieces.of(device, self.job_limit, order.request) for order in orders]
        contents = [
            digest(device.signature, self._seed_option, each.request.content_hash(device.variant(each.request)))
            for each in split
        ]
        first, self.requests = self.requests, self.requests + len(orders)
        try:
            with self.journal.open(contents) as (entries, unlock):
                parts = [Part(*each, first + i) for i, each in enumerate(zip(orders, split, entries, strict=True))]

                def pause(ended: Callable[[], bool]) -> Pause:
                    if device.in_batch:  # the call may never go on, and the store has its jobs' ids
                        unlock()
                    return Pause(sequel, ended)

                return (yield from _relayed(Round(self, device, parts, readout, exact=self._exact).run(), pause))
        except BaseException as error:
            if self.requests == first + len(orders):  # a retry gets the same seeds
                self.requests = first
            if isinstance(error, QiskitError) and has_just_expired(device.session, error):
                raise SessionExpired(
                    f"This has to be measured, but the session is closed: the service has ended it ({error}). "
                    "Set `estimator.mode` to a new session or a backend; what was learnt stays."
                ) from error
            raise


def _relayed(steps: Generator[Waiting, Any, T], pause: Callable[[Waiting], Pause]) -> Pausable[T]:
    with closing(steps):
        while True:
            try:
                ended = next(steps)
            except StopIteration as end:
                return end.value
            yield pause(ended)
