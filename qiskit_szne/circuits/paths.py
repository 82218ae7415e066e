"""Pauli paths: which monomials of the gate angles a term's value can contain, found within a bounded time."""

from __future__ import annotations

import math

from .light_cone import MAX_CONE, Cone

_MAX_LIVE_PATHS = 30_000
"""At most this many paths may be live: some sixty times the features allowed, as most end in X or Y and drop out."""
_MAX_STEPS = 600_000
"""The search for one term takes at most this many steps, which is under a second."""
_LONG_SEARCHES = 5
"""All searches of one circuit share the steps of this many long ones, so that together they take a few seconds."""
_STEPS_PER_FEATURE = 32
"""A short search has this many steps for each rotation, or for each feature that would serve in place of the paths."""
_POWER_BITS = MAX_CONE.bit_length()
"""So many bits hold any power of a factor."""

Path = tuple[int, ...]
"""A path is a monomial as sorted factors: ``2 * angle`` is that angle's cosine and ``2 * angle + 1`` its sine."""


class PathSearch:
    """The searches for paths in one circuit. Their limit is in steps and not in seconds, so that a rerun repeats them.

    Every cone gets a short search. It gets a long one while the shared steps last, unless a cone of no more rotations
    has already proved too rich.
    """

    def __init__(self) -> None:
        self._found: dict[Cone, list[Path] | None] = {}
        self._steps_left = _LONG_SEARCHES * _MAX_STEPS
        self._too_long = math.inf

    def paths(self, cone: Cone, most: int, rival: int = 0) -> list[Path] | None:
        """Return the cone's monomials, or None if there are over ``most`` or the search is given up.

        With a number of ``rival`` features that hold the term as well, the search is a short one.
        """
        if cone not in self._found:
            short = _STEPS_PER_FEATURE * max(len(cone.factors), rival)
            extra = 0 if rival or len(cone.factors) >= self._too_long else self._steps_left
            paths, steps = _pauli_paths(cone, min(short + extra, _MAX_STEPS))
            self._found[cone] = None if paths is None or len(paths) > most else paths
            self._steps_left = max(self._steps_left - max(steps - short, 0), 0)
            if extra and self._found[cone] is None:
                self._too_long = len(cone.factors)
        return self._found[cone]


def _pauli_paths(cone: Cone, most_steps: int) -> tuple[list[Path] | None, int]:
    """Return the monomials of the paths that end in I and Z, or None beyond the limits, and the steps taken.

    Paths are not summed, so monomials that cancel in the ideal circuit stay: noise may uncover them.
    """
    if cone.flips is None:
        return [], 0
    # A monomial is one integer with a field for the power of each factor, so that a product is a sum.
    factors = sorted({factor ^ sine for factor in cone.factors if factor is not None for sine in (0, 1)})
    unit = {factor: 1 << _POWER_BITS * place for place, factor in enumerate(factors)}
    live, steps = {(cone.anticommuting[0], cone.flips[0], 0)}, 0
    for i, factor in enumerate(cone.factors):
        toggled, flip, needed = cone.anticommuting[i + 1] >> (i + 1), cone.flips[i + 1], cone.needed[i]
        straight, turned = (0, 0) if factor is None else (unit[factor], unit[factor ^ 1])
        live = {
            (ahead >> 1, x_part, powers + straight if ahead & 1 else powers)
            for ahead, x_part, powers in live
            if not x_part >> needed
        } | {
            (ahead >> 1 ^ toggled, x_part ^ flip, powers + turned)
            for ahead, x_part, powers in live
            if ahead & 1 and not (x_part ^ flip) >> needed
        }
        steps += len(live)
        if len(live) > _MAX_LIVE_PATHS or steps > most_steps:
            return None, steps
    return sorted(_monomial(powers, factors) for powers in {powers for _, _, powers in live}), steps


def _monomial(powers: int, factors: list[int]) -> Path:
    found: list[int] = []
    for factor in factors:
        powers, power = divmod(powers, 1 << _POWER_BITS)
        found += [factor] * power
    return tuple(found)
