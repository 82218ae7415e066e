"""A native circuit as layers of two-qubit gates, cut as Runtime cuts it, so that its noise maps fit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from qiskit.circuit import CircuitInstruction, QuantumCircuit

from .noise_map import Qubits
from .tape import Tape

_TWIRLABLE = frozenset({"cx", "cz", "ecr", "rzz"})
_SYMMETRIC = frozenset({"cz", "rzz"})

LayerKey = frozenset[tuple[str, Qubits]]
"""A layer is identified by the set of its gates, each given by its name and qubits."""


class Step(NamedTuple):
    """An instruction, and the run of one-qubit gates that leads up to it on each of its qubits."""

    item: CircuitInstruction
    qubits: Qubits
    runs: list[list[CircuitInstruction]]


@dataclass
class GateLayer:
    """A layer of ``gates`` twirled together. What cannot be twirled, such as a delay or reset, is in ``before``."""

    before: list[Step] = field(default_factory=list)
    gates: list[Step] = field(default_factory=list)

    @property
    def key(self) -> LayerKey:
        return layer_key((step.item.name, step.qubits) for step in self.gates)


def layer_key(gates: Iterable[tuple[str, Qubits]]) -> LayerKey:
    return frozenset((name, tuple(sorted(qubits)) if name in _SYMMETRIC else qubits) for name, qubits in gates)


def gate_layers(circuit: QuantumCircuit | Tape) -> tuple[list[GateLayer], dict[int, list[CircuitInstruction]]]:
    """Return the layers, with each gate as early as it can be, and the circuit's final one-qubit gates by qubit."""
    layers: dict[int, GateLayer] = defaultdict(GateLayer)
    depth: dict[int, int] = defaultdict(int)
    runs: dict[int, list[CircuitInstruction]] = defaultdict(list)
    fenced: Qubits = ()
    for item, qubits in Tape.of(circuit):
        if len(qubits) == 1 and item.is_standard_gate():
            runs[qubits[0]].append(item)
            continue
        if item.name == "barrier" and qubits == fenced:  # a fold's barrier; the boxes keep folds apart anyway
            continue
        level = max(depth[qubit] for qubit in qubits)
        if item.name != "barrier":
            steps = layers[level].gates if item.name in _TWIRLABLE else layers[level].before
            steps.append(Step(item, qubits, [runs.pop(qubit, []) for qubit in qubits]))
        if len(qubits) > 1 or item.name == "barrier":
            depth.update(dict.fromkeys(qubits, level + 1))
        fenced = qubits if item.name in _TWIRLABLE else ()
    return [layers[level] for level in sorted(layers)], dict(runs)
