"""The end of a query: its values get their bias. If that is to be taken out, it is first measured well enough."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ..execution.work import Ask, Rounds
from ..paulis import Observable, all_terms
from ..shots.rule import TOLERANCE
from ..worker import Sequel
from .answers import Answer
from .bias import assessed
from .call import Context
from .family import WARM_UP
from .query import Query
from .reference_design import units_for
from .references import SHARE, Cargo, Rider, Subject, carried, riders_for
from .targets import MOST_GROWTH

_CORRECTION = 0.25
"""A correction is measured to this share of a value's variance, so that it widens the error bar by an eighth."""


def with_room_to_correct(query: Query, context: Context) -> Query:
    """Return the query with its targets narrowed by as much as a correction may widen the error bars."""
    if not (query.targets and context.options.references == "correct"):
        return query
    widening = math.sqrt(1 + TOLERANCE * _CORRECTION)
    return replace(query, targets={key: each / widening for key, each in query.targets.items()})


def concluded(
    subjects: Sequence[Subject], found: list[list[Answer]], *, may_buy: bool = True
) -> Rounds[list[list[Answer]]]:
    """Return each subject's answers with their bias. Where that is to be taken out, first measure it well enough."""
    for number in range(WARM_UP + 1):
        done = [
            assessed(subject.context.family, subject.kin, subject.context.options, answers)
            for subject, answers in zip(subjects, found, strict=True)
        ]
        groups = defaultdict[Hashable, list[tuple[Subject, list[Answer]]]](list)
        for subject, raw, answers in zip(subjects, found, done, strict=True):
            if may_buy and number < WARM_UP and subject.mode == "correct" and any(each.bias is None for each in raw):
                groups[subject.group].append((subject, answers))
        if not (riders := [rider for members in groups.values() for rider in _top_up(members)]):
            break
        yield from carried(Ask([], Sequel.NONE, [each.context.account for each in subjects], False), riders)
    return done


def _shortfall(subject: Subject, answers: list[Answer]) -> tuple[list[float], list[Observable]]:
    """Return each correction's variance over the one wanted, and the observables that references could still reach."""
    ratios, lacking = list[float](), dict[str, Observable]()
    for answer in answers:
        if answer.origin is None or not subject.shots and answer.bias is not None:
            continue
        observable = answer.origin.observable
        if answer.bias is not None and np.all(answer.bias.corrected):
            asked = subject.targets.get(observable.key, np.linalg.norm(observable.coeffs) / subject.shots**0.5)
            ratios += (answer.bias.variance / np.maximum(answer.estimate.variances, asked**2) / _CORRECTION).tolist()
        elif len(subject.context.family.circuit.clifford.units):
            lacking[observable.key] = observable
    return ratios, list(lacking.values())


def _top_up(members: list[tuple[Subject, list[Answer]]]) -> list[Rider]:
    """Return the further references that the values of one series need for their correction."""
    subjects, shortfalls = [subject for subject, _ in members], [_shortfall(*member) for member in members]
    first, ratio = subjects[0], np.mean([each for ratios, _ in shortfalls for each in ratios] or 0)
    context, terms = first.context, all_terms(first.observables)
    have = sum(each.shots for own in first.shared for each in own.rounds if not set(terms).isdisjoint(each.terms))
    wanted = round(have * (TOLERANCE * ratio - 1))  # Its variance falls more slowly than shot noise does.
    if ratio <= TOLERANCE:
        pairs, wanted = zip(subjects, shortfalls, strict=True), first.budget(0)
        subjects = [replace(subject, observables=lacking) for subject, (_, lacking) in pairs if lacking]
    if not subjects:
        return []
    usual = first.shots and first.shots // context.family.circuit.copies(first.shots, first.shots)
    cargoes = [Cargo(subject, None, 0, units_for(usual, wanted)) for subject in subjects]

    def decide() -> int | None:
        values = max(first.budget(0) * len(context.device.grouping(terms).groups), first.references.work)
        left = context.device.shots_left(context.account, context.family.circuit)
        shots = math.floor(min(wanted, MOST_GROWTH * values - have, left, sum(each.room for each in cargoes)))
        return shots if shots >= SHARE * first.budget(0) else None

    if (shots := context.device.decided("references", decide, context.family.key, first.shots, have, wanted)) is None:
        first.references.note = "the caps or the limit on cost leave no room for more"
        return []
    return riders_for(cargoes, shots)
