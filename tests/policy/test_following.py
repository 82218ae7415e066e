"""Default options and no call to train: the conditioned hybrid, the local surrogate, and the choice among all."""

import logging

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from qiskit.circuit.library import efficient_su2, real_amplitudes

from qiskit_szne import SurrogateEstimator

from ..fakes import Damped, Spy, totals
from ..problems import ask, chain, exact, ising, labels, rmse, uniform

DEEP = (efficient_su2(3, reps=4), chain(3, ZZ=-1, X=-1))
CENTRE = uniform(1, 30, seed=5, radius=0.4)[0]


def one_by_one(estimator, problem, points):
    results = [ask(estimator, *problem, point) for point in points]
    evs, stds = np.array([(result.data.evs, result.data.stds) for result in results]).T
    return evs, stds, [result.metadata["method"].item() for result in results]


def around(count, width, seed=0):
    return CENTRE + np.random.default_rng(seed).normal(0, width, (count, 30))


def test_the_conditioned_hybrid_on_real_shots():
    backend, points = Spy(thermal=(20_000, 15_000)), around(80, 0.3)
    estimator = SurrogateEstimator(backend, {"seed": 0})
    evs, stds, methods = one_by_one(estimator, DEEP, points)
    conventional = ask(SurrogateEstimator(Spy(thermal=(20_000, 15_000)), {"seed": 1, "strategy": "zne"}), *DEEP, points)
    truth = exact(*DEEP, points)
    assert methods[:3] == ["zne"] * 3
    assert methods.count("conditioned") > 60
    assert totals(estimator) == backend.totals
    assert estimator.usage.saving > 2.3
    assert rmse(evs, truth) < 1.25 * rmse(conventional.data.evs, truth)
    assert 0.7 < rmse(evs, truth) / rmse(stds, 0) < 1.4


def test_small_steps_are_answered_locally_with_spot_checks():
    estimator = SurrogateEstimator(Damped(0.005), {"seed": 0})
    points = CENTRE + np.cumsum(np.random.default_rng(0).normal(0, 0.002, (150, 30)), axis=0)
    evs, stds, methods = one_by_one(estimator, DEEP, points)
    assert estimator.usage.saving > 8
    assert np.mean(np.abs(evs - exact(*DEEP, points)) < 2.5 * stds) > 0.9
    assert "L" * 25 not in "".join("L" if method == "local" else "." for method in methods)


def test_a_batch_shares_one_job_once_the_hybrid_holds():
    estimator = SurrogateEstimator(Damped(0.005), {"seed": 0})
    ask(estimator, *DEEP, around(10, 0.2))
    before = estimator.usage.jobs
    results = estimator.run([(*DEEP, point) for point in around(40, 0.2, seed=1)]).result()
    assert estimator.usage.jobs == before + 1
    assert {result.metadata["source"].item() for result in results} <= {"hybrid", "measured"}
    assert sum(result.metadata["shots"] for result in results) < 40 * 6 * 4096 / 2.3


def test_where_the_lowest_level_does_not_predict_the_rest_everything_is_measured():
    def erratic(values, points, gates):
        return values * np.exp(-0.02 * gates * (1 + np.sin(50 * points[:, :1])))

    estimator = SurrogateEstimator(Damped(0.0, distort=erratic), {"seed": 0, "default_precision": 0.004})
    assert set(one_by_one(estimator, DEEP, around(30, 0.3))[2]) == {"zne"}
    assert estimator.usage.shots <= estimator.usage.zne_shots


@pytest.mark.filterwarnings("ignore:The same point")
@pytest.mark.parametrize("width", [0.0, 0.3], ids=["local", "conditioned"])
def test_drift_is_noticed_within_two_check_intervals(width, caplog):
    device = Damped(0.012)
    estimator = SurrogateEstimator(device, {"seed": 0})
    one_by_one(estimator, DEEP, around(50, width))
    device.decay *= 2
    with caplog.at_level(logging.INFO, "qiskit_szne"):
        one_by_one(estimator, DEEP, around(25, width, seed=1))
        one_by_one(estimator, DEEP, around(30, width, seed=2))
    assert "starting afresh" in caplog.text
    points = around(30, width, seed=3)
    evs, stds, _ = one_by_one(estimator, DEEP, points)
    assert rmse(evs, exact(*DEEP, points)) < 2 * rmse(stds, 0)


