"""The adapter's job, its curves, and what a change of its options keeps."""

import copy
import pickle

import numpy as np
import pytest
from qiskit_ibm_runtime import Batch
from qiskit_ibm_runtime.exceptions import RuntimeInvalidStateError, RuntimeJobFailureError, RuntimeJobTimeoutError
from scipy.optimize import curve_fit

from qiskit_szne import ShotLimitError, SurrogateEstimator
from qiskit_szne.runtime import EstimatorV2
from qiskit_szne.runtime.results import _fit

from ..devices.service import open_session
from ..devices.test_runtime import FEW_TWIRLS, small_backend
from ..fakes import noisy_backend
from ..problems import ask, is_mitigated, labels, pair, uniform

OPTIONS = FEW_TWIRLS | {"default_shots": 1024, "seed": 1}
PUB = (pair(), "ZI", [0.3])
POINTS = uniform(20, 1)


@pytest.fixture(scope="module")
def trained():
    estimator = EstimatorV2(noisy_backend(0.08), OPTIONS | {"simulator": {"seed_simulator": 1}})
    assert estimator.train(pair(), "ZI").passed
    return estimator


def test_the_job_reports_the_services_figures(service):
    session = open_session(service, small_backend())
    job = EstimatorV2(session, OPTIONS | {"environment": {"job_tags": ["a"]}}).run([PUB])
    job.wait_for_final_state()
    assert (job.status(), job.error_message(), job.tags, job.session_id) == ("DONE", None, ["a"], session.session_id)
    assert (list(job.job_ids()), job.usage()) == (service.job_ids, 3 * len(service.job_ids))
    assert list(job.metrics()["timestamps"]) == ["created", "running", "finished"]
    service.change(service.job_ids[0], usage={"status": "pending", "qpu_charge_time_seconds": 1})
    assert (job.usage(), job.usage(partial=True)) == (0, 3 * len(service.job_ids) - 2)
    twin = pickle.loads(pickle.dumps(job))
    assert (twin.status(), twin.job_ids(), twin.backend()) == ("DONE", job.job_ids(), None)


def test_a_job_that_fails_waits_or_is_cancelled(service):
    estimator = EstimatorV2(open_session(service, small_backend()), OPTIONS)
    service.fate = lambda number: {"status": "Failed", "reason": "System error"}
    (job := estimator.run([PUB])).wait_for_final_state()
    assert (job.status(), job.errored(), "System error" in job.error_message()) == ("ERROR", True, True)
    with pytest.raises(RuntimeJobFailureError):
        job.result()
    service.fate = lambda number: {"status": "Queued"}
    (job := estimator.run([PUB])).wait_until_submitted()
    with pytest.raises(RuntimeJobTimeoutError):
        job.wait_for_final_state(timeout=0.01)
    assert (job.status(), job.cancel(), job.status()) == ("RUNNING", True, "CANCELLED")
    with pytest.raises(RuntimeInvalidStateError):
        job.result()


@pytest.mark.parametrize(
    "change",
    [
        {"default_shots": 900},
        {"environment": {"job_tags": ["later"]}, "max_execution_time": 100},
        {"twirling": {"num_randomizations": 4}},
        {"resilience_level": 2, "resilience": {"zne_mitigation": True, "zne": {"noise_factors": (1, 3, 5)}}},
        {"max_shots_per_job": 10**6, "seed": 2},
    ],
)
def test_what_was_learnt_survives_options_that_leave_the_circuits_alone(trained, change):
    estimator = copy.deepcopy(trained)
    estimator.options.update(**change)
    result = ask(estimator, pair(), "ZI", POINTS)
    assert (labels(result), estimator.train(pair(), "ZI").shots) == ({"surrogate"}, 0)
    assert estimator.usage.shots == trained.usage.shots > 0
    assert is_mitigated(result, np.cos(POINTS[:, 0]))


def test_another_extrapolator_is_applied_to_what_was_learnt(trained):
    estimator = copy.deepcopy(trained)
    estimator.options.resilience.zne.extrapolator = "polynomial_degree_2"
    result = ask(estimator, pair(), "ZI", POINTS, precision=0.1)
    assert (result.metadata["shots"], result.metadata["curves"]) == (0, ("quadratic",))
    np.testing.assert_allclose(result.data.evs, result.data.evs_noise_factors @ [15 / 8, -10 / 8, 3 / 8], atol=0.01)


