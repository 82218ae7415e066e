"""The policy: for each value, a global surrogate, a local one, a hybrid or a full measurement."""

from __future__ import annotations

import logging
import math
import secrets
from collections import Counter

import numpy as np

from ..devices.base import Device
from ..devices.dispatch import Dispatcher
from ..devices.ledger import Cost, Ledger
from ..devices.meter import Meter
from ..errors import NoDeviceError
from ..options import SurrogateOptions
from ..paulis import group_terms, hash_terms
from ..storage.journal import Journal
from ..storage.store import Store
from .drift import recheck
from .following import MAX_TRACKS, follow
from .measuring import measure
from .predicting import Remainder, cover, predict
from .query import METHOD_NAMES, Answers, Item, Query, count_settings, terms_of
from .registry import Registry
from .schedule import LEAST_CALLS
from .state import Demand, FamilyState
from .studies import TRAINED, find_trainer, run_training
from .training import RidgeTrainer

logger = logging.getLogger(__name__)

_MAX_LOCAL_SHOTS = 10**9
_RESERVE = 1.05


class Engine:
    """Holds what an estimator has learnt and spent. Apart from the registry, one thread uses it at a time."""

    def __init__(self, options: SurrogateOptions, seed: int | None) -> None:
        self.options = options
        store = None if options.store is None else Store(options.store)
        if seed is None:  # a store keeps one, or a rerun would ask for other points
            seed = secrets.randbits(63) if store is None else store.settle("seed", secrets.randbits(63))
        self.ledger = Ledger(options.max_shots)
        self.dispatcher = Dispatcher(options, self.ledger, Journal(store), seed)
        self.registry = Registry(options, store, seed)
        self.meter: Meter | None = None

    def attach(self, device: Device) -> None:
        meter = Meter(device, self.dispatcher)
        if self.meter is not None and self.meter.device.signature == device.signature:
            meter.calibration = self.meter.calibration
        self.meter = meter
        self.registry.attach(device)

    def require_meter(self, purpose: str) -> Meter:
        if self.meter is None:
            raise NoDeviceError(f"{purpose} needs a device, but this estimator is offline. Set `estimator.mode`.")
        return self.meter

    def answer(self, state: FamilyState, query: Query) -> Answers:
        answers = Answers(query.size, len(state.factors))
        items = [item for item in query.items if item.observable.terms and len(item.rows)]
        if not items:
            return answers
        meter, start = self.meter, self.ledger.charged
        calibrated = meter.calibration_cost if meter else Cost()
        price = self._price(state, query, items)
        reason = "strategy is 'zne'"
        try:
            if self.options.strategy == "zne":
                self._measure(state, query, Remainder([], items, []), answers)
            else:
                # Promise: spending stays within twice conventional ZNE's, even if all learning fails.
                ceiling = start + 2 * (state.baseline + price.shots) - state.spent
                reason = self._learn_and_answer(state, query, items, price, ceiling, answers)
        finally:
            state.spent += self.ledger.charged - start
        if meter is not None and not state.baseline:  # conventional ZNE calibrates the readout too
            price = price.plus(meter.calibration_cost).plus(calibrated, -1)
        state.baseline += price.shots
        self.ledger.answered(query.size, price)
        if logger.isEnabledFor(logging.INFO):
            methods = dict(Counter(METHOD_NAMES[answers.methods]))
            logger.info("Answered %s for %d shots: %s.", methods, self.ledger.charged - start, reason)
        return answers

    def _price(self, state: FamilyState, query: Query, items: list[Item]) -> Cost:
        """What conventional ZNE takes for ``items``."""
        levels = len(state.factors)
        runs = count_settings(items, len(query.points)) * levels
        if self.meter is None:
            return Cost(runs * query.shots, runs, 1)
        return self.meter.cost(runs, levels, query.shots, query.shots)

    def _learn_and_answer(
        self, state: FamilyState, query: Query, items: list[Item], price: Cost, ceiling: int, answers: Answers
    ) -> str:
        """Returns the reason for the choice. ``ceiling`` bounds the ledger's count under ``"auto"``."""
        meter = self.meter if self.meter is not None and not self.meter.device.closed else None
        auto = self.options.strategy == "auto"

        def allowance() -> float:
            return ceiling - self.ledger.charged - _RESERVE * price.shots if auto else math.inf

        if meter is not None and self.options.validation.every is not None and state.surrogates:
            self._revalidate(state, meter, allowance(), self.options.validation.every)
        left = predict(state, query, items, answers)
        if not any(left):
            return "the global surrogate holds"
        reason = "some values are outside the bounds, or some levels failed validation"
        wanting = left.unknown + [
            item for item, found in left.partial if any(t.demoted.any() for t in found.surrogates)
        ]
        if wanting and meter is not None and query.precision:
            trained, reason = self._consider_training(state, meter, query, wanting, allowance())
            if trained:
                answers.forms.clear()
                left = predict(state, query, items, answers)
        start = self.ledger.charged
        if self._can_follow(state, query, left.unknown) and allowance() >= price.shots * (2 - _RESERVE) - 1:
            try:
                follow(state, meter, query, left.unknown, self.options.extrapolator, answers)
                left = left._replace(unknown=[])
            except NoDeviceError:
                if meter is not None:
                    raise
        self._measure(state, query, left, answers)
        if wanting:
            self._demand(state, wanting).record(self.ledger.charged - start, _count_points(wanting))
        return reason

    def _revalidate(self, state: FamilyState, meter: Meter, allowance: float, every: int) -> None:
        if state.since_validation >= every:
            live = [study for study in state.studies if study.trained and not study.trained.demoted.all()]
            share = min(allowance, self.ledger.left) / max(len(live), 1)
            done = [recheck(state, study, meter, self.options, share, replayable=True) for study in live]
            if all(done):
                state.since_validation = 0
        state.since_validation += 1

    @staticmethod
    def _demand(state: FamilyState, items: list[Item]) -> Demand:
        return state.demands.get(hash_terms(terms_of(items)), Demand)

    def _consider_training(
        self, state: FamilyState, meter: Meter, query: Query, items: list[Item], allowance: float
    ) -> tuple[bool, str]:
        """Train if this call, or the calls so far, cost what training costs."""
        auto = self.options.strategy == "auto"
        demand, levels = self._demand(state, items), len(state.factors)
        price = self._price(state, query, items).shots
        if auto and max(price, demand.spent) < LEAST_CALLS * len(group_terms(terms_of(items))) * levels * query.shots:
            return False, "the calls so far have cost less than any training would"
        try:
            trainer = find_trainer(state, meter, self.options, [item.observable for item in items], query.precision)
        except ValueError as error:  # a range that only the user's bounds can settle
            if not auto:
                raise
            return False, str(error)
        if isinstance(trainer, str):
            return (
                False,
                "the global surrogate is not accurate enough here" if trainer == TRAINED else trainer,
            )
        if auto:
            expected = trainer.costs()[1].shots
            past: float = demand.spent
            if isinstance(trainer, RidgeTrainer) and not trainer.plan.reliable:
                # A gamble is taken only if as many calls again, at today's rate, would repay it.
                past = min(past, demand.rate * demand.points)
            allowance = min(allowance, self.ledger.left)
            if expected > min(max(price, past), allowance):
                return False, f"training would take about {expected:,} shots, more than it would save so far"
        run_training(trainer, allowance)
        demand.spent = 0
        return True, "a global surrogate was trained"

    def _can_follow(self, state: FamilyState, query: Query, items: list[Item]) -> bool:
        """A factory is not linear in the levels, so one level cannot stand for the rest."""
        options = self.options
        if options.strategy != "auto" or not isinstance(options.extrapolator, str) or not state.num_parameters:
            return False
        if not 0 < len(items) <= MAX_TRACKS or not 0 < query.shots <= _MAX_LOCAL_SHOTS:
            return False
        if state.family is None:
            return state.angles is not None
        form = state.family.form
        if state.angles is None and form.is_trigonometric:
            state.angles = list(form.angles)
        smooth = form.is_trigonometric or not (form.opaque or state.asked_to_train)
        return smooth and bool(form.angles) and state.factors[0] < state.factors[-1]

    def _measure(self, state: FamilyState, query: Query, left: Remainder, answers: Answers) -> None:
        if not any(left):
            return
        if self.meter is None or (self.meter.device.closed and not self.dispatcher.journal.may_hold_results):
            where = "this estimator is offline" if self.meter is None else "the session is closed"
            raise NoDeviceError(
                f"A value has to be measured because {_explain(state, query, left)}, but {where}. "
                "Set `estimator.mode` to a backend or a new session; what was learnt stays."
            )
        full = left.outside + left.unknown
        measure(state, self.meter, query, full, left.partial, self.options.extrapolator, answers)


def _count_points(items: list[Item]) -> int:
    return len(np.unique(np.concatenate([item.points for item in items])))


def _explain(state: FamilyState, query: Query, left: Remainder) -> str:
    if not state.surrogates:
        return "no global surrogate was trained for this circuit"
    if left.outside:
        return "its point is outside the bounds of training"
    if left.partial:
        return f"noise factors {state.factors[~left.partial[0][1].levels].tolist()} failed validation"
    observable = left.unknown[0].observable
    if not all(any(trained.model.covers(term) for trained in state.surrogates) for term in observable.terms):
        return "its observable has Pauli terms that were not trained"
    if not query.precision or cover(state, observable, query.precision) is None:
        return f"no noise factor passes validation at precision {query.precision:.3g}"
    return f"the surrogate's uncertainty there is above what precision {query.precision:.3g} allows"
