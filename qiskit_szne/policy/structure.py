"""What a family's circuit says about its surrogates: the angles, each term's features and the training domain."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from ..circuits.folded import RZZ_LIMIT, FoldedCircuit
from ..circuits.light_cone import Cone
from ..execution.progress import tracked
from ..paulis import Term, hash_terms
from ..surrogates.candidates import MAX_PATH_FEATURES, Structure
from ..surrogates.design import TRIAL_POINTS
from ..surrogates.domain import Domain
from ..surrogates.features import Angle, FeatureSet, Monomial
from ..surrogates.fitting import Classes
from ..surrogates.ridge import Block
from .family import Family

_MOST_ENTRIES = 1 << 20
"""Calls use features if their squared counts sum to at most this. A fit after each job then takes about a second."""
_SHORT_SWEEP = 32
"""A short sweep spans at most this many directions of its features. Each costs a call, and a training about eight."""
_FEW_ANGLES = 8
"""Up to this many angles, those outside a light cone are candidates too. More would swamp the selection."""


def angle_counts(circuit: FoldedCircuit) -> list[tuple[Angle, int]]:
    """Return every angle of a trigonometric family, with the number of rotations that it drives."""
    counts = Counter(rotation.angle for rotation in circuit.form.rotations)
    return [(angle, counts[number]) for number, angle in enumerate(circuit.form.angles)]


def classify(circuit: FoldedCircuit, terms: tuple[Term, ...], *, insist: bool) -> Classes | None:
    """Group the terms by structure. Unless told to ``insist``, return None at the first that is too rich to learn."""
    known: dict[Cone | None, Structure] = {None: Structure(None, tuple(angle_counts(circuit)))}
    columns: dict[Structure, list[int]] = defaultdict(list)
    searching = True
    for column, term in enumerate(tracked(terms, "Searching for paths", "term")):
        cone = circuit.cone(term) if searching else None
        if cone is not None and cone not in known:
            known[cone] = _structure(circuit, cone)
        if not known[cone].learnable:
            if not insist:
                return None
            searching = False
        columns[known[cone]].append(column)
    return {structure: np.array(members) for structure, members in columns.items()}


def _structure(circuit: FoldedCircuit, cone: Cone) -> Structure:
    angles, counts = circuit.form.angles, cone.counts
    others = tuple(a for i, a in enumerate(angles) if i not in counts) if len(angles) <= _FEW_ANGLES else ()
    bare = Structure(None, tuple(sorted((angles[a], n) for a, n in counts.items())), others)
    paths = circuit.path_search.paths(cone, MAX_PATH_FEATURES, len(bare.whole or ()))
    if paths is None:
        return bare
    return replace(bare, paths=tuple(sorted(tuple(sorted((angles[f // 2], bool(f % 2)) for f in p)) for p in paths)))


def known_classes(family: Family, terms: tuple[Term, ...], *, insist: bool = False) -> Classes | None:
    """Return :func:`classify` for the family's circuit, which is worked out once."""
    key = "classes", hash_terms(terms)
    return family.training.notes.get(key, lambda: classify(family.circuit, terms, insist=insist))


def whole_blocks(classes: Classes | None, share: float = 1) -> list[Block] | None:
    """Return features that hold the terms whole, with nothing to select; None if there are none, or too many."""
    if classes is None or any(kind.whole is None for kind in classes):
        return None
    blocks = [Block(columns, ((), *(m for m in kind.whole or () if m))) for kind, columns in classes.items()]
    return blocks if are_few(blocks, share) else None


def are_few(blocks: list[Block], share: float = 1) -> bool:
    """Return whether there are at most this ``share`` of the features that a call can take."""
    return sum(len(block.monomials) ** 2 for block in blocks) <= _MOST_ENTRIES * share**2


def is_short_sweep(waves: tuple[Monomial, ...], points: np.ndarray, precision: float) -> bool:
    """Return whether the points need so few of a term's ``waves`` that it is better to keep all than to select.

    A direction counts if it moves a term by more than the ``precision``.
    Selection leaves out many small ones, which add up where the value turns sharply, as Trotter steps do near 0.
    """
    design = FeatureSet(waves).at(points[:: len(points) // TRIAL_POINTS + 1])
    directions = (np.linalg.svd(design, compute_uv=False) > precision * np.sqrt(len(design))).sum()
    return bool(directions <= min(_SHORT_SWEEP, 0.75 * design.shape[1]))


def domain_of(circuit: FoldedCircuit, count: int, bounds: np.ndarray | None) -> Domain:
    """Return the training domain: the user's bounds, elsewhere as much of a period as the device's ``rzz`` allows."""
    limits = np.tile([-math.inf, math.inf], (count, 1))
    for slopes, offset in circuit.rzz_angles:
        if len(slopes) == 1:
            ((index, slope),) = slopes
            low, high = sorted((-offset / slope, (RZZ_LIMIT - offset) / slope))
            limits[index] = max(limits[index, 0], low), min(limits[index, 1], high)
    domain = Domain.of(circuit.form.angles, count).narrowed(np.where(np.isfinite(limits), limits, np.nan))
    if bounds is not None:
        domain = domain.narrowed(bounds)
    for slopes, offset in circuit.rzz_angles:
        ends = np.array([sorted((w * domain.lows[i], w * domain.highs[i])) for i, w in slopes]).reshape(-1, 2)
        low, high = ends.sum(axis=0) + offset
        if low < -1e-12 or high > RZZ_LIMIT + 1e-10 or np.any(domain.lows > domain.highs):
            raise ValueError(
                f"This device takes rzz angles in [0, π/2] only, but training would reach [{low:.4g}, {high:.4g}]. "
                "Pass bounds that keep them in range, or transpile the circuit without fractional gates."
            )
    return domain
