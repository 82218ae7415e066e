"""How long a circuit's instructions take."""

from __future__ import annotations

from qiskit.circuit import CircuitInstruction, QuantumCircuit
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from .noise_map import Qubits
from .tape import Tape


def seconds_of(item: CircuitInstruction, qubits: Qubits, target: Target | None) -> float:
    """Return the duration in seconds of an instruction on these qubits, or 0 if it is not known."""
    if item.name != "delay":
        listed = target[item.name].get(qubits) if target is not None and item.name in target else None
        return getattr(listed, "duration", None) or 0.0
    if item.is_parameterized():
        return 0.0
    duration, unit = float(item.params[0]), item.operation.unit
    return duration * (getattr(target, "dt", None) or 0.0) if unit == "dt" else float(apply_prefix(duration, unit))


def duration_of(tape: Tape, target: Target | None) -> float:
    """Return the seconds that a circuit takes, with each instruction as early as it can be."""
    spans, clock = [(on, seconds_of(item, on, target)) for item, on in tape.distinct], [0.0] * tape.frame.num_qubits
    for qubits, seconds in map(spans.__getitem__, tape.order):
        if len(qubits) == 1:
            clock[qubits[0]] += seconds
        elif qubits:
            end = max(map(clock.__getitem__, qubits)) + seconds
            for qubit in qubits:
                clock[qubit] = end
    return max(clock, default=0.0)


def has_unbound_delays(circuit: QuantumCircuit) -> bool:
    return "delay" in circuit.count_ops() and any(i.name == "delay" and i.is_parameterized() for i in circuit.data)
