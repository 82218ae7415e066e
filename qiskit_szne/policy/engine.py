"""Everything that an estimator has learnt and spent, wired together."""

from __future__ import annotations

import secrets
import threading
from collections import defaultdict
from collections.abc import Sequence
from typing import TypeVar

from ..devices.base import Device
from ..errors import NoDeviceError
from ..learnt.family import Family
from ..measurement.jobs import Dispatcher
from ..measurement.ledger import Account, Ledger
from ..measurement.needs import Steps
from ..measurement.prices import Prices
from ..measurement.readout import Calibration
from ..measurement.runner import Runner, drive
from ..options import SurrogateOptions
from ..routes.query import Answers, Query, price_of
from ..storage.journal import Journal
from ..storage.store import Store
from ..training.trainer import Context
from .registry import Registry
from .strategies import answer

T = TypeVar("T")


class Engine:
    """Apart from the registry, one thread uses it at a time."""

    def __init__(self, options: SurrogateOptions, seed: int | None) -> None:
        self.options, self.seeded = options, seed is not None
        store = None if options.store is None else Store(options.store)
        if seed is None:  # a store keeps one, or a rerun would ask for other points
            seed = secrets.randbits(63) if store is None else store.settle("seed", secrets.randbits(63))
        self.ledger = Ledger(options.max_shots)
        self.dispatcher = Dispatcher(options, self.ledger, Journal(store, options.strategy == "zne"), seed)
        self.registry = Registry(options, store, seed)
        self.runner: Runner | None = None
        self.prices: Prices | None = None

    @property
    def device(self) -> Device | None:
        return None if self.runner is None else self.runner.device

    def use(self, device: Device, calibration: Calibration | None = None) -> None:
        """Measure on ``device`` from now on. The caller tells the registry."""
        if self.runner is not None and self.runner.device.signature == device.signature:
            calibration = self.runner.calibration
        self.runner = Runner(device, self.dispatcher, calibration or Calibration())
        self.prices = Prices(self.runner)

    def branch(self) -> None:
        """Go on as a copy, or in a forked child: with no seed, the shots to come are independent of the original's."""
        self.registry.lock = threading.RLock()
        if not self.seeded and self.options.store is None:
            self.dispatcher.seed = secrets.randbits(63)

    def require_device(self, purpose: str) -> Device:
        if self.device is None:
            raise NoDeviceError(f"{purpose} needs a device, but this estimator is offline. Set `estimator.mode`.")
        return self.device

    def context(self, family: Family) -> Context:
        """For one piece of work on a family, with an account of its own."""
        return Context(family, self.options, self.prices, Account(self.ledger))

    def run(self, steps: Steps[T], context: Context) -> T:
        return drive(self.runner, [(steps, context.account)])[0]

    def answer(self, work: Sequence[tuple[Family, Query]]) -> list[tuple[Answers, int]]:
        """Each query's answers, and the shots run for it.

        Families go side by side. A family's queries go in turn, so that each gains from those before it.
        """
        if self.options.strategy == "zne" and self.prices is not None:  # its cost is known, so it is all or nothing
            prices = (price_of(query, query.wanted, family, self.prices) for family, query in work)
            self.prices.require(sum(price.shots for price in prices))
        turns: dict[int, list[int]] = defaultdict(list)
        seen: dict[Family, int] = defaultdict(int)
        for i, (family, _) in enumerate(work):
            turns[seen[family]].append(i)
            seen[family] += 1
        results: dict[int, tuple[Answers, int]] = {}
        for turn in turns.values():
            contexts = {i: self.context(work[i][0]) for i in turn}
            found = drive(self.runner, [(answer(each, work[i][1]), each.account) for i, each in contexts.items()])
            results |= {i: (answers, contexts[i].account.ran.shots) for i, answers in zip(turn, found, strict=True)}
        return [results[i] for i in range(len(work))]
