"""The route for a call that is to take one round, so that its program may end while the jobs are in the queue.

What it asks for follows from the program alone. Neither the clock nor the results of other calls that are still out
have a say, or the call that fetches the result would ask for other jobs, and pay again.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..execution.needs import Steps
from ..worker import Sequel
from .call import Call, Pending, Reply
from .measuring import covariance_entries, even_need, open_values, take_in
from .noise_factors import may_tune, tune_to_errors
from .query import terms_of
from .training import trained_answers

_MOST_ENTRIES = 1 << 28
"""One round holds at most this many covariances, which is 2 GB."""


def measure_at_once(call: Call, pending: Pending) -> Steps[Reply]:
    """Measure all that no trained surrogate gives, with ZNE's shots and a readout calibration of its own."""
    family, query = call.family, call.query
    # No surrogate is checked against the device here, so none of its levels may stand beside measured ones.
    found, left = Reply([], pending) if call.options.strategy == "zne" else trained_answers(call, pending, whole=True)
    if not any(pending := left):
        return Reply(found, left)
    items, levels = open_values(call, pending)
    if query.precision and may_tune(call):
        tune_to_errors(call, terms_of(items))
    asked = np.unique(np.concatenate([item.points for item in items]))
    each = covariance_entries(items, len(family.factors), family.circuit.copies(query.shots, query.shots))
    if len(asked) > (most := max(_MOST_ENTRIES // each, 1)):
        raise ValueError(
            f"A call of one round can hold {most:,} points of these observables in memory, got {len(asked):,}. "
            "Split it into several such calls, which do not wait for each other."
        )
    parts, points = [item._replace(points=np.searchsorted(asked, item.points)) for item in items], query.points[asked]
    need = even_need(call, parts, levels, points, query.shots)
    samples = yield replace(need, sequel=Sequel.NONE, recalibrate=True)
    return Reply(found + take_in(call, pending, samples, parts), Pending([], [], []))
