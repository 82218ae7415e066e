import warnings

import numpy as np
import pytest
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_szne import SurrogateEstimator, SurrogateWarning
from qiskit_szne.testing import noisy_simulator

from ..fakes import Damped, Spy
from ..problems import ask, exact, ising, labels, rmse, uniform

PROBLEM = ising(4)


@pytest.mark.parametrize("seed", range(6))
def test_a_steady_device_keeps_its_surrogates(seed):
    estimator = SurrogateEstimator(Damped(seed=seed), {"seed": seed})
    training = estimator.train(*PROBLEM)
    report = estimator.validate(PROBLEM[0])
    assert report.passed
    assert 0 < report.shots < training.shots
    assert report.trained_at == training.trained_at
    assert 0 < report.age.total_seconds() < 600


def test_doubled_noise_demotes_the_levels_and_training_brings_them_back():
    backend, points = Spy(depolarizing=(0.002, 0.01)), uniform(10)
    estimator = SurrogateEstimator(backend, {"seed": 0})
    assert estimator.train(*PROBLEM).passed
    backend.set_options(noise_model=noisy_simulator(depolarizing=(0.004, 0.02)).options.noise_model)
    report = estimator.validate(PROBLEM[0])
    assert not any(level.passed for level in report.levels)
    assert "drifted" in report.note
    assert labels(ask(estimator, *PROBLEM, points[0])) == {"measured"}
    assert estimator.train(*PROBLEM).passed
    fresh = ask(SurrogateEstimator(backend, {"strategy": "zne", "seed": 1}), *PROBLEM, points, precision=0.005)
    assert rmse(ask(estimator, *PROBLEM, points).data.evs, fresh.data.evs) < 0.03


def test_a_level_that_has_not_moved_stays():
    """A level stays only if the check shows that it has not moved, which chance prevents about one time in ten."""
    passed = []
    for seed in range(12):
        estimator = SurrogateEstimator(device := Damped(seed=seed), {"seed": seed})
        estimator.train(*PROBLEM)
        device.distort = lambda values, points, gates: values * (0.7 if gates == 15 else 1)
        passed.append([level.passed for level in estimator.validate(PROBLEM[0]).levels])
    assert not np.array(passed)[:, 2].any()
    assert np.array(passed)[:, :2].mean() > 0.75


def test_validation_every_so_many_calls():
    device = Damped()
    estimator = SurrogateEstimator(device, {"seed": 0, "strategy": "surrogate", "validation": {"every": 5}})
    estimator.train(*PROBLEM)
    device.decay *= 2
    results = [ask(estimator, *PROBLEM, [0.1, 0.1]) for _ in range(7)]
    assert [result.metadata["shots"] > 0 for result in results] == [False] * 5 + [True, False]
    now = exact(*PROBLEM, [0.1, 0.1]) * np.exp(-device.decay * 3 * np.array([1, 3, 5]))
    np.testing.assert_allclose(results[-1].data.evs_noise_factors, now, atol=0.05)


def test_validate_needs_a_model():
    with pytest.raises(ValueError, match="Call train first"):
        SurrogateEstimator(Damped()).validate(PROBLEM[0])


def test_another_backend_or_other_noise_is_warned_of():
    estimator = SurrogateEstimator(Spy(), {"seed": 0})
    estimator.train(ising(2)[0], "IX")
    with warnings.catch_warnings(action="error"):
        estimator.mode = Spy()
    with pytest.warns(SurrogateWarning, match="other noise"):
        estimator.mode = Spy(thermal=True)
    with pytest.warns(SurrogateWarning, match="now used with 'fake_manila'"):
        estimator.mode = FakeManilaV2()


def test_a_newer_calibration_is_warned_of():
    backend, later = FakeManilaV2(), FakeManilaV2()
    estimator = SurrogateEstimator(backend, {"seed": 0, "default_precision": 0.05})
    report = estimator.train(ising(2)[0], "IX")
    properties = later.properties()
    assert (report.backend, report.calibrated_at) == ("fake_manila", properties.last_update_date)
    properties.last_update_date = properties.last_update_date.replace(year=2030)
    later.properties = lambda: properties
    with pytest.warns(SurrogateWarning, match=r"newer calibration \(2030"):
        estimator.mode = later
