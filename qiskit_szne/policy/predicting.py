"""Answering from global surrogates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..paulis import Observable
from ..surrogates.prediction import RidgePredictor
from .query import Answers, Item, Method, Query
from .state import FamilyState
from .trained import Reader, Reading, Trained


class Cover(NamedTuple):
    """The surrogates that hold an observable's terms between them, and the levels where all are valid."""

    surrogates: list[Trained]
    readers: list[Reader]
    levels: np.ndarray
    weights: np.ndarray
    """``(levels, terms)`` extrapolation weights."""


class Remainder(NamedTuple):
    """What the surrogates left.

    Attributes:
        partial: Values whose failing levels are still to be measured.
        outside: Values beyond the bounds of training.
        unknown: Values of terms with no valid surrogate, or where it is too uncertain.
    """

    partial: list[tuple[Item, Cover]]
    outside: list[Item]
    unknown: list[Item]


def cover(state: FamilyState, observable: Observable, precision: float) -> Cover | None:
    """None if some term has no surrogate with a valid level. A term goes to the newest that has one."""
    surrogates = tuple(state.surrogates)
    if not surrogates:
        return None
    return state.notes.get((observable.key, precision, *surrogates), lambda: _cover(surrogates, observable, precision))


def _cover(surrogates: tuple[Trained, ...], observable: Observable, precision: float) -> Cover | None:
    left = np.ones(len(observable.terms), dtype=bool)
    levels = np.ones(len(surrogates[0].factors), dtype=bool)
    result = Cover([], [], levels, np.zeros((len(levels), len(left))))
    for trained in surrogates:
        own = left & [trained.model.covers(term) for term in observable.terms]
        if own.any() and (passed := trained.verdict(precision).passed).any():
            reader = trained.reader(observable.restricted(own))
            result.surrogates.append(trained)
            result.readers.append(reader)
            result.weights[:, own] = reader.extrapolation.weights
            levels &= passed
            left &= ~own
    return None if left.any() or not levels.any() else result


def read(found: Cover, points: np.ndarray, precision: float) -> tuple[Reading, np.ndarray, np.ndarray]:
    """The predictions, which points are within the bounds, and at which the predictions are good enough."""
    readings = [reader.read(points, found.levels, precision) for reader in found.readers]
    reading = readings[0] if len(readings) == 1 else Reading._make(map(sum, zip(*readings, strict=True)))
    inside = found.surrogates[0].domain.contains(points)
    for trained in found.surrogates[1:]:
        inside &= trained.domain.contains(points)
    if all(trained.threshold is not None for trained in found.surrogates):
        return reading, inside, inside
    return reading, inside, inside & (reading.risk <= reading.allowed)


def predict(state: FamilyState, query: Query, items: list[Item], answers: Answers) -> Remainder:
    """Fill in what the global surrogates can give."""
    remainder = Remainder([], [], [])
    for item in items:
        found = cover(state, item.observable, query.precision) if query.precision else None
        if found is None:
            remainder.unknown.append(item)
            continue
        inside, good = np.empty((2, len(item.rows)), dtype=bool)
        chunk = min(reader.predictor.chunk for reader in found.readers)
        for start in range(0, len(item.rows), chunk):
            part = slice(start, start + chunk)
            reading, inside[part], good[part] = read(found, query.points[item.points[part]], query.precision)
            rows = item.rows[part]  # those that are not good are written over later
            answers.values[rows], answers.variances[rows] = reading.values, reading.variances
            answers.readout[rows] = reading.readout
            answers.levels[rows], answers.level_variances[rows] = reading.levels, reading.level_variances
        answers.methods[item.rows] = Method.GLOBAL
        answers.forms.update(*(reader.forms for reader in found.readers))
        if not found.levels.all() and good.any():
            remainder.partial.append((item.where(good), found))
        if not good.all():
            for items_left, keep in ((remainder.outside, ~inside), (remainder.unknown, inside & ~good)):
                if keep.any():
                    items_left.append(item.where(keep))
    return remainder


class Preview(NamedTuple):
    """Zero-noise values at no cost, NaN where the global surrogates do not hold at every level.

    ``slopes`` is ``(points, parameters)``; None unless asked for, and known at all the points.
    """

    values: np.ndarray
    stds: np.ndarray
    slopes: np.ndarray | None = None


def preview(
    state: FamilyState, observable: Observable, points: np.ndarray, precision: float, *, slopes: bool
) -> Preview:
    if not observable.terms:
        return Preview(np.full(len(points), observable.constant), np.zeros(len(points)), np.zeros(points.shape))
    found = cover(state, observable, precision) if precision else None
    if found is None or not found.levels.all():
        return Preview(*np.full((2, len(points)), np.nan))
    reading, _, good = read(found, points, precision)
    values = np.where(good, reading.values + observable.constant, np.nan)
    stds = np.where(good, np.sqrt(reading.variances + reading.readout), np.nan)
    ridges = [reader.predictor for reader in found.readers if isinstance(reader.predictor, RidgePredictor)]
    if not (slopes and good.all() and len(ridges) == len(found.readers)):
        return Preview(values, stds)
    return Preview(values, stds, np.sum([predictor.gradient(points) for predictor in ridges], axis=0))


def explain(state: FamilyState, query: Query, left: Remainder) -> str:
    """Why the surrogates left something to be measured."""
    if not state.surrogates:
        return "no global surrogate was trained for this circuit"
    if left.outside:
        return "its point is outside the bounds of training"
    if left.partial:
        return f"noise factors {state.factors[~left.partial[0][1].levels].tolist()} failed validation"
    observable = left.unknown[0].observable
    if not all(any(trained.model.covers(term) for trained in state.surrogates) for term in observable.terms):
        return "its observable has Pauli terms that were not trained"
    if not query.precision or cover(state, observable, query.precision) is None:
        return f"no noise factor passes validation at precision {query.precision:.3g}"
    return f"the surrogate's uncertainty there is above what precision {query.precision:.3g} allows"
