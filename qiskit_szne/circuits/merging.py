"""Merging a run of one-qubit gates into few factors, since time and upload grow with each that a samplex holds."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction, QuantumCircuit
from qiskit.compiler import transpile

from .expansion import STANDARD

_AXES = {"rz": np.diag([1.0, -1.0]), "rx": np.array([[0.0, 1.0], [1.0, 0.0]])}
TOLERANCE = 1e-11
"""Angles and matrix entries this close count as equal: it exceeds a long run's rounding, far below any precision."""


class Turn(NamedTuple):
    """A rotation, ``"rz"`` or ``"rx"``, by an angle with parameters."""

    axis: str
    angle: Any


def merged(run: Sequence[CircuitInstruction]) -> list[Any]:
    """Return matrices and :class:`Turn` rotations, in time order, whose product is the run's up to a phase."""
    return _merged(tuple((item.name, *item.params) for item in run))


@lru_cache(maxsize=4096)
def _merged(run: tuple[tuple[Any, ...], ...]) -> list[Any]:
    gates, constant = list[Any](), np.eye(2)
    for name, *values in (step for gate in run for step in _rotations(gate)):
        if not _has_parameters(values):
            constant = STANDARD[name].base_class(*values).to_matrix() @ constant
            continue
        # If the gates so far turn its axis into X or Z, the rotation can go first, and they go on merging.
        axis = constant.conj().T @ _AXES[name] @ constant
        overlaps = {other: np.vdot(matrix, axis).real / 2 for other, matrix in _AXES.items()}
        turned = max(overlaps, key=lambda other: abs(overlaps[other]))
        if np.abs(axis - np.sign(overlaps[turned]) * _AXES[turned]).max() < TOLERANCE:
            gates.append(Turn(turned, values[0] if overlaps[turned] > 0 else -values[0]))
        else:
            gates += [*_unless_identity(constant), Turn(name, values[0])]
            constant = np.eye(2)
    return gates + _unless_identity(constant)


def _has_parameters(values: Sequence[Any]) -> bool:
    return any(getattr(value, "parameters", None) for value in values)


def _rotations(gate: tuple[Any, ...]) -> list[tuple[Any, ...]]:
    name, *values = gate
    if name in _AXES or not _has_parameters(values):
        return [gate]
    circuit = QuantumCircuit(1)
    circuit.append(STANDARD[name].base_class(*values), [0])
    return [(item.name, *item.params) for item in transpile(circuit, basis_gates=list(_AXES), optimization_level=0)]


def _unless_identity(matrix: np.ndarray) -> list[np.ndarray]:
    return [matrix] if np.abs(matrix - matrix[0, 0] * np.eye(2)).max() > TOLERANCE else []
