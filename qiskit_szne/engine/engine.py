"""Everything that an estimator has learnt and spent, wired together."""

from __future__ import annotations

import copy
import secrets
import threading
from collections import defaultdict
from contextlib import ExitStack
from typing import Any, TypeVar

from ..cache import Cache
from ..devices.base import Device
from ..devices.resolve import resolve_device
from ..errors import NoDeviceError, SessionExpired
from ..execution.jobs import Dispatcher
from ..execution.ledger import Account, Ledger, total_of
from ..execution.needs import Steps
from ..execution.prices import Prices, price
from ..execution.readout import Calibration
from ..execution.runner import Runner, drive
from ..execution.work import Rounds, Work, side_by_side
from ..options import SurrogateOptions
from ..policy import recall
from ..policy.answers import Answers
from ..policy.call import Context
from ..policy.correction import concluded, with_room_to_correct
from ..policy.family import Family
from ..policy.query import Query, price_of
from ..policy.references import Subject, with_references
from ..policy.strategies import answer, subject_of
from ..storage.journal import Journal
from ..storage.store import Store
from ..worker import Pausable, Sequel, to_the_end
from .marking import RepeatedPoints
from .parameter_recovery import ParameterRecovery
from .registry import SETTINGS_KEPT, Registry
from .unfinished import KEPT, Answered, Attempt, Queries, Unfinished

T = TypeVar("T")


