"""Buying references. For a check they ride in the jobs of other work, and to correct they may take their own."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from ..errors import PointsRefused
from ..execution.needs import Expectations, Need
from ..execution.readout import LIFE
from ..execution.work import Ask, Rounds
from ..paulis import Observable, all_terms, term_sizes
from ..shots.measurement import Measurement
from ..shots.references import References
from ..shots.rule import AIM, TOLERANCE
from ..worker import Sequel
from .answers import Answer
from .bias import assessed, mode_of
from .call import AT_STAKE, Context
from .family import Family
from .query import Query
from .readings import keep, measured
from .reference_design import Design, design, fewest_shots, unit_for
from .series_fit import layers_of
from .targets import MOST_GROWTH

T = TypeVar("T")

SHARE = 0.1
"""References take this share of all shots. ``python -m benchmarks references`` shows what bias that can reveal."""
CORRECTION = 0.25
"""A correction is measured to this share of a value's variance, so that it widens the error bar by an eighth."""


@dataclass(eq=False)
class Subject:
    """Work whose values the references are to vouch for.

    Attributes:
        shots: The shots that its precision stands for.
        points: Where its values are wanted, or None if that is wherever it measures.
        kin: The families of its series, which share their references.
        ceiling: The most shots that it may take, without readout calibrations.
        price: The shots that it may need for its own values.
    """

    context: Context
    observables: Sequence[Observable]
    shots: int
    points: np.ndarray | None = None
    kin: Sequence[Family] = ()
    ceiling: float = math.inf
    price: int = 0

    @property
    def mode(self) -> str:
        return mode_of(self.context.options, self.context.family) if self.context.prices and self.observables else "off"

    @property
    def references(self) -> References:
        return self.context.family.references

    @property
    def shared(self) -> list[References]:
        return [family.references for family in dict.fromkeys([self.context.family, *self.kin])]

    @property
    def group(self) -> Hashable:
        return id(self.kin) if self.kin else self.context.family

    def budget(self, work: float) -> int:
        """Return the shots of references for so much other work. Even a little is checked like one basis of ZNE."""
        if self.mode == "off":
            return 0
        one = self.shots * len(self.context.family.factors)
        return round(max(max(work, one) * SHARE / (1 - SHARE), one * (self.mode == "correct")))

    def room(self, coming: float) -> float:
        """Return the shots that its ceiling leaves, if so many are still to come."""
        account = self.context.account
        return self.ceiling - account.charged + account.calibration.shots - coming


class _Load(NamedTuple):
    """The ``need`` of a subject in some round, which has so many ``shots`` in circuits of ``unit`` shots."""

    subject: Subject
    need: Need | None
    shots: int
    unit: int

    @property
    def room(self) -> float:
        subject, need = self.subject, self.need
        if need is None or need.training or need.ahead:
            return subject.room(self.shots + subject.price * (need is not None))
        return subject.room(max(subject.price - subject.context.account.worked, self.shots))


class _Rider(NamedTuple):
    load: _Load
    design: Design
    need: Expectations


def with_references(subjects: Sequence[Subject], rounds: Rounds[T]) -> Rounds[T]:
    """Run the rounds of the subjects' work, and add references to those where they are due."""
    by_account, replies = {each.context.account: each for each in subjects if each.mode != "off"}, None
    with closing(rounds):
        while True:
            try:
                ask = rounds.send(replies)  # type: ignore[arg-type]
            except StopIteration as end:
                return end.value
            groups = defaultdict[Hashable, list[_Load]](list)
            for need, account in ask.needs:
                if (subject := by_account.get(account)) is not None:
                    groups[subject.group].append(_Load(subject, need, *subject.context.device.size_of(need)))
            whole = sum(load.shots for loads in groups.values() for load in loads)
            riders = [rider for loads in groups.values() for rider in _riding(loads, whole, afresh=ask.only)]
            replies = yield from _carried(ask, riders)


def _riding(loads: list[_Load], whole: int, *, afresh: bool) -> list[_Rider]:
    """Return the references for the loads of one series, in a round of so many shots in all."""
    first, prices = loads[0].subject, loads[0].subject.context.device
    decision = prices.decided_with(cast(Need, loads[0].need), "references", partial(_due, loads, whole, afresh))
    if decision is None:  # The round comes from a store that has none.
        first.references.note = "the samples come from a store that has no references"
        return []
    shots, renews = decision
    for each in first.shared if renews else ():
        each.work = each.sent = 0
    for load in loads:
        load.subject.references.work += load.shots
    return [] if shots is None else _riders(loads, shots, afresh=afresh)


