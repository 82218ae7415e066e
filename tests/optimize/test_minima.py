"""Where ``minimize`` ends, against noise-free minima."""

import logging

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate, efficient_su2, qaoa_ansatz, real_amplitudes
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import NoiseModel, pauli_error
from scipy.optimize import OptimizeResult

from benchmarks import workloads
from benchmarks.statevector import noise_free
from qiskit_szne import SurrogateWarning
from qiskit_szne.testing import DensityMatrixSimulator, GlobalDepolarizingEstimator

from ..fakes import Damped, Spy
from ..problems import chain, circuits, exact, ising, pair, paulis, uniform
from .cases import ANSATZ, CHAIN, START, device, estimator_on, floor_near, ground, is_honest


def test_the_result():
    estimator, seen = estimator_on(spy := Spy()), []
    result = estimator.minimize(
        pair(), SparsePauliOp(["ZI", "XX", "II"], [3, 4, 7]), shots=40_000, callback=seen.append
    )
    assert isinstance(result, OptimizeResult)
    assert result.success
    assert result is estimator.last_minimum
    assert 3 * np.cos(result.x[0]) + 4 * np.sin(result.x[0]) == pytest.approx(-5, abs=0.02)
    assert abs(result.fun - 2) < 3 * result.std < 0.5
    assert result.shots == estimator.usage.shots == spy.totals[0] <= 40_000
    assert [each.nit for each in result.history] == list(range(1, result.nit + 1))
    assert [(each.fun, each.shots) for each in seen] == [(each.fun, each.shots) for each in result.history]
    assert (np.diff([*(each.shots for each in seen), result.shots]) > 0).all()
    assert result.estimate.metadata["measured"].all()
    assert result.estimate.data.evs == result.fun
    assert len(str(result)) < 1500


def test_without_a_budget_it_stops_by_itself():
    estimator = estimator_on()
    result = estimator.minimize(ANSATZ, CHAIN)
    assert result.success
    assert "below the precision" in result.message
    assert exact(ANSATZ, CHAIN, result.x) < floor_near(ANSATZ, CHAIN, result.x) + result.std
    assert result.shots < 20 * estimator.usage.zne_shots


def test_fun_is_not_the_lowest_of_many_values():
    results = [estimator_on(seed=seed).minimize(pair(), "XX", shots=3000, precision=0.1) for seed in range(40)]
    misses = np.array([(each.fun - np.sin(each.x[0])) / each.std for each in results])
    assert abs(misses.mean()) < 0.5
    assert np.mean(np.abs(misses) < 2) >= 0.9


def test_a_surrogate_finds_the_best_basin_from_a_bad_start():
    cost = SparsePauliOp(["ZZII", "IZZI", "IIZZ", "ZIIZ", "ZIZI"], [1, 0.7, 1, 0.4, 0.9])
    circuit = qaoa_ansatz(cost)
    result = estimator_on().minimize(circuit, cost, [0.0, 1.6], shots=80_000)
    values = exact(circuit, cost, points := uniform(300))
    assert exact(circuit, cost, result.x) < floor_near(circuit, cost, points[values.argmin()]) + 0.05


def test_scaled_parameters_in_evolution_gates():
    circuit, t = QuantumCircuit(3), ParameterVector("t", 2)
    circuit.x(0)
    circuit.append(PauliEvolutionGate(SparsePauliOp(["IXY", "IYX"], [0.5, -0.5]), 0.3 * t[0]), range(3))
    circuit.append(PauliEvolutionGate(SparsePauliOp(["XYI", "YXI"], [0.5, -0.5]), 2 * t[1] + 0.1), range(3))
    hopping = chain(3, XX=0.5, YY=0.5)
    result = estimator_on().minimize(circuit, hopping, shots=100_000)
    assert exact(circuit, hopping, result.x) == pytest.approx(-np.sqrt(2), abs=0.01)


def test_a_circuit_too_rich_for_a_surrogate(caplog):
    circuit, estimator = efficient_su2(4, reps=5), estimator_on(device(depolarizing=(0.0005, 0.004)))
    with caplog.at_level(logging.INFO, "qiskit_szne"):
        result = estimator.minimize(circuit, h := chain(4, ZZ=-1.0, X=-1.0), uniform(1, 48, radius=0.5), shots=300_000)
    assert "too rich" in caplog.text
    assert estimator.usage.jobs <= 60
    assert exact(circuit, h, result.x) < ground(h) + 0.25
    assert is_honest(result, circuit, h)


