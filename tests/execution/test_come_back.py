"""Submitting a call, ending the program, and fetching the result later. Job ids, and Ctrl-C in any wait."""

import logging
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.transpiler import InstructionProperties
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_szne import ShotLimitError, SurrogateEstimator, read_samples

from ..devices.service import Service
from ..fakes import Damped, noisy_backend
from ..problems import ask, exact, is_mitigated, ising, labels, pair, uniform
from .submit_and_leave import PUB, estimator_for

QUEUED = {"status": "Queued"}


def finish(service):
    service.fate = lambda number: {"status": "Completed"}
    for job_id in service.job_ids:
        service.change(job_id, state={"status": "Completed"})


def test_a_program_ends_with_its_jobs_in_the_queue_and_the_next_pays_nothing(tmp_path):
    command = [sys.executable, "-m", "tests.execution.submit_and_leave", str(tmp_path)]
    ended = subprocess.run(
        command, capture_output=True, text=True, timeout=300, cwd=Path(__file__).parents[2], check=True
    )
    *kept, lost = ended.stdout.split()
    assert f"has job(s) {lost}, which will be run and billed" in ended.stderr
    assert ("Traceback" in ended.stderr, any(job_id in ended.stderr for job_id in kept)) == (False, False)
    for name in ("one round", "ordinary", "no wait"):
        finish(service := Service(tmp_path / name))
        (job_id,), estimator = service.job_ids, estimator_for(service, tmp_path / f"{name} store")
        result = estimator.run([PUB], one_round=name != "ordinary").result()
        assert (result.metadata["job_ids"], service.job_ids, estimator.usage.shots) == ((job_id,), [job_id], 0)
        np.testing.assert_allclose(result[0].data.evs, exact(*PUB), atol=0.1)


def deep(steps=12):
    circuit = QuantumCircuit(2)
    for _ in range(steps):
        circuit.rx(Parameter("t") if not circuit.parameters else circuit.parameters[0], [0, 1])
        circuit.rzz(0.4, 0, 1)
    return circuit


def test_it_is_fetched_in_any_order_after_a_calibration_and_a_night(service, tmp_path, clock, monkeypatch):
    monkeypatch.setattr("qiskit_szne.devices.identity.is_simulator", lambda backend: False)  # known by its name alone
    calls = [
        [(deep(), "ZZ", uniform(2, 1), 0.1), (deep(), "XI", [0.2], 0.2)],
        [(ising()[0], ising()[1], uniform(2), 0.1)],
    ]
    service.fate, first = lambda number: QUEUED, estimator_for(service, tmp_path, FakeManilaV2())
    sent = [first.run(pubs, one_round=True).wait_until_submitted() for pubs in calls]
    assert [job_id for ids in sent for job_id in ids] == service.job_ids != []
    finish(service)
    clock.advance(86_400)
    for qubits, listed in (today := FakeManilaV2()).target["cx"].items():
        today.target.update_instruction_properties(
            "cx", qubits, InstructionProperties(listed.duration, 3 * listed.error)
        )
    later = estimator_for(service, tmp_path, today)
    later.max_shots = 0
    for ids, pubs in reversed(list(zip(sent, calls, strict=True))):
        result = later.run(pubs, one_round=True).result()
        assert set(result.metadata["job_ids"]) == set(ids)
        np.testing.assert_array_less(abs(result[0].data.evs - exact(*pubs[0][:3])), 4 * result[0].data.stds)
    assert later.usage.reused_shots == first.usage.shots == sum(service.billed)


def test_one_round_is_one_round_and_is_mitigated(service):
    points, service.fate = uniform(30, 1), lambda number: QUEUED
    estimator = estimator_for(service, None, noisy_backend(0.15))
    job = estimator.run([(pair(), "ZI", points)], precision=0.03, one_round=True)
    ids = job.wait_until_submitted()
    assert not job.done()
    finish(service)
    assert is_mitigated(job.result()[0], np.cos(points[:, 0]))
    assert ids == job.job_ids() == job.result()[0].metadata["job_ids"] == tuple(service.job_ids)