def _due(loads: list[_Load], whole: int, afresh: bool) -> tuple[int | None, bool]:
    """Return the shots of references to send, or None if none are due, and whether they renew old ones."""
    first, context = loads[0].subject, loads[0].subject.context
    shared, load = [] if afresh else first.shared, sum(each.shots for each in loads)
    rounds = [readings for each in shared for readings in each.rounds if readings.shots]
    latest = max(rounds, key=lambda readings: readings.taken_at, default=None)
    renews = latest is not None and (
        time.time() - latest.taken_at > LIFE
        or (context.device.calibrated_at() or 0) > (latest.calibrated_at or math.inf)
    )
    work, sent = (sum(getattr(each, name) for each in shared if not renews) for name in ("work", "sent"))
    owed, most = first.budget(work + load) - sent, load // 3 if sent or first.mode == "check" else math.inf
    is_new = {term for readings in rounds for term in readings.terms}.isdisjoint(all_terms(first.observables))
    # They come in lumps, as each brings circuits to build. A lump is at most a quarter of its job.
    if sent and (owed <= 0 or (owed < min(most, sent / 2) and not is_new)):
        return None, False
    left = context.device.shots_left(context.account, context.family.circuit) - whole
    room = min(sum(each.room for each in loads), left * (AT_STAKE if first.mode == "check" else 1))
    return max(math.floor(min(owed, most, room)), 0), renews


