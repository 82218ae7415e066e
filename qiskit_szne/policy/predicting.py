"""The route that measures nothing: trained surrogates, at the levels where they are valid."""

from __future__ import annotations

import numpy as np

from ..execution.needs import Steps
from ..surrogates.lookup import SurrogateSet, surrogates_for
from ..surrogates.prediction import Prediction
from ..surrogates.rule import TRIAL_POINTS, is_sure
from .call import Call, Pending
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
    """Write predictions, and return masks of those within the bounds and the good ones. The rest are redone later."""
    query, answers = call.query, call.answers
    inside, good = np.empty((2, len(item.rows)), dtype=bool)
    chunk = min(predictor.chunk for predictor in found.predictors)
    for start in range(0, len(item.rows), chunk):
        part = slice(start, start + chunk)
        estimate, inside[part], good[part] = found.estimate(query.points[item.points[part]], query.precision)
        if good[part].any() and not _keeps_up(call, found, estimate, item.points[part], good[part]):
            good[part] = False
        answers.predicted(item.rows[part], estimate, Method.GLOBAL, found.uncertainty)
    answers.factors = call.family.factors
    answers.forms.update(*(predictor.extrapolation.forms.tolist() for predictor in found.predictors))
    return inside, good


def _keeps_up(call: Call, found: SurrogateSet, estimate: Prediction, points: np.ndarray, good: np.ndarray) -> bool:
    """Return whether a surrogate trained unasked matches ZNE, which beats the precision near an eigenstate."""
    training = call.family.training
    if training.requested or not (training.unasked and call.online and found.levels.all()):
        return True
    (rows,) = np.nonzero(good)
    rows = rows[:: -(-len(rows) // TRIAL_POINTS)]
    at, (relative, absolute, _) = call.query.points[points[rows]], found.uncertainty
    usual = sum(each.zne_variances(at).mean() / call.query.shots + each.jitter for each in found.predictors)
    common = np.mean(relative * estimate.values[rows] ** 2 + estimate.readout[rows]) + absolute
    return bool(is_sure(estimate.variances[rows].mean() + common, usual + common))
