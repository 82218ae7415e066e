"""The cap on seconds against a service that bills more than we estimate, and cancels a job at its time limit."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit_ibm_runtime import Batch
from qiskit_ibm_runtime.exceptions import RuntimeJobMaxTimeoutError

from benchmarks import service
from qiskit_szne import ShotLimitError, SurrogateEstimator, SurrogateWarning

from ..devices.test_runtime import OFF, small_backend
from ..problems import ask, pair, uniform

BACKEND = small_backend()
OPTIONS = {"strategy": "zne", "runtime": OFF, "max_shots_per_job": 12_288}
EIGHT_JOBS = (pair(), "ZI", uniform(8, 1))
"""Each is estimated at 5.1 s."""


class Billing(service.Service):
    """Bills whole seconds: ``overhead`` a job, and 6.5 µs a shot beyond our formula, as public bills show."""

    def __init__(self, overhead=3):
        super().__init__()
        self.overhead = overhead

    def run_item(self, program, place):
        return {"szne": np.zeros((*program.items[place].shape, program.shots, 2), dtype=bool)}

    def run_job(self, program_id, text, options):
        entry, limit = self.execute(text)[1], options["max_execution_time"] or math.inf
        if (seconds := math.ceil(self.overhead + entry["shots"] * 260e-6)) > limit:
            entry["state"], seconds = {"status": "Cancelled", "reason": "RAN TOO LONG", "reason_code": 1305}, limit
        return entry | {"usage": {"status": "complete", "qpu_charge_time_seconds": seconds}}

    @property
    def seconds(self):
        return sum(entry["usage"]["qpu_charge_time_seconds"] for entry in self.entries.values())

    @property
    def cancelled(self):
        return sum(entry["state"]["status"] == "Cancelled" for entry in self.entries.values())


def test_a_tight_cap_stops_after_the_first_bill_and_loses_nothing():
    estimator = SurrogateEstimator((billing := Billing()).open(BACKEND), OPTIONS | {"max_qpu_seconds": 45})
    with pytest.raises(ShotLimitError, match=r"max_qpu_seconds would be passed: this step needs about 51.4 s and 38"):
        ask(estimator, *EIGHT_JOBS)
    assert (billing.seconds, billing.cancelled) == (7, 0)
    estimator.max_qpu_seconds = 59
    assert ask(estimator, *EIGHT_JOBS).data.evs == pytest.approx(1)
    assert (billing.seconds, billing.cancelled) == (56, 0)


@given(st.integers(5, 100), st.sampled_from([2, 3]), st.booleans())
def test_no_job_is_cancelled_under_any_cap(cap, overhead, one_round):
    estimator = SurrogateEstimator((billing := Billing(overhead)).open(BACKEND), OPTIONS | {"max_qpu_seconds": cap})
    try:
        estimator.run([EIGHT_JOBS], one_round=one_round).result()
    except ShotLimitError:
        assert cap < 60
    assert (billing.cancelled, billing.seconds <= cap) == (0, True)


def test_a_job_that_is_cancelled_all_the_same_names_the_cap():
    estimator = SurrogateEstimator((billing := Billing(30)).open(BACKEND), OPTIONS | {"max_qpu_seconds": 20})
    with pytest.raises(RuntimeJobMaxTimeoutError, match="time limit that max_qpu_seconds left") as caught:
        ask(estimator, pair(), "ZI", [0.3])
    assert isinstance(twin := pickle.loads(pickle.dumps(caught.value)), ShotLimitError)
    assert (twin.cap, next(iter(billing.entries)) in str(twin), billing.seconds) == ("max_qpu_seconds", True, 20)


def test_a_limit_of_the_users_own_is_not_blamed_on_the_cap():
    options = OPTIONS | {"max_qpu_seconds": 100, "runtime": OFF | {"max_execution_time": 20}}
    with pytest.raises(RuntimeJobMaxTimeoutError) as caught:
        ask(SurrogateEstimator(Billing(30).open(BACKEND), options), pair(), "ZI", [0.3])
    assert not isinstance(caught.value, ShotLimitError)


def test_a_session_without_max_time_is_warned_of():
    billing, capped = Billing(), {"max_qpu_seconds": 45}
    estimator, endless = SurrogateEstimator(billing.open(BACKEND), capped), billing.open(BACKEND, max_time=None)
    SurrogateEstimator(billing.open(BACKEND, Batch, max_time=None), capped)
    for action in (
        lambda: SurrogateEstimator(endless, capped),
        lambda: setattr(estimator, "mode", endless),
        lambda: setattr(SurrogateEstimator(endless), "max_qpu_seconds", 45),
    ):
        with pytest.warns(SurrogateWarning, match="does not bound the bill of a Session.*max_time"):
            action()
