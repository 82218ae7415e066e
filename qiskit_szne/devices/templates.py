"""The conversion of boxes to what Runtime's Executor takes: a template circuit, and a samplex that draws its angles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import samplomatic
from qiskit.circuit import BoxOp, CircuitInstruction, QuantumCircuit
from qiskit.circuit.library import RZZGate
from qiskit.synthesis import OneQubitEulerDecomposer

from ..circuits.boxing import BASIS, Box, Boxed, Layer
from ..circuits.expansion import STANDARD
from ..circuits.merging import TOLERANCE, merged
from ..circuits.tape import Tape
from .assembly import assemble, can_assemble

_NEARLY_CLIFFORD = np.pi / 2 - 2e-5
"""This is the nearest angle that samplomatic tells from π/2. It is far nearer than any gate is calibrated."""
_FLOAT32_STEP = 2**-23
"""Neighbouring float32 numbers differ by at most this share, which is twice as much as rounding moves a number."""


class Template(NamedTuple):
    """The circuit and samplex of one noise level, which serve every basis, twirl and point.

    Attributes:
        used: The indices of its parameters among those of the circuit family.
        layers: The distinct twirled layers, and the readout.
        tagged: The boxes of those layers, if local mode is to put noise on them.
        blanks: The width of each input that must be set to no change of basis.
    """

    circuit: QuantumCircuit
    samplex: Any
    used: list[int]
    measured: tuple[int, ...]
    layers: list[Layer]
    tagged: dict[Layer, CircuitInstruction]
    blanks: dict[str, int]


def safe_in_float32(tape: Tape) -> Tape:
    """Return the circuit with each unbound ``rzz`` angle one step of float32 smaller.

    A samplex rounds such angles to float32, which would put π/2 beyond the range that a device accepts.
    """

    def safe(item: CircuitInstruction) -> CircuitInstruction:
        rounded = item.name == "rzz" and item.is_parameterized()
        return item.replace(params=[item.params[0] * (1 - _FLOAT32_STEP)]) if rounded else item

    return replace(tape, distinct=[(safe(item), on) for item, on in tape.distinct]) if "rzz" in tape.names else tape


def make_template(boxed: Boxed) -> Template:
    circuit, samplex = assemble(boxed) if can_assemble(boxed) else samplomatic.build(annotated(boxed))
    noisy = {each.layer: each for each in boxed.boxes if each.items}
    return Template(
        circuit,
        samplex,
        [parameter.index for parameter in samplex.parameters],
        boxed.boxes[-1].layer.qubits,
        list(noisy),
        {layer: _instruction(boxed, each) for layer, each in noisy.items() if boxed.how.tag},
        {each.basis: len(each.layer.qubits) for each in boxed.boxes if each.basis and each.basis != BASIS},
    )


def annotated(boxed: Boxed) -> QuantumCircuit:
    """Return the circuit of annotated boxes that ``samplomatic.build`` takes."""
    circuit = boxed.frame.copy()
    for step in boxed.steps:
        circuit._append(_instruction(boxed, step) if isinstance(step, Box) else step)
    return circuit


def _instruction(boxed: Boxed, box: Box) -> CircuitInstruction:
    wires, clbits = boxed.frame.qubits, [clbit for item in box.items for clbit in item.clbits]
    body = QuantumCircuit([wires[q] for q in box.layer.qubits], clbits)
    for qubit, run in box.runs.items():
        for factor in merged(run):
            for gate in _gates(factor):
                body._append(CircuitInstruction(gate, [wires[qubit]]))
    for item in _off_the_clifford_angle(box.items) if box.group == "local_pauli" else box.items:
        body._append(item)
    annotations = [samplomatic.Twirl(box.group)] if box.group else []
    if box.basis:
        annotations.append(samplomatic.ChangeBasis(ref=box.basis))
    if boxed.how.inject and box.layer.key:
        annotations.append(samplomatic.InjectNoise(box.layer.ref, box.layer.ref))
    if boxed.how.tag and box.items:
        annotations.append(samplomatic.Tag(box.layer.ref))
    return CircuitInstruction(BoxOp(body, annotations=annotations), body.qubits, clbits)


def _off_the_clifford_angle(layer: Sequence[CircuitInstruction]) -> Sequence[CircuitInstruction]:
    """Return the layer with each ``rzz(±π/2)`` moved just short of that angle, if it has an ``rzz`` of another.

    Samplomatic draws any Pauli for ``rzz(π/2)``, and then fails on such a layer. Just short of π/2 the gate is
    twirled like the others.
    """

    def is_clifford(item: CircuitInstruction) -> bool:
        return item.name == "rzz" and not item.is_parameterized() and np.isclose(abs(item.params[0]), np.pi / 2)

    if all(is_clifford(item) for item in layer if item.name == "rzz"):
        return layer
    return [
        item.replace(operation=RZZGate(np.copysign(_NEARLY_CLIFFORD, item.params[0]))) if is_clifford(item) else item
        for item in layer
    ]


def _gates(factor: Any) -> list[Any]:
    """Return a one-qubit factor as ``rz`` and ``rx`` gates, as samplomatic takes a layer's ``u`` gates to be equal."""
    if isinstance(factor, np.ndarray):
        return [item.operation for item in OneQubitEulerDecomposer("ZXZ")(factor, atol=TOLERANCE)]
    return [STANDARD[factor.axis].base_class(factor.angle)]
