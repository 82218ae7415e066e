"""The route that always works: conventional ZNE, and the levels that a global surrogate cannot stand in for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..circuits.angles import evaluate
from ..errors import NoDeviceError
from ..execution.needs import Expectations, Steps
from ..extrapolation.curves import BOUNDED, Extrapolation
from ..extrapolation.pointwise import fit_pointwise, rates_vary
from ..extrapolation.uncertainty import uncertainty_of
from ..paulis import Term, group_terms, positions
from ..shots.measurement import Measurement
from ..shots.readout_error import readout_variance
from ..surrogates.lookup import surrogates_for
from ..worker import Sequel
from .call import Call, Pending
from .query import Answers, Item, Method, bases_of, sizes_of, terms_of
from .sampling import AdaptiveSampler, expecting

_MOST_POINTS = 4096
"""A round holds at most this many points, so that results reach the store before a long call is built in full."""
_CHUNK_ENTRIES = 1 << 24
"""At most this many covariances are held at once, which is 128 MB."""


def measure(call: Call, pending: Pending, sequel: Sequel = Sequel.NONE) -> Steps[Pending]:
    """Measure all levels of the values that nothing is known of, and the failing ones of the rest, together."""
    if call.options.strategy == "zne" or not call.query.shots:
        return measure_evenly(call, pending, call.query.shots, sequel)
    return measure_sparingly(call, pending, sequel)


def open_values(call: Call, pending: Pending) -> tuple[list[Item], list[np.ndarray]]:
    """Return the open items, with those to be measured in full first, and a mask of the levels that each needs."""
    prices = call.prices
    if prices is None or (prices.closed and not prices.replays):
        where = "this estimator is offline" if prices is None else "the session is closed"
        raise NoDeviceError(
            f"A value has to be measured because {_why(call, pending)}, but {where}. "
            "Set `estimator.mode` to a backend or a new session; what was learnt stays."
        )
    full, everything = pending.outside + pending.unknown, np.ones(len(call.family.factors), dtype=bool)
    levels = [everything] * len(full) + [~found.levels for _, found in pending.partial]
    return full + [item for item, _ in pending.partial], levels


def measure_evenly(call: Call, pending: Pending, shots: int, sequel: Sequel = Sequel.NONE) -> Steps[Pending]:
    """Measure the open values in conventional ZNE's bases, with the same ``shots`` for every circuit."""
    items, levels = open_values(call, pending)
    family, query, prices, terms, count = call.family, call.query, call.device, terms_of(items), len(levels[0])
    circuits = prices.circuits(terms, circuits_wanted(items, levels, terms, len(query.points)).sum(axis=(0, 2)))
    with prices.expecting(call.account, prices.cost(family.circuit, circuits, count, shots, query.shots)):
        for chunk, parts, last in chunks(items, count, _MOST_POINTS, family.circuit.copies(shots, query.shots)):
            need = even_need(call, parts, levels, query.points[chunk], shots)
            write(call, pending, (yield replace(need, sequel=sequel if last else Sequel.SURE)), need.points, parts)
    return Pending([], [], [])


def even_need(call: Call, items: list[Item], levels: list[np.ndarray], points: np.ndarray, shots: int) -> Expectations:
    """Return the need for the items, at their ``levels``, with the same ``shots`` for every circuit."""
    wanted = circuits_wanted(items, levels, terms := terms_of(items), len(points))
    return Expectations(call.family.circuit, terms, points, shots, call.query.shots, wanted)


def measure_sparingly(
    call: Call, pending: Pending, sequel: Sequel = Sequel.NONE, effort: float = 1.0
) -> Steps[Pending]:
    """Measure the open values as accurately as ZNE with ``effort`` times its shots, from as few as that takes."""
    items, levels = open_values(call, pending)
    family, query, complete = call.family, call.query, len(items) - len(pending.partial)
    copies = max(family.circuit.copies(query.shots, query.shots), 2)
    for chunk, parts, last in chunks(items, len(family.factors), _MOST_POINTS, copies):
        sampler = AdaptiveSampler(call, query.points[chunk], parts)
        shares, full = np.zeros((len(chunk), len(family.factors))), np.zeros(len(chunk), dtype=bool)
        for number, (part, marks) in enumerate(zip(parts, levels, strict=True)):
            full[part.points] |= number < complete
            if number >= complete or effort > 1:
                shares[part.points] = np.maximum(shares[part.points], marks * effort)
        with expecting(call, partial(sampler.cost, shares, full, points_from(items, chunk[0]))):
            samples, _ = yield from sampler.measure(shares, full, sequel if last else Sequel.SURE)
        write(call, pending, samples, query.points[chunk], parts)
    return Pending([], [], [])


def write(call: Call, pending: Pending, samples: Measurement, points: np.ndarray, parts: list[Item]) -> None:
    """Learn the decay from the samples, and write the values of the open items, which ``parts`` renumbers."""
    call.answers.factors, complete = call.family.factors, len(parts) - len(pending.partial)
    if complete:
        call.family.decay.add(samples.terms, samples.decay())
        _extrapolate(call, samples, points, [part for part in parts[:complete] if len(part.rows)])
    for part, (_, found) in zip(parts[complete:], pending.partial, strict=True):
        fill(call.answers, samples, part, found.weights, ~found.levels)


