"""Handing the samples that an earlier release has stored to the surrogates, before anything is paid for again."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..execution.stored import StoredRound
from ..paulis import Term
from ..shots.measurement import Measurement
from ..surrogates.domain import Domain
from .call import Context


def stored_rounds(context: Context, terms: tuple[Term, ...]) -> Iterator[StoredRound]:
    """Yield the unused rounds that have all of the terms, oldest first."""
    stored = context.prices and context.prices.stored(context.family.key, context.family.circuit)
    return (each for each in stored or () if set(terms) <= set(each.samples.terms))


def take(context: Context, stored: StoredRound) -> Measurement:
    """Return the samples of one of the :func:`stored_rounds`, and count them as used."""
    rounds = context.device.stored(context.family.key, context.family.circuit)
    return stored.samples if rounds is None else rounds.take(stored, context.account)


def measured_before(context: Context, terms: tuple[Term, ...], points: np.ndarray, shots: int) -> Measurement | None:
    """Take the round that a call measured at every level of just these points, at this precision, if there is one."""
    for each in stored_rounds(context, terms):
        samples = each.samples
        same = samples.terms == terms and np.array_equal(samples.points, points) and each.reference_shots == shots
        if same and not each.chosen and samples.complete.all():
            return take(context, each)
    return None


def stored_training(context: Context, terms: tuple[Term, ...]) -> list[StoredRound]:
    """Return the rounds of the oldest unused training for just these terms.

    A search's rounds differ by leaving levels out. Only a training's first round repeats some points and not all.
    """
    rounds = stored_rounds(context, terms)
    own = [each for each in rounds if each.chosen and each.samples.terms == terms and each.samples.complete.all()]
    firsts = [i for i, each in enumerate(own) if each.samples.repeats.any() and not _is_check(each.samples)]
    start = firsts[0] if firsts else 0
    return own[start : firsts[1]] if len(firsts) > 1 else own[start:]


def _is_check(samples: Measurement) -> bool:
    """Return whether every point was measured twice, as only a check does."""
    return len(samples) % 2 == 0 and bool(samples.repeats[1::2].all())


def ends_in_a_check(rounds: list[StoredRound], shots: int, domain: Domain | None) -> bool:
    """Return whether rounds of training end in a check for at least so many ``shots``, and fill any ``domain``."""
    if len(rounds) < 2 or rounds[-1].reference_shots < shots:
        return False
    points = np.vstack([each.samples.points for each in rounds])
    fills = domain is None or (2 * np.ptp(points, axis=0) >= domain.highs - domain.lows).all()
    return bool(fills) and _is_check(rounds[-1].samples)
