"""Runtime's estimator: in its local mode, and on a stand-in for the service."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit import transpile
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_ibm_runtime import Batch, EstimatorV2, IBMBackend, SamplerV2, Session
from qiskit_ibm_runtime.exceptions import RuntimeInvalidStateError, RuntimeJobFailureError, RuntimeJobMaxTimeoutError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_szne import NoDeviceError, SurrogateEstimator, SurrogateWarning
from qiskit_szne.devices.runtime import RuntimeDevice

from ..problems import ask, exact, labels, pair, rmse, uniform
from .service import Service, open_session

FEW_TWIRLS = {"twirling": {"num_randomizations": 2}}


def small_backend():
    return GenericBackendV2(2, ["rz", "sx", "x", "cx"], seed=1)


@pytest.fixture
def service(tmp_path):
    return Service(tmp_path / "service")


def test_training_in_a_session_and_answers_after_it_closes():
    circuit, points = pair(), uniform(50, 1)
    with Session(backend=FakeManilaV2()) as session:
        estimator = SurrogateEstimator(options={"default_precision": 1 / 32, "runtime": FEW_TWIRLS})
        assert estimator.mode is session
        with ThreadPoolExecutor(1) as elsewhere:
            report = elsewhere.submit(estimator.train, circuit, "ZI").result()
        assert session._active
    result = ask(estimator, circuit, "ZI", points)
    assert (labels(result), estimator.usage.shots) == ({"surrogate"}, report.shots)
    assert rmse(result.data.evs, np.cos(points[:, 0])) < 0.08
    with pytest.raises(NoDeviceError, match="not trained, but the session is closed"):
        ask(estimator, circuit, "XX", [0.4])
    estimator.mode = Batch(backend=FakeManilaV2())
    assert ask(estimator, circuit, "XX", [0.4]).data.evs == pytest.approx(np.sin(0.4), abs=0.25)


@pytest.mark.parametrize("precision", [1 / 64, 0.013, 0.2])
def test_usage_is_what_runtime_ran(service, precision):
    estimator = SurrogateEstimator(open_session(service, small_backend()), {"strategy": "zne"})
    ask(estimator, pair(), [{"ZI": 1, "IZ": 1, "XX": 1}], [0.3], precision=precision)
    assert [estimator.usage.shots] == [estimator.usage.zne_shots] == service.billed
    assert estimator.usage.circuits == len(service.programs[0].items) == 7


def test_twirling_and_readout_mitigation_are_on_and_options_pass_through(service):
    given = {
        "dynamical_decoupling": {"enable": True},
        "environment": {"job_tags": ["run-1"]},
        "max_execution_time": 600,
    }
    estimator = SurrogateEstimator(open_session(service), {"runtime": given | FEW_TWIRLS})
    ask(estimator, pair(), "ZI", [0.3])
    sent = service.programs[0].passthrough_data["post_processor"]["options"]
    assert sent["twirling"]["enable_gates"]
    assert (sent["resilience"]["measure_mitigation"], sent["resilience"]["zne_mitigation"]) == (True, False)
    assert (sent["dynamical_decoupling"]["enable"], sent["environment"]["job_tags"]) == (True, ["run-1"])
    assert sent["max_execution_time"] == 600
    folds = [item.circuit.count_ops()["cx"] for item in service.programs[0].items[:3]]
    assert folds == [1, 3, 5]


@pytest.mark.parametrize(("given", "message"), [({"resilience_level": 2}, "own ZNE"), ({"twirl": True}, "twirl")])
def test_bad_runtime_options(given, message):
    with pytest.raises(ValueError, match=message):
        SurrogateEstimator(Session(backend=FakeManilaV2()), {"runtime": given})


def test_an_ibm_backend_goes_through_runtime_and_joins_the_open_session(service):
    fake = FakeManilaV2()
    backend = IBMBackend(fake.configuration(), service, api_client=None)
    device = SurrogateEstimator(backend)._engine.device
    assert isinstance(device, RuntimeDevice)
    assert (device.service, device.session, device.reseedable) == (service, None, False)
    with open_session(service) as session:
        session._backend = backend
        assert SurrogateEstimator(backend)._engine.device.session is session


def test_a_wrapped_estimator_that_already_extrapolates_is_warned_of():
    with pytest.warns(SurrogateWarning, match="already does ZNE"):
        SurrogateEstimator(EstimatorV2(FakeManilaV2(), {"resilience_level": 2}))


@pytest.mark.parametrize("primitive", [EstimatorV2, SamplerV2])
def test_runtimes_primitives_as_the_mode(primitive, service):
    estimator = SurrogateEstimator(primitive(open_session(service, small_backend())))
    assert ask(estimator, pair(), "XX", [0.8]).data.evs == pytest.approx(np.sin(0.8), abs=0.08)
    assert estimator.usage.shots == sum(service.billed)


def test_a_seed_for_local_mode_is_reproducible_and_differs_between_levels():
    options = {"seed": 1, "runtime": {"simulator": {"seed_simulator": 5}, **FEW_TWIRLS}, "readout_mitigation": False}
    backend = GenericBackendV2(2, ["rz", "sx", "x", "cx"], noise_info=False)
    first, again = (
        ask(SurrogateEstimator(Session(backend=backend), options), pair(), "ZI", [1.5]).data.evs_noise_factors
        for _ in range(2)
    )
    assert first.tolist() == again.tolist()
    assert len(set(first)) == 3


def test_one_qubit_circuits_cannot_be_amplified():
    circuit = QuantumCircuit(1)
    circuit.h(0)
    with pytest.warns(SurrogateWarning, match="Runtime merges"):
        ask(SurrogateEstimator(Session(backend=small_backend()), {"runtime": FEW_TWIRLS}), circuit, "X")


def split_run(service, **options):
    options = {"strategy": "zne", "max_shots_per_job": 20_000, "runtime": FEW_TWIRLS, **options}
    estimator = SurrogateEstimator(open_session(service, small_backend()), options)
    return estimator, lambda: ask(estimator, pair(), "ZI", uniform(3, 1))


def test_a_rounds_jobs_go_out_together_each_with_every_level(service):
    split_run(service)[1]()
    assert service.events == ["submit"] * 3 + ["result"] * 3
    assert max(service.billed) <= 20_000
    assert [len(program.items) for program in service.programs] == [4] * 3


@pytest.mark.parametrize(
    ("state", "error"),
    [
        ({"status": "Failed", "reason": "Hardware fault", "reason_code": 9999}, RuntimeJobFailureError),
        ({"status": "Cancelled", "reason": "Ran too long", "reason_code": 1305}, RuntimeJobMaxTimeoutError),
        ({"status": "Cancelled"}, RuntimeInvalidStateError),
    ],
)
@pytest.mark.parametrize("restart", [False, True])
def test_after_a_failed_job_only_that_job_runs_again(service, tmp_path, state, error, restart):
    options = {"store": tmp_path / "store"} if restart else {}
    service.fate = lambda number: state if number == 0 else {"status": "Completed"}
    _, call = split_run(service, **options)
    with pytest.raises(error):
        call()
    call = split_run(service, **options)[1] if restart else call
    np.testing.assert_allclose(call().data.evs, exact(pair(), "ZI", uniform(3, 1)), atol=0.1)
    assert len(service.billed) == 4


def test_submitted_jobs_are_fetched_by_id_and_not_paid_for_again(service, tmp_path):
    def lose_connection():
        raise ConnectionError("The network is down.")

    service.on_result = lose_connection
    for _ in range(2):
        with pytest.raises(ConnectionError):
            split_run(service, store=tmp_path / "store")[1]()
    next(service.folder.iterdir()).unlink()  # the service has forgotten one
    later = Service(service.folder)
    estimator, call = split_run(later, store=tmp_path / "store")
    call()
    assert (len(service.programs), len(later.programs)) == (3, 1)
    assert (estimator.usage.shots, estimator.usage.reused_shots) == (16_384, 2 * 16_384)


def test_cancel_reaches_a_job_in_the_queue(service):
    service.fate = lambda number: {"status": "Queued"}
    estimator, _ = split_run(service)
    job = estimator.run([(pair(), "ZI", [0.1])])
    while not service.programs:
        time.sleep(0.05)
    assert job.cancel()
    estimator.plan(pair(), "ZI")  # waits for the worker
    assert service.events == ["submit", "cancel"]


def fractional():
    backend = GenericBackendV2(2, ["rz", "sx", "x", "rx", "cz", "rzz"], seed=1)
    for qubits, properties in backend.target["cz"].items():
        backend.target.update_instruction_properties("rzz", qubits, properties)
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.rzz(2 * Parameter("a"), 0, 1)
    return backend, circuit, transpile(circuit, backend, initial_layout=[0, 1])


def test_rzz_stays_in_range_in_folds_and_at_training_points():
    backend, circuit, isa = fractional()
    run, angles = backend.run, []

    def spy(circuits, **options):
        angles.extend(item.params[0] for each in circuits for item in each.data if item.name == "rzz")
        return run(circuits, **options)

    backend.run = spy
    estimator = SurrogateEstimator(backend, {"seed": 0})
    with pytest.raises(ValueError, match=r"rzz angles in \[0, π/2\] only, got 2"):
        estimator.run([(isa, "IX", [1.0])])
    with pytest.raises(ValueError, match="training would reach"):
        estimator.train(isa, "IX", bounds=(-1, 1))
    assert estimator.usage.shots == 0
    assert estimator.train(isa, "IX").passed
    assert ask(estimator, isa, "IX", [0.5]).data.evs == pytest.approx(np.cos(1), abs=0.04)
    # An abstract circuit is transpiled without rzz, so that any angle works.
    assert ask(estimator, circuit, "IX", [-1.2]).data.evs == pytest.approx(np.cos(2.4), abs=0.08)
    assert 0 <= min(angles) < 0.2 < 1.4 < max(angles) <= np.pi / 2


def test_fractional_gates_in_a_session():
    backend, _, isa = fractional()
    estimator = SurrogateEstimator(Session(backend=backend), {"runtime": FEW_TWIRLS})
    assert ask(estimator, isa, "IX", [0.5]).data.evs == pytest.approx(np.cos(1), abs=0.1)
