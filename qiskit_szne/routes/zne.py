"""The route that always works: conventional ZNE, and the levels that a global surrogate cannot stand in for."""

from __future__ import annotations

import numpy as np

from ..errors import NoDeviceError
from ..learnt.lookup import surrogates_for
from ..measurement.needs import Expectations, Steps
from ..paulis import positions
from .base import Call, Pending
from .measuring import chunks, circuits_wanted, fill
from .query import terms_of

_MOST_POINTS = 4096
"""In one round, so that the first results reach the store before a very long call has been built in full."""


def measure(call: Call, pending: Pending) -> Steps[Pending]:
    """Measure all levels of the values that nothing is known of, and the failing ones of the rest, together."""
    family, query, prices = call.family, call.query, call.prices
    if prices is None or (prices.closed and not prices.replays):
        where = "this estimator is offline" if prices is None else "the session is closed"
        raise NoDeviceError(
            f"A value has to be measured because {_why(call, pending)}, but {where}. "
            "Set `estimator.mode` to a backend or a new session; what was learnt stays."
        )
    full = pending.outside + pending.unknown
    items = full + [item for item, _ in pending.partial]
    known = [None] * len(full) + [found for _, found in pending.partial]
    count, terms = len(family.factors), terms_of(items)
    levels = [np.ones(count, dtype=bool) if found is None else ~found.levels for found in known]
    circuits = prices.circuits(terms, circuits_wanted(items, levels, terms, len(query.points)).sum(axis=(0, 2)))
    calibration = prices.calibration(family.circuit, terms, query.shots)
    prices.require(prices.cost(circuits, count, query.shots, query.shots).shots + calibration.shots)
    for chunk, parts in chunks(items, count, _MOST_POINTS):
        wanted = circuits_wanted(parts, levels, terms, len(chunk))
        samples = yield Expectations(family.circuit, terms, query.points[chunk], query.shots, query.shots, wanted)
        if full:
            family.decay.add(samples)
            pooled = family.decay.extrapolation(call.options.extrapolator, family.factors, terms)
            call.answers.forms.update(pooled.forms.tolist())
        for part, found in zip(parts, known, strict=True):
            if found is None:
                fill(call.answers, samples, part, pooled.weights[:, positions(part.observable.terms, terms)])
            else:
                fill(call.answers, samples, part, found.weights, ~found.levels)
    return Pending([], [], [])


def _why(call: Call, pending: Pending) -> str:
    training, precision = call.family.training, call.query.precision
    if not training.surrogates:
        return "no global surrogate was trained for this circuit"
    if pending.outside:
        return "its point is outside the bounds of training"
    if pending.partial:
        return f"noise factors {call.family.factors[~pending.partial[0][1].levels].tolist()} failed validation"
    observable = pending.unknown[0].observable
    if not all(any(each.model.covers(term) for each in training.surrogates) for term in observable.terms):
        return "its observable has Pauli terms that were not trained"
    if surrogates_for(training, observable, precision) is None:
        return f"no noise factor passes validation at precision {precision:.3g}"
    return f"the surrogate's uncertainty there is above what precision {precision:.3g} allows"
