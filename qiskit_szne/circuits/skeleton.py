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

Step = tuple[int, bool]
"""A placeholder's number, and whether it is inverted."""

_WIRE = cirq.LineQubit(0)
_SLICE = 64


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


def global_steps(count: int, factor: float) -> list[Step]:
    """The order of ``count`` blocks after global folding."""
    return _steps(fold_global(_skeleton(range(count)), factor))


def local_steps(numbers: Sequence[int], factor: float, seed: int | None) -> list[Step]:
    """Each gate folded in place. Extra folds go to random gates, or without a seed to evenly spaced ones."""
    if not numbers:
        return []
    if seed is not None:
        return _steps(fold_gates_at_random(_skeleton(numbers), factor, seed=seed))
    whole, fraction = divmod((factor - 1) / 2, 1)
    extra = round(fraction * len(numbers))
    chosen = {numbers[int((i + 0.5) * len(numbers) / extra)] for i in range(extra)}
    steps = []
    for folds, part in ((whole, [n for n in numbers if n not in chosen]), (whole + 1, sorted(chosen))):
        # In slices, because `fold_all` is quadratic in the depth of the skeleton.
        for start in range(0, len(part), _SLICE):
            steps += _steps(fold_all(_skeleton(part[start : start + _SLICE]), 2 * folds + 1))
    return steps
