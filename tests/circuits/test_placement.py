"""Untranspiled circuits get good qubits, and the user's choice of qubits stands."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import real_amplitudes
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeKingston, FakeManilaV2, FakeSherbrooke

from qiskit_szne import SurrogateEstimator
from qiskit_szne.circuits.native_gates import NativeGates
from qiskit_szne.circuits.noise_map import located
from qiskit_szne.circuits.preparation import prepare

from ..problems import ask, exact, pair


def native_chain(qubits):
    circuit = QuantumCircuit(qubits)
    circuit.sx(range(qubits))
    circuit.cz(range(qubits - 1), range(1, qubits))
    circuit.cz(0, 1)
    circuit.cz(0, 1)
    return circuit


def prepared(circuit, backend):
    return prepare(circuit, range(circuit.num_parameters), NativeGates(backend.target), seed=0)


def errors(circuit, layout, target):
    """The worst of the readout, and the sum of all."""
    readout = [target["measure"][qubit,].error for qubit in layout]
    return max(readout), sum(readout) + sum(target[item.name][qubits].error for item, qubits in located(circuit))


@pytest.mark.parametrize(("device", "qubits"), [(FakeKingston, 8), (FakeKingston, 30), (FakeSherbrooke, 12)])
def test_a_chain_is_placed_as_well_as_by_level_2(device, qubits):
    backend, circuit = device(), real_amplitudes(qubits, reps=1)
    ours, theirs = prepared(circuit, backend), transpile(circuit, backend, optimization_level=2, seed_transpiler=0)
    worst, total = errors(ours.circuit, ours.layout, backend.target)
    their_worst, their_total = errors(theirs, theirs.layout.final_index_layout(), backend.target)
    assert worst <= their_worst
    assert total <= 1.02 * their_total


def test_a_native_chain_is_moved_with_its_gates_as_they_are():
    backend = FakeKingston()
    ours = prepared(native_chain(8), backend)
    assert errors(ours.circuit, ours.layout, backend.target)[0] == pytest.approx(0.026, abs=0.001)
    assert ours.circuit.count_ops() == native_chain(8).count_ops()


def test_a_transpiled_circuit_stays_on_its_qubits():
    backend = FakeKingston()
    isa = transpile(real_amplitudes(8, reps=1), backend, initial_layout=range(8))
    by_hand = QuantumCircuit(backend.num_qubits).compose(native_chain(8), range(8))
    for circuit in (isa, by_hand):
        ours = prepared(circuit, backend)
        assert [qubits for _, qubits in located(ours.circuit)] == [qubits for _, qubits in located(circuit)]


def test_observables_follow_a_moved_circuit():
    circuit = QuantumCircuit(3)
    circuit.x(0)
    circuit.sx(2)
    circuit.cx(0, 1)
    pub = circuit, ["IIZ", "IZZ", "YII", "ZII"]
    assert prepared(circuit, FakeManilaV2()).layout != (0, 1, 2)
    assert ask(SurrogateEstimator(FakeManilaV2(), {"seed": 0}), *pub).data.evs == pytest.approx(exact(*pub), abs=0.07)


def test_noise_that_the_user_put_on_some_qubits_is_not_dodged():
    backend, noise = FakeManilaV2(), NoiseModel()
    noise.add_quantum_error(depolarizing_error(0.1, 2), "cx", [0, 1])
    backend.set_options(noise_model=noise)
    levels = ask(SurrogateEstimator(backend, {"seed": 0, "strategy": "zne"}), pair(), "ZI", [0]).data.evs_noise_factors
    assert levels == pytest.approx(0.9 ** np.array([1, 3, 5]), abs=0.04)
