"""The rounds that train a ridge surrogate: their sizes, their prices, and their shots by basis and level.

Sizes follow from *efforts*, as ``surrogates/design.py`` defines them.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..execution.ledger import Cost
from ..execution.needs import Expectations, Steps
from ..extrapolation.significance import MOST_INDEPENDENT
from ..paulis import Observable, all_terms
from ..shots.measurement import Measurement
from ..shots.recent_decay import DecayPool
from ..shots.samples import FEWEST_SHOTS, Samples
from ..surrogates.check import HELD_OUT_POINTS
from .allocator import Allocator
from .call import Context

logger = logging.getLogger(__name__)

LEAST_EFFORT = 3.0
"""Training opens with at least this effort, which fixes a constant and one wave as well as ZNE fixes one value."""
_CHECK_POINTS, _RESOLUTION = 8, 0.75
"""A check has this many points, and fixes a mean squared error to this share of ZNE's variance. It can be so rough as
the training samples show a misfit too."""
_ONCE = 8
"""A check that no second one can follow has the weight of this many, so that bad luck does not decide it."""
_LEAST_LEVEL = 0.4
"""A level's share of the shots counts as at least this, as with fewer the level could not be validated."""


class RoundSize(NamedTuple):
    """The size of a round: ``points`` distinct points, ``repeats`` of them measured twice, ``shots`` per circuit."""

    points: int
    repeats: int
    shots: int

    @property
    def rows(self) -> int:
        return self.points + self.repeats


class TrainingRounds:
    """The rounds that train for some observables, where conventional ZNE takes so many ``shots`` per circuit.

    The paper's surrogate is trained ``as_printed``, with equal shots for every circuit.
    """

    def __init__(self, context: Context, observables: list[Observable], shots: int, *, as_printed: bool) -> None:
        self.family, self.options, self.prices = context.family, context.options, context.device
        self.observables, self.terms = observables, all_terms(observables)
        self.shots, self._as_printed = shots, as_printed
        # The allocation assumes random outcomes, because training points lie anywhere.
        self.allocator = Allocator(context, observables, shots)
        self.allocator.shot_variances = self.allocator.prior_variances()

    def efforts(self, shots: np.ndarray | int, data: Samples | None) -> np.ndarray:
        """Return what rows of so many ``shots`` are worth, beside any scatter between runs that the ``data`` show."""
        unit, jitter = _noise(data)
        return np.asarray((unit / self.shots + jitter) * shots / (unit + jitter * shots))

    def effort_of(self, data: Samples) -> float:
        """Return what the complete rows of the ``data`` are worth together."""
        return float(self.efforts(data.shots[data.complete, 0].max(axis=1), data).sum())

    def sized(self, effort: float, points: int, data: Samples | None, fixed_shots: int | None = None) -> RoundSize:
        """Return a round of this ``effort`` on about so many ``points``. Scatter between runs calls for more."""
        unit, jitter = _noise(data)
        each = unit / max(points * (unit / self.shots + jitter) / effort - jitter, jitter / 4, unit / self.shots)
        shots = fixed_shots or max(math.ceil(each), FEWEST_SHOTS)
        return RoundSize(max(round(effort / float(self.efforts(shots, data))), points // 2, 1), 0, shots)

    def check(self, data: Samples | None, *, once: bool = False, again: bool = False) -> RoundSize:
        """Return a round of held-out points, each of which is measured twice.

        With n points of variance r V, and m independent terms, a mean squared error is known to r V √(2 / n m).
        A check has twice the points if it is taken ``once``, or ``again`` later, when no training samples back it.
        """
        validation = self.options.validation
        if validation.threshold is not None:  # The shot noise then only has to stay well below the threshold.
            norm = max(observable.coeffs @ observable.coeffs for observable in self.observables)
            points, each = (
                validation.points or HELD_OUT_POINTS,
                min(_ONCE * norm / validation.threshold, self.shots / 2),
            )
            return RoundSize(points, points, max(math.ceil(each), FEWEST_SHOTS))
        looks = min(max(len(observable.terms) for observable in self.observables), MOST_INDEPENDENT)
        points = validation.points or _CHECK_POINTS * (1 + (once or again))
        ratio = _RESOLUTION * math.sqrt(points * looks / 2 / (_ONCE if once else 1))
        shots = self.sized(points / max(ratio, 1), 2 * points, data).shots
        return RoundSize(points, points, shots)

    @cached_property
    def _level_shares(self) -> np.ndarray | None:
        """Each level's share of the shots; None if all stay equal, as when the user sets the shots or a threshold."""
        options, family = self.options, self.family
        if self._as_printed or options.training.shots or options.validation.threshold or not self.allocator.uneven:
            return None
        if not family.shares_out_levels(options.extrapolator):
            return np.ones(len(family.factors))
        nothing = DecayPool().data(self.terms, len(family.factors))  # a run keeps its shares, whatever is measured
        choice = family.level_choice(options.extrapolator, self.terms, self.allocator.sizes, self.shots, nothing)
        shares, (squares, _), _ = choice.by_weights()
        circuits = np.round(np.maximum(shares / max(shares.min(), _LEAST_LEVEL), 1))  # whole ones waste nothing
        return circuits * (squares / circuits).sum() / squares.sum()

    def _need(self, points: np.ndarray, shots: int, shares: np.ndarray | None = None) -> tuple[Expectations, Cost]:
        """Return a round's request and cost. The levels take the usual ``shares`` of the shots unless given others."""
        if self._level_shares is None:
            circuit, levels = self.family.circuit, len(self.family.factors)
            runs = self.prices.circuits(self.terms, len(points) * levels)
            even = Expectations(circuit, self.terms, points, shots, self.shots, training=True)
            return even, self.prices.cost(circuit, runs, levels, shots, self.shots, training=True)
        asked = np.ones((len(points), len(self.observables)), dtype=bool)
        wanted = np.tile(shots * (self._level_shares if shares is None else shares), (len(points), 1))
        need = replace(self.allocator.need(points, asked, wanted), training=True)
        return need, self.allocator.cost(need)

    def cost(self, step: RoundSize, shares: np.ndarray | None = None) -> Cost:
        return self._need(np.zeros((step.rows, 0)), step.shots, shares)[1]

    def measure(
        self, points: np.ndarray, step: RoundSize, shares: np.ndarray | None = None, *, recalibrate: bool = False
    ) -> Steps[Measurement]:
        logger.info("Training: %d points with %d shots per circuit.", step.rows, step.shots)
        index = np.sort(np.concatenate([np.arange(step.points), np.arange(step.repeats)]))
        return (yield replace(self._need(points[index], step.shots, shares)[0], recalibrate=recalibrate))


def _noise(data: Samples | None) -> tuple[float, float]:
    """Return the usual variance of a single shot, and that of the scatter between runs."""
    return (1.0, 0.0) if data is None else (float(data.unit_variance.mean()), float(data.jitter.mean()))
