"""What a route or a trainer may ask to have measured. A need turns itself into requests, and their records back."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from qiskit import QuantumCircuit

from ..circuits.folded import FoldedCircuit
from ..devices.base import Device
from ..devices.requests import Record, Request, Run
from ..paulis import Group, Term, group_terms, make_term, positions
from ..worker import Sequel
from .samples import Samples

T = TypeVar("T")


class Outcome(NamedTuple):
    """What one request gave.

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
    def recalibrate(self) -> bool:
        """Whether the readout must be calibrated anew first."""

    @property
    def sequel(self) -> Sequel:
        """Whether the call will need another round."""

    def requests(self, device: Device) -> list[Request]: ...

    def result(self, device: Device, outcomes: list[Outcome]) -> Any: ...


Steps = Generator[Need, Any, T]
"""Work that yields each of its needs, is sent that need's result, and returns a ``T``."""


def circuits_per_basis(device: Device | None, terms: tuple[Term, ...]) -> np.ndarray:
    """How many circuits the device runs for each basis of ``terms``."""
    alone = device is not None and device.one_term_per_circuit
    return np.array([len(group.terms) if alone else 1 for group in group_terms(terms)], dtype=int)


@dataclass(frozen=True, eq=False)
class Expectations:
    """Values of ``terms`` at ``points``. The result is :class:`Samples`.

    Attributes:
        shots: For every circuit, or ``(points, bases, levels)`` for each its own.
        reference_shots: The shots that the precision stands for.
        wanted: ``(points, bases, levels)`` marks the circuits to run, for an answer; these come with
            covariances. Without it every circuit is run, for training.
    """

    circuit: FoldedCircuit
    terms: tuple[Term, ...]
    points: np.ndarray
    shots: int | np.ndarray
    reference_shots: int
    wanted: np.ndarray | None = None
    recalibrate: bool = False
    sequel: Sequel = Sequel.SURE

    def _places(self, device: Device) -> list[tuple[int, list[list[int]]]]:
        """For each number of shots, the ``(point, group, level)`` of the circuits that take it."""
        widths = circuits_per_basis(device, self.terms)
        shape = (len(self.points), len(widths), len(self.circuit.factors))
        wanted, shots = (
            np.repeat(np.broadcast_to(array, shape), widths, axis=1)
            for array in (True if self.wanted is None else self.wanted, self.shots)
        )
        return [(each, np.argwhere(wanted & (shots == each)).tolist()) for each in np.unique(shots[wanted]).tolist()]

    def requests(self, device: Device) -> list[Request]:
        circuit, groups, training = self.circuit, group_terms(self.terms), self.wanted is None
        if device.one_term_per_circuit:
            groups = tuple(Group(term, (term,)) for group in groups for term in group.terms)
        pairs = (
            [circuit.related_pairs(group.terms) for group in groups] if device.needs_pairs and not training else None
        )
        return [
            Request(
                circuit.key,
                circuit.circuits,
                circuit.layout,
                groups,
                [Run(level, group, self.points[point]) for point, group, level in places],
                shots,
                self.reference_shots,
                output="moments" if training else "covariance",
                spread=training,
                pairs=pairs,
                copies=circuit.copies(shots, self.reference_shots),
                variants=circuit.variants,
                twirled=circuit.twirled,
                durations=circuit.durations,
                injected=circuit.injected,
            )
            for shots, places in self._places(device)
        ]

    def result(self, device: Device, outcomes: list[Outcome]) -> Samples:
        columns = [positions(group.terms, self.terms) for group in outcomes[0].request.groups]
        means = np.full((len(self.points), len(self.circuit.factors), len(self.terms)), np.nan)
        variances = means.copy()
        covariances: dict[tuple[int, int, int], np.ndarray | None] = {}
        for (_, places), outcome in zip(self._places(device), outcomes, strict=True):
            for (point, group, level), record in zip(places, outcome.records, strict=True):
                means[point, level, columns[group]] = record["means"]
                variances[point, level, columns[group]] = record["variances"]
                if "covariance" in record or "unknown_covariance" in record:
                    covariances[point, level, group] = record.get("covariance")
        share = 0.0 if device.calibrates else 1 / int((~np.isnan(means).all(axis=(1, 2))).sum())
        readout = np.max([outcome.readout for outcome in outcomes], axis=0)
        return Samples(self.terms, means, variances, columns, covariances, readout, share)


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Single shots in given bases. The result is ``(levels, points, bases, shots, qubits)`` bits, and the outcome.

    Attributes:
        circuits: One for each level of ``source``: its own, or those with other parameters, as ``kind`` says.
        inputs: Per level, the ``(points, parameters)`` values.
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
                spread=True,
                twirled=self.source.twirled,
                durations=self.source.durations,
                injected=self.source.injected,
                settings=list(self.bases.repeat(self.shots, axis=1)) if drawn else None,
            )
        ]

    def result(self, device: Device, outcomes: list[Outcome]) -> tuple[np.ndarray, Outcome]:
        (outcome,), (points, bases, qubits), levels = outcomes, self.bases.shape, len(self.circuits)
        bits = np.array([record["bits"] for record in outcome.records])
        if outcome.request.settings is not None:
            bits = bits[:, : bases * self.shots].reshape(points, levels, bases, -1, qubits).swapaxes(1, 2)
        return bits.reshape(points, bases, levels, -1, qubits).transpose(2, 0, 1, 3, 4).copy(), outcome
