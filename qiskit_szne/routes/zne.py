"""The route that always works: conventional ZNE, and the levels that a global surrogate cannot stand in for."""

from __future__ import annotations

import numpy as np

from ..circuits.angles import evaluate
from ..errors import NoDeviceError
from ..extrapolation.curves import BOUNDED
from ..extrapolation.pointwise import fit_pointwise, rates_vary
from ..learnt.lookup import surrogates_for
from ..measurement.needs import Expectations, Steps
from ..measurement.samples import Samples
from ..worker import Sequel
from .base import Call, Pending
from .measuring import chunks, circuits_wanted, fill, fill_extrapolated
from .query import Item, sizes_of, terms_of

_MOST_POINTS = 4096
"""In one round, so that the first results reach the store before a very long call has been built in full."""


def measure(call: Call, pending: Pending, sequel: Sequel = Sequel.NONE) -> Steps[Pending]:
    """Measure all levels of the values that nothing is known of, and the failing ones of the rest, together."""
    return measure_with(call, pending, call.query.shots, sequel)


def measure_with(call: Call, pending: Pending, shots: int, sequel: Sequel = Sequel.NONE) -> Steps[Pending]:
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
    prices.require(prices.cost(family.circuit, circuits, count, shots, query.shots).plus(calibration.riding))
    call.answers.factors = family.factors
    for chunk, parts, last in chunks(items, count, _MOST_POINTS, family.circuit.copies(shots, query.shots)):
        wanted = circuits_wanted(parts, levels, terms, len(chunk))
        more = sequel if last else Sequel.SURE
        samples = yield Expectations(
            family.circuit, terms, query.points[chunk], shots, query.shots, wanted, sequel=more
        )
        if full:
            family.decay.add(samples)
            _extrapolate(call, samples, query.points[chunk], [part for part in parts[: len(full)] if len(part.rows)])
        for part, (_, found) in zip(parts[len(full) :], pending.partial, strict=True):
            fill(call.answers, samples, part, found.weights, ~found.levels)
    return Pending([], [], [])


def _extrapolate(call: Call, samples: Samples, points: np.ndarray, items: list[Item]) -> None:
    """With the pooled weights or, where the rate of decay differs too much between points, with each one's own."""
    family, answers, terms, name = call.family, call.answers, samples.terms, call.options.extrapolator
    factors, pooled, sizes = family.factors, family.extrapolation(name, terms), sizes_of(items, terms)
    for item in items:
        fill_extrapolated(answers, samples, item, pooled, factors)
    if name not in BOUNDED or not rates_vary(factors, family.decay.data(terms, len(factors)), pooled, sizes):
        return
    angles = evaluate(family.circuit.form.angles, points)

    def distances(point: int) -> np.ndarray:
        return (1 - np.cos(angles - angles[point])).sum(axis=1)

    fits = fit_pointwise(name, factors, samples.means, samples.variances, distances, sizes, pooled)
    for item in items:
        faults = answers.uncertainty[item.rows, 2]  # one point says too little about those
        for point in np.unique(item.points):
            fill_extrapolated(answers, samples, item.where(item.points == point), fits[point], factors)
        answers.uncertainty[item.rows, 2] = faults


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