@pytest.mark.parametrize(
    ("change", "back"),
    [
        ({"resilience_level": 0}, {"resilience_level": 2}),
        ({"twirling": {"enable_gates": False}}, {"twirling": {"enable_gates": True}}),
        ({"resilience": {"zne": {"noise_factors": (1, 3)}}}, {"resilience": {"zne": {"noise_factors": "auto"}}}),
    ],
)
def test_it_is_set_aside_while_the_circuits_differ(trained, change, back):
    estimator = copy.deepcopy(trained)
    estimator.options.update(**change)
    assert labels(ask(estimator, *PUB)) == {"measured"}
    spent = estimator.usage.shots
    estimator.options.update(**back)
    assert labels(ask(estimator, pair(), "ZI", POINTS)) == {"surrogate"}
    assert estimator.usage.shots == spent > trained.usage.shots


def test_calls_in_a_batch_keep_their_own_options_and_do_not_wait_for_each_other(service):
    service.fate, jobs = lambda number: {"status": "Queued"}, []
    with open_session(service, small_backend(), Batch):
        estimator = EstimatorV2(options=OPTIONS)
        for level in (0, 1, 2):
            estimator.options.resilience_level = level
            estimator.options.environment.job_tags.append(str(level))
            jobs.append(estimator.run([PUB]))
    assert [len(sent["job_tags"]) for sent in service.options] == [1, 2, 3]
    for job_id in service.job_ids:
        service.change(job_id, state={"status": "Completed"})
    assert [len(job.result()[0].metadata["noise_factors"]) for job in jobs] == [1, 1, 3]
    assert estimator.usage.shots == sum(service.billed)


def test_our_own_options_and_methods_stay_within_reach(tmp_path):
    estimator = EstimatorV2(noisy_backend(0.08), OPTIONS)
    estimator.options.store, estimator.options.max_shots = tmp_path / "store", 10
    with pytest.raises(ShotLimitError):
        ask(estimator, *PUB)
    estimator.max_shots = None
    assert estimator.minimize(pair(), "ZI", shots=20_000).fun == pytest.approx(-1, abs=0.1)
    assert (tmp_path / "store" / "measurements.sqlite").exists()
    estimator.options.strategy = "fastest"
    with pytest.raises(ValueError, match="strategy must be one of"):
        estimator.run([PUB])


def test_saving_loading_and_pickling(trained, tmp_path):
    trained.save(path := tmp_path / "model.szne")
    twins = [
        EstimatorV2.load(path),
        EstimatorV2.load(path, noisy_backend(0.08), FEW_TWIRLS),
        SurrogateEstimator.load(path),
        pickle.loads(pickle.dumps(trained)),
    ]
    for twin in twins:
        np.testing.assert_allclose(
            ask(twin, pair(), "ZI", POINTS).data.evs, ask(trained, pair(), "ZI", POINTS).data.evs
        )


def test_a_dry_run_is_refused_by_name():
    with pytest.raises(ValueError, match=r"dry_run.*plan"):
        EstimatorV2(small_backend()).run([PUB], dry_run=True)


@pytest.mark.parametrize(
    ("curve", "model", "start"),
    [("exponential", lambda x, a, b: a * np.exp(-b * x), [-1, 0.1]), ("linear", lambda x, a, b: a + b * x, [0, 0])],
)
def test_the_extrapolated_fields_are_weighted_least_squares(curve, model, start):
    x, stds = np.array([1.0, 3, 5]), np.array([[0.01, 0.02, 0.04]])
    levels = -0.8 * np.exp(-0.2 * x) + stds * [1, -2, 1.5]
    best, covariance = curve_fit(model, x, levels[0], start, stds[0], absolute_sigma=True)
    values, errors = _fit(curve, x, levels, stds, [0, 2])[:, 0]
    assert (*values, errors[0]) == pytest.approx((best[0], model(2, *best), covariance[0, 0] ** 0.5), rel=1e-4)
    odd = np.array([[0, 0, 0], [0.3, -0.01, 0.2], [1e-9, 1, -1], [1, 1, 1]])
    assert np.isfinite([_fit(curve, x, odd, np.full((4, 3), each), [0, 2]) for each in (0, 0.01)]).all()
