"""The route of the validated boxes: their surrogates answer at the levels that hold, and are trained where that pays.

Training unasked widens a call's targets from its own points to the whole domain. That is done once the call, or the
calls before it, cost what the domain costs.
"""

from __future__ import annotations

import logging
import math

import numpy as np

from ..errors import PointsRefused
from ..execution.needs import Steps
from ..paulis import hash_terms
from ..shots.rule import AIM, is_sure, levelled
from ..surrogates.prediction import Prediction
from ..surrogates.trained import GlobalPredictor, GlobalSurrogate, zne_variance
from .allocator import Allocator
from .answers import Method
from .call import Call, FailedLevels, Pending, Reply
from .following import can_follow
from .forecasts import answer_of
from .posterior import fit
from .query import Item, price_of, terms_of
from .recording import stored_checks
from .ridge_trainer import WITHOUT_TRAINING
from .structure import is_short_sweep, known_classes
from .trainer_choice import TRAINED, find_trainer, run_training
from .training_rounds import LEAST_EFFORT

logger = logging.getLogger(__name__)

_NEAR = 0.5
"""Points are near each other within this deviation in radians, which is about a quarter of that over a period."""


def train(call: Call, pending: Pending) -> Steps[Reply]:
    reply, runs = trained_answers(call, pending), call.family.training.runs
    improvable = [run.surrogate for run in runs if not run.is_settled(call.query.precision)]
    items = reply.left.unknown + [each.item for each in reply.left.partial if each.surrogate in improvable]
    if not (items and call.online and call.query.precision):
        return reply
    refusal = yield from _train_if_it_pays(call, items)
    logger.info("No training: %s." if refusal else "%s", refusal or "A global surrogate was trained.")
    return reply if refusal else trained_answers(call, pending)


def trained_answers(call: Call, pending: Pending, *, whole: bool = False) -> Reply:
    """Answer the sure values inside validated boxes, at the levels that hold or, with ``whole``, only if all do."""
    answers, left, precision = [], Pending([], list(pending.outside), list(pending.partial)), call.query.precision
    for item in pending.unknown:
        parts = call.family.training.holding(item.observable, precision)
        passed = [each.verdict(precision).passed for each, _ in parts]
        if not parts or (whole and not np.all(passed)):
            left.unknown.append(item)
            continue
        points = call.query.points[item.points]
        predictors = [each.predictor(own, levels) for (each, own), levels in zip(parts, passed, strict=True)]
        estimates = [predictor.predict(points) for predictor in predictors]
        inside = np.logical_and.reduce([each.domain.contains(points) for each, _ in parts])
        allowed = sum(_allowed(call, each, own, points) for (each, _), own in zip(parts, predictors, strict=True))
        if call.query.limits is not None:
            allowed = call.query.limits[item.rows] / AIM
        good = inside & is_sure(sum(estimate.variances for estimate in estimates), allowed)
        for (surrogate, own), levels, predictor, estimate in zip(parts, passed, predictors, estimates, strict=True):
            if len((share := item.where(good)._replace(observable=own)).rows):
                rest = predictor.extrapolation, surrogate.factors, surrogate.trained_at, call.query.points, predictor
                answers.append(answer_of(share, Method.GLOBAL, _at_levels(estimate.where(good), levels), *rest))
                if not levels.all():
                    left.partial.append(FailedLevels(share, ~levels, predictor.extrapolation.weights, surrogate))
        for items, keep in () if good.all() else ((left.outside, ~inside), (left.unknown, inside & ~good)):
            items += [item.where(keep)] * bool(keep.any())
    return Reply(answers, left)


def _at_levels(estimate: Prediction, levels: np.ndarray) -> Prediction:
    if levels.all():
        return estimate
    return estimate._replace(levels=estimate.levels * levels, level_variances=estimate.level_variances * levels)


def _allowed(
    call: Call, surrogate: GlobalSurrogate, predictor: GlobalPredictor, points: np.ndarray
) -> np.ndarray | float:
    """Return the variances that a trained surrogate is held against.

    One that the user asked for has to give the precision. One that was trained unasked has to match conventional ZNE,
    which does better than that near an eigenstate. A threshold takes the place of both.
    """
    training = call.family.training
    if surrogate.threshold is not None:
        return math.inf
    if training.requested or not (training.unasked and call.online):
        return zne_variance(predictor, call.query.precision)
    return levelled(predictor.zne_variances(points)) / call.query.shots + predictor.jitter


def _is_better_followed(call: Call, items: list[Item], *, large: bool) -> bool:
    """Return whether features hold the terms whole, and the points fill too little of the domain to learn it.

    A sweep must be short for that. Other points must lie near each other, or come in calls that are not ``large``.
    """
    family, points, terms = call.family, call.query.points, terms_of(items)
    if call.options.surrogate.kind != "auto" or not family.circuit.form.is_trigonometric:
        return False
    posterior = fit(family, [item.observable for item in items], call.options.extrapolator, call.query.shots)
    if (
        not can_follow(call)
        or stored_checks(family, terms)
        or not all(map(posterior.has_features, posterior.observables))
    ):
        return False
    if swept := [kind.whole or () for kind in known_classes(family, terms) or () if kind.is_swept]:
        return is_short_sweep(max(swept, key=len), family.trail.followed_by(points), call.query.precision)
    return not large or bool(np.median(points.std(axis=0)) <= _NEAR)


def _train_if_it_pays(call: Call, items: list[Item]) -> Steps[str | None]:
    """Train within the call's allowance, or return the reason not to."""
    query, prices, family, terms = call.query, call.device, call.family, terms_of(items)
    auto, allowance, training = call.options.strategy == "auto", call.allowance, family.training
    if training.refusal:
        return training.refusal
    observables, usual = [item.observable for item in items], price_of(query, items, family, prices)
    allocator, price = Allocator(call, observables, query.shots), prices.weight(usual)
    if allocator.uneven:
        price -= usual.shots * (1 - 1 / (allocator.gain * WITHOUT_TRAINING))
    spent = sum(batch.shots + prices.job_shots for batch in family.table.since_training(terms))
    least = LEAST_EFFORT * prices.circuits(terms, len(family.factors)) * query.shots / allocator.gain
    if auto and max(price, spent) < least and not stored_checks(family, terms):
        return "the calls so far have cost less than any training would"
    if auto and _is_better_followed(call, items, large=price >= least):
        return "the points are learnt by themselves"
    try:
        trainer = find_trainer(call, observables, query.precision, points=query.points)
        if isinstance(trainer, str):
            return "the global surrogate is not accurate enough here" if trainer == TRAINED else trainer
        # To price a training takes longer than to answer a call, so a price stands until the table changes.
        key = "price", hash_terms(trainer.terms), query.precision, len(family.stored)
        cost = family.table.fits.get(key, lambda: trainer.costs()[1])
    except ValueError as error:  # settings that only the user can mend; measuring still works
        if not auto:
            raise
        return str(error)
    if auto:
        dear = prices.weight(cost) > max(price, spent)
        if not dear and cost.shots and (left := call.shots_left) < math.inf:
            allowance = min(call.stake, left - trainer.calibration_cost().shots) * call.affords(cost)
        if dear or cost.shots > max(allowance, 0):
            return f"it would take about {cost.shots:,} shots in {cost.jobs} jobs, more than it would save so far"
    try:
        with call.account.reserving(cost.shots):
            yield from run_training(trainer, allowance)
    except PointsRefused as error:
        training.runs = [run for run in training.runs if run.surrogate is not None]
        training.refusal = f"the device refuses the points that training needs ({error})"
        return training.refusal
    training.unasked = auto
    return None
