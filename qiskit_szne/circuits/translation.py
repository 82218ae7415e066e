"""Running on a target with gates of its own, fixed angles or bounds on angles.

Such a device is shown to the rest of the library as one with Qiskit's standard gates and free angles. Circuits are
put in its own gates last of all, once they are bound, and gate by gate, so that every fold stays.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, Gate, QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Operator, Pauli
from qiskit.synthesis import OneQubitEulerDecomposer, TwoQubitBasisDecomposer, TwoQubitWeylDecomposition
from qiskit.transpiler import Target

from .expansion import STANDARD
from .gate_matching import SHAPES, GateMatcher, TargetGate, same_gate
from .noise_map import Qubits, located

Placed = list[tuple[Gate, Qubits]]

_ENTANGLERS = frozenset({"cx", "cz", "ecr", "iswap", "rxx", "ryy", "rzz", "rzx"})
"""These are the two-qubit gates in which Qiskit's transpiler can write any circuit."""
_UNIVERSAL = [{"u"}, {"u3"}, {"r"}, {"rx", "ry"}, *map(set, product(("rz", "p", "u1"), ("sx", "rx", "ry", "h")))]
_FREE_TURNS = ("rz", "rx", "r", "u", "r90")
"""A device with none of these rotations has a finite set of gates, which only the transpiler can search."""
_EULER_BASES = ("U", "RR", "ZSXX", "ZSX", "ZYZ", "ZXZ", "XYX")
_PAIRS = ["".join(pair) for pair in product("IZXY", repeat=2)]
_PAIR_MATRICES = np.array([Pauli(pair[::-1]).to_matrix() for pair in _PAIRS])
_SWAP = STANDARD["swap"].to_matrix()
_REMEMBERED = 1 << 14
"""This many translations are cached, enough for a large circuit's constant gates and for a few points."""


def pauli_frames(gate: np.ndarray, wanted: np.ndarray) -> tuple[str, str] | None:
    """Return the Paulis, first qubit first, before and after a two-qubit gate that make it ``wanted``, or None."""
    overlaps = np.abs(np.einsum("pij,qij->pq", gate @ _PAIR_MATRICES @ wanted.conj().T, _PAIR_MATRICES.conj()))
    for before, after in np.argwhere(overlaps > 3.9):
        if same_gate(_PAIR_MATRICES[after] @ gate @ _PAIR_MATRICES[before], wanted):
            return _PAIRS[before], _PAIRS[after]
    return None


