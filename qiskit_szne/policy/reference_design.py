"""Which references to measure for some shots, and how to share those among them and their noise levels."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..circuits.folded import FoldedCircuit
from ..circuits.reference_search import LargePaths, Reference, clifford_names, name_of
from ..execution.needs import Expectations
from ..execution.packing import LEAST_UNIT, SPARE_CIRCUITS
from ..extrapolation.decay import USUAL_RATE
from ..extrapolation.limits import level_shares
from ..paulis import Group, Term, positions
from ..seeding import derive_seed
from ..shots.grouping import Grouping
from ..shots.references import Readings
from ..surrogates.design import LEADING, TRIAL_POINTS
from ..worker import Sequel
from .allocator import LEAST_SHOTS
from .call import Context
from .readings import bend_of, foretold


class Design(NamedTuple):
    """References with these ``turns``, and the ``need`` that measures them, which is None if the shots are too few.

    ``unmeasured`` has what is known of them beforehand.
    """

    need: Expectations | None
    turns: np.ndarray
    paths: LargePaths
    unmeasured: Readings


def units_for(usual: int, shots: int) -> list[int]:
    """Return the shots per circuit that references may have in a job of so many ``shots``, whose own is ``usual``.

    They divide those, so that both fit one job. A smaller one makes all of the job's circuits smaller, and more.
    """
    parts = min(usual // LEAST_UNIT, usual * SPARE_CIRCUITS // max(shots, 1))
    return [usual // each for each in range(1, max(parts, 1) + 1) if not usual % each]


def unit_for(circuit: FoldedCircuit, shots: int, units: Sequence[int], reference_shots: int) -> int:
    """Return the largest unit that lets the levels share so many shots. A twirl stays as large as it can."""
    most = shots / (2 * circuit.fewest_copies[0] if circuit.twirls else 8)
    return circuit.fixed_unit(reference_shots) or next((unit for unit in units if unit <= most), units[-1])


def fewest_shots(circuit: FoldedCircuit, unit: int) -> int:
    """Return the shots of the smallest reference, which has two levels."""
    return max(min(2, len(circuit.factors)) * circuit.fewest_copies[0] * unit, LEAST_SHOTS)


def design(
    context: Context,
    sizes: Mapping[Term, float],
    points: np.ndarray,
    shots: int,
    unit: int,
    reference_shots: int,
    *,
    afresh: bool,
    bounds: np.ndarray | None,
) -> Design | None:
    """Return references for terms of these ``sizes`` near the points, or None if none is found.

    With ``afresh`` the references that the family has already play no part. The ``bounds`` limit the angles.
    """
    family, circuit, corrects = context.family, context.family.circuit, context.options.references == "correct"
    rounds, form, seen = [] if afresh else family.references.rounds, circuit.clifford, defaultdict(list)
    for readings in rounds:
        for term, path in zip(readings.terms, readings.paths.tolist(), strict=True):
            seen[term].append(path)
    terms = tuple(sorted(sorted(sizes, key=lambda term: -sizes[term] / (1 + len(seen[term])))[:TRIAL_POINTS]))
    paths = LargePaths(form, terms, points, np.random.default_rng(derive_seed(family.seed, "references", len(rounds))))
    bases, least, chosen = context.device.grouping(terms).basis, fewest_shots(circuit, unit), list[Reference]()
    ranked = paths.references(np.array([sizes[term] for term in terms]), bases, [seen[term] for term in terms])
    allowed = (each for each in islice(ranked, TRIAL_POINTS) if _is_allowed(circuit, each.turns, bounds))
    for each in islice(allowed, LEADING * min(bases.max() + 1, LEADING // 2) if corrects else LEADING // 2):
        share = each.gain / (each.gain + sum(other.gain for other in chosen))
        if chosen and reference_shots and (2 * share * shots < least or (len(chosen) + 1) * least > shots):
            break
        chosen.append(each)
    if corrects and len(form.units):
        chosen = _with_mirrors(chosen, set(clifford_names(form.turns_at(points[:TRIAL_POINTS])).tolist()))
        chosen = [each for each in chosen if _is_allowed(circuit, each.turns, bounds)]
    if not chosen:
        return None
    turns, own = np.array([each.turns for each in chosen]), np.array([each.basis for each in chosen])
    unmeasured, rows, columns = foretold(circuit, turns, terms, own[:, None] == bases, paths)
    if not unmeasured.terms or (reference_shots and shots < least):
        return Design(None, turns, paths, unmeasured) if unmeasured.terms else None
    used, served = np.unique(own[rows]), tuple(sorted(set(unmeasured.terms)))
    basis_of = bases[positions(served, terms)]
    groups = tuple(Group.of(term for term, own in zip(served, basis_of, strict=True) if own == basis) for basis in used)
    kept = np.unique(rows)
    rate = family.preparation.amplification.rate or circuit.error_budget.rate(served) or USUAL_RATE
    counts = _counts(circuit, np.array([chosen[row].gain for row in kept]), rate, shots, unit)
    wanted = np.zeros((len(kept), len(used), len(circuit.factors)), dtype=int)
    wanted[np.arange(len(kept)), np.searchsorted(used, own[kept])] = counts
    need = Expectations(
        circuit.references,
        served,
        turns[kept] * form.units,
        wanted * unit,
        reference_shots,
        wanted > 0,
        sequel=Sequel.NONE,
        grouping=Grouping(served, groups),
        unit=unit,
        light=True,
        optional=True,
        reference=True,
    )
    return Design(need, turns[kept], paths, unmeasured)


def _is_allowed(circuit: FoldedCircuit, turns: np.ndarray, bounds: np.ndarray | None) -> bool:
    """Return whether the device takes these angles, and each is one that parameters within the bounds could give."""
    if bounds is not None and np.isfinite(bounds).any():
        for (slopes, offset), turn in zip(circuit.clifford.slots, turns, strict=True):
            low, high = offset + np.sort([slope * bounds[i] for i, slope in slopes] or [[-np.inf, np.inf]]).sum(axis=0)
            if not low - 1e-9 <= turn <= high + 1e-9:  # An angle that is not affine is NaN here.
                return False
    return bool(circuit.references.allows(turns[None] * circuit.clifford.units)[0])


def _with_mirrors(chosen: list[Reference], asked: set[int]) -> list[Reference]:
    """Give each reference that is one of the circuits ``asked`` for a twin, as no point may be corrected by itself."""
    found = []
    for each in chosen:
        twins = [each.turns]
        if name_of(each.turns) in asked:
            twins.append(each.turns + 2 * (np.arange(len(each.turns)) == np.argmax(each.turns % 2)))
        found += [Reference(turns, each.basis, each.gain / len(twins)) for turns in twins]
    return found


def _counts(circuit: FoldedCircuit, gains: np.ndarray, rate: float, shots: int, unit: int) -> np.ndarray:
    """Return the ``(references, levels)`` circuits of ``unit`` shots. Each reference has at least two levels."""
    if not unit:
        return np.ones((len(gains), len(circuit.factors)), dtype=int)
    (least, step), bend = circuit.fewest_copies, bend_of(circuit)
    shares, floor = level_shares(circuit.factors, rate, shots, bend), math.ceil(least / step)
    lowest = floor * np.isin(np.arange(len(shares)), np.argsort(-shares, kind="stable")[:2])
    total = shots // (unit * step)
    ideal = total * np.outer(gains / gains.sum(), shares)
    counts = np.maximum(np.rint(ideal) * (np.rint(ideal) >= floor), lowest).astype(int)
    while counts.sum() > total and (spare := counts > floor).any():
        counts.flat[np.argmax(np.where(spare, counts / np.maximum(ideal, 1e-9), 0))] -= 1
    return counts * step
