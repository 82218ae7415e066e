"""Training ridge surrogates: rounds of measurement until they validate, or the allowance is used up."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..execution.ledger import Cost
from ..execution.needs import Steps
from ..execution.stored import StoredRound
from ..extrapolation.curves import Extrapolation
from ..extrapolation.level_prior import LevelPrior
from ..paulis import Observable, positions
from ..seeding import derive_seed
from ..shots.samples import Samples
from ..surrogates.check import Validation, validate
from ..surrogates.design import (
    FEW_PARAMETERS,
    Demand,
    RoundSize,
    Schedule,
    adapted_check,
    check_size,
    make_schedule,
    round_of,
    worth,
)
from ..surrogates.domain import most_informative
from ..surrogates.features import FeatureSet, Monomial
from ..surrogates.fitting import Classes, choose_features, refitted
from ..surrogates.paper.regression import truncated_monomials
from ..surrogates.prediction import RidgePredictor
from ..surrogates.residual import WIDENING
from ..surrogates.ridge import Block, Features, RidgeModel
from ..surrogates.rule import AIM, TRIAL_POINTS, is_sure, least_effort
from ..surrogates.trained import GlobalSurrogate, Predictor
from .noise_factors import may_tune, tune_to_data
from .stored import ends_in_a_check, stored_training, take
from .structure import angle_counts
from .trainer import Trainer
from .training_rounds import TrainingRounds

_MAX_CHECKS = 4
"""Training takes at most this many checks. They are pooled, so a level that has failed so many is not just unlucky."""
_TYPICAL_MOST_ROUNDS = 8
"""The plan's upper figure assumes this many rounds, as the data at least double in a round that searches."""
_DESIGNED_CLASSES = 64
"""Training points are placed for at most this many kinds of term, as each costs a matrix inversion."""
_WORTH_SEARCHING = 0.4
"""A misfit above this share of what the precision allows starts a search, as it would use up training's margin."""
_STILL_FALLING = 0.75
"""Doubling the data must cut a misfit to this share, or no feature in reach explains it."""
_RECHECK = 0.7
"""A recheck takes this share of a full check's shots: enough to see a change that matters, and less than training."""
_WATCHED = 12
"""Up to this many observables are each trained for. More are trained for together, as one sum of their terms."""
_POOL = 8192
"""The most informative points are picked from about this many at most, whose leverage takes a fraction of a second."""


