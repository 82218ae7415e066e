"""What a device can run, and how to write small operations in its gates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import CircuitInstruction, Gate, Qubit
from qiskit.circuit.library import HGate, RZGate, SdgGate, SXGate, XGate, get_standard_gate_name_mapping
from qiskit.transpiler import CouplingMap, Target

STANDARD = get_standard_gate_name_mapping()
PASSIVE = frozenset({"barrier", "delay", "measure", "reset"})
VIRTUAL = frozenset({"rz", "p", "u1"})
_SMALL_GATES = frozenset(name for name, gate in STANDARD.items() if 1 <= gate.num_qubits <= 2)


@dataclass(frozen=True)
class NativeGates:
    """A device's instruction set.

    Attributes:
        target: None if the device takes any standard gate.
        noisy: The gates that carry noise, where a simulator's noise model tells.
        merges_single_qubit_gates: Whether the device merges runs of one-qubit gates, folds included.
    """

    target: Target | None = None
    noisy: frozenset[str] | None = None
    merges_single_qubit_gates: bool = False
    _translations: dict[str, list[Gate]] = field(default_factory=dict, compare=False)

    @cached_property
    def has_topology(self) -> bool:
        """Whether gates are tied to qubits, as on hardware and unlike a plain simulator."""
        target = self.target
        return target is not None and any(
            target.qargs_for_operation_name(name) is not None for name in set(target.operation_names) - PASSIVE
        )

    @cached_property
    def coupling(self) -> CouplingMap | None:
        """That of a plain simulator which was given one."""
        return None if self.target is None or self.has_topology else self.target.build_coupling_map()

    @cached_property
    def names(self) -> frozenset[str]:
        """The operations that may be sent. Wider gates of a simulator are left out: noise models skip them."""
        if self.target is None:
            return _SMALL_GATES | PASSIVE
        names = frozenset(self.target.operation_names)
        if self.has_topology:
            return names | {"barrier"}
        return names & (_SMALL_GATES | (self.noisy or frozenset())) | PASSIVE

    @property
    def bounds_rzz(self) -> bool:
        """Hardware with fractional gates takes ``rzz`` angles in [0, π/2] only."""
        return self.has_topology and "rzz" in self.names

    def first_unsupported(self, circuit: QuantumCircuit) -> str | None:
        """A description of the first instruction that the device cannot run as it stands."""
        for item in circuit.data:
            if item.name == "barrier":
                continue
            qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
            allowed = item.name in self.names
            if allowed and self.target is not None and self.has_topology:
                allowed = self.target.instruction_supported(item.name, qubits)
            elif allowed and self.coupling is not None and len(qubits) == 2:
                allowed = self.coupling.graph.has_edge(*qubits)
            if not allowed:
                return f"'{item.name}' on qubits {qubits}"
        return None

    def inverse(self, item: CircuitInstruction) -> list[CircuitInstruction]:
        """Native instructions that undo ``item``, up to a phase. Waiting is its own inverse."""
        if item.name in PASSIVE:
            return [item]
        if item.name == "sx" and "rz" in self.names:
            turn = CircuitInstruction(RZGate(math.pi), item.qubits)
            return [turn, item, turn]
        if item.name == "rzz" and self.bounds_rzz:
            flip = self.on("x", item.qubits[0])
            return [*flip, item, *flip]
        inverse = item.operation.inverse()
        if inverse.name == item.name and not inverse.params:
            return [item]
        if inverse.name in self.names:
            return [CircuitInstruction(inverse, item.qubits)]
        small = self._translate([inverse], len(item.qubits))
        return [part.replace(qubits=[item.qubits[small.find_bit(q).index] for q in part.qubits]) for part in small.data]

    def on(self, action: str, qubit: Qubit) -> list[CircuitInstruction]:
        """Native gates that flip a qubit (``"x"``) or turn basis ``"X"``, ``"Y"`` or ``"Z"`` into Z."""
        if action not in self._translations:
            gates = {"x": [XGate()], "X": [HGate()], "Y": [SdgGate(), HGate()], "Z": []}[action]
            if action == "Y" and "sx" in self.names:
                gates = [SXGate()]
            self._translations[action] = [item.operation for item in self._translate(gates, 1).data]
        return [CircuitInstruction(gate, [qubit]) for gate in self._translations[action]]

    def _translate(self, gates: Sequence[Gate], width: int) -> QuantumCircuit:
        circuit = QuantumCircuit(width)
        for gate in gates:
            circuit.append(gate, range(width))
        if all(gate.name in self.names for gate in gates):
            return circuit
        return transpile(circuit, basis_gates=sorted(self.names & STANDARD.keys()), optimization_level=1)
