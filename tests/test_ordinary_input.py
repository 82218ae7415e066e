"""Input that other estimators take: small units, resets, channels and set states."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2, StatevectorEstimator
from qiskit.quantum_info import (
    Clifford,
    DensityMatrix,
    Kraus,
    Pauli,
    SparseObservable,
    SparsePauliOp,
    Statevector,
    random_statevector,
)
from qiskit_aer import AerSimulator
from qiskit_aer import primitives as aer
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, depolarizing_error, pauli_error
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_szne import SurrogateEstimator
from qiskit_szne.testing import DensityMatrixSimulator, noisy_simulator

from .fakes import STRONG, Damped
from .problems import ask, exact, is_mitigated, ising, pair, rmse, uniform

TERMS = {"ZZ": 2.0, "IZ": 0.9, "XX": 0.9}
VALUE = 2 + 0.9 * (np.cos(0.8) + np.sin(0.8))
FORMS = [
    dict,
    lambda terms: SparsePauliOp.from_list(list(terms.items())),
    lambda terms: SparseObservable.from_list(list(terms.items())),
]


def in_units(unit):
    return {label: unit * coeff for label, coeff in TERMS.items()}


@given(st.integers(-69, 0), st.sampled_from(FORMS))
def test_no_term_is_dropped_in_any_unit(power, form):
    unit, estimator = 10.0**power, SurrogateEstimator(StatevectorEstimator())
    observables = [[form(in_units(unit)), "ZZ"], [form(TERMS), form({"II": 3 * unit})]]
    for given_as in (observables, np.array([[*row, None] for row in observables], dtype=object)[:, :2]):
        values = ask(estimator, pair(), given_as, [0.8], precision=0).data.evs
        np.testing.assert_allclose(values, [[unit * VALUE, 1], [VALUE, 3 * unit]], rtol=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_small_terms_count_beside_a_large_constant(form):
    observable = form(in_units(1e-9) | {"II": 1.0})
    value = ask(SurrogateEstimator(StatevectorEstimator()), pair(), observable, [0.8], precision=0).data.evs
    assert (value - 1) * 1e9 == pytest.approx(VALUE, rel=1e-5)


@pytest.mark.parametrize("unit", [2.0**-40, 2.0**-200])
def test_shots_values_and_error_bars_do_not_depend_on_the_unit(unit):
    circuit, hamiltonian = ising()

    def results(scale):
        estimator = SurrogateEstimator(Damped(), {"seed": 0})
        found = [ask(estimator, circuit, scale * hamiltonian, point).data for point in uniform(20, radius=0.3)]
        return estimator.usage.shots, np.concatenate([np.append(each.evs, each.stds) for each in found]) / scale

    (shots, values), (small_shots, small_values) = results(1.0), results(unit)
    assert small_shots == shots
    np.testing.assert_allclose(small_values, values, rtol=1e-6)


def test_training_in_small_units():
    (circuit, hamiltonian), points = ising(), uniform(100)
    result = ask(SurrogateEstimator(Damped(0.05), {"seed": 0}), circuit, 1e-60 * hamiltonian, points)
    truth = 1e-60 * exact(circuit, hamiltonian, points)
    assert set(result.metadata["method"]) == {"global"}
    assert is_mitigated(result, truth)
    assert 0.3 < rmse(result.data.evs, truth) / result.data.stds.mean() < 2


def test_a_unit_that_would_underflow_is_refused():
    with pytest.raises(ValueError, match="at least 1e-70 in size, got 2e-80"):
        ask(SurrogateEstimator(Damped()), pair(), in_units(1e-80), [0.8])


def mixed_values(circuit, labels, points):
    states = [DensityMatrix(circuit.assign_parameters(point)) for point in points]
    return [[state.expectation_value(Pauli(label)).real for state in states] for label in labels]


def test_a_reset_ancilla_is_folded_locally_and_mitigated():
    circuit, angle, points = QuantumCircuit(2), Parameter("t"), np.linspace(0, 3, 6)[:, None]
    for _ in range(3):
        circuit.reset(1)
        circuit.rx(0.3, 0)
        circuit.cry(angle, 0, 1)
        circuit.cx(1, 0)
    estimator = SurrogateEstimator(noisy_simulator(depolarizing=(0, 0.02), method="density_matrix"), {"seed": 1})
    assert is_mitigated(ask(estimator, circuit, "IZ", points, precision=0.005), mixed_values(circuit, ["IZ"], points))


def test_a_mid_circuit_measurement_needs_no_option_unless_global_folding_is_asked_for():
    circuit = QuantumCircuit(2, 1)
    circuit.ry(0.6, 0)
    circuit.measure(0, 0)
    circuit.ry(0.5, 0)
    circuit.cx(0, 1)
    result = ask(SurrogateEstimator(noisy_simulator(**STRONG), {"seed": 1}), circuit, "ZI", precision=0.005)
    assert is_mitigated(result, np.cos(0.6) * np.cos(0.5))
    with pytest.raises(ValueError, match="mid-circuit 'measure'. Leave folding.method out"):
        ask(SurrogateEstimator(noisy_simulator(), {"folding": {"method": "global"}}), circuit, "ZI")


NOISE = NoiseModel(["rz", "sx", "x", "cx"])
NOISE.add_all_qubit_quantum_error(depolarizing_error(0.06, 2), "cx")
MODES = {
    "backend": lambda: AerSimulator(noise_model=NOISE),
    "twirled": lambda: AerSimulator(noise_model=NOISE),
    "sampler": lambda: BackendSamplerV2(backend=AerSimulator(noise_model=NOISE)),
    "estimator": lambda: BackendEstimatorV2(backend=AerSimulator(noise_model=NOISE)),
    "aer estimator": lambda: aer.EstimatorV2.from_backend(AerSimulator(noise_model=NOISE)),
    "density": lambda: DensityMatrixSimulator(noise_model=NOISE),
    "fake": FakeManilaV2,
}


def with_channels(kraus_only=False):
    circuit, flips = pair(), pauli_error([("IX", 0.2), ("II", 0.8)])
    circuit.append(Kraus(amplitude_damping_error(0.1).to_quantumchannel()), [1])
    circuit.append(Kraus(flips.to_quantumchannel()) if kraus_only else flips, [1, 0])
    circuit.cy(0, 1)
    return circuit


@pytest.mark.parametrize("mode", MODES)
def test_a_channel_is_part_of_the_circuit_and_is_not_extrapolated_away(mode):
    labels, points = ["IZ", "ZI"], [[0.4], [2.2]]
    estimator = SurrogateEstimator(MODES[mode](), {"seed": 1, "twirling": mode == "twirled" or None})
    data = ask(estimator, with_channels(), [[label] for label in labels], points).data
    np.testing.assert_array_less(abs(data.evs - mixed_values(with_channels(True), labels, points)), 4 * data.stds)
    assert data.stds.max() < 0.07


@pytest.mark.parametrize("mode", ["backend", "sampler", "estimator", "aer estimator"])
def test_each_set_state_is_a_circuit_of_its_own(mode):
    estimator, results, truth = SurrogateEstimator(MODES[mode](), {"seed": 1}), [], []
    for state in (Statevector.from_label("01"), Statevector.from_label("10"), random_statevector(4, seed=1)):
        circuit = QuantumCircuit(2)
        circuit.set_statevector(state)
        circuit.compose(pair(), inplace=True)
        circuit.save_probabilities()
        results.append(ask(estimator, circuit, "ZI", [0.4], precision=0.008))
        truth.append(state.evolve(pair().assign_parameters([0.4])).expectation_value(Pauli("ZI")).real)
    assert is_mitigated(results, truth)


@pytest.mark.parametrize(
    ("method", "setter", "state"),
    [
        ("density_matrix", "set_density_matrix", DensityMatrix.from_label("01")),
        ("stabilizer", "set_stabilizer", Clifford.from_label("IX")),
    ],
)
def test_the_other_ways_to_set_a_state(method, setter, state):
    circuit = QuantumCircuit(2)
    getattr(circuit, setter)(state)
    circuit.cx(0, 1)
    assert ask(SurrogateEstimator(AerSimulator(method=method)), circuit, "ZI").data.evs == pytest.approx(-1, abs=0.01)


def test_a_device_that_cannot_run_them_says_so_before_any_shot():
    with pytest.raises(ValueError, match="needs Aer itself.*cannot run 'kraus'"):
        SurrogateEstimator(Session(backend=FakeManilaV2())).run([(with_channels(), "ZI", [0])])
    circuit = QuantumCircuit(2)
    circuit.set_statevector(Statevector.from_label("01"))
    with pytest.raises(ValueError, match="cannot run 'set_statevector'"):
        SurrogateEstimator(AerSimulator(method="density_matrix")).run([(circuit, "ZI")])
    with pytest.raises(ValueError, match="all the device's 5 qubits"):
        SurrogateEstimator(FakeManilaV2()).run([(circuit, "ZI")])
    wide = QuantumCircuit(5)
    wide.set_statevector(Statevector.from_label("00001"))
    wide.compose(transpile(pair(), FakeManilaV2(), initial_layout=[0, 1]), inplace=True)
    value = ask(SurrogateEstimator(FakeManilaV2(), {"seed": 0}), wide, "IIIZI", [0]).data.evs
    assert value == pytest.approx(-1, abs=0.06)
