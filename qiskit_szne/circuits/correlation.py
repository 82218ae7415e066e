"""Which terms, measured in the same shots, can have correlated noise."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from itertools import combinations
from operator import or_

from qiskit import QuantumCircuit

from ..paulis import Term, support

_MAX_PAIRS = 2048


def related_pairs(
    circuit: QuantumCircuit, layout: Sequence[int], terms: Sequence[Term]
) -> list[tuple[int, int]] | None:
    """The pairs of terms whose pasts share a qubit; None if there are too many to measure."""
    past = [1 << qubit for qubit in range(circuit.num_qubits)]
    for item in circuit.data:
        if len(item.qubits) > 1 and item.name != "barrier":
            qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
            joined = reduce(or_, (past[qubit] for qubit in qubits))
            for qubit in qubits:
                past[qubit] = joined
    pasts = [reduce(or_, (past[layout[qubit]] for qubit in support(term))) for term in terms]
    pairs = []
    for i, j in combinations(range(len(terms)), 2):
        if pasts[i] & pasts[j]:
            pairs.append((i, j))
            if len(pairs) > _MAX_PAIRS:
                return None
    return pairs