@dataclass
class RidgeTrainer(Trainer):
    """The trainer of ridge surrogates. ``classes`` is None for the paper's regression surrogate."""

    classes: Classes | None = None
    demand: Demand = field(default_factory=Demand)

    @cached_property
    def schedule(self) -> Schedule:
        sizes = self.family.num_parameters, len(self.family.factors), self.shots
        return make_schedule(self.options, self.classes, self.run.observables, *sizes, self.demand)

    @property
    def _needs_first_round(self) -> bool:
        """Whether the first round is due. A run of fixed size that was trained for a coarser precision repeats it."""
        return self.run.data is None or (not self.schedule.grows and self.run.surrogate is not None)

    @cached_property
    def rounds(self) -> TrainingRounds:
        return TrainingRounds(self.context, self.run.observables, self.shots, as_printed=self.classes is None)

    def costs(self) -> tuple[Cost, Cost, Cost]:
        """Return the least, the expected and the most that is still to be spent."""
        schedule, data = self.schedule, self.run.data
        if self.is_stored:
            return Cost(), Cost(), Cost()
        least = self.rounds.cost(schedule.check).plus(self.rounds.cost(schedule.first), int(self._needs_first_round))
        done = schedule.check.rows * schedule.check.shots
        done += (
            schedule.first.rows * schedule.first.shots
            if data is None
            else int(data.shots.mean(axis=1).max(axis=1).sum())
        )
        totals = []
        for total, rounds in ((schedule.expected, 1), (schedule.most, _TYPICAL_MOST_ROUNDS)):
            each = max(total - done, 0) / rounds
            rows = min(math.ceil(each / schedule.first.shots), schedule.most_rows // rounds)
            more = self.rounds.cost(RoundSize(rows, 0, math.ceil(each / rows))) if rows else Cost()
            totals.append(least.plus(more, rounds))
        return least, totals[0], totals[1]

    def train(self, allowance: float = math.inf) -> Steps[None]:
        """Train until done. No round starts unless it, and a check after it, fit in ``allowance`` shots."""
        run, schedule, account = self.run, self.schedule, self.context.account
        if self._recall():
            return
        start, most = account.charged, self.costs()[2].shots

        def fits(limit: float, *steps: RoundSize) -> bool:
            return account.charged - start + sum(self.rounds.cost(step).shots for step in steps) <= limit

        if self._needs_first_round:
            if not fits(allowance, schedule.first, schedule.check):
                return
            yield from self._grow(schedule.first, None)
            if schedule.grows and self._changes_factors():
                return  # the run is void, and whoever asked for it starts again
        checks, check_rows, last_misfit = 0, 0, math.inf
        checked_features: list[tuple[Monomial, ...]] = []
        while True:
            draft, fit = self._fit()
            check = adapted_check(schedule.check, draft) if schedule.grows else schedule.check
            rows, predictors = len(draft.data), self._predictors(draft, fit) if schedule.grows else []
            # A misfit is searched for while it falls. Until a check has failed, only a clear one counts.
            misfits = [(each.misfit if checks else each.floor)[-1] / self._allowed(each) for each in predictors]
            misfit = max(misfits, default=0.0)
            falling, last_misfit = misfit < _STILL_FALLING * last_misfit or rows < 4 * schedule.first.rows, misfit
            # With a given threshold the first round may do, whatever the precision asks.
            postponed = self.options.validation.threshold is not None and not checks
            step = None
            if predictors and not postponed:
                step = self._next_round(predictors, check, search=misfit > _WORTH_SEARCHING and falling)
            if step is not None and rows + step.rows <= schedule.most_rows and fits(most, step, check):
                if not fits(allowance, step, check):
                    return
                yield from self._grow(step, predictors[0])
                check_rows = 0
                continue
            if not fits(allowance, check):
                return
            if checks and not fits(most, check):
                break
            checks += 1
            fresh, readout = yield from self.rounds.measure(self.draw(check.points, self.rng("check")), check)
            # Checks of the same features are pooled, or by trying again anything would pass in the end.
            if (features := _features(draft)) != checked_features:
                check_rows, checked_features = 0, features
            check_rows += len(fresh)
            surrogate = self.conclude(draft, fresh, readout, check_rows)
            # A surrogate that fails with no sign of a misfit in its samples may have been unlucky.
            hopeful = postponed or misfit < 2 * _WORTH_SEARCHING
            if not (schedule.grows and hopeful and checks < _MAX_CHECKS) or self._holds(surrogate):
                break
        run.finished_at = self.precision

    @property
    def is_stored(self) -> bool:
        """Whether the store has an earlier release's training for these terms that ran to its check."""
        return self.run.data is None and self._finishes(stored_training(self.context, self.terms))

    def _finishes(self, rounds: list[StoredRound]) -> bool:
        domain = None if callable(self.options.training.distribution) else self.run.domain
        return ends_in_a_check(rounds, self.shots, domain)

    def _recall(self) -> bool:
        """Start from an earlier release's stored training, and return whether nothing is left to do here.

        It ends at the first check that holds. Later ones were taken to look for drift, and may be of other noise.
        """
        rounds = [] if self.run.data is not None else stored_training(self.context, self.terms)
        for number, stored in enumerate(rounds, 1):
            samples = take(self.context, stored)
            if self._finishes(rounds[:number]):
                surrogate = self.conclude(self._fit()[0], samples.take(slice(None)), samples.readout, len(samples))
                if number == len(rounds) or self._holds(surrogate):
                    self.run.finished_at = self.precision
                    return True
            else:
                self._keep(samples.take(slice(None)), samples.readout)
                if number == 1 and self.schedule.grows and self._changes_factors():
                    return True
        return False

    @cached_property
    def _watched(self) -> list[Observable]:
        observables = self.run.observables
        return observables if len(observables) <= _WATCHED else [Observable(self.terms, self.rounds.allocator.sizes)]

    @cached_property
    def _probes(self) -> np.ndarray:
        return self.draw(TRIAL_POINTS, self.rng("probes"))

    def _predictors(self, draft: RidgeModel, fit: Extrapolation) -> list[RidgePredictor]:
        levels, exact = np.ones(len(self.family.factors), dtype=bool), np.zeros((2, len(self.family.circuit.layout)))
        return [
            RidgePredictor(draft, each, fit.select(positions(each.terms, self.terms)), levels, exact, self.run.domain)
            for each in self._watched
        ]

    def _allowed(self, predictor: Predictor) -> float:
        return predictor.random_variance / self.shots + predictor.jitter

    def _holds(self, surrogate: GlobalSurrogate) -> bool:
        """Return whether all levels passed their check, and the error bars are within what the precision allows."""
        if not (passed := surrogate.verdict(self.precision).passed).all() or surrogate.threshold is not None:
            return bool(passed.all())
        predictors = [surrogate.predictor(each, passed) for each in self._watched]
        sure = [is_sure(each.predict(self._probes).variances, self._allowed(each)).mean() for each in predictors]
        return bool(min(sure) >= self.demand.share(self.family.num_parameters))

    def _next_round(self, predictors: list[RidgePredictor], check: RoundSize, *, search: bool) -> RoundSize | None:
        """Return the round that makes the domain sure; None if the check will. A ``search`` doubles the samples."""
        draft, parameters = predictors[0].model, self.family.num_parameters
        rows, share, efforts = len(draft.data), self.demand.share(parameters), []
        margin = self.demand.margin(miscalibrated=bool(draft.features.shifts))
        design = self._points(min(rows, 2 * TRIAL_POINTS), draft)
        for each in predictors:
            variances = (each.predict(self._probes).variances - each.misfit[-1]) * (1 + WIDENING)
            wanted = AIM * margin * self._allowed(each) / np.maximum(variances, 1e-300)
            efforts.append(least_effort(each, design, self._allowed(each), self._probes, wanted, share))
        have = sum(worth(RoundSize(1, 0, each), draft, self.shots) for each in draft.data.shots[:, 0].max(axis=1))
        calls = max(max(efforts) * len(design) - worth(check, draft, self.shots), search * have)
        if calls <= 0:
            return None
        # The next draft places its points better, and may have other features, so a round at most triples the data.
        calls = float(np.clip(calls, have / _TYPICAL_MOST_ROUNDS, 2 * have))
        room = self.schedule.most_rows - rows - check.rows
        points = round(min(np.clip(rows * calls / have, min(self.schedule.first.points, rows), rows), max(room, 1)))
        return round_of(calls, points, draft, self.shots, self.options.training.shots)

    def _changes_factors(self) -> bool:
        data = self.run.data
        if data is None or not may_tune(self.context):
            return False
        return tune_to_data(self.context, self.terms, data.pooled_decay)

    def check_cost(self, old: GlobalSurrogate) -> Cost:
        return self.rounds.cost(self._recheck_round(old), np.ones(len(old.factors)))

    def _recheck_round(self, old: GlobalSurrogate) -> RoundSize:
        return adapted_check(
            check_size(self.options, self.run.observables, self.shots, once=False, share=_RECHECK), _ridge(old)
        )

    def hold_out_again(self, old: GlobalSurrogate, rng: np.random.Generator) -> Steps[Validation]:
        """Validate ``old`` on fresh points, with the readout calibrated anew."""
        step, model = self._recheck_round(old), _ridge(old)
        even = np.ones(len(old.factors))  # drift shows most at the highest level
        fresh, _ = yield from self.rounds.measure(self.draw(step.points, rng), step, even, recalibrate=True)
        return validate(model, fresh)

    def _fit(self, features: Features | None = None) -> tuple[RidgeModel, Extrapolation]:
        """Fit the run's samples, on these features or on those that the samples call for."""
        data, settings, family = self.run.data, self.options.surrogate, self.family
        if data is None:
            raise RuntimeError("There is no training data to fit.")
        if features is None and self.classes is None:
            rng = np.random.default_rng(derive_seed(family.seed, "features"))
            monomials = truncated_monomials(angle_counts(family.circuit), settings.truncation, settings.features, rng)
            features = Features([Block(np.arange(len(self.terms)), monomials)])
        features = choose_features(data, self.classes or {}) if features is None else refitted(features, data)
        fit = family.extrapolation_of(self.options.extrapolator, self.terms, data, self.shots)
        prior = LevelPrior.of(family.factors, fit.rates, fit.rate_stds, data.pooled_decay)
        return RidgeModel(self.terms, data, features, prior, settings.ridge if self.classes is None else None), fit

    def _points(self, count: int, draft: RidgeModel | None) -> np.ndarray:
        """Return the next points to train on.

        Half of them go where the known features are least certain. The rest stay spread out, as do all where features
        are yet to be selected, so that what nobody foresaw can show.
        """
        rng, domain, kinds = self.rng("training"), self.run.domain, list(self.classes or ())
        designed = self.options.training.distribution == "uniform" and kinds and all(k.dense for k in kinds)
        chosen = count // 2 if designed else 0
        points = self.draw(count - chosen, rng)
        if not chosen:
            return points
        spread = domain.uniform if self.family.num_parameters <= FEW_PARAMETERS else domain.near_quarter_turns
        pool = spread(min(32 * chosen, max(_POOL, 2 * chosen)), rng)
        known = points if draft is None else np.vstack([draft.data.points, points])
        features = [FeatureSet(kind.kept) for kind in kinds[:: len(kinds) // _DESIGNED_CLASSES + 1]]
        return np.vstack([points, most_informative(pool, chosen, known, features)])

    def _grow(self, step: RoundSize, predictor: RidgePredictor | None) -> Steps[None]:
        shares = None
        if predictor is not None and self.family.shares_out_levels(self.options.extrapolator):
            shares = predictor.level_shares(self.shots)
        points = self._points(step.points, None if predictor is None else predictor.model)
        self._keep(*(yield from self.rounds.measure(points, step, shares)))

    def _keep(self, data: Samples, readout: np.ndarray) -> np.ndarray:
        run = self.run
        run.data = data if run.data is None else run.data.extended(data)
        run.readout = readout if run.readout is None else np.maximum(run.readout, readout)
        run.rounds += 1
        return run.readout

    def conclude(self, draft: RidgeModel, fresh: Samples, readout: np.ndarray, rows: int) -> GlobalSurrogate:
        """Add fresh samples, and judge the draft's features on the last so many ``rows``, which did not choose them."""
        readout = self._keep(fresh, readout)
        model, fit = self._fit(draft.features)
        if self.classes is None:  # The paper's surrogate does not learn from its check.
            return self.adopt(draft, validate(draft, fresh), fit, readout)
        return self.adopt(model, validate(model, model.data.take(slice(-rows, None)), fitted=True), fit, readout)


def _ridge(surrogate: GlobalSurrogate) -> RidgeModel:
    if not isinstance(surrogate.model, RidgeModel):
        raise TypeError(f"A ridge trainer cannot check a {type(surrogate.model).__name__}.")
    return surrogate.model


def _features(model: RidgeModel) -> list[tuple[Monomial, ...]]:
    return [block.monomials for block in model.features.blocks]
