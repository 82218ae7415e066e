"""A circuit as boxes: each a layer of one-qubit gates that absorbs twirls, and then the gates that are twirled."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from qiskit.circuit import CircuitInstruction, ClassicalRegister, Measure, QuantumCircuit

from ..seeding import digest
from .gate_layers import LayerKey, Step, gate_layers
from .noise_map import Qubits
from .tape import Tape

BASIS = "basis"
"""This is the name of the samplex input that sets the basis of measurement."""


@dataclass(frozen=True)
class Boxing:
    """The settings by which a circuit is cut into boxes.

    Attributes:
        gates, readout: Whether the gates are twirled, and whether the readout is.
        strategy: Runtime's twirling strategy, which says which idle qubits a layer twirls.
        group: The twirling group. None takes the Pauli group, or what is left of it where a gate's angle is free.
        inject: Whether noise can be injected after each layer.
        tag: Whether boxes are named, so that local mode can put noise on them.
    """

    gates: bool
    readout: bool
    strategy: str = "active-accum"
    group: str | None = None
    inject: bool = False
    tag: bool = False


class Layer(NamedTuple):
    """What identifies a box's noise: its gates, and all the qubits it twirls. The readout's layer has no gates."""

    key: LayerKey
    qubits: Qubits

    @property
    def ref(self) -> str:
        return f"r{digest(sorted(self.key), self.qubits)[:12]}"


class Box(NamedTuple):
    """One box of a circuit: ``runs`` of one-qubit gates by qubit, followed by the instructions ``items``.

    Attributes:
        group: The twirling group, or None if the box draws no twirl.
        basis: The name of the input that changes its basis, if it has one.
    """

    layer: Layer
    runs: Mapping[int, Sequence[CircuitInstruction]]
    items: Sequence[CircuitInstruction]
    group: str | None = None
    basis: str | None = None


@dataclass
class Boxed:
    """A circuit cut into boxes. ``frame`` is the circuit with no instructions; the last of ``steps`` measures."""

    frame: QuantumCircuit
    how: Boxing
    steps: list[Box | CircuitInstruction] = field(default_factory=list)

    @property
    def boxes(self) -> list[Box]:
        return [step for step in self.steps if isinstance(step, Box)]


def active_qubits(tape: Tape) -> set[int]:
    return {qubit for item, qubits in tape.distinct if item.name not in ("barrier", "delay") for qubit in qubits}


def box(circuit: QuantumCircuit | Tape, wanted: Iterable[int], register: str, how: Boxing) -> Boxed:
    """Cut a circuit into boxes, and measure the ``wanted`` qubits and any twirled ones into ``register``."""
    tape = Tape.of(circuit)
    boxed = Boxed(tape.frame.copy(), how, [] if how.gates else [item for item, _ in tape])
    boxed.frame.global_phase, wires = 0, tape.frame.qubits
    runs, twirled = _box_gates(boxed, tape) if how.gates else ({}, set())
    measured = tuple(sorted({*wanted, *twirled}))
    boxed.frame.add_register(clbits := ClassicalRegister(len(measured), register))
    readout = [CircuitInstruction(Measure(), [wires[q]], [c]) for q, c in zip(measured, clbits, strict=True)]
    last = {qubit: runs[qubit] for qubit in measured if qubit in runs}
    boxed.steps.append(Box(Layer(frozenset(), measured), last, readout, "pauli" if how.readout else None, BASIS))
    return boxed


def _box_gates(boxed: Boxed, tape: Tape) -> tuple[dict[int, list[CircuitInstruction]], set[int]]:
    """Box the gate layers. Return the leftover one-qubit gates, and the qubits whose last twirl is not yet undone."""
    (cut, last), how = gate_layers(tape), boxed.how
    busy = {qubit for gate_layer in cut for step in gate_layer.gates for qubit in step.qubits}
    seen = {"active-circuit": busy, "all": set(range(tape.frame.num_qubits))}.get(how.strategy, set())
    twirled: set[int] = set()
    for gate_layer in cut:
        for step in gate_layer.before:
            _add_untwirled(boxed, step, twirled)
        if not gate_layer.gates:
            continue
        runs = {qubit: run for step in gate_layer.gates for qubit, run in zip(step.qubits, step.runs, strict=True)}
        seen = set(runs) if how.strategy == "active" else seen | set(runs)
        items = [step.item for step in gate_layer.gates]
        group = how.group or ("local_pauli" if any(item.name == "rzz" for item in items) else "pauli")
        boxed.steps.append(Box(Layer(gate_layer.key, tuple(sorted(seen))), runs, items, group))
        twirled |= seen
    return last, twirled


def _add_untwirled(boxed: Boxed, step: Step, twirled: set[int]) -> None:
    """Add a step that cannot be twirled, after a box with a blank change of basis, which only undoes the last twirl."""
    if runs := {qubit: run for qubit, run in zip(step.qubits, step.runs, strict=True) if run or qubit in twirled}:
        boxed.steps.append(Box(Layer(frozenset(), tuple(sorted(runs))), runs, [], basis=f"blank{len(runs)}"))
        twirled -= set(runs)
    boxed.steps.append(step.item)
