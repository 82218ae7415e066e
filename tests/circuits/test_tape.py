"""A circuit as its distinct instructions."""

import pytest
from hypothesis import given
from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_szne.circuits.fingerprint import fingerprint
from qiskit_szne.circuits.folding import fold
from qiskit_szne.circuits.native_gates import NativeGates
from qiskit_szne.circuits.tape import Tape
from qiskit_szne.circuits.timeline import duration_of
from tests.problems import circuits


@given(circuits())
def test_a_tape_gives_back_its_circuit_and_holds_a_repeat_once(circuit):
    repeated = circuit.compose(circuit).compose(circuit)
    assert Tape.of(repeated).circuit == repeated
    assert len(Tape.of(repeated).distinct) <= len(circuit)


@pytest.mark.parametrize("method", ["global", "local"])
@given(circuit=circuits())
def test_a_folded_tape_has_the_fingerprint_of_its_circuit(method, circuit):
    circuit = circuit.copy()
    circuit.rz(0.0, 0)
    circuit.rz(-0.0, 0)
    for tape in fold(circuit, (1, 3), method, NativeGates(), 0)[0].tapes:
        assert fingerprint(tape) == fingerprint(tape.circuit)


def test_its_duration_is_qiskits():
    circuit, backend = QuantumCircuit(4), FakeManilaV2()
    circuit.h(0)
    circuit.cx([0, 2, 1], [1, 3, 2])
    circuit.delay(320, 3)
    circuit.barrier(0, 3)
    circuit.sx(0)
    native = transpile(circuit, backend, optimization_level=0)
    assert duration_of(Tape.of(native), backend.target) == pytest.approx(native.estimate_duration(backend.target))