def test_a_molecule_to_chemical_accuracy():
    problem = workloads.lithium_hydride(4)
    circuit, h = problem.circuit, problem.observable
    results = [estimator_on(seed=seed).minimize(circuit, h, np.zeros(12), shots=1_200_000) for seed in range(3)]
    excess = [exact(circuit, h, result.x) - ground(h) for result in results]
    assert np.median(excess) < 0.0016
    assert max(excess) < 0.003  # About one search in three ends 2.4 mHa up.
    assert all(is_honest(result, circuit, h) for result in results)


def test_it_finds_the_noise_free_minimum_where_noise_moves_it():
    """Phase flips of 10% leave 0.64 of XX and all of ZI. The noisy minimum is then 0.035 above the true one."""
    noise, flip = NoiseModel(["cx", "ry", "rz", "h"]), pauli_error([("Z", 0.1), ("I", 0.9)])
    noise.add_all_qubit_quantum_error(flip.tensor(flip), "cx")
    estimator = estimator_on(DensityMatrixSimulator(noise_model=noise))
    (angle,) = estimator.minimize(pair(), SparsePauliOp(["ZI", "XX"]), shots=200_000).x
    assert np.cos(angle) + np.sin(angle) < -np.sqrt(2) + 0.005


def test_the_answer_is_the_devices_own():
    """Each angle is 0.3 too large on this device, and a simulation of the circuit would not know."""
    result = estimator_on(Damped(offset=0.3), references="off").minimize(ANSATZ, CHAIN, START, shots=300_000)
    assert exact(ANSATZ, CHAIN, result.x + 0.3) < floor_near(ANSATZ, CHAIN, result.x + 0.3) + 0.03


def test_a_hundred_qubits():
    circuit, h = ising(100)
    result = estimator_on(GlobalDepolarizingEstimator(circuit, 0.05)).minimize(circuit, h, shots=100_000)

    def energy(a, b):
        bonds = np.sin(4 * b) * np.sin(2 * a) * (98 * np.cos(2 * a) + 1)
        return -0.6 * bonds - 0.5 * (98 * np.cos(2 * a) ** 2 + 2 * np.cos(2 * a))

    assert energy(*result.x) < energy(np.linspace(0, np.pi, 2000), np.pi / 8).min() + 0.05
    assert abs(result.fun - energy(*result.x)) < 3.5 * result.std


def test_angles_that_are_not_affine():
    circuit, (a, b) = QuantumCircuit(2), ParameterVector("x", 2)
    circuit.ry(a * b, 0)
    circuit.ry(2 * b.sin(), 1)
    circuit.cx(0, 1)
    result = estimator_on().minimize(circuit, h := SparsePauliOp(["XX", "IZ", "ZZ"]), [0.8, 0.9], shots=200_000)
    assert exact(circuit, h, result.x) < -1.8
    assert exact(circuit, h, result.x) < floor_near(circuit, h, result.x) + 0.03


def test_no_entanglers_and_a_parameter_that_changes_nothing():
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("a"), 0)
    circuit.rx(Parameter("b"), 1)
    result = estimator_on().minimize(circuit, "IZ", [0.4, 0.7], shots=30_000)
    assert np.cos(result.x[0]) < -0.99


@pytest.mark.parametrize(("observable", "value"), [("II", 1), ("ZI", 1)])
def test_nothing_to_vary(observable, value):
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("a"), 0)
    result = estimator_on().minimize(circuit, observable, [0.4])
    assert (result.x.tolist(), result.nit, result.success) == ([0.4], 0, True)
    assert result.fun == pytest.approx(value, abs=0.05)


@pytest.mark.parametrize("rich", [False, True])
@pytest.mark.parametrize("bounds", [(0.1, 0.5), (0.29, 0.31), (0, None), (-7, 7), (0.3, 0.3), {"θ[1]": (0.3, 0.3)}])
def test_no_circuit_is_run_outside_the_bounds(bounds, rich):
    circuit, points = real_amplitudes(2, reps=1), []
    if rich:
        circuit.rz(0.1 * circuit.parameters[0] ** 2, 0)
    mode = Damped(distort=lambda values, x, gates: points.append(x[:, :4]) or values)
    h, limits = chain(2, ZZ=-1.0, X=-1.0), [bounds] * 4
    if isinstance(bounds, dict):
        limits = [(None, None), (0.3, 0.3), (None, None), (None, None)]
    result = estimator_on(mode).minimize(circuit, h, [0.3] * 4, shots=200_000, bounds=bounds)
    lows, highs = np.array([(-np.inf if a is None else a, np.inf if b is None else b) for a, b in limits]).T
    seen = np.vstack([*points, result.x])
    assert ((seen >= lows) & (seen <= highs)).all()
    assert exact(circuit, h, result.x) < floor_near(circuit, h, result.x, limits) + 0.04