def test_one_round_takes_from_a_trained_surrogate_what_it_has():
    """Both points have large values, so that the bias which mitigation removes is well above the shot noise."""
    estimator, points = SurrogateEstimator(Damped(0.04), {"seed": 0}), [[0.2, 0.3], [0.2, 3.4]]
    estimator.train(*ising(), (-1, 1))
    jobs = estimator.usage.jobs
    result = estimator.run([(*ising(), points)], one_round=True).result()[0]
    assert (result.metadata["source"].tolist(), estimator.usage.jobs) == (["surrogate", "measured"], jobs + 1)
    assert is_mitigated(result, exact(*ising(), points))


def test_one_round_is_refused_whole_where_it_does_not_fit(service, tmp_path, monkeypatch):
    estimator = estimator_for(service, tmp_path)
    estimator.max_shots = 20_000
    with pytest.raises(ShotLimitError):
        estimator.run([PUB], one_round=True).wait_until_submitted()
    monkeypatch.setattr("qiskit_szne.policy.one_round._MOST_ENTRIES", 12)
    with pytest.raises(ValueError, match="can hold 2 points.*got 3. Split it"):
        estimator.run([PUB], one_round=True).wait_until_submitted()
    with pytest.raises(TypeError, match="one_round must be True or False, got 'yes'"):
        estimator.run([PUB], one_round="yes")
    assert not service.billed


def test_a_job_that_failed_overnight_is_named_and_a_cap_keeps_it_from_being_sent_again(service, tmp_path, caplog):
    service.fate = lambda number: QUEUED
    (job_id,) = estimator_for(service, tmp_path).run([PUB], one_round=True).wait_until_submitted()
    service.change(job_id, state={"status": "Failed"})
    (later := estimator_for(service, tmp_path)).max_shots = 0
    with caplog.at_level(logging.WARNING), pytest.raises(ShotLimitError):
        later.run([PUB], one_round=True).result()
    assert (job_id in caplog.text, service.job_ids) == (True, [job_id])


def test_the_ids_are_in_the_samples_and_in_a_replay(service, tmp_path):
    results = [ask(estimator_for(service, tmp_path), *PUB) for _ in range(2)]
    samples = read_samples(tmp_path)
    assert results[0].metadata["job_ids"] == results[1].metadata["job_ids"] == tuple(service.job_ids)
    assert {sample.job_id for sample in samples} == set(service.job_ids)
    sample = pickle.loads(pickle.dumps(samples[0]._replace(shots=1)))
    assert (len(sample), sample._asdict()["job_id"], sample.job_id in repr(sample)) == (13, samples[0].job_id, True)
    local = ask(SurrogateEstimator(Damped(), {"store": tmp_path / "local"}), *PUB)
    assert (labels(local), local.metadata["job_ids"], read_samples(tmp_path / "local")[0].job_id) == (
        {"measured"},
        (),
        None,
    )


@pytest.mark.parametrize(
    "wait",
    [
        lambda estimator, job: job.result(),
        lambda estimator, job: estimator.run([PUB]).wait_until_submitted(),
        lambda estimator, job: estimator.plan(pair(), "ZI"),
        lambda estimator, job: estimator.mode.close(),
    ],
)
def test_every_wait_comes_in_slices_between_which_ctrl_c_is_seen(service, monkeypatch, wait):
    service.fate, slices, main = lambda number: QUEUED, [], threading.current_thread()
    estimator = estimator_for(service, None)
    (job := estimator.run([PUB])).wait_until_submitted()

    def as_on_windows(event, timeout=None, *, real=threading.Event.wait):
        if threading.current_thread() is main:
            assert timeout is not None
            slices.append(timeout)
            if len(slices) == 3:
                raise KeyboardInterrupt
        return real(event, timeout)

    with monkeypatch.context() as patch:
        patch.setattr(threading.Event, "wait", as_on_windows)
        with pytest.raises(KeyboardInterrupt):
            wait(estimator, job)
    job.cancel()
    finish(service)
    assert max(slices) < 1
