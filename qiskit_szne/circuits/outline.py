"""A circuit apart from its angles, so that circuits which were bound before the call can share a family."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, ParameterVector, QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate
from scipy import sparse

from ..surrogates.features import Angle, AngleTable
from .angles import affine
from .expansion import STANDARD, expand, is_library
from .fingerprint import key_without_angles

SAME_ANGLE = 1e-10
"""Angles this close, in radians, count as equal: rounding errors stay below it, and no number of shots resolves it."""


def has_angles(item: CircuitInstruction) -> bool:
    """Return whether the instruction's angles can become ``Parameter`` objects with no change to what it does."""
    if item.is_standard_gate():
        return bool(item.params and item.qubits)
    return item.name == "PauliEvolution" and is_library(item.operation)


@dataclass(frozen=True)
class Skeleton:
    """A circuit with custom operations written out. Circuits that differ only in their angles share a ``key``."""

    circuit: QuantumCircuit
    key: str
    angles: list[Any]

    @classmethod
    def of(cls, circuit: QuantumCircuit, keep: Callable[[Any], bool]) -> Skeleton:
        flat = circuit if all(item.is_standard_gate() for item in circuit.data) else expand(circuit, keep)
        angles = [value for item in flat.data if has_angles(item) for value in item.params]
        return cls(flat, key_without_angles(flat, has_angles), angles)

    def with_angles(self, angles: Sequence[Angle], count: int) -> QuantumCircuit:
        """Return the circuit with ``angles``, which are functions of ``count`` parameters, in place of its own."""
        vector, circuit = ParameterVector("x", count), self.circuit.copy_empty_like()
        values = (_expression(angle, vector) for angle in angles)
        for item in self.circuit.data:
            if has_angles(item):
                old, own = item.operation, [next(values) for _ in item.params]
                if item.is_standard_gate():
                    new = STANDARD[item.name].base_class(*own, label=item.label)
                else:
                    new = PauliEvolutionGate(old.operator, *own, label=old.label, synthesis=old.synthesis)
                item = item.replace(operation=new)
            circuit._append(item)
        return circuit


def _expression(angle: Angle, vector: ParameterVector) -> Any:
    slopes, offset = angle
    parts = [vector[i] if slope == 1 else slope * vector[i] for i, slope in slopes]
    return sum(parts[1:], parts[0] + offset if offset else parts[0]) if parts else offset


@dataclass(frozen=True)
class Outline:
    """How the angles of the skeleton ``key`` follow from a family's parameters.

    It is ``inferred`` if it comes from bound circuits, and not from a circuit with parameters.
    """

    key: str
    angles: list[Angle]
    inferred: bool = False

    @classmethod
    def of(cls, key: str, values: Sequence[Any], inferred: bool = False) -> Outline | None:
        """Build an outline from angles over a family's ``ParameterVector``, or return None unless all are affine."""
        known: dict[Any, Angle | None] = {}
        for value in values:
            if value not in known:
                known[value] = affine(value)
        angles = [angle for value in values if (angle := known[value]) is not None]
        return cls(key, angles, inferred) if len(angles) == len(values) else None

    @cached_property
    def parameters(self) -> set[int]:
        return {index for slopes, _ in self.angles for index, _ in slopes}

    @cached_property
    def _table(self) -> AngleTable:
        return AngleTable(self.angles)

    @cached_property
    def _solver(self) -> Any:
        """The inverse map, ``(parameters, angles)``. If each parameter has an angle to itself, it is read off that."""
        alone = {slopes[0][0]: (i, slopes[0][1]) for i, (slopes, _) in enumerate(self.angles) if len(slopes) == 1}
        shape = max(self.parameters, default=-1) + 1, len(self.angles)
        if alone and alone.keys() == self.parameters:
            columns, slopes = zip(*alone.values(), strict=True)
            return sparse.csr_array((1 / np.array(slopes), (list(alone), columns)), shape)
        return np.linalg.pinv(self.at(np.eye(shape[0])) - self.at(np.zeros((1, shape[0])))).T

    def at(self, points: np.ndarray) -> np.ndarray:
        return self._table.at(points)

    def locate(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the parameters for ``(circuits, angles)`` values, and a mask of the circuits that they reproduce."""
        points = (self._solver @ (angles - self.at(np.zeros((1, 0)))).T).T
        return points, (np.abs(self.at(points) - angles) <= SAME_ANGLE).all(axis=1)
