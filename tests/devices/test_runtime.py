"""Runtime's estimator: in its local mode, and on a stand-in for the service."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit import transpile
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime import Batch, IBMBackend, Session
from qiskit_ibm_runtime.exceptions import RuntimeInvalidStateError, RuntimeJobFailureError, RuntimeJobMaxTimeoutError
from qiskit_ibm_runtime.executor_estimator import EstimatorV2
from qiskit_ibm_runtime.executor_sampler import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend, FakeManilaV2

from qiskit_szne import NoDeviceError, SurrogateEstimator, SurrogateWarning
from qiskit_szne.devices.executor import ExecutorDevice

from ..fakes import noisy_backend
from ..problems import ask, exact, is_mitigated, labels, pair, rmse, uniform
from .service import Service, open_session

FEW_TWIRLS = {"twirling": {"num_randomizations": 2}}
OFF = {"resilience_level": 0, "twirling": {"enable_gates": False}}


def small_backend():
    return GenericBackendV2(2, ["rz", "sx", "x", "cx"], seed=1)


def test_training_in_a_session_and_answers_after_it_closes():
    circuit, points = pair(), uniform(50, 1)
    with Session(backend=noisy_backend()) as session:
        estimator = SurrogateEstimator(options={"default_precision": 1 / 32, "runtime": FEW_TWIRLS})
        assert estimator.mode is session
        with ThreadPoolExecutor(1) as elsewhere:
            report = elsewhere.submit(estimator.train, circuit, "ZI").result()
        assert session._active
    result = ask(estimator, circuit, "ZI", points)
    assert (labels(result), estimator.usage.shots) == ({"surrogate"}, report.shots)
    assert rmse(result.data.evs, np.cos(points[:, 0])) < 0.08
    assert is_mitigated(result, np.cos(points[:, 0]))
    with pytest.raises(NoDeviceError, match="not trained, but the session is closed"):
        ask(estimator, circuit, "XX", [0.4])
    estimator.mode = Batch(backend=noisy_backend())
    assert ask(estimator, circuit, "XX", [0.4]).data.evs == pytest.approx(np.sin(0.4), abs=0.25)


@pytest.mark.parametrize("precision", [1 / 64, 0.013, 0.2])
def test_usage_is_what_runtime_ran(service, precision):
    estimator = SurrogateEstimator(open_session(service, small_backend()), {"strategy": "zne"})
    ask(estimator, pair(), [{"ZI": 1, "IZ": 1, "XX": 1}], [0.3], precision=precision)
    assert [estimator.usage.shots] == [estimator.usage.zne_shots] == service.billed
    (program,) = service.programs
    assert estimator.usage.circuits == sum(item.size() for item in program.items)
    assert len(program.items) == 2 + 3  # the calibration, and a template for each level


def test_twirling_and_readout_mitigation_are_on_and_options_pass_through(service):
    given = {
        "dynamical_decoupling": {"enable": True},
        "environment": {"job_tags": ["run-1"]},
        "max_execution_time": 600,
        "resilience": {"measure_noise_learning": {"num_randomizations": 6}},
        "twirling": {"num_randomizations": 3, "shots_per_randomization": 50},
    }
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.cx([0, 1], [1, 2])
    ask(SurrogateEstimator(open_session(service), {"runtime": given}), circuit, "ZZI")
    (program,), (sent,) = service.programs, service.options
    assert (sent["job_tags"], sent["max_execution_time"]) == (["run-1"], 600)
    assert (program.shots, [item.size() for item in program.items]) == (50, [3] * 5)
    counts = [item.circuit.count_ops() for item in program.items[2:]]
    assert [each["cx"] for each in counts] == [2, 6, 10]
    assert counts[2]["x"] > 0 < counts[2]["delay"]
    drawn = program.items[2].samplex.sample(program.items[2].samplex_arguments[0, 0], num_randomizations=40)
    assert len(np.unique(drawn["parameter_values"].round(3), axis=0)) > 30
    assert drawn["measurement_flips.szne"].any()


@pytest.mark.parametrize("given", [{"twirling": False, "readout_mitigation": False}, {"runtime": OFF}])
def test_twirling_and_readout_mitigation_can_be_turned_off(service, given):
    estimator = SurrogateEstimator(open_session(service, small_backend()), given | {"strategy": "zne"})
    assert not ask(estimator, pair(), "ZI", [0.3]).metadata["twirled"]
    assert (service.billed, len(service.programs[0].items)) == ([3 * 4096], 3)


@pytest.mark.parametrize(
    ("given", "message"), [({"resilience": {"pec_mitigation": True}}, "pec_mitigation"), ({"twirl": True}, "twirl")]
)
def test_bad_runtime_options(given, message):
    with pytest.raises(ValueError, match=message):
        SurrogateEstimator(Session(backend=FakeManilaV2()), {"runtime": given})


def test_an_ibm_backend_goes_through_runtime_and_joins_the_open_session(service):
    fake = FakeManilaV2()
    backend = IBMBackend(fake.configuration(), service, api_client=None)
    device = SurrogateEstimator(backend)._engine.device
    assert isinstance(device, ExecutorDevice)
    assert (device.service, device.session, device.reseedable) == (service, None, False)
    with open_session(service) as session:
        session._backend = backend
        assert SurrogateEstimator(backend)._engine.device.session is session


def test_a_wrapped_estimator_that_already_extrapolates_is_warned_of():
    with pytest.warns(SurrogateWarning, match="already does ZNE"):
        SurrogateEstimator(EstimatorV2(FakeManilaV2(), {"resilience_level": 2}))


@pytest.mark.parametrize("primitive", [EstimatorV2, SamplerV2])
def test_runtimes_primitives_as_the_mode(primitive, service):
    estimator = SurrogateEstimator(primitive(open_session(service, noisy_backend(0.12))))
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
    options = {
        "strategy": "zne",
        "max_shots_per_job": 15_000,
        "runtime": FEW_TWIRLS,
        "readout_mitigation": False,
        **options,
    }
    estimator = SurrogateEstimator(open_session(service, small_backend()), options)
    return estimator, lambda: ask(estimator, pair(), "ZI", uniform(3, 1))


def test_a_rounds_jobs_go_out_together_each_with_every_level(service):
    split_run(service)[1]()
    assert service.events == ["submit"] * 3 + ["result"] * 3
    assert max(service.billed) <= 15_000
    assert [len(program.items) for program in service.programs] == [3] * 3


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


def test_submitted_jobs_are_fetched_by_id_and_not_paid_for_again(service, tmp_path, pauses):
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
    assert (estimator.usage.shots, estimator.usage.reused_shots) == (12_288, 2 * 12_288)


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
    backend = FakeFractionalBackend()
    circuit = QuantumCircuit(5)
    circuit.h([0, 1])
    circuit.rzz(2 * Parameter("a"), 0, 1)
    return backend, circuit, transpile(circuit, backend, initial_layout=range(5))


def test_rzz_stays_in_range_in_folds_and_at_training_points():
    backend, circuit, isa = fractional()
    run, angles = backend.run, []

    def spy(circuits, **options):
        for each, binds in zip(circuits, options.get("parameter_binds") or [{}] * len(circuits), strict=True):
            for angle in (item.params[0] for item in each.data if item.name == "rzz"):
                angles.extend(binds.get(angle, [angle]))
        return run(circuits, **options)

    backend.run = spy
    estimator = SurrogateEstimator(backend, {"seed": 0})
    with pytest.raises(ValueError, match=r"rzz angles in \[0, π/2\] only, got 2"):
        estimator.run([(isa, "IIIIX", [1.0])])
    with pytest.raises(ValueError, match="training would reach"):
        estimator.train(isa, "IIIIX", bounds=(-1, 1))
    assert estimator.usage.shots == 0
    assert estimator.train(isa, "IIIIX").passed
    assert ask(estimator, isa, "IIIIX", [0.5]).data.evs == pytest.approx(np.cos(1), abs=0.04)
    # An abstract circuit is transpiled without rzz, so that any angle works.
    assert ask(estimator, circuit, "IIIIX", [-1.2]).data.evs == pytest.approx(np.cos(2.4), abs=0.08)
    assert 0 <= min(angles) < 0.2 < 1.4 < max(angles) <= np.pi / 2


def test_fractional_gates_in_a_session():
    backend, _, isa = fractional()
    estimator = SurrogateEstimator(Session(backend=backend), {"runtime": FEW_TWIRLS})
    assert ask(estimator, isa, "IIIIX", [0.5]).data.evs == pytest.approx(np.cos(1), abs=0.1)


def test_an_untranspiled_chain_that_fits_a_fractional_target_takes_any_angle(tmp_path):
    circuit = QuantumCircuit(2)
    circuit.rx(np.pi / 2, [0, 1])
    circuit.rzz(Parameter("a"), 0, 1)
    estimator = SurrogateEstimator(FakeFractionalBackend(), {"seed": 0})
    assert estimator.train(circuit, "IY").passed
    estimator.save(tmp_path / "model")
    for each in (estimator, SurrogateEstimator.load(tmp_path / "model")):
        assert ask(each, circuit, "IY", [[-0.7], [2.5]]).data.evs == pytest.approx(-np.cos([-0.7, 2.5]), abs=0.06)


def misreading(error=0.1):
    noise = NoiseModel()
    noise.add_all_qubit_readout_error([[1 - error, error], [error, 1 - error]])
    noise.add_all_qubit_quantum_error(depolarizing_error(1e-5, 2), "cx")
    return AerSimulator(noise_model=noise)


@pytest.mark.parametrize("wrap", [lambda session: session, EstimatorV2], ids=["session", "wrapped"])
def test_strong_readout_error_leaves_no_bias(service, wrap):
    circuit = QuantumCircuit(4)
    circuit.h(0)
    circuit.cx(range(3), range(1, 4))
    estimator = SurrogateEstimator(wrap(open_session(service, misreading())), {"strategy": "zne"})
    data = ask(estimator, circuit, "ZZZZ", precision=1 / 200).data
    assert data.evs == pytest.approx(1, abs=min(3 * data.stds, 0.05))
    assert data.evs_noise_factors.mean() == pytest.approx(1, abs=0.035)


def test_the_kernel_surrogate_in_a_session(service):
    options = {"surrogate": {"kind": "kernel", "bases": 2, "truncation": 1}, "training": {"points": 50, "shots": 40}}
    options |= {"validation": {"threshold": 5, "points": 4}, "noise_factors": (1, 3), "seed": 0}
    estimator = SurrogateEstimator(open_session(service, small_backend()), options)
    assert estimator.train(pair(), "ZI").passed
    assert estimator.usage.shots == sum(service.billed)
    result = ask(estimator, pair(), "ZI", points := uniform(30, 1))
    assert labels(result) == {"surrogate"}
    assert rmse(result.data.evs_noise_factors[:, 0], np.cos(points[:, 0])) < 0.35


def test_the_upload_does_not_grow_with_the_bases(service):
    circuit = transpile(efficient_su2(3, reps=1), backend := GenericBackendV2(3, seed=1), seed_transpiler=0)
    words = ["".join(word) for word in itertools.product("XYZ", "XYZ", "Z")]
    options = {"strategy": "zne", "runtime": FEW_TWIRLS, "default_precision": 0.1}
    estimator, point = SurrogateEstimator(open_session(service, backend), options), uniform(1, 12)[0]
    for some in (words[:1], words):
        ask(estimator, circuit, SparsePauliOp(some).apply_layout(circuit.layout), point)
    assert service.uploads[1] < 1.1 * service.uploads[0]


def test_the_noise_that_is_given_to_local_mode_acts_on_our_layers():
    backend = GenericBackendV2(2, ["rz", "sx", "x", "cx"], noise_info=False)
    isa = transpile(pair(), backend, initial_layout=[0, 1])
    layers = EstimatorV2(backend, {"twirling": {"enable_gates": True}}).find_unique_layers([(isa, "ZZ", [0])])
    noise = [(layer, PauliLindbladMap([("XI", 0.05)])) for layer in layers]
    options = {"runtime": FEW_TWIRLS | {"simulator": {"layer_noise_model": noise, "seed_simulator": 1}}, "seed": 0}
    result = ask(SurrogateEstimator(Session(backend=backend), options), isa, "ZI", [0.0])
    assert result.data.evs_noise_factors == pytest.approx(np.exp(-0.1 * np.array([1, 3, 5])), abs=0.04)


def test_a_fake_backend_takes_the_runtime_options_that_its_device_will():
    options = {"strategy": "zne", "runtime": {"twirling": {"num_randomizations": 4}}}
    estimator = SurrogateEstimator(FakeManilaV2(), options)
    data = ask(estimator, pair(), "ZI", [0.5]).data
    assert data.evs == pytest.approx(np.cos(0.5), abs=4 * data.stds)
    with Session(backend=FakeManilaV2()) as session:
        ask(inside := SurrogateEstimator(session, options), pair(), "ZI", [0.5])
    assert estimator.usage == inside.usage
