"""The noise models, against closed forms."""

from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import CXGate, RXGate, RXXGate, RYGate, RZGate, RZZGate, efficient_su2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, depolarizing_error
from qiskit_aer.primitives import EstimatorV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_szne import SurrogateEstimator
from qiskit_szne.cache import Cache
from qiskit_szne.devices.simulation import Simulation
from qiskit_szne.testing import (
    DensityMatrixSimulator,
    GlobalDepolarizingEstimator,
    LocalDepolarizingEstimator,
    noisy_simulator,
)
from qiskit_szne.testing.state_sampling import density_matrices
from qiskit_szne.testing.transfer import Program, in_paulis

from .problems import ask, exact, ising, labels, pair, rmse, uniform


def bloch(gate, **noise):
    circuit = QuantumCircuit(1)
    getattr(circuit, gate[0])(*gate[1:], 0)
    circuit.save_density_matrix()
    rho = noisy_simulator(**noise, method="density_matrix").run(circuit).result().data()["density_matrix"].data
    return 2 * rho[1, 0].real, 2 * rho[1, 0].imag, (rho[0, 0] - rho[1, 1]).real


def test_depolarising():
    assert bloch(("h",), depolarizing=(0.1, 0)) == pytest.approx((0.9, 0, 0), abs=1e-9)


def test_thermal_relaxation():
    reset = 1 - np.exp(-15 / 100)
    assert bloch(("h",), depolarizing=(0, 0), thermal=(100, 50)) == pytest.approx(
        (np.exp(-15 / 50), 0, 0.98 * reset), abs=1e-9
    )


def test_over_rotation_is_the_average_over_its_range():
    angles = 0.5 + np.linspace(-0.2, 0.8, 100_001)
    expected = (np.sin(angles).mean(), 0, np.cos(angles).mean())
    assert bloch(("ry", 0.5), depolarizing=(0, 0), coherent=(-0.2, 0.8)) == pytest.approx(expected, abs=1e-5)


def test_the_global_device_reads_the_factor_from_the_circuit():
    (circuit, hamiltonian), points = ising(5), uniform(3)
    folded = circuit.compose(circuit.inverse()).compose(circuit)
    observables = [[hamiltonian], ["IIYZI"]]
    data = ask(GlobalDepolarizingEstimator(circuit, 0.1, seed=0), folded, observables, points, precision=1e-3).data
    assert np.all(np.abs(data.evs - 0.9**3 * exact(circuit, observables, points)) < 4 * data.stds)
    assert 0 < data.stds.max() < 2e-3


def test_the_local_device_agrees_with_aers_density_matrix():
    backend, (circuit, hamiltonian), points = FakeManilaV2(), ising(4), uniform(3)
    isa = transpile(circuit.compose(circuit.inverse()).compose(circuit), backend, optimization_level=0)
    observables = [[hamiltonian.apply_layout(isa.layout)], ["IIYZI"]]
    noise = NoiseModel.from_backend(backend, thermal_relaxation=False, readout_error=False)
    oracle = EstimatorV2(options={"backend_options": {"noise_model": noise, "method": "density_matrix"}})
    data = ask(LocalDepolarizingEstimator(backend, seed=0), isa, observables, points, precision=1e-5).data
    np.testing.assert_allclose(data.evs, ask(oracle, isa, observables, points).data.evs, atol=1e-4)
    with pytest.raises(ValueError, match="native to fake_manila, got 'h'"):
        ask(LocalDepolarizingEstimator(backend), circuit, hamiltonian, points)


def _drawn_and_run(make, options, circuit, observable, points):
    found = []
    for kind in (DensityMatrixSimulator, AerSimulator):
        estimator = SurrogateEstimator(make(kind), {"seed": 1, **options})
        found.append((ask(estimator, circuit, observable, points).data, estimator.usage))
    return found


