"""PUBs of one family and precision become one query, and its answers become their results."""

from __future__ import annotations

import math
import time
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit.primitives import DataBin, PubResult

from ..errors import warn
from ..extrapolation.curves import BOUNDED
from ..extrapolation.factories import apply_factory, name_of
from ..extrapolation.uncertainty import WIDEST_ERROR, Fault, cut_to_range, within_range
from ..inputs.pubs import Pub
from ..paulis import Observable
from ..policy.answers import METHOD_NAMES, SOURCES, Answers, Method
from ..policy.family import Family
from ..policy.query import Item, Query
from .marking import apply_marks


@dataclass
class _Member:
    position: Hashable
    shape: tuple[int, ...]
    rows: slice
    constants: np.ndarray
    bounds: np.ndarray
    circuit_metadata: dict[str, Any]


@dataclass
class PubGroup:
    """The PUBs of one family and precision. Points are never merged: a point that is asked twice is sampled twice."""

    family: Family
    precision: float
    relatives: Sequence[Family] = ()
    before: Family | None = None
    _members: list[_Member] = field(default_factory=list)
    _points: list[np.ndarray] = field(default_factory=list)
    _wanted: dict[str, tuple[Observable, list[np.ndarray], list[np.ndarray]]] = field(default_factory=dict)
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
        constants = np.array([observable.constant for observable in pub.observables])[observable_of]
        bounds = np.array([observable.bound for observable in pub.observables])[observable_of]
        own = slice(self._size, self._size + size)
        self._members.append(_Member(position, pub.shape, own, constants, bounds, dict(pub.circuit.metadata)))
        self._points.append(points)
        self._size += size
        self._count += len(points)

    @property
    def observables(self) -> list[Observable]:
        return [observable for observable, _, _ in self._wanted.values()]

    def query(self, *, one_round: bool = False) -> Query:
        items = [Item(o, np.concatenate(at), np.concatenate(rows)) for o, at, rows in self._wanted.values()]
        return Query(
            np.concatenate(self._points), items, self._size, self.precision, self.relatives, self.before, one_round
        )

    def results(self, answers: Answers, shots: int, extrapolator: Any) -> dict[Hashable, PubResult]:
        """Return the results by position in the call, with ``shots`` divided by how much was measured for each PUB."""
        for observable, _, rows in self._wanted.values() if self.family.marks else ():
            apply_marks(self.family, observable, answers, np.concatenate(rows))
        efforts = [int(answers.measured[member.rows].sum()) for member in self._members] if shots else []
        if not any(efforts):
            efforts = [len(member.constants) for member in self._members]
        total, done, given = sum(efforts) or 1, 0, 0
        results = {}
        for member, effort in zip(self._members, efforts, strict=True):
            done += effort
            share = shots * done // total - given
            given += share
            results[member.position] = self._result(member, answers, share, extrapolator)
        return results

    def _result(self, member: _Member, answers: Answers, shots: int, extrapolator: Any) -> PubResult:
        rows, shape = member.rows, member.shape
        factors = answers.factors
        values, variances, methods = answers.values[rows], answers.variances[rows], answers.methods[rows]
        levels, level_variances = answers.levels[rows], answers.level_variances[rows]
        relative, absolute, faults = answers.uncertainty[rows].T
        readout, bounds, limits = answers.readout[rows], member.bounds, None
        if extrapolator in BOUNDED:
            inside, limits = within_range(values, variances + readout, bounds, self.precision)
            absolute = absolute + np.maximum(np.abs(values) - np.abs(inside) - np.sqrt(variances), 0) ** 2
            values = inside
        model_error = relative * values**2 + absolute
        undetermined = np.sqrt(model_error) > WIDEST_ERROR * bounds
        faults[undetermined & (faults == Fault.NONE)] = Fault.UNDETERMINED  # in the answers too, so that the call warns
        values += member.constants
        levels += member.constants[:, None]
        curves = tuple(sorted(answers.forms))
        if not isinstance(extrapolator, str) and factors[0] < factors[-1]:
            failures = []
            for i in np.flatnonzero(methods != Method.EXACT):
                try:
                    value, variance = apply_factory(extrapolator, factors, levels[i], level_variances[i])
                    # How far it is from the built-in curves, beyond its own noise, is part of its uncertainty.
                    model_error[i] += max((value - values[i]) ** 2 - variance, 0)
                    values[i], variances[i] = value, variance
                except Exception as error:  # the shots are spent, and the built-in curve has its answer ready
                    failures.append(error)
            if failures:
                warn(
                    f"The {name_of(extrapolator)} failed on {len(failures)} of {len(values)} values ({failures[0]}). "
                    "Those are extrapolated as by 'auto'. An exponential factory is steadier with an asymptote."
                )
            curves = curves if failures else ()
        sources = SOURCES
        if not self.family.training.runs:  # an identity needs no shots; it takes the label of the values around it
            sources = np.array(["measured", *SOURCES[1:]])
        stds = np.sqrt(variances + readout + model_error)
        if limits is not None and (wide := (faults > 0) & (stds > WIDEST_ERROR * bounds)).any():
            middle, stds[wide] = cut_to_range(values[wide] - member.constants[wide], stds[wide], limits[wide])
            values[wide] = middle + member.constants[wide]
        data = DataBin(
            evs=values.reshape(shape),
            stds=stds.reshape(shape),
            stds_statistical=np.minimum(np.sqrt(variances + readout), stds).reshape(shape),
            evs_noise_factors=levels.reshape(*shape, len(factors)),
            stds_noise_factors=np.sqrt(level_variances).reshape(*shape, len(factors)),
            shape=shape,
        )
        ages = np.where(methods == Method.EXACT, 0, np.maximum(time.time() - answers.taken_at[rows], 0))
        metadata = {
            "target_precision": self.precision,
            "shots": shots,
            "noise_factors": tuple(factors.tolist()),
            "extrapolator": name_of(extrapolator),
            "curves": curves,
            "source": sources[methods].reshape(shape),
            # Objects take a sixth of the memory, but Runtime's decoder takes a lone one for an encoded array.
            "method": METHOD_NAMES[methods].astype(object if shape and len(methods) else str).reshape(shape),
            "measured": answers.measured[rows].reshape(*shape, len(factors)),
            "unreliable": (faults > 0).reshape(shape),
            "twirled": self.family.preparation.amplification.twirled,
            "age": ages.reshape(shape),
            "job_ids": answers.job_ids,
            "circuit_metadata": member.circuit_metadata,
        }
        return PubResult(data, metadata)
