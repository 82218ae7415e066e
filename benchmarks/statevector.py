"""Noise-free values at thousands of points at once. ``StatevectorEstimator`` takes milliseconds for each."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import Operator, SparsePauliOp

from qiskit_szne.circuits.angles import affine, evaluate


def statevectors(circuit: QuantumCircuit) -> Callable[[np.ndarray], np.ndarray]:
    """The function from ``(points, parameters)`` to the ``(amplitudes, points)`` states, up to their phases."""
    numbered = circuit.assign_parameters(ParameterVector("x", circuit.num_parameters))
    plain = transpile(numbered, basis_gates=["rx", "ry", "rz", "h", "x", "cx", "cz"], optimization_level=0)
    steps, angles = [], []
    for item in (item for item in plain.data if item.name != "barrier"):
        turns, qubits = item.is_parameterized(), [plain.find_bit(qubit).index for qubit in item.qubits]
        gate = SparsePauliOp.from_operator(
            Operator(item.operation.base_class(np.pi) if turns else item.operation), 0, 0
        )
        steps.append((turns, gate.apply_layout(qubits, plain.num_qubits).to_matrix(sparse=True)))
        angles += [affine(item.params[0]) or item.params[0]] if turns else []

    def states_at(points: np.ndarray) -> np.ndarray:
        halves, states = iter(evaluate(angles, points).T / 2), np.zeros((2**plain.num_qubits, len(points)), complex)
        states[0] = 1
        for turns, matrix in steps:  # A rotation is a mixture of no turn and a half turn.
            turned = matrix @ states
            states = np.cos(half := next(halves)) * states + np.sin(half) * turned if turns else turned
        return states

    return states_at


def noise_free(circuit: QuantumCircuit, observable: SparsePauliOp) -> Callable[[np.ndarray], np.ndarray]:
    """The function from ``(..., parameters)`` points to the observable's values there."""
    states_at, hamiltonian = statevectors(circuit), observable.to_matrix(sparse=True)

    def values(points: np.ndarray) -> np.ndarray:
        states = states_at(np.reshape(points, (-1, np.shape(points)[-1])))
        return np.einsum("ip,ip->p", states.conj(), hamiltonian @ states).real.reshape(np.shape(points)[:-1])

    return values
