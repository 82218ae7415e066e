"""Which terms, measured in the same shots, can have correlated noise."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence

from ..paulis import Term, bits
from .light_cone import Cone

_FEW_TERMS = 12
"""Up to this many terms all pairs are measured, which is quicker than listing light cones."""
_MAX_PAIRS = 2048
"""At most this many pairs are measured, or eight per term if that is more.

Each is one more observable of a PUB, and beyond this they take up an estimator's time.
"""


def related_pairs(terms: Sequence[Term], cone_of: Callable[[Term], Cone | None]) -> list[tuple[int, int]] | None:
    """Return the pairs of terms whose light cones share a qubit, or None if there are too many to measure."""
    members: dict[int, set[int]] = defaultdict(set)
    everywhere: set[int] = set()
    pairs: list[tuple[int, int]] = []
    for index, term in enumerate(terms):
        cone = None if len(terms) <= _FEW_TERMS else cone_of(term)
        if cone is None:
            earlier = set(range(index))
            everywhere.add(index)
        else:
            earlier = everywhere.union(*(members[qubit] for qubit in bits(cone.qubits)))
            for qubit in bits(cone.qubits):
                members[qubit].add(index)
        pairs += [(other, index) for other in sorted(earlier)]
        if len(pairs) > max(_MAX_PAIRS, 8 * len(terms)):
            return None
    return pairs
