"""The route that measures nothing: trained surrogates, at the levels where they are valid."""

from __future__ import annotations

import numpy as np

from ..learnt.lookup import SurrogateSet, surrogates_for
from ..measurement.needs import Steps
from .base import Call, Pending
from .query import Item, Method


def predict(call: Call, pending: Pending) -> Steps[Pending]:
    yield from ()
    left = Pending([], list(pending.outside), list(pending.partial))
    for item in pending.unknown:
        found = surrogates_for(call.family.training, item.observable, call.query.precision)
        if found is None:
            left.unknown.append(item)
            continue
        inside, good = _write(call, item, found)
        if not found.levels.all() and good.any():
            left.partial.append((item.where(good), found))
        if not good.all():
            for items, keep in ((left.outside, ~inside), (left.unknown, inside & ~good)):
                if keep.any():
                    items.append(item.where(keep))
    if not any(left):
        call.reason = call.reason or "the global surrogate holds"
    return left


def _write(call: Call, item: Item, found: SurrogateSet) -> tuple[np.ndarray, np.ndarray]:
    """Returns which values are within the bounds, and which are good. The others are written over later."""
    query, answers = call.query, call.answers
    inside, good = np.empty((2, len(item.rows)), dtype=bool)
    chunk = min(predictor.sums.chunk for predictor in found.predictors)
    for start in range(0, len(item.rows), chunk):
        part = slice(start, start + chunk)
        estimate, inside[part], good[part] = found.estimate(query.points[item.points[part]], query.precision)
        rows = item.rows[part]
        answers.values[rows], answers.variances[rows] = estimate.values, estimate.variances
        answers.readout[rows] = estimate.readout
        answers.levels[rows], answers.level_variances[rows] = estimate.levels, estimate.level_variances
    answers.methods[item.rows], answers.factors = Method.GLOBAL, call.family.factors
    answers.note(item.rows, found.uncertainty)
    answers.forms.update(*(predictor.forms for predictor in found.predictors))
    return inside, good
