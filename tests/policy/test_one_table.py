"""No paid shot is bought twice, whichever of run, train, minimize or an earlier program has paid for it."""

import logging
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit.circuit.library import efficient_su2, real_amplitudes

from qiskit_szne import ShotLimitError, SurrogateEstimator
from qiskit_szne.execution.prices import Prices
from qiskit_szne.shots.samples import Provenance

from ..fakes import Damped
from ..optimize.cases import device
from ..problems import UNCHECKED, ask, chain, exact, is_mitigated, ising, labels, pair, rmse, uniform

ANSATZ, H = real_amplitudes(3, reps=2), chain(3, ZZ=1, X=0.5)


def fresh(seed=0, **options):
    return SurrogateEstimator(device(), {"seed": seed, **options})


@pytest.mark.parametrize("circuit", [ANSATZ, efficient_su2(3, reps=4)], ids=["features", "too rich"])
def test_a_multiple_costs_what_the_observable_again_does(circuit):
    points, paid = 0.5 + uniform(40, circuit.num_parameters, radius=0.3), []
    for factor in (1, -2):
        first = ask(estimator := fresh(), circuit, H, points).metadata["shots"]
        paid.append((result := ask(estimator, circuit, factor * H, points)).metadata["shots"])
        assert rmse(result.data.evs, exact(circuit, factor * H, points)) < 2 * rmse(result.data.stds, 0)
    assert paid[0] == paid[1] < first / 4


def test_a_part_of_an_observable_is_known_from_the_whole():
    points, part = 0.5 + uniform(40, 9, radius=0.3), chain(3, ZZ=1)
    ask(estimator := fresh(), ANSATZ, H, points)
    warm, cold = (ask(each, ANSATZ, part, points).metadata["shots"] for each in (estimator, fresh()))
    assert warm < cold / 2


def test_training_buys_only_what_the_box_still_lacks():
    paid = np.zeros(2)
    for seed in range(3):
        ask(estimator := fresh(seed), ANSATZ, H, 0.5 + uniform(100, 9, seed, 0.5))
        plan, reports = (
            estimator.plan(ANSATZ, H, (0, 1)),
            [each.train(ANSATZ, H, (0, 1)) for each in (estimator, fresh(seed))],
        )
        assert all(report.passed for report in reports)
        assert plan.shots.least <= reports[0].shots <= plan.shots.most
        paid += [report.shots for report in reports]
    assert paid[0] < paid[1] / 2


def test_points_near_a_minimum_cost_a_third_of_the_cold_price():
    estimator = fresh()
    points = estimator.minimize(ANSATZ, H, shots=300_000).x + uniform(100, 9, radius=0.25)
    warm, cold = (ask(each, ANSATZ, H, points) for each in (estimator, fresh()))
    assert warm.metadata["shots"] < cold.metadata["shots"] / 3
    assert is_mitigated(warm, exact(ANSATZ, H, points))


def test_a_search_starts_from_the_rows_of_calls():
    estimator, (circuit, h) = fresh(), ising()
    for point in uniform(30):
        ask(estimator, circuit, h, point)
    warm, cold = (each.minimize(circuit, h) for each in (estimator, fresh()))
    lowest = exact(circuit, h, uniform(1000)).min()
    assert warm.nit < cold.nit / 2
    assert all(step.std < cold.history[0].std / 2 for step in warm.history)  # It may need no round at all.
    assert exact(circuit, h, warm.x) < lowest + 0.02


@pytest.mark.parametrize(
    "circuit", [real_amplitudes(3, reps=1), efficient_su2(3, reps=4)], ids=["features", "too rich"]
)
def test_a_store_serves_the_same_calls_in_any_order(circuit, tmp_path):
    points = 0.5 + uniform(24, circuit.num_parameters, radius=0.5)

    def program(order, folder, threads=1):
        estimator = fresh(store=folder)
        with ThreadPoolExecutor(threads) as pool:
            results = list(pool.map(lambda i: ask(estimator, circuit, H, points[i]).data, order))
        evs, stds = np.array([(each.evs, each.stds) for each in results]).T
        assert rmse(evs, exact(circuit, H, points[list(order)])) < 2 * rmse(stds, 0)
        return estimator.usage.shots

    paid = program(range(24), tmp_path / "first")
    for number, (order, threads) in enumerate([([1, 0, *range(2, 24)], 1), (range(12, 24), 1), (range(24), 8)]):
        assert program(order, shutil.copytree(tmp_path / "first", tmp_path / str(number)), threads) < paid / 10


@pytest.mark.parametrize("cap", [60_000, 100_000])
def test_a_rerun_repeats_its_digits_although_the_cap_was_raised_on_the_way(cap, tmp_path):
    def program(**options):
        estimator, found, raised = fresh(store=tmp_path, **options), [], False
        for point in 0.5 + uniform(30, 9, radius=0.6):
            try:
                found.append(ask(estimator, ANSATZ, H, point).data.evs)
            except ShotLimitError:
                estimator.max_shots, raised = None, True
                found.append(ask(estimator, ANSATZ, H, point).data.evs)
        return found, estimator.usage.shots, raised

    values, _, raised = program(max_shots=cap)
    assert raised
    assert program(max_shots=cap) == program() == (values, 0, False)


