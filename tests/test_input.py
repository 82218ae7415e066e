"""Unusual input gives the right value; bad input gives a clear error before any shot."""

import numpy as np
import pytest
from qiskit.circuit import Gate, Parameter, QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate, UnitaryGate
from qiskit.quantum_info import SparsePauliOp, random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

from qiskit_szne import SurrogateEstimator, SurrogateOptions, SurrogateWarning

from .fakes import Spy
from .problems import ask, exact, is_mitigated, ising, labels, uniform

A, B = Parameter("a"), Parameter("b")


def build(*steps, qubits=3):
    circuit = QuantumCircuit(qubits, 1)
    for name, *arguments in steps:
        getattr(circuit, name)(*arguments)
    return circuit


def custom_gate():
    body = QuantumCircuit(2, name="cx")
    body.ry(A, 0)
    body.cz(0, 1)
    return body.to_gate()


UNUSUAL = {
    "no parameters": build(("h", 0), ("cx", 0, 1)),
    "no two-qubit gates": build(("ry", A, 0), ("rx", 2 * A + 1, 1)),
    "barriers and delays": build(("ry", A, 0), ("barrier",), ("delay", 160, 0), ("cx", 0, 1), ("delay", 1, 1, "us")),
    "custom gate with a standard name": build(("h", 1), ("append", custom_gate(), [0, 1])),
    "unitary": build(("ry", A, 0), ("append", UnitaryGate(random_unitary(4, seed=1)), [0, 1])),
    "three-qubit gate": build(("ry", A, 1), ("h", 2), ("ccx", 1, 2, 0)),
    "controlled rotation": build(("h", 1), ("crx", A, 1, 0)),
    "evolution": build(("append", PauliEvolutionGate(SparsePauliOp(["XY", "ZZ"], [0.7, 1.3]), A), [0, 1])),
    "initialize": build(("initialize", [0.6, 0.8], 0), ("rx", A, 0), ("cx", 0, 1)),
    "parameter in the phase only": QuantumCircuit(3, 1, global_phase=B).compose(build(("ry", A, 0), ("cx", 0, 1))),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_unusual_circuits(name):
    circuit, observable = (UNUSUAL[name], SparsePauliOp(["IIZ", "IXX", "ZII", "IZI", "III"], [1, 0.5, 0.3, -0.4, 2]))
    points = uniform(5, circuit.num_parameters, radius=6)
    estimator = SurrogateEstimator(Spy(depolarizing=(0.0005, 0.002)), {"strategy": "surrogate", "seed": 3})
    result = ask(estimator, circuit, observable, points)
    np.testing.assert_allclose(result.data.evs, exact(circuit, observable, points), atol=0.08)
    assert labels(result) == {"surrogate" if circuit.num_parameters else "measured"}


@pytest.mark.parametrize("angle", [A * B, A.sin() + B, A**2 + B])
def test_angles_that_are_not_affine_are_measured(angle):
    circuit, estimator = (
        build(("ry", angle, 0), ("cx", 0, 1)),
        SurrogateEstimator(Spy(depolarizing=(0.002, 0.08)), {"seed": 0}),
    )
    report = estimator.train(circuit, "IIZ")
    assert (report.shots, report.passed) == (0, False)
    assert "not affine" in report.note
    result = ask(estimator, circuit, "IIZ", uniform(12, radius=0.7))
    assert labels(result) == {"measured"}
    np.testing.assert_allclose(result.data.evs, exact(circuit, "IIZ", uniform(12, radius=0.7)), atol=0.08)
    assert is_mitigated(result, exact(circuit, "IIZ", uniform(12, radius=0.7)))


@pytest.mark.parametrize(
    ("step", "observable", "truth"), [(("reset", 0), "IZZ", np.cos), (("measure", 0, 0), "IXX", np.zeros_like)]
)
def test_resets_and_mid_circuit_measurements(step, observable, truth):
    circuit, backend = build(("ry", A, 0), ("cx", 0, 1), step, ("cz", 0, 2)), Spy()
    with pytest.raises(ValueError, match=f"mid-circuit '{step[0]}'.*local"):
        ask(SurrogateEstimator(backend, {"folding": {"method": "global"}}), circuit, observable, [0.4])
    assert not backend.seen
    options = {"folding": {"method": "local"}, "strategy": "surrogate", "seed": 0, "default_precision": 0.05}
    result = ask(SurrogateEstimator(backend, options), circuit, observable, [[0.4], [2.0]])
    np.testing.assert_allclose(result.data.evs, truth(np.array([0.4, 2.0])), atol=0.15)


def test_warns_when_there_is_nothing_to_fold():
    with pytest.warns(SurrogateWarning, match="no physical gates"):
        result = ask(SurrogateEstimator(Spy(depolarizing=(0, 0))), build(("rz", A, 0)), "IIZ", [0.3])
    assert result.data.evs == pytest.approx(1)


def test_warns_when_the_noise_model_misses_the_circuit():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "cz")
    with pytest.warns(SurrogateWarning, match="no gate of the circuit"):
        ask(SurrogateEstimator(AerSimulator(noise_model=noise)), build(("sx", 0), ("cx", 0, 1)), "IZZ")


