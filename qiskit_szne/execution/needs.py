"""What a route or a trainer may ask to have measured. A need turns itself into requests, and their records back."""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from qiskit import QuantumCircuit

from ..circuits.folded import FoldedCircuit
from ..devices.base import Device
from ..devices.requests import Record, Request, Run
from ..paulis import Group, Term, group_terms, make_term
from ..shots.grouping import Grouping, usual_grouping
from ..shots.measurement import Measurement
from ..shots.scatter import TwirlScatter
from ..worker import Sequel
from .splitting import join_units

T = TypeVar("T")


class Outcome(NamedTuple):
    """The records of one request, with the readout calibration that applies to them.

    Attributes:
        readout: ``(2, qubits)`` variances of the readout's scale and offset, on the user's qubits.
        signs: ``(2, qubits)`` the corrected values of the outcomes 0 and 1.
    """

    request: Request
    records: list[Record]
    readout: np.ndarray
    signs: np.ndarray


class Need(Protocol):
    @property
    def reference_shots(self) -> int:
        """The shots that the precision stands for."""

    @property
    def recalibrate(self) -> bool:
        """Whether the readout must be calibrated anew first."""

    @property
    def light(self) -> bool:
        """Whether half the usual calibration will do for now."""

    @property
    def training(self) -> bool:
        """Whether its points were chosen here, for a global surrogate."""

    @property
    def ahead(self) -> bool:
        """Whether some of its points were chosen here, for the sake of later calls."""

    @property
    def optional(self) -> bool:
        """Whether the call can do without it. Its result is then None if the caps have no room."""

    @property
    def reference(self) -> bool:
        """Whether its circuits are references."""

    @property
    def rides(self) -> bool:
        """Whether it is left out unless a job that is sent anyway has room for it."""

    @property
    def sequel(self) -> Sequel:
        """Whether the call will need another round."""

    def requests(self, device: Device) -> list[Request]: ...

    def result(self, device: Device, outcomes: list[Outcome]) -> Any: ...


class Wait(NamedTuple):
    """A pause that costs nothing, until the other tasks of the call have had their turn and the task is ``ready``."""

    ready: Callable[[], bool]


Steps = Generator[Need | Wait, Any, T]
"""Work that yields each of its needs, is sent that need's result, and returns a ``T``."""


def circuits_per_basis(device: Device | None, terms: tuple[Term, ...]) -> np.ndarray:
    """Return how many circuits the device runs for each basis of ``terms``."""
    alone = device is not None and device.one_term_per_circuit
    return np.array([len(group.terms) if alone else 1 for group in group_terms(terms)], dtype=int)


