"""The bill on the stand-in service: what is priced, what the cap holds, and what a queue costs."""

import numpy as np
import pytest
from qiskit.circuit.library import qaoa_ansatz
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.estimator import EstimatorV2 as ServerEstimator
from qiskit_ibm_runtime.exceptions import RuntimeJobFailureError
from qiskit_ibm_runtime.executor_estimator import EstimatorV2
from qiskit_ibm_runtime.executor_sampler import SamplerV2

from qiskit_szne import ShotLimitError, SurrogateEstimator
from qiskit_szne.execution.prices import Prices
from qiskit_szne.testing.state_sampling import StateSamplingDevice

from ..devices.service import open_session
from ..devices.test_injection import LEARNING, PEA, RATE, given_maps
from ..devices.test_runtime import FEW_TWIRLS, small_backend
from ..optimize.cases import ANSATZ, CHAIN, device, estimator_on, ground
from ..problems import ask, exact, pair, uniform

OPTIONS = {"strategy": "zne", "runtime": FEW_TWIRLS, "readout_mitigation": False}
PUB = (pair(), "ZI", [0.3])
MINUTE = 60


def estimator_for(service, **options):
    return SurrogateEstimator(open_session(service, small_backend()), OPTIONS | options)


def charge(service, figures):
    """``figures(n)`` gives the n-th job's status and seconds."""

    def metadata(job_id):
        status, seconds = figures(service.job_ids.index(job_id))
        return {"usage": {"status": status, "qpu_charge_time_seconds": seconds}}

    service.job_metadata = metadata


@pytest.mark.parametrize("first", [("complete", 0), ("pending", 0), ("complete", None)])
def test_a_job_with_no_charge_hides_no_later_figure(service, first):
    service.fate = lambda number: {"status": "Completed" if number else "Failed", "reason": "System error"}
    charge(service, lambda number: ("complete", 22) if number else first)
    estimator = estimator_for(service, max_qpu_seconds=120)
    with pytest.raises(RuntimeJobFailureError):
        ask(estimator, *PUB)
    with pytest.raises(ShotLimitError):  # noqa: PT012
        for _ in range(30):
            ask(estimator, *PUB)
    assert estimator.usage.reported_qpu_seconds == 22 * (len(service.billed) - 1) == 110


def test_late_and_partial_figures_count_before_the_next_job(service):
    figures = {0: ("pending", 0)}
    charge(service, figures.get)
    ask(estimator := estimator_for(service, max_qpu_seconds=60), *PUB)
    for figures[0] in (("pending", 58), ("complete", 59)):  # noqa: B020
        with pytest.raises(ShotLimitError):
            ask(estimator, *PUB)
    assert (len(service.billed), estimator.usage.reported_qpu_seconds) == (1, 59)


def test_each_job_may_take_what_is_left_of_the_cap(service):
    charge(service, lambda number: ("complete", 30))
    estimator = estimator_for(service, max_qpu_seconds=100)
    for _ in range(3):
        ask(estimator, *PUB)
    estimator.max_qpu_seconds = None
    ask(estimator, *PUB)
    assert [sent["max_execution_time"] for sent in service.options] == [100, 70, 40, None]


def test_jobs_that_are_out_together_share_it_and_the_users_limit_holds(service):
    ask(estimator_for(service, max_qpu_seconds=100, max_shots_per_job=15_000), pair(), "ZI", uniform(3, 1))
    ask(estimator_for(service, max_qpu_seconds=100, runtime=FEW_TWIRLS | {"max_execution_time": 50}), *PUB)
    assert [sent["max_execution_time"] for sent in service.options] == [33, 33, 33, 50]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("primitive", [EstimatorV2, SamplerV2, ServerEstimator])
def test_a_wrapped_primitive_gets_the_limit_and_is_left_unchanged(service, primitive):
    wrapped = primitive(open_session(service, small_backend()))
    ask(SurrogateEstimator(wrapped, {"max_qpu_seconds": 100, "twirling": False}), *PUB, precision=0.1)
    assert [sent["max_execution_time"] for sent in service.options] == [100]
    assert not wrapped.options.max_execution_time


def test_noise_learning_gets_the_limit_and_is_priced_by_its_twirls(service):
    backend, isa, _ = given_maps()
    service.layer_noise = lambda layer: [("X", [1], RATE)]
    ask(estimator := SurrogateEstimator(open_session(service, backend), PEA | {"max_qpu_seconds": 500}), isa, "ZI", [0])
    sets = LEARNING / 128 + sum(item.size() for item in service.programs[0].items)
    assert service.options[0]["max_execution_time"] == 500 > service.options[1]["max_execution_time"]
    assert estimator.usage.qpu_seconds == pytest.approx(4 + 250e-6 * sum(service.billed) + 2.3e-3 * sets, rel=0.01)


