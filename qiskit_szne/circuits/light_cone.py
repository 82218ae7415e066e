"""Light cones: which rotations of a circuit can change a term."""

from __future__ import annotations

import heapq
from bisect import bisect_left
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from ..paulis import Term, bits, support
from .rotations import RotationForm

MAX_CONE = 2048
"""A cone may hold at most this many rotations, as a longer one has far more paths than could be learnt."""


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
