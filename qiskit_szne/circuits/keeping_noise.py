"""Keeping the gates that a simulator's noise model acts on from being transpiled away."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator

from qiskit.circuit import Barrier, CircuitInstruction, QuantumCircuit

from ..errors import warn
from .expansion import STANDARD, definition_of, expand, is_library
from .native_gates import PASSIVE, VIRTUAL, NativeGates
from .noise_map import CHANNELS, Qubits, located, noise_key

_MARK = "szne:"


def _must_stay(item: CircuitInstruction, qubits: Qubits, gates: NativeGates) -> bool:
    """Return whether a gate's noise is part of what the user asked for, so that the transpiler may not touch it.

    As on hardware, a device with a topology may have its gates optimised, and one-qubit gates may be merged
    where all of them are noisy.
    """
    noise = gates.noise
    if item.name in CHANNELS:
        return True
    if noise is None or item.name in ("barrier", "measure") or not noise.acts(noise_key(item), qubits):
        return False
    if item.label or item.name == "id":
        return True
    if gates.has_topology:
        return False
    if len(qubits) > 1 or item.name in PASSIVE or not item.is_standard_gate():
        return True
    physical = (name for name in gates.names - PASSIVE - VIRTUAL - {"id"} if name in STANDARD)
    return not all(noise.acts(name, qubits) for name in physical if STANDARD[name].num_qubits == 1)


def _count(circuit: QuantumCircuit, gates: NativeGates) -> Counter[str]:
    return Counter(noise_key(item) for item, qubits in located(circuit) if _must_stay(item, qubits, gates))


def transpile_keeping_noise(
    circuit: QuantumCircuit, gates: NativeGates, transpiler: Callable[..., QuantumCircuit]
) -> QuantumCircuit:
    """Return ``transpiler(circuit)``, with the noisy gates shielded from it if it would otherwise drop some."""
    if not _count(circuit, gates):
        return transpiler(circuit)
    shielded = circuit.copy_empty_like()
    hidden: list[CircuitInstruction] = []
    routed = gates.has_topology or gates.coupling is not None
    for item, qubits in located(circuit):
        if not (_must_stay(item, qubits, gates) and gates.runs(item)):
            shielded._append(item)
        elif (
            routed and len(qubits) > 1 and item.name not in CHANNELS
        ):  # the router has to see it, so it is only fenced in
            fence = CircuitInstruction(Barrier(len(qubits), _MARK), item.qubits)
            for part in (fence, item, fence):
                shielded._append(part)
        else:
            shielded._append(CircuitInstruction(Barrier(len(qubits), f"{_MARK}{len(hidden)}"), item.qubits))
            hidden.append(item)
    # A qubit that has met only barriers would pass for a clean ancilla.
    native = transpiler(shielded, qubits_initially_zero=False)
    kept = native.copy_empty_like()
    for item in native.data:
        if item.name != "barrier" or not (item.label or "").startswith(_MARK):
            kept._append(item)
        elif item.label != _MARK:
            kept._append(hidden[int(item.label.removeprefix(_MARK))].replace(qubits=item.qubits))
    if not CHANNELS.isdisjoint(circuit.count_ops()):
        return kept
    try:
        free = transpiler(circuit)
    except ValueError:  # it has a gate that only the simulator knows
        return kept
    return kept if _count(kept, gates) - _count(free, gates) else free


def _composite_keys(circuit: QuantumCircuit) -> Iterator[str]:
    """Yield the labels or names of the user's own gates, which are run as their bodies."""
    for item in circuit.data:
        own = not item.is_standard_gate() and not is_library(item.operation)
        if own and (body := definition_of(item.operation)) is not None:
            if noise_key(item) not in STANDARD:
                yield noise_key(item)
            yield from _composite_keys(body)


def warn_of_missing_noise(written: QuantumCircuit, prepared: QuantumCircuit, gates: NativeGates) -> None:
    """Warn if the circuit that will run lacks noise which the model was evidently meant to give it."""
    if (noise := gates.noise) is None:
        return
    wanted = _count(expand(written), gates) + Counter(key for key in _composite_keys(written) if key in noise.keys)
    if lost := wanted - Counter(map(noise_key, prepared.data)):
        warn(
            f"The noise model acts on {sorted(lost)}, but those instructions cannot be run as they are written, so "
            "their noise is left out. Put the noise on standard gates or a UnitaryGate, and not on a leading reset."
        )
    if not gates.has_topology and (gap := noise.first_gap(prepared)):
        warn(
            f"The noise model has no noise for '{gap[0]}' on qubits {gap[1]}, only on other qubits, so that gate "
            "runs without any. Transpile the circuit for the model's device, or use AerSimulator.from_backend(device)."
        )