def _extrapolate(call: Call, samples: Measurement, points: np.ndarray, items: list[Item]) -> None:
    """Extrapolate with the pooled weights or, where the decay differs too much between points, with each one's own."""
    family, answers, terms, name = call.family, call.answers, samples.terms, call.options.extrapolator
    factors, sizes, full = family.factors, sizes_of(items, terms), samples.basis_shots.max(axis=2).min(axis=1) > 0
    pooled = family.extrapolation(name, terms, samples.shots[full])
    for item in items:
        fill_extrapolated(answers, samples, item, pooled, factors)
    if name not in BOUNDED or family.circuit.relaxes or "relaxation" in pooled.forms:
        return
    if not rates_vary(factors, family.decay.data(terms, len(factors)), pooled, sizes):
        return
    angles = evaluate(family.circuit.form.angles, points)

    def distances(point: int) -> np.ndarray:
        return (1 - np.cos(angles - angles[point])).sum(axis=1)

    fits = fit_pointwise(name, factors, samples.means, samples.variances, samples.shots, distances, sizes, pooled)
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


def covariance_entries(items: Sequence[Item], levels: int, copies: int) -> int:
    """Return how many covariances the records of one point hold."""
    return copies * levels * sum(len(group.terms) ** 2 for group in group_terms(terms_of(items)))


def chunks(items: Sequence[Item], levels: int, most: int, copies: int) -> Iterator[tuple[np.ndarray, list[Item], bool]]:
    """Yield the points in chunks whose covariances fit in memory, as ``(points, renumbered items, is_last)``."""
    size = int(np.clip(_CHUNK_ENTRIES // covariance_entries(items, levels, copies), max(8 // copies, 1), most))
    points = np.unique(np.concatenate([item.points for item in items]))
    for start in range(0, len(points), size):
        chunk = points[start : start + size]
        parts = [item.where((item.points >= chunk[0]) & (item.points <= chunk[-1])) for item in items]
        parts = [part._replace(points=np.searchsorted(chunk, part.points)) for part in parts]
        yield chunk, parts, start + size >= len(points)


def points_from(items: Sequence[Item], first: int) -> int:
    """Return how many distinct points the items have from the index ``first`` on."""
    return len(np.unique(np.concatenate([item.points[item.points >= first] for item in items])))


def circuits_wanted(
    items: Sequence[Item], levels: Sequence[np.ndarray], terms: tuple[Term, ...], points: int
) -> np.ndarray:
    """Return a ``(points, bases, levels)`` mask. An item's ``levels`` are ``(levels,)`` or ``(points, levels)``."""
    wanted = np.zeros((points, len(group_terms(terms)), levels[0].shape[-1]), dtype=bool)
    for item, marks in zip(items, levels, strict=True):
        for basis in bases_of(item.observable, terms):
            wanted[item.points, basis] |= marks
    return wanted


def fill_extrapolated(
    answers: Answers, samples: Measurement, item: Item, fit: Extrapolation, factors: np.ndarray
) -> None:
    """Write the item's values by conventional ZNE. ``fit`` is for all terms of the samples."""
    if len(item.rows):
        own = fit.select(positions(item.observable.terms, samples.terms))
        fill(answers, samples, item, own.weights)
        answers.note(item.rows, uncertainty_of(own, item.observable.coeffs, factors[0]))
        answers.forms.update(own.forms.tolist())


def fill(
    answers: Answers, samples: Measurement, item: Item, weights: np.ndarray, levels: np.ndarray | None = None
) -> None:
    """Write the item's values from samples or, if only some ``levels`` were measured, add their share."""
    observable, rows = item.observable, item.rows
    columns = positions(observable.terms, samples.terms)
    measured = np.ones(len(weights), dtype=bool) if levels is None else levels
    plain, weighted = np.zeros((2, len(weights), len(samples.terms)))
    plain[:, columns] = np.outer(measured, observable.coeffs)
    weighted[:, columns] = plain[:, columns] * weights
    means = np.nan_to_num(samples.means[item.points])
    shares = np.einsum("plt,lt->pt", means, weighted)
    variances = samples.level_variances(item.points, weighted).sum(axis=1)
    cells = np.ix_(rows, measured)
    answers.levels[cells] = np.einsum("plt,lt->pl", means, plain)[:, measured]
    answers.level_variances[cells] = samples.level_variances(item.points, plain)[:, measured]
    if levels is None:
        answers.readout[rows] = readout_variance(samples.terms, shares, weighted.sum(axis=0), samples.readout)
        answers.values[rows], answers.variances[rows] = 0.0, 0.0
    answers.values[rows] += shares.sum(axis=1)
    answers.variances[rows] += variances
    answers.methods[rows] = Method.ZNE if levels is None else Method.LEVELS
    answers.measured[rows] = measured
