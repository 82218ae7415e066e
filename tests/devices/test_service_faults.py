"""What the service and the network do wrong, and Runtime's other primitives."""

import numpy as np
import pytest
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.estimator import EstimatorV2 as ServerEstimator
from qiskit_ibm_runtime.executor_sampler import SamplerV2
from qiskit_ibm_runtime.sampler import SamplerV2 as ServerSampler

from qiskit_szne import NoDeviceError, ShotLimitError, SurrogateEstimator, SurrogateWarning

from ..problems import ask, exact, ising, labels, pair
from .service import Service, open_session
from .test_runtime import FEW_TWIRLS, small_backend

OPTIONS = {"runtime": FEW_TWIRLS, "default_precision": 1 / 32, "seed": 0}
PUB = (pair(), "ZI", [0.3])


def estimator_on(service, **options):
    return SurrogateEstimator(open_session(service, small_backend()), OPTIONS | options)


def failing(*errors):
    remaining = list(errors)

    def fail():
        if remaining:
            raise remaining.pop(0)

    return fail


@pytest.mark.parametrize("flag", ["enable_gates", "enable_measure"])
def test_the_cap_counts_a_samplers_twirls(service, flag):
    twirling = {flag: True, "num_randomizations": 8, "shots_per_randomization": 256}
    sampler = SamplerV2(open_session(service, small_backend()), {"twirling": twirling})
    estimator = SurrogateEstimator(sampler, {"max_shots": 1000, "readout_mitigation": False, "twirling": False})
    with pytest.raises(ShotLimitError, match="needs 6,144 shots"):
        ask(estimator, *PUB, precision=0.1)
    assert service.billed == []
    estimator.max_shots = 6144
    ask(estimator, *PUB, precision=0.1)
    assert [estimator.usage.shots] == service.billed == [6144]


def test_a_job_whose_result_is_gone_is_run_again(service, tmp_path, pauses):
    service.on_result = failing(*[ConnectionError()] * 8)
    with pytest.raises(ConnectionError):
        ask(estimator_on(service, store=tmp_path / "store"), *PUB)
    service.change(service.job_ids[0], result=None)
    with pytest.warns(SurrogateWarning, match="its result is gone"):
        value = ask(estimator_on(service, store=tmp_path / "store"), *PUB).data.evs
    assert ask(estimator_on(service, store=tmp_path / "store"), *PUB).data.evs == value
    assert (len(service.billed), value) == (2, pytest.approx(np.cos(0.3), abs=0.15))


def test_jobs_that_never_give_a_result_are_not_sent_for_ever(service):
    service.job_results = lambda job_id: None
    estimator = estimator_on(service)
    with pytest.warns(SurrogateWarning, match="gone"), pytest.raises(RuntimeError, match="without a result 2 times"):
        ask(estimator, *PUB)
    assert estimator.usage.shots == sum(service.billed) == 2 * service.billed[0]


def test_a_failed_poll_is_tried_again_after_growing_pauses(service, pauses):
    service.on_result = failing(RequestsApiError("Bad gateway", 502), RequestsApiError("No route"), TimeoutError())
    assert ask(estimator_on(service), *PUB).data.evs == pytest.approx(np.cos(0.3), abs=0.15)
    assert (pauses, len(service.billed)) == ([0.5, 1, 2], 1)


def test_a_refusal_is_not_tried_again_and_the_job_is_kept(service, pauses):
    service.on_result = failing(RequestsApiError("Unauthorized", 401))
    estimator = estimator_on(service)
    with pytest.raises(RequestsApiError):
        ask(estimator, *PUB)
    ask(estimator, *PUB)
    assert (pauses, service.billed) == ([], [estimator.usage.shots])


def test_a_shared_job_is_found_again_by_each_of_its_families(service, tmp_path, pauses):
    pubs = [(*ising(2), [0.2, 0.5], 1 / 16), (*PUB, 1 / 32), (pair(), "XX", [[1.0], [2.0]], 1 / 32)]
    service.on_result = failing(*[ConnectionError()] * 8)
    with pytest.raises(ConnectionError):
        estimator_on(service, store=tmp_path / "store", strategy="zne").run(pubs).result()
    estimator = estimator_on(later := Service(service.folder), store=tmp_path / "store", strategy="zne")
    for pub, result in zip(pubs, estimator.run(pubs).result(), strict=True):
        assert np.all(np.abs(result.data.evs - exact(*pub[:3])) < 4 * result.data.stds + 0.02)
    assert (later.events, [estimator.usage.reused_shots]) == (["result"], service.billed)


def test_results_wait_on_the_service_for_a_calibration_that_failed(service):
    service.fate = lambda number: {"status": "Completed" if number else "Failed", "reason": "Fault"}
    estimator = estimator_on(service, max_shots_per_job=4096, references="off")
    with pytest.raises(Exception, match="Fault"):
        ask(estimator, *PUB)
    assert ask(estimator, *PUB).data.evs == pytest.approx(np.cos(0.3), abs=0.15)
    assert service.billed == [4096, 3072, 4096]


def test_a_session_that_expired_on_the_service_counts_as_closed(service):
    estimator = estimator_on(service, validation={"every": 1}, strategy="surrogate")
    ask(estimator, *PUB)
    service.session_state, spent = "closed", estimator.usage.shots
    for _ in range(3):
        assert labels(ask(estimator, *PUB)) == {"surrogate"}
    assert estimator.usage.shots == spent
    with pytest.raises(NoDeviceError, match="session is closed"):
        ask(estimator, pair(), "XX", [0.3])
    other = estimator_on(service)
    service.session_state = "closed"
    with pytest.raises(NoDeviceError, match="session is closed"):
        other.train(pair(), "XX")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("primitive", [ServerEstimator, ServerSampler])
def test_the_job_ids_of_server_side_primitives_are_kept(service, tmp_path, pauses, primitive):
    def call():
        wrapped = primitive(open_session(service))
        return ask(SurrogateEstimator(wrapped, {"store": tmp_path / "store", "twirling": False}), *PUB)

    service.on_result = failing(*[ConnectionError()] * 8)
    with pytest.raises(ConnectionError):
        call()
    assert call().data.evs == pytest.approx(np.cos(0.3), abs=0.2)
    assert service.events.count("submit") == 1


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_server_side_resilience_levels_do_not_share_a_store(service, tmp_path):
    shots = []
    for level in (0, 1, 1):
        wrapped = ServerEstimator(open_session(service), {"resilience_level": level})
        ask(estimator := SurrogateEstimator(wrapped, {"store": tmp_path / "store", "strategy": "zne"}), *PUB)
        shots.append(estimator.usage.shots)
    assert shots == [3 * 4096, 4 * 4096, 0]
