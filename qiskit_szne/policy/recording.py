"""The ways into a family's table: from a round that was measured, from a store, and from an earlier saved model."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..circuits.angles import evaluate
from ..errors import warn
from ..execution.needs import Expectations, Need, Steps, Wait
from ..execution.stored import StoredRound, with_round
from ..paulis import Observable, Term
from ..shots.measurement import Measurement
from ..shots.table import CALL, CHECK, SEARCH, TRAINING, Batch
from . import earlier_models
from .call import Context
from .family import Family
from .noise_factors import Refolded
from .readings import keep_clifford_rows

logger = logging.getLogger(__name__)

T = TypeVar("T")


def batch_of(context: Context, measured: Measurement, purpose: str, observables: Sequence[Observable] = ()) -> Batch:
    """Return a round as rows for the table. It was measured for ``observables``."""
    form, analysis = context.family.circuit.form, context.family.analysis
    batch = Batch.of(measured, purpose, context.device.provenance())
    for observable in observables:  # they outlast the covariances
        batch.correlations(observable)
    if form.is_trigonometric:
        analysis.angles = analysis.angles or list(form.angles)
        return batch
    return replace(batch, angles=evaluate(form.angles, batch.samples.points))


def note_drift(context: Context, seen_at: float) -> None:
    """Drop the family's samples, as rows that arrived at ``seen_at`` contradict them. A store's are not read again."""
    if context.family.is_given:
        warn("The device disagrees with the given measurements of a circuit, which are no longer used.")
    context.family.forget_recent()
    context.family.references.work = context.family.references.sent = 0  # The next job renews them.
    context.device.note_drift(context.family.key, seen_at)


def with_stored_rows(context: Context, begin: Callable[[], Steps[T]]) -> Steps[T]:
    """Run the steps that ``begin`` makes. Where they would pay beside rows of the store, take those, and begin again.

    So a store replays exactly while the program asks what it asked before, and is data from then on. The steps also
    begin again if they change the noise factors.
    """
    while True:
        with closing(begin()) as steps, suppress(Refolded):
            try:
                need, batches, loose = next(steps), context.family.table.batches, list[StoredRound]()
                while isinstance(need, Wait) or not take_stored_rows(context, need, loose):
                    try:
                        reply = yield need
                    except Exception as error:
                        need = steps.throw(error)
                        continue
                    if isinstance(need, Expectations) and reply is not None:  # It would be lost by beginning again.
                        loose = with_round(loose, StoredRound(reply, need.training, need.reference_shots, 0, 0.0))
                        context.family.scatter = reply.scatter.total([context.family.scatter, reply.scatter])
                    need = steps.send(reply)
                    if context.family.table.batches is not batches:
                        batches, loose = context.family.table.batches, []
            except StopIteration as end:
                return end.value


def take_stored_rows(context: Context, need: Need, loose: Sequence[StoredRound] = ()) -> list[StoredRound]:
    """Add the store's unused rounds to the table and return them, unless the store replays ``need``.

    Those of the present calibration may also stand in for a measurement. Others serve once a fresh check agrees.
    The ``loose`` rounds are the present work's own that are not in the table yet. They are added along with any others.
    """
    family, prices = context.family, context.device
    if context.options.strategy == "zne":
        return []
    rounds, references = prices.stored_rounds(family.key, family.circuit, need, loose)
    for each in references:
        prices.count_as_reused(each, context.account)
        points = np.vstack([stored.samples.points for stored in rounds] or [np.zeros(family.num_parameters)])
        turns = each.samples.points / family.circuit.clifford.units
        keep_clifford_rows(family, each.samples, turns, each.samples.terms, points)
    if not rounds:
        return []
    logger.info("The store has no result for this request, but %d other round(s) of the circuit.", len(rounds))
    rows, calibrated_at = 0, prices.provenance().calibrated_at or -math.inf
    for stored in _before_retraining(rounds):
        if (purpose := purpose_of(stored)) in (CALL, CHECK) and stored.samples.taken_at >= calibrated_at:
            family.stored.append(stored)
        if purpose != CHECK:  # A check may have shown drift, so it counts only once a training has taken it as its own.
            rows += len(take(context, stored).samples)
    if any(each.samples.taken_at < calibrated_at for each in rounds):
        family.checks.call_for_one()
    else:
        family.checks.postpone(rows)
    return rounds


def take(context: Context, stored: StoredRound) -> Batch:
    """Add a stored round to the table, and count its shots as reused."""
    context.device.count_as_reused(stored, context.account)
    batch, family = batch_of(context, stored.samples, purpose_of(stored)), context.family
    if batch.taken_at < (batch.provenance.calibrated_at or -math.inf):  # whichever it had, it was an earlier one
        batch = replace(batch, provenance=replace(batch.provenance, calibrated_at=batch.taken_at))
    if batch.purpose == CALL:
        family.decay.add(batch.terms, batch.samples.decay())
    family.table.add(batch)
    return batch


def purpose_of(stored: StoredRound) -> str:
    """A search's rounds leave levels out, and only a check measures every point twice."""
    samples = stored.samples
    if not (stored.chosen and samples.complete.all()):
        return SEARCH if stored.chosen else CALL
    return CHECK if len(samples) % 2 == 0 and samples.repeats[1::2].all() else TRAINING


def _before_retraining(rounds: list[StoredRound]) -> list[StoredRound]:
    """Return the rounds before any second training of the same terms, which began because the device had drifted.

    Only a training's first round repeats some of its points.
    """
    begun = set[tuple[Term, ...]]()
    for number, stored in enumerate(rounds):
        if purpose_of(stored) == TRAINING and stored.samples.repeats.any():
            if stored.samples.terms in begun:
                return rounds[:number]
            begun.add(stored.samples.terms)
    return rounds


def claim(family: Family, terms: tuple[Term, ...], points: np.ndarray, shots: int) -> Measurement | None:
    """Return a stored call of all levels at just these points and this precision, once; None if there is none."""
    for stored in family.stored:
        samples = stored.samples
        same = samples.terms == terms and np.array_equal(samples.points, points) and stored.reference_shots == shots
        if same and not stored.chosen and samples.complete.all():
            family.stored.remove(stored)
            return samples
    return None


def label_tracks(family: Family, observables: Sequence[Observable]) -> None:
    """Add to the table what an earlier saved model holds of these observables."""
    new = [each for each in observables if (track := family.tracks.get(each.key)) and track.observable is None]
    if not new:
        return
    for observable in new:
        family.tracks[observable.key] = track = replace(family.tracks[observable.key], observable=observable)
        family.analysis.keep(observable.terms, track.blocks or ())
        family.analysis.kernels[observable.direction] = [track.shares, track.powers]
    batch = earlier_models.joined([(each.observable, each) for each in family.tracks.values() if each.observable])
    later = [each for each in family.table.batches if not (each.purpose == CALL and math.isnan(each.taken_at))]
    family.table.batches = []
    family.table.add(batch, *later)


def stored_checks(family: Family, terms: tuple[Term, ...]) -> list[StoredRound]:
    """Return the checks of a stored training of just these terms that no training has taken yet, oldest first."""
    return [each for each in family.stored if each.chosen and each.samples.terms == terms]
