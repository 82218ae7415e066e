"""The rules come from the target."""

from math import pi

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import CXGate, HGate, RXXGate, SGate, UGate
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2
from qiskit.quantum_info import Operator

from qiskit_szne import SurrogateEstimator
from qiskit_szne.circuits.translation import Translator

from ..fakes import entanglers
from ..problems import ask, chain, exact, is_mitigated, ising, labels, pair, rmse, uniform
from .providers import ERROR, GATE_SETS, ZSX, InTurns, Provider, Prx

QUICK = {"seed": 0, "twirling": False}
TRANSLATORS = {name: Translator.of(Provider(gates).target) for name, gates in GATE_SETS.items()}
ANGLES = st.one_of(st.floats(-7, 7).map(lambda angle: round(angle, 3)), st.sampled_from([0, pi / 2, -pi / 2, pi]))


@pytest.mark.parametrize("everywhere", [False, True], ids=["line", "all to all"])
@pytest.mark.parametrize("name", GATE_SETS)
def test_any_circuit_runs_at_the_factors_asked_for(name, everywhere):
    backend, circuit = Provider(GATE_SETS[name], everywhere=everywhere), ising()[0]
    pub = (circuit, chain(3, X=1, YZ=0.7, ZZ=-0.4), [-0.4, 1.3])
    result = ask(SurrogateEstimator(backend, QUICK), *pub)
    assert result.metadata["noise_factors"] == (1, 3, 5)
    counts = sorted(set(map(entanglers, backend.seen)))
    assert counts == [counts[0], 3 * counts[0], 5 * counts[0]]
    assert result.data.evs == pytest.approx(exact(*pub), abs=3.5 * result.data.stds)
    assert result.data.stds < 0.08


@pytest.mark.parametrize("name", ["fixed rxx", "prx", "iswap"])
def test_twirls_are_native_too(name):
    result = ask(
        SurrogateEstimator(Provider(GATE_SETS[name], error=0.08), {"seed": 0}), pair(), "XX", [1.4], precision=1 / 100
    )
    assert result.metadata["twirled"]
    assert result.data.evs == pytest.approx(np.sin(1.4), abs=0.04)


@pytest.mark.parametrize("name", [name for name, translator in TRANSLATORS.items() if translator])
@given(st.tuples(ANGLES, ANGLES, ANGLES), ANGLES)
def test_a_translation_is_native_and_keeps_the_operator(name, turns, angle):
    circuit = QuantumCircuit(3)
    circuit.append(UGate(*turns), [0])
    circuit.r(*turns[:2], 1)
    circuit.append(RXXGate(angle), [0, 1])
    circuit.cz(2, 1)
    assert Operator(Provider(GATE_SETS[name])._checked(TRANSLATORS[name].translate(circuit))).equiv(circuit)


def test_the_devices_own_gates_are_kept_and_folded_one_for_one():
    backend, circuit = Provider(GATE_SETS["fixed rxx"]), QuantumCircuit(2)
    circuit.rxx(pi / 2, 0, 1)
    data = ask(SurrogateEstimator(backend, QUICK), circuit, "XY", precision=0.01).data
    assert data.evs_noise_factors == pytest.approx(-((1 - ERROR) ** np.array([1, 3, 5])), abs=0.015)


def test_gates_that_are_known_by_their_matrix_alone_are_folded():
    circuit = QuantumCircuit(2)
    circuit.append(InTurns("gpi2", 0.25), [0])
    circuit.append(InTurns("zz", 0.1), [0, 1])
    result = ask(SurrogateEstimator(Provider(GATE_SETS["ions"]), QUICK), circuit, "IX")
    assert result.metadata["noise_factors"] == (1, 3, 5)
    assert result.data.evs == pytest.approx(np.cos(0.2 * pi), abs=0.05)


def test_a_device_with_clifford_gates_only():
    circuit = QuantumCircuit(2)
    circuit.sx(0)
    circuit.cz(0, 1)
    backend = Provider([HGate(), SGate(), CXGate()])
    assert ask(SurrogateEstimator(backend, QUICK), circuit, "IY").data.evs == pytest.approx(-1, abs=0.05)


def test_a_circuit_in_the_providers_gates_is_learnt():
    circuit = QuantumCircuit(2)
    circuit.append(Prx(Parameter("a"), pi / 2), [0])
    circuit.cz(0, 1)
    estimator = SurrogateEstimator(Provider(GATE_SETS["prx"], error=0.08), QUICK)
    result = ask(estimator, circuit, "IX", points := uniform(40, 1))
    assert labels(result) == {"surrogate"}
    assert rmse(result.data.evs, np.sin(points[:, 0])) < 0.04
    assert is_mitigated(result, np.sin(points[:, 0]))


def test_an_unbounded_rzz_takes_any_angle():
    backend, circuit = Provider(GATE_SETS["free rzz"]), QuantumCircuit(2)
    circuit.sx([0, 1])
    circuit.rzz(Parameter("a"), 0, 1)
    assert ask(SurrogateEstimator(backend, QUICK), circuit, "IY", [-2.5]).data.evs == pytest.approx(0.8, abs=0.06)
    assert set(map(entanglers, backend.seen)) == {1, 3, 5}


@pytest.mark.parametrize("primitive", [BackendSamplerV2, BackendEstimatorV2])
def test_wrapped_primitives_are_sent_native_circuits(primitive):
    wrapped = primitive(backend=Provider(GATE_SETS["fixed rxx"], error=0.15))
    result = ask(SurrogateEstimator(wrapped, QUICK), pair(), "ZI", [[0.5], [-2.0]])
    assert result.data.evs == pytest.approx(np.cos([0.5, -2]), abs=0.07)
    assert is_mitigated(result, np.cos([0.5, -2]))


@pytest.mark.parametrize("how", ["attribute", "validator", "option"])
def test_shots_are_split_to_the_backends_limit(how):
    backend, options = Provider(GATE_SETS["iswap"], error=0.08), QUICK | {"readout_mitigation": True}
    if how == "attribute":
        backend.max_shots = 2000
    else:
        backend.options.set_validator("shots", (1, 2000))
    if how == "option":
        options["max_shots_per_circuit"] = 500
    estimator = SurrogateEstimator(backend, options)
    assert ask(estimator, pair(), "XX", [1.4]).data.evs == pytest.approx(np.sin(1.4), abs=0.05)
    assert [estimator.usage.shots] == backend.shots
    assert backend.options.shots <= options.get("max_shots_per_circuit", 2000)


@pytest.mark.parametrize(
    ("gates", "message"),
    [([*ZSX, Gate("secret", 2, [])], "transpiling failed"), ([Gate("secret", 1, []), CXGate()], "able to make h")],
)
def test_gates_that_cannot_be_understood_are_refused_before_any_shot(gates, message):
    backend, circuit = Provider(gates), QuantumCircuit(2)
    circuit.cx(0, 1)
    with pytest.raises(ValueError, match=message):
        ask(SurrogateEstimator(backend, QUICK), circuit, "XX")
    assert backend.seen == []