class Translator:
    def __init__(self, target: Target) -> None:
        self._target = target
        operations = {name: target.operation_from_name(name) for name in sorted(target.operation_names)}
        gates = {name: op for name, op in operations.items() if isinstance(op, Gate) and 1 <= op.num_qubits <= 2}
        self._own_gates = [TargetGate(target, name, operation) for name, operation in gates.items()]
        self._standard = {own.name for own in self._own_gates if _is_standard(own)}
        self._known: dict[Any, Placed] = {}

    @classmethod
    def of(cls, target: Target) -> Translator | None:
        """Return a translator for the target, or None if Qiskit's own transpiler can serve it."""
        translator = cls(target)
        entanglers = {own.name for own in translator._own_gates if own.operation.num_qubits == 2}
        usual = len(translator._standard) == len(translator._own_gates) and not target.has_angle_bounds()
        return None if usual and (not entanglers or entanglers & _ENTANGLERS) else translator

    @property
    def _is_universal(self) -> bool:
        return any(names <= self._standard for names in _UNIVERSAL)

    @cached_property
    def _matcher(self) -> GateMatcher:
        return GateMatcher(self._own_gates)

    @cached_property
    def _stand_ins(self) -> dict[str, dict[Qubits | None, Any]]:
        """The standard gates that the target lacks, each with the errors and durations of the gates it is made of."""
        found: dict[str, dict[Qubits | None, Any]] = {}
        known = [own for own in self._own_gates if own.name not in self._matcher.opaque]
        own_gates = {width: [own.name for own in known if own.operation.num_qubits == width] for width in (1, 2)}
        if not self._is_universal and any(self._matcher.matches[shape] for shape in _FREE_TURNS):
            whole = [shape for shape in ("u", "r") if self._matcher.matches[shape]]
            places = self._places(own_gates[1])
            found = dict.fromkeys(whole[:1], places) or {"rz": dict.fromkeys(places), "sx": places, "x": places}
        served = self._places([name for name in own_gates[2] if name in self._standard & _ENTANGLERS])
        if pairs := {pair: entry for pair, entry in self._places(own_gates[2]).items() if pair not in served}:
            found["cz"] = pairs
        return found

    def _places(self, names: Sequence[str]) -> dict[Qubits | None, Any]:
        """Return the qubits where any of these gates can run, with the properties of the noisiest gate there."""
        entries = [pair for name in names for pair in self._target[name].items()]
        return dict(sorted(entries, key=lambda pair: getattr(pair[1], "error", None) or 0))

    def _target_with(self, kept: set[str]) -> Target:
        old = self._target
        timing = {name: getattr(old, name) for name in ("dt", "granularity", "pulse_alignment", "acquire_alignment")}
        new = Target(num_qubits=old.num_qubits, qubit_properties=old.qubit_properties, **timing)
        dropped = {own.name for own in self._own_gates} - kept
        for name, places in self._stand_ins.items():
            new.add_instruction(STANDARD[name], places | dict(old[name]) if name in self._standard else places)
        for name in sorted(set(old.operation_names) - dropped - self._stand_ins.keys()):
            if not isinstance(operation := old.operation_from_name(name), type):
                new.add_instruction(operation, dict(old[name]), name=name)
        return new

    @cached_property
    def plain(self) -> Target:
        """A target with every gate that :meth:`translate` accepts: the device's own, and the standard stand-ins."""
        return self._target_with({own.name for own in self._own_gates})

    @cached_property
    def to_transpile(self) -> Target:
        """The target to transpile for, which lacks the gates that :meth:`translate` makes from standard ones."""
        return self._target_with(self._standard | self._matcher.opaque)

    @cached_property
    def basis(self) -> Target:
        """A target with the gates of :attr:`to_transpile`, on any qubits."""
        basis = Target()
        for name in sorted(self.to_transpile.operation_names):
            basis.add_instruction(self.to_transpile.operation_from_name(name), name=name)
        return basis

    def translate(self, bound: QuantumCircuit) -> QuantumCircuit:
        translated = bound.copy_empty_like()
        for item, qubits in located(bound):
            gate = item.is_standard_gate() or isinstance(item.operation, Gate)
            if not gate or self._target.instruction_supported(item.name, qubits, parameters=item.params):
                translated._append(item)
                continue
            if len(self._known) > _REMEMBERED:
                self._known.clear()
            if (key := (item.name, qubits, *map(float, item.params))) not in self._known:
                self._known[key] = self._native(item.operation, qubits)
            for operation, places in self._known[key]:
                translated._append(CircuitInstruction(operation, [translated.qubits[q] for q in places]))
        return translated

    def _native(self, gate: Gate, qubits: Qubits) -> Placed:
        found = self._one_qubit(gate, qubits) if len(qubits) == 1 else self._two_qubit(gate, qubits)
        if found is None:
            raise ValueError(
                f"The device's gates must be able to make any other, but no way was found to make '{gate.name}' on "
                f"qubits {qubits} from {sorted(own.name for own in self._own_gates)}. Give the provider's own gates a "
                "matrix or a definition, or pass a backend that takes standard gates."
            )
        return found

    def _single(self, gate: Gate, qubits: Qubits) -> Gate | None:
        """Return one native gate that equals this one-qubit gate, or None."""
        found = (self._matcher.as_shape(shape, angles, qubits) for shape, *angles in _as_shapes(gate))
        return self._matcher.as_fixed(Operator(gate).data, qubits) or next(filter(None, found), None)

    def _one_qubit(self, gate: Gate, qubits: Qubits) -> Placed | None:
        if (single := self._single(gate, qubits)) is not None:
            return [(single, qubits)]
        matrix = Operator(gate).data
        ways = [[item.operation for item in OneQubitEulerDecomposer(basis)(matrix)] for basis in _EULER_BASES]
        ways.append([turn for step in ways[_EULER_BASES.index("ZXZ")] for turn in _with_hadamards(step)])
        theta, phi, lam = OneQubitEulerDecomposer("ZYZ").angles(matrix)
        ways.append([SHAPES["r90"](-lam), SHAPES["r180"]((phi - lam - theta) / 2), SHAPES["r90"](phi)])
        for way in sorted(ways, key=lambda way: sum(step.name != "rz" for step in way)):
            natives = [self._single(step, qubits) for step in way]
            if all(native is not None for native in natives):
                return [(native, qubits) for native in natives]
        return None

    def _entanglers(self, gate: Gate, qubits: Qubits) -> Iterator[tuple[Gate, Qubits, np.ndarray]]:
        """Yield the native gates on the pair that may serve for ``gate``, each with its matrix on ``qubits``."""
        own = float(gate.params[0]) if len(gate.params) == 1 else math.pi / 2
        near = abs(math.remainder(own, math.pi))
        for order, turn in ((qubits, np.eye(4)), (qubits[::-1], _SWAP)):
            for fixed, native, matrix in self._matcher.fixed:
                if len(matrix) == 4 and fixed.is_allowed(native, order):
                    yield native, order, turn @ matrix @ turn
            for shape, size, sign in product(SHAPES, (near, math.pi / 2, math.pi, math.pi / 4), (1, -1)):
                wide = shape in STANDARD and STANDARD[shape].num_qubits == 2
                if wide and (found := self._matcher.as_shape(shape, [sign * size], order)) is not None:
                    yield found, order, turn @ SHAPES[shape](sign * size).to_matrix() @ turn

    def _two_qubit(self, gate: Gate, qubits: Qubits) -> Placed | None:
        """Write a gate with one native entangler if Paulis around it will do, else with the fewest; None if none do."""
        wanted, candidates = Operator(gate).data, []
        for native, order, matrix in self._entanglers(gate, qubits):
            if (frames := pauli_frames(matrix, wanted)) is not None:
                before, after = (
                    [(STANDARD[p.lower()], (q,)) for p, q in zip(frame, qubits, strict=True) if p != "I"]
                    for frame in frames
                )
                return self._with_native_turns([*before, (native, order), *after])
            candidates.append((native, order, matrix))
        ways = []
        for repeats, (native, order, matrix) in product((1, 2), candidates):
            weyl = TwoQubitWeylDecomposition(basis := np.linalg.matrix_power(matrix, repeats))
            if math.isclose(weyl.a, math.pi / 4) and abs(weyl.c) < 1e-9:  # three of these make any gate
                steps: Placed = []
                for item, places in located(TwoQubitBasisDecomposer(UnitaryGate(basis))(wanted, approximate=False)):
                    steps += (
                        [(native, order)] * repeats if len(places) == 2 else [(item.operation, (qubits[places[0]],))]
                    )
                ways.append(steps)
        fewest = min(ways, key=lambda steps: sum(len(places) == 2 for _, places in steps), default=None)
        return None if fewest is None else self._with_native_turns(fewest)

    def _with_native_turns(self, steps: Placed) -> Placed:
        return [part for step in steps for part in (self._native(*step) if len(step[1]) == 1 else [step])]


