"""Which fused gates a Pauli term meets on its way back through a circuit, and in which order to take them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache

from ..paulis import bits
from .fusion import FusedGate


def gates_met(start: Mapping[int, int], gates: Sequence[FusedGate]) -> list[FusedGate]:
    """Return the gates that can act on a term, latest first. ``start`` has its base-4 digit on each qubit.

    The letters that a path can have on each qubit are tracked as a set of four bits. A gate that commutes with all of
    them brings in no new qubit, so the result is narrower than the light cone of the circuit's wiring.
    """
    possible = {qubit: 1 << digit for qubit, digit in start.items()}
    met = []
    for gate in reversed(gates):
        if possible.keys().isdisjoint(gate.qubits):
            continue
        met.append(gate)
        earlier = _letters_before(gate.pattern, tuple(possible.pop(qubit, 1) for qubit in gate.qubits))
        possible.update((qubit, found) for qubit, found in zip(gate.qubits, earlier, strict=True) if found > 1)
    return met


def narrow_order(gates: Sequence[FusedGate]) -> list[FusedGate]:
    """Reorder gates, given latest first, so that few qubits are under way at once.

    Once a qubit's earliest gate is taken, paths that do not end diagonal on it are gone, and those that differ only on
    it are one. So the qubit with the fewest gates in the way is always finished next.
    """
    needs: dict[int, int] = {}
    for index, gate in enumerate(gates):
        needed = 1 << index
        for qubit in gate.qubits:
            needed |= needs.get(qubit, 0)
        needs.update(dict.fromkeys(gate.qubits, needed))
    ordered, waiting = [], list(needs.values())
    while waiting:
        taken = min(waiting, key=int.bit_count)
        ordered += [gates[index] for index in bits(taken)]
        waiting = [left for needed in waiting if (left := needed & ~taken)]
    return ordered


@lru_cache(maxsize=4096)
def _letters_before(pattern: tuple[tuple[int, int], ...], after: tuple[int, ...]) -> tuple[int, ...]:
    """Return the set of letters that each of a gate's qubits can have before it, given the sets after it."""
    before = [0] * len(after)
    for row, column in pattern:
        if all(letters >> (row >> 2 * i & 3) & 1 for i, letters in enumerate(after)):
            before = [letters | 1 << (column >> 2 * i & 3) for i, letters in enumerate(before)]
    return tuple(before)
