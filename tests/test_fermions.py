"""The free-fermion device, against a density matrix."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.quantum_info import DensityMatrix, SparsePauliOp
from qiskit_aer.noise import depolarizing_error, pauli_error

from benchmarks import fermions
from qiskit_szne.paulis import make_term

TERMS = [(letters, range(site, site + len(letters))) for letters in ("Z", "XX", "YY") for site in range(3)]


@given(st.integers(0, 2**32))
def test_it_agrees_with_a_density_matrix(seed):
    rng, circuit, angle = np.random.default_rng(seed), QuantumCircuit(4), Parameter("a")
    depolarizing, dephasing = rng.uniform(0, 0.2, (2, 3))
    for name, site, size in zip(
        rng.choice(["rxx", "ryy", "rz", "x"], 14), rng.integers(3, size=14), rng.normal(size=14), strict=True
    ):
        arguments = {"x": [site], "rz": [size + angle, site]}.get(name, [size * angle, site, site + 1])
        getattr(circuit, name)(*arguments)
    circuit.rz(angle, 3)
    state = DensityMatrix.from_label("0000")
    for item in circuit.assign_parameters([0.7]).data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        state = state.evolve(item.operation, qubits)
        if len(qubits) == 2:
            state = state.evolve(depolarizing_error(depolarizing[qubits[0]], 2).to_quantumchannel(), qubits)
            flip = pauli_error([("Z", dephasing[qubits[0]]), ("I", 1 - dephasing[qubits[0]])]).to_quantumchannel()
            state = state.evolve(flip, qubits[:1]).evolve(flip, qubits[1:])
    truth = [state.expectation_value(SparsePauliOp.from_sparse_list([(p, list(q), 1)], 4)).real for p, q in TERMS]
    terms = tuple(make_term(*each) for each in TERMS)
    found = fermions.chain_values(circuit, terms, np.array([[0.7]]), depolarizing, dephasing)
    np.testing.assert_allclose(found[0], truth, atol=1e-12)


def test_what_is_no_free_fermion_is_refused():
    circuit = QuantumCircuit(3)
    circuit.rxx(0.1, 0, 2)
    with pytest.raises(ValueError, match="on neighbours"):
        fermions.chain_values(circuit, (make_term("Z", [0]),), np.zeros((1, 0)))
