"""How long a circuit's instructions take."""

from __future__ import annotations

from qiskit.circuit import CircuitInstruction, QuantumCircuit
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from .noise_map import Qubits


def seconds_of(item: CircuitInstruction, qubits: Qubits, target: Target | None) -> float:
    """Return the duration in seconds of an instruction on these qubits, or 0 if it is not known."""
    if item.name != "delay":
        listed = target[item.name].get(qubits) if target is not None and item.name in target else None
        return getattr(listed, "duration", None) or 0.0
    if item.is_parameterized():
        return 0.0
    duration, unit = float(item.params[0]), item.operation.unit
    return duration * (getattr(target, "dt", None) or 0.0) if unit == "dt" else float(apply_prefix(duration, unit))


def has_unbound_delays(circuit: QuantumCircuit) -> bool:
    return "delay" in circuit.count_ops() and any(i.name == "delay" and i.is_parameterized() for i in circuit.data)
