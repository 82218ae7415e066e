"""One call of ``minimize``: rounds of a search within the budget, a fresh estimate, and the result."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from qiskit.primitives import PubResult
from scipy.optimize import OptimizeResult

from ..engine.engine import Engine
from ..errors import warn
from ..execution.ledger import Account, Cost, OverBudget
from ..execution.needs import Expectations, Steps
from ..execution.progress import progress_bar
from ..execution.rounds import MORE_TO_FIT
from ..execution.work import Rounds, Work, side_by_side
from ..extrapolation.significance import ALARM
from ..options import shots_for
from ..policy.acquisition import Purchase, buy_round
from ..policy.call import Context
from ..policy.family import WARM_UP
from ..policy.noise_factors import may_tune, tune_to_rate
from ..policy.overhead import find_overhead
from ..policy.posterior import Posterior
from ..policy.recording import batch_of, purpose_of, take_stored_rows
from ..seeding import derive_seed
from ..shots.table import SEARCH, Table
from ..worker import to_the_end
from .exploration import Exploration
from .fresh import FreshEstimate
from .planning import Setup
from .probes import Iterate, Proposal, Search
from .problem import Problem

T = TypeVar("T")
Callback = Callable[[OptimizeResult], object]
Exclusive = Callable[[], AbstractContextManager[None]]

_TRIES = 8
"""Sizing a round takes up to this many tries: the device may add shots, and a small round may hold no circuit."""

_CONVERGED = "Progress fell below the precision."
_SPENT = "The budget of shots is used up."
_CEILING = "The default ceiling of {:,} shots is used up. Go on with x0=result.x, or pass more shots."
_KNOWN = "This is the minimum of the trained surrogate."
_FLAT = "No parameter changes the observable."
_STOPPED = "The callback raised StopIteration."


class _BeginAgain(Exception):
    """The store has handed over rows that the search should start from."""


class Progress(NamedTuple):
    """All that changes in a round, so that it changes at once or not at all.

    Attributes:
        steps: After each round, the shots so far and the best point.
        ended: Why the search is over, once it is.
        waiting: A round that is paid for, and not yet learnt from.
    """

    best: Iterate
    search: Search | None = None
    steps: tuple[tuple[int, Iterate], ...] = ()
    ended: str = ""
    waiting: Callable[[], Search] | None = None


@dataclass(eq=False)
class Minimization:
    """One minimisation in progress, which can be run again after an error.

    It holds the estimator only during a round, so a callback may use the estimator.
    """

    engine: Engine
    setup: Setup
    account: Account
    seed: int
    progress: Progress
    unfinished: Work[Any] | None = None
    stored: int = 0
    """The shots of other runs' searches that it has read from the store."""
    table: Table = field(default_factory=Table)
    """The family's table. If the family moves on to other noise factors, the search keeps the one that it had."""

    @classmethod
    def of(cls, engine: Engine, problem: Problem) -> Minimization:
        context = engine.context(engine.registry.find(problem.pub.circuit)[0])
        seed = derive_seed(context.family.seed, "minimize", problem.observable.key, engine.minimizations)
        if engine.dispatcher.seed != engine.registry.seed:  # a copy with no seed draws its own starts
            seed = derive_seed(engine.dispatcher.seed, seed)
        point = np.clip(0, *problem.limits.T) if problem.start is None else problem.start
        pricing = find_overhead(context, problem.observable.terms, point, shots_for(problem.precision))
        to_the_end(Work(side_by_side([(pricing, context.account)])).advance(engine.runner))
        setup = Setup.of(context, problem, np.random.default_rng(seed))
        ended = _KNOWN if setup.known else "" if setup.objective.reach.band.any() else _FLAT
        return cls(engine, setup, context.account, seed, Progress(setup.known or Iterate(setup.start), ended=ended))

    def run(self, exclusive: Exclusive, callback: Callback | None) -> OptimizeResult:
        with progress_bar("Minimising", self.setup.budget - self.account.charged, self.account) as bar:
            while True:
                while not self.progress.ended:
                    with exclusive():
                        self._round()
                    if not self.progress.ended:
                        bar.set_postfix_str(f"value {self._entry(-1).fun:.6g}", refresh=False)
                        self._report(callback)
                with exclusive():
                    found = self._estimate()
                    if not self._contradicts_surrogate(found):
                        self.engine.minimizations += 1
                        return self.result(found)
                if isinstance(search := self.progress.search, Exploration):
                    search = replace(search, done=1)  # It has to settle on rounds of its own.
                self.progress = self.progress._replace(search=search, ended="")

    def _report(self, callback: Callback | None) -> None:
        try:
            if callback is not None:
                callback(self._entry(-1))
        except StopIteration:
            self.progress = self.progress._replace(ended=_STOPPED)

    def context(self) -> Context:
        self.engine.require_device("minimize")
        family = self.engine.registry.find(self.setup.problem.pub.circuit)[0]
        return replace(self.engine.context(family), account=self.account)

    @property
    def _left(self) -> int:
        return self.setup.budget - self.account.charged

    def _measured(self, rounds: Rounds[T] | None, most: int) -> T:
        """Run ``rounds`` within ``most`` shots and return the outcome, or resume those that an error has left."""
        work = self.unfinished or Work(cast(Rounds[T], rounds))
        self.unfinished = None
        try:
            with self.engine.ledger.budget(most), self.account.expecting(Cost(self.setup.least - self.account.worked)):
                return to_the_end(work.advance(self.engine.runner))
        except BaseException as error:
            if work.can_go_on and not isinstance(error, OverBudget):
                self.unfinished = work
            raise

    def _round(self) -> None:
        context = self.context()
        self.account.upkeep_limit = 0  # drift in the readout hardly moves a minimum, so only the value needs a renewal
        if self.unfinished is not None:
            self._run(context, None)
        while self.progress.waiting is None and not self.progress.ended:
            with suppress(_BeginAgain):
                self._measure(context)
        if self.progress.waiting is not None:
            search = self.progress.waiting()
            steps = (*self.progress.steps, (self.account.charged, search.best))
            if len(steps) == WARM_UP and may_tune(
                context
            ):  # The decay now shows which factors suit the final estimate.
                tune_to_rate(context, self.setup.problem.observable.terms, search.levels.rate, search.levels.rate_std)
            self.progress = Progress(search.best, search, steps)
            self.engine.ledger.mark()

    def _measure(self, context: Context) -> None:
        setup, left = self.setup, self._left - self.setup.reserve(context)
        search = self.progress.search or self.first_search(context, left)
        proposal = self._proposal(context, search, left)
        if proposal is None or not self._run(context, self._steps(context, search, proposal)):
            ended = _CONVERGED if search.converged else _SPENT if setup.problem.shots else _CEILING.format(setup.budget)
            self.progress = self.progress._replace(ended=ended)

    def first_search(self, context: Context, left: int) -> Search:
        """Choose the search. One on a global surrogate starts from the rows that the table has."""
        rng, terms = np.random.default_rng((self.seed, 0)), self.setup.problem.observable.terms
        search = self.setup.search(left / self.setup.markup, rng)
        if isinstance(search, Exploration) and self._shares_table(context) and context.family.table.holding(terms):
            search = search.continued(context.family.table, self.stored, rng)
            self.progress = Progress(search.best, search, self.progress.steps)
        return search

    def _shares_table(self, context: Context) -> bool:
        return self.setup.circuit.key == context.family.circuit.key and context.options.strategy != "zne"

    def _proposal(self, context: Context, search: Search, left: int) -> Proposal | None:
        """Return the search's next round, or None if none fits the shots that are ``left``."""
        setup, number = self.setup, len(self.progress.steps)
        fewest, room = setup.objective.fewest_shots, left / setup.markup
        shots = (shots := search.size(room)) and min(max(shots, fewest), room)
        for _ in range(_TRIES):
            if shots < fewest:
                break
            proposal = search.propose(shots, room, np.random.default_rng((self.seed, 1 + number)))
            circuits, unit = int(proposal.probe.counts.sum()), proposal.probe.unit
            cost = context.device.in_units(setup.circuit, circuits, unit, shots_for(setup.problem.precision)).shots
            if cost > left:
                shots *= 0.95 * left / cost
            elif not circuits:
                shots = min(1.5 * shots, room)
            else:
                return proposal
        return None

    def _run(self, context: Context, steps: Steps[None] | None) -> bool:
        """Measure a round of the search. Return False if the budget has no room for it after all."""
        with suppress(OverBudget):
            rounds = None if steps is None else side_by_side([(steps, self.account)])
            self._measured(rounds, self._room - FreshEstimate(context, self.setup.problem, self.setup.start).shots()[0])
        return self.progress.waiting is not None

    def _steps(self, context: Context, search: Search, proposal: Proposal) -> Steps[None]:
        probe, learn = proposal
        setup, (used,) = self.setup, np.nonzero(probe.counts.any(axis=(1, 2)))
        shots = np.zeros((len(used), probe.counts.shape[2], len(setup.circuit.factors)), dtype=int)
        for level, counts in zip((0, probe.upper), probe.counts[used].swapaxes(0, 1), strict=True):
            shots[:, :, level] += counts * probe.unit
        points, problem = setup.objective.space.wrapped(probe.points[used]), setup.problem
        setup.circuit.check(points)
        need = Expectations(
            setup.circuit,
            problem.observable.terms,
            points,
            shots,
            shots_for(problem.precision),
            shots > 0,
            grouping=setup.objective.grouping,
            unit=probe.unit,
            covariances=False,
        )
        if self._shares_table(context) and (stored := take_stored_rows(context, need)):
            searched = sum(each.shots for each in stored if purpose_of(each) == SEARCH)
            if isinstance(search, Exploration):
                self.stored, self.progress = self.stored + searched, self.progress._replace(search=None)
                raise _BeginAgain
            if searched:
                warn(
                    "The store holds another search that a descent cannot go on from, and new shots are about to be "
                    "paid for. If this is a rerun, stop it, and run it unchanged under the release that made it."
                )
        rows = np.full(len(probe.points), -1)
        rows[used] = np.arange(len(used))

        def buy(posterior: Posterior | None) -> Steps[Purchase]:
            measured = yield need
            samples = replace(measured.rows(rows), points=probe.points)
            self.progress = self.progress._replace(waiting=lambda: learn(samples, self.table))
            return Purchase([batch_of(context, measured, SEARCH)], tests=not self.progress.steps)

        if self._shares_table(context):
            yield from buy_round(context, [problem.observable], need.reference_shots, buy)
            self.table = context.family.table
        else:
            self.table.add(*(yield from buy(None)).batches)

    @property
    def _room(self) -> int:
        return self._left - self.account.upkeep.charged

    def _estimate(self) -> PubResult:
        context, point = self.context(), self.setup.objective.space.wrapped(self.progress.best.x)
        room, estimate = self._room, FreshEstimate(context, self.setup.problem, point)
        spare = room - math.ceil(MORE_TO_FIT * estimate.shots()[0])
        self.account.upkeep_limit = min(self.setup.spare, self.account.upkeep.charged + spare)
        try:
            return self._measured(estimate.measure(room, self.progress.search), room)
        except OverBudget:
            if self._room == room:
                raise
        return self._estimate()  # the noise had to be learnt anew, which has taken part of the room

    def _contradicts_surrogate(self, found: PubResult) -> bool:
        """Return whether a minimum that took no round of its own is refuted by its fresh estimate."""
        best, problem = self.progress.best, self.setup.problem
        if (
            self.progress.steps
            or self.progress.ended not in (_KNOWN, _CONVERGED)
            or self._left < 3 * self.setup.reserve(self.context())
        ):
            return False
        missed = abs(found.data.evs - problem.observable.constant - best.value)
        return bool(missed > ALARM * math.hypot(found.data.stds, best.std))

    def _point(self, x: np.ndarray) -> np.ndarray:
        return self.setup.objective.space.wrapped(x)[np.argsort(self.setup.problem.order)]

    def _entry(self, index: int) -> OptimizeResult:
        (shots, best), nit = self.progress.steps[index], index % len(self.progress.steps) + 1
        value = float(best.value) + self.setup.problem.observable.constant
        return OptimizeResult(x=self._point(best.x), fun=value, std=float(best.std), shots=shots, nit=nit)

    def result(self, found: PubResult | None, error: BaseException | None = None) -> OptimizeResult:
        """Build the result. If ``found`` is None, ``error`` is what prevented the fresh estimate."""
        history, message = [self._entry(i) for i in range(len(self.progress.steps))], self.progress.ended
        success = found is not None and message in (_CONVERGED, _SPENT, _KNOWN, _FLAT)
        if found is None:
            message = f"Stopped by {type(error).__name__}. x is the best point so far, and has no fresh estimate."
        elif found.metadata["unreliable"]:
            success, message = False, f"{message} The value at x is marked unreliable."
        fun, std = (math.nan, math.nan) if found is None else (float(found.data.evs), float(found.data.stds))
        return OptimizeResult(
            x=self._point(self.progress.best.x),
            fun=fun,
            std=std,
            shots=self.account.total.shots,
            nit=len(history),
            success=success,
            message=message,
            history=History(history),
            reused_shots=sum(each.reused_shots for each in (self.account, self.account.upkeep, self.account.read)),
            estimate=found,
        )


