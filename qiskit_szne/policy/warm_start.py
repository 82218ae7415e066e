"""The warm start: a route that answers nothing, but starts a new family from what related ones have learnt."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..circuits.folding import entangles
from ..circuits.noise_map import located
from ..circuits.outline import Outline
from ..execution.needs import Steps
from ..extrapolation.decay import DecayData, pooled_rates
from ..extrapolation.significance import ALARM, SUSPECT, surprise
from ..paulis import Term, support
from .call import Call, Pending, Reply
from .family import WARM_UP, Family
from .noise_factors import may_tune
from .query import terms_of
from .readings import keep

logger = logging.getLogger(__name__)

_LEAST_OVERLAP = 1 / 3
"""Related circuits share this much of the larger one's two-qubit gates. An ansatz that just doubled shares more."""
_RATIOS = np.geomspace(1 / 8, 8, 49)
"""These ratios of the family's rates to the borrowed ones are tried. The middle one is 1."""


def inherit(call: Call, pending: Pending) -> Steps[Reply]:
    yield from ()
    family = call.family
    if not (call.online and pending.unknown and family.is_young):
        return Reply([], pending)
    terms = terms_of(pending.unknown)
    others = [other for other in call.query.relatives if other.preparation.circuit is not None and other.decay.rows]
    for other in (other for other in others if are_related(family, other, terms)):
        if not family.shot_variances:  # a measurement that these size wrongly is topped up
            family.shot_variances = {
                key: replace(each, shots=each.shots.clip(max=1)) for key, each in other.shot_variances.items()
            }
        if not family.decay.rows:
            succeeds = other is call.query.before
            if succeeds and may_tune(call):
                _fold_alike(family, other)
            if take_over(family, other):
                logger.info("A circuit with the same gates was measured before; going on from its data.")
                _go_on(family, other, succeeds)
                break
        elif family.table.batches and borrow_decay(family, other, terms):
            logger.info("The first point confirms the decay of a related circuit; going on from that.")
            family.table.fits.clear()
            break
    return Reply([], pending)


def _fold_alike(family: Family, other: Family) -> None:
    if family.preparation.amplification != other.preparation.amplification:
        family.preparation.refold(other.preparation.amplification)


def _go_on(family: Family, other: Family, succeeds: bool) -> None:
    """Carry over the spot checks if ``family`` replaces ``other``; otherwise ask for a check at once."""
    if succeeds:
        family.checks = replace(other.checks)
    else:
        family.checks.call_for_one()


def _gates(family: Family) -> list[object]:
    circuit = family.circuit
    rows = [[(item.name, item.label, qubits) for item, qubits in tape] for tape in circuit.circuits.tapes]
    return [circuit.layout, circuit.twirled, circuit.injected, rows]


def _angles(family: Family) -> Outline | None:
    """Return the angles of all gates that run; None if a gate has other parameters, which might differ unseen."""
    data = family.circuit.prepared.circuit.data
    if not all(item.is_standard_gate() or item.name in ("barrier", "delay", "reset") for item in data):
        return None
    return Outline.of("", [value for item in data for value in item.params])


def take_over(family: Family, twin: Family) -> bool:
    """If the two run the same gates, give ``family`` the twin's rows at all points that are its own too."""
    if twin.analysis.angles is None or not family.circuit.form.is_trigonometric or _gates(family) != _gates(twin):
        return False
    if (theirs := _angles(twin)) is None or (ours := _angles(family)) is None:
        return False
    moved = []
    for batch in twin.table.batches:
        points, same = ours.locate(theirs.at(batch.samples.points))
        known = {key: each[same] for key, each in batch.known.items()}
        samples = replace(batch.samples, points=points).take(same)
        moved.append(replace(batch, samples=samples, angles=None, known=known, source=None))
    if taken := any(batch.samples.complete.any() for batch in moved):
        family.analysis.angles = list(family.circuit.form.angles)
        family.table.add(*moved)
        family.decay.rows.update(twin.decay.rows)
        family.decay.fits.clear()
        for readings in twin.references.rounds:
            keep(family, readings)
    return taken


def are_related(family: Family, other: Family, terms: Sequence[Term]) -> bool:
    """Return whether both families measure the terms on the same qubits, after largely the same two-qubit gates."""
    layouts = family.circuit.layout, other.circuit.layout
    qubits = {qubit for term in terms for qubit in support(term)}
    if not all(qubit < len(layouts[1]) and layouts[0][qubit] == layouts[1][qubit] for qubit in qubits):
        return False
    ours, theirs = (
        Counter((item.name, qubits) for item, qubits in located(each.circuit.prepared.circuit) if entangles(item))
        for each in (family, other)
    )
    return (ours & theirs).total() >= _LEAST_OVERLAP * max(ours.total(), theirs.total(), 1)


def borrow_decay(family: Family, other: Family, terms: tuple[Term, ...]) -> bool:
    """Add the other's decay, scaled by the number of gates, if the family's own first points agree with it."""
    factors, levels = family.factors, len(family.factors)
    if levels == 1:
        return False
    if list(factors) != list(other.factors) or (theirs := other.decay.data(terms, levels)).count.min() < 0.5:
        return False
    rates = pooled_rates(factors, theirs)[0]
    ratio = family.circuit.entanglers / other.circuit.entanglers
    if not _confirms(family.decay.data(terms, levels), factors, ratio * rates):
        return False
    damping = np.exp(np.outer((1 - ratio) * rates, factors))
    noise = theirs.count[:, None, None] * theirs.profile[:, :, None] * np.eye(levels)
    gram = (theirs.gram - noise) * damping[:, :, None] * damping[:, None] + noise
    kept = np.minimum((WARM_UP - 1) / theirs.count, 1)  # They just complete the warm-up, as one point confirms them.
    sums = kept[:, None, None] * gram, kept * theirs.count, kept * theirs.weight, 0 * theirs.peak
    family.decay.add(terms, DecayData(*sums, theirs.profile, theirs.variety))
    return True


def _confirms(own: DecayData, factors: np.ndarray, rates: np.ndarray) -> bool:
    """Return whether the family's ``own`` data agree with the borrowed ``rates``, and could have told otherwise.

    They must refute a decay eight times as fast or one eight times as slow, but not both: a weak one looks like none.
    """
    explained = own.explained(factors, _RATIOS[:, None] * rates).sum(axis=1)
    misfit, freedom = explained.max() - explained, own.count.sum() * (len(factors) - 1)
    decays = surprise(own.total.sum() - explained.max(), freedom) <= ALARM
    return bool(decays and misfit[len(misfit) // 2] < SUSPECT**2 < misfit.max())