def with_control_flow():
    circuit = build(("h", 0), ("measure", 0, 0))
    with circuit.if_test((0, 1)):
        circuit.x(1)
    return circuit


CIRCUIT, H = ising()
BAD_PUBS = [
    ((CIRCUIT, H, [np.nan, 0]), "must be finite, got nan"),
    ((CIRCUIT, H, [[0, 0], [0, np.inf]]), "must be finite, got inf"),
    ((CIRCUIT, H, [1j, 0]), "must be real"),
    ((CIRCUIT, H, ["a", "b"]), "must be real numbers"),
    ((CIRCUIT, H, [0, 0, 0]), "2 parameters, got shape"),
    ((CIRCUIT, H), "2 parameters, got none"),
    ((CIRCUIT, H, {"x[0]": 0.1, "other": 0.2}), "must name the circuit's parameters.*other"),
    ((CIRCUIT, "ZZ", [0, 0]), "3 qubits, got 2.*apply_layout"),
    ((CIRCUIT, SparsePauliOp(["ZZZ", "XXX"], [1, np.nan]), [0, 0]), "coefficients must be finite"),
    ((CIRCUIT, [{"ZZZ": np.inf}], [0, 0]), "coefficients must be finite"),
    ((CIRCUIT, SparsePauliOp("ZZZ", 1j), [0, 0]), "Hermitian"),
    ((CIRCUIT, ["ZZZ", "XXX"], uniform(3)), "must broadcast"),
    ((CIRCUIT, H, [0, 0], 0), "above 0 on a device that takes shots"),
    ((CIRCUIT, H, [0, 0], -0.1), "precision must be finite and above 0"),
    ((CIRCUIT, H, [0, 0], np.nan), "precision must be finite and above 0"),
    (CIRCUIT, "Wrap a single PUB in a list"),
    (("circuit", H), "must be a QuantumCircuit"),
    ((with_control_flow(), H), "Control flow.*if_else"),
    ((build(("rx", np.nan, 0)), H), "Gate parameters must be finite"),
    ((build(("rx", A.log(), 0)), H, [-1]), "finite real numbers"),
    ((build(("append", Gate("mystery", 1, []), [0])), H), "have a definition"),
    ((QuantumCircuit(20), "0" * 20), "projector on n qubits"),
]


@pytest.mark.parametrize(("pub", "message"), BAD_PUBS, ids=[message for _, message in BAD_PUBS])
def test_a_bad_pub_stops_the_whole_call(pub, message):
    backend = Spy()
    with pytest.raises((ValueError, TypeError), match=message):
        SurrogateEstimator(backend).run([(CIRCUIT, H, [0, 0]), pub])
    assert not backend.seen


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sed": 1}, "Unknown option 'sed'. Did you mean 'seed'"),
        ({"training": {"size": 1}}, "Unknown option 'training.size'"),
        ({"folding": "local"}, "folding must be a dict"),
        ({"folding": {"method": "gate"}}, "folding.method must be one of"),
        *(({"noise_factors": f}, "noise_factors") for f in [(), (3,), (3, 1), (1, 1), (0.5, 1), (1, np.nan), 3, "135"]),
        ({"extrapolator": "cubic"}, "extrapolator must be one of"),
        ({"extrapolator": np.polyfit}, "Mitiq factory"),
        ({"extrapolator": "quadratic", "noise_factors": (1, 3)}, "needs 3 or more"),
        ({"strategy": "fast"}, "strategy must be one of"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"max_shots": 1.5}, "whole number"),
        ({"default_precision": "high"}, "must be a number"),
        ({"training": {"points": 10**6}}, "between 2 and 20,000"),
        ({"surrogate": {"features": 10**6}}, "between 1 and 4,096"),
        ({"validation": {"threshold": 0}}, "above 0"),
        ({"executor": 4}, "concurrent.futures.Executor"),
        ({"runtime": {"max_execution_time": 5}}, "apply to a real or fake IBM backend"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SurrogateEstimator(Spy(), options)


def test_options_as_a_class_with_numpy_and_float_counts():
    options = SurrogateOptions(seed=np.int64(3), max_shots=1e6, noise_factors=np.array([1, 2]), training={"points": 9})
    assert (options.seed, options.max_shots, options.noise_factors) == (3, 10**6, (1, 2))
    assert SurrogateEstimator(Spy(), options).options.training.points == 9


@pytest.mark.parametrize(("mode", "message"), [("aer", "mode must be a BackendV2"), (None, "backend or session")])
def test_bad_mode(mode, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SurrogateEstimator(mode)


@pytest.mark.parametrize(
    "bounds", [(1, 0), [(0, 1)] * 3, (0, np.inf), 2.0, {"y": (0, 1)}, [(0, None), (0, 1)], [[0], [1]]]
)
def test_bad_bounds(bounds):
    with pytest.raises(ValueError, match="bounds must"):
        SurrogateEstimator(Spy()).train(CIRCUIT, H, bounds)
