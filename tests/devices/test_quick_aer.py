"""What makes Aer quick leaves the distribution of the shots, and the user's backend, as they are."""

import re

import numpy as np
import pytest
from hypothesis import given
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import get_standard_gate_name_mapping, real_amplitudes
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import LocalNoisePass, NoiseModel, amplitude_damping_error, pauli_error
from qiskit_ibm_runtime import Batch, Session
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2, FakeNairobiV2

from qiskit_szne import SurrogateEstimator
from qiskit_szne.devices.aer_backend import _BOUND_BY_AER
from qiskit_szne.testing import LocalDepolarizingEstimator, noisy_simulator

from ..problems import ask, chain, circuits, exact, ising, pair, uniform

RAW = {"strategy": "zne", "readout_mitigation": False, "twirling": False, "seed": 3}


def lowest_level(mode, *pub, precision=0.01, **options):
    data = ask(SurrogateEstimator(mode, RAW | options), *pub, precision=precision).data
    return data.evs_noise_factors[..., 0]


def z_on_stock_aer(backend, circuit, qubit, point, shots=40_000):
    """By a bound circuit, through the backend's own ``run`` and its whole noise model."""
    measured = QuantumCircuit(circuit.num_qubits, 1).compose(circuit.assign_parameters(point))
    measured.measure(qubit, 0)
    counts = backend.run(measured, shots=shots, seed_simulator=11).result().get_counts()
    return 1 - 2 * counts.get("1", 0) / shots


def z(qubit, width):
    return SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], width)


@pytest.fixture
def runs(monkeypatch):
    """The circuits and options of each job that reaches Aer."""
    seen, run = [], AerSimulator.run

    def recorded(self, circuits, **options):
        seen.append((circuits, dict(self.options.items()) | options))
        return run(self, circuits, **options)

    monkeypatch.setattr(AerSimulator, "run", recorded)
    return seen


@pytest.mark.filterwarnings("ignore::qiskit_szne.SurrogateWarning")
@pytest.mark.parametrize("method", ["density_matrix", "statevector", "matrix_product_state"])
def test_every_gate_that_aer_binds_gets_its_angles(method):
    x = ParameterVector("x", 3)
    backend = AerSimulator(method=method, noise_model=NoiseModel(AerSimulator(method=method).operation_names))
    for name in sorted({*_BOUND_BY_AER, "cry", "cp", "crz", "cu"}):
        gate, circuit = get_standard_gate_name_mapping()[name], QuantumCircuit(2)
        circuit.u(1.1, 0.7, 0.2, [0, 1])
        angles = [2 * x[0] - x[1], x[1].sin(), x[0] * x[2], 0.3][: len(gate.params)]
        circuit.append(gate.base_class(*angles), range(gate.num_qubits))
        circuit.cx(0, 1)
        pub = circuit, chain(2, X=0.4, Y=0.3, Z=0.3), uniform(3, circuit.num_parameters)
        found = lowest_level(backend, *pub, precision=0.02)
        assert found == pytest.approx(exact(*pub), abs=0.07), name


@given(circuits())
def test_any_circuit_keeps_its_value_at_each_of_many_points(circuit):
    pub = circuit, chain(3, ZZ=0.3, X=0.2, Y=0.2), uniform(4)
    found = lowest_level(noisy_simulator(depolarizing=(1e-6, 1e-6)), *pub, precision=0.03)
    assert found == pytest.approx(exact(*pub), abs=0.1)


