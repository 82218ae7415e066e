import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate, UnitaryGate
from qiskit.quantum_info import SparsePauliOp

from qiskit_szne.circuits.fingerprint import fingerprint

from ..problems import ising


def wrapped(angle):
    inner, outer = QuantumCircuit(1), QuantumCircuit(2)
    inner.rx(angle, 0)
    outer.append(inner.to_gate(), [0])
    return outer


def single(name, *arguments):
    circuit = QuantumCircuit(2)
    getattr(circuit, name)(*arguments)
    return circuit


def variants():
    a, b = Parameter("a"), Parameter("b")
    angles = [a, 2 * a, -a, a + 1e-12, a.abs(), a + b, a - b, a * b, 0.5, 0.5 + 1e-15]
    return [
        *(single("rx", angle, 0) for angle in angles),
        single("rx", a, 1),
        single("ry", a, 0),
        single("cx", 0, 1),
        single("cx", 1, 0),
        single("cx", 0, 1, None, 0),
        single("delay", 1, 0, "us"),
        single("delay", 1, 0, "ms"),
        wrapped(a),
        wrapped(2 * a),
        *(single("append", UnitaryGate(np.diag([1, phase])), [0]) for phase in (1j, -1j)),
        *(single("append", PauliEvolutionGate(SparsePauliOp(*op), a), [0, 1]) for op in (["XY"], ["YX"], ["XY", 2])),
    ]


def test_different_circuits_differ_and_rebuilt_ones_agree():
    first, second = ([fingerprint(circuit).key for circuit in variants()] for _ in range(2))
    assert len(set(first)) == len(first)
    assert first == second


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_parameters_are_numbered_by_first_use(names):
    circuit = QuantumCircuit(1)
    circuit.rx(2 * Parameter(names[0]), 0)
    circuit.rz(Parameter(names[1]), 0)
    assert fingerprint(circuit).order == ["ab".index(name) for name in names]


def test_a_change_inside_a_custom_gate_is_seen():
    circuit = wrapped(0.3)
    before = fingerprint(circuit).key
    circuit.data[0].operation.definition.h(0)
    assert fingerprint(circuit).key != before


def test_the_key_is_the_same_in_another_process():
    code = (
        "from tests.problems import ising; from qiskit_szne.circuits.fingerprint import fingerprint;"
        "print(fingerprint(ising(name='other')[0]).key)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=Path(__file__).parents[2])
    assert printed.strip() == fingerprint(ising()[0]).key
