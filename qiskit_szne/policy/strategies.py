"""The policy: each value goes to the first route that can answer it."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import cast

from ..execution.needs import Steps
from ..execution.prices import price
from ..execution.splitting import Size
from ..options import precision_for
from . import (
    deep_circuits,
    following,
    given,
    measuring,
    one_round,
    recall,
    revalidation,
    series,
    targets,
    tiny_steps,
    training,
    warm_start,
)
from .answers import METHOD_NAMES, Answer, Answers
from .call import AT_STAKE, Call, Context, Pending, Reply, Route
from .correction import with_room_to_correct
from .overhead import find_overhead
from .query import Query, price_of, terms_of, zne_size
from .recording import with_stored_rows
from .references import Subject

logger = logging.getLogger(__name__)

_GLOBAL = (
    revalidation.revalidate,
    series.share_depths,
    given.use_given,
    warm_start.inherit,
    deep_circuits.suit_to_decay,
    training.train,
)
ROUTES: dict[str, tuple[Route, ...]] = {
    "auto": (*_GLOBAL, following.follow, measuring.measure),
    "surrogate": (*_GLOBAL, measuring.measure),
    "zne": (given.use_given, measuring.measure),
}
MOST_OVER_ZNE = 2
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
        *query.targets.values(),
    )
    try:
        with nullcontext(float) if prices is None else prices.decisions(account, name) as as_before:
            begin = partial(_answer, context, query, before, as_before)
            answers = yield from begin() if query.one_round else with_stored_rows(context, begin)
    finally:
        spending.spent += account.charged - before
    # Conventional ZNE calibrates the readout too.
    spending.baseline += price(prices, cast(Size, answers.baseline)).shots + account.calibration.shots
    if logger.isEnabledFor(logging.INFO):
        logger.info("Answered %s for %d shots.", dict(Counter(METHOD_NAMES[answers.methods])), account.charged)
    return answers


def _answer(context: Context, query: Query, before: int, as_before: Callable[[float], float]) -> Steps[Answers]:
    """Answer the query. ``before`` is what the account had been charged when it began."""
    family, reached = context.family, list[int]()
    query = _within_cap(_call(context, query, before, as_before)) if context.account.ledger.overdrawn else query

    def by_routes(own: Query) -> Steps[list[Answer]]:
        # Each pass towards a target has the limit of a call at its own precision.
        return _by_routes(_call(context, own, context.account.charged if query.targets else before, as_before))

    def to_targets(own: Query) -> Steps[list[Answer]]:
        found, shots = yield from targets.reach(
            replace(_call(context, own, before, as_before), limit=math.inf), by_routes
        )
        reached.append(shots)
        return found

    call, baseline = _call(context, query, before, as_before), zne_size(query, query.wanted, family, context.prices)
    if query.targets and not call.online:
        call.query = replace(query, limits=targets.targets_of(query) ** 2)
    if query.one_round or not call.online:
        found = yield from _by_routes(call)
    else:
        found = yield from tiny_steps.answer_by_slopes(call, to_targets if query.targets else by_routes)
    if query.targets and (reached or family.log.calls):
        query = replace(query, precision=precision_for(max(reached)) if reached else family.log.calls[-1].precision)
        baseline = zne_size(query, query.wanted, family, context.prices)
    return Answers(query.size, family.factors, found, baseline, query.precision if query.targets else None)


def _within_cap(call: Call) -> Query:
    """Return the query, with fewer shots if references have taken the room that a cap had for conventional ZNE's."""
    query, share = call.query, 1 - call.account.ledger.overdrawn / max(call.price.shots, 1)
    if not call.online or query.targets or share < 1 - AT_STAKE or call.affords(call.price):
        return query
    shots = call.family.circuit.whole_copies(math.floor(share * query.shots), query.shots)
    return replace(query, precision=precision_for(shots))


def subject_of(context: Context, query: Query) -> Subject:
    """Return what the references are to vouch for, before the query is answered."""
    subject = Subject(context, [item.observable for item in query.wanted], query.shots, query.points, query.kin)
    if subject.mode != "off":
        call = _call(context, query, 0, float)
        subject.ceiling, subject.price = call.ceiling, call.price.shots
    if query.targets and query.wanted:
        subject.shots, subject.targets = targets.first_pass(query), with_room_to_correct(query, context).targets
    return subject


def _call(context: Context, query: Query, before: int, as_before: Callable[[float], float]) -> Call:
    family, spending = context.family, context.family.spending
    cost = price_of(query, query.wanted, family, context.prices)
    limit: float = MOST_OVER_ZNE * (spending.baseline + cost.shots) - spending.spent + before
    parts = family, context.options, context.prices, context.account, query, cost
    limit = limit if context.options.strategy == "auto" else math.inf
    return Call(*parts, limit, as_before, shares_jobs=context.shares_jobs)


def _by_routes(call: Call) -> Steps[list[Answer]]:
    """Pass the values through the routes."""
    found, pending = Reply([], Pending(call.query.wanted, [], []))
    if call.prices is None:
        found, pending = recall.recall(call, pending)
    for route in (one_round.measure_at_once,) if call.query.one_round else ROUTES[call.options.strategy]:
        if any(pending):
            answers, pending = yield from route(call, pending)
            found += answers
    return found if call.query.one_round else (yield from deep_circuits.reconsider(call, found))