@pytest.mark.parametrize("offset", [0, 0.3])
def test_rows_of_another_calibration_serve_once_a_fresh_check_agrees(offset, tmp_path, monkeypatch, clock):
    points, calibration = 0.5 + uniform(20, 9, radius=0.2), [1.0]
    monkeypatch.setattr(Prices, "provenance", lambda prices: Provenance("model", "", calibration[0]))
    first = SurrogateEstimator(Damped(), {"seed": 0, "store": tmp_path} | UNCHECKED)
    ask(first, ANSATZ, H, points)
    clock.advance(7200)
    calibration[0] = time.time() - 60
    again = SurrogateEstimator(mode := Damped(), {"seed": 0, "store": tmp_path} | UNCHECKED)
    mode.offset = offset  # As on hardware, the device's signature does not show it.
    data = ask(again, ANSATZ, H, points[::-1]).data
    assert again.usage.shots > 0
    assert (again.usage.shots < first.usage.shots / 3) == (not offset)
    assert rmse(data.evs, exact(ANSATZ, H, points[::-1] + offset)) < 2 * rmse(data.stds, 0)


@pytest.mark.filterwarnings("ignore:Some values cannot be trusted")  # Chance marks about one value in 700.
def test_steady_devices_raise_no_alarm_with_many_observables_near_zero(caplog):
    circuit, savings = real_amplitudes(5, reps=1), []
    for seed in range(3):
        dice, estimator = np.random.default_rng(seed), fresh(seed)
        terms = ["".join("IXYZ"[code >> 2 * q & 3] for q in range(5)) for code in dice.permutation(1023)[:64] + 1]
        with caplog.at_level(logging.INFO, "qiskit_szne"):
            for _ in range(10):
                ask(estimator, circuit, terms, 0.5 + 0.05 * dice.normal(size=10))
        savings.append(estimator.usage.qpu_saving)
    assert "afresh" not in caplog.text
    assert np.mean(savings) > 2


def test_a_cap_that_conventional_zne_fits_is_enough():
    for reps, seed in np.ndindex(2, 3):
        circuit = real_amplitudes(3, reps=reps + 1)
        estimator, points = fresh(seed, default_precision=0.05, max_shots=15 * 3 * 400), uniform(15, 3 * reps + 6, seed)
        evs = [ask(estimator, circuit, "ZZZ", point).data.evs for point in points]
        assert rmse(evs, exact(circuit, "ZZZ", points)) < 0.15


def test_a_flat_landscape_does_not_hide_a_peak():
    circuit = real_amplitudes(7, reps=4)
    for seed in range(4):
        estimator = SurrogateEstimator(device(depolarizing=(0, 0.001)), {"seed": seed, "default_precision": 0.1})
        ask(estimator, circuit, "Z" * 7, uniform(30, 35, seed))
        data = ask(estimator, circuit, "Z" * 7, np.zeros(35)).data
        assert abs(data.evs - 1) < 3.5 * data.stds < 0.7


def test_answers_recover_at_the_first_job_after_the_angles_jump():
    (circuit, h), scores = (real_amplitudes(4, reps=2), chain(4, ZZ=-1, X=-1)), []
    for seed in range(4):
        estimator = SurrogateEstimator(mode := Damped(0.01, seed), {"seed": seed} | UNCHECKED)
        points = uniform(1, 12, seed, 1) + uniform(100, 12, seed + 10, 0.17)
        for point in points[:40]:
            ask(estimator, circuit, h, point)
        mode.offset = 0.15
        results = [ask(estimator, circuit, h, point) for point in points[40:]]
        job = next(i for i, result in enumerate(results) if result.metadata["shots"])
        evs, stds = np.array([(each.data.evs, each.data.stds) for each in results[job : job + 10]]).T
        scores.append((evs - exact(circuit, h, points[40 + job :][:10] + 0.15)) / stds)
    assert rmse(scores, 0) < 1.5


def test_an_answer_says_how_old_its_samples_are(clock):
    estimator = SurrogateEstimator(Damped(), {"seed": 0})
    estimator.train(pair(), "XX")
    clock.advance(3600)
    ages = ask(estimator, pair(), ["XX", "ZI", "II"], [0.3]).metadata["age"]
    assert ages == pytest.approx([3600, 0, 0], abs=60)


def test_a_loaded_model_that_was_trained_unasked_still_matches_zne_near_an_eigenstate(tmp_path):
    estimator, pub = SurrogateEstimator(Damped(0.01), {"seed": 0}), (pair(), "ZI", [0.01])
    assert labels(ask(estimator, pair(), "ZI", uniform(200, 1)), "method") == {"global"}
    estimator.save(tmp_path / "model")
    loaded = ask(SurrogateEstimator.load(tmp_path / "model", Damped(0.01)), *pub)
    usual = ask(SurrogateEstimator(Damped(0.01), {"seed": 0, "strategy": "zne"}), *pub)
    assert "global" not in labels(loaded, "method")
    assert loaded.data.stds < 1.5 * usual.data.stds
