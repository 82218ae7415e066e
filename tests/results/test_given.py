"""An estimator that is made from measurements which the user brings."""

import pickle
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_szne import NoDeviceError, SurrogateEstimator, SurrogateWarning
from qiskit_szne.runtime import EstimatorV2
from tests.fakes import quick_device
from tests.problems import UNCHECKED, ask, exact, flat, is_mitigated, pair, rmse, sites, trotter, uniform

FACTORS, TIMES, DEVICE = (1, 3, 5), np.linspace(0, 1.5, 31), quick_device((0.002, 0.02))
LINE = uniform(1, 32, radius=1) + np.linspace(0, 0.5, 31)[:, None] * uniform(1, 32, 1, radius=1)
CASES = {
    "features": lambda rows: [(trotter(), sites(), TIMES[rows])],
    "process": lambda rows: [(efficient_su2(4, reps=3), sites(), LINE[rows])],
    "bound": lambda rows: [(trotter().assign_parameters([time]), sites()) for time in TIMES[rows]],
}
EVEN, ODD = slice(0, None, 2), slice(1, None, 2)


@cache
def measured(name):
    results = SurrogateEstimator(DEVICE, {"strategy": "zne", "seed": 1}).run(CASES[name](EVEN)).result()
    return [[each.data[field] for each in results] for field in ("evs_noise_factors", "stds_noise_factors")]


def made(name, **arguments):
    return SurrogateEstimator.from_measurements(CASES[name](EVEN), *measured(name), noise_factors=FACTORS, **arguments)


def decayed(values, factors=FACTORS, std=1e-3):
    evs = np.multiply.outer(values, 0.9 ** np.array(factors))
    return [evs], [np.full(evs.shape, std)]


@pytest.mark.parametrize("rows", [EVEN, ODD], ids=["at", "between"])
@pytest.mark.parametrize("name", CASES)
def test_it_answers_offline_at_and_between_the_points(name, rows):
    estimator, pubs = made(name), CASES[name](rows)
    results, truth = list(estimator.run(pubs).result()), np.concatenate([exact(*pub).ravel() for pub in pubs])
    assert is_mitigated(results, truth)
    assert estimator.usage.shots == 0


@pytest.mark.parametrize("name", ["features", "process"])
def test_its_error_bars_cover_the_error_over_many_seeds(name):
    (pub,), (between,), covered = CASES[name](EVEN), CASES[name](ODD), []
    for seed in range(12):
        data = ask(SurrogateEstimator(quick_device(), {"strategy": "zne", "seed": seed}), *pub).data
        arrays = [data.evs_noise_factors], [data.stds_noise_factors]
        found = ask(SurrogateEstimator.from_measurements([pub], *arrays, noise_factors=FACTORS), *between).data
        covered.append(np.abs(found.evs - exact(*between)) <= 2 * found.stds)
    assert np.mean(covered) > 0.88


def test_far_from_the_points_the_error_bar_says_so_and_other_terms_are_refused():
    estimator = made("features")
    assert ask(estimator, trotter(), "ZIII", [2.5]).data.stds > 0.3
    with pytest.raises(NoDeviceError, match="given measurements do not hold"):
        ask(estimator, trotter(), "XXII", [1.0])


@pytest.mark.parametrize("name", ["features", "process"])
def test_a_sum_of_the_given_terms_is_answered(name):
    (circuit, _, points), total = CASES[name](ODD)[0], SparsePauliOp(["ZIII", "IIZI", "IIII"], [1, -2, 3])
    data = ask(made(name), circuit, total, points).data
    assert rmse(data.evs, exact(circuit, total, points)) < 2 * rmse(data.stds, 0) < 0.2


@pytest.mark.parametrize("name", CASES)
def test_with_a_device_it_buys_only_what_is_missing(name):
    estimator, cold = made(name, mode=DEVICE, options={"seed": 0}), SurrogateEstimator(DEVICE, {"seed": 0})
    estimator.run(CASES[name](EVEN)).result()
    assert estimator.usage.shots == 0
    for each in (estimator, cold):
        each.run(CASES[name](ODD), precision=0.005).result()
    assert 0 < estimator.usage.shots < 0.8 * cold.usage.shots


