"""Choosing the device's best qubits for a circuit that the user has not transpiled."""

from __future__ import annotations

from typing import Any

from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.transpiler import Target, generate_preset_pass_manager
from qiskit.transpiler.passes import VF2Layout

from .native_gates import NativeGates

_SEARCH_STEPS = (5_000_000, 10_000)
"""These limit the search for a first layout and then for a better one. They are those of the transpiler's level 2."""


def may_place(gates: NativeGates) -> bool:
    """Return whether qubits may be chosen freely. A noise model that covers only some says which ones are meant."""
    if gates.target is None or not gates.has_topology:
        return False
    noisy = {qubit for places in gates.noise.local.values() for each in places for qubit in each} if gates.noise else ()
    return len(noisy) in (0, gates.target.num_qubits)


def transpile_onto_best_qubits(circuit: QuantumCircuit, target: Target, **settings: Any) -> QuantumCircuit:
    """Transpile with the layout and routing of level 2, and the rest of level 1. The result ends in measurements."""
    first, second = (generate_preset_pass_manager(level, target=target, **settings) for level in (1, 2))
    first.layout, first.routing = second.layout, second.routing
    return first.run(_measured(circuit, target))


def best_qubits(circuit: QuantumCircuit, target: Target) -> list[int]:
    """Return the qubits on which a native circuit runs with the least error, and with no change to its gates."""
    search = VF2Layout(target=target, strict_direction=True, seed=-1, call_limit=_SEARCH_STEPS)
    search(_measured(circuit, target))
    layout = search.property_set["layout"]
    return [layout[qubit] for qubit in circuit.qubits] if layout else list(range(circuit.num_qubits))


def _measured(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    """Return a copy with measurements if the target has them, as the transpiler weighs readout errors only then."""
    measured = circuit.copy()
    if "measure" in target:
        measured.add_register(bits := ClassicalRegister(circuit.num_qubits))
        measured.measure(measured.qubits, bits)
    return measured
