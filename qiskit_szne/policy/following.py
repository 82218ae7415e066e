"""The route that follows a caller's path: predict where enough is known, else measure as little as will do.

A point is answered by the posterior alone, by measuring it with just the shots that bring it to ZNE's accuracy, or in
full. A job also looks ahead to the next calls, where that pays.
"""

from __future__ import annotations

import logging
import math
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..execution.needs import Steps
from ..shots.measurement import Measurement
from ..shots.rule import AIM, LEAST_SHARE
from ..shots.table import CALL, Batch
from ..surrogates.design import TRIAL_POINTS
from ..worker import Sequel
from .acquisition import Purchase, acquire
from .allocator import MOST_SHOTS, copies_for
from .answers import Answer
from .call import Call, Pending, Reply
from .family import WARM_UP
from .forecasts import Forecasts
from .look_ahead import look_ahead
from .measuring import chunks, extrapolated, points_from, take_in
from .posterior import Posterior, fit
from .query import Item, terms_of
from .recording import batch_of, claim, label_tracks
from .sampling import FIRST_POINTS, AdaptiveSampler, Sampled, expecting

logger = logging.getLogger(__name__)

MOST_ROUNDS = 5
"""Many points get at most this many further rounds before those still unsure are measured in full. A few get one."""


def follow(call: Call, pending: Pending) -> Steps[Reply]:
    if not (pending.unknown and can_follow(call)):
        return Reply([], pending)
    family, shots, answers = call.family, call.query.shots, list[Answer]()
    # A forecast that fails has the point measured twice over.
    if not (call.online and call.can_afford_twice(pending)):
        return known_answers(call, pending)
    label_tracks(family, [item.observable for item in pending.unknown])
    # The later points of a long call are forecast from the earlier ones. One check serves them all.
    is_checked = False
    for points, parts, last in chunks(pending.unknown, len(family.factors), TRIAL_POINTS, copies_for(call, shots)):
        left = points_from(pending.unknown, points[0]) + (points_from(pending.outside, 0) if pending.outside else 0)
        items, sequel = [part for part in parts if len(part.rows)], pending.sequel if last else Sequel.SURE
        if (stored := _stored_answers(call, call.query.points[points], items)) is not None:
            answers += stored
            continue
        goal = _Points(call, call.query.points[points], items, left, sequel, is_checked)
        yield from acquire(call, [item.observable for item in items], shots, goal.buy)
        answers, is_checked = answers + goal.answers(), True
    family.trail.add(call.query.points)
    return Reply(answers, pending._replace(unknown=[]))


def known_answers(call: Call, pending: Pending) -> Reply:
    """Answer the points that the table is sure of already, for no shots."""
    if not (pending.unknown and can_follow(call)):
        return Reply([], pending)
    label_tracks(call.family, observables := [item.observable for item in pending.unknown])
    posterior = fit(call.family, observables, call.options.extrapolator, call.query.shots)
    sure = _sure(forecasts := Forecasts(call, posterior, call.query.points, pending.unknown))
    left = [item.where(~sure[item.points]) for item in pending.unknown if not sure[item.points].all()]
    return Reply(forecasts.answers(sure), pending._replace(unknown=left))


def can_follow(call: Call) -> bool:
    """Return whether the posterior can serve the call. A Mitiq factory is not linear, so it needs every level."""
    family = call.family
    if not (
        isinstance(call.options.extrapolator, str) and family.num_parameters and 0 < call.query.shots <= MOST_SHOTS
    ):
        return False
    if family.preparation.circuit is None:
        return family.analysis.angles is not None
    form = family.circuit.form
    smooth = form.is_trigonometric or not (form.opaque or family.training.requested)
    return smooth and bool(form.angles) and (len(family.factors) == 1 or family.factors[0] < family.factors[-1])


def _stored_answers(call: Call, points: np.ndarray, items: list[Item]) -> list[Answer] | None:
    """Return the values of a stored call at just these points, if the store has too few rows for a forecast."""
    family, observables = call.family, [item.observable for item in items]
    if (
        not family.stored
        or None not in fit(family, observables, call.options.extrapolator, call.query.shots).predictors
    ):
        return None
    samples = claim(family, terms_of(items), points, call.query.shots)
    return None if samples is None else take_in(call, Pending(items, [], []), samples, items, known=True)


