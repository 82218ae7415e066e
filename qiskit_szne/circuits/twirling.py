"""Pauli twirling: random Paulis around each two-qubit gate that leave the circuit's operator as it is.

Folding does not amplify a coherent error in any way that extrapolates. Averaged over twirls it becomes Pauli noise,
which does. Qiskit's own twirl takes no gates with angles, and either leaves Paulis that the device lacks or merges
the one-qubit folds away.
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, QuantumCircuit, Qubit
from qiskit.quantum_info import Pauli

from .expansion import matrix_of
from .native_gates import PASSIVE, NativeGates
from .rotations import AXES

_PAIRS = list(product(range(4), repeat=2))
"""Each pair is a Pauli on each of two qubits. Bit 0 stands for X and bit 1 for Z, so products are exclusive ors."""
_MATRICES = np.array([Pauli("IXZY"[second] + "IXZY"[first]).to_matrix() for first, second in _PAIRS])


def _frames(matrix: np.ndarray, reversible: bool) -> list[tuple[int, int, int, int, bool]]:
    """Return the Paulis before and after a gate that leave it as it is or, if ``reversible``, invert it."""
    found: list[Any] = []
    for target, negated in ((matrix, False), (matrix.conj().T, True))[: 1 + reversible]:
        overlaps = np.abs(np.einsum("pij,qij->pq", matrix @ _MATRICES @ target.conj().T, _MATRICES.conj()))
        found += [(*_PAIRS[p], *_PAIRS[q], negated) for p, q in np.argwhere(overlaps > 4 - 1e-9)]
    return found


class Twirler:
    """A source of random Pauli twirls for the bound copies of one template."""

    def __init__(self, template: QuantumCircuit, gates: NativeGates) -> None:
        self._gates = gates
        tables: dict[Hashable, list[tuple[int, int, int, int, bool]]] = {}
        self._tables = {}
        for index, item in enumerate(template.data):
            if len(item.qubits) != 2 or item.name in PASSIVE:
                continue
            # Hardware may take angles of one sign only. Elsewhere a sign flip also twirls errors along the gate's axis.
            rotation = item.name in AXES and item.is_standard_gate()
            kind = item.name if rotation or (item.is_standard_gate() and not item.params) else index
            if kind not in tables:
                matrix = matrix_of(item.operation, [1.0] if rotation else None)
                tables[kind] = [] if matrix is None else _frames(matrix, rotation and not gates.has_topology)
            if len(tables[kind]) > 1:
                self._tables[index] = tables[kind]
        self._pauli = cache(self._native)

    def _native(self, pauli: int, qubit: Qubit) -> list[CircuitInstruction]:
        return [item for bit, name in ((2, "z"), (1, "x")) if pauli & bit for item in self._gates.on(name, qubit)]

    def twirled(self, circuit: QuantumCircuit, rng: np.random.Generator) -> QuantumCircuit:
        """Twirl ``circuit``, which is the bound template with anything appended. Paulis that meet are merged."""
        draws = dict(zip(self._tables, rng.random(len(self._tables)), strict=True))
        owed: dict[Qubit, int] = {}
        items: list[CircuitInstruction] = []
        for index, item in enumerate(circuit.data):
            if index in draws:
                table, (a, b) = self._tables[index], item.qubits
                first, second, after_first, after_second, negated = table[int(draws[index] * len(table))]
                items += self._pauli(owed.get(a, 0) ^ first, a) + self._pauli(owed.get(b, 0) ^ second, b)
                owed[a], owed[b] = after_first, after_second
                if negated:
                    item = item.replace(operation=item.operation.base_class(-item.params[0], label=item.label))
            elif item.name != "barrier":
                for qubit in item.qubits:
                    if pauli := owed.pop(qubit, 0):
                        items += self._pauli(pauli, qubit)
            items.append(item)
        result = circuit.copy_empty_like()
        for item in (*items, *(item for qubit, pauli in owed.items() for item in self._pauli(pauli, qubit))):
            result._append(item)
        return result
