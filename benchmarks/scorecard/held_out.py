"""Problems and devices that no constant or rule of the library may be tuned on. They show whether it generalises."""

from __future__ import annotations

from itertools import permutations

import numpy as np
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.circuit.library import n_local, qaoa_ansatz
from qiskit.quantum_info import SparsePauliOp, pauli_basis, random_pauli_list
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error

from qiskit_szne.testing import DensityMatrixSimulator

from ..workloads import Problem, chain


def brickwork(qubits: int, reps: int) -> Problem:
    circuit = n_local(qubits, ["rx", "rz"], "cz", "pairwise", reps=reps, skip_final_rotation_layer=False)
    return Problem(circuit, chain(qubits, XX=0.7, YY=0.3, Z=-0.8))


def rings(qubits: int) -> Problem:
    return Problem(n_local(qubits, "ry", "cz", "circular", reps=2), chain(qubits, XZX=-1.0, Z=-0.6))


def _exchange(circuit: QuantumCircuit, angle: object, first: int) -> None:
    for qubit in range(first, circuit.num_qubits - 1, 2):
        for gate in (circuit.rxx, circuit.ryy, circuit.rzz):
            gate(angle, qubit, qubit + 1)


def xy_quench(qubits: int, steps: int) -> Problem:
    """The imbalance after Trotter steps of an XY chain in a staggered field, from a domain wall."""
    time, circuit = Parameter("t"), QuantumCircuit(qubits)
    circuit.x(range(qubits // 2))
    for _ in range(steps):
        for qubit in (*range(0, qubits - 1, 2), *range(1, qubits - 1, 2)):
            circuit.rxx(time, qubit, qubit + 1)
            circuit.ryy(time, qubit, qubit + 1)
        for qubit in range(qubits):
            circuit.rz(0.5 * (-1) ** qubit, qubit)
    terms = [("Z", [qubit], (1 if qubit < qubits // 2 else -1) / qubits) for qubit in range(qubits)]
    return Problem(circuit, SparsePauliOp.from_sparse_list(terms, qubits))


def heisenberg_layers(qubits: int, layers: int) -> Problem:
    """The Hamiltonian variational ansatz of a Heisenberg chain, from singlets."""
    circuit = QuantumCircuit(qubits)
    circuit.x(range(qubits))
    circuit.h(range(0, qubits, 2))
    circuit.cx(range(0, qubits, 2), range(1, qubits, 2))
    for layer, angle in enumerate(ParameterVector("x", 2 * layers), 1):
        _exchange(circuit, angle, layer % 2)
    return Problem(circuit, chain(qubits, XX=1.0, YY=1.0, ZZ=1.0))


def hubbard_uccsd() -> Problem:
    """UCCSD for two electrons on an open chain of three sites, with U = 2t, in the basis of the free orbitals."""
    from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
    from qiskit_nature.second_q.hamiltonians import ElectronicEnergy
    from qiskit_nature.second_q.mappers import JordanWignerMapper

    levels, orbitals = np.linalg.eigh(-np.eye(3, k=1) - np.eye(3, k=-1))
    orbitals *= np.sign(orbitals[0])
    repulsion, mapper = 2 * np.einsum("ip,iq,ir,is->pqrs", *[orbitals] * 4), JordanWignerMapper()
    energy = mapper.map(ElectronicEnergy.from_raw_integrals(np.diag(levels), repulsion).second_q_op())
    circuit = UCCSD(3, (1, 1), mapper, initial_state=HartreeFock(3, (1, 1), mapper)).decompose(reps=3)
    return Problem(circuit, energy.simplify(atol=1e-9))


def many_terms() -> Problem:
    """200 random Paulis on 5 qubits, whose sizes span two decades."""
    rng = np.random.default_rng(7)
    sizes = rng.choice([-1, 1], 200) * np.geomspace(1, 0.01, 200)
    return Problem(brickwork(5, 2).circuit, SparsePauliOp(random_pauli_list(5, 200, 7, phase=False), sizes).simplify())


def weighted_ring() -> Problem:
    weights = np.random.default_rng(3).uniform(0.3, 1, 5).round(1)
    cost = SparsePauliOp.from_sparse_list([("ZZ", [q, (q + 1) % 5], w) for q, w in enumerate(weights)], 5)
    return Problem(qaoa_ansatz(cost), cost)


def lopsided_pairs(mean: float, qubits: int = 6) -> DensityMatrixSimulator:
    """Each pair has its own error, of this ``mean``, nearly all of it in a few Paulis. Readout errors differ too."""
    rng, noise = np.random.default_rng(11), NoiseModel(["cx", "rz", "sx", "x"])
    labels = pauli_basis(2).to_labels()
    for pair in permutations(range(qubits), 2):
        rates = mean * rng.uniform(0.3, 1.7) * rng.dirichlet(np.full(15, 0.15))
        noise.add_quantum_error(pauli_error(list(zip(labels, [1 - rates.sum(), *rates], strict=True))), "cx", pair)
    for qubit, (zeros, ones) in enumerate(rng.uniform([0.003, 0.01], [0.015, 0.04], (qubits, 2))):
        noise.add_readout_error(ReadoutError([[1 - zeros, zeros], [ones, 1 - ones]]), [qubit])
    return DensityMatrixSimulator(noise_model=noise)