@pytest.mark.parametrize("readout_mitigation", [False, True])
def test_drawn_bases_have_the_distribution_and_the_price_of_separate_circuits(readout_mitigation):
    """A fake device has noise in the change of basis and an uneven readout, and the layout permutes the qubits."""
    circuit = efficient_su2(3, reps=1)
    terms = [[SparsePauliOp(label)] for label in ("XYZ", "IYI", "ZZI", "YIX", "IIZ", "XXX", "IXY")]
    options = {"strategy": "zne", "default_precision": 0.005, "readout_mitigation": readout_mitigation}
    (drawn, ours), (run, theirs) = _drawn_and_run(
        lambda kind: kind.from_backend(FakeManilaV2()), options, circuit, terms, uniform(2, 12)
    )
    deviations = (drawn.evs_noise_factors - run.evs_noise_factors) / np.hypot(run.stds_noise_factors, 0.005)
    assert np.abs(run.evs_noise_factors).max() > 0.4
    assert np.abs(deviations).max() < 4
    assert (ours.shots, ours.circuits, ours.jobs) == (theirs.shots, theirs.circuits, theirs.jobs)


@pytest.mark.parametrize("limit", [None, 64])
def test_shadows_with_a_new_basis_in_every_shot_learn_the_state(limit):
    settings = {"kind": "kernel", "bases": 200}
    options = {"surrogate": settings, "training": {"points": 300, "shots": 200}, "validation": {"threshold": 50}}
    estimator = SurrogateEstimator(DensityMatrixSimulator(), {"seed": 0, "max_shots_per_circuit": limit, **options})
    report = estimator.train(pair(), "ZZ")
    points = uniform(10, 1)
    result = ask(estimator, pair(), [["XX"], ["IZ"], ["YY"]], points)
    assert labels(result) == {"surrogate"}
    assert report.shots == estimator.usage.shots >= 3 * 300 * 200
    assert rmse(result.data.evs_noise_factors[..., 0], exact(pair(), [["XX"], ["IZ"], ["YY"]], points)) < 0.12


@pytest.mark.parametrize("seed", range(6))
def test_transfer_matrices_give_the_states_that_aer_gives(seed):
    rng, x = np.random.default_rng(seed), ParameterVector("x", 2)
    noise = noisy_simulator(depolarizing=(0.02, 0.05), thermal=(300, 200), coherent=(0.1, 0.3)).options.noise_model
    noise.add_quantum_error(amplitude_damping_error(0.3).tensor(depolarizing_error(0.1, 1)), "own", [2, 0])
    circuit = QuantumCircuit(5)
    for _ in range(12):
        a, b = rng.choice(4, 2, replace=False).tolist()
        circuit.append([RXGate, RYGate, RZGate][rng.integers(3)](rng.normal() * x[0] + 0.3), [a])
        circuit.sx(b)
        circuit.append([CXGate(), RZZGate(x[1] - x[0]), RXXGate(0.4)][rng.integers(3)], [a, b])
    circuit.barrier()
    circuit.append(CXGate(label="own"), [2, 0])
    simulator, points, kept = DensityMatrixSimulator(noise_model=noise), uniform(3, 2), rng.permutation(5)[:3].tolist()
    program = Program.of(circuit, kept, Simulation.of(simulator, simulator).error_of, Cache(99))
    labels = ["".join(letters) for letters in product("IXYZ", repeat=3)]
    states = list(density_matrices(simulator, circuit, kept, points))
    theirs = [[np.trace(state @ SparsePauliOp(label).to_matrix()).real for label in labels] for state in states]
    np.testing.assert_allclose(list(map(in_paulis, states)), theirs, atol=1e-9)
    np.testing.assert_allclose(list(program.states(points)), theirs, atol=1e-9)


def test_the_density_matrix_simulator_refuses_another_method():
    with pytest.raises(ValueError, match="got 'statevector'"):
        DensityMatrixSimulator(method="statevector")


@pytest.mark.parametrize("name", ["depolarizing", "thermal", "coherent"])
@pytest.mark.parametrize("value", [0.01, (0.1, 0.2, 0.3)])
def test_noise_that_is_not_a_pair_is_refused_by_name(name, value):
    with pytest.raises(TypeError, match=f"{name} must be a pair of numbers, got"):
        noisy_simulator(**{name: value})
