"""One plan for several families and shot counts, and routes that never see the device."""

import numpy as np
import pytest

from qiskit_szne import ShotLimitError, SurrogateEstimator
from qiskit_szne.execution.needs import Expectations
from qiskit_szne.execution.runner import drive
from qiskit_szne.execution.work import side_by_side
from qiskit_szne.extrapolation.uncertainty import Uncertainty
from qiskit_szne.paulis import make_term
from qiskit_szne.policy import strategies
from qiskit_szne.policy.answers import Answer, Method
from qiskit_szne.policy.call import Pending, Reply
from qiskit_szne.surrogates.prediction import Prediction
from qiskit_szne.worker import to_the_end

from ..devices.service import Service, open_session
from ..devices.test_runtime import FEW_TWIRLS
from ..fakes import Damped, Spy, noisy_backend, totals
from ..problems import ask, exact, is_mitigated, ising, labels, pair, uniform

Z = (make_term("Z", [0]),)
X = (make_term("X", [1]),)


def measured(estimator, *needs):
    """Each need is ``(circuit, terms, point, shots)``. Returns the samples, and the shots on each one's account."""

    def steps(need):
        return (yield need)

    engine, tasks = estimator._engine, []
    for circuit, terms, point, shots in needs:
        context = engine.context(engine.registry.find(circuit)[0])
        tasks.append(
            (steps(Expectations(context.family.circuit, terms, np.array([point]), shots, 1000)), context.account)
        )
    return to_the_end(drive(engine.runner, side_by_side(tasks))), [account.ran.shots for _, account in tasks]


def test_families_and_runs_each_have_their_own_shots():
    backend = Spy(depolarizing=(0, 1e-6))
    estimator = SurrogateEstimator(backend, {"seed": 0})
    by_level = np.array([9000, 1000, 1000])
    (first, second), shots = measured(estimator, (pair(), Z, [1.0], by_level), (ising(2)[0], X, [0.3, 0], 400))
    assert shots == [11_000, 1200]
    assert totals(estimator) == backend.totals
    np.testing.assert_allclose(first.variances.ravel(), np.sin(1) ** 2 / by_level, rtol=0.2)
    np.testing.assert_allclose(second.means.ravel(), np.cos(0.6), atol=0.12)


def test_the_cap_counts_the_whole_plan_and_its_calibration():
    backend = Spy(readout=0.02)
    estimator = SurrogateEstimator(backend, {"seed": 0, "max_shots": 12_999})
    needs = (pair(), Z, [1.0], 1000), (ising(2)[0], X, [0.3, 0], 500), (ising(3)[0], Z, [0, 0], 200)
    with pytest.raises(ShotLimitError, match="needs 13,100"):
        measured(estimator, *needs)
    assert not backend.seen
    estimator.max_shots = 13_100
    assert measured(estimator, *needs)[1] == [3000 + 4000, 1500 + 4000, 600]


def test_the_families_of_a_call_share_a_job(tmp_path):
    service, other = Service(tmp_path / "service"), pair()
    other.x(0)
    estimator = SurrogateEstimator(open_session(service, noisy_backend()), {"runtime": FEW_TWIRLS})
    results = estimator.run([(pair(), "IZ", [0.3]), (other, "IZ", [0.3])]).result()
    assert service.events == ["submit", "result"]
    assert [result.data.evs for result in results] == pytest.approx([np.cos(0.3), -np.cos(0.3)], abs=0.1)
    assert is_mitigated(list(results), [np.cos(0.3), -np.cos(0.3)])


def test_a_retry_pays_only_for_the_family_that_failed():
    backend, pubs = Spy(), [(*ising(n), [0.1, 0.2]) for n in (2, 3)]
    backend.before_run = lambda: len(backend.seen) != 1 or 1 / 0
    estimator = SurrogateEstimator(backend, {"strategy": "zne", "max_shots_per_job": 30_000})
    with pytest.raises(ZeroDivisionError):
        estimator.run(pubs).result()
    backend.before_run = lambda: None
    estimator.run(pubs).result()
    assert totals(estimator) == backend.totals == (2 * 24_576, 12, 2)


def test_families_that_train_side_by_side_each_get_their_own_answers_and_bill():
    device, pubs = Spy(depolarizing=(0.002, 0.03)), [(*ising(n), uniform(60)) for n in (2, 3, 4)]
    results = SurrogateEstimator(device, {"seed": 0}).run(pubs).result()
    assert sum(result.metadata["shots"] for result in results) == device.totals[0]
    for pub, result in zip(pubs, results, strict=True):
        assert labels(result) == {"surrogate"}
        np.testing.assert_allclose(result.data.evs, exact(*pub), atol=0.08)
        assert is_mitigated(result, exact(*pub))


def test_a_new_route_is_one_function(monkeypatch):
    def lowest_level_only(call, pending):
        (item,) = pending.unknown
        wanted = np.array([[[True, False, False]]])
        samples = yield Expectations(call.family.circuit, item.observable.terms, call.query.points, 100, 100, wanted)
        values, nothing = samples.means[:, 0] @ item.observable.coeffs, np.zeros((1, 3))
        estimate = Prediction(values, samples.variances[:, 0, 0], np.zeros(1), nothing, nothing)
        rest = Uncertainty(0, 0, 0), frozenset(), call.family.factors, samples.taken_at, None
        return Reply([Answer(item.rows, Method.CONDITIONED, estimate, *rest)], Pending([], [], []))

    monkeypatch.setitem(strategies.ROUTES, "auto", (lowest_level_only,))
    result = ask(SurrogateEstimator(Damped(0)), pair(), "ZZ", [0.3])
    assert (result.data.evs, result.metadata["shots"]) == (1, 100)
