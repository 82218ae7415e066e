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
_LEAST_SHARE = 1 / 8
"""The lowest level takes at least this share of ZNE's shots. Fewer would cost a job and teach hardly anything."""
_MOST_SHARE = 0.85
"""The lowest level takes at most this share of ZNE's shots: enough if other points fix the gap to ZNE fairly well."""
_CHECK_SHARE = 1 / 2
"""A spot check takes this share of a full measurement's shots, and then resolves an error about twice ZNE's."""
_PROBE_SHARE = 1 / 16
"""A probe of the highest level takes this share of ZNE's shots. A doubled decay of 0.1 then shows at about 3σ."""
_STEPS = 32
"""Shares are rounded up to this many steps, so that a rerun's rounding errors do not change the shots."""
_AIM = 1.15
"""The variance to aim for is this multiple of ZNE's, which is 7% more in the standard deviation."""
_TOLERANCE = 1.35
"""Up to this multiple of ZNE's variance is accepted once the shots are in, as the aim rests on estimates."""


def follow(call: Call, pending: Pending) -> Steps[Pending]:
    # A forecast that fails has the point measured twice over.
    if not _applies(call, len(pending.unknown)) or not call.can_afford_twice(pending):
        return pending
    family, shots = call.family, call.query.shots
    copies = family.circuit.copies(shots, shots) if call.online else 1
    for points, parts, last in chunks(pending.unknown, len(family.factors), _MOST_POINTS, copies):
        items = [part for part in parts if len(part.rows)]
        found = [family.local.find(item.observable, family.preparation.circuit) for item in items]
        surrogates = [surrogate for surrogate in found if surrogate is not None]
        if len(surrogates) < len(items):
            return pending
        forecasts = Forecasts(call, call.query.points[points], items, surrogates)
        shares = forecasts.shares(_AIM)
        forecasts.write(shares == 0, Method.LOCAL)
        if call.online:
            left = points_from(pending.unknown, points[0]) + (points_from(pending.outside, 0) if pending.outside else 0)
            yield from _measure(call, forecasts, shares, left, pending.sequel if last else Sequel.SURE)
        elif shares.any():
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


def _measure(call: Call, forecasts: Forecasts, shares: np.ndarray, points: int, sequel: Sequel) -> Steps[None]:
    """Measure what the forecasts lack, with any spot checks and probes that are due, and write the answers.

    ``shares`` of ZNE's shots are what each point lacks at its lowest level; infinite if it needs all levels.
    ``points`` counts the points that the call has left, these included.
    """
    checks, full = replace(call.family.local.checks), np.isinf(shares)  # a round that is refused leaves no trace
    (wanting,) = np.nonzero(full)
    if not call.device.in_batch:  # there a second round would hold up the calls that follow
        full[wanting[np.arange(len(wanting)) % math.ceil(len(wanting) / _FULL_PER_JOB or 1) > 0]] = False
    checked = checks.due(full)
    complete = full | checked
    probed = checks.probes_due(complete)
    measured = (shares > 0) | checked | probed
    if call.device.in_batch or not measured.any():  # the calls that follow in a batch go by these counts
        call.family.local.checks = checks
    if not measured.any():
        return

    sampler = AdaptiveSampler(call, forecasts.points, forecasts.items)
    wanted = np.outer(checked, _CHECK_SHARE * sampler.full())
    wanted[np.ix_(probed, np.array([0, -1]))] = _PROBE_SHARE
    lowest = np.clip(np.ceil(_STEPS * shares) / _STEPS, _LEAST_SHARE, _MOST_SHARE) * ((shares > 0) & ~full)
    wanted[:, 0] = np.maximum(wanted[:, 0], lowest)
    more = max(sequel, Sequel.NONE if full.all() else Sequel.MAYBE)
    if shares.any():  # the caps must hold the points with no forecast in full, in case their lowest level will not do
        with expecting(call, partial(sampler.cost, wanted, np.isinf(shares), points)):
            sampled: Sampled | None = yield from sampler.measure(wanted, full, more)
    else:
        sampled = yield from sampler.check(wanted, more)
    if not call.device.in_batch:
        call.family.local.checks = checks
    if sampled is None:
        return
    checks = call.family.local.checks

    observed = forecasts.observe(sampled)
    holds = checks.conclude(forecasts.surprises(observed, measured), int(complete.sum()))
    holds = holds and not checks.has_drifted(forecasts.decay_misses(observed, complete | probed))
    if not holds:
        forecasts.forget()
    forecasts.remember(sampled.samples, observed, measured, complete)
    left = (measured if holds else np.ones_like(measured)) & ~full  # if they failed, the forecasts above are void
    forecasts.update(left)
    served = left & (forecasts.shares(_TOLERANCE) == 0)
    forecasts.write(served, Method.CONDITIONED)
    if (missing := left & ~served).any():
        logger.info("The lowest level does not determine %d point(s) well enough; measuring all.", missing.sum())
        sampled = yield from sampler.measure(np.zeros_like(wanted), missing, sequel, sampled)
        forecasts.remember(sampled.samples, forecasts.observe(sampled), missing & ~measured, missing & ~complete)
    for item in forecasts.items:
        call.answers.measured[item.rows] = sampled.samples.basis_shots[item.points].any(axis=2)
    forecasts.write_measured(full | missing, sampled.samples)
