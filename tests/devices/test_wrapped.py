"""What other primitives really do: how they bind parameters, and how much they run."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import PauliLindbladMap
from qiskit_aer import AerSimulator
from qiskit_aer import primitives as aer
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.executor_estimator import EstimatorV2

from qiskit_szne import ShotLimitError, SurrogateEstimator

from ..circuits.catalogue import STANDARD
from ..fakes import Damped, Spy, totals
from ..problems import ask, chain, exact, ising, pair, uniform
from .service import Service, open_session
from .test_modes import MODES

ALL_MODES = MODES | {
    "session": lambda: Session(backend=GenericBackendV2(2, ["rz", "sx", "x", "cx"], noise_info=False)),
    "session on aer": lambda: Session(backend=AerSimulator()),
}
CIRCUIT, H = ising()


@pytest.mark.filterwarnings("ignore:.*no QubitProperties")
@pytest.mark.parametrize("mode", ALL_MODES)
def test_every_parametrised_gate_in_every_mode(mode):
    runtime = {"runtime": {"twirling": {"num_randomizations": 1}}} if "session" in mode else {}
    options = {"strategy": "zne", "noise_factors": (1, 3), "extrapolator": "linear", "seed": 0, **runtime}
    estimator, pubs = SurrogateEstimator(ALL_MODES[mode](), options), {}
    for name, gate in STANDARD.items():
        if gate.params and gate.num_qubits:
            circuit, x = QuantumCircuit(2), ParameterVector("x", len(gate.params))
            circuit.u(2.0, 0.4, 0, 0)
            circuit.u(0.9, 1.1, 0, 1)
            circuit.append(gate.base_class(*x), range(gate.num_qubits))
            circuit.cx(0, 1)
            circuit.rx(0.8, [0, 1])
            pubs[name] = (circuit, [["IZ"], ["ZI"], ["ZZ"]], 2 + uniform(2, len(x), radius=1))
    for (name, pub), result in zip(pubs.items(), estimator.run(pubs.values(), precision=0.03).result(), strict=True):
        assert np.all(np.abs(result.data.evs - exact(*pub)) < 4.5 * result.data.stds + 0.01), name


def test_a_controlled_rotation_on_aers_estimator():
    circuit, (angle,) = QuantumCircuit(2), ParameterVector("a", 1)
    circuit.x(0)
    circuit.cry(angle, 0, 1)
    estimator = SurrogateEstimator(aer.EstimatorV2(), {"strategy": "zne", "seed": 0})
    assert ask(estimator, circuit, "ZI", [2.0], precision=0).data.evs == pytest.approx(np.cos(2))
    assert len(set(ask(estimator, circuit, "ZI", [[2.0]] * 3).data.evs)) == 3


@pytest.mark.parametrize("strategy", ["zne", "auto", "surrogate"])
def test_an_estimator_that_runs_each_term_alone_is_counted(strategy):
    backend, options = Spy(), {"strategy": strategy, "seed": 0, "default_precision": 0.05}
    estimator = SurrogateEstimator(BackendEstimatorV2(backend=backend, options={"abelian_grouping": False}), options)
    for point in uniform(6, radius=0.2):
        data = ask(estimator, CIRCUIT, H, point).data
        assert abs(data.evs - exact(CIRCUIT, H, point)) < 4 * data.stds
    assert totals(estimator) == backend.totals
    assert estimator.usage.zne_shots == 6 * 5 * 3 * 400
    estimator.max_shots = estimator.usage.shots + 3 * 400
    with pytest.raises(ShotLimitError):
        ask(estimator, CIRCUIT, chain(3, Y=1), [0, 0])
    assert totals(estimator) == backend.totals


class Generous(Damped):
    """It takes 10,000 shots whatever it is asked for, and says so."""

    def _estimate(self, pub):
        result = super()._estimate(type(pub)(pub.circuit, pub.observables, pub.parameter_values, 0.01))
        result.metadata["shots"] = 10_000
        return result


def test_shots_that_an_estimator_reports_are_counted_and_then_expected():
    device = Generous()
    estimator = SurrogateEstimator(device, {"strategy": "zne", "max_shots": 100_000})
    ask(estimator, CIRCUIT, H, [0, 0])
    with pytest.raises(ShotLimitError, match="needs 60,000"):
        ask(estimator, CIRCUIT, H, [0, 0])
    assert estimator.usage.shots == device.shots == 60_000


@pytest.fixture
def runtime(tmp_path):
    service = Service(tmp_path / "service")
    return service, EstimatorV2(open_session(service, GenericBackendV2(2, ["rz", "sx", "x", "cx"], seed=1)))


def test_options_changed_on_a_wrapped_runtime_estimator_are_counted(runtime):
    service, wrapped = runtime
    estimator = SurrogateEstimator(wrapped, {"strategy": "zne"})
    wrapped.options.twirling.num_randomizations, wrapped.options.twirling.shots_per_randomization = 4, 100
    ask(estimator, pair(), "ZI", [0.3], precision=0.1)
    assert estimator.usage.shots == sum(service.billed) == 1600


def test_the_overhead_of_error_cancellation_is_counted(runtime):
    service, wrapped = runtime
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    wrapped.options.resilience.pec_mitigation = True
    layers = wrapped.find_unique_layers([(circuit, "ZI")], types="gates")
    wrapped.options.resilience.layer_noise_model = [(each, PauliLindbladMap([("XX", 0.05)])) for each in layers]
    estimator = SurrogateEstimator(wrapped, {"strategy": "zne"})
    ask(estimator, circuit, "ZI", precision=0.1)
    assert estimator.usage.shots == sum(service.billed) > 4 * 128
    wrapped.run([(circuit, "ZI")], precision=1 / 64).result()
    alone = SurrogateEstimator(wrapped, {"noise_factors": (1,)})
    ask(alone, circuit, "ZI")
    assert alone.usage.zne_shots == pytest.approx(service.billed[1], rel=0.1)
    assert alone.usage.shots == sum(service.billed[2:])


@pytest.mark.parametrize("wrap", [lambda backend: backend, lambda backend: BackendSamplerV2(backend=backend)])
def test_the_reason_of_a_failed_circuit_is_given(wrap):
    estimator = SurrogateEstimator(wrap(AerSimulator(method="stabilizer")), {"strategy": "zne"})
    circuit, (angle,) = QuantumCircuit(2), ParameterVector("a", 1)
    circuit.cx(0, 1)
    circuit.rz(angle, 0)
    with pytest.raises(RuntimeError, match="invalid parameters.*stabilizer"):
        ask(estimator, circuit, "ZZ", [[0.0], [0.3]])
