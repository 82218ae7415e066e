"""Buying references. For a check they ride in the jobs of other work, and to correct they may take their own."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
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
from .bias import mode_of
from .call import Context
from .family import Family
from .readings import keep, measured
from .reference_design import Design, design, fewest_shots, unit_for, units_for
from .series_fit import layers_of

T = TypeVar("T")

SHARE = 0.1
"""References take this share of all shots. ``python -m benchmarks references`` shows what bias that can reveal."""


@dataclass(eq=False)
class Subject:
    """Work whose values the references are to vouch for.

    Attributes:
        shots: The shots that its precision stands for.
        points: Where its values are wanted, or None if that is wherever it measures.
        kin: The families of its series, which share their references.
        ceiling: The most shots that it may take, without readout calibrations.
        price: The shots that it may need for its own values.
        bounds: The ``(parameters, 2)`` limits that no circuit of a check may leave.
        once: Whether only its first round has references, so that a plan can be exact.
        targets: The error bars that take the place of its precision, by the observable's key.
    """

    context: Context
    observables: Sequence[Observable]
    shots: int
    points: np.ndarray | None = None
    kin: Sequence[Family] = ()
    ceiling: float = math.inf
    price: int = 0
    bounds: np.ndarray | None = None
    once: bool = False
    targets: Mapping[str, float] = field(default_factory=dict)

    @property
    def mode(self) -> str:
        return mode_of(self.context.options, self.context.family) if self.context.prices and self.observables else "off"

    @property
    def references(self) -> References:
        return self.context.family.references

    @property
    def shared(self) -> list[References]:
        """Its own references, and those of the other depths of its series."""
        return [family.references for family in dict.fromkeys([self.context.family, *self.kin])]

    @property
    def group(self) -> Hashable:
        """A key that is equal for the subjects that share their references."""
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


class Cargo(NamedTuple):
    """The ``need`` of a subject in some round, which has so many ``shots``. Its job takes these ``units``."""

    subject: Subject
    need: Need | None
    shots: int
    units: Sequence[int]

    @property
    def room(self) -> float:
        """The shots that the subject's ceiling leaves for references, after this need and its own values."""
        subject, need = self.subject, self.need
        if need is None or need.training or need.ahead:
            return subject.room(self.shots + subject.price * (need is not None))
        return subject.room(max(subject.price - subject.context.account.worked, self.shots))


class Rider(NamedTuple):
    """The references that go along with a ``cargo``, and the ``need`` that measures them."""

    cargo: Cargo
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
            own = [(by_account[account], need) for need, account in ask.needs if account in by_account]
            sizes, groups = [subject.context.device.size_of(need) for subject, need in own], defaultdict(list)
            whole, usual = sum(shots for shots, _ in sizes), min((unit for _, unit in sizes), default=0)
            units = units_for(usual, whole)
            for (subject, need), (shots, _) in zip(own, sizes, strict=True):
                groups[subject.group].append(Cargo(subject, need, shots, units))
            riders = [rider for cargoes in groups.values() for rider in _riding(cargoes, afresh=ask.only)]
            replies = yield from carried(ask, riders)
            for cargo in (cargo for cargoes in groups.values() for cargo in cargoes):
                cargo.subject.references.work += cargo.shots
            by_account = {account: each for account, each in by_account.items() if not each.once}


def _riding(cargoes: list[Cargo], *, afresh: bool) -> list[Rider]:
    """Return the references for the cargoes of one series."""
    first, prices = cargoes[0].subject, cargoes[0].subject.context.device
    decision = prices.decided_with(cast(Need, cargoes[0].need), "references", partial(_due, cargoes, afresh))
    if decision is None:  # The round comes from a store that has none.
        first.references.note = "the samples come from a store that has no references"
        return []
    shots, renews = decision
    for each in first.shared if renews else ():
        each.work = each.sent = 0
    return [] if shots is None else riders_for(cargoes, shots, afresh=afresh)


