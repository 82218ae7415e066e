"""Expectation values by Pauli propagation: each term goes backwards through the circuit as a sum of Pauli paths."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
from qiskit.circuit import QuantumCircuit
from scipy.sparse import csr_array

from ..paulis import Term, letters, support
from .contraction_order import gates_met, narrow_order
from .fusion import FusedGate, GateError, NoisyGates

_MOST_PATHS = 1_000_000
"""A term may have at most this many Pauli paths at once, at which each gate takes tenths of a second for each point."""
_MOST_WEIGHTS = 1 << 22
"""Points are taken in halves where a gate would make more weights than this, which keeps an array to 32 MB."""
_MOST_POINTS = 256
"""Gates are fused for this many points at once. A two-qubit gate with parameters then takes half a megabyte."""


def propagated_values(
    circuit: QuantumCircuit,
    terms: Sequence[Term],
    points: np.ndarray,
    *,
    error_of: GateError = lambda name, qubits: 0.0,
    negligible: float = 0.0,
) -> np.ndarray:
    """Return the expectation values of Pauli terms, with shape ``(points, terms)``.

    Args:
        circuit: A circuit of standard gates, with parameters only in Pauli rotations.
        terms: The Pauli terms.
        points: The parameter values, with shape ``(points, parameters)``.
        error_of: The infidelity of the depolarising noise after each gate. By default there is none.
        negligible: A path is dropped once its weight is no larger than this at any point.

    Raises:
        ValueError: If the circuit has another kind of instruction, or a term has too many paths.
    """
    noisy, values = NoisyGates.of(circuit, error_of), np.empty((len(points), len(terms)))
    for first in range(0, len(points), _MOST_POINTS):
        batch = slice(first, first + _MOST_POINTS)
        gates = noisy.fused(points[batch])
        for column, term in enumerate(terms):
            start = dict(zip(support(term), map("IXYZ".index, letters(term)), strict=True))
            moves = _moves(start, narrow_order(gates_met(start, gates)))
            words = 1 + max((word for move in moves for word, _ in move.places), default=0)
            paths = _Paths(np.zeros((words, 1), dtype=np.int64), np.ones((1, 1)))
            values[batch, column] = _summed(paths, moves, np.arange(len(points[batch])), negligible)
    return values


@dataclass(frozen=True)
class _Move:
    """A gate, the word and shift of each of its qubits in a path's key, and the term's letters that enter here."""

    gate: FusedGate
    places: list[tuple[int, int]]
    entering: int


def _moves(start: Mapping[int, int], gates: Sequence[FusedGate]) -> list[_Move]:
    """Give each qubit a place in the keys from its first move to its last, so that one word is mostly enough."""
    last = {qubit: gate for gate in gates for qubit in gate.qubits}
    unused = ((word, shift) for word in count() for shift in range(0, 62, 2))  # The sign bit stays clear.
    freed: list[tuple[int, int]] = []
    place: dict[int, tuple[int, int]] = {}
    moves = []
    for gate in gates:
        entering = 0
        for i, qubit in enumerate(gate.qubits):
            if qubit not in place:
                place[qubit] = freed.pop() if freed else next(unused)
                entering |= start.get(qubit, 0) << 2 * i
        moves.append(_Move(gate, [place[qubit] for qubit in gate.qubits], entering))
        freed += [place[qubit] for qubit in gate.qubits if last[qubit] is gate]
    return moves


@dataclass(frozen=True)
class _Paths:
    """A sum of Paulis. ``keys`` has shape ``(words, paths)``, and ``weights`` ``(paths, points)`` or ``(paths, 1)``."""

    keys: np.ndarray
    weights: np.ndarray

    def rows(self, move: _Move) -> np.ndarray:
        """Return each path's Pauli on the qubits of a gate."""
        rows = np.full(len(self.weights), move.entering)
        for i, (word, shift) in enumerate(move.places):
            rows |= (self.keys[word] >> shift & 3) << 2 * i
        return rows

    def before(self, move: _Move, rows: np.ndarray, points: np.ndarray, negligible: float) -> _Paths:
        """Return the paths before a gate, at the points with these indices. Equal Paulis are merged."""
        gate, values = move.gate, _at(move.gate.values, points)
        # Most paths are the identity on most gates. They stay as they are, unless a preparation brings others to them.
        bypassed = gate.merges and not gate.prepares and not move.entering
        moving = np.flatnonzero(rows) if bypassed else np.arange(len(rows))
        counts = gate.counts[rows[moving]]
        parents = np.repeat(moving, counts)
        entries = np.arange(len(parents)) + np.repeat(gate.counts.cumsum()[rows[moving]] - counts.cumsum(), counts)
        keys, changes = self.keys.take(parents, axis=1), gate.columns ^ gate.rows ^ move.entering
        for i, (word, shift) in enumerate(move.places):
            keys[word] ^= ((changes >> 2 * i & 3) << shift)[entries]
        if not gate.merges or len(parents) < 2:
            moved = _Paths(keys, self.weights.take(parents, axis=0) * values.take(entries, axis=0))
        else:
            order = np.lexsort(keys) if len(keys) > 1 else keys[0].argsort()
            keys = keys.take(order, axis=1)
            bounds = np.flatnonzero(np.concatenate([[True], (keys[:, 1:] != keys[:, :-1]).any(axis=0), [True]]))
            weights = _merged(self.weights, parents[order], values, entries[order], bounds)
            kept = np.flatnonzero(np.einsum("ij->i", np.abs(weights) > negligible))  # This is a quicker any(axis=1).
            moved = _Paths(keys.take(bounds[kept], axis=1), weights.take(kept, axis=0))
        return moved if len(moving) == len(rows) else self._joined(np.flatnonzero(rows == 0), moved)

    def _joined(self, own: np.ndarray, other: _Paths) -> _Paths:
        """Return the paths with the indices ``own``, followed by the other paths."""
        weights = np.empty((len(own) + len(other.weights), other.weights.shape[1]))
        source = np.broadcast_to(self.weights, (len(self.weights), weights.shape[1]))
        source.take(own, axis=0, out=weights[: len(own)], mode="clip")  # The default mode would copy twice.
        weights[len(own) :] = other.weights
        return _Paths(np.hstack([self.keys.take(own, axis=1), other.keys]), weights)


