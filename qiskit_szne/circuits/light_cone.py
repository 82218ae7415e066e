"""Light cones and Pauli paths: which monomials of the gate angles a term's value can contain."""

from __future__ import annotations

import heapq
from bisect import bisect_left
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import lru_cache

from ..paulis import Term, bits, support
from .rotations import RotationForm

MAX_CONE = 2048
"""A cone may hold at most this many rotations, as a longer one has far more paths than could be learnt."""
_MAX_LIVE_PATHS = 30_000
"""At most this many paths may be live: some sixty times the features allowed, as most end in X or Y and drop out."""
_MAX_STEPS = 600_000
"""The search for paths takes at most this many steps, so that it gives up on a term within about a second."""

Path = tuple[int, ...]
"""A path is a monomial as sorted factors: ``2 * angle`` is that angle's cosine and ``2 * angle + 1`` its sine."""


@dataclass(frozen=True)
class Cone:
    """The rotations that can change a term, latest first. Cones that compare equal have the same paths.

    Attributes:
        factors: Per rotation, the factor that a path picks up if it goes straight on; None if fixed.
        anticommuting: Bit masks, entry 0 for the term and i + 1 for rotation i. Bit j marks anticommutation with
            rotation j, for the rotations that come after it in this list.
        flips: For the same entries, the X part, written in a basis of the rotations' X parts. None if
            no product of rotations can cancel the term's.
        needed: Per rotation, how many of those basis vectors the rotations after it can still supply.
        qubits: A mask of the initial state's qubits that the cone reaches.
    """

    factors: tuple[int | None, ...]
    anticommuting: tuple[int, ...]
    flips: tuple[int, ...] | None
    needed: tuple[int, ...]
    qubits: int = field(compare=False)

    @property
    def counts(self) -> Counter[int]:
        """How many rotations in the cone each angle drives."""
        return Counter(factor // 2 for factor in self.factors if factor is not None)


def light_cone(form: RotationForm, term: Term) -> Cone | None:
    """Return the light cone of a term that has been pulled back, or None beyond ``MAX_CONE`` rotations.

    A rotation that commutes with the term and with every later rotation of the cone stays out.
    """
    with_x: dict[int, int] = defaultdict(int)
    with_z: dict[int, int] = defaultdict(int)
    waiting: list[int] = []
    queued: set[int] = set()
    reached: set[int] = set()
    axes: list[Term] = []
    factors: list[int | None] = []
    anticommuting: list[int] = []

    def admit(axis: Term, before: int) -> None:
        for members, mask in ((with_x, axis[0]), (with_z, axis[1])):
            for qubit in bits(mask):
                members[qubit] |= 1 << len(axes)
        axes.append(axis)
        anticommuting.append(0)
        for qubit in set(support(axis)) - reached:
            reached.add(qubit)
            earlier = form.touching.get(qubit, [])
            for index in set(earlier[: bisect_left(earlier, before)]) - queued:
                queued.add(index)
                heapq.heappush(waiting, -index)

    admit(term, len(form.rotations))
    while waiting:
        index = -heapq.heappop(waiting)
        rotation = form.rotations[index]
        opposed = 0
        for members, mask in ((with_z, rotation.axis[0]), (with_x, rotation.axis[1])):
            for qubit in bits(mask):
                opposed ^= members.get(qubit, 0)
        if not opposed:
            continue
        if len(factors) == MAX_CONE:
            return None
        for member in bits(opposed):
            anticommuting[member] |= 1 << len(factors)
        factors.append(None if rotation.angle is None else 2 * rotation.angle + rotation.swapped)
        admit(rotation.axis, index)
    flips, needed = _coordinates([axis[0] for axis in axes])
    return Cone(tuple(factors), tuple(anticommuting), flips, needed, sum(1 << qubit for qubit in reached))


def _coordinates(masks: list[int]) -> tuple[tuple[int, ...] | None, tuple[int, ...]]:
    """Return ``flips`` and ``needed`` by GF(2) elimination, earliest rotation first. ``masks[0]`` is the term's."""
    basis: dict[int, tuple[int, int]] = {}
    flips, needed = [], []
    for mask in reversed(masks):
        needed.append(len(basis))
        coordinates = 0
        while mask and mask.bit_length() in basis:
            vector, bit = basis[mask.bit_length()]
            mask ^= vector
            coordinates ^= bit
        if mask:
            bit = 1 << len(basis)
            basis[mask.bit_length()] = (mask, bit)
            coordinates ^= bit
        flips.append(coordinates)
    reachable = len(basis) == needed[-1]
    return tuple(reversed(flips)) if reachable else None, tuple(reversed(needed[:-1]))


@lru_cache(maxsize=64)
def pauli_paths(cone: Cone) -> list[Path] | None:
    """Return the monomials of the paths that end in I and Z, or None if the search exceeds its limits.

    Paths are not summed, so monomials that cancel in the ideal circuit stay: noise may uncover them.
    """
    if cone.flips is None:
        return []
    live: set[tuple[int, int, Path]] = {(cone.anticommuting[0], cone.flips[0], ())}
    steps = 0
    for i, factor in enumerate(cone.factors):
        toggled, flip, needed = cone.anticommuting[i + 1] >> (i + 1), cone.flips[i + 1], cone.needed[i]
        following = set()
        for ahead, x_part, path in live:
            branches = [(ahead >> 1, x_part, factor if ahead & 1 else None)]
            if ahead & 1:
                branches.append((ahead >> 1 ^ toggled, x_part ^ flip, None if factor is None else factor ^ 1))
            for still_ahead, still_x, gained in branches:
                if not still_x >> needed:
                    longer = path if gained is None else tuple(sorted((*path, gained)))
                    following.add((still_ahead, still_x, longer))
        live = following
        steps += len(live)
        if len(live) > _MAX_LIVE_PATHS or steps > _MAX_STEPS:
            return None
    return sorted({path for _, _, path in live})