class History(list[OptimizeResult]):
    """A list that prints short, so that a result does."""

    def __repr__(self) -> str:
        return f"[{len(self)} rounds]"


def minimize(engine: Engine, problem: Problem, exclusive: Exclusive, callback: Callback | None) -> OptimizeResult:
    """Run or resume a minimisation. An error carries the result so far, and the same call goes on from there."""
    if not problem.observable.terms:
        start = np.clip(np.zeros(len(problem.limits)), *problem.limits.T) if problem.start is None else problem.start
        x, fun = start[np.argsort(problem.order)], problem.observable.constant
        fields = {"nit": 0, "success": True, "message": _FLAT, "history": History(), "reused_shots": 0}
        engine.last_minimum = OptimizeResult(x=x, fun=fun, std=0.0, shots=0, **fields, estimate=None)
        return engine.last_minimum

    @contextmanager
    def counted() -> Iterator[None]:
        with exclusive(), engine.ledger.minimizing():
            yield

    with counted():
        run = engine.interrupted.pop(problem.key, None) or Minimization.of(engine, problem)
    try:
        result = engine.last_minimum = run.run(counted, callback)
    except BaseException as error:
        engine.interrupted.get(problem.key, lambda: run)
        error.result = engine.last_minimum = run.result(None, error)  # type: ignore[attr-defined]
        error.add_note("The best point so far is in estimator.last_minimum. The same call again goes on from there.")
        raise
    return result