@pytest.mark.filterwarnings("ignore::qiskit_szne.SurrogateWarning")
@pytest.mark.parametrize("wrap", [lambda backend: backend, Session, Batch], ids=["backend", "session", "batch"])
@pytest.mark.parametrize("make", [FakeNairobiV2, lambda: AerSimulator.from_backend(FakeNairobiV2())])
def test_gates_delays_and_readout_have_the_noise_of_their_own_qubits(make, wrap, runs):
    backend, circuit = make(), QuantumCircuit(7)
    circuit.rz(Parameter("a"), 3)
    circuit.sx(3)
    circuit.rz(Parameter("b"), 3)
    circuit.sx(3)
    for _ in range(15):
        circuit.cx(3, 5)
    for qubit, duration in [(5, 128_000), (5, 16_000), (0, 128_000)]:
        circuit.delay(duration, qubit)
    points = np.array([[0, 0], [0, 1.5], [0, 3]])
    options = {"runtime": {"twirling": {"enable_measure": False}}} if wrap in (Session, Batch) else {}
    estimator = SurrogateEstimator(wrap(backend), RAW | options)
    # Without a layout of its own the circuit would be moved to other qubits.
    circuit = transpile(circuit, backend, initial_layout=range(7), optimization_level=0, scheduling_method="asap")
    found = ask(estimator, circuit, z(5, 7), points, precision=0.005).data.evs_noise_factors[:, 0]
    sent = [error for _, options in runs for error in options["noise_model"].to_dict()["errors"]]
    assert {qubit for error in sent for qubits in error.get("gate_qubits", ()) for qubit in qubits} == {3, 5}
    # Local mode makes its own simulator of a fake backend, whose noise differs a little from the backend's.
    stock = AerSimulator.from_backend(FakeNairobiV2()) if options else backend
    truth = np.array([z_on_stock_aer(stock, circuit, 5, point) for point in points])
    assert found == pytest.approx(truth, abs=0.025)
    assert abs(truth - exact(circuit, z(5, 7), points)).max() > 0.3


@pytest.mark.filterwarnings("ignore::qiskit_szne.SurrogateWarning")
def test_a_reset_in_mid_circuit_is_drawn_anew_for_each_point_and_shot():
    circuit, backend = pair(), noisy_simulator(depolarizing=(1e-6, 1e-6))
    circuit.reset(0)
    circuit.cx(1, 0)
    points = np.array([[0.3], [1.5], [2.8]])
    found = lowest_level(backend, circuit, z(0, 2), points, folding={"method": "local"})
    assert found == pytest.approx(np.cos(points[:, 0]), abs=0.04)


@pytest.mark.parametrize("precision", [0.25, 0.02])
@pytest.mark.filterwarnings("ignore::qiskit_szne.SurrogateWarning")
def test_repeats_of_a_point_have_independent_shots(precision):
    points = np.pi / 2 + np.linspace(0, 1e-6, 200)[:, None]
    found = lowest_level(FakeManilaV2(), pair(), z(1, 2), points, precision=precision)
    assert found.std() == pytest.approx(precision, rel=0.2)
    assert abs(np.corrcoef(found[1:], found[:-1])[0, 1]) < 0.25


def test_the_users_backend_runs_one_circuit_for_all_points_and_keeps_its_options(runs):
    backend = AerSimulator.from_backend(FakeManilaV2())
    before = dict(backend.options.items()), backend.options.noise_model.to_dict(serializable=True)
    for mode in (backend, Session(backend)):
        ask(SurrogateEstimator(mode, RAW), pair(), "ZZ", uniform(20, 1), precision=0.05)
    assert [len(sent) for sent, _ in runs[:1]] == [3]
    assert all(value is before[0][name] for name, value in backend.options.items())
    assert backend.options.noise_model.to_dict(serializable=True) == before[1]


@pytest.mark.parametrize("method", ["automatic", "density_matrix", "statevector", "stabilizer", "extended_stabilizer"])
def test_a_circuit_without_angles_is_repeated_and_gains_no_noise(method):
    circuit, noise = QuantumCircuit(2), NoiseModel(["x", "rz", "cx"])
    circuit.x(0)
    circuit.cx(0, 1)
    noise.add_all_qubit_quantum_error(pauli_error([("X", 0.5), ("I", 0.5)]), "rz")
    noise.add_all_qubit_quantum_error(pauli_error([("IX", 0.05), ("II", 0.95)]), "cx")
    backend = AerSimulator(noise_model=noise, method=method, extended_stabilizer_metropolis_mixing_time=10)
    found = lowest_level(backend, circuit, "IZ", precision=0.04, max_shots_per_circuit=100)
    assert found == pytest.approx(-0.9, abs=0.06)


