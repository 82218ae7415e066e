"""Everything that an estimator has learnt and spent, wired together."""

from __future__ import annotations

import secrets
import threading
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TypeVar

from ..cache import Cache
from ..devices.base import Device
from ..devices.resolve import resolve_device
from ..errors import NoDeviceError, SessionExpired
from ..learnt.family import Family
from ..measurement.jobs import Dispatcher
from ..measurement.ledger import Account, Ledger, total_of
from ..measurement.needs import Steps
from ..measurement.prices import Prices
from ..measurement.readout import Calibration
from ..measurement.runner import Runner, drive
from ..options import SurrogateOptions
from ..routes.query import Answers, Query, price_of
from ..storage.journal import Journal
from ..storage.store import Store
from ..training.trainer import Context
from ..worker import Pausable, Sequel, to_the_end
from .lifting import Lifter
from .registry import Registry
from .strategies import answer

T = TypeVar("T")

_INTERRUPTED = 8
"""Minimisations that are kept to be taken up again. Each holds a surrogate of up to some tens of MB."""


class Engine:
    """Apart from the registry, one thread uses it at a time."""

    def __init__(self, options: SurrogateOptions, seed: int | None) -> None:
        self.options, self.seeded = options, seed is not None
        store = None if options.store is None else Store(options.store)
        if seed is None:  # a store keeps one, or a rerun would ask for other points
            seed = secrets.randbits(63) if store is None else store.settle("seed", secrets.randbits(63))
        self.ledger = Ledger(options.max_shots, options.max_qpu_seconds)
        self.dispatcher = Dispatcher(options, self.ledger, Journal(store, options.strategy == "zne"), seed)
        self.registry = Registry(options, store, seed)
        self.lifter = Lifter(self.registry)
        self.runner: Runner | None = None
        self.prices: Prices | None = None
        self.minimizations = 0
        self.interrupted: Cache[Any] = Cache(_INTERRUPTED)
        self.last_minimum: Any = None

    @property
    def device(self) -> Device | None:
        return None if self.runner is None else self.runner.device

    def resolve(self, mode: Any, *, quiet: bool = False) -> Device:
        return resolve_device(mode, self.options, quiet=quiet, as_released=self.registry.has_released_store)

    def use(self, device: Device, calibration: Calibration | None = None) -> None:
        """Measure on ``device`` from now on. The caller tells the registry."""
        if self.runner is not None and self.runner.device.signature == device.signature:
            calibration = self.runner.calibration
            device.inherit(self.runner.device)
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

    def context(self, family: Family, *, shares_jobs: bool = False) -> Context:
        """For one piece of work on a family, with an account of its own."""
        return Context(family, self.options, self.prices, Account(self.ledger), shares_jobs=shares_jobs)

    def run(self, steps: Steps[T], context: Context) -> T:
        return to_the_end(drive(self.runner, [(steps, context.account)]))[0]

    def answer(self, work: Sequence[tuple[Family, Query]]) -> Pausable[list[tuple[Answers, int]]]:
        """Each query's answers, and the shots run for it.

        Families go side by side. Where there is learning, a family's queries go in turn, so that each gains from
        those before it.
        """
        plain, shots = self.options.strategy == "zne", max((query.shots for _, query in work), default=0)
        if plain and self.prices is not None:  # its cost is known, so it is all or nothing
            prices = [price_of(query, query.wanted, family, self.prices) for family, query in work if query.wanted]
            self.prices.require(self.prices.together(prices, shots))
        turns: dict[int, list[int]] = defaultdict(list)
        seen: dict[Family, int] = defaultdict(int)
        for i, (family, _) in enumerate(work):
            turns[0 if plain else seen[family]].append(i)
            seen[family] += 1
        contexts, found = [self.context(family, shares_jobs=len(seen) > 1) for family, _ in work], dict[int, Answers]()
        for number, turn in turns.items():
            sequel = Sequel.SURE if number + 1 in turns else Sequel.NONE
            answers = yield from self._side_by_side([(contexts[i], work[i][1]) for i in turn], sequel)
            found |= dict(zip(turn, answers, strict=True))
        accounts = [context.account for context in contexts]
        if baselines := [account.baseline for account in accounts if account.baseline.circuits]:
            baseline = total_of(baselines) if self.prices is None else self.prices.together(baselines, shots)
            calibrations = total_of(account.calibration for account in accounts)  # conventional ZNE needs those too
            self.ledger.answered(sum(query.size for _, query in work if query.wanted), baseline.plus(calibrations))
        return [(found[i], account.total.shots) for i, account in enumerate(accounts)]

    def _side_by_side(self, work: list[tuple[Context, Query]], sequel: Sequel) -> Pausable[list[Answers]]:
        def attempt() -> Pausable[list[Answers]]:
            return drive(self.runner, [(answer(context, query), context.account) for context, query in work], sequel)

        try:
            return (yield from attempt())
        except SessionExpired:  # it now counts as closed, and what was learnt may still answer
            return (yield from attempt())