def _sure(forecasts: Forecasts) -> np.ndarray:
    """Mark the sure points. One that an earlier run has paid for counts as sure, whatever that run's rule was."""
    rounds = (each for each in forecasts.family.stored if each.reference_shots >= forecasts.call.query.shots)
    paid = {point.tobytes() for each in rounds for point in each.samples.points}
    return forecasts.sure() | (~forecasts.unknown & [point.tobytes() in paid for point in forecasts.points])


class _Order(NamedTuple):
    """What a round measures for the ``unsure`` points: further ``shares`` by point and level, and some in ``full``.

    ``checks`` are those of the shares that test the forecasts. They are None in a round that must not look ahead.
    """

    unsure: np.ndarray
    shares: np.ndarray
    full: np.ndarray
    checks: np.ndarray | None


class _Points:
    """The goal of being sure of ``items`` at ``points``. Masks are over those.

    ``left`` counts the points that the call has left, these included. Spot checks ride in the first round.
    """

    def __init__(
        self, call: Call, points: np.ndarray, items: list[Item], left: int, sequel: Sequel, is_checked: bool
    ) -> None:
        self._call, self._points, self._items, self._left, self._sequel = call, points, items, left, sequel
        self._is_checked, self._table, self._rounds = is_checked, call.family.table, 0
        self._full, self._settled, self._shown = np.zeros((3, len(points)), dtype=bool)
        self._sampler: AdaptiveSampler | None = None
        self._sampled: Sampled | None = None
        self._batch: Batch | None = None
        self._forecasts: Forecasts | None = None

    def buy(self, posterior: Posterior) -> Steps[Purchase | None]:
        if self._full.all():
            return None
        forecasts = self._forecasts = Forecasts(self._call, posterior, self._points, self._items)
        if self._sampler is None or self._sampled is None:
            return (yield from self._first_round(forecasts))
        # A point stays sure, so that a slight change of the fit costs no job, unless the check has voided its rows.
        settled = self._settled & ~forecasts.unknown & (self._call.family.table is self._table)
        if not (unsure := ~(self._full | settled | forecasts.sure())).any():
            return None
        logger.info("The shots so far do not determine %d point(s) well enough; measuring more.", unsure.sum())
        self._settled, self._table, self._rounds = ~unsure, self._call.family.table, self._rounds + 1
        order = _next_order(forecasts, unsure, self._sampler.shares_of(self._sampled), self._rounds)
        return (yield from self._measure(forecasts, self._sampler, order))

    def _first_round(self, forecasts: Forecasts) -> Steps[Purchase | None]:
        call, family, unsure = self._call, self._call.family, ~_sure(forecasts)
        if self._is_checked and not unsure.any():
            return None
        (wanted, full), checks = _first_order(forecasts, unsure), replace(family.checks)
        if unsure.any():
            checks.resume()
        # An unsure point that takes nothing now gets all levels in the next round.
        covered = full | wanted.all(axis=1) | (unsure & ~wanted.any(axis=1))
        checked = checks.due(covered)
        probed = checks.probes_due(covered | checked, unsure)
        if call.device.in_batch or not (unsure | checked | probed).any():  # the later calls of a batch go by its counts
            family.checks = checks
        if not (unsure | checked | probed).any():
            return None
        sampler = self._sampler = AdaptiveSampler(call, self._points, self._items)
        # Half a measurement resolves an error about twice ZNE's. The points of one job are checked together.
        tests = np.outer(checked, sampler.full() / 2 / math.sqrt(max(checked.sum(), 1)))
        tests[probed, 0] = tests[probed, -1] = LEAST_SHARE / 2  # A doubled decay of 0.1 then shows at about 3σ.
        order = _Order(unsure, np.maximum(wanted, tests), full, tests)
        self._settled = ~(unsure | checked | probed)
        # The caps must hold the points with no forecast in full, in case less will not do.
        expected = partial(sampler.cost, order.shares, forecasts.unknown | full, self._left)
        with expecting(call, expected) if unsure.any() else nullcontext():
            purchase = yield from self._measure(forecasts, sampler, order, checked)
        if not call.device.in_batch:  # a round that is refused leaves no trace
            family.checks = checks
        return purchase

    def _measure(
        self, forecasts: Forecasts, sampler: AdaptiveSampler, order: _Order, checked: np.ndarray | bool = False
    ) -> Steps[Purchase | None]:
        is_last = (order.full | self._settled).all() if self._rounds else order.full.all()
        sequel = self._sequel if is_last else max(self._sequel, Sequel.MAYBE)
        full, sampled, ahead = yield from _carry_out(forecasts, sampler, order, sequel, self._sampled)
        if sampled is None:
            return None
        observables, earlier, shown = forecasts.posterior.observables, self._batch, (full | checked) & ~self._shown
        batches = [
            batch_of(self._call, each, CALL, observables) for each in (ahead, sampled.samples) if each is not None
        ]
        self._sampled, self._batch = sampled, batches[-1]
        self._full, self._shown = self._full | full, self._shown | shown
        return Purchase(batches, earlier is None, sampled.samples.decay(shown) if shown.any() else None, earlier)

    def answers(self) -> list[Answer]:
        """Return the values: from all levels at the points that were measured in full, and otherwise as forecast."""
        call, found, samples = self._call, list[Answer](), self._sampled and self._sampled.samples
        if self._forecasts is not None and not self._full.all():
            measured = None if samples is None else samples.basis_shots.sum(axis=2) > 0
            found += self._forecasts.answers(~self._full, measured)
        if samples is not None and self._full.any():
            curves = call.family.extrapolation(call.options.extrapolator, samples.terms, samples.shots[self._full])
            items = (item.where(self._full[item.points]) for item in self._items)
            found += [extrapolated(samples, item, curves, call.family.factors) for item in items if len(item.rows)]
        return found


