"""Turning the PUBs of one call into queries, and their answers into its result."""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np
from qiskit.primitives import PrimitiveResult, PubResult

from ..circuits.expansion import NeedsValues
from ..execution.ledger import check_call_size
from ..execution.progress import tracked
from ..inputs.pubs import Pub
from ..options import shots_for
from ..policy.error_bars import Values
from ..policy.family import Family
from ..policy.series import Series
from ..policy.targets import likely_shots, targets_of
from ..worker import Pausable
from .binding import bound_pubs, joined
from .engine import Engine
from .joint_errors import JointErrors
from .marking import foresee, warn_of_faults, warn_of_missed_targets
from .pub_groups import PubGroup

_FEW_PARAMETERS = 2
"""A series has at most this many parameters, as its kernel has one length for all of them."""


class PubCall:
    """One call's PUBs. It is built on the caller's thread, which refuses bad input, and answered on the worker's."""

    def __init__(self, engine: Engine, pubs: list[Pub], *, one_round: bool) -> None:
        self._engine, self.pubs, self._one_round = engine, pubs, one_round
        self._families: dict[int, tuple[Family, list[int]]] = {}
        self._groups: dict[tuple[str, float, bool], PubGroup] = {}
        self.errors = JointErrors()
        self._bound: dict[int, list[tuple[np.ndarray, Pub]]] = {}
        for pub in pubs:
            self._check_servable(pub)
        bound = {id(pub.circuit): pub.circuit for pub in pubs if pub.precision and not pub.circuit.num_parameters}
        as_given = engine.options.strategy == "zne" or engine.registry.has_released_store
        self._recovered = {} if as_given else engine.recovery.recover(bound)
        for position, pub in enumerate(tracked(pubs, "Preparing circuits", "PUB")):
            try:
                self._add(position, pub)
            except NeedsValues:
                self._bound[position] = bound_pubs(pub)
                for number, (_, part) in enumerate(self._bound[position]):
                    self._add((position, number), part)
        for group in self._groups.values():
            foresee(group.family, group.observables, engine.device, engine.options)
        self._join_series()

    def _join_series(self) -> None:
        """Give the groups of each series one place to meet. A circuit with training or many parameters is in none."""
        options, known = self._engine.options, dict[Family, Series]()
        if options.extrapolator != "auto" or options.surrogate.kind != "auto" or len(options.noise_factors) == 1:
            return
        for group in self.groups:
            if (family := group.family) not in known and family.num_parameters <= _FEW_PARAMETERS:
                members = [each for each in self._engine.registry.series(family) if not each.training.runs]
                known |= dict.fromkeys(members, Series(members))
            group.series = known.get(family)

    @property
    def groups(self) -> list[PubGroup]:
        return list(self._groups.values())

    def places(self) -> list[np.ndarray]:
        """Return where each group's values stand among the call's, flattened in the order of its PUBs."""
        known, start = dict[Hashable, np.ndarray](), 0
        for position, pub in enumerate(self.pubs):
            known[position] = start + np.arange(math.prod(pub.shape))
            known |= {(position, i): start + rows for i, (rows, _) in enumerate(self._bound.get(position, ()))}
            start += len(known[position])
        return [group.places(known) for group in self.groups]

    def _check_servable(self, pub: Pub) -> None:
        if self._one_round and pub.targets is not None:
            raise ValueError(
                "target_std needs several rounds, as the first shows how many shots it takes, but one_round=True was "
                "given. Pass a precision for this call."
            )
        device, prices = self._engine.device, self._engine.prices
        if device is None or prices is None:
            return
        if not pub.precision and not device.exact:
            raise ValueError(
                "precision must be above 0 on a device that takes shots, got 0. Leave it out, or pass 1/sqrt(shots)."
            )
        if device.draws_shots and any(observable.terms for observable in pub.observables) and len(pub.points):
            shots = shots_for(pub.precision)
            if pub.targets is not None:
                shots = math.ceil(max(map(likely_shots, pub.observables, pub.targets)))
            check_call_size(shots * len(self._engine.options.noise_factors))

    def _add(self, position: Hashable, pub: Pub) -> None:
        registry, before = self._engine.registry, None
        if pub.precision and id(pub.circuit) in self._recovered:
            family, point, before = self._recovered[id(pub.circuit)]
            points = np.tile(point, (len(pub.points), 1))
        else:
            if id(pub.circuit) not in self._families:
                self._families[id(pub.circuit)] = registry.find(pub.circuit)
            family, order = self._families[id(pub.circuit)]
            points = pub.points[:, order]
        if family.preparation.circuit is not None:
            if family.circuit.has_unbound_delays and not family.training.surrogates:
                raise NeedsValues("delay")  # each length has a decay of its own, so the points cannot share one fit
            family.circuit.check(points)
        if (key := (family.key, pub.precision, pub.targets is None)) not in self._groups:
            relatives = [before, *registry.relatives(family)] if before else registry.relatives(family)
            self._groups[key] = PubGroup(family, pub.precision, relatives, before)
        self._groups[key].add(position, pub, points)

    def steps(self) -> Pausable[PrimitiveResult]:
        engine, extrapolator = self._engine, self._engine.options.extrapolator
        queries = [(group.family, group.query(one_round=self._one_round)) for group in self.groups]
        found = yield from engine.answer(queries)
        results, finished = dict[Hashable, PubResult](), list[Values]()
        for group, (family, query), (answers, shots), places in zip(
            self.groups, queries, found, self.places(), strict=True
        ):
            finished.append(values := group.values(query, answers, extrapolator))
            results |= group.results(query, answers, values, shots, engine.options)
            self.errors.add(family, answers, values, places)
            engine.repeats.note(family, query, answers)
            if query.targets:
                warn_of_missed_targets(targets_of(query), values, online=engine.device is not None)
        for position, parts in self._bound.items():
            own = [(rows, results[position, number]) for number, (rows, _) in enumerate(parts)]
            results[position] = joined(own, self.pubs[position].shape)
        warn_of_faults(finished)
        job_ids = tuple(dict.fromkeys(job_id for answers, _ in found for job_id in answers.job_ids))
        return PrimitiveResult([results[i] for i in range(len(self.pubs))], {"version": 2, "job_ids": job_ids})
