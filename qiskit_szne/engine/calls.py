"""Turning the PUBs of one call into queries, and their answers into its result."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from qiskit.primitives import PrimitiveResult, PubResult

from ..circuits.expansion import NeedsValues
from ..execution.ledger import check_call_size
from ..execution.progress import tracked
from ..inputs.pubs import Pub
from ..options import shots_for
from ..policy.family import Family
from ..worker import Pausable
from .binding import bound_pubs, joined
from .engine import Engine
from .marking import foresee, warn_of_faults
from .pub_groups import PubGroup


class PubCall:
    """One call's PUBs. It is built on the caller's thread, which refuses bad input, and answered on the worker's."""

    def __init__(self, engine: Engine, pubs: list[Pub], *, one_round: bool) -> None:
        self._engine, self.pubs, self._one_round = engine, pubs, one_round
        self._families: dict[int, tuple[Family, list[int]]] = {}
        self._groups: dict[tuple[str, float], PubGroup] = {}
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
            foresee(group.family, group.observables, engine.device)

    def _check_servable(self, pub: Pub) -> None:
        device, prices = self._engine.device, self._engine.prices
        if device is None or prices is None:
            return
        if not pub.precision and not device.exact:
            raise ValueError(
                "precision must be above 0 on a device that takes shots, got 0. Leave it out, or pass 1/sqrt(shots)."
            )
        if device.draws_shots and any(observable.terms for observable in pub.observables) and len(pub.points):
            check_call_size(shots_for(pub.precision) * len(self._engine.options.noise_factors))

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
        if (key := (family.key, pub.precision)) not in self._groups:
            relatives = [before, *registry.relatives(family)] if before else registry.relatives(family)
            self._groups[key] = PubGroup(family, pub.precision, relatives, before)
        self._groups[key].add(position, pub, points)

    def steps(self) -> Pausable[PrimitiveResult]:
        groups, extrapolator = list(self._groups.values()), self._engine.options.extrapolator
        found = yield from self._engine.answer(
            [(group.family, group.query(one_round=self._one_round)) for group in groups]
        )
        results: dict[Hashable, PubResult] = {}
        for group, (answers, shots) in zip(groups, found, strict=True):
            results |= group.results(answers, shots, extrapolator)
        for position, parts in self._bound.items():
            own = [(rows, results[position, number]) for number, (rows, _) in enumerate(parts)]
            results[position] = joined(own, self.pubs[position].shape)
        warn_of_faults([answers for answers, _ in found])
        job_ids = tuple(dict.fromkeys(job_id for answers, _ in found for job_id in answers.job_ids))
        return PrimitiveResult([results[i] for i in range(len(self.pubs))], {"version": 2, "job_ids": job_ids})