class Engine:
    """An estimator's families, ledger and device. Apart from the registry, one thread uses it at a time."""

    def __init__(self, options: SurrogateOptions, seed: int | None) -> None:
        self.options, self.seeded = options, seed is not None
        store = None if options.store is None else Store(options.store)
        if seed is None:  # a store keeps one, or a rerun would ask for other points
            seed = secrets.randbits(63) if store is None else store.settle("seed", secrets.randbits(63))
        self.ledger = Ledger(options.max_shots, options.max_qpu_seconds)
        self.dispatcher = Dispatcher(options, self.ledger, Journal(store, options.strategy == "zne"), seed)
        self.registry = Registry(options, store, seed)
        self.recovery = ParameterRecovery(self.registry)
        self.runner: Runner | None = None
        self.prices: Prices | None = None
        self.minimizations, self.repeats = 0, RepeatedPoints()
        self.interrupted: Cache[Any] = Cache(KEPT)
        self._unfinished = Unfinished()
        self.last_minimum: Any = None
        self.shelf: Cache[dict[str, Family]] = Cache(SETTINGS_KEPT)
        """The families that were learnt under other options, by what those options make of the circuits."""

    @property
    def device(self) -> Device | None:
        return None if self.runner is None else self.runner.device

    def resolve(self, mode: Any, *, quiet: bool = False) -> Device:
        return resolve_device(mode, self.options, quiet=quiet, as_released=self.registry.has_released_store)

    def use(self, device: Device, calibration: Calibration | None = None) -> None:
        """Measure on ``device`` from now on. The caller must tell the registry."""
        if self.runner is not None and self.runner.device.signature == device.signature:
            device.inherit(self.runner.device)
            self.runner.device = device  # unfinished calls hold this runner, and go on with the new session
        else:
            self.runner = Runner(device, self.dispatcher, calibration or Calibration())
        self.prices, self.ledger.bill.enforced = Prices(self.runner), device.service is not None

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
        """Return the context for one piece of work on a family, with an account of its own."""
        family.references.corrects = self.options.references == "correct"
        account = Account(self.ledger, family.key, family.preparation.order)
        return Context(family, self.options, self.prices, account, shares_jobs=shares_jobs)

    def run(self, steps: Steps[T], context: Context, subject: Subject | None = None) -> T:
        """Run the steps to their end. If they serve a ``subject``, its references go along."""
        rounds = with_references([subject] if subject else [], side_by_side([(steps, context.account)]))
        return to_the_end(drive(self.runner, rounds))[0]

    def answer(self, queries: Queries) -> Pausable[Answered]:
        """Answer the queries of one call. If the same call has failed before, it goes on from where it did."""
        try:
            return (yield from self._advance(queries, self._unfinished.take(queries) or self._attempt(queries)))
        except SessionExpired:  # it now counts as closed, and what was learnt may still answer
            found = yield from self._advance(queries, self._attempt(queries))
        if (replaced := self._unfinished.take(queries)) is not None:
            replaced.work.close()
        return found

    def _attempt(self, queries: Queries) -> Attempt:
        several = len({family for family, _ in queries}) > 1
        work = [(self.context(family, shares_jobs=several), query) for family, query in queries]
        return Attempt(Work(self._rounds(work)), [context.account for context, _ in work])

    def _advance(self, queries: Queries, attempt: Attempt) -> Pausable[Answered]:
        if attempt.unclaimed is not None:
            return attempt.unclaimed[0]
        families = {family for family, _ in queries}
        for family in families:
            family.spending.open_calls += 1
        try:
            found = yield from attempt.work.advance(self.runner)
        except BaseException:
            self._unfinished.keep(queries, attempt)
            raise
        finally:
            for family in families:
                family.spending.open_calls -= 1
        if self.dispatcher.cancellation.stopped:  # the caller may have lost the job, and with it the result
            attempt.unclaimed = copy.deepcopy(found), self.dispatcher.cancellation
            self._unfinished.keep(queries, attempt)
        return found

    def _rounds(self, work: list[tuple[Context, Query]]) -> Rounds[Answered]:
        """Answer the families side by side. If there is learning, a family's queries go in turn, to help each other."""
        one_round = any(query.one_round for _, query in work)
        plain = self.options.strategy == "zne"
        turns: dict[int, list[int]] = defaultdict(list)
        seen: dict[Family, int] = defaultdict(int)
        for i, (context, _) in enumerate(work):
            turns[0 if plain or one_round else seen[context.family]].append(i)
            seen[context.family] += 1
        found = dict[int, Answers]()
        with ExitStack() as stack:
            for context, query in work if plain and self.prices is not None else ():  # its cost is known beforehand
                if query.wanted:
                    cost = price_of(query, query.wanted, context.family, self.prices)
                    stack.enter_context(context.device.expecting(context.account, cost))
            for number, turn in turns.items():
                sequel = Sequel.SURE if number + 1 in turns else Sequel.NONE
                answers = yield from self._turn([work[i] for i in turn], sequel, one_round)
                found |= dict(zip(turn, answers, strict=True))
        accounts = [context.account for context, _ in work]
        for i, account in enumerate(accounts):
            found[i].job_ids = tuple(dict.fromkeys(account.upkeep.job_ids + account.job_ids))
        if baselines := [answers.baseline for answers in found.values() if answers.baseline is not None]:
            baseline = price(self.prices, *baselines)
            calibrations = total_of(account.calibration for account in accounts)  # conventional ZNE needs those too
            self.ledger.answered(sum(query.size for _, query in work if query.wanted), baseline.plus(calibrations))
        return [(found[i], account.total.shots) for i, account in enumerate(accounts)]

    def _turn(self, work: list[tuple[Context, Query]], sequel: Sequel, one_round: bool) -> Rounds[list[Answers]]:
        """Answer some queries side by side, weigh their values by the references, and log them."""
        subjects = [subject_of(context, query) for context, query in work]
        tasks = [(answer(context, with_room_to_correct(query, context)), context.account) for context, query in work]
        rounds = side_by_side(tasks, sequel, stored=self.registry.store is not None, one_round=one_round)
        found = yield from with_references(subjects, rounds)
        before = [context.account.charged for context, _ in work]
        weighed = yield from concluded(subjects, [list(answers.found) for answers in found], may_buy=not one_round)
        for number, ((context, query), answers) in enumerate(zip(work, weighed, strict=True)):
            context.family.spending.spent += context.account.charged - before[number]
            if any(each.bias is not None for each in answers):
                old = found[number]
                found[number] = Answers(query.size, old.factors, answers, old.baseline, old.precision)
            if query.wanted and self.prices is not None:
                recall.log(context.family, query, found[number])
        return found
