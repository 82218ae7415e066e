"""Choosing the device's best qubits for a circuit that the user has not transpiled."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.transpiler import Target, TranspilerError, generate_preset_pass_manager
from qiskit.transpiler.passes import VF2Layout

from .native_gates import DeadParts, NativeGates
from .noise_map import Qubits

_SEARCH_STEPS = (5_000_000, 10_000)
"""These limit the search for a first layout and then for a better one. They are those of the transpiler's level 2."""


def may_place(gates: NativeGates) -> bool:
    """Return whether qubits may be chosen freely. A noise model that covers only some says which ones are meant."""
    if gates.target is None or not gates.has_topology:
        return False
    noisy = {qubit for places in gates.noise.local.values() for each in places for qubit in each} if gates.noise else ()
    return len(noisy) in (0, gates.target.num_qubits)


def restricted(target: Target, keeps: Callable[[str, Qubits], bool]) -> Target:
    """Return the target with only the operations that ``keeps`` accepts by their name and qubits."""
    timing = {name: getattr(target, name) for name in ("dt", "granularity", "pulse_alignment", "acquire_alignment")}
    reduced = Target(num_qubits=target.num_qubits, qubit_properties=target.qubit_properties, **timing)
    for name in target.operation_names:
        kept = {qubits: entry for qubits, entry in target[name].items() if keeps(name, qubits or ())}
        if kept and not isinstance(operation := target.operation_from_name(name), type):
            reduced.add_instruction(operation, kept, name=name)
    return reduced


def working_part(target: Target, dead: DeadParts) -> Target:
    """Return the target without its dead couplers, and without all couplers to a dead qubit.

    The transpiler prefers low errors, but on a long chain it ends its search before it has got round them.
    """
    if not any(dead):
        return target
    avoided = dead._replace(qubits=dead.qubits | dead.readouts)
    return restricted(target, lambda name, qubits: len(qubits) != 2 or not avoided.spoil(name, qubits))


def transpile_onto_best_qubits(
    circuit: QuantumCircuit, target: Target, dead: DeadParts, **settings: Any
) -> QuantumCircuit:
    """Transpile with the layout and routing of level 2, and the rest of level 1. The result ends in measurements.

    Dead parts are used only if the circuit does not fit into the rest.
    """
    if any(dead):
        with suppress(TranspilerError):
            return transpile_onto_best_qubits(circuit, working_part(target, dead), DeadParts(), **settings)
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