def _first_order(forecasts: Forecasts, unsure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``(points, levels)`` shares to buy, and a mask of the points to measure in full instead.

    Of many points that call for a full measurement, a few get it. The others have their lowest level measured or, if
    there are features, wait for what those few show. In a batch a second round would hold up the calls that follow.
    """
    shares, posterior = forecasts.shortfall(unsure), forecasts.posterior
    full = np.isinf(shares).any(axis=1)
    (wanting,) = np.nonzero(full)
    shares[full] = 0
    if len(wanting) > FIRST_POINTS and not forecasts.call.device.in_batch:
        waits = len(wanting) > 2 * FIRST_POINTS and all(map(posterior.has_features, posterior.observables))
        others = wanting[np.arange(len(wanting)) % math.ceil(len(wanting) / (WARM_UP if waits else FIRST_POINTS)) > 0]
        full[others], shares[others, 0] = False, 0 if waits else 1 / AIM
    return shares, full


def _next_order(forecasts: Forecasts, left: np.ndarray, had: np.ndarray, number: int) -> _Order:
    """Return a further round for the points ``left``, which have ``had`` some shares. In the end all are full."""
    call, nothing = forecasts.call, np.zeros(had.shape)
    if number <= (MOST_ROUNDS if left.sum() > WARM_UP else 1):
        lacking = forecasts.shortfall(left)
        full = np.isinf(lacking).any(axis=1) | (left & (left.sum() <= WARM_UP) & (had + lacking > 1).any(axis=1))
        lacking[full] = 0
        if number == 1 or lacking.mean(axis=1).sum() * call.price.shots / len(call.query.points) <= call.allowance:
            return _Order(left, lacking, full, nothing)
    return _Order(left, nothing, left, None)


def _carry_out(
    forecasts: Forecasts, sampler: AdaptiveSampler, order: _Order, sequel: Sequel, earlier: Sampled | None
) -> Steps[tuple[np.ndarray, Sampled | None, Measurement | None]]:
    """Return a mask of the points that were measured in full, all own samples, and those of any points ahead."""
    unsure, shares, full, checks = order
    had = np.zeros(shares.shape) if earlier is None else sampler.shares_of(earlier)
    own = np.maximum(shares, np.outer(full, sampler.full()) - had)

    def total(more: np.ndarray) -> np.ndarray:
        return np.where(more > 0, had + more, 0)

    plan = None if checks is None else look_ahead(forecasts, sampler, unsure, own, checks)
    if plan and (both := (yield from sampler.measure_ahead(plan._replace(own=total(plan.own)), earlier))):
        return full & (not plan.instead), *both
    if unsure.any():
        return full, (yield from sampler.measure(total(shares), full, sequel, earlier)), None
    return full, (yield from sampler.check(shares, sequel)), None