def test_a_one_off_call_is_measured_and_the_log_says_why(caplog):
    estimator = SurrogateEstimator(Spy(readout=0.02), {"seed": 0})
    with caplog.at_level(logging.INFO, "qiskit_szne"):
        assert labels(ask(estimator, *ising(), [0.1, 0.2])) == {"measured"}
    assert estimator.usage.shots < estimator.usage.zne_shots
    assert "cost less than any training" in caplog.text


def test_a_large_request_trains_at_once():
    estimator = SurrogateEstimator(Damped(), {"seed": 0})
    assert labels(ask(estimator, *ising(), uniform(100)), "method") == {"global"}
    assert estimator.usage.saving > 5


def test_many_small_requests_come_to_train_where_they_cannot_be_followed(inference):
    estimator = SurrogateEstimator(Damped(), {"seed": 0, "extrapolator": inference.LinearFactory([1, 3, 5])})
    methods = one_by_one(estimator, ising(), uniform(80))[2]
    assert methods[0] == "zne"
    assert set(methods[-20:]) == {"global"}


def test_far_points_teach_the_features_for_less_than_training_and_measuring_would():
    estimator, points = SurrogateEstimator(Damped(), {"seed": 0}), uniform(80)
    evs, stds, methods = one_by_one(estimator, ising(), points)
    assert methods[-40:].count("local") + methods[-40:].count("global") > 30
    assert estimator.usage.shots < 2 * SurrogateEstimator(Damped()).plan(*ising()).shots.expected
    assert rmse(evs, exact(*ising(), points)) < min(1.3 * rmse(stds, 0), 0.025)


def unlearnable(values, points, gates):
    return 0.5 * values + 0.4 * np.sin(1e3 * gates * points[:, :1])


@pytest.mark.filterwarnings("ignore:Some values cannot be trusted")
@settings(max_examples=15)
@example(  # the first point measures exactly zero, which shows no decay
    (real_amplitudes(2, reps=1), chain(2, ZZ=1, X=1)),
    unlearnable,
    [(1, 0.1, False), (12, 0.03, False), (1, 0.03, False)],
)
@given(
    st.sampled_from([ising(2), (real_amplitudes(2, reps=1), chain(2, ZZ=1, X=1))]),
    st.sampled_from([None, unlearnable]),
    st.lists(
        st.tuples(st.sampled_from([1, 1, 2, 12, 30]), st.sampled_from([0.1, 0.03, 0.01]), st.booleans()),
        min_size=1,
        max_size=8,
    ),
)
def test_spending_never_passes_twice_conventional_zne(problem, distort, calls):
    device, conventional = Damped(distort=distort), 0
    estimator = SurrogateEstimator(device, {"seed": 0, "validation": {"every": 2}})
    for seed, (count, precision, whole) in enumerate(calls):
        points = uniform(count, problem[0].num_parameters, seed)
        ask(estimator, problem[0], problem[1] if whole else "ZZ", points, precision=precision)
        conventional += count * (1 + whole) * 3 * int(np.ceil(1 / precision**2))
        assert device.shots == estimator.usage.shots <= 2 * conventional
        assert estimator.usage.zne_shots == conventional


def test_memory_is_bounded(monkeypatch):
    monkeypatch.setattr("qiskit_szne.shots.table.RECENT_ROWS", 20)
    estimator = SurrogateEstimator(Damped(0.005), {"seed": 0})
    one_by_one(estimator, DEEP, around(60, 0.3))
    (family,) = estimator._engine.registry.all()
    assert len(family.table.samples(family.table.batches[0].terms)) == 20


def test_an_observable_asked_twice_at_a_point_is_remembered_once():
    stds = []
    for observables in ([DEEP[1]], [DEEP[1]] * 3):
        estimator = SurrogateEstimator(Damped(0.005), {"seed": 0})
        stds.append([ask(estimator, DEEP[0], observables, CENTRE).data.stds[0] for _ in range(4)])
    np.testing.assert_allclose(*stds)


def test_a_cloud_around_an_optimum_is_not_taken_for_flat():
    problem = (efficient_su2(4, reps=2), chain(4, Z=-1, ZZ=-1))  # all zeros is its minimum
    points = np.random.default_rng(0).normal(0, 0.1, (150, 24))
    runs = [
        one_by_one(SurrogateEstimator(Damped(0.02, seed), {"seed": seed}), problem, points)[:2] for seed in range(3)
    ]
    evs, stds = np.swapaxes(runs, 0, 1)
    assert rmse(evs, exact(*problem, points)) < 1.5 * rmse(stds, 0)
