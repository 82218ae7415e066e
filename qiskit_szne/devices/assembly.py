"""A template and samplex for Pauli-twirled layers, put together from samplomatic's nodes a whole layer at a time.

``samplomatic.build`` makes the same, and serves every other case. It works gate by gate, which at 100 qubits takes
about three times the time and twice the upload, as ``python -m benchmarks upload`` shows. The nodes are not part of
samplomatic's stable interface, so its version has an upper bound, and the tests check both ways against the circuit.
"""

from __future__ import annotations

import itertools
import uuid
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Barrier, CircuitInstruction, Parameter, QuantumCircuit
from qiskit.circuit.library import RZGate, SXGate
from samplomatic.distributions import UniformPauli
from samplomatic.samplex import Samplex, nodes
from samplomatic.samplex.nodes.change_basis_node import MEAS_PAULI_BASIS
from samplomatic.synths import RzSxSynth
from samplomatic.tensor_interface import PauliLindbladMapSpecification, TensorSpecification
from samplomatic.virtual_registers import U2Register, VirtualType

from ..circuits.boxing import Box, Boxed
from ..circuits.merging import merged

_ANGLES = 3
"""This is the number of angles in the sequence rz sx rz sx rz, which can make any one-qubit gate."""
_CLIFFORDS = frozenset({"cx", "cz", "ecr"})


def can_assemble(boxed: Boxed) -> bool:
    *layers, _ = boxed.steps
    twirled = all(isinstance(each, Box) and each.group == "pauli" for each in layers)
    return twirled and not boxed.how.tag and all(name in _CLIFFORDS for each in layers for name, _ in each.layer.key)


def assemble(boxed: Boxed) -> tuple[QuantumCircuit, Samplex]:
    assembler = _Assembler(boxed)
    for box in boxed.boxes:
        assembler.add(box)
    return _template(boxed), assembler.finish()


def _template(boxed: Boxed) -> QuantumCircuit:
    """Build the template. Its parameters sort in order of creation, and their ids count up so that they compress."""
    circuit, count, first = (
        boxed.frame.copy(),
        _ANGLES * sum(len(b.layer.qubits) for b in boxed.boxes),
        uuid.uuid4().int,
    )
    parameters = (Parameter(f"p{i:0{len(str(count))}}", uuid=uuid.UUID(int=first ^ i)) for i in range(count))
    sx, rz = SXGate(), RZGate._standard_gate
    for number, box in enumerate(boxed.boxes):
        wires = [circuit.qubits[q] for q in box.layer.qubits]
        left, middle, right = (CircuitInstruction(Barrier(len(wires), f"{side}{number}"), wires) for side in "LMR")
        circuit._append(left)
        for wire in wires:
            turn = CircuitInstruction(sx, [wire])
            for place in range(2 * _ANGLES - 1):
                circuit._append(turn if place % 2 else CircuitInstruction.from_standard(rz, [wire], [next(parameters)]))
        for item in (middle, *box.items, right):
            circuit._append(item)
    return circuit


class _Register(NamedTuple):
    """Virtual gates in the samplex: one for each of ``qubits``, as ``node`` leaves them."""

    name: str
    kind: VirtualType
    qubits: Sequence[int]
    node: int


