"""Answering by measurement: conventional ZNE, and the levels that a surrogate cannot stand in for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..devices.meter import Meter
from ..devices.samples import Samples
from ..paulis import Term, group_terms, positions
from .predicting import Cover
from .query import Answers, Item, Method, Query, bases_of, terms_of
from .readout_error import readout_variance
from .state import FamilyState

_WAVE_ENTRIES = 1 << 24


def waves(items: Sequence[Item], levels: int, most: int) -> Iterator[tuple[np.ndarray, list[Item]]]:
    """The items' points in runs whose covariances fit in memory, with the items renumbered to each run."""
    entries = levels * sum(len(group.terms) ** 2 for group in group_terms(terms_of(items)))
    size = int(np.clip(_WAVE_ENTRIES // entries, 8, most))
    points = np.unique(np.concatenate([item.points for item in items]))
    for start in range(0, len(points), size):
        wave = points[start : start + size]
        parts = [item.where((item.points >= wave[0]) & (item.points <= wave[-1])) for item in items]
        yield wave, [part._replace(points=np.searchsorted(wave, part.points)) for part in parts]


def circuits_wanted(
    items: Sequence[Item], levels: Sequence[np.ndarray], terms: tuple[Term, ...], points: int
) -> np.ndarray:
    """``(points, bases, levels)`` marks. An item's levels are ``(levels,)`` or ``(its points, levels)``."""
    wanted = np.zeros((points, len(group_terms(terms)), levels[0].shape[-1]), dtype=bool)
    for item, marks in zip(items, levels, strict=True):
        for basis in bases_of(item.observable, terms):
            wanted[item.points, basis] |= marks
    return wanted


def measure(
    state: FamilyState,
    meter: Meter,
    query: Query,
    full: list[Item],
    partial: list[tuple[Item, Cover]],
    extrapolator: Any,
    answers: Answers,
) -> None:
    """Measure every level of ``full``, and the failing levels of ``partial``, in the same jobs."""
    items = full + [item for item, _ in partial]
    covers = [None] * len(full) + [found for _, found in partial]
    count, terms = len(state.factors), terms_of(items)
    levels = [np.ones(count, dtype=bool) if found is None else ~found.levels for found in covers]
    runs = int(circuits_wanted(items, levels, terms, len(query.points)).sum(axis=(0, 2)) @ meter.widths(terms))
    calibration = meter.cost_to_calibrate(state.ready, terms, query.shots)
    meter.require(meter.cost(runs, count, query.shots, query.shots).shots + calibration.shots)
    for wave, parts in waves(items, count, 4096):
        wanted = circuits_wanted(parts, levels, terms, len(wave))
        samples = meter.measure(state.ready, terms, query.points[wave], query.shots, query.shots, wanted)
        if full:
            state.pool.add(samples)
            pooled = state.pool.extrapolation(extrapolator, state.factors, terms)
            answers.forms.update(pooled.forms.tolist())
        for part, found in zip(parts, covers, strict=True):
            if found is None:
                fill(answers, samples, part, pooled.weights[:, positions(part.observable.terms, terms)])
            else:
                fill(answers, samples, part, found.weights, ~found.levels)


def fill(answers: Answers, samples: Samples, item: Item, weights: np.ndarray, levels: np.ndarray | None = None) -> None:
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