def test_a_trained_surrogate_needs_only_the_final_estimate():
    (circuit, h), estimator = ising(), estimator_on()
    estimator.train(circuit, h)
    result = estimator.minimize(circuit, h)
    assert result.nit == 0
    assert result.shots <= 3 * 2 * 4096
    assert result.success
    assert exact(circuit, h, result.x) < exact(circuit, h, uniform(1000)).min() + 0.005


def test_a_trained_surrogate_is_not_believed_against_the_device():
    (circuit, h), estimator = ising(), estimator_on(mode := Damped())
    estimator.train(circuit, h)
    mode.offset = 0.3
    result = estimator.minimize(circuit, h)
    assert exact(circuit, h, result.x + 0.3) < exact(circuit, h, uniform(1000)).min() + 0.03


def test_a_lost_signal_is_no_success():
    circuit = real_amplitudes(3, reps=6)
    with pytest.warns(SurrogateWarning, match="cannot be trusted"):
        result = estimator_on(device(depolarizing=(0.03, 0.25))).minimize(circuit, CHAIN, shots=100_000)
    assert not result.success
    assert "unreliable" in result.message


@settings(max_examples=12)
@given(circuits(), st.lists(paulis(), min_size=1, max_size=4, unique=True), st.integers(25_000, 80_000))
def test_any_circuit_ends_near_its_lowest_value_within_the_budget(circuit, labels, shots):
    h, estimator = SparsePauliOp(labels), estimator_on(device(depolarizing=(0.0002, 0.002)))
    result = estimator.minimize(circuit, h, shots=shots, precision=1 / 32)
    assert result.shots == estimator.usage.shots <= shots
    assert exact(circuit, h, result.x) < exact(circuit, h, uniform(100, radius=2 * np.pi)).min() + 0.08
    assert is_honest(result, circuit, h)


def test_a_narrow_range_does_not_hold_the_other_parameters_back():
    circuit, (a, b) = QuantumCircuit(2), ParameterVector("x", 2)
    circuit.ry(a + b**2, 0)
    circuit.cx(0, 1)
    result = estimator_on().minimize(circuit, "ZI", [1.0, 0], shots=12_000, bounds=[(0, 4), (0, 0.001)])
    assert np.cos(result.x[0]) < -0.98


def through_arccos():
    """Its lowest basin is a narrow one at an end of the range."""
    x, circuit = Parameter("x"), QuantumCircuit(2)
    circuit.ry(2 * x.arccos(), 0)
    circuit.cx(0, 1)
    circuit.rx(5 * x.arccos(), 1)
    return circuit, SparsePauliOp(["ZI", "XX", "IZ"], [1, 0.3, -0.4]), (-1, 1)


def bent_pair():
    (a, b), circuit = ParameterVector("x", 2), QuantumCircuit(2)
    circuit.ry(a * a, 0)
    circuit.ry(b + a.sin(), 1)
    circuit.cx(0, 1)
    circuit.ry(2 * b, 0)
    return circuit, SparsePauliOp(["IZ", "ZZ", "XI"], [1, 0.6, 0.5]), (-2.5, 2.5)


@pytest.mark.parametrize("problem", [through_arccos, bent_pair])
@pytest.mark.parametrize("shots", [40_000, None])
def test_few_parameters_are_tried_over_their_whole_range(problem, shots):
    circuit, observable, bounds = problem()
    grid = np.random.default_rng(0).uniform(*bounds, (1500, circuit.num_parameters))
    lowest = noise_free(circuit, observable)(grid).min()
    for seed in range(4):
        result = estimator_on(seed=seed).minimize(circuit, observable, shots=shots, bounds=bounds)
        assert exact(circuit, observable, result.x) < lowest + 0.05


def test_huge_coefficients():
    result = estimator_on().minimize(ANSATZ, 1e60 * CHAIN, shots=60_000)
    assert result.fun / 1e60 == pytest.approx(ground(CHAIN), abs=0.25)
    assert result.std < 1e59
