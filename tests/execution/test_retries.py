"""Whatever ends a call, the same call again pays only for what is missing. One that cannot fit is not begun."""

import signal
import threading
import time
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.exceptions import RuntimeJobFailureError

from qiskit_szne import NoDeviceError, ShotLimitError, SurrogateEstimator
from qiskit_szne.policy import measuring
from qiskit_szne.testing.state_sampling import StateSamplingDevice

from ..devices.service import open_session
from ..devices.test_runtime import small_backend
from ..fakes import Spy
from ..optimize.cases import device
from ..problems import UNCHECKED, ask, chain, exact, ising, labels, uniform

RICH, CHAIN = efficient_su2(3, reps=5), chain(3, ZZ=-1, X=-1)
UNEVEN = SparsePauliOp(["ZZI", "IZZ", "XXX", "YXY", "XYZ", "YYI", "ZXY"], [5, 4, 0.1, 0.1, 0.05, 0.05, 0.02])
NOISE = {"readout": 0.02, "depolarizing": (0.002, 0.02)}
CALLS = {
    "far points": (NOISE, (RICH, CHAIN, uniform(40, 36))),
    "uneven terms": (NOISE, (RICH, UNEVEN, uniform(9, 36, radius=0.1))),
    "training": (NOISE, (*ising(), uniform(200))),
    "deep": ({"readout": 0.02, "depolarizing": (0.002, 0.05)}, (RICH, CHAIN, uniform(20, 36, radius=0.2))),
}


def make(name, **options):
    return SurrogateEstimator(device(**CALLS[name][0]), {"seed": 0} | options)


def outcome(estimator, name):
    return ask(estimator, *CALLS[name][1]).data.evs.tolist(), estimator.usage.shots


@cache
def uncapped(name):
    return outcome(make(name), name)


@pytest.fixture
def jobs(monkeypatch):
    """``jobs.before(n)`` is called as the n-th job on the quick simulator is sent."""

    class Jobs:
        count, before = 0, staticmethod(lambda number: None)

    def submit(self, *arguments, original=StateSamplingDevice.submit):
        Jobs.count += 1
        Jobs.before(Jobs.count)
        return original(self, *arguments)

    monkeypatch.setattr(StateSamplingDevice, "submit", submit)
    return Jobs


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("stored", [False, True])
def test_a_call_goes_on_after_any_of_its_jobs_has_failed(name, stored, jobs, tmp_path):
    whole, count = outcome(make(name), name), jobs.count
    assert count > 1
    for failing in range(1, count + 1):
        estimator = make(name, store=tmp_path / str(failing) if stored else None)
        jobs.count, jobs.before = 0, lambda number, failing=failing: 1 / (number - failing)
        with pytest.raises(ZeroDivisionError):
            outcome(estimator, name)
        values, shots = outcome(estimator, name)
        assert (shots, jobs.count) == (pytest.approx(whole[1], rel=0.1), count + 1)
        assert values == pytest.approx(whole[0], abs=0.5)
    if stored:
        assert outcome(make(name, store=tmp_path / str(count), max_shots=0), name) == (values, 0)


def test_other_calls_may_come_between(jobs):
    whole, estimator = outcome(make("far points"), "far points"), make("far points")
    jobs.count, jobs.before = 0, lambda number: 1 / (number - 2)
    with pytest.raises(ZeroDivisionError):
        outcome(estimator, "far points")
    other = ask(estimator, RICH, "YYY", np.zeros(36)).metadata["shots"]
    assert outcome(estimator, "far points")[1] - other == pytest.approx(whole[1], rel=0.05)


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize("asks_the_job_again", [False, True])
def test_after_ctrl_c(jobs, last, asks_the_job_again):
    whole, count = outcome(make("far points"), "far points"), jobs.count
    estimator, jobs.count = make("far points"), 0

    def interrupt(number):
        if number == (count if last else 1):
            time.sleep(0.2)  # the caller is waiting by now
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            while not estimator._engine.dispatcher.cancellation.stopped:
                time.sleep(0.01)

    jobs.before = interrupt
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell has its background jobs ignore the signal
    job = estimator.run([CALLS["far points"][1]])
    with pytest.raises(KeyboardInterrupt):
        job.result()
    if last and asks_the_job_again:  # its result was had, so the same call is a new one
        assert job.result()[0].data.evs.tolist() == whole[0]
        assert outcome(estimator, "far points")[0] != whole[0]
    else:
        assert outcome(estimator, "far points") == whole


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("cap", ["max_shots", "max_qpu_seconds"])
@pytest.mark.parametrize("stored", [False, True])
def test_a_call_that_cannot_fit_is_not_begun(name, cap, stored, tmp_path):
    whole = outcome(free := make(name), name)
    needed = free.usage.shots if cap == "max_shots" else free.usage.qpu_seconds
    estimator = make(name, store=tmp_path if stored else None, **{cap: type(needed)(0.7 * needed)})
    with pytest.raises(ShotLimitError, match=cap):
        outcome(estimator, name)
    assert estimator.usage.shots == 0
    setattr(estimator, cap, None)
    assert outcome(estimator, name) == whole