@pytest.mark.parametrize("wrapped", [False, True])
def test_parameter_sets_are_priced(service, wrapped):
    runtime = {"twirling": {"enable_gates": True, "shots_per_randomization": 8}, "resilience_level": 0}
    session, options = open_session(service, small_backend()), {"strategy": "zne", "default_precision": 1 / 16}
    estimator = (
        SurrogateEstimator(EstimatorV2(session, runtime), options)
        if wrapped
        else SurrogateEstimator(session, options | {"runtime": runtime})
    )
    planned = estimator.plan(pair(), "ZI").zne_qpu_seconds_per_call
    estimator.max_qpu_seconds = 2.3  # enough for the job and its shots alone
    with pytest.raises(ShotLimitError):
        ask(estimator, *PUB)
    estimator.max_qpu_seconds = None
    ask(estimator, *PUB)
    assert sum(item.size() for item in service.programs[0].items) == 96
    assert estimator.usage.qpu_seconds == pytest.approx(2 + 768 * 253e-6 + 96 * 2.3e-3, abs=0.005)
    assert estimator.usage.qpu_seconds == pytest.approx(estimator.usage.zne_qpu_seconds) == pytest.approx(planned)


@pytest.fixture
def queue(monkeypatch, clock):
    """Makes the quick simulator a remote device. Returns its ``wait`` to set, and the slices of each of its jobs."""

    class Queue:
        wait, jobs = 0, []

    def submit(self, parts, *arguments, original=StateSamplingDevice.submit):
        clock.advance(Queue.wait)
        Queue.jobs.append([part.request.name.split()[0] for part in parts])
        return original(self, parts, *arguments)

    monkeypatch.setattr(StateSamplingDevice, "remote", True)
    monkeypatch.setattr(StateSamplingDevice, "submit", submit)
    return Queue


def test_minimize_takes_fewer_sets_where_they_are_billed(queue, monkeypatch):
    def usage():
        estimator = estimator_on()
        assert exact(ANSATZ, CHAIN, estimator.minimize(ANSATZ, CHAIN, shots=60_000).x) < ground(CHAIN) + 0.06
        return estimator.usage

    priced = usage()
    monkeypatch.setattr(Prices, "circuit_shots", 0)
    assert priced.circuits < 0.75 * usage().circuits


@pytest.mark.parametrize("minutes", [20, 70, 600])
def test_a_queue_costs_minimize_no_round_and_a_tenth_at_most(queue, minutes, tmp_path):
    cost = SparsePauliOp(["ZZII", "IZZI", "IIZZ"])

    def minimize(**options):
        return estimator_on(device(readout=0.02), **options).minimize(qaoa_ansatz(cost, reps=2), cost, shots=50_000)

    prompt, queue.wait, queue.jobs = minimize(), minutes * MINUTE, []
    slow = minimize(store=tmp_path)
    assert (slow.success, slow.x.tolist(), slow.nit) == (True, prompt.x.tolist(), prompt.nit)
    assert 0 < slow.shots - prompt.shots <= 5000
    assert slow.shots <= 50_000
    assert abs(slow.fun - exact(qaoa_ansatz(cost, reps=2), cost, slow.x)) < 3 * slow.std
    assert [len(job) for job in queue.jobs if "renewal" in job] == [3]  # It is with the estimate and its references.
    replayed = minimize(store=tmp_path, max_shots=0)
    assert (replayed.fun, replayed.std, replayed.reused_shots) == (slow.fun, slow.std, slow.shots)


@pytest.mark.parametrize(("minutes", "renewals", "shots"), [(1, 0, 0), (25, 2, 8192), (70, 5, 4096)])
def test_a_calibration_is_renewed_before_it_would_be_an_hour_old(queue, minutes, renewals, shots):
    queue.wait, estimator = minutes * MINUTE, estimator_on(device(readout=0.02), strategy="zne")
    for _ in range(7 - (minutes == 70)):
        ask(estimator, *PUB)
    assert sum("renewal" in job for job in queue.jobs) == renewals
    assert estimator.usage.jobs == len(queue.jobs) == 7 - (minutes == 70)
    assert estimator.usage.shots == estimator.usage.zne_shots == 16_384 + 12_288 * len(queue.jobs) + renewals * shots


def test_a_renewal_rides_with_training_too(service, clock):
    service.on_result = lambda: clock.advance(70 * MINUTE)
    estimator = SurrogateEstimator(open_session(service, small_backend()), {"seed": 0, "default_precision": 1 / 32})
    assert estimator.train(pair(), "ZI").passed
    calibrations = [sum("cx" not in item.circuit.count_ops() for item in job.items) for job in service.programs]
    assert [len(job.items) for job in service.programs[:3]] == [2, 3 + 2, 5 + 2]  # The references are renewed too.
    assert calibrations[2:] == [2] * len(calibrations[2:])


def test_a_renewal_corrects_the_job_that_it_rides_in_even_after_a_restart(service, clock, tmp_path, pauses):
    from ..devices.test_runtime import misreading

    def make():
        return SurrogateEstimator(open_session(service, misreading(0.02)), options)

    def lose_connection():
        raise ConnectionError

    options = {"strategy": "zne", "runtime": FEW_TWIRLS, "store": tmp_path / "store"}
    ask(estimator := make(), *PUB)
    clock.advance(120 * MINUTE)
    service.device, service.on_result = misreading(0.15), lose_connection
    with pytest.raises(ConnectionError):
        ask(estimator, *PUB)
    service.on_result, resumed = lambda: None, make()
    assert [ask(resumed, *PUB).data.evs for _ in range(2)] == pytest.approx([np.cos(0.3)] * 2, abs=0.06)
    assert (len(service.billed), resumed.usage.reused_shots) == (2, sum(service.billed))
