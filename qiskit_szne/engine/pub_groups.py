"""PUBs of one family and precision become one query, and its answers become their results."""

from __future__ import annotations

import math
import time
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit.primitives import DataBin, PubResult

from ..errors import warn
from ..extrapolation.factories import name_of
from ..inputs.pubs import Pub
from ..options import SurrogateOptions
from ..paulis import Observable
from ..policy.answers import METHOD_NAMES, SOURCES, Answers, Method
from ..policy.error_bars import Values, finish
from ..policy.family import Family
from ..policy.query import Item, Query
from ..policy.series import Series
from .reference_report import reference_report


@dataclass
class _Member:
    position: Hashable
    shape: tuple[int, ...]
    rows: slice
    constants: np.ndarray
    circuit_metadata: dict[str, Any]


@dataclass
class PubGroup:
    """The PUBs of one family and precision. Points are never merged: a point that is asked twice is sampled twice."""

    family: Family
    precision: float
    relatives: Sequence[Family] = ()
    before: Family | None = None
    series: Series | None = None
    _members: list[_Member] = field(default_factory=list)
    _points: list[np.ndarray] = field(default_factory=list)
    _wanted: dict[str, tuple[Observable, list[np.ndarray], list[np.ndarray]]] = field(default_factory=dict)
    _targets: dict[str, float] = field(default_factory=dict)
    _size: int = 0
    _count: int = 0

    def add(self, position: Hashable, pub: Pub, points: np.ndarray) -> None:
        """Add a PUB, whose ``points`` have their parameters in the family's order."""
        size = math.prod(pub.shape)
        point_of, observable_of = pub.indices()
        by_observable = np.argsort(observable_of, kind="stable").reshape(len(pub.observables), -1) if size else ()
        for observable, rows in zip(pub.observables, by_observable, strict=False):
            _, at, places = self._wanted.setdefault(observable.key, (observable, [], []))
            at.append(point_of[rows] + self._count)
            places.append(rows + self._size)
        for observable, target in zip(pub.observables, () if pub.targets is None else pub.targets, strict=False):
            self._targets[observable.key] = min(float(target), self._targets.get(observable.key, math.inf))
        constants = np.array([observable.constant for observable in pub.observables])[observable_of]
        own = slice(self._size, self._size + size)
        self._members.append(_Member(position, pub.shape, own, constants, dict(pub.circuit.metadata)))
        self._points.append(points)
        self._size += size
        self._count += len(points)

    @property
    def observables(self) -> list[Observable]:
        return [observable for observable, _, _ in self._wanted.values()]

    def places(self, known: Mapping[Hashable, np.ndarray]) -> np.ndarray:
        """Return the places of its values in the call, given those of each PUB's by its position."""
        return np.concatenate([known[member.position] for member in self._members])

    def query(self, *, one_round: bool = False) -> Query:
        items = [Item(o, np.concatenate(at), np.concatenate(rows)) for o, at, rows in self._wanted.values()]
        rest = self.relatives, self.before, one_round, self._targets
        points = np.concatenate(self._points)
        return Query(points, items, self._size, self.precision, *rest, series=self.series)

    def values(self, query: Query, answers: Answers, extrapolator: Any) -> Values:
        """Return the values of the answers to its ``query``."""
        values = finish(self.family, query, answers, extrapolator, np.concatenate([m.constants for m in self._members]))
        if values.failures:
            warn(
                f"The {name_of(extrapolator)} failed on {len(values.failures)} of {query.size} values "
                f"({values.failures[0]}). Those are extrapolated as by 'auto'. An exponential factory is steadier with "
                "an asymptote."
            )
        return values

    def results(
        self, query: Query, answers: Answers, values: Values, shots: int, options: SurrogateOptions
    ) -> dict[Hashable, PubResult]:
        """Return the results by position in the call, with ``shots`` divided by how much was measured for each PUB."""
        efforts = [int(answers.measured[member.rows].sum()) for member in self._members] if shots else []
        if not any(efforts):
            efforts = [len(member.constants) for member in self._members]
        total, done, given = sum(efforts) or 1, 0, 0
        results, statistical = {}, values.statistical
        report = reference_report(self.family, query.kin, options, self.observables)
        for member, effort in zip(self._members, efforts, strict=True):
            done += effort
            share = shots * done // total - given
            given += share
            results[member.position] = self._result(member, answers, values, statistical, share, options.extrapolator)
            results[member.position].metadata["references"] = dict(report)
        return results

    def _result(
        self, member: _Member, answers: Answers, values: Values, statistical: np.ndarray, shots: int, extrapolator: Any
    ) -> PubResult:
        rows, shape, factors, methods = member.rows, member.shape, answers.factors, answers.methods[member.rows]
        own_curves = isinstance(extrapolator, str) or factors[0] == factors[-1] or values.failures
        sources = SOURCES
        if not self.family.training.runs:  # an identity needs no shots; it takes the label of the values around it
            sources = np.array(["measured", *SOURCES[1:]])
        data = DataBin(
            evs=values.evs[rows].reshape(shape).copy(),
            stds=values.stds[rows].reshape(shape).copy(),
            stds_statistical=statistical[rows].reshape(shape),
            evs_noise_factors=(answers.levels[rows] + member.constants[:, None]).reshape(*shape, len(factors)),
            stds_noise_factors=np.sqrt(answers.level_variances[rows]).reshape(*shape, len(factors)),
            shape=shape,
        )
        ages = np.where(methods == Method.EXACT, 0, np.maximum(time.time() - answers.taken_at[rows], 0))
        metadata = {
            "target_precision": answers.precision or self.precision,
            "shots": shots,
            "noise_factors": tuple(factors.tolist()),
            "extrapolator": name_of(extrapolator),
            "curves": tuple(sorted(answers.forms)) if own_curves else (),
            "source": sources[methods].reshape(shape),
            # Objects take a sixth of the memory, but Runtime's decoder takes a lone one for an encoded array.
            "method": METHOD_NAMES[methods].astype(object if shape and len(methods) else str).reshape(shape),
            "measured": answers.measured[rows].reshape(*shape, len(factors)),
            "unreliable": (values.faults[rows] > 0).reshape(shape),
            "bias": answers.bias.size[rows].reshape(shape).copy(),
            "corrected": (answers.bias.corrected[rows] > 0).reshape(shape),
            "twirled": self.family.preparation.amplification.twirled,
            "age": ages.reshape(shape),
            "job_ids": answers.job_ids,
            "circuit_metadata": member.circuit_metadata,
        }
        return PubResult(data, metadata)
