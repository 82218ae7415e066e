"""The policy: each value goes to the first route that can answer it."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import cast

from ..execution.needs import Steps
from ..execution.prices import price
from ..execution.splitting import Size
from . import deep_circuits, following, measuring, one_round, revalidation, training, warm_start
from .answers import METHOD_NAMES, Answers
from .call import Call, Context, Pending, Route
from .overhead import find_overhead
from .query import Query, terms_of, zne_size
from .recording import with_stored_rows

logger = logging.getLogger(__name__)

_GLOBAL = (revalidation.revalidate, warm_start.inherit, deep_circuits.suit_to_decay, training.train)
ROUTES: dict[str, tuple[Route, ...]] = {
    "auto": (*_GLOBAL, following.follow, measuring.measure),
    "surrogate": (*_GLOBAL, measuring.measure),
    "zne": (measuring.measure,),
}
_MOST_OVER_ZNE = 2
"""``"auto"`` promises to spend at most this many times conventional ZNE's shots, even if all learning fails."""


def answer(context: Context, query: Query) -> Steps[Answers]:
    family, account, prices = context.family, context.account, context.prices
    if not query.wanted:
        return Answers(query.size, family.factors)
    if prices is not None and not prices.closed:
        yield from find_overhead(context, terms_of(query.wanted), query.points[0], query.shots)
    before = account.charged  # the two small runs that price a mitigation come on top of the limit
    spending = family.spending
    name = (
        family.key,
        spending.baseline,
        spending.spent,
        query.precision,
        query.points,
        *(i.observable.key for i in query.items),
    )
    try:
        with nullcontext(float) if prices is None else prices.decisions(account, name) as as_before:
            begin = partial(_by_routes, context, query, before, as_before)
            answers = yield from begin() if query.one_round else with_stored_rows(context, begin)
    finally:
        spending.spent += account.charged - before
    # Conventional ZNE calibrates the readout too.
    spending.baseline += price(prices, cast(Size, answers.baseline)).shots + account.calibration.shots
    if logger.isEnabledFor(logging.INFO):
        logger.info("Answered %s for %d shots.", dict(Counter(METHOD_NAMES[answers.methods])), account.charged)
    return answers


def _by_routes(context: Context, query: Query, before: int, as_before: Callable[[float], float]) -> Steps[Answers]:
    """Pass the values through the routes. ``before`` is what the account had been charged when the query began."""
    family, strategy, found, pending = context.family, context.options.strategy, [], Pending(query.wanted, [], [])
    baseline = zne_size(query, pending.unknown, family, context.prices)
    zne_cost, spending = price(context.prices, baseline), family.spending
    limit = _MOST_OVER_ZNE * (spending.baseline + zne_cost.shots) - spending.spent if strategy == "auto" else math.inf
    parts = family, context.options, context.prices, context.account, query, zne_cost, limit + before
    call = Call(*parts, as_before=as_before, shares_jobs=context.shares_jobs)
    for route in (one_round.measure_at_once,) if query.one_round else ROUTES[strategy]:
        if any(pending):
            answers, pending = yield from route(call, pending)
            found += answers
    if not query.one_round:
        found = yield from deep_circuits.reconsider(call, found)
    return Answers(query.size, family.factors, found, baseline)
