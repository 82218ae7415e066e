"""The route that follows an optimiser's path: predict where enough is known, else measure as little as will do.

A point is answered by the local surrogate alone, by measuring its lowest level (with just the shots that
bring it to ZNE's accuracy), or in full. A job also looks ahead to the next calls, where that pays.
"""

from __future__ import annotations

import logging
import math
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from ..execution.needs import Steps
from ..surrogates.memory import WARM_UP
from ..surrogates.rule import TOLERANCE
from ..worker import Sequel
from .call import Call, Pending
from .forecasts import Forecasts
from .local_surrogates import MAX_OBSERVABLES
from .look_ahead import look_ahead
from .measuring import chunks, points_from
from .query import Method
from .sampling import AdaptiveSampler, Sampled, expecting

logger = logging.getLogger(__name__)

_MOST_POINTS = 256
"""A round holds at most this many points. The next round's are forecast from them, so a long call gains by it."""
_MOST_SHOTS = 10**9
"""The route is skipped above this many shots per circuit, where the kernel's rounding errors exceed shot noise."""
_FULL_PER_JOB = 8
"""At most this many points are measured in full at first: enough to show if the lowest level will do for the rest."""
_MOST_ROUNDS = 5
"""Many points get at most this many further rounds before those still unsure are measured in full. A few get one."""
_MOST_SHARE = 0.85
"""The lowest level takes at most this share of ZNE's shots: enough if other points fix the gap to ZNE fairly well."""
_CHECK_SHARE = 1 / 2
"""A spot check takes this share of a full measurement's shots, and then resolves an error about twice ZNE's."""
_PROBE_SHARE = 1 / 16
"""A probe of the highest level takes this share of ZNE's shots. A doubled decay of 0.1 then shows at about 3σ."""


class _Purchase(NamedTuple):
    """What a round measures for the ``unsure`` points: further ``shares`` by point and level, and some in ``full``.

    ``checks`` are those of the shares that test the forecasts. They are None in a round that must not look ahead.
    """

    unsure: np.ndarray
    shares: np.ndarray
    full: np.ndarray
    checks: np.ndarray | None


def follow(call: Call, pending: Pending) -> Steps[Pending]:
    # A forecast that fails has the point measured twice over.
    if not can_follow(call, len(pending.unknown)) or not call.can_afford_twice(pending):
        return pending
    family, shots = call.family, call.query.shots
    copies = family.circuit.copies(shots, shots) if call.online else 1
    for points, parts, last in chunks(pending.unknown, len(family.factors), _MOST_POINTS, copies):
        items = [part for part in parts if len(part.rows)]
        if not call.online and any(item.observable.key not in family.local.by_observable for item in items):
            return pending
        forecasts = Forecasts(call, call.query.points[points], items)
        forecasts.update()
        sure = forecasts.recall() if call.prices else forecasts.sure(TOLERANCE)
        forecasts.write(sure, Method.LOCAL)
        if call.online:
            left = points_from(pending.unknown, points[0]) + (points_from(pending.outside, 0) if pending.outside else 0)
            yield from _measure(call, forecasts, ~sure, left, pending.sequel if last else Sequel.SURE)
        elif not sure.all():
            return pending
    family.local.trail.add(call.query.points)
    return pending._replace(unknown=[])


def can_follow(call: Call, observables: int) -> bool:
    """Return whether local surrogates can serve the call. A Mitiq factory is not linear, so it needs every level."""
    family = call.family
    if not isinstance(call.options.extrapolator, str) or not family.num_parameters:
        return False
    if not 0 < observables <= MAX_OBSERVABLES or not 0 < call.query.shots <= _MOST_SHOTS:
        return False
    if family.preparation.circuit is None:
        return family.local.angles is not None
    form = family.circuit.form
    if family.local.angles is None and form.is_trigonometric:
        family.local.angles = list(form.angles)
    smooth = form.is_trigonometric or not (form.opaque or family.training.requested)
    return smooth and bool(form.angles) and (len(family.factors) == 1 or family.factors[0] < family.factors[-1])


