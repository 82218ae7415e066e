"""The policy: for each value, a global surrogate, a local one, a hybrid or a full measurement."""

from __future__ import annotations

import logging
import math
import secrets
import threading
from collections import Counter

import numpy as np

from ..devices.base import Device
from ..devices.dispatch import Dispatcher
from ..devices.ledger import Cost, Ledger
from ..devices.meter import Meter
from ..devices.readout import Calibration
from ..errors import NoDeviceError
from ..options import SurrogateOptions
from ..storage.journal import Journal
from ..storage.store import Store
from .drift import recheck
from .following import MAX_TRACKS, follow
from .investing import consider_training, demand_for, worth_training
from .measuring import measure
from .predicting import Remainder, explain, predict
from .query import METHOD_NAMES, Answers, Item, Query, price_of
from .registry import Registry
from .state import FamilyState

logger = logging.getLogger(__name__)

_MAX_LOCAL_SHOTS = 10**9
_RESERVE = 1.05
"""Of the price of a call: kept back, so that it can still be measured whatever else has failed."""


class Engine:
    """Holds what an estimator has learnt and spent. Apart from the registry, one thread uses it at a time."""

    def __init__(self, options: SurrogateOptions, seed: int | None) -> None:
        self.options = options
        store = None if options.store is None else Store(options.store)
        self.seeded = seed is not None
        if seed is None:  # a store keeps one, or a rerun would ask for other points
            seed = secrets.randbits(63) if store is None else store.settle("seed", secrets.randbits(63))
        self.ledger = Ledger(options.max_shots)
        self.dispatcher = Dispatcher(options, self.ledger, Journal(store), seed)
        self.registry = Registry(options, store, seed)
        self.meter: Meter | None = None

    def branch(self) -> None:
        """Go on as a copy, or in a forked child: with no seed, the shots to come are independent of the original's."""
        self.registry.lock = threading.RLock()
        if not self.seeded and self.options.store is None:
            self.dispatcher.seed = secrets.randbits(63)

    def attach(self, device: Device) -> None:
        self._use(device)
        self.registry.attach(device)

    def resume(self, device: Device, calibration: Calibration) -> None:
        """Use a copy of the device that everything here was in use with."""
        self.meter, self.registry.device = Meter(device, self.dispatcher), device
        self.meter.calibration = calibration

    def switch(self, device: Device, keep: str | None) -> bool:
        """As :meth:`Registry.switch`."""
        self._use(device)
        return self.registry.switch(device, keep)

    def _use(self, device: Device) -> None:
        meter = Meter(device, self.dispatcher)
        if self.meter is not None and self.meter.device.signature == device.signature:
            meter.calibration = self.meter.calibration
        self.meter = meter

    def require_meter(self, purpose: str) -> Meter:
        if self.meter is None:
            raise NoDeviceError(f"{purpose} needs a device, but this estimator is offline. Set `estimator.mode`.")
        return self.meter

    def answer(self, state: FamilyState, query: Query) -> Answers:
        answers = Answers(query.size, len(state.factors))
        items = query.wanted
        if not items:
            return answers
        meter, start = self.meter, self.ledger.charged
        calibrated = meter.calibration_cost if meter else Cost()
        price = price_of(query, items, len(state.factors), meter)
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
        if meter is not None:  # conventional ZNE calibrates the readout too
            price = price.plus(meter.calibration_cost).plus(calibrated, -1)
        state.baseline += price.shots
        self.ledger.answered(query.size, price)
        if logger.isEnabledFor(logging.INFO):
            methods = dict(Counter(METHOD_NAMES[answers.methods]))
            logger.info("Answered %s for %d shots: %s.", methods, self.ledger.charged - start, reason)
        return answers

    def refuse_if_over_cap(self, work: list[tuple[FamilyState, Query]]) -> None:
        """Under ``"zne"`` a call's cost is known, so one that cannot be finished is not begun."""
        if self.options.strategy == "zne" and self.meter is not None:
            prices = (price_of(query, query.wanted, len(state.factors), self.meter) for state, query in work)
            self.meter.require(sum(price.shots for price in prices))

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
        wanting = worth_training(state, left, query.precision)
        if wanting and meter is not None and query.precision:
            refusal = consider_training(state, meter, self.options, query, wanting, allowance())
            reason = refusal or "a global surrogate was trained"
            if refusal is None:
                answers.forms.clear()
                left = predict(state, query, items, answers)
        start = self.ledger.charged
        # Following can cost twice ZNE's price when a forecast fails, so it needs that much room.
        if self._can_follow(state, query, left.unknown) and allowance() >= price.shots * (2 - _RESERVE) - 1:
            try:
                follow(state, meter, query, left.unknown, self.options.extrapolator, answers)
                left = left._replace(unknown=[])
            except NoDeviceError:
                if meter is not None:
                    raise
        self._measure(state, query, left, answers)
        if wanting:
            demand_for(state, wanting).record(self.ledger.charged - start, _count_points(wanting))
        return reason

    def _revalidate(self, state: FamilyState, meter: Meter, allowance: float, every: int) -> None:
        if state.since_validation >= every:
            live = [study for study in state.studies if study.trained and not study.trained.demoted.all()]
            share = min(allowance, self.ledger.left) / max(len(live), 1)
            done = [recheck(state, study, meter, self.options, share, replayable=True) for study in live]
            if all(done):
                state.since_validation = 0
        state.since_validation += 1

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
                f"A value has to be measured because {explain(state, query, left)}, but {where}. "
                "Set `estimator.mode` to a backend or a new session; what was learnt stays."
            )
        full = left.outside + left.unknown
        measure(state, self.meter, query, full, left.partial, self.options.extrapolator, answers)


def _count_points(items: list[Item]) -> int:
    return len(np.unique(np.concatenate([item.points for item in items])))
