"""Which terms, measured in the same shots, can have correlated noise."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from ..paulis import Term, bits
from .family import Family

_FEW_TERMS = 12
_MAX_PAIRS = 2048


def related_pairs(family: Family, terms: Sequence[Term]) -> list[tuple[int, int]] | None:
    """The pairs of terms whose light cones share a qubit; None if there are too many to measure."""
    members: dict[int, set[int]] = defaultdict(set)
    everywhere: set[int] = set()
    pairs: list[tuple[int, int]] = []
    for index, term in enumerate(terms):
        cone = None if len(terms) <= _FEW_TERMS or family.form.opaque else family.cone(term)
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