def _riders(loads: list[_Load], shots: int, *, afresh: bool = False) -> list[_Rider]:
    """Return references of so many shots in all. A series has them at its ends, and to correct also in the middle."""
    loads, first = sorted(loads, key=lambda load: layers_of(load.subject.context.family).depth), loads[0]
    least = fewest_shots(first.subject.context.family.circuit, first.unit)
    count = max(min(len(loads), 2 + (first.subject.mode == "correct"), shots // least), 1)
    places = np.linspace(0, len(loads) - 1, count).round().astype(int) if count > 1 else [len(loads) // 2]
    return [rider for place in places if (rider := _rider(loads[place], shots // count, afresh))]


def _rider(load: _Load, shots: int, afresh: bool) -> _Rider | None:
    subject, need, context = load.subject, load.need, load.subject.context
    references, circuit = subject.references, context.family.circuit
    reference_shots = need.reference_shots if need else subject.shots
    unit = unit_for(circuit, shots, load.unit, reference_shots) if subject.shots else 0
    if references.refused:
        return None
    if is_short := bool(subject.shots) and shots < fewest_shots(circuit, unit):
        references.note = "the call or its caps leave too few shots for a reference"
        if references.rounds or not circuit.clifford.is_lopsided:
            return None
    if refusal := circuit.clifford.refusal:
        references.note, references.refused = f"the circuit has no Clifford form, as {refusal}", True
        return None
    terms = all_terms(subject.observables)
    sizes = dict(zip(terms, term_sizes(subject.observables, terms).tolist(), strict=True))
    if isinstance(need, Expectations):  # Other terms might need a readout calibration of their own.
        sizes = {term: sizes[term] for term in need.terms if term in sizes}
    points = subject.points
    if points is None:
        rng = np.random.default_rng(context.family.seed)
        points = (
            need.points
            if isinstance(need, Expectations)
            else rng.uniform(-np.pi, np.pi, (8, context.family.num_parameters))
        )
    found = design(context, sizes, points, shots, unit, reference_shots, afresh=afresh) if sizes else None
    references.sent += 0 if is_short else max(shots, 1)
    if found is None:
        references.note = "no Clifford circuit was found in which these terms have a known value"
    elif found.need is not None:
        return _Rider(load, found, replace(found.need, rides=need is not None and subject.mode == "check"))
    else:
        keep(context.family, found.unmeasured)
    return None


def _carried(ask: Ask, riders: list[_Rider]) -> Rounds[list[Any]]:
    """Run one round with these riders, keep their readings, and return the replies to the round's own needs."""
    count = len(ask.needs)
    replies = yield ask._replace(
        needs=[*ask.needs, *((each.need, each.load.subject.context.account) for each in riders)]
    )
    own, theirs = replies[:count], replies[count:]
    if refusal := next((each for each in theirs if isinstance(each, PointsRefused)), None):
        own = (yield ask) if count else []
        for references in (each.load.subject.references for each in riders):
            if not any(isinstance(each, PointsRefused) for each in own):
                references.note, references.refused = f"the device refuses them ({refusal})", True
        theirs = [None] * len(riders)
    replied = {id(need): reply for (need, _), reply in zip(ask.needs, own, strict=True)}
    for (load, found, need), samples in zip(riders, theirs, strict=True):
        context, references = load.subject.context, load.subject.references
        family, beside = context.family, replied.get(id(load.need))
        if samples is None:
            references.note = references.note if references.refused else "the caps or the jobs had no room for them"
            if not references.rounds:
                keep(family, found.unmeasured)
            continue
        scatter = family.scatter.total([family.scatter, *([beside.scatter] if isinstance(beside, Measurement) else [])])
        between = scatter.between / max(scatter.weight, 1) * need.unit
        readings = measured(
            family.circuit, need.circuit.factors, samples, found.turns, need.terms, found.paths, between
        )
        keep(family, replace(readings, calibrated_at=context.device.calibrated_at()))
        references.note = ""
        context.account.count_references(readings.shots)
    return own


def with_room_to_correct(query: Query, context: Context) -> Query:
    """Return the query with its targets narrowed by as much as a correction will widen the error bars."""
    if not (query.targets and context.options.references == "correct"):
        return query
    return replace(
        query, targets={key: each / math.sqrt(1 + TOLERANCE * CORRECTION) for key, each in query.targets.items()}
    )


def concluded(
    subjects: Sequence[Subject], found: list[list[Answer]], *, may_buy: bool = True
) -> Rounds[list[list[Answer]]]:
    """Return each subject's answers with their bias. Where that is to be taken out, first measure it well enough."""
    for last in (False, False, True):
        done = [
            assessed(subject.context.family, subject.kin, subject.context.options, answers)
            for subject, answers in zip(subjects, found, strict=True)
        ]
        groups = defaultdict[Hashable, list[tuple[Subject, list[Answer]]]](list)
        for subject, raw, answers in zip(subjects, found, done, strict=True):
            if may_buy and not last and subject.mode == "correct" and any(each.bias is None for each in raw):
                groups[subject.group].append((subject, answers))
        if not (riders := [rider for members in groups.values() for rider in _top_up(members)]):
            break
        yield from _carried(Ask([], Sequel.NONE, [each.context.account for each in subjects], False), riders)
    return done


def _top_up(members: list[tuple[Subject, list[Answer]]]) -> list[_Rider]:
    """Return the further references that the values of one series need for their correction."""
    first, ratios, loads = members[0][0], list[np.ndarray](), list[_Load]()
    for subject, answers in members:
        circuit, lacking = subject.context.family.circuit, dict[str, Observable]()
        for answer, observable in (
            (each, each.origin.observable) for each in answers if each.origin and len(each.rows)
        ):
            if answer.bias is not None and np.all(answer.bias.corrected):
                asked = observable.coeffs @ observable.coeffs / subject.shots if subject.shots else math.inf
                ratios.append(answer.bias.variance / (CORRECTION * np.maximum(answer.estimate.variances, asked)))
            elif len(circuit.clifford.units):
                lacking[observable.key] = observable
        usual = subject.shots and subject.shots // circuit.copies(subject.shots, subject.shots)
        own = replace(subject, observables=list(lacking.values())) if lacking else subject
        loads.append(_Load(own, None, 0, usual))
    bare = [load for load, (subject, _) in zip(loads, members, strict=True) if load.subject is not subject]
    ratio, terms = float(np.concatenate(ratios).mean()) if ratios else 0.0, all_terms(first.observables)
    have = sum(r.shots for each in first.shared for r in each.rounds if not set(terms).isdisjoint(r.terms))
    wanted = max(have * (AIM * ratio - 1) * (ratio > TOLERANCE), first.budget(0) * bool(bare))
    if not (wanted or bare):
        return []
    context, loads = first.context, loads if ratio > TOLERANCE else bare

    def decide() -> int | None:
        most = MOST_GROWTH * first.budget(0) * len(context.device.grouping(terms).groups) - have
        left = context.device.shots_left(context.account, context.family.circuit)
        shots = math.floor(min(wanted, most, left, sum(load.room for load in loads)))
        return shots if shots >= first.budget(0) * SHARE else None

    shots = context.device.decided("references", decide, context.family.key, first.shots, have, *terms[0])
    if shots is None and bare:
        first.references.note = "the call or its caps leave too few shots for a reference"
    return [] if shots is None else _riders(loads, shots)
