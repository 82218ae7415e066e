"""Measuring the rounds of a ridge surrogate's training, with their shots shared among bases and levels."""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..execution.ledger import Cost
from ..execution.needs import Expectations, Steps
from ..paulis import Observable, all_terms
from ..shots.recent_decay import DecayPool
from ..shots.samples import Samples
from ..surrogates.design import RoundSize
from .allocator import Allocator
from .call import Context

logger = logging.getLogger(__name__)

_LEAST_LEVEL = 0.4
"""A level's share of the shots counts as at least this, as with fewer the level could not be validated."""


class TrainingRounds:
    """The rounds that train for some observables, where conventional ZNE takes so many ``shots`` per circuit.

    The paper's surrogate is trained ``as_printed``, with equal shots for every circuit.
    """

    def __init__(self, context: Context, observables: list[Observable], shots: int, *, as_printed: bool) -> None:
        self.context, self.family, self.options, self.prices = context, context.family, context.options, context.device
        self.observables, self.terms = observables, all_terms(observables)
        self.shots, self._as_printed = shots, as_printed

    @cached_property
    def allocator(self) -> Allocator:
        """The shot allocation, which assumes random outcomes because training points lie anywhere."""
        allocator = Allocator(self.context, self.observables, self.shots)
        allocator.shot_variances = allocator.prior_variances()
        return allocator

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
    ) -> Steps[tuple[Samples, np.ndarray]]:
        """Measure one round, and return its samples and the variances of its readout calibration."""
        logger.info("Training: %d points with %d shots per circuit.", step.rows, step.shots)
        index = np.sort(np.concatenate([np.arange(step.points), np.arange(step.repeats)]))
        samples = yield replace(self._need(points[index], step.shots, shares)[0], recalibrate=recalibrate)
        return Samples(samples.points, samples.means, samples.variances, samples.shots), samples.readout