def _due(cargoes: list[Cargo], afresh: bool) -> tuple[int | None, bool]:
    """Return the shots of references to send, or None if none are due, and whether they renew old ones."""
    first, context = cargoes[0].subject, cargoes[0].subject.context
    shared, now = [] if afresh else first.shared, sum(each.shots for each in cargoes)
    rounds = [readings for each in shared for readings in each.rounds if readings.shots]
    latest = max(rounds, key=lambda readings: readings.taken_at, default=None)
    renews = latest is not None and (
        time.time() - latest.taken_at > LIFE
        or (context.device.calibrated_at() or 0) > (latest.calibrated_at or math.inf)
    )
    work, sent = (sum(getattr(each, name) for each in shared if not renews) for name in ("work", "sent"))
    owed, most = first.budget(work + now) - sent, now // 3 if sent or first.mode == "check" else math.inf
    circuit = context.family.circuit
    if not sent:  # The first may be as large as the smallest reference is.
        owed = max(owed, fewest_shots(circuit, unit_for(circuit, 0, cargoes[0].units, first.shots)))
    is_new = {term for readings in rounds for term in readings.terms}.isdisjoint(all_terms(first.observables))
    # They come in lumps, as each brings circuits to build. A lump is at most a quarter of its job.
    if sent and (owed <= 0 or (owed < min(most, sent / 2) and not is_new)):
        return None, False
    return max(math.floor(min(owed, most, sum(each.room for each in cargoes))), 0), renews


def riders_for(cargoes: list[Cargo], shots: int, *, afresh: bool = False) -> list[Rider]:
    """Return references of so many shots in all. A series has them at its ends, and to correct also in the middle."""
    first = cargoes[0]
    if first.subject.kin:
        cargoes = sorted(cargoes, key=lambda cargo: layers_of(cargo.subject.context.family).depth)
    least = fewest_shots(first.subject.context.family.circuit, first.units[-1])
    count = max(min(len(cargoes), 2 + (first.subject.mode == "correct"), shots // least), 1)
    places = np.linspace(0, len(cargoes) - 1, count).round().astype(int) if count > 1 else [len(cargoes) // 2]
    return [rider for place in places if (rider := _rider(cargoes[place], shots // count, afresh))]


def _rider(cargo: Cargo, shots: int, afresh: bool) -> Rider | None:
    subject, need, context = cargo.subject, cargo.need, cargo.subject.context
    references, circuit = subject.references, context.family.circuit
    reference_shots = need.reference_shots if need else subject.shots
    unit = unit_for(circuit, shots, cargo.units, reference_shots) if subject.shots else 0
    if references.refused:
        return None
    if subject.shots and shots < fewest_shots(circuit, unit):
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
    points, bounds = subject.points, subject.bounds if subject.mode == "check" else None
    if points is None:
        rng = np.random.default_rng(context.family.seed)
        points = (
            need.points
            if isinstance(need, Expectations)
            else rng.uniform(-np.pi, np.pi, (8, context.family.num_parameters))
        )
    found = (
        design(context, sizes, points, shots, unit, reference_shots, afresh=afresh, bounds=bounds) if sizes else None
    )
    if found is None:
        references.sent += shots  # The search is tried again when as many would be due.
        references.note = "no Clifford circuit that may be run was found to give them a known value"
    elif found.need is not None:
        return Rider(cargo, found, replace(found.need, rides=need is not None and subject.mode == "check"))
    else:
        keep(context.family, found.unmeasured)
    return None


def carried(ask: Ask, riders: list[Rider]) -> Rounds[list[Any]]:
    """Run one round with these riders, keep their readings, and return the replies to the round's own needs."""
    count = len(ask.needs)
    replies = yield ask._replace(
        needs=[*ask.needs, *((each.need, each.cargo.subject.context.account) for each in riders)]
    )
    own, theirs = replies[:count], replies[count:]
    if refusal := next((each for each in theirs if isinstance(each, PointsRefused)), None):
        own = (yield ask) if count else []
        for references in (each.cargo.subject.references for each in riders):
            if not any(isinstance(each, PointsRefused) for each in own):
                references.note, references.refused = f"the device refuses them ({refusal})", True
        theirs = [None] * len(riders)
    replied = {id(need): reply for (need, _), reply in zip(ask.needs, own, strict=True)}
    for (cargo, found, need), samples in zip(riders, theirs, strict=True):
        context, references = cargo.subject.context, cargo.subject.references
        family, beside = context.family, replied.get(id(cargo.need))
        references.sent += max(int(np.sum(need.shots)), 1)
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
