"""Recognising circuits that repeat the same layers a growing number of times."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
from qiskit.circuit import ParameterExpression, QuantumCircuit

from ..paulis import Term, letters, make_term, support
from ..seeding import digest
from ..shots.rule import TOLERANCE
from .folding import entangles
from .noise_map import located


@dataclass(frozen=True, eq=False)
class Layers:
    """What a circuit has in common with those of other depths, whether it was transpiled or not.

    Attributes:
        key: A hash of its parameters' number, of each qubit's gates before it is first entangled, and of each qubit's
            partners in the order that it first meets them.
        depth: Its number of entangling gates.
        angles: Its distinct angles, with the parameters at some fixed values.
        repeated: Those that a deeper circuit of the series must have too. A transpiler merges the first and the last
            gates in ways of their own, so of a transpiled circuit these are the middle third's.
        qubits: Where each of the user's qubits ends, if the circuit was transpiled.
        load: The entangling gates that run for each one of ``depth``. Routing and synthesis make it differ by depth.
    """

    key: str
    depth: int
    angles: np.ndarray
    repeated: np.ndarray
    qubits: list[int] | None
    load: float = 1.0

    @classmethod
    def of(cls, circuit: QuantumCircuit, flat: QuantumCircuit, order: Sequence[int]) -> Layers | None:
        """Return the layers of a circuit, or None if nothing entangles. ``flat`` has its custom gates written out.

        ``order`` says where each of the family's parameters stands among the circuit's.
        """
        qubits = None if circuit.layout is None else list(circuit.layout.final_index_layout())
        own, parameters = {qubit: number for number, qubit in enumerate(qubits or ())}, list(circuit.parameters)
        point = {parameters[place]: 1 / math.sqrt(2 + number) for number, place in enumerate(order)}

        @cache
        def number_of(value: Any) -> float:
            if isinstance(value, ParameterExpression):
                value = value.bind({each: point[each] for each in value.parameters}).numeric()
            return round(abs(complex(value).real), 7)

        partners, depth = defaultdict[int, dict[int, None]](dict), 0
        starts, wires = defaultdict[int, list[Any]](list), defaultdict[int, list[float]](list)
        for item, where in located(flat):
            if item.name in ("barrier", "delay", "measure") or not where:
                continue
            numbers = [own.get(qubit, ~qubit) for qubit in where] if qubits else where
            given: list[Any] = [value for value in item.params if isinstance(value, Real | ParameterExpression)]
            angles = list(map(number_of, given))
            wires[numbers[0]] += angles
            if entangles(item):
                depth += 1
                for number in numbers:
                    partners[number] |= dict.fromkeys(numbers)
            elif numbers[0] not in partners:
                starts[numbers[0]] += [item.name, *angles]
        if not depth:
            return None
        graph = sorted((number, list(others)) for number, others in partners.items())
        everywhere = np.unique([angle for wire in wires.values() for angle in wire])
        middle = np.unique([angle for wire in wires.values() for angle in wire[len(wire) // 3 : -len(wire) // 3]])
        key = digest(len(order), graph, sorted((number, own) for number, own in starts.items() if number in partners))
        return cls(key, depth, everywhere, middle if qubits else everywhere, qubits)

    def is_part_of(self, deeper: Layers) -> bool:
        """Return whether the other circuit has the same layers. Far more gates for each mean another synthesis."""
        alike = self.key == deeper.key and 1 / TOLERANCE < self.load / deeper.load < TOLERANCE
        return alike and bool(np.isin(self.repeated, deeper.angles).all())

    def as_written(self, term: Term) -> Term:
        """Return a term on the qubits that the user wrote it for, before any layout."""
        if self.qubits is None:
            return term
        spare = len(self.qubits)  # A qubit that the transpiler has added is named after those of the user.
        return make_term(
            letters(term), (self.qubits.index(q) if q in self.qubits else spare + q for q in support(term))
        )

    def as_run(self, term: Term) -> Term:
        """Undo :meth:`as_written`."""
        if self.qubits is None:
            return term
        spare = len(self.qubits)
        return make_term(letters(term), (self.qubits[q] if q < spare else q - spare for q in support(term)))
