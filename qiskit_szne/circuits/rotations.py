"""A circuit as a list of Pauli rotations, with its Clifford gates commuted to the end.

Signs are dropped throughout. The result tells which features a term can have, never their weights.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from qiskit.circuit import ParameterExpression, QuantumCircuit

from ..paulis import Term, bits, support
from ..surrogates.features import Angle
from .angles import affine, canonical

AXES = {"rx": "X", "ry": "Y", "rz": "Z", "p": "Z", "u1": "Z"} | {
    name: name[1:].upper() for name in ("rxx", "ryy", "rzz", "rzx")
}
_QUARTER_TURNS = {
    **dict.fromkeys(("id", "x", "y", "z", "barrier", "delay", "global_phase"), ()),
    **dict.fromkeys(("s", "sdg"), ("Z",)),
    **dict.fromkeys(("sx", "sxdg"), ("X",)),
    "h": ("Y",),
    "cx": ("ZI", "IX", "ZX"),
    "cz": ("ZI", "IZ", "ZZ"),
    "ecr": ("ZX",),
}


@dataclass(frozen=True)
class Rotation:
    """A rotation about ``axis`` by ``angles[angle]``, or by a fixed angle if ``angle`` is None.

    ``swapped`` says that the gate's angle is a quarter turn off, which exchanges cos and sin.
    """

    axis: Term
    angle: int | None
    swapped: bool = False


class RotationForm:
    """The rotations of a circuit in time order, as seen from its initial state.

    Attributes:
        angles: The distinct parametrised angles; an expression where one is not affine.
        touching: For each qubit, the rotations whose axis acts on it.
        opaque: Whether the circuit has a gate whose action is unknown.
        errors: For the gates that are ``faulty``, the X and the Z of their qubits, by the number of rotations before.
    """

    def __init__(self, circuit: QuantumCircuit, faulty: Callable[[str, tuple[int, ...]], bool] | None = None) -> None:
        self.errors: dict[int, list[Term]] = defaultdict(list)
        self.rotations: list[Rotation] = []
        self.angles: list[Angle | ParameterExpression] = []
        self.touching: dict[int, list[int]] = defaultdict(list)
        self.opaque = False
        self._numbers: dict[Any, int] = {}
        self._x: list[Term] = []
        self._z: list[Term] = []
        self._read(circuit, [self._fresh_qubit() for _ in circuit.qubits], faulty)

    @property
    def is_trigonometric(self) -> bool:
        """Whether every expectation value is a trigonometric polynomial in the parameters."""
        return not self.opaque and all(isinstance(angle, tuple) for angle in self.angles)

    def pull_back(self, term: Term, qubits: Sequence[int]) -> Term:
        """Return a term on ``qubits``, moved back through all Clifford gates so far to the start of the circuit."""
        x = z = 0
        for images, mask in ((self._x, term[0]), (self._z, term[1])):
            for bit in bits(mask):
                x ^= images[qubits[bit]][0]
                z ^= images[qubits[bit]][1]
        return x, z

    def _fresh_qubit(self) -> int:
        qubit = len(self._x)
        self._x.append((1 << qubit, 0))
        self._z.append((0, 1 << qubit))
        return qubit

    def _read(
        self,
        circuit: QuantumCircuit,
        wires: Sequence[int],
        faulty: Callable[[str, tuple[int, ...]], bool] | None = None,
    ) -> None:
        wire = dict(zip(circuit.qubits, wires, strict=True))
        for item in circuit.data:
            name, qubits = item.name, [wire[qubit] for qubit in item.qubits]
            if faulty is not None and faulty(name, tuple(qubits)):
                self.errors[len(self.rotations)] += [images[q] for q in qubits for images in (self._x, self._z)]
            if name in _QUARTER_TURNS:
                for axis in _QUARTER_TURNS[name]:
                    self._rotate(axis, qubits, math.pi / 2)
            elif name in AXES:
                self._rotate(AXES[name], qubits, item.params[0])
            elif name in ("u", "u3"):
                for axis, which in zip("ZYZ", (2, 0, 1), strict=True):
                    self._rotate(axis, qubits, item.params[which])
            elif name == "measure":  # a copy onto a qubit that nobody looks at
                pair = [qubits[0], self._fresh_qubit()]
                for axis in _QUARTER_TURNS["cx"]:
                    self._rotate(axis, pair, math.pi / 2)
            elif name == "reset":
                fresh = self._fresh_qubit()
                self._x[qubits[0]], self._z[qubits[0]] = self._x[fresh], self._z[fresh]
            elif (definition := item.operation.definition) is not None:
                self._read(definition, qubits)
            else:
                self.opaque = True

    def _rotate(self, paulis: str, qubits: Sequence[int], value: Any) -> None:
        local = (
            sum((letter in "XY") << i for i, letter in enumerate(paulis)),
            sum((letter in "ZY") << i for i, letter in enumerate(paulis)),
        )
        axis = self.pull_back(local, qubits)
        linear = affine(value)
        angle, swapped = (value, False) if linear is None else canonical(linear)
        if linear is not None and angle == ((), 0.0):
            if swapped:
                self._quarter_turn(local, qubits, axis)
            return
        number = None
        if linear is None or linear[0]:
            number = self._numbers.setdefault(str(value) if linear is None else angle, len(self.angles))
            if number == len(self.angles):
                self.angles.append(angle)
        for qubit in support(axis):
            self.touching[qubit].append(len(self.rotations))
        self.rotations.append(Rotation(axis, number, swapped))

    def _quarter_turn(self, local: Term, qubits: Sequence[int], axis: Term) -> None:
        for images, mask in ((self._x, local[1]), (self._z, local[0])):
            for bit in bits(mask):
                x, z = images[qubits[bit]]
                images[qubits[bit]] = (x ^ axis[0], z ^ axis[1])
