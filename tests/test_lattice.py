"""Pauli propagation and the lattice workloads, against state vectors, density matrices and closed forms."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Parameter, ParameterVector
from qiskit.quantum_info import DensityMatrix, Pauli, Statevector
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.primitives import EstimatorV2
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeGuadalupeV2, FakeSherbrooke

from benchmarks.lattice import Lattice, kicked_ising, qaoa
from qiskit_szne import SurrogateEstimator
from qiskit_szne.paulis import make_term
from qiskit_szne.testing import LocalDepolarizingEstimator, propagation
from qiskit_szne.testing.propagation import propagated_values

WIDTHS = {
    "h": 1,
    "sx": 1,
    "t": 1,
    "rx": 1,
    "ry": 1,
    "rz": 1,
    "cx": 2,
    "ecr": 2,
    "swap": 2,
    "rzz": 2,
    "rzx": 2,
    "ccx": 3,
}
X = ParameterVector("x", 2)
ANGLES = [X[0], 0.3 - 2 * X[1], X[0] * X[1], np.pi / 2, 0.7]


@pytest.fixture(scope="module")
def fez():
    return FakeFez()


@cache
def depolarising(infidelity, width):
    return depolarizing_error(infidelity / (1 - 0.5**width), width).to_quantumchannel()


def by_statevector(problem, points):
    states = [Statevector(problem.circuit.assign_parameters(point)) for point in points]
    return np.array([[state.expectation_value(each).real for each in problem.observables] for state in states])


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    gates=st.lists(
        st.tuples(st.sampled_from(list(WIDTHS)), st.permutations(range(4)), st.sampled_from(ANGLES)),
        min_size=4,
        max_size=30,
    ),
    labels=st.lists(st.text("IXYZ", min_size=4, max_size=4), min_size=8, max_size=8),
    error=st.sampled_from([0.0, 0.03]),
)
def test_any_noisy_circuit_gives_the_values_of_its_density_matrix(gates, labels, error):
    circuit = QuantumCircuit(4)
    for name, qubits, angle in gates:
        getattr(circuit, name)(*[angle] * name.startswith("r"), *qubits[: WIDTHS[name]])
    points, truth = np.random.default_rng(0).uniform(-3, 3, (2, circuit.num_parameters)), []
    for point in points:
        state = DensityMatrix.from_label("0000")
        for item in circuit.assign_parameters(point).data:
            on = [circuit.find_bit(qubit).index for qubit in item.qubits]
            state = state.evolve(item.operation, on).evolve(depolarising(error * (1 + on[0]), len(on)), on)
        truth.append([state.expectation_value(Pauli(label)).real for label in labels])
    terms = [make_term(label[::-1], range(4)) for label in labels]
    found = propagated_values(circuit, terms, points, error_of=lambda name, on: error * (1 + on[0]))
    np.testing.assert_allclose(found, truth, atol=1e-9)


@pytest.mark.parametrize(
    "make",
    [
        lambda backend: kicked_ising(backend, 5, sites=10),
        lambda backend: kicked_ising(backend, 4, coupling=-0.7, sites=10),
        lambda backend: qaoa(backend, 1, sites=10),
        lambda backend: qaoa(backend, 2, sites=10),
    ],
)
def test_exact_values_are_those_of_the_state_vector(fez, make):
    problem = make(fez)
    points = np.random.default_rng(1).uniform(-2, 2, (3, problem.circuit.num_parameters))
    np.testing.assert_allclose(problem.exact(points), by_statevector(problem, points), atol=1e-9)
    assert problem.exact(points[0]).shape == (len(problem.observables),)


def test_one_layer_of_qaoa_on_the_whole_lattice_has_its_closed_form(fez):
    problem, (gamma, beta) = qaoa(fez, 1), (0.4, -0.3)
    edges = np.array(problem.lattice.edges)
    others = np.bincount(edges.ravel())[edges] - 1
    truth = np.sin(4 * beta) * np.sin(2 * gamma) * np.mean(np.cos(2 * gamma) ** others)
    assert problem.exact([gamma, beta]) == pytest.approx([truth])


@pytest.mark.parametrize("coupling", [-np.pi / 2, -0.7])
def test_a_folded_patch_has_the_values_of_aers_density_matrix(coupling):
    backend = FakeGuadalupeV2()
    circuit, observables, points = kicked_ising(backend, 3, coupling=coupling, sites=6).pub(backend, [[0.4], [1.1]])
    folded = circuit.compose(circuit.inverse()).compose(circuit)
    pub = transpile(folded, backend, optimization_level=0), observables, points
    noise = NoiseModel.from_backend(backend, thermal_relaxation=False, readout_error=False)
    aer = EstimatorV2(options={"backend_options": {"noise_model": noise, "method": "density_matrix"}})
    found = LocalDepolarizingEstimator(backend, seed=0).run([pub], precision=1e-6).result()[0].data.evs
    np.testing.assert_allclose(found, aer.run([pub]).result()[0].data.evs, atol=2e-5)


def test_the_whole_lattice_is_mitigated(fez):
    problem, points = kicked_ising(fez, 2), np.array([[0.2], [0.5]])
    estimator = SurrogateEstimator(LocalDepolarizingEstimator(fez, seed=0), {"strategy": "zne", "seed": 0})
    data, truth = estimator.run([problem.pub(fez, points)], precision=0.003).result()[0].data, problem.exact(points)
    assert np.abs(data.evs - truth).mean() < np.abs(data.evs_noise_factors[..., 0] - truth).mean() / 3


def test_the_lattice_keeps_off_dead_parts_and_needs_no_swaps():
    backend = FakeSherbrooke()
    problem = kicked_ising(backend, 1, coupling=0.7)
    lattice, circuit = problem.lattice, problem.pub(backend, [0.1])[0]
    assert 100 <= len(lattice.qubits) < backend.num_qubits
    assert len(lattice.colours) == 3
    assert all(len(set(np.ravel(colour))) == 2 * len(colour) for colour in lattice.colours)
    assert circuit.count_ops()["ecr"] == 2 * len(lattice.edges)
    used = {(item.name, tuple(circuit.find_bit(qubit).index for qubit in item.qubits)) for item in circuit.data}
    assert max(backend.target[name][qubits].error for name, qubits in used) < 0.5


def test_paths_may_span_more_qubits_than_a_word_holds():
    """A GHZ state gathers the phase of five qubits and is undone, so X on the first qubit spreads to all of them."""
    width, circuit = 80, QuantumCircuit(80)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    circuit.rz(Parameter("a"), range(5, width, 16))
    circuit.cx(range(width - 2, -1, -1), range(width - 1, 0, -1))
    found = propagated_values(circuit, [make_term("X", [0]), make_term("Y", [0])], np.array([[0.1], [0.4]]))
    np.testing.assert_allclose(found, [[np.cos(0.5), np.sin(0.5)], [np.cos(2), np.sin(2)]], atol=1e-12)


def test_points_taken_in_parts_give_the_same_values(fez, monkeypatch):
    monkeypatch.setattr(propagation, "_MOST_WEIGHTS", 40)
    monkeypatch.setattr(propagation, "_MOST_POINTS", 5)
    problem, points = qaoa(fez, 2, sites=6), np.random.default_rng(2).uniform(-2, 2, (11, 4))
    np.testing.assert_allclose(problem.exact(points), by_statevector(problem, points), atol=1e-9)


def test_too_many_paths_are_refused(fez, monkeypatch):
    monkeypatch.setattr(propagation, "_MOST_PATHS", 10)
    with pytest.raises(ValueError, match="may have 10 Pauli paths"):
        kicked_ising(fez, 4, coupling=0.7, sites=10).exact([0.3])


def test_input_that_cannot_be_propagated_is_refused(fez):
    with pytest.raises(ValueError, match="sites must be from 1 to"):
        Lattice.of(fez, 500)
    with pytest.raises(ValueError, match=r"shape \(..., 2\), got \(3,\)"):
        qaoa(fez, 1, sites=4).exact([1, 2, 3])
    with pytest.raises(ValueError, match="Angles must be finite"):
        qaoa(fez, 1, sites=4).exact([1, np.nan])
    own, general = QuantumCircuit(1), QuantumCircuit(1)
    own.append(Gate("own", 1, []), [0])
    general.u(X[0], 0, 0, 0)
    with pytest.raises(ValueError, match="standard gates, got 'own'"):
        propagated_values(own, [(0, 1)], np.empty((1, 0)))
    with pytest.raises(ValueError, match="Pauli rotations, got one in 'u'"):
        propagated_values(general, [(0, 1)], np.ones((1, 1)))