class _Assembler:
    """A samplex builder. A box's one-qubit layer combines its twirl, basis and gates, and undoes the last twirl."""

    def __init__(self, boxed: Boxed) -> None:
        self._boxed, self._samplex, self._angles = boxed, Samplex(), 0
        self._names: Iterator[str] = (f"g{i}" for i in itertools.count())
        self._owed: dict[int, _Register] = {}
        self._expressions: dict[Any, int] = {}
        self._inputs: dict[str, Any] = {}
        self._zero: Any = None

    def _node(self, node: Any, *after: _Register) -> int:
        index = self._samplex.add_node(node)
        for earlier in dict.fromkeys(register.node for register in after):
            self._samplex.add_edge(earlier, index)
        return int(index)

    def _product(
        self, kind: VirtualType, qubits: Sequence[int], *factors: tuple[_Register, Sequence[int]]
    ) -> _Register:
        """Multiply the factors, each a register and the qubits to take from it. The first factor is applied last."""
        name, place, operands = next(self._names), {qubit: i for i, qubit in enumerate(qubits)}, {}
        for register, taken in (factor for factor in factors if factor[1]):
            source = {qubit: i for i, qubit in enumerate(register.qubits)}
            operands[register.name] = [source[q] for q in taken], [place[q] for q in taken], register.kind
        node = nodes.CombineRegistersNode(kind, name, len(qubits), operands)
        return _Register(name, kind, qubits, self._node(node, *(register for register, _ in factors)))

    def add(self, box: Box) -> None:
        qubits, factors = box.layer.qubits, list[_Register]()
        if box.group:
            own, undo = next(self._names), next(self._names)
            drawn = self._node(nodes.TwirlSamplingNode(own, undo, UniformPauli(len(qubits))))
            factors.append(_Register(own, VirtualType.PAULI, qubits, drawn))
        if box.basis:
            name, ref = next(self._names), f"basis_changes.{box.basis}"
            self._inputs[ref] = TensorSpecification(ref, (len(qubits),), np.dtype(np.uint8))
            node = self._node(nodes.ChangeBasisNode(name, MEAS_PAULI_BASIS, ref, len(qubits)))
            factors.append(_Register(name, VirtualType.U2, qubits, node))
        gates = {qubit: found for qubit, run in sorted(box.runs.items()) if (found := merged(run))}
        busy, idle = list(gates), [qubit for qubit in qubits if qubit not in gates]
        parts = [(factor, idle) for factor in factors]
        if gates:
            parts.append((self._times(self._product(VirtualType.U2, busy, *((f, busy) for f in factors)), gates), busy))
        owed: dict[str, tuple[_Register, list[int]]] = {}
        for qubit in (qubit for qubit in qubits if qubit in self._owed):
            owed.setdefault(self._owed[qubit].name, (self._owed[qubit], []))[1].append(qubit)
        layer = self._product(VirtualType.U2, qubits, *parts, *owed.values())
        places = self._angles + np.arange(_ANGLES * len(qubits)).reshape(-1, _ANGLES)
        collect = nodes.CollectTemplateValues(
            "parameter_values", places, layer.name, VirtualType.U2, np.arange(len(qubits)), RzSxSynth()
        )
        self._node(collect, layer)
        self._angles += places.size
        if box.group:
            twirl = _Register(undo, VirtualType.PAULI, qubits, drawn)
            if box.layer.key:
                self._owe(twirl, box)
            else:
                self._report_flips(twirl)

    def _times(self, register: _Register, gates: dict[int, list[Any]]) -> _Register:
        """Multiply by each qubit's gates, last first. One node takes a gate of one kind, or none, on every qubit."""
        left = [list(factors) for factors in gates.values()]
        for kind in itertools.cycle((None, "rz", "rx")):
            if not any(left):
                break
            taken = [each.pop() if each and getattr(each[-1], "axis", None) == kind else None for each in left]
            if (some := next((factor for factor in taken if factor is not None), None)) is None:
                continue
            if kind is None:
                matrices = np.array([np.eye(2) if factor is None else factor for factor in taken], dtype=complex)
                node = nodes.RightMultiplicationNode(U2Register(matrices[:, None]), register.name)
            else:
                self._zero = 0 * next(iter(some.angle.parameters)) if self._zero is None else self._zero
                angles = [self._index(self._zero if factor is None else factor.angle) for factor in taken]
                node = nodes.RightU2ParametricMultiplicationNode(kind, register.name, angles)
            register = register._replace(node=self._node(node, register))
        return register

    def _index(self, angle: Any) -> int:
        if (key := str(angle)) not in self._expressions:
            self._expressions[key] = self._samplex.append_parameter_expression(angle)
        return self._expressions[key]

    def _owe(self, twirl: _Register, box: Box) -> None:
        """Move the twirl through the gates, and add the injected noise. Each qubit's next box applies both."""
        qubits, pairs = twirl.qubits, defaultdict(list)
        place = {qubit: i for i, qubit in enumerate(qubits)}
        for name, pair in sorted(box.layer.key):
            pairs[name].append([place[qubit] for qubit in pair])
        for name, places in pairs.items():
            twirl = twirl._replace(node=self._node(nodes.PauliPastCliffordNode(name, twirl.name, places), twirl))
        if self._boxed.how.inject:
            name, ref = next(self._names), box.layer.ref
            maps, scales = f"pauli_lindblad_maps.{ref}", f"noise_scales.{ref}"
            self._inputs[maps] = PauliLindbladMapSpecification(maps, len(qubits), f"num_terms_{ref}")
            self._inputs[scales] = TensorSpecification(scales, (), np.dtype(np.float64))
            drawn = self._node(nodes.InjectNoiseNode(name, next(self._names), ref, len(qubits), ref))
            noise = _Register(name, VirtualType.PAULI, qubits, drawn)
            twirl = self._product(VirtualType.PAULI, qubits, (noise, qubits), (twirl, qubits))
        self._owed |= dict.fromkeys(qubits, twirl)

    def _report_flips(self, twirl: _Register) -> None:
        name, places = next(self._names), np.arange(len(twirl.qubits))
        node = self._node(nodes.SliceRegisterNode(twirl.kind, VirtualType.Z2, twirl.name, name, places), twirl)
        output = f"measurement_flips.{self._boxed.frame.cregs[-1].name}"
        self._node(nodes.CollectZ2ToOutputNode(name, places, output, places), twirl._replace(node=node))
        self._samplex.add_output(TensorSpecification(output, ("num_randomizations", 1, len(places)), np.dtype(bool)))

    def finish(self) -> Samplex:
        samplex = self._samplex
        if samplex.num_parameters:
            samplex.add_input(TensorSpecification("parameter_values", (samplex.num_parameters,), np.dtype(np.float64)))
        for specification in self._inputs.values():
            samplex.add_input(specification)
        shape = ("num_randomizations", self._angles)
        samplex.add_output(TensorSpecification("parameter_values", shape, np.dtype(np.float32)))
        return samplex.finalize()