def test_a_subclass_with_a_run_of_its_own_gets_bound_circuits_and_sets_the_noise():
    class Drifted(AerSimulator):
        def run(self, circuits, **options):
            assert not any(circuit.parameters for circuit in circuits)
            return super().run(circuits, noise_model=strong, **options)

    weak, strong = (noisy_simulator(depolarizing=(0, rate)).options.noise_model for rate in (1e-4, 0.1))
    assert lowest_level(Drifted(noise_model=weak), pair(), "ZZ", [[0.0]]) == pytest.approx(0.9**2, abs=0.03)


def test_a_noise_pass_of_the_users_still_acts():
    noise, circuit = noisy_simulator(depolarizing=(1e-6, 1e-6)).options.noise_model, pair()
    circuit.delay(1, 1, unit="us")
    damping = LocalNoisePass(lambda *_: amplitude_damping_error(0.1), op_types=type(circuit.data[-1].operation))
    noise._custom_noise_passes.append(damping)
    found = lowest_level(AerSimulator(noise_model=noise), circuit, z(1, 2), [[np.pi]])
    assert found == pytest.approx(-0.8, abs=0.03)


def test_a_session_sees_a_change_to_its_fake_backends_target():
    backend = FakeManilaV2()
    estimator = SurrogateEstimator(Session(backend), RAW)
    circuit = transpile(pair(), backend, initial_layout=[0, 1])
    before = ask(estimator, circuit, "IIIZZ", [0.0]).data.evs_noise_factors[0]
    for qubits in [(0, 1), (1, 0)]:
        backend.target["cx"][qubits].error += 0.075
    after = ask(estimator, circuit, "IIIZZ", [0.0]).data.evs_noise_factors[0]
    assert after / before == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize("wrap", [lambda backend: backend, Session], ids=["backend", "session"])
def test_a_fake_backend_refuses_a_wide_circuit_before_any_job(wrap, runs):
    with pytest.raises(RuntimeError, match=r"this one has 40.*from_backend\(backend, method=\"matrix_product_state\""):
        ask(SurrogateEstimator(wrap(FakeFez())), real_amplitudes(40, reps=1), chain(40, Z=1), np.full(80, 0.3))
    assert not runs


@pytest.mark.filterwarnings("ignore::qiskit_szne.SurrogateWarning")
@pytest.mark.parametrize("on_aer", [False, True])
def test_the_line_in_the_message_gives_an_answer(on_aer):
    backend = GenericBackendV2(36, coupling_map=[(q, q + 1) for q in range(35)], seed=1)
    backend, circuit = AerSimulator.from_backend(backend) if on_aer else backend, QuantumCircuit(36)
    circuit.ry(0.4, range(36))
    circuit.cx(range(0, 36, 2), range(1, 36, 2))
    pub, names = (circuit, chain(36, Z=1 / 36)), {"backend": backend, "AerSimulator": AerSimulator}
    with pytest.raises(RuntimeError, match="active qubits as a statevector") as raised:
        ask(SurrogateEstimator(backend, RAW), *pub, precision=0.2)
    assert str(raised.value).count("memory") <= 2
    exec(re.search("state: (.*)", str(raised.value))[1], names)
    found = lowest_level(names["backend"], *pub, precision=0.2)
    assert found == pytest.approx((np.cos(0.4) + np.cos(0.4) ** 2) / 2, abs=0.07)


def test_a_model_of_a_fake_backend_is_not_held_to_aers_width():
    backend, (circuit, observable) = FakeFez(), ising(34)
    estimator = SurrogateEstimator(LocalDepolarizingEstimator(backend), {"strategy": "zne", "seed": 0})
    assert ask(estimator, circuit, observable, [0, 0]).data.evs == pytest.approx(-17, abs=0.3)


def test_a_wide_circuit_with_a_narrow_light_cone_still_runs():
    backend, circuit = GenericBackendV2(36, coupling_map=[(q, q + 1) for q in range(35)], seed=1), QuantumCircuit(36)
    circuit.ry(0.9, range(36))
    circuit.cx(range(0, 36, 2), range(1, 36, 2))
    assert lowest_level(backend, circuit, z(1, 36), precision=0.02) == pytest.approx(np.cos(0.9) ** 2, abs=0.06)