def _is_standard(own: TargetGate) -> bool:
    """Return whether a target's gate is Qiskit's gate of that name, with all of its angles free."""
    standard = STANDARD.get(own.name)
    same = standard is not None and own.operation.base_class is standard.base_class
    return same and len(own.free) == len(own.operation.params)


def _with_hadamards(step: Gate) -> list[Gate]:
    return [STANDARD["h"], SHAPES["rz"](*step.params), STANDARD["h"]] if step.name == "rx" else [step]


def _as_shapes(gate: Gate) -> list[tuple[Any, ...]]:
    """Return the ways to write a standard one-qubit gate as one of ``SHAPES``, each as a name and its angles."""
    name, angles = gate.name, [float(angle) for angle in gate.params] if gate.name in STANDARD else []
    if name in ("x", "sx", "y"):
        name, angles = ("ry" if name == "y" else "rx"), [math.pi / 2 if name == "sx" else math.pi]
    shapes: list[tuple[Any, ...]] = [(name, *angles)] if name in SHAPES and angles else []
    if name in ("rx", "ry", "r") and angles:
        theta, phi = math.remainder(angles[0], 2 * math.pi), angles[1] if name == "r" else math.pi / 2 * (name == "ry")
        theta, phi = abs(theta), phi + math.pi * (theta < 0)
        shapes.append(("r", theta, phi))
        shapes += [(shape, phi) for shape, own in (("r90", math.pi / 2), ("r180", math.pi)) if abs(theta - own) < 1e-10]
    return shapes
