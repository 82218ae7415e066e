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
from ..extrapolation.uncertainty import Uncertainty
from ..paulis import Term, group_terms, positions
from ..shots.measurement import Measurement
from ..shots.readout_error import readout_variance
from ..shots.samples import MOST_ENTRIES
from ..shots.table import CALL, MOST_ROWS
from ..surrogates.prediction import Prediction
from ..worker import Sequel
from .allocator import copies_for
from .answers import Answer, Method, Origin
from .call import Call, FailedLevels, Pending, Reply
from .forecasts import answer_of
from .query import Item, bases_of, sizes_of, terms_of
from .recording import batch_of, claim
from .sampling import AdaptiveSampler, expecting


def measure(call: Call, pending: Pending, sequel: Sequel = Sequel.NONE) -> Steps[Reply]:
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
    levels = [everything] * len(full) + [each.levels for each in pending.partial]
    return full + [each.item for each in pending.partial], levels


def measure_evenly(call: Call, pending: Pending, shots: int, sequel: Sequel = Sequel.NONE) -> Steps[Reply]:
    """Measure the open values in conventional ZNE's bases, with the same ``shots`` for every circuit."""
    items, levels = open_values(call, pending)
    family, query, prices, terms, count = call.family, call.query, call.device, terms_of(items), len(levels[0])
    circuits = prices.circuits(terms, circuits_wanted(items, levels, terms, len(query.points)).sum(axis=(0, 2)))
    found = list[Answer]()
    with prices.expecting(call.account, prices.cost(family.circuit, circuits, count, shots, query.shots)):
        for chunk, parts, last in chunks(items, count, MOST_ROWS, family.circuit.copies(shots, query.shots)):
            need = even_need(call, parts, levels, query.points[chunk], shots)
            found += take_in(call, pending, (yield replace(need, sequel=sequel if last else Sequel.SURE)), parts)
    return Reply(found, Pending([], [], []))


def even_need(call: Call, items: list[Item], levels: list[np.ndarray], points: np.ndarray, shots: int) -> Expectations:
    """Return the need for the items, at their ``levels``, with the same ``shots`` for every circuit."""
    wanted = circuits_wanted(items, levels, terms := terms_of(items), len(points))
    return Expectations(call.family.circuit, terms, points, shots, call.query.shots, wanted)


def measure_sparingly(call: Call, pending: Pending, sequel: Sequel = Sequel.NONE, effort: float = 1.0) -> Steps[Reply]:
    """Measure the open values as accurately as ZNE with ``effort`` times its shots, from as few as that takes."""
    items, levels = open_values(call, pending)
    family, query, complete = call.family, call.query, len(items) - len(pending.partial)
    copies, found = max(copies_for(call, query.shots), 2), list[Answer]()
    for chunk, parts, last in chunks(items, len(family.factors), MOST_ROWS, copies):
        sampler = AdaptiveSampler(call, query.points[chunk], parts)
        shares, full = np.zeros((len(chunk), len(family.factors))), np.zeros(len(chunk), dtype=bool)
        for number, (part, marks) in enumerate(zip(parts, levels, strict=True)):
            full[part.points] |= number < complete
            if number >= complete or effort > 1:
                shares[part.points] = np.maximum(shares[part.points], marks * effort)
        if full.all() and (samples := claim(family, sampler.terms, sampler.points, query.shots)) is not None:
            found += take_in(call, pending, samples, parts, known=True)
            continue
        with expecting(call, partial(sampler.cost, shares, full, points_from(items, chunk[0]))):
            samples, _ = yield from sampler.measure(shares, full, sequel if last else Sequel.SURE)
        found += take_in(call, pending, samples, parts)
    return Reply(found, Pending([], [], []))


def take_in(
    call: Call, pending: Pending, samples: Measurement, parts: list[Item], *, known: bool = False
) -> list[Answer]:
    """Keep the samples unless they are ``known``, and answer the open items, which ``parts`` renumbers."""
    family, complete = call.family, len(parts) - len(pending.partial)
    if not known and call.options.strategy != "zne" and call.query.shots and (family.num_parameters or family.layers):
        family.table.add(batch_of(call, samples, CALL, [part.observable for part in parts]))
    if complete and not known:
        family.decay.add(samples.terms, samples.decay())
    items, rest = (
        [part for part in parts[:complete] if len(part.rows)],
        zip(parts[complete:], pending.partial, strict=True),
    )
    found = _extrapolate(call, samples, items) if items else []
    return found + [_failed_share(samples, part, failed) for part, failed in rest]


