"""Clifford circuits against a statevector and a density matrix, and the choice of references."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Pauli, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error

from benchmarks import fermions
from qiskit_szne import SurrogateEstimator
from qiskit_szne.circuits.clifford import CliffordForm
from qiskit_szne.circuits.native_gates import NativeGates
from qiskit_szne.circuits.preparation import Prepared, renamed
from qiskit_szne.circuits.reference_search import LargePaths
from qiskit_szne.paulis import make_term

from ..problems import circuits, paulis


def form_of(circuit):
    plain = renamed(circuit, list(circuit.parameters), range(circuit.num_parameters))
    return CliffordForm(Prepared(plain, tuple(range(circuit.num_qubits))), NativeGates())


def term_of(label):
    return make_term(label[::-1], range(len(label)))


@given(circuits(gates=10), st.lists(paulis(), min_size=1, max_size=12), st.integers(0, 99))
def test_a_reference_has_the_values_of_its_statevector(circuit, labels, seed):
    circuit.u(0.3, 0.4, 0.5, 0)
    circuit.r(0.3, 0.2, 1)
    form = form_of(circuit)
    turns = np.random.default_rng(seed).integers(-4, 4, (3, len(form.units)))
    states = [Statevector(form.untied.circuit.assign_parameters(angles)) for angles in turns * form.units]
    exact = [[state.expectation_value(Pauli(label)).real for label in labels] for state in states]
    assert np.allclose(form.trace(turns, list(map(term_of, labels))).values, exact, atol=1e-9)


@given(circuits(), st.integers(0, 99))
def test_at_the_callers_angles_the_untied_circuit_is_the_callers(circuit, seed):
    form, point = form_of(circuit), np.random.default_rng(seed).uniform(-3, 3, 2)
    untied = form.untied.circuit.assign_parameters(form.turns_at(point[None])[0] * form.units)
    assert Statevector(untied).equiv(Statevector(circuit.assign_parameters(point)))


def test_a_term_is_known_only_where_a_reset_or_a_gate_that_is_not_clifford_lets_it_be():
    circuit = QuantumCircuit(3)
    circuit.h([0, 1])
    circuit.cx(1, 2)
    circuit.reset(1)
    circuit.x(1)
    circuit.cs(0, 2)
    labels = ["IZI", "IIX", "ZZI"]
    values = form_of(circuit).trace(np.zeros((1, 0), int), list(map(term_of, labels))).values
    assert values.tolist() == [[-1, 0, 0]]
    assert DensityMatrix(circuit).expectation_value(Pauli("IZI")) == pytest.approx(-1)


@pytest.mark.parametrize("method", ["global", "local"])
def test_the_listed_errors_foretell_where_the_levels_of_a_reference_end(method):
    model, circuit = NoiseModel(basis_gates=["h", "cx", "s"]), QuantumCircuit(3)
    model.add_all_qubit_quantum_error(pauli_error([("IZ", 0.02), ("XI", 0.005), ("YZ", 0.01), ("II", 0.965)]), "cx")
    circuit.h(0)
    circuit.cx([0, 1], [1, 2])
    backend = AerSimulator(noise_model=model, method="density_matrix")
    estimator = SurrogateEstimator(backend, {"folding": {"method": method}, "seed": 1})
    labels, folded = ["XXX", "IZZ", "ZIZ"], estimator._engine.registry.find(circuit)[0].circuit
    levels = []
    for each in folded.circuits[:2]:
        each = each.copy()
        each.save_density_matrix()
        state = backend.run(each).result().data()["density_matrix"]
        levels.append([state.expectation_value(SparsePauliOp(label)).real for label in labels])
    limits = np.array(levels[0]) ** 1.5 / np.array(levels[1]) ** 0.5
    assert np.abs(limits - 1).max() > 0.01
    assert np.allclose(
        np.exp(folded.clifford.trace(np.zeros((1, 0), int), list(map(term_of, labels))).foretold), limits
    )


def references(circuit, terms, point, count):
    form = form_of(circuit)
    paths = LargePaths(form, terms, np.array([point]), np.random.default_rng(0))
    found = paths.references(np.ones(len(terms)), np.zeros(len(terms), int), [()] * len(terms))
    return form, [each.turns for each, _ in zip(found, range(count), strict=False)]


def test_the_largest_paths_come_first_and_keep_the_signs_of_the_callers_angles():
    x, circuit = ParameterVector("x", 2), QuantumCircuit(1)
    circuit.ry(x[0], 0)
    circuit.ry(x[1], 0)
    # Z is cos a cos b - sin a sin b.
    assert np.array_equal(references(circuit, [term_of("Z")], [-1.2, 1.0], 5)[1], [[-1, 1], [0, 0]])
    assert np.array_equal(references(circuit, [term_of("Z")], [0.2, 3.0], 5)[1], [[0, 2], [1, 1]])


@pytest.mark.parametrize("angles", [(0.3, 0.3), (1.2, 0.9)])
def test_one_reference_serves_nearly_all_of_a_hundred_sites(angles):
    terms = [make_term("Z", [site]) for site in range(100)]
    form, turns = references(fermions.ising(100, 6, *angles), terms, [], 1)
    assert np.count_nonzero(form.trace(np.array(turns), terms).values) >= 95