def _measure(call: Call, forecasts: Forecasts, unsure: np.ndarray, points: int, sequel: Sequel) -> Steps[None]:
    """Measure what the ``unsure`` points lack, with any spot checks and probes that are due, and write the answers.

    ``points`` counts the points that the call has left, these included.
    """
    wanted, full = _first_purchase(call, forecasts, unsure)
    checks = replace(call.family.local.checks)  # a round that is refused leaves no trace
    if unsure.any():
        checks.resume()
    covered = full | wanted.all(axis=1) | (unsure & ~wanted.any(axis=1))  # the last get all levels in the next round
    checked = checks.due(covered)
    probed = checks.probes_due(covered | checked, unsure)
    if call.device.in_batch or not (unsure | checked | probed).any():  # the later calls of a batch go by these counts
        call.family.local.checks = checks
    if not (unsure | checked | probed).any():
        return
    sampler = AdaptiveSampler(call, forecasts.points, forecasts.items)
    tests = np.outer(checked, _CHECK_SHARE * sampler.full())
    tests[probed, 0] = tests[probed, -1] = _PROBE_SHARE
    purchase = _Purchase(unsure, np.maximum(wanted, tests), full, tests)
    more = max(sequel, Sequel.NONE if full.all() else Sequel.MAYBE)
    # The caps must hold the points with no forecast in full, in case less will not do.
    expected = partial(sampler.cost, purchase.shares, ~forecasts.sure(math.inf) | full, points)
    with expecting(call, expected) if unsure.any() else nullcontext():
        (_, wanted, full, _), sampled, ahead = yield from _buy(forecasts, sampler, purchase, more)
    if not call.device.in_batch:
        call.family.local.checks = checks
    if sampled is None:
        return

    checks, complete = call.family.local.checks, full | checked
    surprise, misses = forecasts.check(sampled, ahead)
    whole = int((complete | wanted.all(axis=1)).sum()) + (len(ahead.samples) if ahead else 0)
    if not checks.conclude(surprise, whole) or checks.has_drifted(misses):
        forecasts.forget()
        unsure = np.ones_like(unsure)  # the forecasts that were written are void
    forecasts.remember(sampled, complete, ahead)
    left = (unsure | checked | probed) & ~full
    for number in count(1):
        if not (left := _answer(forecasts, left, sampled)).any():
            break
        logger.info("The shots so far do not determine %d point(s) well enough; measuring more.", left.sum())
        purchase = _next_purchase(forecasts, left, sampler.shares_of(sampled), number)
        after = sequel if (purchase.full == left).all() else more
        purchase, found, ahead = yield from _buy(forecasts, sampler, purchase, after, sampled)
        forecasts.remember(sampled := found or sampled, purchase.full & ~complete, ahead)
        full, left = full | purchase.full, left & ~purchase.full
    for item in forecasts.items:
        call.answers.measured[item.rows] = sampled.samples.basis_shots[item.points].any(axis=2)
    forecasts.write_measured(full, sampled.samples)


def _next_purchase(forecasts: Forecasts, left: np.ndarray, had: np.ndarray, number: int) -> _Purchase:
    """Return a further round for the points ``left``, which have ``had`` some shares. In the end all are full."""
    call, nothing = forecasts.call, np.zeros(had.shape)
    if number <= (_MOST_ROUNDS if left.sum() > WARM_UP else 1):
        lacking = forecasts.shortfall(left)
        full = np.isinf(lacking).any(axis=1) | (left & (left.sum() <= WARM_UP) & (had + lacking > 1).any(axis=1))
        lacking[full] = 0
        if number == 1 or lacking.mean(axis=1).sum() * call.price.shots / len(call.query.points) <= call.allowance:
            return _Purchase(left, lacking, full, nothing)
    return _Purchase(left, nothing, left, None)


def _buy(
    forecasts: Forecasts, sampler: AdaptiveSampler, purchase: _Purchase, sequel: Sequel, earlier: Sampled | None = None
) -> Steps[tuple[_Purchase, Sampled | None, Sampled | None]]:
    """Return the purchase as it was carried out, its samples, and those of any points that were measured ahead."""
    unsure, shares, full, checks = purchase
    had = np.zeros(shares.shape) if earlier is None else sampler.shares_of(earlier)
    own = np.maximum(shares, np.outer(full, sampler.full()) - had)

    def total(more: np.ndarray) -> np.ndarray:
        return np.where(more > 0, had + more, 0)

    plan = None if checks is None else look_ahead(forecasts, sampler, unsure, own, checks)
    if plan and (both := (yield from sampler.measure_ahead(plan._replace(own=total(plan.own)), earlier))):
        return purchase._replace(shares=plan.own, full=full & (not plan.instead)), *both
    if unsure.any():
        return purchase, (yield from sampler.measure(total(shares), full, sequel, earlier)), None
    return purchase, (yield from sampler.check(shares, sequel)), None


def _first_purchase(call: Call, forecasts: Forecasts, unsure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``(points, levels)`` shares to buy, and a mask of the points to measure in full instead.

    Of many points that call for a full measurement, a few get it. The others have their lowest level measured or, if
    there are features, wait for what those few show. In a batch a second round would hold up the calls that follow.
    """
    shares = forecasts.shortfall(unsure)
    full = np.isinf(shares).any(axis=1)
    (wanting,) = np.nonzero(full)
    shares[full] = 0
    if len(wanting) > _FULL_PER_JOB and not call.device.in_batch:
        waits = len(wanting) > 2 * _FULL_PER_JOB and all(part.blocks for part in forecasts.parts)
        others = wanting[np.arange(len(wanting)) % math.ceil(len(wanting) / (WARM_UP if waits else _FULL_PER_JOB)) > 0]
        full[others], shares[others, 0] = False, 0 if waits else _MOST_SHARE
    return shares, full


def _answer(forecasts: Forecasts, left: np.ndarray, sampled: Sampled) -> np.ndarray:
    """Answer those of the points ``left`` that are now sure, and return a mask of the others."""
    if not left.any():
        return left
    forecasts.update()
    served, measured = left & forecasts.sure(TOLERANCE), sampled.samples.basis_shots.any(axis=(1, 2))
    forecasts.write(served & measured, Method.CONDITIONED)
    forecasts.write(served & ~measured, Method.LOCAL)
    return left & ~served
