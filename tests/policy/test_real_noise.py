"""Deep circuits and unruly levels: the factors chosen, the error bars, the marks, and drift."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import primitives as aer
from qiskit_aer.noise import NoiseModel, depolarizing_error, pauli_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks.statevector import noise_free
from qiskit_szne import SurrogateEstimator, SurrogateGradient, SurrogateWarning, plotting
from qiskit_szne.testing import DensityMatrixSimulator, GlobalDepolarizingEstimator, noisy_simulator

from ..fakes import Damped, Spy, entanglers, totals
from ..problems import UNCHECKED, ask, chain, exact, ising, labels, pair, rmse, uniform
from .test_following import DEEP, around, one_by_one

TIMES = np.linspace(0.1, 0.7, 6)


def trotter(steps, qubits=3):
    t, circuit = Parameter("t"), QuantumCircuit(qubits)
    for _ in range(steps):
        circuit.rx(t, range(qubits))
        circuit.rzz(-0.9, range(qubits - 1), range(1, qubits))
    return circuit, chain(qubits, Z=1 / qubits)


def depolarising(rate):
    backend, noise = Spy(), NoiseModel(["rx", "rzz", "h"])
    noise.add_all_qubit_quantum_error(depolarizing_error(rate, 2), "rzz")
    backend.set_options(noise_model=noise)
    return backend


def test_a_deep_circuit_gets_smaller_factors_and_an_error_bar_that_covers():
    pub, errors = (*trotter(20), TIMES), {"auto": [], "zne": []}
    for strategy, seed in ((strategy, seed) for strategy in errors for seed in range(3)):
        backend = depolarising(0.025)
        estimator = SurrogateEstimator(backend, {"strategy": strategy, "seed": seed, "default_precision": 0.01})
        result = ask(estimator, *pub)
        errors[strategy].append([result.data.evs - exact(*pub), result.data.stds])
        factors = result.metadata["noise_factors"]
        assert sorted({entanglers(sent) / 40 for circuits, _ in backend.seen for sent in circuits}) == list(factors)
        assert (factors[-1] < 2.6) == (strategy == "auto")
        assert (estimator.options.noise_factors, totals(estimator)) == ((1, 3, 5), backend.totals)
        assert estimator.usage.shots - estimator._engine.ledger.references == estimator.usage.zne_shots
        assert np.all(result.data.stds > result.data.stds_statistical)
    for error, stds in (np.swapaxes(each, 0, 1) for each in errors.values()):
        assert np.mean(np.abs(error) < 2 * stds) > 0.88
        assert rmse(stds, 0) < 2.5 * rmse(error, 0)
    assert rmse(np.array(errors["auto"])[:, 0], 0) < 0.06


def test_a_sweep_spends_its_savings_on_the_bias():
    pub, noise = (*trotter(20), np.linspace(0.1, 0.7, 100)), depolarising(0.025).options.noise_model
    mode = aer.EstimatorV2(options={"backend_options": {"noise_model": noise}})
    found, truth = {"auto": [], "zne": []}, exact(*pub)
    for strategy, seed in ((strategy, seed) for strategy in found for seed in range(3)):
        estimator = SurrogateEstimator(
            mode, {"strategy": strategy, "seed": seed, "default_precision": 0.005} | UNCHECKED
        )
        found[strategy].append(ask(estimator, *pub).data.evs)
        assert estimator.usage.shots <= estimator.usage.zne_shots
    assert rmse(found["auto"], truth) < min(0.035, rmse(found["zne"], truth))


@pytest.mark.parametrize("points", [1, 6, 40, 120])
@pytest.mark.parametrize("strategy", ["auto", "surrogate"])
def test_on_an_unknown_device_the_data_correct_the_factors(points, strategy, tmp_path):
    device, pub = Damped(0.04), (*trotter(10), np.linspace(0.05, 0.3, points)[:, None])
    estimator = SurrogateEstimator(device, {"seed": 0, "default_precision": 0.01, "strategy": strategy})
    result = ask(estimator, *pub)
    factors = np.array(result.metadata["noise_factors"])
    assert 1.5 < factors[-1] < 3
    np.testing.assert_allclose(
        result.data.evs_noise_factors, np.outer(exact(*pub), device.left_after(20 * factors)), atol=0.045
    )
    assert np.mean(np.abs(result.data.evs - exact(*pub)) < 2.5 * result.data.stds) > 0.8
    assert strategy != "auto" or device.shots <= 2 * estimator.usage.zne_shots
    estimator.save(tmp_path / "model")
    if "surrogate" in labels(result):
        again = ask(SurrogateEstimator.load(tmp_path / "model", device), *pub)
        assert again.metadata["noise_factors"] == result.metadata["noise_factors"]


def test_the_error_bar_covers_a_decay_that_is_far_from_one_exponential():
    device, pub = Damped(0.02), (*trotter(10), np.linspace(0.05, 0.3, 40)[:, None])
    device.spread = 0.5
    result = ask(SurrogateEstimator(device, {"seed": 0, "default_precision": 0.01}), *pub)
    assert np.mean(np.abs(result.data.evs - exact(*pub)) < 2.5 * result.data.stds) > 0.8


def test_noise_that_does_not_commute_with_its_gate_leaves_the_bias_that_the_manual_states():
    """XX has two qubits after the CX and one before it, so the levels decay by 2, 5 and 8 errors, not 2, 6 and 10."""
    circuit, options = QuantumCircuit(2), {"seed": 0, "strategy": "zne", "default_precision": 0.002}
    circuit.ry(1.0, 0)
    circuit.cx(0, 1)
    data = ask(SurrogateEstimator(noisy_simulator(depolarizing=(0, 0.05)), options), circuit, "XX").data
    assert data.evs_noise_factors == pytest.approx(np.sin(1) * 0.95 ** np.array([2, 5, 8]), abs=0.006)
    assert data.evs == pytest.approx(np.sin(1) * 0.95**0.5, abs=0.007)


def test_training_starts_again_where_its_first_round_shows_a_deep_circuit():
    (circuit, observable), estimator = trotter(10), SurrogateEstimator(Damped(0.04), {"seed": 0})
    report = estimator.train(circuit, observable, bounds=(0, 0.3))
    assert report.passed
    assert report.levels[-1].noise_factor < 3
    step = ask(estimator, circuit, observable, [0.2 + 1e-6, 0.2 - 1e-6]).data.evs @ [1, -1] / 2e-6
    gradient = SurrogateGradient(estimator).run([circuit], [observable], [[0.2]]).result()
    assert (gradient.gradients[0], gradient.metadata[0]["method"]) == (pytest.approx([step], abs=1e-6), "analytic")


@pytest.mark.parametrize("observable", ["ZZZ", "IYI"], ids=["faint", "zero"])
def test_a_lost_signal_is_marked_with_one_warning(observable):
    estimator, circuit = SurrogateEstimator(depolarising(0.06), {"seed": 0}), trotter(20)[0]
    with pytest.warns(SurrogateWarning, match="most of their signal.*shallower") as caught:
        results = estimator.run([(circuit, observable, [0.0, 0.01]), (*ising(2), [0.1, 0.2])]).result()
    assert len(caught) == 1
    assert [result.metadata["unreliable"].tolist() for result in results] == [[True, True], False]


class Table(Damped):
    """Gives ⟨Z⟩ from a table by point and level."""

    def __init__(self, table):
        super().__init__(distort=lambda values, points, gates: np.array(table)[points.astype(int), gates // 2])


@settings(max_examples=60)
@given(
    st.lists(st.lists(st.floats(-1, 1), min_size=3, max_size=3), min_size=1, max_size=5),
    st.sampled_from(["auto", "exponential"]),
    st.sampled_from([0.03, 0.001]),
)
def test_no_levels_take_a_value_out_of_its_range(table, name, precision):
    estimator = SurrogateEstimator(Table(table), {"extrapolator": name, "strategy": "zne"})
    with warnings.catch_warnings(action="ignore", category=SurrogateWarning):
        data = ask(
            estimator, pair(), SparsePauliOp(["ZI", "II"], [-2, 5]), np.arange(len(table)), precision=precision
        ).data
    assert np.all(np.abs(data.evs - 5) <= 2 + data.stds_statistical + 1e-9)
    assert np.all(np.isfinite(data.stds) & (data.stds >= data.stds_statistical))


@pytest.mark.parametrize("name", ["auto", "exponential"])
def test_levels_that_follow_no_curve_are_marked_and_do_no_harm(name):
    truth = np.linspace(0.3, 0.95, 6)
    table = np.outer(truth, np.cos(0.6 * np.array([1, 3, 5])) * [1, -2, 1])
    with pytest.warns(SurrogateWarning, match="follow no curve.*twirling"):
        result = ask(
            SurrogateEstimator(Table(table), {"extrapolator": name}), pair(), "ZI", np.arange(6), precision=0.003
        )
    assert result.metadata["unreliable"].all()
    assert rmse(result.data.evs, truth) < 1.2 * rmse(table[:, 0], truth)
    figure = plotting.plot_extrapolation(result, 2)
    band = figure.axes[0].collections[-1].get_paths()[0].vertices
    reach = result.data.evs[2] + 2 * result.data.stds[2] * np.array([-1, 1])
    assert sorted(set(band[band[:, 0] == 0, 1])) == pytest.approx(reach)
    plt.close(figure)


def test_scatter_between_runs_is_in_the_error_bar():
    circuit, hamiltonian, points = ising(8)[0], chain(8, ZZ=-0.1, X=-0.5), uniform(40)
    estimator = SurrogateEstimator(GlobalDepolarizingEstimator(circuit, coherent=0.01), {"strategy": "zne", "seed": 0})
    data = ask(estimator, circuit, hamiltonian, points, precision=1e-3).data
    errors = data.evs - exact(circuit, hamiltonian, points)
    assert np.mean(np.abs(errors) < 2 * data.stds) >= 0.9
    assert rmse(data.stds, 0) < 2 * rmse(errors, 0) < 0.15


@pytest.mark.parametrize("name", ["linear", "richardson"])
def test_a_polynomials_bias_is_in_its_error_bar(name):
    estimator = SurrogateEstimator(Damped(0.4), {"extrapolator": name, "default_precision": 0.002})
    data = ask(estimator, pair(), "ZI", [0.5]).data
    assert 3 * data.stds_statistical < abs(data.evs - np.cos(0.5)) < 2 * data.stds


@pytest.mark.parametrize("width", [0.0, 0.3], ids=["local", "conditioned"])
@pytest.mark.filterwarnings("ignore:The same point")
@pytest.mark.parametrize("steady", [45, 50, 55])
def test_doubled_noise_is_corrected_within_a_dozen_points(width, steady):
    device = Damped(0.012, seed=steady)
    estimator = SurrogateEstimator(device, {"seed": 0})
    one_by_one(estimator, DEEP, around(steady, width))
    device.decay *= 2
    points = around(24, width, seed=1)
    evs, stds, _ = one_by_one(estimator, DEEP, points)
    assert rmse(evs[12:], exact(*DEEP, points[12:])) < 2 * rmse(stds[12:], 0)


def test_a_new_calibration_has_the_surrogate_checked_within_the_promise():
    backend, points = FakeManilaV2(), uniform(40)
    estimator, pub = SurrogateEstimator(backend, {"seed": 0, "default_precision": 0.05}), (ising(2)[0], "IX")
    trained, properties = estimator.train(*pub).shots, backend.properties()
    assert ask(estimator, *pub, points[0]).metadata["shots"] == 0
    properties.last_update_date = properties.last_update_date.replace(year=2030)
    backend.properties = lambda: properties
    spent = []
    for point in points:
        spent.append(ask(estimator, *pub, point).metadata["shots"])
        assert estimator.usage.shots - trained <= 2 * estimator.usage.zne_shots
    assert np.count_nonzero(spent[:12]) == np.count_nonzero(spent) == 1


def test_dephasing_that_spares_some_paths_is_covered_along_an_optimisers_path():
    """Z errors leave the paths through Z alone, so the spread of the rates is about as large as their mean."""
    noise = NoiseModel(basis_gates=["rz", "sx", "x", "cx"])
    noise.add_all_qubit_quantum_error(pauli_error([("II", 0.975), ("ZI", 0.015), ("ZZ", 0.01)]), "cx")
    circuit, h, mode = real_amplitudes(4, reps=2), chain(4, ZZ=-1, X=-1), DensityMatrixSimulator(noise_model=noise)
    truth, found = noise_free(circuit, h), []
    for seed in range(30):
        dice, estimator = np.random.default_rng(3), SurrogateEstimator(mode, {"seed": seed})
        point = dice.uniform(-1, 1, 12)
        for k in range(30):
            step = 0.2 / (k + 1) ** 0.101 * dice.choice([-1, 1], 12)
            data = ask(estimator, circuit, h, [point + step, point - step]).data
            found.append((data.evs[0] - truth((point + step)[None])[0], data.stds[0]))
            point = point - 0.4 / (k + 11) ** 0.602 * (data.evs[0] - data.evs[1]) / (2 * step)
    errors, stds = np.transpose(found)
    assert abs(errors.mean()) < 0.6 * stds.mean()
    assert np.mean(np.abs(errors) < 2 * stds) > 0.9
