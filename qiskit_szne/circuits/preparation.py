"""From a user's circuit to one that the device runs: cleaned, transpiled once, and laid out."""

from __future__ import annotations

import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Barrier, CircuitInstruction, Delay, Parameter, ParameterVector
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from .angles import affine
from .dead_parts import DeadReach
from .expansion import STANDARD, NeedsValues, check_needs_no_values, expand
from .keeping_noise import transpile_keeping_noise
from .native_gates import NativeGates
from .noise_map import CHANNELS, STATE_SETTERS, located
from .placement import best_qubits, may_place, restricted, transpile_onto_best_qubits, working_part
from .tape import Tape
from .timeline import has_unbound_delays

_OTHER_ENTANGLERS = frozenset({"cz", "cx", "ecr"})


@dataclass(frozen=True)
class Prepared:
    """A native circuit over a ``ParameterVector``. The user's qubit q ends on ``layout[q]``.

    It begins on ``start[q]``, which is known only if the qubits were chosen here and now.
    """

    circuit: QuantumCircuit
    layout: tuple[int, ...]
    transpiled: bool = True
    start: tuple[int, ...] | None = None

    @cached_property
    def tape(self) -> Tape:
        return Tape.of(self.circuit)


def prepare(
    circuit: QuantumCircuit,
    order: Sequence[int],
    gates: NativeGates,
    seed: int,
    *,
    any_angle: bool = False,
    place: bool = True,
    qubits: Sequence[int] | None = None,
) -> Prepared:
    """Prepare a copy of ``circuit``, whose parameter ``order[i]`` becomes ``x[i]``.

    A circuit that the device can already run keeps its gates, unless it must take ``any_angle``. With ``place`` the
    best qubits are chosen, unless the circuit was transpiled, or is native and as wide as the device. They are the
    given ``qubits``, if any.
    """
    target = gates.target if gates.has_topology else None
    if target is not None and circuit.num_qubits > target.num_qubits:
        raise ValueError(
            f"The circuit must fit the device, but it has {circuit.num_qubits} qubits and the device "
            f"{target.num_qubits}. Choose a larger backend."
        )
    plain = renamed(_cleaned(expand(circuit, gates.knows)), list(circuit.parameters), order)
    _check_channels(plain, gates)
    if gates.boxed and has_unbound_delays(plain):  # Runtime takes parameters in angles only
        raise NeedsValues("delay")
    place = place and circuit.layout is None and may_place(gates)
    if not any_angle and gates.first_unsupported(plain) is None:
        stays = Prepared(plain, tuple(range(circuit.num_qubits)), transpiled=False)
        if target is None or circuit.num_qubits == target.num_qubits or not place:
            return stays
        moved = _moved(stays, gates, target, qubits)
        if not DeadReach(moved.tape, moved.layout, gates.dead):  # Otherwise it is routed round the dead parts.
            return moved
    chosen = {"initial_layout": list(qubits)} if place and qubits else {}
    native = transpile_keeping_noise(plain, gates, partial(_transpiled, gates=gates, seed=seed, place=place, **chosen))
    layout = native.layout.final_index_layout() if native.layout else range(circuit.num_qubits)
    start = tuple(native.layout.initial_index_layout(filter_ancillas=True)) if place and native.layout else None
    return Prepared(_cleaned(native), tuple(layout), start=start)


def _check_channels(circuit: QuantumCircuit, gates: NativeGates) -> None:
    used = CHANNELS.intersection(circuit.count_ops())
    if refused := sorted(used - gates.channels):
        raise ValueError(
            f"A channel or a set state needs Aer itself, with a method that has it, but this device cannot run "
            f"'{refused[0]}'. Pass AerSimulator() as the mode, or write it in gates and resets."
        )
    if used & STATE_SETTERS and gates.target is not None and gates.has_topology:
        width = gates.target.num_qubits
        if width != circuit.num_qubits or gates.first_unsupported(circuit):
            raise ValueError(
                f"Aer sets the state of all the device's {width} qubits, so '{min(used & STATE_SETTERS)}' needs a "
                "circuit that is transpiled already. Put it in front of the transpiled circuit, or use prepare_state."
            )


def _moved(native: Prepared, gates: NativeGates, target: Target, qubits: Sequence[int] | None) -> Prepared:
    """Return the same gates on the device's best qubits, or ``native`` itself if they cannot run there."""
    layout = tuple(qubits or best_qubits(native.circuit, working_part(target, gates.dead)))
    wide = QuantumCircuit(target.num_qubits, native.circuit.num_clbits).compose(native.circuit, layout)
    return native if layout == native.layout or gates.first_unsupported(wide) else Prepared(wide, layout, start=layout)


def renamed(circuit: QuantumCircuit, names: Sequence[Parameter], order: Sequence[int]) -> QuantumCircuit:
    """Return a copy with ``x[i]`` in place of ``names[order[i]]``."""
    vector = ParameterVector("x", len(order))
    if not {name.name for name in names}.isdisjoint(each.name for each in vector):
        # Qiskit replaces one at a time, so in a sum the new x[0] would meet the old one.
        spare = ParameterVector(uuid.uuid4().hex, len(names))
        circuit, names = circuit.assign_parameters(dict(zip(names, spare, strict=True)), strict=False), list(spare)
    return circuit.assign_parameters({names[j]: vector[i] for i, j in enumerate(order)}, strict=False)


