"""A circuit with its rotations at Clifford angles, where a Pauli term has the known value 1, -1 or 0."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, cached_property, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction, ParameterVector
from qiskit.circuit.library import RZGate

from ..paulis import Term, support
from ..surrogates.features import Angle
from .angles import affine, evaluate
from .expansion import STANDARD, matrix_of
from .native_gates import PASSIVE, NativeGates
from .noise_map import STATE_SETTERS, Qubits, noise_key
from .preparation import Prepared

_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]]])
"""A letter is the index of I, X, Z or Y, so its low bit stands for X. A gate's code has two bits for each qubit."""
_EIGHTH_TURNS = {"t": math.pi / 4, "tdg": -math.pi / 4}


class _Action(NamedTuple):
    """What a gate makes of each Pauli that passes it backwards, by the quarter turns of its angles and the code.

    A sign is 0 where the image is no single Pauli. ``branches`` has, for each angle, whether a quarter turn matters.
    """

    images: np.ndarray
    signs: np.ndarray
    branches: np.ndarray

    @classmethod
    def of(cls, matrices: Sequence[np.ndarray]) -> _Action:
        """Return the action of a gate with these matrices. Its first angle's turns count fastest."""
        width, angles = len(matrices[0]).bit_length() - 1, (len(matrices).bit_length() - 1) // 2
        paulis = np.array([reduce(np.kron, each) for each in product(_PAULIS, repeat=width)])
        moved = np.array([matrix.conj().T @ paulis @ matrix for matrix in matrices])
        overlaps = np.einsum("gpij,qji->gpq", moved, paulis).real.reshape(-1, len(paulis)) / 2**width
        images, largest = np.abs(overlaps).argmax(axis=1), np.abs(overlaps).max(axis=1)
        signs = np.isclose(largest, 1, rtol=0, atol=1e-10) * np.sign(overlaps[np.arange(len(images)), images])
        turned = np.arange(len(images)) ^ len(paulis) << 2 * np.arange(angles)[:, None]
        return cls(images.astype(np.uint8), signs.astype(np.int8), images[turned] != images)


class _Step(NamedTuple):
    """A gate, and the ``slots`` that are its angles. ``rates`` are those of its listed noise, if that is lopsided."""

    action: _Action
    qubits: Qubits
    slots: range
    rates: np.ndarray | None


class Traced(NamedTuple):
    """Some terms in some Clifford circuits, as ``(circuits, terms)`` arrays.

    Attributes:
        values: Their exact values.
        branches: With a first axis over the slots, whether a quarter turn there would change a term's Pauli path.
        foretold: The logarithm of the share of a value that extrapolation leaves, by the device's listed errors.
    """

    values: np.ndarray
    branches: np.ndarray
    foretold: np.ndarray


@cache
def _turning(name: str) -> tuple[float, _Action]:
    """Return the angle that counts as a quarter turn of a standard gate, which is π for a controlled rotation."""
    gate = STANDARD[name]
    for unit in (math.pi / 2, math.pi):
        grid = product(unit * np.arange(4), repeat=len(gate.params))
        if (action := _Action.of([gate.base_class(*angles[::-1]).to_matrix() for angles in grid])).signs.all():
            break
    return unit, action


@cache
def _fixed(name: str, *angles: float) -> _Action:
    return _Action.of([STANDARD[name].base_class(*angles).to_matrix()])


def _passive(name: str) -> _Action:
    """Return the action on one qubit of what has no matrix. Only the identity passes an unknown channel."""
    images, signs = {"measure": ([0, 0, 2, 0], [1, 0, 1, 0]), "reset": ([0] * 4, [1, 0, 1, 0])}.get(
        name, ([0] * 4, [1, 0, 0, 0])
    )
    return _Action(np.array(images, np.uint8), np.array(signs, np.int8), np.zeros((0, 4), bool))


