"""One job per round, within the device's limits, and what it costs in seconds."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2, StatevectorEstimator, StatevectorSampler
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_algorithms.gradients import LinCombEstimatorGradient, ReverseEstimatorGradient
from qiskit_ibm_runtime.executor_estimator import EstimatorV2
from qiskit_ibm_runtime.executor_sampler import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_szne import ShotLimitError, SurrogateEstimator
from qiskit_szne.execution import packing
from qiskit_szne.execution.prices import Prices
from qiskit_szne.testing import noisy_simulator

from ..devices.providers import ZSX, Provider
from ..devices.service import open_session
from ..devices.test_runtime import FEW_TWIRLS, small_backend
from ..fakes import Spy, totals
from ..problems import ask, exact, is_mitigated, ising, pair, uniform


def trotter(steps, field=0.3):
    circuit = QuantumCircuit(2)
    for _ in range(steps):
        circuit.rx(field, [0, 1])
        circuit.rzz(0.4, 0, 1)
    return circuit


MODES = {
    "backend": lambda service: Spy(readout=0.02),
    "twirled backend": lambda service: Spy(coherent=(0.02, 0.02), readout=0.02),
    "sampler": lambda service: BackendSamplerV2(backend=Spy(readout=0.02)),
    "statevector sampler": lambda service: StatevectorSampler(),
    "estimator": lambda service: BackendEstimatorV2(backend=Spy()),
    "statevector estimator": lambda service: StatevectorEstimator(),
    "aer estimator": lambda service: AerEstimator(),
    "session": lambda service: open_session(service, small_backend()),
    "runtime sampler": lambda service: SamplerV2(open_session(service, small_backend())),
    "runtime estimator": lambda service: EstimatorV2(open_session(service, small_backend())),
}


@pytest.mark.parametrize("name", MODES)
def test_the_circuits_of_a_call_share_one_job(service, name, monkeypatch):
    mode, runs = MODES[name](service), []
    if run := getattr(mode, "run", None):
        monkeypatch.setattr(type(mode), "run", lambda self, *a, **k: runs.append(1) or run(*a, **k))
    estimator, pubs = SurrogateEstimator(mode, {"seed": 0}), [(trotter(steps), "IZ") for steps in range(1, 5)]
    results = estimator.run(pubs, precision=0.06).result()
    assert len(runs or service.billed) == estimator.usage.jobs == estimator.usage.zne_jobs == 1
    assert sum(result.metadata["shots"] for result in results) == estimator.usage.shots
    assert not service.billed or service.billed == [estimator.usage.shots]
    for pub, result in zip(pubs, results, strict=True):
        assert result.data.evs == pytest.approx(exact(*pub), abs=4 * result.data.stds)


@given(st.lists(st.tuples(st.integers(1, 9), st.sampled_from([0.1, 0.05])), min_size=1, max_size=5), st.integers(2, 30))
@example([(4, 0.1)] * 3, 2)
def test_the_baseline_is_what_conventional_zne_really_takes(sizes, thousands):
    """Three circuits of 1,200 shots do not fit into two jobs of 2,000, though their sum does."""
    estimator = SurrogateEstimator(
        noisy_simulator(), {"strategy": "zne", "seed": 0, "max_shots_per_job": 1000 * thousands}
    )
    circuits = [pair().compose(trotter(steps)) for steps in range(len(sizes))]
    estimator.run([(c, "ZI", uniform(count, 1), p) for c, (count, p) in zip(circuits, sizes, strict=True)]).result()
    usage = estimator.usage
    assert (usage.shots, usage.circuits, usage.jobs) == (usage.zne_shots, usage.zne_circuits, usage.zne_jobs)
    assert usage.qpu_seconds == pytest.approx(usage.zne_qpu_seconds)


def test_every_pub_of_aers_estimator_has_noise_of_its_own():
    data = ask(SurrogateEstimator(AerEstimator(), {"seed": 0}), trotter(1), "IZ").data
    assert len(set(data.evs_noise_factors.round(9))) == 3


def test_a_hundred_bound_circuits_take_one_job():
    backend, points = Spy(depolarizing=(0.002, 0.08)), uniform(100, 1, radius=1)
    estimator = SurrogateEstimator(backend, {"seed": 0, "strategy": "zne"})
    results = estimator.run([(pair().assign_parameters(point), "IZ") for point in points]).result()
    assert totals(estimator) == backend.totals == (300 * 4096, 300, 1)
    np.testing.assert_allclose([result.data.evs for result in results], np.cos(points[:, 0]), atol=0.08)
    assert is_mitigated(list(results), np.cos(points[:, 0]))


def test_a_gradient_by_linear_combination_takes_one_job():
    backend, (circuit, observable) = Spy(), ising()
    arguments = [circuit], [observable], [[0.3, 0.7]]
    found = LinCombEstimatorGradient(SurrogateEstimator(backend, {"seed": 0})).run(*arguments).result()
    assert len(backend.seen) == 1
    np.testing.assert_allclose(found.gradients, ReverseEstimatorGradient().run(*arguments).result().gradients, atol=0.3)


@example([131, 200, 131], "zne", True)  # the two calibrations fit no common job
@given(st.lists(st.integers(2, 900), min_size=1, max_size=4), st.sampled_from(["auto", "zne"]), st.booleans())
def test_any_mix_of_shots_is_counted_and_none_gets_too_few(shots, strategy, readout):
    backend = Spy(readout=0.01 * readout)
    estimator = SurrogateEstimator(backend, {"seed": 0, "strategy": strategy, "max_shots_per_job": 6000})
    # The fields differ, as the depths of one series would share their shots.
    pubs = [(trotter(i + 1, 0.3 + i / 100), "IZ", None, (count - 0.5) ** -0.5) for i, count in enumerate(shots)]
    with np.testing.suppress_warnings() as quiet:
        quiet.filter(UserWarning)  # so few shots may follow no curve
        results = estimator.run(pubs).result()
    assert totals(estimator) == backend.totals
    assert max(len(circuits) * each for circuits, each in backend.seen) <= 6000
    for count, result in zip(shots, results, strict=True):
        assert (3 if strategy == "zne" or count < 256 else 1.3) * count <= result.metadata["shots"]
        assert readout or result.metadata["shots"] <= 3 * count * (1 if strategy == "zne" else 1.05)


def test_jobs_are_cut_to_the_time_limit(service):
    runtime = FEW_TWIRLS | {"execution": {"rep_delay": 0.25}}
    estimator = SurrogateEstimator(open_session(service, small_backend()), {"runtime": runtime, "strategy": "zne"})
    ask(estimator, pair(), "ZI", uniform(6, 1))
    assert 2 < len(service.billed) < 6
    assert max(service.billed) * 0.25 < 3 * 3600
    assert estimator.usage.qpu_seconds == pytest.approx(sum(service.billed) * 0.25 + 2 * len(service.billed), rel=1e-3)


def test_jobs_are_cut_to_the_upload_limit(service, monkeypatch):
    monkeypatch.setattr(packing, "MAX_UPLOAD", 40_000)
    options = {"runtime": FEW_TWIRLS, "strategy": "zne", "default_precision": 0.05}
    pubs = [(trotter(steps), "IZ") for steps in (2, 3, 8)]
    results = SurrogateEstimator(open_session(service, small_backend()), options).run(pubs).result()
    assert len(service.uploads) > 1
    assert max(service.uploads) < sum(service.uploads) / 2
    np.testing.assert_allclose([result.data.evs for result in results], [exact(*pub) for pub in pubs], atol=0.2)


def test_seconds_are_estimated_reported_and_capped(service):
    options = {"runtime": FEW_TWIRLS, "strategy": "zne", "readout_mitigation": False, "max_qpu_seconds": 14}
    estimator = SurrogateEstimator(open_session(service, FakeManilaV2()), options)
    assert estimator.usage.reported_qpu_seconds is None
    ask(estimator, pair(), "ZI", [0.3])
    usage = estimator.usage
    assert usage.qpu_seconds == pytest.approx(2 + 3 * 4096 * 257e-6, rel=0.01)
    assert usage.qpu_seconds == pytest.approx(usage.zne_qpu_seconds)
    assert usage.qpu_seconds == pytest.approx(estimator.plan(pair(), "ZI").zne_qpu_seconds_per_call)
    assert (usage.reported_qpu_seconds, "the service reports" in str(usage)) == (3, True)
    service.job_metadata = lambda job_id: {"usage": {"status": "pending"}}
    ask(estimator, pair(), "ZI", [0.3])
    with pytest.raises(ShotLimitError, match=r"max_qpu_seconds would be passed: this step needs about 7.4 s and 3.7 s"):
        ask(estimator, pair(), "ZI", [0.3])
    service.job_metadata = lambda job_id: {"usage": {"status": "complete", "qpu_charge_time_seconds": 20}}
    assert estimator.usage.reported_qpu_seconds == 23
    estimator.max_qpu_seconds = 25  # the second job took more than its estimate, and that counts
    with pytest.raises(ShotLimitError):
        ask(estimator, pair(), "ZI", [0.3])
    assert len(service.billed) == 2


@pytest.mark.parametrize("value", [-1, float("nan"), "60", True])
def test_a_bad_cap_on_seconds(value):
    with pytest.raises((TypeError, ValueError), match="max_qpu_seconds must be"):
        SurrogateEstimator(Spy(), {"max_qpu_seconds": value})


def test_where_jobs_are_billed_training_comes_sooner(monkeypatch):
    monkeypatch.setattr("qiskit_szne.policy.posterior.whole_blocks", lambda _: None)  # calls do not train it

    def usage():
        estimator = SurrogateEstimator(Provider([*ZSX, CZGate()]), {"seed": 0, "twirling": False})
        for point in uniform(60, 2):
            ask(estimator, ising(2)[0], "ZZ", point, precision=1 / 32)
        return estimator.usage

    weighed = usage()
    monkeypatch.setattr(Prices, "job_shots", 0)
    assert weighed.qpu_seconds < 0.8 * usage().qpu_seconds
    assert weighed.shots <= 2 * weighed.zne_shots
