"""A circuit as its distinct instructions and their order.

Time evolution repeats a thousand instructions hundreds of times, and folding multiplies that. Reading an instruction
from a ``QuantumCircuit``, or adding one to it, takes microseconds, so the work is done once for each distinct one.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from qiskit.circuit import CircuitInstruction, QuantumCircuit

from .noise_map import Qubits, located

Located = tuple[CircuitInstruction, Qubits]


@dataclass(frozen=True, eq=False)
class Tape:
    """The circuit that has ``distinct[i]`` for each i of ``order``. ``frame`` is that circuit with no instructions.

    The distinct instructions are listed as they first appear, each with the indices of its qubits.
    """

    frame: QuantumCircuit
    distinct: list[Located]
    order: list[int]

    @classmethod
    def of(cls, circuit: QuantumCircuit | Tape) -> Tape:
        if isinstance(circuit, Tape):
            return circuit
        numbers, distinct, order = dict[Hashable, int](), list[Located](), list[int]()
        for item, qubits in located(circuit):
            # Angles count by their text, which tells 0.0 from -0.0. Only standard gates are ever taken for equal.
            key = (item.name, item.label, qubits, *map(str, item.params)) if item.is_standard_gate() else len(order)
            order.append(numbers.setdefault(key, len(numbers)))
            if len(numbers) > len(distinct):
                distinct.append((item, qubits))
        return cls(circuit.copy_empty_like(), distinct, order)

    @classmethod
    def of_some(cls, frame: QuantumCircuit, items: Sequence[Located], order: list[int]) -> Tape:
        """Return the tape of ``items[i]`` for each i of ``order``, which need not use them all."""
        numbers = {old: new for new, old in enumerate(dict.fromkeys(order))}
        return cls(frame, [items[old] for old in numbers], list(map(numbers.__getitem__, order)))

    def __len__(self) -> int:
        return len(self.order)

    def __iter__(self) -> Iterator[Located]:
        return map(self.distinct.__getitem__, self.order)

    @cached_property
    def names(self) -> set[str]:
        return {item.name for item, _ in self.distinct}

    @cached_property
    def circuit(self) -> QuantumCircuit:
        circuit = self.frame.copy()
        for item, _ in self:
            circuit._append(item)
        return circuit

    def where(self, test: Callable[[CircuitInstruction], bool]) -> list[int]:
        """Return the positions in the circuit of the instructions that pass the test."""
        passes = [test(item) for item, _ in self.distinct]
        return [position for position, number in enumerate(self.order) if passes[number]]

    def each_once(self) -> QuantumCircuit:
        """Return a circuit of the distinct instructions."""
        return Tape(self.frame, self.distinct, [*range(len(self.distinct))]).circuit


class Levels(Sequence[QuantumCircuit]):
    """The circuits of some ``tapes``, each of which is built when it is first asked for."""

    def __init__(self, tapes: Sequence[Tape]) -> None:
        self.tapes = tapes

    def __len__(self) -> int:
        return len(self.tapes)

    def __getitem__(self, level: Any) -> Any:
        return Levels(self.tapes[level]) if isinstance(level, slice) else self.tapes[level].circuit
