"""A circuit with depolarising noise as few sparse Pauli transfer matrices.

A Pauli on a gate's qubits is numbered in base 4, with the digits I, X, Y, Z and the first qubit lowest. Gates in a row
on the same qubits are multiplied out, so the paths that open and cancel inside a transpiled or folded gate never exist.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from qiskit.circuit import ParameterExpression, ParameterVector, QuantumCircuit

from ..circuits.angles import affine, evaluate
from ..circuits.noise_map import Qubits, located
from ..circuits.rotations import AXES
from ..surrogates.features import Angle
from .transfer import gate_matrices

_ROUNDING = 1e-12
"""Smaller entries of a transfer matrix are what rounding leaves of a zero, as in the cosine of a right angle."""
_START = np.outer([1.0, 0.0, 0.0, 1.0], [1.0, 0.0, 0.0, 0.0])
"""This matrix prepares a qubit in the state 0. Read backwards, it turns I and Z into I, and ends a path at X or Y."""

GateError = Callable[[str, Qubits], float]
"""A function from a gate's name and qubits to its average infidelity."""


@dataclass(frozen=True, eq=False)
class FusedGate:
    """The entries of a transfer matrix that are not zero, in the order of their rows.

    Attributes:
        qubits: The qubits that it acts on.
        rows: For each entry, the Pauli after the gate.
        columns: For each entry, the Pauli before the gate.
        values: The entries, with shape ``(entries, points)``, or ``(entries, 1)`` if the gate has no parameters.
    """

    qubits: Qubits
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, qubits: Qubits, matrix: np.ndarray) -> FusedGate:
        """Return the gate with this matrix, or with this stack of one matrix for each point."""
        stack = matrix.reshape(-1, *matrix.shape[-2:])
        rows, columns = np.nonzero(_present(stack))
        return cls(qubits, rows, columns, np.ascontiguousarray(stack[:, rows, columns].T))

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of entries in each row."""
        return np.bincount(self.rows, minlength=4 ** len(self.qubits))

    @cached_property
    def merges(self) -> bool:
        """Whether two Paulis after the gate can come from the same Pauli before it."""
        return len(set(self.columns.tolist())) < len(self.columns)

    @cached_property
    def prepares(self) -> bool:
        """Whether another Pauli can come from the identity, which takes the preparation of a qubit."""
        return bool(self.rows[self.columns == 0].any())

    @cached_property
    def pattern(self) -> tuple[tuple[int, int], ...]:
        """The row and column of each entry, in a form that can be hashed."""
        return tuple(zip(self.rows.tolist(), self.columns.tolist(), strict=True))


@dataclass(frozen=True)
class NoisyGates:
    """A circuit's gates, each with its qubits and noisy transfer matrix.

    A rotation with parameters has three matrices, for 1, cosine and sine, and the position of its angle in ``angles``.
    """

    width: int
    gates: list[tuple[Qubits, np.ndarray, int | None]]
    angles: list[Angle | ParameterExpression]

    @classmethod
    def of(cls, circuit: QuantumCircuit, error_of: GateError) -> NoisyGates:
        """Read a circuit, with depolarising noise of the infidelity ``error_of`` after each gate.

        Raises:
            ValueError: If an instruction is no standard gate, or has parameters and is no Pauli rotation.
        """
        gates: list[tuple[Qubits, np.ndarray, int | None]] = []
        angles: dict[ParameterExpression, int] = {}
        error_of = cache(error_of)
        for item, qubits in located(circuit.assign_parameters(ParameterVector("point", circuit.num_parameters))):
            name = item.name
            if name in ("barrier", "delay", "global_phase"):
                continue
            error = error_of(name, qubits)
            if not item.is_standard_gate():
                raise ValueError(f"Gates must be standard gates, got '{name}' on qubits {qubits}. Transpile it away.")
            if not item.is_parameterized():
                gates.append((qubits, _noisy_matrices(name, tuple(map(float, item.params)), error), None))
            elif name in AXES:
                angle = angles.setdefault(item.params[0], len(angles))
                gates.append((qubits, _noisy_matrices(name, None, error), angle))
            else:
                raise ValueError(f"Parameters must be in Pauli rotations, got one in '{name}'. Bind it first.")
        return cls(circuit.num_qubits, gates, [affine(angle) or angle for angle in angles])

    def fused(self, points: np.ndarray) -> list[FusedGate]:
        """Return the fused gates at these points. The first gate on each qubit includes its preparation.

        A run of one-qubit gates joins the wider gate after it if it opens no paths, or if it lies between two wider
        gates on the same qubits. Any other run stays apart, so that paths are merged before they branch again.
        """
        runs = dict.fromkeys(range(self.width), _START)
        blocks: list[tuple[Qubits, np.ndarray]] = []
        latest: dict[int, int] = {}
        for qubits, matrix in self._at(points):
            if len(qubits) == 1:
                runs[qubits[0]] = matrix @ runs[qubits[0]] if qubits[0] in runs else matrix
                continue
            index = latest.get(qubits[0])
            if index is not None and [latest.get(q) for q in blocks[index][0]] == [index] * len(qubits):
                order, before = blocks[index]
                if set(order) == set(qubits):
                    blocks[index] = order, _reordered(matrix, qubits, order) @ _taken(runs, order) @ before
                    continue
            blocks += [((q,), runs.pop(q)) for q in qubits if q in runs and _present(runs[q]).sum(axis=1).max() > 1]
            latest.update(dict.fromkeys(qubits, len(blocks)))
            blocks.append((qubits, matrix @ _taken(runs, qubits)))
        return [FusedGate.of(*block) for block in (*blocks, *(((q,), run) for q, run in runs.items()))]

    def _at(self, points: np.ndarray) -> Iterator[tuple[Qubits, np.ndarray]]:
        angles = evaluate(self.angles, points)
        if not np.isfinite(angles).all():
            point = points[np.isfinite(angles).all(axis=1).argmin()]
            raise ValueError(f"Angles must be finite, got one that is not at the parameter values {point}.")
        waves = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)]).T
        for qubits, matrix, angle in self.gates:
            yield qubits, matrix if angle is None else _turned(matrix, waves[angle])


def _present(matrix: np.ndarray) -> np.ndarray:
    """Return which entries of a matrix, or of any in a stack, are not zero."""
    return (np.abs(matrix) > _ROUNDING).reshape(-1, *matrix.shape[-2:]).any(axis=0)


def _turned(parts: np.ndarray, waves: np.ndarray) -> np.ndarray:
    return (waves @ parts.reshape(3, -1)).reshape(*waves.shape[:-1], *parts.shape[1:])


def _taken(runs: dict[int, np.ndarray], qubits: Qubits) -> np.ndarray:
    """Remove the runs on ``qubits``, and return their tensor product."""
    product = np.ones((1, 1))
    for qubit in qubits:
        run = runs.pop(qubit) if qubit in runs else _ideal_matrices("id", ())
        both = run[..., :, None, :, None] * product[..., None, :, None, :]
        product = both.reshape(*both.shape[:-4], 4 * product.shape[-1], -1)
    return product


def _reordered(matrix: np.ndarray, qubits: Qubits, order: Qubits) -> np.ndarray:
    """Return the matrix of a gate on ``qubits`` with its digits in the order ``order``."""
    if qubits == order:
        return matrix
    paulis = np.arange(matrix.shape[-1])
    own = sum((paulis >> 2 * order.index(qubit) & 3) << 2 * i for i, qubit in enumerate(qubits))
    return matrix[..., own, :][..., own]


@lru_cache(maxsize=1 << 14)
def _noisy_matrices(name: str, params: tuple[float, ...] | None, error: float) -> np.ndarray:
    """Return a gate's transfer matrix, or without ``params`` a rotation's three, followed by depolarising noise."""
    matrices = _ideal_matrices(name, params).copy()
    matrices[..., 1:, :] *= max(1 - error / (1 - matrices.shape[-1] ** -0.5), 0.0)
    return matrices


@lru_cache(maxsize=4096)
def _ideal_matrices(name: str, params: tuple[float, ...] | None) -> np.ndarray:
    if params is not None and name in AXES:
        return _turned(_ideal_matrices(name, None), np.array([1.0, np.cos(params[0]), np.sin(params[0])]))
    return gate_matrices(name, params).round(15)