class CliffordForm:
    """A prepared circuit in which every angle that is not Clifford is a *slot*, to be set in quarter turns.

    Attributes:
        units: The angle of a quarter turn in each slot.
        refusal: Why the circuit has no such form, if it has none.
    """

    def __init__(self, prepared: Prepared, gates: NativeGates) -> None:
        self._prepared, self._gates, self.refusal = prepared, gates, ""
        known = [self._read(item, qubits) for item, qubits in prepared.tape.distinct]
        self._items, self._steps = [item for item, _, _ in known], list[_Step]()
        units, self._numbers, distinct = list[float](), list[int](), dict[Any, int]()
        for number in prepared.tape.order:
            item, unit, steps = known[number]
            slots = range(len(units), len(units) + len(item.params) * bool(unit))
            self._steps += [step._replace(slots=slots) for step in steps]
            self._numbers += [distinct.setdefault((number, i), len(distinct)) for i in range(len(slots))]
            units += [unit] * len(slots)
        self.units, self._is_free = np.array(units), [bool(unit) for _, unit, _ in known]
        self._angles = [affine(value := self._items[number].params[i]) or value for number, i in distinct]

    def _read(self, item: CircuitInstruction, qubits: Qubits) -> tuple[CircuitInstruction, float, list[_Step]]:
        """Return the instruction that references have for ``item``, its quarter turn if it has slots, and its steps."""
        gates, unit, key = self._gates, 0.0, noise_key(item)
        if item.name in _EIGHTH_TURNS and "rz" in gates.names:  # Its label brings the noise of the gate that it was.
            label = key if gates.noise and key in gates.noise.keys else None
            item = item.replace(operation=RZGate(_EIGHTH_TURNS[item.name], label=label))
        if item.is_parameterized() and not item.is_standard_gate():
            self.refusal = f"'{item.name}' has a parameter that is no angle"
        if item.name in ("barrier", "delay") or not qubits or self.refusal:
            return item, unit, []
        if not item.is_standard_gate():
            whole = item.name in PASSIVE | STATE_SETTERS or len(qubits) > 2
            if whole or (matrix := matrix_of(item.operation)) is None:
                return item, unit, [_Step(_passive(item.name), (qubit,), range(0), None) for qubit in qubits]
            action = _Action.of([matrix])
        elif item.is_parameterized() or not (action := _fixed(item.name, *map(float, item.params))).signs.all():
            unit, action = _turning(item.name) if item.params else (0.0, _fixed(item.name))
        is_folded = len(qubits) > 1 or not gates.merges_single_qubit_gates
        error = gates.errors.of(key, qubits) if gates.errors and is_folded else None
        rates = np.array(error.by_pauli) if error and error.by_pauli else None
        return item, unit, [_Step(action, qubits, range(0), rates)]

    @cached_property
    def untied(self) -> Prepared:
        """The circuit with a parameter of its own in each slot."""
        tape, slots = self._prepared.tape, iter(ParameterVector("slot", len(self.units)))
        circuit = tape.frame.copy()
        circuit.global_phase = 0
        for number in tape.order:
            item = self._items[number]
            if self._is_free[number]:
                angles = [next(slots) for _ in item.params]
                item = item.replace(operation=item.operation.base_class(*angles, label=item.label))
            circuit._append(item)
        return Prepared(circuit, self._prepared.layout)

    @property
    def size(self) -> int:
        """The number of steps that :meth:`trace` takes."""
        return len(self._steps)

    @property
    def is_lopsided(self) -> bool:
        """Whether the listed errors of some gate damp some Paulis more than others."""
        return any(step.rates is not None for step in self._steps)

    def turns_at(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(points, slots)`` angles of the user's circuit, in quarter turns."""
        return evaluate(self._angles, points)[:, self._numbers] / self.units

    @property
    def slots(self) -> list[Angle]:
        """What :meth:`turns_at` evaluates, in a form that a file can hold. An angle that is not affine is NaN."""
        known = [angle if isinstance(angle, tuple) else ((), math.nan) for angle in self._angles]
        pairs = ((known[number], unit) for number, unit in zip(self._numbers, self.units.tolist(), strict=True))
        return [(tuple((i, slope / unit) for i, slope in slopes), offset / unit) for (slopes, offset), unit in pairs]

    def trace(self, turns: np.ndarray, terms: Sequence[Term]) -> Traced:
        """Follow terms on the user's qubits back through the circuits that have these ``(circuits, slots)`` turns.

        A gate's noise follows it in the inverse too, where it meets the Pauli of before the gate. At the factor λ it so
        acts (λ + 1) / 2 times on the Pauli after the gate and (λ - 1) / 2 times on the one before, which is not zero
        at λ = 0.
        """
        shape, turns = (len(turns), len(terms)), (turns % 4).astype(np.intp)
        letters = np.zeros((self._prepared.circuit.num_qubits, *shape), np.uint8)
        for column, (x, z) in enumerate(terms):
            for qubit in support((x, z)):
                letters[self._prepared.layout[qubit], :, column] = (x >> qubit & 1) + 2 * (z >> qubit & 1)
        values, foretold, branches = np.ones(shape, np.int8), np.zeros(shape), np.zeros((len(self.units), *shape), bool)
        for action, qubits, slots, rates in reversed(self._steps):
            codes = letters[qubits[0]].astype(np.intp)
            for place, qubit in enumerate(qubits[1:], 1):
                codes |= letters[qubit] << 2 * place
            rows = codes
            for place, slot in enumerate(slots, len(qubits)):
                rows = rows | turns[:, slot, None] << 2 * place
            if slots:
                branches[slots.start : slots.stop] = action.branches.take(rows, axis=1)
            values *= action.signs.take(rows)
            images = action.images.take(rows)
            for place, qubit in enumerate(qubits):
                letters[qubit] = images >> 2 * place & 3
            if rates is not None:
                foretold += (rates.take(images) - rates.take(codes)) / 2
        return Traced(values * ~(letters & 1).any(axis=0), branches, foretold)
