"""The route for deep circuits. It suits the noise factors to the decay, and spends on bias where that dominates."""

from __future__ import annotations

import logging
import math
from contextlib import suppress
from functools import partial

import numpy as np

from ..execution.ledger import Cost
from ..execution.needs import Steps
from ..extrapolation.noise_factors import is_deep
from ..extrapolation.pointwise import rates_vary
from ..worker import Sequel
from .allocator import Allocator
from .answers import Answer
from .call import Call, Pending, Reply
from .family import WARM_UP
from .measuring import chunks, measure, measure_evenly, measure_sparingly, points_from
from .noise_factors import may_tune, tune_to_data, tune_to_errors
from .query import Item, price_of, sizes_of, terms_of
from .sampling import FIRST_POINTS, AdaptiveSampler, expecting
from .trainer_choice import find_trainer

logger = logging.getLogger(__name__)

_SIGNAL_LOST = 1.9
"""A call is measured again if the exponent of the decay from its lowest level to its highest exceeds this."""
_MARGIN = 3.0
"""Uneven shots are planned to cost this many times less than ZNE, as the real variances may ask for more."""
_MOST_EFFORT = 4.0
"""A point gets at most this multiple of ZNE's shots. That halves the noise, and leaves bias that no shots remove."""
_LEAST_SHARE = 0.75
"""To keep a call within ZNE's price, its later points may be cut to this share of ZNE's shots."""


def suit_to_decay(call: Call, pending: Pending) -> Steps[Reply]:
    family, found = call.family, list[Answer]()
    if not (call.online and pending.unknown and call.query.precision and may_tune(call)):
        return Reply(found, pending)
    terms = terms_of(pending.unknown)
    tune_to_errors(call, terms)
    how = family.preparation.amplification
    if call.options.strategy != "auto" or not is_deep(how.factors, how.rate):
        return Reply(found, pending)
    if round(family.decay.data(terms, len(family.factors)).count.min()) <= WARM_UP:
        first, rest = _spread(pending.unknown)
        with expecting(call, partial(_least_cost, call, pending.unknown, first)):
            found, _ = yield from measure(call, Pending(first, [], []), Sequel.SURE if rest else pending.sequel)
        # A call has one set of factors, so after a change its first points are measured again.
        if rest and _has_room(call) and tune_to_data(call, terms):
            found, _ = yield from measure(call, Pending(first, [], []), Sequel.SURE)
        pending = pending._replace(unknown=rest)
    if not (pending.unknown and _bias_dominates(call, pending.unknown)):
        return Reply(found, pending)
    logger.info("The rate of decay differs between points, so the shots go to removing the bias.")
    found += yield from _measure_within_price(call, pending.unknown, pending.sequel)
    return Reply(found, pending._replace(unknown=[]))


def reconsider(call: Call, found: list[Answer]) -> Steps[list[Answer]]:
    """Correct the noise factors once all values are ``found``, and return new ones if the factors were far off."""
    family, items, span = call.family, call.query.wanted, call.family.factors[-1] - 1
    highest = any(np.atleast_1d(answer.measured)[..., -1].any() for answer in found if "series" not in answer.forms)
    if not (
        highest and call.online and call.query.precision and may_tune(call) and tune_to_data(call, terms_of(items))
    ):
        return found
    room = call.limit - call.account.charged >= _LEAST_SHARE * call.price.shots
    if not (room and family.preparation.amplification.rate * span > _SIGNAL_LOST and call.affords(call.price)):
        return found
    logger.info("The highest level had lost its signal; measuring again at %s.", family.factors)
    return (yield from _measure_within_price(call, items))


def _least_cost(call: Call, items: list[Item], sample: list[Item]) -> Cost:
    """Return the cost of measuring all items like the ``sample``, or of training for them, whichever is less."""
    points, parts, _ = next(chunks(sample, len(call.family.factors), FIRST_POINTS, 1))
    nothing, everywhere = np.zeros((len(points), len(call.family.factors))), np.ones(len(points), dtype=bool)
    cost = AdaptiveSampler(call, call.query.points[points], parts).cost(nothing, everywhere, points_from(items, 0))
    with suppress(ValueError):  # settings that rule training out
        trainer = find_trainer(
            call, [item.observable for item in items], call.query.precision, points=call.query.points
        )
        return cost if isinstance(trainer, str) else min(cost, trainer.costs()[0])
    return cost


def _has_room(call: Call) -> bool:
    return call.limit - call.account.charged >= call.price.shots


def _measure_within_price(call: Call, items: list[Item], sequel: Sequel = Sequel.NONE) -> Steps[list[Answer]]:
    """Measure the items, with fewer shots each if that keeps the call to ZNE's price, or else to its limit."""
    price = price_of(call.query, items, call.family, call.device).shots
    share = (call.price.shots - call.account.worked) / price
    if share < _LEAST_SHARE:
        share = (call.limit - call.account.charged) / price
    gain = Allocator(call, [item.observable for item in items], call.query.shots).gain
    if (effort := min(share * gain / _MARGIN, _MOST_EFFORT)) > 1:
        return (yield from measure_sparingly(call, Pending(items, [], []), sequel, effort)).answers
    shots = (
        call.query.shots
        if share >= 1
        else call.family.circuit.whole_copies(math.floor(share * call.query.shots), call.query.shots)
    )
    return (yield from measure_evenly(call, Pending(items, [], []), shots, sequel)).answers


def _bias_dominates(call: Call, items: list[Item]) -> bool:
    family, terms = call.family, terms_of(items)
    data, fit = family.decay.data(terms, len(family.factors)), family.extrapolation(call.options.extrapolator, terms)
    return rates_vary(family.factors, data, fit, sizes_of(items, terms))


def _spread(items: list[Item]) -> tuple[list[Item], list[Item]]:
    """Split the items into those at a few points from all over the call, and those at the other points."""
    points = np.unique(np.concatenate([item.points for item in items]))
    chosen = points[np.linspace(0, len(points) - 1, min(FIRST_POINTS, len(points))).round().astype(int)]
    first, rest = ([item.where(np.isin(item.points, chosen) == wanted) for item in items] for wanted in (True, False))
    return [item for item in first if len(item.rows)], [item for item in rest if len(item.rows)]
