"""What the samples of earlier calls say about a landscape, for no shots."""

from __future__ import annotations

import numpy as np

from ..execution.ledger import Cost
from ..paulis import Observable
from ..surrogates.lookup import Preview
from ..surrogates.rule import TOLERANCE
from .call import Call, Context
from .forecasts import Forecasts
from .query import Answers, Item, Method, Query


def preview_followed(context: Context, observable: Observable, points: np.ndarray, precision: float) -> Preview:
    """Return the values that the ridge surrogate of the calls so far is sure of, and NaN for the others."""
    family, rows = context.family, np.arange(len(points))
    if not (precision and (memory := family.local.by_observable.get(observable.key)) and memory.blocks):
        return Preview.unknown(len(points))
    items, answers = [Item(observable, rows, rows)], Answers(len(points), len(family.factors))
    call = Call(
        family, context.options, None, context.account, Query(points, items, len(points), precision), answers, Cost()
    )
    (forecasts := Forecasts(call, points, items)).update()
    forecasts.write(sure := forecasts.sure(TOLERANCE), Method.LOCAL)
    relative, absolute, _ = answers.uncertainty.T
    stds = np.sqrt(answers.variances + answers.readout + relative * answers.values**2 + absolute)
    return Preview(*np.where(sure, [answers.values + observable.constant, stds], np.nan))