def _extrapolate(call: Call, samples: Measurement, items: list[Item]) -> list[Answer]:
    """Extrapolate with the pooled weights or, where the decay differs too much between points, with each one's own."""
    family, terms, name = call.family, samples.terms, call.options.extrapolator
    factors, sizes, full = family.factors, sizes_of(items, terms), samples.basis_shots.max(axis=2).min(axis=1) > 0
    pooled = family.extrapolation(name, terms, samples.shots[full])
    together = [extrapolated(samples, item, pooled, factors) for item in items]
    if name not in BOUNDED or family.circuit.relaxes or "relaxation" in pooled.forms:
        return together
    if not rates_vary(factors, family.decay.data(terms, len(factors)), pooled, sizes):
        return together
    angles = evaluate(family.circuit.form.angles, samples.points)

    def distances(point: int) -> np.ndarray:
        return (1 - np.cos(angles - angles[point])).sum(axis=1)

    fits = fit_pointwise(name, factors, samples.means, samples.variances, samples.shots, distances, sizes, pooled)
    found = []
    for item, whole in zip(items, together, strict=True):
        for point in np.unique(item.points):
            own = extrapolated(samples, item.where(item.points == point), fits[point], factors)
            # One point says too little about faults.
            uncertainty = own.uncertainty._replace(fault=whole.uncertainty.fault)
            found.append(own._replace(uncertainty=uncertainty, forms=own.forms | whole.forms))
    return found


def _why(call: Call, pending: Pending) -> str:
    training, precision = call.family.training, call.query.precision
    if call.family.is_given:
        return "the given measurements do not hold its Pauli terms, or cannot be carried to its point"
    if not training.surrogates:
        return "no global surrogate was trained for this circuit"
    if pending.outside:
        return "its point is outside the bounds of training"
    if pending.partial:
        return f"noise factors {call.family.factors[pending.partial[0].levels].tolist()} failed validation"
    observable = pending.unknown[0].observable
    if not all(any(each.model.covers(term) for each in training.surrogates) for term in observable.terms):
        return "its observable has Pauli terms that were not trained"
    if not training.holding(observable, precision):
        return f"no noise factor passes validation at precision {precision:.3g}"
    return f"the surrogate's uncertainty there is above what precision {precision:.3g} allows"


def covariance_entries(items: Sequence[Item], levels: int, copies: int) -> int:
    """Return how many covariances the records of one point hold."""
    return copies * levels * sum(len(group.terms) ** 2 for group in group_terms(terms_of(items)))


def chunks(items: Sequence[Item], levels: int, most: int, copies: int) -> Iterator[tuple[np.ndarray, list[Item], bool]]:
    """Yield the points in chunks whose covariances fit in memory, as ``(points, renumbered items, is_last)``."""
    size = int(np.clip(MOST_ENTRIES // covariance_entries(items, levels, copies), max(8 // copies, 1), most))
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


def extrapolated(samples: Measurement, item: Item, fit: Extrapolation, factors: np.ndarray) -> Answer:
    """Return the item's values by conventional ZNE. ``fit`` is for all terms of the samples."""
    own = fit.select(positions(item.observable.terms, samples.terms))
    estimate = _estimate(samples, item, own.weights, np.ones(len(factors), dtype=bool))
    answer = answer_of(item, Method.ZNE, estimate, own, factors, samples.taken_at, samples.points, samples)
    return answer._replace(measured=True)


def _failed_share(samples: Measurement, item: Item, failed: FailedLevels) -> Answer:
    """Return the measured levels' share. The surrogate's share holds the errors of the readout and of the curves."""
    estimate = _estimate(samples, item, failed.weights, failed.levels)._replace(readout=np.zeros(len(item.rows)))
    origin = Origin(item.observable, samples.points, item.points, failed.weights * failed.levels[:, None], samples)
    rest = Uncertainty(0, 0, 0), frozenset[str](), failed.surrogate.factors, samples.taken_at, origin, failed.levels
    return Answer(item.rows, Method.LEVELS, estimate, *rest)


def _estimate(samples: Measurement, item: Item, weights: np.ndarray, levels: np.ndarray) -> Prediction:
    """Return the marked levels' share of the item's values, for ``(levels, terms)`` weights of its own terms."""
    columns = positions(item.observable.terms, samples.terms)
    plain, weighted = np.zeros((2, len(weights), len(samples.terms)))
    plain[:, columns] = np.outer(levels, item.observable.coeffs)
    weighted[:, columns] = plain[:, columns] * weights
    means = np.nan_to_num(samples.means[item.points])
    shares = np.einsum("plt,lt->pt", means, weighted)
    return Prediction(
        shares.sum(axis=1),
        samples.level_variances(item.points, weighted).sum(axis=1),
        np.zeros(len(shares)) + readout_variance(samples.terms, shares, weighted.sum(axis=0), samples.readout),
        np.einsum("plt,lt->pl", means, plain),
        samples.level_variances(item.points, plain),
    )
