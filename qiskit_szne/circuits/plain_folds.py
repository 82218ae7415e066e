"""The folds of :mod:`.mitiq_folds` without Mitiq. The tests hold the two equal."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

Step = tuple[int, bool]
"""A step of a folded circuit is a gate's index, and whether the gate is inverted."""

_WEIGHT = 0.99
"""This is the weight that Mitiq gives a placeholder. Its rounding error decides between two equally near factors."""


def whole(count: int, factor: float) -> list[Step]:
    """Return the order of ``count`` blocks after global folding."""

    def back_and_forth(length: int) -> list[Step]:
        tail = range(count - length, count)
        return [(n, True) for n in reversed(tail)] + [(n, False) for n in tail]

    folds, rest = divmod(factor - 1, 2)
    return (
        [(n, False) for n in range(count)]
        + back_and_forth(count) * int(folds)
        + back_and_forth(round(rest * count / 2))
    )


def each(numbers: Sequence[int], folds: int) -> list[Step]:
    """Fold every gate in place, ``folds`` times."""
    return [(number, bool(i % 2)) for number in numbers for i in range(2 * folds + 1)]


def at_random(numbers: Sequence[int], factor: float, seed: int) -> list[Step]:
    """Fold every gate in place, and a random choice of them once more."""
    folds, size = int((factor - 1) / 2), sum([_WEIGHT] * len(numbers))
    reachable = np.cumsum([(2 * folds + 1) * size, *[2 * _WEIGHT] * len(numbers)])
    extra = int(np.abs(reachable - factor * size).argmin())
    chosen = set(np.random.RandomState(seed).permutation(len(numbers))[:extra].tolist())
    return [step for i, number in enumerate(numbers) for step in each([number], folds + (i in chosen))]
