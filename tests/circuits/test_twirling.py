"""Twirls and partial folds keep the operator, stay native, and do to the noise what they are for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RZXGate, RZZGate, efficient_su2
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers import Options
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, coherent_unitary_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_szne import SurrogateEstimator
from qiskit_szne.circuits.folding import fold
from qiskit_szne.circuits.native_gates import NativeGates
from qiskit_szne.circuits.preparation import prepare
from qiskit_szne.circuits.twirling import Twirler

from ..fakes import Damped, Spy, entanglers, totals
from ..problems import ask, circuits, is_mitigated, pair, rmse
from .test_folding import METHODS, one_way_line

DEVICES = [NativeGates(), *map(one_way_line, ("cx", "cz", "ecr"))]


@given(circuits(), st.sampled_from(DEVICES), st.integers(0, 100))
def test_a_twirl_is_native_and_keeps_the_operator(circuit, gates, seed):
    template = fold(prepare(circuit, [0, 1], gates, 0).circuit, (1, 3), "global", gates, 0)[0][1]
    bound = template.assign_parameters([0.7, -1.1])
    twirled = Twirler(template, gates).twirled(bound, np.random.default_rng(seed))
    assert gates.first_unsupported(twirled) is None
    assert entanglers(twirled) == entanglers(bound)
    assert Operator(twirled).equiv(Operator(bound))


def noisy(error, gate):
    backend, noise = Spy(), NoiseModel(["rz", "sx", "x", "ry", "h", "cx", "cz", "rzz"])
    noise.add_all_qubit_quantum_error(error, gate)
    backend.set_options(noise_model=noise)
    return backend


@pytest.mark.parametrize(("gate", "angles"), [("cz", ()), ("rzz", (0.0,))])
def test_a_coherent_error_becomes_a_decay_and_its_scatter_is_reported(gate, angles):
    backend, circuit = noisy(coherent_unitary_error(RZZGate(0.25).to_matrix()), gate), QuantumCircuit(2)
    circuit.h(0)
    for _ in range(2):
        getattr(circuit, gate)(*angles, 0, 1)
    gates = 2 * np.array([1, 3, 5])
    estimator = SurrogateEstimator(backend, {"seed": 0, "strategy": "zne"})
    found = [ask(estimator, circuit, "IX").data for _ in range(15)]
    levels, stds = (np.array([each[name] for each in found]) for name in ("evs_noise_factors", "stds_noise_factors"))
    np.testing.assert_allclose(levels.mean(axis=0), np.cos(0.25) ** gates, atol=0.06)
    assert 0.7 < rmse(levels, np.cos(0.25) ** gates) / rmse(stds, 0) < 1.4
    assert rmse([each.evs for each in found], 1) < 0.07
    assert totals(estimator) == backend.totals == (15 * 3 * 4096, 15 * 3 * 16, 15)


class Chip(GenericBackendV2):
    """It has no simulator's options, as hardware has none."""

    options = Options(shots=1024)


COHERENT = coherent_unitary_error(RZXGate(0.05).to_matrix())
DAMPING = amplitude_damping_error(0.1).tensor(amplitude_damping_error(0.1))


@pytest.mark.parametrize(
    ("mode", "option", "twirled"),
    [
        (Spy, None, False),
        (lambda: Spy(thermal=True), None, False),
        (AerSimulator, None, False),
        (StatevectorSampler, None, False),
        (FakeManilaV2, None, False),
        (Spy, True, True),
        (lambda: noisy(COHERENT, "cx"), None, True),
        (lambda: noisy(COHERENT, "cx"), False, False),
        (lambda: noisy(DAMPING, "cx"), None, True),
        (lambda: BackendSamplerV2(backend=noisy(COHERENT, "cx")), None, True),
        (lambda: Chip(2, seed=0), None, True),
    ],
)
def test_when_it_is_on(mode, option, twirled):
    estimator = SurrogateEstimator(mode(), {"twirling": option, "readout_mitigation": False, "strategy": "zne"})
    assert ask(estimator, pair(), "ZI", [0.4]).metadata["twirled"] == twirled
    assert (estimator.usage.circuits, estimator.usage.shots) == (3 * (16 if twirled else 1), 3 * 4096)


def test_a_wrapped_estimator_cannot_be_twirled():
    with pytest.raises(ValueError, match="twirling=True needs single shots"):
        SurrogateEstimator(Damped(), {"twirling": True})


def test_training_with_twirls():
    backend, points = noisy(coherent_unitary_error(RZXGate(0.45).to_matrix()), "cx"), np.linspace(-3, 3, 50)
    estimator = SurrogateEstimator(backend, {"seed": 0, "default_precision": 0.03})
    plan, report = estimator.plan(pair(), "ZI"), estimator.train(pair(), "ZI")
    data = (result := ask(estimator, pair(), "ZI", points)).data
    assert plan.shots.least <= report.shots <= plan.shots.most
    assert totals(estimator) == backend.totals
    assert rmse(data.evs, np.cos(points)) < min(0.04, 2 * rmse(data.stds, 0))
    assert is_mitigated(result, np.cos(points))


def brickwork():
    circuit = QuantumCircuit(20)
    for _ in range(4):
        circuit.rx(0.3, range(20))
        for first in (0, 1):
            circuit.cz(range(first, 19, 2), range(first + 1, 20, 2))
    return transpile(circuit, basis_gates=["rz", "sx", "cz"], optimization_level=1)  # which lists gates by qubit


@pytest.mark.parametrize("method", METHODS)
def test_fractional_factors_scale_layers_as_well_as_gates(method):
    folded, factors = fold(brickwork(), (1, 1.5, 2), method, NativeGates(), 0)
    depths = [circuit.depth(lambda item: item.name == "cz") for circuit in folded]
    assert factors.tolist() == [1, 1.5, 2]
    assert all(
        0 <= depth - ideal <= (0 if method == "global" else 2) for depth, ideal in zip(depths, (8, 12, 16), strict=True)
    )


def test_over_a_whole_turn_every_gate_has_its_share_of_a_partial_fold():
    circuit, counts = QuantumCircuit(4), 0
    for step in range(24):
        circuit.rzz(step + 1, *[(0, 1), (2, 3), (1, 2)][step % 3])
    for turn in (0, 0.25, 0.5, 0.75):
        folded = fold(circuit, (1, 1.5), "local", NativeGates(), 0, turn=turn)[0][1]
        counts += np.bincount([int(abs(item.params[0])) for item in folded.data if item.name == "rzz"])[1:]
    assert counts.tolist() == [6] * 24


def test_given_factors_are_kept_on_a_deep_circuit():
    for options in ({"noise_factors": (1, 3, 5)}, {"strategy": "zne"}):
        result = ask(SurrogateEstimator(Damped(0.06), options), efficient_su2(2, reps=12), "ZZ", np.zeros(52))
        assert result.metadata["noise_factors"] == (1, 3, 5)
