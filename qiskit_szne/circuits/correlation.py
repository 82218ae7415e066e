"""Which terms, measured in the same shots, can have correlated noise."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence

from ..paulis import Term, bits
from .light_cone import Cone

_FEW_TERMS = 12
"""Up to here all pairs are asked for, which is quicker than listing light cones."""
_MAX_PAIRS = 2048
"""Each is one more observable of a PUB; beyond this an estimator's time goes on them."""


def related_pairs(terms: Sequence[Term], cone_of: Callable[[Term], Cone | None]) -> list[tuple[int, int]] | None:
    """The pairs of terms whose light cones share a qubit; None if there are too many to measure."""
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
