"""The route that follows an optimiser's path: predict where enough is known, else measure as little as will do.

A point is answered by the local surrogate alone, by measuring its lowest level (with just the shots that
bring it to ZNE's accuracy), or in full.
"""

from __future__ import annotations

import logging
import math

import numpy as np

from ..learnt.local_surrogates import MAX_OBSERVABLES
from ..measurement.needs import Expectations, Steps
from ..measurement.samples import Samples
from ..paulis import group_terms, positions
from ..worker import Sequel
from .base import Call, Pending
from .forecasts import Forecasts
from .measuring import chunks, circuits_wanted
from .query import Method

logger = logging.getLogger(__name__)

_MOST_POINTS = 256
"""In one round. The points of the next are forecast from these, so a long call gains from several."""
_MOST_SHOTS = 10**9
"""Beyond this the kernel's rounding errors are larger than the shot noise."""
_FULL_PER_JOB = 8
"""Points measured in full at first: enough to show whether the lowest level will do for the rest."""
_LEAST_SHARE = 1 / 8
"""Of ZNE's shots. A job with fewer would cost its overhead, and hardly teach the surrogate anything."""
_CHECK_SHARE = 1 / 2
"""Of ZNE's shots, for a spot check: it then resolves an error about twice ZNE's."""
_PROBE_SHARE = 1 / 16
"""Of ZNE's shots, for a probe of the highest level. A doubled decay of 0.1 then shows by about three deviations."""
_STEPS = 32
"""Shares are rounded up to this many steps, so that a rerun's rounding errors do not change the shots."""
_AIM = 1.15
"""The variance to aim for, over that of ZNE: 7% more in the standard deviation."""
_TOLERANCE = 1.35
"""The most that is accepted once the shots are in, as the aim rests on estimated variances."""


def follow(call: Call, pending: Pending) -> Steps[Pending]:
    # A forecast that fails has the point measured twice over.
    if not _applies(call, len(pending.unknown)) or not call.can_afford_twice:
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
            yield from _measure(call, forecasts, shares, pending.sequel if last else Sequel.SURE)
        elif shares.any():
            return pending
    return pending._replace(unknown=[])


def _applies(call: Call, observables: int) -> bool:
    """A factory is not linear in the levels, so one level cannot stand for the rest."""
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


def _measure(call: Call, forecasts: Forecasts, shares: np.ndarray, sequel: Sequel) -> Steps[None]:
    """``shares`` of ZNE's shots are what each point lacks at its lowest level; infinite if it needs all levels."""
    reference, checks = call.query.shots, call.family.local.checks
    full = np.isinf(shares)
    (wanting,) = np.nonzero(full)
    if not call.device.in_batch:  # there a second round would hold up the calls that follow
        full[wanting[np.arange(len(wanting)) % math.ceil(len(wanting) / _FULL_PER_JOB or 1) > 0]] = False
    checked = checks.due(full)
    least = _CHECK_SHARE if checked.any() else _LEAST_SHARE if shares.any() else _PROBE_SHARE
    share = min(1.0, max(shares.max(), least))
    shots = max(math.ceil(reference * math.ceil(_STEPS * share) / _STEPS), min(reference, _STEPS))
    complete = full | checked
    probed = checks.probes_due(complete)
    measured = (shares > 0) | checked | probed
    if not measured.any():
        return
    wanted = _wanted(forecasts, measured, complete, probed)
    if probed.any():  # a job has one number of shots, so a probe saves them by taking fewer bases
        wanted[np.ix_(probed, _faint_bases(forecasts, _PROBE_SHARE / share), np.array([-1]))] = False
    circuits = call.device.circuits(forecasts.terms, wanted.sum(axis=(0, 2)))
    cost = call.device.cost(call.family.circuit, circuits, wanted.shape[2], shots, reference)
    if not shares.any() and not call.account.affords(cost):
        return  # only a check was due, and a cap has no room for it
    sequel = max(sequel, Sequel.NONE if complete.all() and shots == reference else Sequel.MAYBE)
    need = Expectations(call.family.circuit, forecasts.terms, forecasts.points, shots, reference, wanted, sequel=sequel)
    samples = yield need
    observed = forecasts.observe(samples, shots)
    holds = checks.conclude(forecasts.surprises(observed, measured), int(complete.sum()))
    holds = holds and not checks.has_drifted(forecasts.decay_misses(observed, complete | probed))
    if not holds:
        forecasts.forget()
    forecasts.remember(samples, observed, measured, complete)
    done = complete & (shots == reference)
    left = (measured if holds else np.ones_like(measured)) & ~done  # if they failed, the forecasts above are void
    forecasts.update(left)
    served = left & (forecasts.shares(_TOLERANCE) == 0)
    forecasts.write(served, Method.CONDITIONED)
    for item in forecasts.items:
        call.answers.measured[item.rows] = wanted[item.points].any(axis=1)
    if (missing := left & ~served).any():
        samples = yield from _complete(call, forecasts, samples, shots == reference, missing)
    forecasts.write_measured(done | missing, samples)


def _complete(call: Call, forecasts: Forecasts, samples: Samples, reuse: bool, missing: np.ndarray) -> Steps[Samples]:
    """Measure in full the points where the prediction fell short. With ``reuse`` their lowest level stands."""
    logger.info("The lowest level does not determine %d point(s) well enough; measuring all.", missing.sum())
    reusable, shots = ~np.isnan(samples.means[:, 0]).all(axis=1) & reuse, call.query.shots
    wanted = _wanted(forecasts, missing, missing, missing)
    wanted[reusable, :, 0] = False
    more = yield Expectations(call.family.circuit, forecasts.terms, forecasts.points, shots, shots, wanted)
    samples = samples.completed_by(more)
    forecasts.remember(samples, forecasts.observe(samples, shots), missing & ~reusable, missing)
    forecasts.update(np.zeros_like(missing))
    return samples


def _faint_bases(forecasts: Forecasts, keep: float) -> np.ndarray:
    """All but that share of the bases, leaving those whose terms have had the most signal."""
    family, terms = forecasts.family, forecasts.terms
    signal = family.decay.data(terms, len(family.factors)).gram[:, -1, -1]
    by_basis = [signal[positions(group.terms, terms)].sum() for group in group_terms(terms)]
    return np.argsort(by_basis)[: len(by_basis) - math.ceil(keep * len(by_basis))]


def _wanted(forecasts: Forecasts, measured: np.ndarray, complete: np.ndarray, probed: np.ndarray) -> np.ndarray:
    levels = np.repeat(complete[:, None], len(forecasts.family.factors), axis=1)
    levels[:, 0], levels[:, -1] = measured, complete | probed
    items = forecasts.items
    return circuits_wanted(items, [levels[item.points] for item in items], forecasts.terms, len(levels))