def needs_any_angle(circuit: QuantumCircuit, gates: NativeGates) -> bool:
    """Return whether an untranspiled circuit fits the device only by chance, as its ``rzz`` angles may be refused."""
    if not gates.bounds_rzz or circuit.layout is not None or not _OTHER_ENTANGLERS & gates.names:
        return False
    angles = [item.params[0] for item in circuit.data if item.name == "rzz"]
    free = any(getattr(angle, "parameters", None) or not 0 <= float(angle) <= math.pi / 2 for angle in angles)
    return free and gates.first_unsupported(circuit) is None


def _transpiled(circuit: QuantumCircuit, gates: NativeGates, seed: int, place: bool, **how: Any) -> QuantumCircuit:
    if gates.has_topology:
        target = gates.target if gates.translator is None else gates.translator.to_transpile
        how["target"] = _without_rzz(target) if gates.bounds_rzz else target
    elif gates.translator is not None:
        how["target"] = gates.translator.basis
    else:
        how |= {"basis_gates": sorted(gates.names & STANDARD.keys()), "coupling_map": gates.coupling}
    # Without a target, gates are only unrolled. Level 1 never resynthesises two-qubit blocks, whose
    # arbitrary angles would hide the circuit's Clifford structure from the search for features.
    try:
        if place:
            return transpile_onto_best_qubits(circuit, dead=gates.dead, seed_transpiler=seed, **how)
        return transpile(circuit, optimization_level=int(gates.target is not None), seed_transpiler=seed, **how)
    except Exception as error:  # the synthesis of a gate may raise anything
        check_needs_no_values(circuit, error)
        if gates.has_topology:
            _check_delays(circuit, gates.target)
        raise ValueError(
            f"Every gate must be native to the device or have a definition, but transpiling failed: {error}"
        ) from error


def _check_delays(circuit: QuantumCircuit, target: Target) -> None:
    step = math.lcm(target.pulse_alignment, target.acquire_alignment)
    for item, (qubit, *_) in (pair for pair in located(circuit) if pair[0].name == "delay"):
        if item.is_parameterized():
            raise NeedsValues("delay")
        duration, unit = item.params[0], item.operation.unit
        what = f"the circuit has a delay of {duration:g} {unit} on qubit {qubit}"
        if "delay" not in target:
            raise ValueError(f"This device has no delay instruction, but {what}. Remove it.")
        ticks = duration if unit == "dt" or not target.dt else round(apply_prefix(duration, unit) / target.dt)
        if ticks % step:
            raise ValueError(
                f"Delays on this device must be multiples of {step} dt, but {what}. "
                f"Write delay({max(round(ticks / step), 1) * step}, {qubit})."
            )


def _without_rzz(target: Target) -> Target:
    """Return the target without its range-limited ``rzz``, so that any angle is valid, if it has another entangler."""
    if not _OTHER_ENTANGLERS & set(target.operation_names):
        return target
    return restricted(target, lambda name, qubits: name != "rzz")


def _cleaned(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return a copy on plain registers, without final measurements, leading resets, layout or phase."""
    busy: set[Any] = set()
    kept = []
    for item in reversed(circuit.data):
        if item.name in ("measure", "barrier", "delay") and busy.isdisjoint(item.qubits):
            if item.name != "measure":
                kept.append(item)
        elif item.qubits and not item.name.startswith("save_"):  # Aer's snapshots change nothing
            kept.append(item)
            if item.name != "barrier":
                busy.update(item.qubits)
    used = sorted({circuit.find_bit(clbit).index for item in kept for clbit in item.clbits})
    plain = QuantumCircuit(circuit.num_qubits, len(used)) if used else QuantumCircuit(circuit.num_qubits)
    qubit = dict(zip(circuit.qubits, plain.qubits, strict=True))
    clbit = {circuit.clbits[old]: plain.clbits[new] for new, old in enumerate(used)}
    started: set[Any] = set()
    for item in reversed(kept):
        if item.name == "reset" and started.isdisjoint(item.qubits):
            continue
        if item.name != "barrier":
            started.update(item.qubits)
        plain._append(item.replace(qubits=[qubit[q] for q in item.qubits], clbits=[clbit[c] for c in item.clbits]))
    return plain


def to_record(prepared: Prepared) -> dict[str, Any] | None:
    """Return ``prepared`` as JSON data, or None if it holds more than standard gates with affine angles.

    A transpiler's choice of qubits follows the day's calibration. The record lets a later run, or a
    loaded model, measure the very circuit that the earlier data came from.
    """
    circuit, rows = prepared.circuit, []
    for item in circuit.data:
        if item.clbits or not (item.is_standard_gate() or item.name in ("barrier", "delay", "reset")):
            return None
        angles = [affine(value) for value in item.params]
        if None in angles or (item.name == "delay" and item.is_parameterized()):
            return None
        note = item.operation.unit if item.name == "delay" else item.label
        rows.append([item.name, [circuit.find_bit(qubit).index for qubit in item.qubits], angles, note])
    return {"qubits": circuit.num_qubits, "layout": list(prepared.layout), "instructions": rows}


def from_record(record: dict[str, Any], num_parameters: int) -> Prepared:
    """Rebuild a prepared circuit from the data that :func:`to_record` returned."""
    circuit, vector = QuantumCircuit(record["qubits"]), ParameterVector("x", num_parameters)
    for name, qubits, angles, note in record["instructions"]:
        values = [sum((slope * vector[i] for i, slope in slopes), offset) for slopes, offset in angles]
        if name == "barrier":
            operation = Barrier(len(qubits))
        elif name == "delay":
            operation = Delay(int(values[0]) if note == "dt" else values[0], note)
        else:
            operation = STANDARD[name].base_class(*values, label=note)
        circuit._append(CircuitInstruction(operation, [circuit.qubits[q] for q in qubits]))
    return Prepared(circuit, tuple(record["layout"]))
