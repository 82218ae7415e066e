"""The route that trains global surrogates: once the call, or the calls before it, cost what training costs."""

from __future__ import annotations

import math
from contextlib import closing

import numpy as np

from ..errors import PointsRefused
from ..execution.ledger import Cost
from ..execution.needs import Steps
from ..shots.samples import EIGENSTATE_VARIANCE
from ..surrogates.design import LEAST_CALLS, Demand
from ..surrogates.memory import MAX_POINTS
from .allocator import Allocator
from .call import Call, Pending
from .deep_circuits import suit_to_decay
from .family import MeasuredCalls
from .following import can_follow
from .predicting import predict
from .query import Item, Method, price_of, terms_of
from .stored import stored_training
from .structure import is_short_sweep, known_classes, whole_blocks
from .trainer_choice import TRAINED, AnyTrainer, find_trainer, run_training

_WITHOUT_TRAINING = 2.5
"""The other routes undercut conventional ZNE by about this factor, beside what uneven bases save."""
_FEW_LARGE_TERMS = 2.0
"""If uneven bases save this factor, few terms rule the variance, which then falls far if those are near ±1."""
_NEAR, _NEAR_AN_EIGENSTATE = 0.5, 0.1
"""Points are near each other within this deviation in radians, and this variance is expected there until it is seen."""


def train(call: Call, pending: Pending) -> Steps[Pending]:
    if not any(pending):
        return pending
    call.reason = "some values are outside the bounds, or some levels failed validation"
    improvable = [run.surrogate for run in call.family.training.runs if not run.is_settled(call.query.precision)]
    items = pending.unknown + [
        item for item, found in pending.partial if any(s in improvable for s in found.surrogates)
    ]
    if not items:
        return pending
    if call.online and call.query.precision:
        factors, refusal = call.family.factors, (yield from _train_if_it_pays(call, items))
        if call.family.factors is not factors:  # its first round showed a deep circuit, so nothing so far holds
            pending = Pending(call.query.wanted, [], [])
            call.answers.methods[:], call.answers.measured[:] = Method.EXACT, False
            if not call.family.training.surrogates:
                return (yield from train(call, (yield from suit_to_decay(call, pending))))
        call.reason = refusal or "a global surrogate was trained"
        if refusal is None:
            measured = call.answers.methods == Method.ZNE
            call.answers.forms.clear()
            left = [item.where(~measured[item.rows]) for item in call.query.wanted]
            pending = yield from predict(call, Pending([item for item in left if len(item.rows)], [], []))
    start, points = _spent(call), len(np.unique(np.concatenate([item.points for item in items])))
    past = call.family.spending.measured_calls(terms_of(items))
    call.afterwards.append(lambda: past.record(_spent(call) - start, points, anew=call.invests))
    return pending


def _spent(call: Call) -> int:
    """Return the call's cost so far in shots, counting one job. Circuits and jobs are inferred: a replay runs none."""
    shots, usual = call.account.charged, call.price
    return shots and round(call.device.weight(Cost(shots, usual.circuits * shots // max(usual.shots, 1), 1)))


def _demand(call: Call, items: list[Item], allocator: Allocator, past: MeasuredCalls, price: float) -> Demand:
    """Return the demand: an optimiser's if many small calls pay for training, or a molecule stays near one point."""
    points = call.query.points[np.unique(np.concatenate([item.points for item in items]))]
    if past.spent <= price and (allocator.gain < _FEW_LARGE_TERMS or np.median(points.std(axis=0)) > _NEAR):
        return Demand(len(points) + past.points)
    shot_variances = call.family.shot_variances.get(allocator.key)
    variance = _NEAR_AN_EIGENSTATE if shot_variances is None else shot_variances.reference[:, 0].mean()
    return Demand(variance=float(np.clip(variance if allocator.shared_out else 1, EIGENSTATE_VARIANCE, 1)))


def _was_paid_for(trainer: AnyTrainer) -> bool:
    """Return whether the store has this training's first round. A cap must not keep a rerun from replaying it."""
    if stored_training(trainer.context, trainer.terms):
        return False  # to ask would take those rounds
    with closing(trainer.train()) as steps:
        first = next(steps, None) if trainer.prices.stores else None
    return first is not None and trainer.prices.is_stored(first)


def _is_better_followed(call: Call, items: list[Item], *, large: bool) -> bool:
    """Return whether the points fill so little of the domain that it is better to learn just them.

    That holds for a short sweep, and for a call that is ``large`` enough to pay for training and stays near one point.
    """
    family, points = call.family, call.query.points
    if call.options.surrogate.kind != "auto" or not family.circuit.form.is_trigonometric:
        return False
    if not can_follow(call, len(items)) or len(points) > MAX_POINTS or stored_training(call, terms_of(items)):
        return False
    near = large and np.median(points.std(axis=0)) <= _NEAR
    points = family.local.trail.followed_by(points)
    for classes in (known_classes(family, item.observable.terms) for item in items):
        swept = [kind.whole or () for kind in classes or () if kind.is_swept]
        if whole_blocks(classes) is None or not (is_short_sweep(max(swept, key=len), points) if swept else near):
            return False
    return True


def _train_if_it_pays(call: Call, items: list[Item]) -> Steps[str | None]:
    """Train within the call's allowance, or return the reason not to."""
    query, prices, levels, terms = call.query, call.device, len(call.family.factors), terms_of(items)
    auto, allowance, training = call.options.strategy == "auto", call.allowance, call.family.training
    if training.refusal:
        return training.refusal
    past, usual = call.family.spending.measured_calls(terms), price_of(query, items, call.family, prices)
    allocator = Allocator(call, [item.observable for item in items], query.shots)
    price, least = prices.weight(usual), LEAST_CALLS * prices.circuits(terms) * levels * query.shots / allocator.gain
    if allocator.uneven:
        price -= usual.shots * (1 - 1 / (allocator.gain * _WITHOUT_TRAINING))
    if auto and max(price, past.spent) < least and not stored_training(call, terms):
        return "the calls so far have cost less than any training would"
    if auto and past.too_dear == (price, past.spent):  # to price a training takes longer than to answer a call
        return "training would take more than it would save so far"
    if auto and _is_better_followed(call, items, large=price >= past.spent):
        return "the points lie close together, and are learnt by themselves"
    demand = _demand(call, items, allocator, past, price) if auto else Demand()
    try:
        trainer = find_trainer(call, [item.observable for item in items], query.precision, demand=demand)
        if isinstance(trainer, str):
            return "the global surrogate is not accurate enough here" if trainer == TRAINED else trainer
        cost = trainer.costs()[1]
    except ValueError as error:  # settings that only the user can mend; measuring still works
        if not auto:
            raise
        return str(error)
    if auto:
        if cost.shots and call.shots_left < math.inf and not _was_paid_for(trainer):
            allowance = min(allowance, call.shots_left - trainer.calibration_cost().shots) * call.account.affords(cost)
        if dear := prices.weight(cost) > max(price, past.spent):
            past.too_dear = price, past.spent
        if dear or cost.shots > max(allowance, 0):
            return f"training would take about {cost.shots:,} shots in {cost.jobs} jobs, more than it would save so far"
    try:
        with call.account.reserving(cost.shots):
            yield from run_training(trainer, allowance)
    except PointsRefused as error:
        training.runs = [run for run in training.runs if run.data is not None or run.surrogate is not None]
        training.refusal = f"the device refuses the points that training needs ({error})"
        return training.refusal
    past.spent, training.unasked = 0, auto
    return None
