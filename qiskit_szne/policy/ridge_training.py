"""Training ridge surrogates: rounds of measurement until they validate, or the allowance is used up."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..devices.ledger import Cost
from ..extrapolation import DecayData, fit_extrapolation
from ..seeding import derive_seed
from ..surrogates.candidates import truncated_monomials
from ..surrogates.dataset import Dataset
from ..surrogates.domain import most_informative
from ..surrogates.features import FeatureSet, Monomial
from ..surrogates.fitting import Classes, fit_plain, fit_structured, refit
from ..surrogates.ridge import RidgeModel
from ..surrogates.validation import Validation
from .analysis import angle_counts
from .schedule import FEW_PARAMETERS, Round, Schedule, Shortfall, adapted_check, next_round, schedule, shortfall
from .trained import Trained
from .trainer import Trainer

logger = logging.getLogger(__name__)

_MAX_CHECKS = 4
_TYPICAL_MOST_ROUNDS = 8
_PROBES = 256
_DESIGNED_CLASSES = 64


@dataclass
class RidgeTrainer(Trainer):
    """``classes`` is None for the paper's regression surrogate."""

    classes: Classes | None = None

    @cached_property
    def plan(self) -> Schedule:
        sizes = self.state.num_parameters, len(self.state.factors), self.shots
        return schedule(self.options, self.classes, self.study.observables, *sizes)

    @property
    def _needs_first_round(self) -> bool:
        """A fixed size that was trained for a coarser precision is taken anew."""
        return self.study.data is None or (not self.plan.grows and self.study.trained is not None)

    def cost(self, step: Round) -> Cost:
        levels = len(self.state.factors)
        runs = step.rows * len(self.meter.groups(self.terms)) * levels
        return self.meter.cost(runs, levels, step.shots, self.shots, spread=True)

    def costs(self) -> tuple[Cost, Cost, Cost]:
        """The least, the expected and the most that is still to be spent."""
        plan, data = self.plan, self.study.data
        least = self.cost(plan.check).plus(self.cost(plan.first), int(self._needs_first_round))
        done = plan.check.rows * plan.check.shots
        done += plan.first.rows * plan.first.shots if data is None else int(data.shots.sum())
        totals = []
        for total, rounds in ((plan.expected, 1), (plan.most, _TYPICAL_MOST_ROUNDS)):
            each = max(total - done, 0) / rounds
            rows = min(math.ceil(each / plan.first.shots), plan.most_rows // rounds)
            more = self.cost(Round(rows, 0, math.ceil(each / rows))) if rows else Cost()
            totals.append(least.plus(more, rounds))
        return least, totals[0], totals[1]

    def run(self, allowance: float = math.inf) -> None:
        """Train until done. No round starts unless it, and a check after it, fit in ``allowance`` shots."""
        study, plan, ledger = self.study, self.plan, self.meter.ledger
        start, most = ledger.charged, self.costs()[2].shots

        def fits(limit: float, *steps: Round) -> bool:
            return ledger.charged - start + sum(self.cost(step).shots for step in steps) <= limit

        if self._needs_first_round:
            if not fits(allowance, plan.first, plan.check):
                return
            self._grow(plan.first, None)
        checks, last_misfit = 0, math.inf
        earlier: Validation | None = None
        while True:
            draft = self._fit()
            check = adapted_check(plan.check, draft) if plan.grows else plan.check
            short = self._shortfall(draft)
            rows = len(draft.data.shots)
            # A misfit is searched for while it falls; at first there may be too few points to tell.
            misfit = short.misfits.max()
            search = misfit > 0.3 and (misfit < 0.75 * last_misfit or rows < 4 * plan.first.rows)
            last_misfit = misfit
            step = next_round(draft, short, check, self.shots, self.options.training.shots, search=search)
            # With a given threshold the first round may do, whatever the precision asks.
            postponed = step is not None and self.options.validation.threshold is not None and not checks
            if postponed or not plan.grows:
                step = None
            if step is not None and rows + step.rows <= plan.most_rows and fits(most, step, check):
                if not fits(allowance, step, check):
                    return
                self._grow(step, draft)
                earlier = None
                continue
            if not fits(allowance, check):
                return
            if checks and not fits(most, check):
                break
            checks += 1
            trained, earlier = self._check(draft, check, earlier)
            passed = trained.verdict(self.precision).passed
            # A level that fails with no sign of misfit in the data may have been unlucky.
            hopeful = ~passed & (postponed | (short.misfits < 0.5))
            if not (hopeful.any() and plan.grows and checks < _MAX_CHECKS):
                break
        study.finished_at = self.precision

    def _shortfall(self, draft: RidgeModel) -> Shortfall:
        return shortfall(draft, self.study.observables, self.draw(_PROBES, self.rng("probes")), self.shots)

    def _fit(self) -> RidgeModel:
        data, settings = self.study.data, self.options.surrogate
        if data is None:
            raise RuntimeError("There is no training data to fit.")
        if self.classes is not None:
            return fit_structured(self.terms, data, self.classes)
        rng = np.random.default_rng(derive_seed(self.state.seed, "features"))
        monomials = truncated_monomials(angle_counts(self.state.ready), settings.truncation, settings.features, rng)
        return fit_plain(self.terms, data, monomials, settings.ridge)

    def _grow(self, step: Round, draft: RidgeModel | None) -> None:
        rng, domain, kinds = self.rng("training"), self.study.domain, list(self.classes or ())
        # Half of the points go where the known features are least certain. The rest stay spread out, as do
        # all where features are yet to be selected, so that what nobody foresaw can show.
        designed = self.options.training.distribution == "uniform" and kinds and all(k.dense for k in kinds)
        chosen = step.points // 2 if designed else 0
        points = self.draw(step.points - chosen, rng)
        if chosen:
            spread = domain.uniform if self.state.num_parameters <= FEW_PARAMETERS else domain.near_quarter_turns
            pool = spread(min(32 * chosen, max(8192, 2 * chosen)), rng)
            known = points if draft is None else np.vstack([draft.data.points, points])
            features = [FeatureSet(kind.kept) for kind in kinds[:: len(kinds) // _DESIGNED_CLASSES + 1]]
            points = np.vstack([points, most_informative(pool, chosen, known, features)])
        self._keep(*self.measure(points, step))

    def measure(self, points: np.ndarray, step: Round) -> tuple[Dataset, np.ndarray]:
        """A round's data, and the variances of its readout calibration."""
        logger.info("Training: %d points with %d shots per circuit.", step.rows, step.shots)
        index = np.sort(np.concatenate([np.arange(step.points), np.arange(step.repeats)]))
        samples = self.meter.measure(self.state.ready, self.terms, points[index], step.shots, self.shots)
        repeats = np.diff(index, prepend=-1) == 0
        shots = np.full(step.rows, float(step.shots))
        return Dataset(points[index], samples.means, samples.variances, shots, repeats), samples.readout

    def _keep(self, data: Dataset, readout: np.ndarray) -> tuple[Dataset, np.ndarray]:
        study = self.study
        study.data = data if study.data is None else study.data.extended(data)
        study.readout = readout if study.readout is None else np.maximum(study.readout, readout)
        study.rounds += 1
        return study.data, study.readout

    def _check(self, draft: RidgeModel, step: Round, earlier: Validation | None) -> tuple[Trained, Validation]:
        """Judge the draft on fresh points. Its features are then fixed, so those points can sharpen its weights.

        A repeated check of the same features is pooled with the ``earlier`` ones, or by trying again
        anything would pass in the end.
        """
        fresh, readout = self.measure(self.draw(step.points, self.rng("check")), step)
        data, readout = self._keep(fresh, readout)
        model = draft if self.classes is None else refit(draft, data)
        variance = (data.unit_variance / self.shots + data.jitter).mean(axis=0)
        decay = DecayData.of(data.means, data.noise)
        held_out = validate(draft, fresh, data.jitter, model)
        if earlier is not None and self.study.trained and _features(self.study.trained.model) == _features(model):
            held_out = earlier.extended(held_out)
        extrapolation = fit_extrapolation(self.options.extrapolator, self.state.factors, decay, variance)
        return self.adopt(model, held_out, extrapolation, readout), held_out


def _features(model: object) -> list[tuple[Monomial, ...]]:
    return [block.monomials for block in model.blocks] if isinstance(model, RidgeModel) else []


def validate(model: RidgeModel, fresh: Dataset, jitter: np.ndarray, refitted: RidgeModel | None = None) -> Validation:
    """Hold a model against data in which every point was measured twice.

    If it was then ``refitted`` to those data too, the variance that this removes no longer counts as error.
    """
    points, halves = fresh.points[::2], fresh.means.reshape(-1, 2, *fresh.means.shape[1:])
    noise = fresh.variances.reshape(halves.shape).sum(axis=1) / 4 + jitter / 2
    validation = Validation.of(*model.predict_terms(points), halves, noise, np.any(jitter, axis=1))
    if refitted is None:
        return validation
    remaining = refitted.predict_terms(points)[1] - refitted.floor + model.floor
    removed = np.maximum(validation.uncertainty - remaining, 0)
    return replace(validation, uncertainty=validation.uncertainty - removed, noise=validation.noise + removed)
