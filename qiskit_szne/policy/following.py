"""The route that follows an optimiser's path: predict where enough is known, else measure as little as will do.

A point is answered by the local surrogate alone, by measuring its lowest level (with just the shots that
bring it to ZNE's accuracy), or in full.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..execution.needs import Steps
from ..surrogates.rule import TOLERANCE
from ..worker import Sequel
from .call import Call, Pending
from .forecasts import Forecasts
from .local_surrogates import MAX_OBSERVABLES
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
_MOST_SHARE = 0.85
"""The lowest level takes at most this share of ZNE's shots: enough if other points fix the gap to ZNE fairly well."""
_CHECK_SHARE = 1 / 2
"""A spot check takes this share of a full measurement's shots, and then resolves an error about twice ZNE's."""
_PROBE_SHARE = 1 / 16
"""A probe of the highest level takes this share of ZNE's shots. A doubled decay of 0.1 then shows at about 3σ."""


def follow(call: Call, pending: Pending) -> Steps[Pending]:
    # A forecast that fails has the point measured twice over.
    if not _applies(call, len(pending.unknown)) or not call.can_afford_twice(pending):
        return pending
    family, shots = call.family, call.query.shots
    copies = family.circuit.copies(shots, shots) if call.online else 1
    for points, parts, last in chunks(pending.unknown, len(family.factors), _MOST_POINTS, copies):
        items = [part for part in parts if len(part.rows)]
        if not call.online and any(item.observable.key not in family.local.by_observable for item in items):
            return pending
        forecasts = Forecasts(call, call.query.points[points], items)
        sure = forecasts.recall() if call.prices else forecasts.sure(TOLERANCE)
        forecasts.write(sure, Method.LOCAL)
        if call.online:
            left = points_from(pending.unknown, points[0]) + (points_from(pending.outside, 0) if pending.outside else 0)
            yield from _measure(call, forecasts, ~sure, left, pending.sequel if last else Sequel.SURE)
        elif not sure.all():
            return pending
    return pending._replace(unknown=[])


def _applies(call: Call, observables: int) -> bool:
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
    return smooth and bool(form.angles) and family.factors[0] < family.factors[-1]


def _measure(call: Call, forecasts: Forecasts, unsure: np.ndarray, points: int, sequel: Sequel) -> Steps[None]:
    """Measure what the ``unsure`` points lack, with any spot checks and probes that are due, and write the answers.

    ``points`` counts the points that the call has left, these included.
    """
    wanted, full = _first_purchase(call, forecasts, unsure)
    checks = replace(call.family.local.checks)  # a round that is refused leaves no trace
    if unsure.any():
        checks.resume()
    checked = checks.due(full | wanted.all(axis=1))
    probed = checks.probes_due(full | wanted.all(axis=1) | checked)
    if call.device.in_batch or not (unsure | checked | probed).any():  # the later calls of a batch go by these counts
        call.family.local.checks = checks
    if not (unsure | checked | probed).any():
        return
    sampler = AdaptiveSampler(call, forecasts.points, forecasts.items)
    wanted[checked] = np.maximum(wanted[checked], _CHECK_SHARE * sampler.full())
    for level in (0, -1):
        wanted[probed, level] = np.maximum(wanted[probed, level], _PROBE_SHARE)
    more = max(sequel, Sequel.NONE if full.all() else Sequel.MAYBE)
    if unsure.any():  # the caps must hold the points with no forecast in full, in case less will not do
        with expecting(call, partial(sampler.cost, wanted, ~forecasts.sure(math.inf) | full, points)):
            sampled: Sampled | None = yield from sampler.measure(wanted, full, more)
    else:
        sampled = yield from sampler.check(wanted, more)
    if not call.device.in_batch:
        call.family.local.checks = checks
    if sampled is None:
        return

    checks, complete = call.family.local.checks, full | checked
    surprise, misses = forecasts.check(sampled)
    if not checks.conclude(surprise, int((complete | wanted.all(axis=1)).sum())) or checks.has_drifted(misses):
        forecasts.forget()
        unsure = np.ones_like(unsure)  # the forecasts that were written are void
    forecasts.remember(sampled, complete)
    left = (unsure | checked | probed) & ~full
    for last in (False, True):
        if not (left := _answer(forecasts, left, sampled)).any():
            break
        logger.info("The shots so far do not determine %d point(s) well enough; measuring more.", left.sum())
        lacking = np.full(wanted.shape, np.inf) if last else forecasts.shortfall(left)
        missing = left & (np.isinf(lacking) | (wanted + lacking > 1)).any(axis=1)
        wanted = np.where(missing[:, None] | ~left[:, None], 0, wanted + lacking)
        sampled = yield from sampler.measure(wanted, missing, sequel if last else more, sampled)
        forecasts.remember(sampled, missing & ~complete)
        full, left = full | missing, left & ~missing
    for item in forecasts.items:
        call.answers.measured[item.rows] = sampled.samples.basis_shots[item.points].any(axis=2)
    forecasts.write_measured(full, sampled.samples)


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
        others = wanting[np.arange(len(wanting)) % math.ceil(len(wanting) / _FULL_PER_JOB) > 0]
        waits = len(others) > _FULL_PER_JOB and all(part.blocks for part in forecasts.parts)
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
