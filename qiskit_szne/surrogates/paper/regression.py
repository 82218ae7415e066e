"""The regression surrogate of Liao et al.: plain ridge regression on monomials of a few rotations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations, product

import numpy as np

from ..features import Angle, Monomial

PAPER_POINTS = 200
"""The surrogate trains on this many points by default, as in the paper."""


def truncated_monomials(
    groups: Sequence[tuple[Angle, int]], truncation: int, count: int, rng: np.random.Generator
) -> tuple[Monomial, ...]:
    """Return the features of Liao et al.: ``count`` draws from all monomials of at most ``truncation`` rotations.

    Rotations with the same angle form a group, so draws that differ only within groups coincide.
    """
    rotations = [angle for angle, size in groups for _ in range(size)]
    degrees = range(min(truncation, len(rotations)) + 1)
    sizes = [math.comb(len(rotations), degree) * 2**degree for degree in degrees]
    if sum(sizes) <= count:
        return tuple(
            dict.fromkeys(
                tuple(sorted(zip(chosen, sines, strict=True)))
                for degree in degrees
                for chosen in combinations(rotations, degree)
                for sines in product((False, True), repeat=degree)
            )
        )
    drawn: dict[frozenset[tuple[int, bool]], Monomial] = {}
    while len(drawn) < count:
        degree = rng.choice(len(sizes), p=[size / sum(sizes) for size in sizes])
        factors = [(int(i), bool(rng.integers(2))) for i in rng.choice(len(rotations), degree, replace=False)]
        drawn[frozenset(factors)] = tuple(sorted((rotations[i], sine) for i, sine in factors))
    return tuple(dict.fromkeys(drawn.values()))
