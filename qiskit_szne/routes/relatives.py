"""The route that answers nothing, but gives a young family what related ones have learnt."""

from __future__ import annotations

import logging
from dataclasses import replace

from ..learnt.family import Family
from ..learnt.kinship import are_related, borrow_decay, take_over
from ..measurement.needs import Steps
from ..training.tuning import may_tune
from .base import Call, Pending
from .query import terms_of

logger = logging.getLogger(__name__)


def inherit(call: Call, pending: Pending) -> Steps[Pending]:
    yield from ()
    family = call.family
    if not (call.online and pending.unknown and family.is_young):
        return pending
    terms, observables = terms_of(pending.unknown), [item.observable for item in pending.unknown]
    others = [other for other in call.query.relatives if other.preparation.circuit is not None and other.decay.rows]
    for other in (other for other in others if are_related(family, other, terms)):
        if not family.spreads:  # a measurement that these size wrongly is topped up
            family.spreads = {key: replace(each, shots=each.shots.clip(max=1)) for key, each in other.spreads.items()}
        if not family.decay.rows:
            succeeds = other is call.query.before
            if succeeds and may_tune(call):
                _fold_alike(family, other)
            if take_over(family, other, observables):
                logger.info("A circuit with the same gates was measured before; going on from its data.")
                _go_on(family, other, succeeds)
                break
        elif family.local.by_observable and borrow_decay(family, other, terms):
            logger.info("The first point confirms the decay of a related circuit; going on from that.")
            for surrogate in family.local.by_observable.values():
                surrogate.vouched = True
            break
    return pending


def _fold_alike(family: Family, other: Family) -> None:
    if family.preparation.amplification != other.preparation.amplification:
        family.preparation.refold(other.preparation.amplification)


def _go_on(family: Family, other: Family, succeeds: bool) -> None:
    """The same run keeps its pace of checks and what it has spent. Another's data are checked at once."""
    if succeeds:
        family.local.checks = replace(other.local.checks)
        family.spending.by_terms = other.spending.by_terms
    else:
        family.local.checks.call_for_one()
