"""From a family's circuit to the settings of its surrogates."""

from __future__ import annotations

import math
from collections import Counter, defaultdict

import numpy as np

from ..circuits.family import RZZ_LIMIT, Family
from ..circuits.paths import Cone, pauli_paths
from ..paulis import Observable, Term
from ..surrogates.candidates import MAX_PATH_FEATURES, Structure
from ..surrogates.domain import Domain
from ..surrogates.features import Angle
from ..surrogates.fitting import Classes
from ..surrogates.local import Track

_FEW_ANGLES = 8
_CONE_WORK = 300_000


def angle_counts(family: Family) -> list[tuple[Angle, int]]:
    """Every angle of a trigonometric family, with the number of rotations that it drives."""
    counts = Counter(rotation.angle for rotation in family.form.rotations)
    return [(angle, counts[number]) for number, angle in enumerate(family.form.angles)]


def classify(family: Family, terms: tuple[Term, ...], *, insist: bool) -> Classes | None:
    """The terms by structure. Unless told to ``insist``, give up at the first that is too rich to learn."""
    angles = family.form.angles
    known: dict[Cone | None, Structure] = {None: Structure(None, tuple(angle_counts(family)))}
    columns: dict[Structure, list[int]] = defaultdict(list)
    searching = True
    for column, term in enumerate(terms):
        cone = family.cone(term) if searching else None
        if cone is not None and cone not in known:
            paths = pauli_paths(cone)
            monomials = None
            if paths is not None and len(paths) <= MAX_PATH_FEATURES:
                monomials = tuple(sorted(tuple(sorted((angles[f // 2], bool(f % 2)) for f in p)) for p in paths))
            counts = cone.counts
            others = tuple(a for i, a in enumerate(angles) if i not in counts) if len(angles) <= _FEW_ANGLES else ()
            known[cone] = Structure(monomials, tuple(sorted((angles[a], n) for a, n in counts.items())), others)
        if not known[cone].learnable:
            if not insist:
                return None
            searching = False
        columns[known[cone]].append(column)
    return {structure: np.array(members) for structure, members in columns.items()}


def domain_of(family: Family, count: int, bounds: np.ndarray | None) -> Domain:
    """The user's bounds; elsewhere the full period, or what the range of the device's ``rzz`` leaves of it."""
    limits = np.tile([-math.inf, math.inf], (count, 1))
    for slopes, offset in family.rzz_angles:
        if len(slopes) == 1:
            ((index, slope),) = slopes
            low, high = sorted((-offset / slope, (RZZ_LIMIT - offset) / slope))
            limits[index] = max(limits[index, 0], low), min(limits[index, 1], high)
    domain = Domain.of(family.form.angles, count).narrowed(np.where(np.isfinite(limits), limits, np.nan))
    if bounds is not None:
        domain = domain.narrowed(bounds)
    for slopes, offset in family.rzz_angles:
        ends = np.array([sorted((w * domain.lows[i], w * domain.highs[i])) for i, w in slopes]).reshape(-1, 2)
        low, high = ends.sum(axis=0) + offset
        if low < -1e-12 or high > RZZ_LIMIT + 1e-10 or np.any(domain.lows > domain.highs):
            raise ValueError(
                f"This device takes rzz angles in [0, π/2] only, but training would reach [{low:.4g}, {high:.4g}]. "
                "Pass bounds that keep them in range, or transpile the circuit without fractional gates."
            )
    return domain


def new_track(family: Family, observable: Observable) -> Track:
    """A local surrogate whose kernel weighs each angle by how much of the observable it can reach."""
    form = family.form
    everything = Counter(rotation.angle for rotation in form.rotations if rotation.angle is not None)
    mean, most = np.zeros((2, len(form.angles)))
    # Cones of a large circuit are slow to list; one too wide only costs shots.
    small = len(observable.terms) * len(form.rotations) <= _CONE_WORK or len(form.rotations) <= 4 * len(family.layout)
    for term, share in zip(
        observable.terms, observable.coeffs**2 / (observable.coeffs @ observable.coeffs), strict=True
    ):
        cone = family.cone(term) if small else None
        counts = everything if cone is None else cone.counts
        numbers, values = list(counts), np.array(list(counts.values()))
        mean[numbers] += share * values
        most[numbers] = np.maximum(most[numbers], values)
    # Noise lets an angle outside every cone act a little, so none is left out altogether.
    most = np.maximum(most, 1)
    return Track(np.maximum(0.5 * mean / most, 0.01), most.astype(int))
