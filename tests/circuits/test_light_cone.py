"""The features that the analysis finds must span the true landscape."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp

from qiskit_szne import SurrogateEstimator
from qiskit_szne.circuits import paths
from qiskit_szne.circuits.folded import Amplification, FoldedCircuit
from qiskit_szne.circuits.native_gates import NativeGates
from qiskit_szne.circuits.preparation import prepare
from qiskit_szne.inputs.observables import read_observables
from qiskit_szne.policy.structure import classify, domain_of
from qiskit_szne.surrogates.features import FeatureSet
from qiskit_szne.testing import noisy_simulator

from ..problems import chain, circuits, exact, ghz, ising, paulis, uniform


def family_of(circuit):
    gates = NativeGates()
    return FoldedCircuit(
        prepare(circuit, range(circuit.num_parameters), gates, 0), gates, Amplification((1, 3), "global"), 0
    )


def structures(circuit, observable):
    terms = read_observables(observable, circuit.num_qubits)[0][0].terms
    return classify(family_of(circuit), terms, insist=False)


@given(circuits(gates=8), paulis())
def test_paths_and_frequencies_each_span_the_landscape(circuit, label):
    (structure,) = structures(circuit, label)
    for monomials in (structure.paths, structure.fourier):
        points = uniform(len(monomials) + 20, radius=20)
        design, truth = FeatureSet([(), *monomials]).at(points), exact(circuit, label, points)
        np.testing.assert_allclose(design @ np.linalg.lstsq(design, truth)[0], truth, atol=1e-6)


@given(circuits(), paulis())
def test_the_domain_is_a_whole_period(circuit, label):
    domain, points = domain_of(family_of(circuit), 2, None), uniform(3)
    for shift in np.diag(domain.highs - domain.lows):
        np.testing.assert_allclose(exact(circuit, label, points + shift), exact(circuit, label, points), atol=1e-9)


@pytest.mark.parametrize("decomposed", [False, True])
def test_commuting_gates_keep_the_cone_of_a_long_chain_short(decomposed):
    circuit, hamiltonian = ising(60)
    found = structures(circuit.decompose("rzz") if decomposed else circuit, hamiltonian)
    assert len(found) == 4  # X and ZZ, inside the chain and at its ends
    assert max(count for structure in found for _, count in structure.cone) == 3
    assert max(len(structure.paths) for structure in found) == 2


def test_the_papers_ansatz_has_two_to_nine_paths_per_term():
    circuit = efficient_su2(6, reps=2, entanglement="linear", skip_final_rotation_layer=True)
    sizes = [len(structure.paths) for structure in structures(circuit, chain(6, ZZ=1, X=1))]
    assert (min(sizes), max(sizes)) == (2, 9)


def test_ghz_has_every_frequency_up_to_its_size():
    (structure,) = structures(*ghz(100))
    assert not structure.dense
    assert len(structure.fourier) == 200


def test_a_deep_circuit_is_given_up():
    assert structures(efficient_su2(12, reps=8), chain(12, ZZ=1, X=1)) is None


def test_the_steps_of_all_searches_in_a_circuit_are_bounded(monkeypatch):
    steps, search = [], paths._pauli_paths
    monkeypatch.setattr(paths, "_pauli_paths", lambda *given: steps.append((found := search(*given))[1]) or found)
    field, circuit = Parameter("h"), QuantumCircuit(6)
    for _ in range(15):
        circuit.rx(field, range(6))
        circuit.rzz(0.4, range(5), range(1, 6))
    terms = [SparsePauliOp.from_sparse_list([("ZZ", pair, 1)], 6) for pair in combinations(range(6), 2)]
    SurrogateEstimator(noisy_simulator(depolarizing=(0, 0.001))).plan(circuit, terms)
    assert 0 < sum(steps) < 1_000_000
