"""Which features a term's surrogate starts with, and which it may add."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, combinations, islice, product

import numpy as np

from ..options import MAX_FEATURES
from ..shots.samples import MOST_ENTRIES
from .features import Angle, Monomial

MAX_PATH_FEATURES = 512
"""A term takes at most this many paths as features. Each costs a few calls, so more would take thousands to repay."""
FEW_PATHS = 16
"""Up to this many paths are all kept, as they cost less to learn outright than a selection costs to run."""


@dataclass(frozen=True)
class Structure:
    """What the circuit says about a term.

    Attributes:
        paths: The monomials of its Pauli paths; None if there are too many.
        cone: Each angle in its light cone, with the number of rotations that it drives there.
        others: Angles outside the cone, which only a faulty gate can bring into play.
    """

    paths: tuple[Monomial, ...] | None
    cone: tuple[tuple[Angle, int], ...]
    others: tuple[Angle, ...] = ()

    @cached_property
    def fourier(self) -> tuple[Monomial, ...] | None:
        """The cosine and sine of every frequency that the cone allows; None if there are too many."""
        parameters = sorted({index for (slopes, _), _ in self.cone for index, _ in slopes})
        frequencies = np.zeros((1, len(parameters)))
        for (slopes, _), count in self.cone:
            step = np.array([dict(slopes).get(index, 0.0) for index in parameters])
            if 2 * count + 1 > min(MAX_FEATURES, MOST_ENTRIES // 32 // len(frequencies)):
                return None
            reached = frequencies[:, None] + np.arange(-count, count + 1)[:, None] * step
            frequencies = _distinct_rows(reached.reshape(-1, len(parameters)).round(9) + 0.0)
            if len(frequencies) > MAX_FEATURES:
                return None
        upper = frequencies[len(frequencies) // 2 + 1 :].tolist()  # sorted, and symmetric about zero
        angles = [(tuple((i, w) for i, w in zip(parameters, row, strict=True) if w), 0.0) for row in upper]
        return tuple(((angle, sine),) for angle in angles for sine in (False, True))

    @cached_property
    def dense(self) -> bool:
        """Whether all paths are kept. Many high powers of few angles are better found as frequencies."""
        if self.paths is None:
            return False
        repeats = max((max(Counter(a for a, _ in path).values(), default=0) for path in self.paths), default=0)
        few = FEW_PATHS if len(self.cone) > 1 else 2  # powers of a single angle often sum to one frequency
        return len(self.paths) <= few or repeats <= 2 or self.fourier is None

    @property
    def is_swept(self) -> bool:
        """Whether it has high powers of one parameter's angles, which its frequencies hold better than its paths."""
        return not self.dense and len({index for (slopes, _), _ in self.cone for index, _ in slopes}) == 1

    @property
    def whole(self) -> tuple[Monomial, ...] | None:
        """Features that hold the whole term, if there are any."""
        if self.is_swept or (self.paths is None and len(self.fourier or ()) <= MAX_PATH_FEATURES):
            return self.fourier
        return self.paths

    @property
    def learnable(self) -> bool:
        return self.dense or self.fourier is not None

    @property
    def kept(self) -> tuple[Monomial, ...]:
        """The features that need no evidence. The constant is among them, as relaxation shifts values."""
        return tuple(dict.fromkeys([(), *(self.paths or () if self.dense else ())]))

    @property
    def size(self) -> float:
        """The number of features that the surrogate will end with; a guess where they are selected."""
        return len(self.kept) if self.dense else 1 + math.sqrt(len(self.fourier or ())) / 2

    def optional(self, current: Sequence[Monomial], *, wide: bool) -> list[Monomial]:
        """Return the features that data may call for: the cone's frequencies and, if ``wide``, all else in reach."""
        sources: list[Iterator[Monomial]] = []
        if wide:
            angles = [angle for angle, _ in self.cone]
            sources.append(_relatives(current, [*angles, *self.others]))
            if 3 ** len(angles) <= MAX_FEATURES:
                choices = [((), ((angle, False),), ((angle, True),)) for angle in sorted(angles)]
                sources.append(sum(parts, ()) for parts in product(*choices))
        near = dict.fromkeys(islice(chain(*sources), MAX_FEATURES))
        repeated = any(count > 1 for _, count in self.cone)
        waves = self.fourier or () if repeated or not self.dense else ()
        have = set(current)
        return [monomial for monomial in dict.fromkeys([*waves, *near]) if monomial not in have]


def _distinct_rows(rows: np.ndarray) -> np.ndarray:
    """Return ``np.unique(rows, axis=0)``, which itself takes ten times as long."""
    rows = rows[np.lexsort(rows.T[::-1])]
    return rows[np.append(True, (rows[1:] != rows[:-1]).any(axis=1))]


def _relatives(monomials: Sequence[Monomial], angles: Sequence[Angle]) -> Iterator[Monomial]:
    """Yield the monomials that are one step away from ``monomials``, the likeliest kinds first."""
    for monomial in monomials:  # an offset on one angle turns its cosine into its sine
        for i, (angle, sine) in enumerate(monomial):
            yield tuple(sorted((*monomial[:i], (angle, not sine), *monomial[i + 1 :])))
    for dropped in (1, 2, 3):  # relaxation cuts a path short
        for monomial in monomials:
            if dropped <= len(monomial) <= 12:
                yield from combinations(monomial, len(monomial) - dropped)
    for scale in (1, 2):  # a path branches anew, or a fold fails to cancel under noise
        for monomial, (slopes, offset), sine in product(monomials, angles, (False, True)):
            scaled = tuple((index, scale * slope) for index, slope in slopes), scale * offset
            yield tuple(sorted((*monomial, (scaled, sine))))