@pytest.mark.parametrize("strategy", ["zne", "surrogate"])
@pytest.mark.parametrize("stored", [False, True])
def test_the_early_check_counts_the_calibration_and_the_last_chunk(strategy, stored, tmp_path, monkeypatch):
    monkeypatch.setattr(measuring, "MOST_ROWS", 4)
    pub, options = (RICH, "ZZZ", uniform(11, 36)), {"strategy": strategy, "store": tmp_path if stored else None}
    estimator = make("far points", max_shots=1, **options)
    with pytest.raises(ShotLimitError) as refusal:
        ask(estimator, *pub)
    estimator.max_shots = refusal.value.needed - 1
    with pytest.raises(ShotLimitError):
        ask(estimator, *pub)
    assert estimator.usage.shots == 0
    estimator.max_shots = None
    ask(estimator, *pub)
    assert estimator.usage.shots == pytest.approx(refusal.value.needed, rel=0 if strategy == "zne" else 0.1)


def test_more_circuits_than_share_a_round_are_counted_too(tmp_path):
    pubs = [(ising(2)[0].assign_parameters(point), "ZZ") for point in uniform(300)]
    estimator = SurrogateEstimator(Spy(), {"strategy": "zne", "store": tmp_path, "max_shots": 299 * 300})
    with pytest.raises(ShotLimitError, match="needs 90,000 shots"):
        estimator.run(pubs, precision=0.1).result()
    assert estimator.usage.shots == 0


@pytest.mark.parametrize("stored", [False, True])
def test_a_top_up_that_does_not_fit_leaves_a_wider_error_bar(stored, tmp_path):
    circuit, observable = real_amplitudes(3, reps=1), chain(3, Z=1, X=0.1)

    def run(cap):
        estimator = SurrogateEstimator(device(), {"seed": 0, "store": tmp_path if stored and cap else None} | UNCHECKED)
        ask(estimator, circuit, observable, np.r_[0, 0, 0, [np.pi / 2] * 3])
        spent, jobs = estimator.usage.shots, estimator.usage.jobs
        estimator.max_shots = cap and spent + cap
        result = ask(estimator, circuit, observable, np.zeros(6))
        return result.data.stds, estimator.usage.shots - spent, estimator.usage.jobs - jobs

    free = run(None)
    capped = run(free[1] - 1)
    assert (free[2], capped[2]) == (2, 1)
    assert capped[0] > free[0]
    assert not stored or run(10**9) == (capped[0], 0, 0)


@given(st.floats(0, 1.5), st.sampled_from(list(CALLS)))
def test_no_cap_is_passed_and_no_shot_is_paid_twice(share, name):
    whole = uncapped(name)
    estimator = make(name, max_shots=int(share * whole[1]))
    try:
        outcome(estimator, name)
    except ShotLimitError:
        assert estimator.usage.shots <= estimator.max_shots
        estimator.max_shots = None
        assert outcome(estimator, name) == whole
    else:
        assert estimator.usage.shots <= estimator.max_shots


@pytest.mark.parametrize("fault", ["failed", "expired"])
def test_on_the_service_the_first_job_is_not_run_again(service, tmp_path, fault):
    options = {"seed": 0, "runtime": {"twirling": {"shots_per_randomization": 512}}, "store": tmp_path / "store"}
    estimator, circuit = SurrogateEstimator(open_session(service, small_backend()), options), efficient_su2(2, reps=12)
    pub = circuit, SparsePauliOp(["ZZ", "XX", "YY", "XZ"], [9, 0.1, 0.1, 0.1]), uniform(9, 52, radius=0.3)
    if fault == "failed":
        service.fate = lambda number: {"status": "Failed" if number == 1 else "Completed", "reason": "Fault"}
    else:
        service.on_result = lambda: setattr(service, "session_state", "closed")
    with pytest.raises(RuntimeJobFailureError if fault == "failed" else NoDeviceError):
        ask(estimator, *pub)
    before, service.on_result = len(service.billed), lambda: None
    estimator.mode = open_session(service, small_backend())
    result = ask(estimator, *pub)
    assert len(service.billed) == before + 1
    assert result.metadata["shots"] == estimator.usage.shots == sum(service.billed)
    assert np.all(np.abs(result.data.evs - exact(*pub)) < 4 * result.data.stds)


def stabilizer():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.03, 2), "cx")
    return AerSimulator(method="stabilizer", noise_model=noise)


@pytest.mark.parametrize("wrap", [lambda backend: backend, BackendSamplerV2, BackendEstimatorV2])
@pytest.mark.parametrize("strategy", ["auto", "surrogate"])
def test_where_a_device_refuses_our_points_the_users_own_are_measured(wrap, strategy):
    def clifford(first, second):
        circuit = QuantumCircuit(2)
        circuit.h([0, 1])
        circuit.rz(first * np.pi / 2, 0)
        circuit.cx(0, 1)
        circuit.rz(second * np.pi / 2, 1)
        return circuit

    pubs = [(clifford(*turns), "XX") for turns in np.random.default_rng(0).integers(4, size=(60, 2))]
    estimator = SurrogateEstimator(wrap(backend=stabilizer()), {"strategy": strategy})
    truth = [exact(*pub) for pub in pubs]
    for _ in range(2):
        results = estimator.run(pubs, precision=1 / 16).result()
        np.testing.assert_allclose([each.data.evs for each in results], truth, atol=0.3)
        assert "global" not in set().union(*(labels(each, "method") for each in results))
    assert estimator.usage.shots <= estimator.usage.zne_shots


def test_training_that_was_asked_for_reports_the_refusal():
    with pytest.raises(RuntimeError, match="job failed"):
        SurrogateEstimator(stabilizer()).train(*ising())
