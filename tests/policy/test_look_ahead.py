"""Many answers per job: a job also buys the next calls, within every promise."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks.workloads import ladder
from qiskit_szne import SurrogateEstimator, read_samples
from qiskit_szne.plotting import plot_landscape
from qiskit_szne.surrogates.trail import Trail
from qiskit_szne.testing import DensityMatrixSimulator, LocalDepolarizingEstimator, noisy_simulator

from ..fakes import Damped
from ..problems import ask, chain, exact, is_mitigated, ising, rmse, uniform

PROBLEM = real_amplitudes(4, reps=2), chain(4, ZZ=-1, X=-1)


def device():
    return DensityMatrixSimulator(noise_model=noisy_simulator(depolarizing=(0.001, 0.015)).options.noise_model)


def near(count, seed=0, width=0.15):
    return uniform(1, 12, radius=0.4) + np.random.default_rng(seed).normal(0, width, (count, 12))


def one_by_one(estimator, points, problem=PROBLEM):
    results = [ask(estimator, *problem, point) for point in points]
    return results, *np.array([(result.data.evs, result.data.stds) for result in results]).T


def test_a_hundred_calls_take_a_dozen_jobs_and_are_as_accurate_as_zne(monkeypatch):
    """The values of a run share one error, so their accuracy is judged over several runs."""
    points, estimators = near(100), [SurrogateEstimator(device(), {"seed": seed}) for seed in range(8)]
    results = [ask(estimator, *PROBLEM, point) for estimator in estimators for point in points]
    evs, stds = np.array([(result.data.evs, result.data.stds) for result in results]).T
    truth = np.tile(exact(*PROBLEM, points), len(estimators))
    usual = ask(SurrogateEstimator(device(), {"strategy": "zne", "seed": 0}), *PROBLEM, points).data.evs
    assert max(estimator.usage.jobs for estimator in estimators) <= 12
    assert min(estimator.usage.qpu_saving for estimator in estimators) > 10
    assert is_mitigated(results, truth)
    assert rmse(evs, truth) < rmse(usual, truth[: len(points)])
    assert np.mean(np.abs(evs - truth) <= 2 * stds) > 0.9
    monkeypatch.setattr("qiskit_szne.policy.following.look_ahead", lambda *_: None)
    one_by_one(without := SurrogateEstimator(device(), {"seed": 0}), points)
    assert without.usage.jobs > 1.5 * estimators[0].usage.jobs


def test_one_call_is_no_dearer_than_separate_ones():
    points, (apart, together) = near(100), (SurrogateEstimator(device(), {"seed": 0}) for _ in range(2))
    one_by_one(apart, points)
    assert is_mitigated(ask(together, *PROBLEM, points), exact(*PROBLEM, points))
    assert together.usage.shots <= apart.usage.shots
    assert together.usage.jobs <= 3


def test_a_single_call_measures_only_its_own_point(tmp_path):
    ask(SurrogateEstimator(device(), {"seed": 0, "store": tmp_path}), *PROBLEM, near(1))
    assert {sample.point.tobytes() for sample in read_samples(tmp_path, PROBLEM[0])} == {near(1)[0].tobytes()}


@pytest.mark.parametrize("width", [0.3, 3.0])
def test_a_caller_who_stops_at_any_time_has_paid_at_most_twice_zne(width):
    estimator, problem = SurrogateEstimator(device(), {"seed": 0}), (efficient_su2(3, reps=2), chain(3, ZZ=-1, X=-1))
    for point in np.random.default_rng(0).normal(0, width, (12, 18)):
        ask(estimator, *problem, point)
        assert estimator.usage.shots <= 2 * estimator.usage.zne_shots


def test_a_rerun_and_a_copy_buy_the_same_points(tmp_path):
    points, first = near(20), SurrogateEstimator(device(), {"seed": 0, "store": tmp_path})
    _, evs, _ = one_by_one(first, points)
    assert len({sample.point.tobytes() for sample in read_samples(tmp_path, PROBLEM[0])}) > len(points)
    again = SurrogateEstimator(device(), {"seed": 0, "store": tmp_path, "max_shots": 0})
    np.testing.assert_array_equal(one_by_one(again, points)[1], evs)
    original = SurrogateEstimator(device(), {"seed": 0})
    one_by_one(original, points[:3])
    copy = pickle.loads(pickle.dumps(original))
    np.testing.assert_allclose(one_by_one(copy, points[3:])[1], one_by_one(original, points[3:])[1], atol=1e-9)


def test_a_cap_that_holds_only_the_call_itself_is_enough():
    points, free, capped = near(4), *(SurrogateEstimator(device(), {"seed": 0}) for _ in range(2))
    one_by_one(free, points)
    one_by_one(capped, points[:3])
    capped.max_shots = capped.usage.shots + 6 * 4096
    result = ask(capped, *PROBLEM, points[3])
    assert capped.usage.shots <= capped.max_shots < free.usage.shots
    assert abs(result.data.evs - exact(*PROBLEM, points[3])) < 3 * result.data.stds


def test_a_device_that_takes_only_the_callers_points_still_answers():
    points, refused = near(12), []

    def only_known(values, asked, gates):
        if not all((points == row).all(axis=1).any() for row in asked):
            refused.append(asked)
            raise ValueError("Unknown point.")
        return values

    _, evs, stds = one_by_one(SurrogateEstimator(Damped(distort=only_known), {"seed": 0}), points)
    assert len(refused) == 2  # It refuses the references once, and the points ahead once.
    assert (np.abs(evs - exact(*PROBLEM, points)) < 3.5 * stds).all()


@pytest.mark.parametrize("steady", [6, 20, 45])
def test_doubled_noise_between_jobs_does_not_mislead_a_moving_caller(steady):
    mode, points = Damped(0.012, seed=steady), near(1) + np.cumsum(uniform(steady + 40, 12, radius=0.12), axis=0)
    one_by_one(estimator := SurrogateEstimator(mode, {"seed": 0}), points[:steady])
    mode.decay *= 2
    _, evs, stds = one_by_one(estimator, points[steady:])
    assert rmse(evs[12:], exact(*PROBLEM, points[steady + 12 :])) < 2 * rmse(stds[12:], 0)


def test_a_fake_backend_is_planned_as_the_device_that_it_stands_for():
    def weighs_jobs(backend):
        return SurrogateEstimator(backend)._engine.prices.job_shots > 0

    assert weighs_jobs(FakeManilaV2())
    assert weighs_jobs(DensityMatrixSimulator.from_backend(FakeManilaV2()))
    assert not weighs_jobs(noisy_simulator())


@pytest.mark.parametrize("steps", [3, 8])
def test_a_trotter_sweep_from_zero_is_covered_where_it_turns_sharply(steps):
    problem, points = ladder(steps), np.linspace(0, 3.6 / steps, 200)[:, None]
    estimators = [SurrogateEstimator(DensityMatrixSimulator(), {"seed": seed}) for seed in range(8)]
    data = [ask(each, problem.circuit, problem.observable, points).data for each in estimators]
    assert np.mean([np.abs(each.evs - problem.exact(points)) <= 2 * each.stds for each in data]) > 0.88
    assert np.median([each.usage.saving for each in estimators]) > 25


def test_a_sweep_that_was_learnt_by_itself_can_be_plotted_where_it_holds():
    problem, estimator = ladder(3), SurrogateEstimator(DensityMatrixSimulator(), {"seed": 0})
    ask(estimator, problem.circuit, problem.observable, np.linspace(0.2, 1, 200)[:, None])
    shots, figure = estimator.usage.shots, plot_landscape(estimator, problem.circuit, problem.observable, bounds=(0, 3))
    angles, values = figure.axes[0].lines[0].get_data()
    inside = (angles > 0.25) & (angles < 0.95)
    np.testing.assert_allclose(values[inside], problem.exact(angles[inside, None]), atol=0.03)
    assert np.isnan(values[(angles > 1.5) & (angles < 2.5)]).all()
    assert estimator.usage.shots == shots


def test_several_observables_share_what_is_bought_ahead():
    (circuit, energy), points = ising(), 0.4 + uniform(40, radius=0.5)
    problem, estimator = (circuit, [energy, chain(3, Y=1)]), SurrogateEstimator(device(), {"seed": 0})
    for point in points:
        data = ask(estimator, *problem, point).data
        assert (np.abs(data.evs - exact(*problem, point)) < 4 * data.stds).all()
    assert estimator.usage.jobs <= 9


@given(st.integers(2, 150), st.integers(1, 40), st.floats(0.01, 1), st.integers(0, 100))
def test_a_steady_walk_is_expected_to_go_on(count, horizon, step, seed):
    trail, points = Trail(), step * np.arange(count)[:, None] * [1.0, 0.0]
    trail.add(points[:-1])
    centre, steps = trail.guess(points[-1:], horizon, 64, np.random.default_rng(seed))
    assert centre == pytest.approx(points[-1])
    assert step * 0.4 < steps[:, 0].mean() < step * (horizon + 1)


def test_seventy_observables_are_followed():
    (a, b), circuit, qubits = ParameterVector("x", 2), QuantumCircuit(70), range(70)
    circuit.ry(a, qubits)
    circuit.cz([*qubits[:-1:2], *qubits[1:-1:2]], [*qubits[1::2], *qubits[2::2]])
    circuit.rx(b, qubits)
    backend = GenericBackendV2(70, ["rz", "sx", "x", "cz"], coupling_map=CouplingMap.from_line(70), seed=1)
    estimator = SurrogateEstimator(LocalDepolarizingEstimator(backend), {"seed": 0})
    sites, points = [SparsePauliOp.from_sparse_list([("Z", [q], 1)], 70) for q in qubits], 0.5 + uniform(40, radius=0.2)
    data = [ask(estimator, circuit, sites, point).data for point in points]
    evs, stds = np.array([(each.evs, each.stds) for each in data]).transpose(1, 2, 0)
    assert 0.6 < rmse((evs - np.cos(points).prod(axis=1)) / stds, 0) < 1.3
    assert estimator.usage.saving > 6
    assert estimator.usage.jobs <= 12