@dataclass(frozen=True, eq=False)
class Expectations:
    """A need for the expectation values of ``terms`` at ``points``. Its result is a :class:`Measurement`.

    Attributes:
        shots: One number for all circuits, or a ``(points, bases, levels)`` array with one for each.
        reference_shots: The shots that the precision stands for.
        wanted: ``(points, bases, levels)`` marks the circuits to run; all if it is left out.
        grouping: The bases, if they are not conventional ZNE's.
        unit: If not 0, all shots are multiples of it, and are run as circuits of this many shots.
        training: Whether it is for training, which takes no covariances.
        light: Whether half the usual readout calibration will do for now.
        covariances: Whether the covariances between terms are wanted, outside training.
        optional: Whether the result may be None, if the caps have no room for it.
        ahead: Whether some of its points were chosen for the sake of later calls.
        reference, rides: Whether its circuits are references, and whether those may take no job of their own.
    """

    circuit: FoldedCircuit
    terms: tuple[Term, ...]
    points: np.ndarray
    shots: int | np.ndarray
    reference_shots: int
    wanted: np.ndarray | None = None
    recalibrate: bool = False
    sequel: Sequel = Sequel.SURE
    grouping: Grouping | None = None
    unit: int = 0
    training: bool = False
    light: bool = False
    covariances: bool = True
    optional: bool = False
    ahead: bool = False
    reference: bool = False
    rides: bool = False

    @property
    def runs(self) -> int:
        """How many of the bases, at all points and levels, are marked in ``wanted``."""
        return 0 if self.wanted is None else int(self.wanted.sum())

    def _layout(self, device: Device) -> tuple[Grouping, np.ndarray, np.ndarray]:
        """Return the bases that the device runs, a mask of the circuits wanted, and the shots of each circuit."""
        grouping = self.grouping or usual_grouping(self.terms, device.one_term_per_circuit)
        widths = np.ones(len(grouping.groups), int) if self.grouping else circuits_per_basis(device, self.terms)
        shape = (len(self.points), len(widths), len(self.circuit.factors))
        wanted, shots = (
            np.repeat(np.broadcast_to(array, shape), widths, axis=1)
            for array in (True if self.wanted is None else self.wanted, self.shots)
        )
        shots = (shots + -shots % (self._unit or 1)) * wanted
        if (lacking := self._repeats_due - (shots[wanted] // max(self._unit, 1) - 1).clip(0).sum()) > 0:
            shots.flat[np.flatnonzero(shots)[:lacking]] += self._unit
        return grouping, wanted, shots

    @cached_property
    def _repeats_due(self) -> int:
        return self.circuit.mitigation.repeats_due if self.circuit.mitigation else 0

    @cached_property
    def _unit(self) -> int:
        """The shots of each run, or 0 if a circuit is run whole. A primitive that mitigates is always run in parts."""
        mitigation = self.circuit.mitigation
        return self.unit or (mitigation.unit(self.reference_shots) if mitigation else 0)

    def _places(self, wanted: np.ndarray, shots: np.ndarray) -> list[tuple[int, list[list[int]]]]:
        """Return each number of shots with the ``(point, group, copy, level)`` of the circuits that take it."""
        if not self._unit:
            marks = ((each, wanted & (shots == each)) for each in np.unique(shots[wanted]).tolist())
            return [(each, np.argwhere(own[:, :, None]).tolist()) for each, own in marks]
        counts = shots[wanted] // self._unit
        copies = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        places = np.insert(np.repeat(np.argwhere(wanted), counts, axis=0), 2, copies, axis=1)
        return [(self._unit, places[np.lexsort(places.T[::-1])].tolist())]

    def requests(self, device: Device) -> list[Request]:
        grouping, *marks = self._layout(device)
        with_pairs = device.needs_pairs and self.covariances and not (self.training or self.circuit.mitigation)
        pairs = [self.circuit.related_pairs(group.terms) for group in grouping.groups] if with_pairs else None
        requests = []
        for shots, places in self._places(*marks):
            runs = [Run(level, group, self.points[point], copy) for point, group, copy, level in places]
            requests.append(replace(self.request(grouping.groups, runs, shots), pairs=pairs))
        return requests

    def request(self, groups: Sequence[Group], runs: list[Run], shots: int) -> Request:
        circuit = self.circuit
        return Request(
            circuit.key,
            circuit.circuits,
            circuit.layout,
            groups,
            runs,
            shots,
            self.reference_shots,
            output="covariance" if self.covariances and not self.training else "moments",
            training=self.training,
            copies=1 if self.unit else circuit.copies(shots, self.reference_shots),
            variants=circuit.variants,
            twirled=circuit.twirled,
            durations=circuit.durations,
            injected=circuit.injected,
            factors=circuit.factors.tolist(),
        )

    def result(self, device: Device, outcomes: list[Outcome]) -> Measurement:
        grouping, wanted, shots = self._layout(device)
        pieces: dict[tuple[int, int, int], list[Record]] = {}
        for (_, places), outcome in zip(self._places(wanted, shots), outcomes, strict=True):
            for (point, group, _, level), record in zip(places, outcome.records, strict=True):
                pieces.setdefault((point, level, group), []).append(record)
        twirled, readout = self.circuit.twirled, np.max([outcome.readout for outcome in outcomes], axis=0)
        unit, groups = self._unit, grouping.groups
        if (mitigation := self.circuit.mitigation) and unit:
            runs = {c: (groups[c[2]].terms, np.array([each["means"] for each in own])) for c, own in pieces.items()}
            records = mitigation.records(runs, unit, covariance=self.covariances and not self.training)
        else:
            records = {cell: join_units(own, unit, twirled) if unit else own[0] for cell, own in pieces.items()}
        share = 0.0 if device.calibrates else 1 / int(wanted.any(axis=(1, 2)).sum())
        measured = Measurement.of_records(self.points, grouping, shots.mT, records, readout)
        taken_at = max(float(record["taken_at"]) for outcome in outcomes for record in outcome.records)
        scatter = TwirlScatter.total(
            TwirlScatter.of(own, unit) if unit and twirled else own[0].get("scatter", TwirlScatter())
            for own in pieces.values()
        )
        return replace(measured, own_readout_share=share, taken_at=taken_at, scatter=scatter)


@dataclass(frozen=True, eq=False)
class Snapshots:
    """A need for single shots in given bases. It gives ``(levels, points, bases, shots, qubits)`` bits and the outcome.

    Attributes:
        circuits: One for each level of ``source``: its own, or those with other parameters, as ``kind`` says.
        inputs: The ``(points, parameters)`` values for each level.
        bases: ``(points, bases, qubits)`` with 0, 1, 2 for X, Y, Z.
    """

    source: FoldedCircuit
    kind: str
    circuits: Sequence[QuantumCircuit]
    inputs: Sequence[np.ndarray]
    bases: np.ndarray
    shots: int
    reference_shots: int
    recalibrate: bool = False
    sequel: Sequel = Sequel.SURE
    light = optional = ahead = reference = rides = False
    training = True

    def requests(self, device: Device) -> list[Request]:
        points, bases, qubits = self.bases.shape
        drawn = device.draws_bases(self.circuits[0], self.source.twirled)
        if drawn:  # one run holds all bases of a point
            distinct, which, bases = np.full((points, qubits), 2), np.arange(points), 1
        else:
            distinct, which = np.unique(self.bases.reshape(-1, qubits), axis=0, return_inverse=True)
        settings = [make_term("".join("XYZ"[axis] for axis in row), range(qubits)) for row in distinct]
        runs = [
            Run(level, group, inputs[i // bases])
            for i, group in enumerate(which.ravel().tolist())
            for level, inputs in enumerate(self.inputs)
        ]
        groups = [Group(setting, (setting,)) for setting in settings]
        shots = self.shots * self.bases.shape[1] // bases, self.reference_shots
        return [
            Request(
                f"{self.source.key} {self.kind}",
                self.circuits,
                self.source.layout,
                groups,
                runs,
                *shots,
                output="bits",
                training=True,
                twirled=self.source.twirled,
                durations=self.source.durations,
                injected=self.source.injected,
                factors=self.source.factors.tolist(),
                settings=list(self.bases.repeat(self.shots, axis=1)) if drawn else None,
            )
        ]

    def result(self, device: Device, outcomes: list[Outcome]) -> tuple[np.ndarray, Outcome]:
        (outcome,), (points, bases, qubits), levels = outcomes, self.bases.shape, len(self.circuits)
        bits = np.array([record["bits"] for record in outcome.records])
        if outcome.request.settings is not None:
            bits = bits[:, : bases * self.shots].reshape(points, levels, bases, -1, qubits).swapaxes(1, 2)
        return bits.reshape(points, bases, levels, -1, qubits).transpose(2, 0, 1, 3, 4).copy(), outcome
