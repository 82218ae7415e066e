"""The policy: each value goes to the first route that can answer it."""

from __future__ import annotations

import logging
import math
from collections import Counter

from ..measurement.needs import Steps
from ..routes import global_surrogate, local_surrogate, noise_factors, relatives, revalidation, training, zne
from ..routes.base import Call, Pending, Route
from ..routes.query import METHOD_NAMES, Answers, Query, price_of
from ..training.trainer import Context

logger = logging.getLogger(__name__)

_GLOBAL = (
    revalidation.revalidate,
    global_surrogate.predict,
    relatives.inherit,
    noise_factors.suit_to_decay,
    training.train,
)
ROUTES: dict[str, tuple[Route, ...]] = {
    "auto": (*_GLOBAL, local_surrogate.follow, zne.measure),
    "surrogate": (*_GLOBAL, zne.measure),
    "zne": (zne.measure,),
}
_MOST_OVER_ZNE = 2
"""The promise of ``"auto"``: at most this many times conventional ZNE's shots, even if all learning fails."""


def answer(context: Context, query: Query) -> Steps[Answers]:
    family, account, strategy = context.family, context.account, context.options.strategy
    answers, pending = Answers(query.size, len(family.factors)), Pending(query.wanted, [], [])
    if not pending.unknown:
        return answers
    price, spending = price_of(query, pending.unknown, family, context.prices), family.spending
    limit = _MOST_OVER_ZNE * (spending.baseline + price.shots) - spending.spent if strategy == "auto" else math.inf
    call = Call(
        family, context.options, context.prices, account, query, answers, price, limit, shares_jobs=context.shares_jobs
    )
    before = account.charged
    try:
        for route in ROUTES[strategy]:
            if any(pending):
                pending = yield from route(call, pending)
        yield from noise_factors.reconsider(call, pending)
    finally:
        spending.spent += account.charged - before
    for finish in call.afterwards:
        finish()
    account.baseline = price
    spending.baseline += price.shots + account.calibration.shots  # conventional ZNE calibrates the readout too
    if logger.isEnabledFor(logging.INFO):
        methods, reason = dict(Counter(METHOD_NAMES[answers.methods])), call.reason or f"strategy is {strategy!r}"
        logger.info("Answered %s for %d shots: %s.", methods, account.charged, reason)
    return answers
