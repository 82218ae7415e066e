"""The estimator as a Python object: copied, pickled, forked, and its results encoded."""

import copy
import gc
import json
import multiprocessing
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from qiskit.circuit.library import efficient_su2
from qiskit_aer import primitives as aer
from qiskit_ibm_runtime import IBMBackend, RuntimeDecoder, RuntimeEncoder
from qiskit_ibm_runtime.executor_estimator import EstimatorV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_szne import NoDeviceError, ShotLimitError, SurrogateEstimator, SurrogateGradient
from qiskit_szne.testing import GlobalDepolarizingEstimator, noisy_simulator

from .devices.service import Service, open_session
from .fakes import Damped
from .problems import ask, chain, exact, ising, labels, pair, uniform

CIRCUIT, H = ising()
COPIES = {"pickle": lambda value: pickle.loads(pickle.dumps(value)), "deepcopy": copy.deepcopy}
copies = pytest.mark.parametrize("copied", COPIES.values(), ids=COPIES)


@copies
@pytest.mark.parametrize("mode", [lambda: noisy_simulator(readout=0.02), FakeManilaV2, aer.EstimatorV2])
def test_a_copy_goes_on_as_the_original_does(copied, mode):
    estimator = SurrogateEstimator(mode(), {"seed": 0, "default_precision": 0.05})
    deep, path = (efficient_su2(2, reps=4), chain(2, ZZ=1)), uniform(12, 20, radius=0.05)
    estimator.train(pair(), "ZI")
    for point in path[:6]:
        ask(estimator, *deep, point)
    twin = copied(estimator)
    assert twin.mode is not estimator.mode
    assert labels(ask(twin, pair(), "ZI", [1])) == labels(ask(estimator, pair(), "ZI", [1])) == {"surrogate"}
    for point in path[6:]:
        assert ask(twin, *deep, point).data.evs == pytest.approx(ask(estimator, *deep, point).data.evs, rel=1e-9)
    assert twin.usage == estimator.usage


@copies
def test_copies_without_a_seed_take_independent_shots(copied):
    estimator = SurrogateEstimator(noisy_simulator())
    assert len({float(ask(copied(estimator), CIRCUIT, H, [0.1, 0.2]).data.evs) for _ in range(3)}) == 3


@copies
def test_a_copy_has_what_is_left_of_the_cap_and_shares_the_store(copied, tmp_path):
    with ThreadPoolExecutor(1) as pool:
        options = {"strategy": "zne", "max_shots": 50_000, "store": tmp_path, "executor": pool}
        estimator = SurrogateEstimator(noisy_simulator(), options)
        first = ask(estimator, CIRCUIT, H, [0, 1]).data.evs
        twin = copied(estimator)
        assert ask(twin, CIRCUIT, H, [0, 1]).data.evs == ask(estimator, CIRCUIT, H, [0, 1]).data.evs != first
        assert (twin.usage.shots, estimator.usage.shots) == (2 * 24_576, 24_576)
        with pytest.raises(ShotLimitError):
            ask(twin, CIRCUIT, H, [0, 1])


def secret_modes(folder):
    service, wrapped = Service(folder), Damped()
    service.account = wrapped.client = {"api_token": "s3cr3t"}
    backend = IBMBackend(FakeManilaV2().configuration(), service, api_client=None)
    backend.properties = lambda *args, **kwargs: None
    return [open_session(service), backend, EstimatorV2(open_session(service)), wrapped]


@pytest.mark.filterwarnings("ignore:The model was trained on")
@pytest.mark.parametrize("which", range(4))
def test_a_pickle_holds_no_account_and_answers_offline(which, tmp_path):
    estimator = SurrogateEstimator(Damped(), {"seed": 0})
    estimator.train(CIRCUIT, H)
    estimator.mode = mode = secret_modes(tmp_path)[which]
    data = pickle.dumps(estimator)
    twin = pickle.loads(data)
    assert b"s3cr3t" not in data
    assert (twin.mode, copy.deepcopy(estimator).mode) == (None, mode)
    assert labels(ask(twin, CIRCUIT, H, [0, 0])) == {"surrogate"}
    with pytest.raises(NoDeviceError, match="estimator.mode"):
        ask(twin, CIRCUIT, "YYY", [0, 0])


@copies
def test_jobs_gradients_and_offline_estimators_can_be_copied(copied):
    estimator = SurrogateEstimator(Damped(), {"seed": 0})
    estimator.train(CIRCUIT, H)
    job = estimator.run([(CIRCUIT, H, [0.1, 0.2])])
    assert copied(job).result()[0].data.evs == job.result()[0].data.evs
    gradient = copied(SurrogateGradient(estimator)).run([CIRCUIT], [H], [[0.1, 0.2]]).result()
    assert gradient.metadata[0]["method"] == "analytic"
    assert copied(estimator.options) == estimator.options


def energy(estimator, point):
    return float(ask(estimator, CIRCUIT, H, point).data.evs)


def test_joblib():
    estimator, points = SurrogateEstimator(noisy_simulator()), uniform(2)
    values = joblib.Parallel(n_jobs=2)(joblib.delayed(energy)(estimator, point) for point in points)
    np.testing.assert_allclose(values, exact(CIRCUIT, H, points), atol=0.15)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_runs_on_and_draws_its_own_shots():
    estimator, context = SurrogateEstimator(FakeManilaV2()), multiprocessing.get_context("fork")
    energy(estimator, [0.1, 0.2])
    queue = context.SimpleQueue()

    def child():
        ask(estimator, efficient_su2(4), "ZZZZ", np.zeros(32))  # a new circuit, which has to be routed
        queue.put(energy(estimator, [0.1, 0.2]))

    for _ in range(2):
        process = context.Process(target=child)
        process.start()
        process.join(120)
        process.kill()
        assert process.exitcode == 0
    first, second = queue.get(), queue.get()
    assert first != second
    np.testing.assert_allclose([first, second], exact(CIRCUIT, H, [0.1, 0.2]), atol=0.2)


@pytest.mark.parametrize("shape", [(), (1,), (2, 3), (0, 2)])
def test_results_survive_runtimes_encoder(shape):
    result = SurrogateEstimator(noisy_simulator()).run([(CIRCUIT, H, np.zeros((*shape, 2)))]).result()
    (decoded,) = json.loads(json.dumps(result, cls=RuntimeEncoder), cls=RuntimeDecoder)
    for name, array in result[0].data.items():
        np.testing.assert_array_equal(decoded.data[name], array, strict=True)
    for name in ("source", "method", "measured"):
        assert decoded.metadata[name].tolist() == result[0].metadata[name].tolist()
        assert decoded.metadata[name].shape[: len(shape)] == shape


def test_an_estimator_that_is_dropped_leaves_no_thread_behind():
    before = set(threading.enumerate())
    estimator = SurrogateEstimator(GlobalDepolarizingEstimator(ising()[0]))
    ask(estimator, *ising(), uniform(2))
    threads = [each for each in set(threading.enumerate()) - before if each.name.startswith("qiskit-szne")]
    assert threads
    del estimator
    for thread in threads:
        for _ in range(100):  # The thread may still hold the call when the result arrives.
            gc.collect()
            thread.join(0.1)
            if not thread.is_alive():
                break
    assert not [thread for thread in threads if thread.is_alive()]
