"""The policy: each value goes to the first route that can answer it."""

from __future__ import annotations

import logging
import math
from collections import Counter

from ..execution.needs import Steps
from ..execution.prices import price
from . import deep_circuits, following, measuring, one_round, predicting, revalidation, training, warm_start
from .call import Call, Context, Pending, Route
from .overhead import find_overhead
from .query import METHOD_NAMES, Answers, Query, terms_of, zne_size

logger = logging.getLogger(__name__)

_GLOBAL = (
    revalidation.revalidate,
    predicting.predict,
    warm_start.inherit,
    deep_circuits.suit_to_decay,
    training.train,
)
ROUTES: dict[str, tuple[Route, ...]] = {
    "auto": (*_GLOBAL, following.follow, measuring.measure),
    "surrogate": (*_GLOBAL, measuring.measure),
    "zne": (measuring.measure,),
}
_IN_ONE_ROUND: dict[str, tuple[Route, ...]] = {
    "auto": (predicting.predict, one_round.measure_at_once),
    "surrogate": (predicting.predict, one_round.measure_at_once),
    "zne": (one_round.measure_at_once,),
}
_MOST_OVER_ZNE = 2
"""``"auto"`` promises to spend at most this many times conventional ZNE's shots, even if all learning fails."""


def answer(context: Context, query: Query) -> Steps[Answers]:
    family, account, strategy = context.family, context.account, context.options.strategy
    answers, pending = Answers(query.size, len(family.factors)), Pending(query.wanted, [], [])
    if not pending.unknown:
        return answers
    if context.prices is not None and not context.prices.closed:
        yield from find_overhead(context, terms_of(pending.unknown), query.points[0], query.shots)
    before = account.charged  # the two small runs that price a mitigation come on top of the limit
    answers.baseline = zne_size(query, pending.unknown, family, context.prices)
    zne_cost, spending = price(context.prices, answers.baseline), family.spending
    limit = _MOST_OVER_ZNE * (spending.baseline + zne_cost.shots) - spending.spent if strategy == "auto" else math.inf
    call = Call(
        family,
        context.options,
        context.prices,
        account,
        query,
        answers,
        zne_cost,
        limit + before,
        shares_jobs=context.shares_jobs,
    )
    try:
        for route in (_IN_ONE_ROUND if query.one_round else ROUTES)[strategy]:
            if any(pending):
                pending = yield from route(call, pending)
        if not query.one_round:
            yield from deep_circuits.reconsider(call, pending)
    finally:
        spending.spent += account.charged - before
    for finish in call.afterwards:
        finish()
    spending.baseline += zne_cost.shots + account.calibration.shots  # conventional ZNE calibrates the readout too
    if logger.isEnabledFor(logging.INFO):
        methods, reason = dict(Counter(METHOD_NAMES[answers.methods])), call.reason or f"strategy is {strategy!r}"
        logger.info("Answered %s for %d shots: %s.", methods, account.charged, reason)
    return answers
