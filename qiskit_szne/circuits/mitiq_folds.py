"""Mitiq's folding, applied to placeholders.

Mitiq's Qiskit conversion rejects unbound parameters and rewrites native gates. So it folds a Cirq circuit
of numbered placeholders instead, and the caller reads the order of the numbers back. Importing this module
imports Mitiq, which takes seconds.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cirq
from mitiq.zne.scaling import fold_all, fold_gates_at_random, fold_global

from .plain_folds import Step

_WIRE = cirq.LineQubit(0)


class _Placeholder(cirq.Gate):
    def __init__(self, number: int, inverted: bool = False) -> None:
        self.step = (number, inverted)

    def _num_qubits_(self) -> int:
        return 1

    def _has_unitary_(self) -> bool:
        return True

    def __pow__(self, exponent: Any) -> Any:
        return _Placeholder(self.step[0], not self.step[1]) if exponent == -1 else NotImplemented

    def __deepcopy__(self, memo: Any) -> _Placeholder:
        return self


def _skeleton(numbers: Sequence[int]) -> cirq.Circuit:
    return cirq.Circuit.from_moments(*(cirq.Moment(_Placeholder(n).on(_WIRE)) for n in numbers))


def _steps(circuit: cirq.Circuit) -> list[Step]:
    return [operation.gate.step for operation in circuit.all_operations()]


def whole(count: int, factor: float) -> list[Step]:
    """Return the order of ``count`` blocks after global folding."""
    return _steps(fold_global(_skeleton(range(count)), factor))


def each(numbers: Sequence[int], folds: int) -> list[Step]:
    """Fold every gate in place, ``folds`` times."""
    once = _steps(fold_all(_skeleton([0]), 2 * folds + 1))
    return [(number, inverted) for number in numbers for _, inverted in once]


def at_random(numbers: Sequence[int], factor: float, seed: int) -> list[Step]:
    """Fold every gate in place, and a random choice of them once more."""
    return _steps(fold_gates_at_random(_skeleton(numbers), factor, seed=seed))
