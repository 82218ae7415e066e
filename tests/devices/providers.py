"""Backends of other providers, which reject whatever their targets do not list."""

import itertools
from math import pi

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Measure, Parameter
from qiskit.circuit import library as lib
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import Operator
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

A, B, C = (Parameter(name) for name in "abc")
ERROR = 0.02


class Prx(Gate):
    def __init__(self, theta, phi):
        super().__init__("prx", 1, [theta, phi])

    def _define(self):
        self.definition = QuantumCircuit(1)
        self.definition.r(*self.params, 0)


class InTurns(Gate):
    """Known by its matrix alone, with angles in turns, as trapped-ion providers write them."""

    MATRICES = {
        "gpi": lambda phi: lib.RGate(pi, 2 * pi * phi),
        "gpi2": lambda phi: lib.RGate(pi / 2, 2 * pi * phi),
        "zz": lambda theta: lib.RZZGate(2 * pi * theta),
    }

    def __init__(self, name, angle):
        super().__init__(name, 1 + (name == "zz"), [angle])

    def __array__(self, dtype=None, copy=None):
        return self.MATRICES[self.name](float(self.params[0])).to_matrix()


ZSX = [lib.RZGate(A), lib.SXGate(), lib.XGate()]
ROTATIONS = [lib.RXGate(A), lib.RYGate(A), lib.RZGate(A)]
GATE_SETS = {
    "fixed rxx": [*ROTATIONS, lib.RXXGate(pi / 2)],
    "bounded rxx": [
        lib.RZGate(A),
        (lib.RGate(A, B), None, [(0, pi), (0, 2 * pi)]),
        (lib.RXXGate(A), None, [(0, pi / 2)]),
    ],
    "free rzz": [*ZSX, lib.RZZGate(A)],
    "prx": [Prx(A, B), lib.CZGate()],
    "renamed r": [(lib.RGate(A, B), "prx", None), lib.CZGate()],
    "iswap": [*ZSX, lib.iSwapGate()],
    "quarter turns": [lib.RZGate(A), (lib.RXGate(pi / 2), "rx90", None), lib.CPhaseGate(A)],
    "hadamard": [lib.RZGate(A), lib.HGate(), lib.RXXGate(pi / 2)],
    "ions": [InTurns("gpi", A), InTurns("gpi2", A), (InTurns("zz", A), None, [(0, 0.25)])],
}


class Provider(BackendV2):
    """Three qubits in a line, with depolarising noise after each two-qubit gate. ``seen`` has every circuit."""

    max_circuits = None

    def __init__(self, gates, *, everywhere=False, error=ERROR):
        super().__init__(name="provider")
        self._error = error
        self._target, self.seen, self.shots = Target(num_qubits=3), [], []
        for entry in [*gates, Measure()]:
            gate, name, bounds = entry if isinstance(entry, tuple) else (entry, None, None)
            places = [(0,), (1,), (2,)] if gate.num_qubits == 1 else [(0, 1), (1, 2)]
            properties = None if everywhere else dict.fromkeys(places)
            self._target.add_instruction(gate, properties, name=name, angle_bounds=bounds)
        self._seeds = itertools.count(0, 10**7)

    @property
    def target(self):
        return self._target

    @classmethod
    def _default_options(cls):
        return Options(shots=1000)

    def run(self, circuits, **options):
        options = {name: value for name, value in options.items() if name in ("shots", "memory")}
        self.options.update_options(shots=options["shots"])
        if options["shots"] > getattr(self, "max_shots", np.inf):
            raise ValueError("Too many shots.")
        self.seen += circuits
        self.shots.append(options["shots"] * len(circuits))
        model = NoiseModel()
        model.add_all_qubit_quantum_error(depolarizing_error(self._error, 2), "two")
        simulator = AerSimulator(noise_model=model, method="density_matrix", seed_simulator=next(self._seeds))
        return simulator.run([self._checked(circuit) for circuit in circuits], **options)

    def _checked(self, circuit):
        plain = circuit.copy_empty_like()
        for item in circuit.data:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
            if item.name != "barrier" and not self.target.instruction_supported(
                item.name, qubits, parameters=item.params
            ):
                raise ValueError(f"{item.name}{item.params} on {qubits} is not supported.")
            if item.name in ("barrier", "measure"):
                plain._append(item)
            else:
                gate = lib.UnitaryGate(Operator(item.operation), "two" if len(qubits) == 2 else None, check_input=False)
                plain._append(item.replace(operation=gate, params=None))
        return plain