def _merged(
    weights: np.ndarray, parents: np.ndarray, values: np.ndarray, entries: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """Return the sums of ``weights[parents] * values[entries]`` between neighbouring ``bounds``."""
    if values.shape[1] == 1:
        return csr_array((values[entries, 0], parents, bounds), shape=(len(bounds) - 1, len(weights))) @ weights
    products = values.take(entries, axis=0)
    products *= weights.take(parents, axis=0)
    return csr_array((np.ones(len(parents)), np.arange(len(parents)), bounds)) @ products


def _summed(paths: _Paths, moves: Sequence[_Move], points: np.ndarray, negligible: float) -> np.ndarray:
    """Return what the paths add up to after the moves, at the points with these indices."""
    for done, move in enumerate(moves):
        rows = paths.rows(move)
        if not rows.any():
            continue
        width = max(paths.weights.shape[1], min(move.gate.values.shape[1], len(points)))
        if width > 1 and move.gate.counts[rows].sum() * width > _MOST_WEIGHTS:
            halves = np.array_split(np.arange(len(points)), 2)
            parts = ((_Paths(paths.keys, _at(paths.weights, half)), points[half]) for half in halves)
            return np.concatenate([_summed(part, moves[done:], own, negligible) for part, own in parts])
        paths = paths.before(move, rows, points, negligible)
        if len(paths.weights) > _MOST_PATHS:
            raise ValueError(
                f"A term may have {_MOST_PATHS:,} Pauli paths, and one here has more. Use fewer layers, or Aer for it."
            )
    return paths.weights.sum(axis=0) + np.zeros(len(points))


def _at(table: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return a table's columns for these points. A single column holds for all points."""
    return table if table.shape[1] in (1, len(points)) else table[:, points]
