"""Recognising another provider's gates, by their matrices, as rotations that Qiskit knows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations, product
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import RGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from qiskit.transpiler import Target

from .expansion import STANDARD
from .noise_map import Qubits

SHAPES: dict[str, Callable[..., Gate]] = {
    **{name: STANDARD[name].base_class for name in ("rz", "rx", "ry", "r", "u", "rxx", "ryy", "rzz", "rzx", "cp")},
    "r90": lambda phase: RGate(math.pi / 2, phase),
    "r180": lambda phase: RGate(math.pi, phase),
}
_ANGLES = {"r": 2, "u": 3}
_PROBES = (0.37, 0.91, 1.23)
"""Gates are compared at these angles. They are unrelated, so gates that agree there agree everywhere."""
_UNITS = (1.0, 1 / math.pi, 1 / (2 * math.pi))
"""These factors convert radians to the units that providers use: radians, half turns or turns."""


def same_gate(left: np.ndarray, right: np.ndarray) -> bool:
    """Return whether two matrices are the same gate up to a phase."""
    if left.shape != right.shape:
        return False
    overlap = np.vdot(left, right)
    return bool(abs(overlap) > 1 and np.abs(left * overlap / abs(overlap) - right).max() < 1e-9)


def _matrix(operation: Any) -> np.ndarray | None:
    try:
        return np.asarray(Operator(operation).data)
    except (QiskitError, TypeError, ValueError):  # opaque, or the provider's code refuses these angles
        return None


@dataclass(frozen=True, eq=False)
class TargetGate:
    """A target's gate, under the name that the target lists it by."""

    target: Target
    name: str
    operation: Gate

    @property
    def free(self) -> list[Any]:
        parameters = (p for value in self.operation.params for p in getattr(value, "parameters", ()))
        return list(dict.fromkeys(parameters))

    def at(self, values: Sequence[float]) -> Gate:
        operation = self.operation
        if values:
            holder = QuantumCircuit(operation.num_qubits)
            holder.append(operation, holder.qubits)
            operation = holder.assign_parameters(dict(zip(self.free, values, strict=True))).data[0].operation
        if operation.name == self.name:
            return operation
        named = Gate(self.name, operation.num_qubits, list(operation.params))  # a standard gate cannot be renamed
        named.definition = QuantumCircuit(operation.num_qubits).compose(operation)
        return named

    def is_allowed(self, operation: Gate, qubits: Qubits) -> bool:
        return bool(self.target.instruction_supported(self.name, qubits, parameters=list(operation.params)))


@dataclass(frozen=True, eq=False)
class Match:
    """A target's gate recognised as one of the rotations in ``SHAPES``.

    The gate's i-th free parameter is ``unit`` times the rotation's angle ``places[i]``, or 0 if that is None.
    """

    target_gate: TargetGate
    places: tuple[int | None, ...]
    unit: float

    def at(self, angles: Sequence[float]) -> Gate:
        return self.target_gate.at([0.0 if place is None else self.unit * angles[place] for place in self.places])


class GateMatcher:
    """A target's gates on one or two qubits: those of a fixed matrix, and those that match each of ``SHAPES``.

    ``opaque`` names those with no matrix or definition, which only the provider's own equivalences can lead to.
    """

    def __init__(self, target_gates: Sequence[TargetGate]) -> None:
        fixed = ((target_gate, target_gate.at([0.0] * len(target_gate.free))) for target_gate in target_gates)
        self.fixed = [
            (target_gate, gate, matrix) for target_gate, gate in fixed if (matrix := _matrix(gate)) is not None
        ]
        self.opaque = {target_gate.name for target_gate in target_gates} - {
            target_gate.name for target_gate, _, _ in self.fixed
        }
        self.matches = {
            shape: [s for target_gate in target_gates for s in _matches(target_gate, shape)] for shape in SHAPES
        }

    def as_fixed(self, matrix: np.ndarray, qubits: Qubits) -> Gate | None:
        found = (
            gate
            for target_gate, gate, own in self.fixed
            if same_gate(own, matrix) and target_gate.is_allowed(gate, qubits)
        )
        return next(found, None)

    def as_shape(self, shape: str, angles: Sequence[float], qubits: Qubits) -> Gate | None:
        """Return one native gate for a rotation, or None. Angles move by whole turns to fit the target's bounds."""
        turn = 2 * math.pi
        for match in self.matches[shape]:
            for wrapped in product(*((angle, angle % turn, angle % turn - turn) for angle in angles)):
                if match.target_gate.is_allowed(gate := match.at(wrapped), qubits):
                    return gate
        return None


def _matches(target_gate: TargetGate, shape: str) -> Iterator[Match]:
    """Yield the first way, if any, in which the target's gate is the rotation ``shape``."""
    count, free = _ANGLES.get(shape, 1), len(target_gate.free)
    gate = SHAPES[shape](*_PROBES[:count])
    if not count <= free <= len(_PROBES) or gate.num_qubits != target_gate.operation.num_qubits:
        return
    for places, unit in product(dict.fromkeys(permutations([*range(count), *[None] * (free - count)])), _UNITS):
        matrix = _matrix((match := Match(target_gate, places, unit)).at(_PROBES))
        if matrix is not None and same_gate(matrix, gate.to_matrix()):
            yield match
            return