def test_they_outlast_a_file_a_copy_and_a_device_that_transpiles(tmp_path):
    estimator, pubs = made("features"), CASES["features"](ODD)
    estimator.save(tmp_path / "model")
    values = flat(estimator.run(pubs).result())
    for twin in (SurrogateEstimator.load(tmp_path / "model"), pickle.loads(pickle.dumps(estimator))):
        np.testing.assert_allclose(flat(twin.run(pubs).result()), values)
    estimator.mode = FakeManilaV2()
    np.testing.assert_allclose(flat(estimator.run(pubs, precision=0.03).result()), values, atol=0.02)
    assert estimator.usage.shots == 0


def test_a_device_that_disagrees_is_named():
    angles = np.linspace(0, 3, 8)
    arguments = [(pair(), "XX", angles)], *decayed(-np.sin(angles), std=0.02)
    estimator = SurrogateEstimator.from_measurements(
        *arguments, noise_factors=FACTORS, mode=DEVICE, options={"seed": 0} | UNCHECKED
    )
    with pytest.warns(SurrogateWarning, match="disagrees with the given"):
        assert ask(estimator, pair(), "XX", [1.5], precision=0.002).data.evs == pytest.approx(np.sin(1.5), abs=0.02)


@given(st.floats(0.1, 10), st.floats(-5, 5), st.sampled_from([(1, 3, 5), (1, 1.2, 1.6), (1, 2)]), st.integers(1, 6))
def test_an_exponential_decay_is_undone_whatever_the_coefficient_and_the_factors(size, constant, factors, count):
    angles, observable = np.linspace(0.5, 2, count), SparsePauliOp(["XX", "II"], [-size, constant])
    (evs,), (stds,) = decayed(-size * np.sin(angles), factors, 1e-4 * size)
    pubs = [(pair(), observable, angles[:, None])]
    estimator = SurrogateEstimator.from_measurements(pubs, [evs + constant], [stds], noise_factors=factors)
    np.testing.assert_allclose(ask(estimator, pair(), "XX", angles[:, None]).data.evs, np.sin(angles), atol=0.003)


def test_repeats_are_pooled_and_terms_may_have_points_of_their_own():
    pubs = [(pair(), "XX", [[1.0]]), (pair(), "XX", [[1.0]]), (pair(), "ZI", [[2.0]])]
    evs, stds = [[[0.8]], [[0.9]], [[-0.4]]], [[[0.01]], [[0.02]], [[0.0]]]
    estimator = EstimatorV2.from_measurements(pubs, evs, stds, noise_factors=[1], options={"strategy": "zne"})
    results = estimator.run(pubs[1:]).result()
    np.testing.assert_allclose(flat(results), [0.82, -0.4])
    assert flat(results, "stds")[0] == pytest.approx((1e4 + 2500) ** -0.5)


def test_angles_that_are_not_affine_are_answered_at_their_points():
    circuit, x = QuantumCircuit(2), Parameter("x")
    circuit.ry(x * x, 0)
    circuit.cx(0, 1)
    pubs = [(circuit, "XX", [0.8, 1.0])]
    estimator = SurrogateEstimator.from_measurements(pubs, *decayed(np.sin([0.64, 1])), noise_factors=FACTORS)
    np.testing.assert_allclose(flat(estimator.run(pubs).result()), np.sin([0.64, 1]), atol=0.005)


GOOD = {"pubs": [(pair(), "XX", [1, 2])], "evs": [np.ones((2, 3))], "stds": [np.ones((2, 3))], "noise_factors": FACTORS}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"evs": np.ones((2, 3))}, r"one array for each of the 1 PUB\(s\), got 2"),
        ({"stds": None}, "stds must be a list"),
        ({"evs": [np.ones((3, 2))]}, r"evs\[0\] must have .* \(2, 3\), got \(3, 2\)"),
        ({"evs": [[[1, 1, np.nan], [1, 1, 1]]]}, r"finite, got nan at index \(0, 2\)"),
        ({"stds": [-np.ones((2, 3))]}, "must not be negative"),
        ({"evs": [1j * np.ones((2, 3))]}, "real numbers"),
        ({"pubs": [(pair(), SparsePauliOp(["XX", "ZZ"]), [1, 2])]}, "observable 0 of PUB 0 is a sum of 2"),
        ({"pubs": [(pair(), "II", [1, 2])]}, "at least one Pauli"),
        ({"noise_factors": (3, 1, 5)}, "increasing"),
        ({"options": {"noise_factors": (1, 2, 3)}}, "factors of the measurements"),
        ({"noise_factors": (1, 2.5, 4.4), "mode": DEVICE}, "this device folds"),
    ],
)
def test_what_cannot_be_used_is_refused_by_name(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SurrogateEstimator.from_measurements(**GOOD | change)
