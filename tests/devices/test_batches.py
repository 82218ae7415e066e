"""IBM's pattern: several calls inside a ``with`` block, and their results after it."""

import time

import numpy as np
import pytest
from qiskit import transpile
from qiskit_ibm_runtime import Batch, Session
from qiskit_ibm_runtime.exceptions import RuntimeJobFailureError
from qiskit_ibm_runtime.executor_estimator import EstimatorV2

from qiskit_szne import NoDeviceError, SurrogateEstimator

from ..fakes import noisy_backend
from ..problems import ask, is_mitigated, labels, pair, rmse, uniform
from .service import Service, open_session
from .test_runtime import FEW_TWIRLS, small_backend

OPTIONS = {"runtime": FEW_TWIRLS, "default_precision": 1 / 32, "seed": 0}
ANGLES = [0.3, 0.3, 1.1, 2.0]


def calls(estimator):
    return [estimator.run([(pair(), "ZI", [angle])]) for angle in ANGLES]


def values(jobs):
    return [float(job.result()[0].data.evs) for job in jobs]


@pytest.mark.parametrize("kind", [Batch, Session])
@pytest.mark.parametrize("local", [True, False], ids=["local", "service"])
def test_results_are_read_after_the_block(service, kind, local):
    with kind(backend=noisy_backend()) if local else open_session(service, noisy_backend(), kind):
        estimator = SurrogateEstimator(options=OPTIONS)
        sweep = estimator.run([(pair(), "XX", points := uniform(30, 1))])
        jobs = calls(estimator)
    assert values(jobs) == pytest.approx(np.cos(ANGLES), abs=0.2)
    assert labels(sweep.result()[0]) == {"surrogate"}  # its rounds of training all got in
    assert rmse(sweep.result()[0].data.evs, np.sin(points[:, 0])) < 0.1
    assert is_mitigated(sweep.result()[0], np.sin(points[:, 0]))
    with pytest.raises(NoDeviceError, match="session is closed"):
        ask(estimator, pair(), "YY", [0.1])


@pytest.mark.parametrize("strategy", ["auto", "zne"])
@pytest.mark.parametrize("wrapped", [False, True])
def test_the_calls_of_a_batch_do_not_wait_for_each_other(service, strategy, wrapped):
    service.fate = lambda number: {"status": "Queued"}
    with open_session(service, small_backend(), Batch):
        options = {"strategy": strategy, "default_precision": 0.1}
        estimator = SurrogateEstimator(EstimatorV2() if wrapped else None, options)
        jobs = [*calls(estimator), estimator.run([(pair(), "ZI", uniform(9, 1))])]
        assert not jobs[0].done()
    assert service.events == ["submit"] * 5 + ["close"]
    for job_id in service.job_ids:
        service.change(job_id, state={"status": "Completed"})
    deadline = time.monotonic() + 60
    while not jobs[-1].done():
        assert time.monotonic() < deadline
        time.sleep(0.02)
    found = values(jobs[:4])
    assert found == pytest.approx(np.cos(ANGLES), abs=0.45)
    assert found[0] != found[1]
    assert estimator.usage.shots == sum(service.billed)


def test_a_failed_or_cancelled_call_costs_the_others_nothing(service):
    service.fate = lambda number: {"status": "Completed" if number else "Failed", "reason": "Hardware fault"}
    with open_session(service, small_backend(), Batch):
        failed, cancelled, *others = calls(SurrogateEstimator(options=OPTIONS))
    assert cancelled.cancel()
    assert values(others) == pytest.approx(np.cos(ANGLES[2:]), abs=0.2)
    with pytest.raises(RuntimeJobFailureError):
        failed.result()
    assert service.events.count("cancel") == 1


@pytest.mark.parametrize("read", [True, False])
def test_a_rerun_of_a_batch_pays_nothing(service, tmp_path, read):
    def program(service):
        with open_session(service, small_backend(), Batch):
            return calls(SurrogateEstimator(options=OPTIONS | {"store": tmp_path / "store"}))

    jobs = program(service)
    first = values(jobs) if read else None
    again = values(program(later := Service(service.folder)))
    assert later.programs == []
    assert again == (first or values(jobs))
    assert again == pytest.approx(np.cos(ANGLES), abs=0.2)


def test_an_optimiser_in_a_batch_still_saves(service):
    with open_session(service, small_backend(), Batch):
        estimator = SurrogateEstimator(options=OPTIONS)
        isa = transpile(pair(), small_backend(), initial_layout=[0, 1], optimization_level=1)
        found = [float(ask(estimator, isa, "ZI", [angle]).data.evs) for angle in np.linspace(1, 1.2, 16)]
    assert rmse(found, np.cos(np.linspace(1, 1.2, 16))) < 0.07
    assert estimator.usage.qpu_saving > 1.5
