"""Training a ridge surrogate: the loop makes a box sure, and a check on fresh points then validates each level."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np

from ..execution.ledger import Cost
from ..execution.needs import Steps
from ..execution.stored import StoredRound
from ..seeding import derive_seed
from ..shots.rule import is_misfit, is_sure
from ..shots.samples import Samples
from ..shots.table import CHECK, MOST_ROWS, TRAINING, Batch
from ..surrogates.check import Validation, validate
from ..surrogates.design import TRIAL_POINTS
from ..surrogates.features import Monomial
from ..surrogates.fitting import Classes, choose_features, refitted
from ..surrogates.paper.regression import PAPER_POINTS, truncated_monomials
from ..surrogates.ridge import Block, Features, RidgeModel
from ..surrogates.trained import GlobalSurrogate, zne_variance
from .acquisition import Purchase, acquire, buy_round
from .box import BoxGoal, room_for
from .noise_factors import Refolded, may_tune, tune_to_data
from .posterior import Fit, Posterior, fit, fit_ridge
from .recording import batch_of, stored_checks, take
from .structure import angle_counts
from .trainer import Trainer
from .training_rounds import RoundSize, TrainingRounds

WITHOUT_TRAINING = 2.5
"""The other routes undercut conventional ZNE by about this factor, beside what uneven bases save."""
_DOUBLINGS = 3
"""Training may double its expected shots so many times, and repeat its check as often. If that finds nothing, no
feature in reach explains the misfit."""
_STILL_FALLING = 0.75
"""Doubling the data must cut a misfit to this share, or the search for features ends."""


@dataclass
class RidgeTrainer(Trainer):
    """The trainer of ridge surrogates. ``classes`` is None for the paper's regression surrogate.

    ``points`` are those of a call, which are to be sure beside the rest of the domain.
    """

    classes: Classes | None = None
    points: np.ndarray | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._grows = self.classes is not None and self.options.training.points is None
        self._start, self._checks = self.context.account.charged - self.context.account.references, 0
        self._limit = self._ceiling = self._misfit = math.inf

    @cached_property
    def _rounds(self) -> TrainingRounds:
        return TrainingRounds(self.context, self.run.observables, self.shots, as_printed=self.classes is None)

    @cached_property
    def _box(self) -> BoxGoal:
        # Whoever asks for a training has more calls to come than any training has rows.
        rng = np.random.default_rng(derive_seed(self.family.seed, "targets"))
        targets, calls = self.draw(TRIAL_POINTS, rng), float(MOST_ROWS)
        if self.points is not None:
            own = self.points[:: len(self.points) // TRIAL_POINTS + 1]
            targets = np.vstack([targets, own[self.run.domain.contains(own)]])
            calls = max(len(self.points), TRIAL_POINTS) / WITHOUT_TRAINING
        return BoxGoal(self._rounds, self.classes or {}, self.run.domain, targets, calls, self.draw)

    @cached_property
    def _first_round(self) -> RoundSize:
        training, sizes = self.options.training, (len(self.terms), len(self.family.factors))
        room = room_for(self.options.surrogate.features, *sizes) if self.classes is None else self._box.room
        if (training.points or 0) > room:
            raise ValueError(
                f"training.points must be at most {room:,} for these features and terms, to fit in memory, "
                f"got {training.points:,}. Take fewer points with more shots each."
            )
        if self.classes is None:
            return RoundSize(training.points or PAPER_POINTS, 0, training.shots or self.shots)
        return self._box.first_round(training.points, training.shots)

    def _draft(self) -> Fit | None:
        """Return the fit so far; None if the opening round is due. A fixed size has only its latest round to fit."""
        if self._grows:
            posterior = fit(self.family, self.run.observables, self.options.extrapolator, self.shots)
            begun = self._box.is_begun(posterior.samples) or (self._stored_checks and posterior.samples)
            return posterior.selected(self.classes or {}) if begun else None
        for batch in reversed(self.family.table.holding(self.terms)):
            trains_these = batch.purpose == TRAINING and batch.terms == self.terms
            own = trains_these and len(batch.samples) == self._first_round.rows
            if own and self.run.domain.contains(batch.samples.points).all() and self.run.surrogate is None:
                return self.family.table.fits.get(batch, partial(self._fit, batch.samples))
        return None

    def _fit(self, data: Samples, features: Features | None = None) -> Fit:
        settings, family = self.options.surrogate, self.family
        if features is None and self.classes is None:
            rng = np.random.default_rng(derive_seed(family.seed, "features"))
            monomials = truncated_monomials(angle_counts(family.circuit), settings.truncation, settings.features, rng)
            features = Features([Block(np.arange(len(self.terms)), monomials)])
        found = self.classes or {} if features is None else refitted(features, data)
        penalty = settings.ridge if self.classes is None else None
        return fit_ridge(family, self.terms, data, found, self.options.extrapolator, self.shots, penalty)

    def _check_size(self, draft: Fit | None) -> RoundSize:
        return self._rounds.check(draft and draft.model.data, once=not self._grows)

    def costs(self) -> tuple[Cost, Cost, Cost]:
        """Return the least, the expected and the most that is still to be spent."""
        first, rounds = self._first_round, self._rounds
        if self._stored_checks:
            return Cost(), Cost(), Cost()
        check = self._check_size(draft := self._draft())
        least = expected = rounds.cost(check).plus(rounds.cost(first), int(draft is None))
        if not self._grows:
            return least, least, least
        if draft is None and (more := self._box.expected_effort - self._box.opening[1]):
            expected = least.plus(rounds.cost(rounds.sized(more, first.points, None)))
        elif draft and (step := self._box.next_round(draft, check, self.rng("plan"), doubles=False)):
            expected = least.plus(rounds.cost(step))
        whole = max(expected, rounds.cost(check).plus(rounds.cost(first)))
        return least, expected, expected.plus(whole, 2**_DOUBLINGS - 1)

    def train(self, allowance: float = math.inf) -> Steps[None]:
        """Train until done. No round starts unless it, and a check after it, fit in ``allowance`` shots."""
        if not self._ends_by_stored_checks():
            most, loop = self.costs()[2].shots, (self.context, self.run.observables, self.shots)
            self._start, self._limit = self._start + self._spent, min(most, allowance)
            self._ceiling = self.context.account.charged + allowance
            checks = defaultdict[frozenset[tuple[int, Monomial]], list[Batch]](list)
            while self._checks <= _DOUBLINGS:
                yield from acquire(*loop, self._buy)
                draft, table = self._draft(), self.family.table
                if draft is None or not (purchase := (yield from buy_round(*loop, partial(self._hold_out, draft)))):
                    if allowance < most or not self._checks:
                        return
                    break
                if self.family.table is not table:  # The check has shown that the rows before it are stale.
                    continue
                # Checks of the same features are pooled, or by trying again anything would pass in the end.
                (pooled := checks[_features_of(draft.model.features)]).extend(purchase.batches)
                surrogate, self._checks = self._conclude(draft, pooled), self._checks + 1
                # A surrogate that fails with no sign of a misfit in its samples may have been unlucky.
                if not self._grows or self._holds(surrogate) or not (is_sure(self._misfit, 1) or surrogate.threshold):
                    break
        self.run.finished_at = self.precision

    def _fits(self, *steps: RoundSize) -> bool:
        """Return whether the rounds fit the training's own size and, with its references, the allowance."""
        shots = sum(self._rounds.cost(step).shots for step in steps)
        return self._spent + shots <= self._limit and self.context.account.charged + shots <= self._ceiling

    @property
    def _spent(self) -> int:
        return self.context.account.charged - self.context.account.references - self._start

    def _buy(self, posterior: Posterior) -> Steps[Purchase | None]:
        """The goal of the loop: buy the opening round, or what the box lacks after it."""
        draft, rng = self._draft(), self.rng("training")
        step, ridge, shares = self._first_round if draft is None else None, None, None
        if draft is not None and self._grows:
            if may_tune(self.context) and tune_to_data(self.context, self.terms, draft.model.data.pooled_decay):
                raise Refolded
            step, ridge = self._next_round(draft, rng), self._box.outlooks(draft)[0].ridge
            if self.family.shares_out_levels(self.options.extrapolator):
                shares = ridge.level_shares(self.shots)
        if step is None or not self._fits(step, self._check_size(draft)):
            return None
        points = self.draw(step.points, rng) if self.classes is None else self._box.points(step.points, ridge, rng)
        return (yield from self._measure(points, step, TRAINING, shares))

    def _next_round(self, draft: Fit, rng: np.random.Generator) -> RoundSize | None:
        if self.options.validation.threshold is not None and not self._checks:
            return None  # With a given threshold the first round may do, whatever the precision asks.
        outlooks = self._box.outlooks(draft)
        # A misfit is searched for while it falls. Until a check has failed, only a clear one counts.
        misfit = max((ridge.misfit if self._checks else ridge.floor)[-1] / zne.mean() for ridge, zne in outlooks)
        is_young = draft.model.data.complete.sum() < 4 * self._first_round.rows
        falling, self._misfit = misfit < _STILL_FALLING * self._misfit or is_young, misfit
        return self._box.next_round(draft, self._check_size(draft), rng, doubles=is_misfit(misfit, 1) and falling)

    def _hold_out(self, draft: Fit, posterior: Posterior) -> Steps[Purchase | None]:
        if not self._fits(step := self._check_size(draft)):
            return None
        return (yield from self._measure(self.draw(step.points, self.rng("check")), step, CHECK))

    def _measure(
        self, points: np.ndarray, step: RoundSize, purpose: str, shares: np.ndarray | None = None
    ) -> Steps[Purchase]:
        tests, account = self._grows and not self._spent, self.context.account
        calibration = account.calibration.shots
        measured = yield from self._rounds.measure(points, step, shares)
        self.run.rounds, self._limit = self.run.rounds + 1, self._limit + account.calibration.shots - calibration
        return Purchase([batch_of(self.context, measured, purpose)], tests)

    def _conclude(self, draft: Fit, checks: list[Batch]) -> GlobalSurrogate:
        """Add the last check to the draft, and judge its features on all the ``checks``, which did not choose them.

        Features that only show once the check's rows are in are added, as a small check can pass without them.
        """
        fresh, readout = checks[-1], self.family.table.readout(self.terms)
        model, curves = self._fit(draft.model.data.extended(fresh.samples), draft.model.features)
        if self.classes is None:  # The paper's surrogate does not learn from its check.
            return self.adopt(draft.model, validate(draft.model, fresh.samples), curves, readout, fresh.taken_at)
        held_out = Samples.joined([check.samples for check in checks])
        if not np.array_equal(model.data.points[-len(held_out) :], held_out.points):  # a round has come in between
            held_out = fresh.samples
        validation, wider = validate(model, held_out, fitted=True), choose_features(model.data, self.classes)
        if _features_of(wider) > _features_of(model.features):
            model, curves = self._fit(model.data, wider)
        return self.adopt(model, validation, curves, readout, fresh.taken_at)

    def _holds(self, surrogate: GlobalSurrogate) -> bool:
        """Return whether all levels passed their check, and what is left unsure is not worth training as much again."""
        if not (passed := surrogate.verdict(self.precision).passed).all() or surrogate.threshold or not self._grows:
            return bool(passed.all())
        box, predictors = self._box, (surrogate.predictor(each, passed) for each in self._box.observables)
        sure = (is_sure(each.predict(box.targets).variances, zne_variance(each, self.precision)) for each in predictors)
        return bool(box.calls * (1 - min(map(np.mean, sure))) <= self._rounds.effort_of(_ridge(surrogate).data))

    @property
    def _stored_checks(self) -> list[StoredRound]:
        """The checks of a training in the store that was as precise, and that has filled the domain."""
        found = [each for each in stored_checks(self.family, self.terms) if each.reference_shots >= self.shots]
        if not found or (data := self.family.table.samples(self.terms)) is None:
            return []
        spans = 2 * np.ptp(data.points, axis=0) >= self.run.domain.highs - self.run.domain.lows
        usable = (spans.all() or callable(self.options.training.distribution)) and (self._grows or self._draft())
        return found if usable else []

    def _ends_by_stored_checks(self) -> bool:
        """Take stored checks until one holds, and return whether any were. Later ones were taken to look for drift."""
        for stored in (checks := self._stored_checks):
            if (draft := self._draft()) is not None:
                check, self.run.rounds = take(self.context, stored), self.run.rounds + 1
                self.run.provenance = check.provenance
                if self._holds(self._conclude(draft, [check])):
                    break
        self.family.stored = [each for each in self.family.stored if each not in checks]
        return bool(checks)

    def check_cost(self, old: GlobalSurrogate) -> Cost:
        return self._rounds.cost(self._rounds.check(_ridge(old).data, again=True), np.ones(len(old.factors)))

    def hold_out_again(self, old: GlobalSurrogate, rng: np.random.Generator) -> Steps[Validation]:
        """Validate ``old`` on fresh points, with the readout calibrated anew."""
        step = self._rounds.check(_ridge(old).data, again=True)
        even = np.ones(len(old.factors))  # drift shows most at the highest level
        fresh = yield from self._rounds.measure(self.draw(step.points, rng), step, even, recalibrate=True)
        return validate(_ridge(old), fresh)


def _ridge(surrogate: GlobalSurrogate) -> RidgeModel:
    if not isinstance(surrogate.model, RidgeModel):
        raise TypeError(f"A ridge trainer cannot check a {type(surrogate.model).__name__}.")
    return surrogate.model


def _features_of(features: Features) -> frozenset[tuple[int, Monomial]]:
    return frozenset(pair for block in features.blocks for pair in product(block.columns.tolist(), block.monomials))
