"""Training ridge surrogates: rounds of measurement until they validate, or the allowance is used up."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..execution.ledger import Cost
from ..execution.needs import Expectations, Steps
from ..extrapolation.curves import Extrapolation, fit_extrapolation
from ..seeding import derive_seed
from ..shots.recent_decay import DecayPool
from ..surrogates.design import (
    FEW_PARAMETERS,
    Demand,
    RoundSize,
    Schedule,
    Shortfall,
    adapted_check,
    check_size,
    make_schedule,
    next_round,
    shortfall,
)
from ..surrogates.domain import most_informative
from ..surrogates.features import FeatureSet, Monomial
from ..surrogates.fitting import Classes, fit_structured, refit
from ..surrogates.paper.regression import fit_plain, truncated_monomials
from ..surrogates.prediction import RidgePredictor
from ..surrogates.ridge import RidgeModel
from ..surrogates.trained import GlobalSurrogate
from ..surrogates.training_samples import TrainingSamples
from ..surrogates.validation import Validation, validate
from .allocator import Allocator
from .noise_factors import may_tune, tune_to_data
from .structure import angle_counts
from .trainer import Trainer

logger = logging.getLogger(__name__)

_MAX_CHECKS = 4
"""Training takes at most this many checks. They are pooled, so a level that has failed so many is not just unlucky."""
_TYPICAL_MOST_ROUNDS = 8
"""The plan's upper figure assumes this many rounds, as the data at least double in a round that searches."""
_PROBES = 256
"""A draft's variance is judged at this many points, which is enough to see its worst percent."""
_DESIGNED_CLASSES = 64
"""Training points are placed for at most this many kinds of term, as each costs a matrix inversion."""
_WORTH_SEARCHING = 0.3
"""A misfit above this share of what the precision allows starts a search, as it would use up training's margin."""
_STILL_FALLING = 0.75
"""Doubling the data must cut a misfit to this share, or no feature in reach explains it."""
_NO_MISFIT = 0.5
"""Below this misfit, a failed check is more likely bad luck than a fault."""
_LEAST_LEVEL = 0.4
"""A level's share of the shots counts as at least this, as with fewer the level could not be validated."""
_WORTH_SHARING = 0.9
"""Uneven shots take more circuits, so they must cut a round's shots to this share."""
_INDEPENDENT = 1 / 4
"""This share of many terms counts as independent evidence on the curve, as training points lie anywhere."""
_ROUNDING = 1.5
"""Whole circuits may leave a basis short of its share by this factor, and make it up at other levels."""
_RECHECK = 0.7
"""A recheck takes this share of a full check's shots: enough to see a change that matters, and less than training."""
_WORTH_UNEVEN_BASES = 1.12
"""Bases take uneven shots only if that gains this factor, as a smaller gain is lost in rounding to whole circuits."""
_FAINT = 1.5
"""A misfit of this many standard deviations calls for another check. Chance causes one in about ten trainings."""
_WATCHED = 4
"""At most this many observables are watched for a faint misfit. Among more, one would nearly always seem to have it."""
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
    def _allocator(self) -> Allocator:
        """The shot allocation, which assumes random outcomes because training points lie anywhere."""
        allocator = Allocator(self.context, self.run.observables, self.shots)
        worth = allocator.grouping.usual is not None or allocator.gain > _WORTH_UNEVEN_BASES
        allocator.shot_variances = allocator.prior_variances() if worth else None
        return allocator

    @cached_property
    def _level_shares(self) -> np.ndarray | None:
        """Each level's share of the shots; None if all stay equal, as when the user sets the shots or a threshold."""
        options, family = self.options, self.family
        if self.classes is None or options.training.shots or options.validation.threshold or not self._allocator.uneven:
            return None
        if self.demand.generous or not family.shares_out_levels(options.extrapolator):
            return np.ones(len(family.factors))
        nothing = DecayPool().data(self.terms, len(family.factors))  # a run keeps its shares, whatever is measured
        choice = family.level_choice(options.extrapolator, self.terms, self._allocator.sizes, self.shots, nothing)
        shares, (squares, _), _ = choice.by_weights()
        circuits = np.round(np.maximum(shares / max(shares.min(), _LEAST_LEVEL), 1))  # whole ones waste nothing
        return circuits * (squares / circuits).sum() / squares.sum()

    def _need(self, points: np.ndarray, shots: int, *, recheck: bool = False) -> tuple[Expectations, Cost]:
        """Return a round's request and cost. A ``recheck`` has equal levels, as drift shows most at the highest."""
        circuit, levels = self.family.circuit, len(self.family.factors)
        runs = self.prices.circuits(self.terms, len(points) * levels)
        even = Expectations(circuit, self.terms, points, shots, self.shots, training=True)
        found = [(even, self.prices.cost(circuit, runs, levels, shots, self.shots, training=True))]
        if self._level_shares is not None:
            asked = np.ones((len(points), len(self.run.observables)), dtype=bool)
            shares = np.ones(levels) if recheck else self._level_shares
            need = self._allocator.need(points, asked, np.tile(shots * shares, (len(points), 1)))
            need = replace(need, training=True)
            found.append((need, self._allocator.cost(need)))
        return found[-1] if found[-1][1].shots < _WORTH_SHARING * found[0][1].shots else found[0]

    def cost(self, step: RoundSize) -> Cost:
        return self._need(np.zeros((step.rows, 0)), step.shots)[1]

    @cached_property
    def _squares(self) -> sparse.csr_array:
        """The ``(observables, terms)`` squared coefficients, each row with a sum of 1."""
        place, observables = {term: i for i, term in enumerate(self.terms)}, self.run.observables
        cells = np.array([(row, place[term]) for row, each in enumerate(observables) for term in each.terms])
        squares = np.concatenate([each.coeffs**2 / (each.coeffs @ each.coeffs) for each in observables])
        return sparse.csr_array((squares, tuple(cells.T)), (len(observables), len(self.terms)))

    def _worth(self, data: TrainingSamples) -> float:
        """Return what the shots so far count for the observable that they serve worst, as a share of their number."""
        given = data.shots[:, 0].sum(axis=0) / (1 if self._level_shares is None else self._level_shares[0])
        return min(1.0, _ROUNDING / (self._squares @ (data.round_shots.sum() / given)).max())

    def costs(self) -> tuple[Cost, Cost, Cost]:
        """Return the least, the expected and the most that is still to be spent."""
        schedule, data = self.schedule, self.run.data
        least = self.cost(schedule.check).plus(self.cost(schedule.first), int(self._needs_first_round))
        done = schedule.check.rows * schedule.check.shots
        done += (
            schedule.first.rows * schedule.first.shots
            if data is None
            else int(data.round_shots.sum() * self._worth(data))
        )
        totals = []
        for total, rounds in ((schedule.expected, 1), (schedule.most, _TYPICAL_MOST_ROUNDS)):
            each = max(total - done, 0) / rounds
            rows = min(math.ceil(each / schedule.first.shots), schedule.most_rows // rounds)
            more = self.cost(RoundSize(rows, 0, math.ceil(each / rows))) if rows else Cost()
            totals.append(least.plus(more, rounds))
        return least, totals[0], totals[1]

    def train(self, allowance: float = math.inf) -> Steps[None]:
        """Train until done. No round starts unless it, and a check after it, fit in ``allowance`` shots."""
        run, schedule, account = self.run, self.schedule, self.context.account
        start, most = account.charged, self.costs()[2].shots

        def fits(limit: float, *steps: RoundSize) -> bool:
            return account.charged - start + sum(self.cost(step).shots for step in steps) <= limit

        if self._needs_first_round:
            if not fits(allowance, schedule.first, schedule.check):
                return
            yield from self._grow(schedule.first, None)
            if schedule.grows and self._changes_factors():
                return  # the run is void, and whoever asked for it starts again
        checks, last_misfit = 0, math.inf
        earlier: Validation | None = None
        while True:
            draft = self._fit()
            check = adapted_check(schedule.check, draft) if schedule.grows else schedule.check
            short = self._shortfall(draft)
            rows = len(draft.data.round_shots)
            # A misfit is searched for while it falls; at first there may be too few points to tell.
            misfit = short.misfits.max()
            search = misfit > _WORTH_SEARCHING and (
                misfit < _STILL_FALLING * last_misfit or rows < 4 * schedule.first.rows
            )
            last_misfit = misfit
            fixed, worth = self.options.training.shots, self._worth(draft.data)
            step = next_round(draft, short, check, self.shots, fixed, search=search, worth=worth)
            # With a given threshold the first round may do, whatever the precision asks.
            postponed = step is not None and self.options.validation.threshold is not None and not checks
            if postponed or not schedule.grows:
                step = None
            if step is not None and not fixed:
                step = step.within(schedule.most_rows - rows - check.rows)
            if step is not None and rows + step.rows <= schedule.most_rows and fits(most, step, check):
                if not fits(allowance, step, check):
                    return
                yield from self._grow(step, draft)
                earlier = None
                continue
            if not fits(allowance, check):
                return
            if checks and not fits(most, check):
                break
            checks += 1
            surrogate, earlier = yield from self._check(draft, check, earlier)
            passed = surrogate.verdict(self.precision).passed
            # A level that fails with no sign of misfit in the data may have been unlucky.
            hopeful = ~passed & (postponed | (short.misfits < _NO_MISFIT))
            if not ((hopeful.any() or self._is_suspect(surrogate)) and schedule.grows and checks < _MAX_CHECKS):
                break
        run.finished_at = self.precision

    def _is_suspect(self, surrogate: GlobalSurrogate) -> bool:
        """Return whether there is a hint of a misfit that would matter, which more shots could tell from chance."""
        if self._level_shares is None or self.demand.generous or len(self.run.observables) > _WATCHED:
            return False
        levels = np.ones(len(surrogate.factors), dtype=bool)
        for observable in self.run.observables:
            sums, allowed = surrogate.predictor(observable).sums, observable.coeffs @ observable.coeffs / self.shots
            if isinstance(sums, RidgePredictor) and (
                sums.shared_misfit(levels, _FAINT) > allowed or sums.shared_misfit(levels)
            ):
                return True
        return False

    def _changes_factors(self) -> bool:
        data = self.run.data
        if data is None or not may_tune(self.context):
            return False
        return tune_to_data(self.context, self.terms, data.decay())

    def check_cost(self, old: GlobalSurrogate) -> Cost:
        step = self._recheck_round(old)
        return self._need(np.zeros((step.rows, 0)), step.shots, recheck=True)[1]

    def _recheck_round(self, old: GlobalSurrogate) -> RoundSize:
        return adapted_check(
            check_size(self.options, self.run.observables, self.shots, once=False, share=_RECHECK), _ridge(old)
        )

    def hold_out_again(self, old: GlobalSurrogate, rng: np.random.Generator) -> Steps[Validation]:
        """Validate ``old`` on fresh points, with the readout calibrated anew."""
        step, model = self._recheck_round(old), _ridge(old)
        fresh, _ = yield from self.measure(self.draw(step.points, rng), step, recalibrate=True)
        return validate(model, fresh, np.maximum(model.data.jitter, fresh.jitter))

    def _shortfall(self, draft: RidgeModel) -> Shortfall:
        weights, probes = self._extrapolation(draft.data).weights, self.draw(_PROBES, self.rng("probes"))
        predicted = {kind.kept for kind in self.classes or () if kind.dense}
        dense = all(kind.dense for kind in self.classes or ())
        surprised = bool(draft.shifts) or (dense and any(block.monomials not in predicted for block in draft.blocks))
        demand = self.demand._replace(generous=self.demand.generous or surprised)
        return shortfall(draft, self._squares, weights, probes, self.shots, demand)

    def _extrapolation(self, data: TrainingSamples) -> Extrapolation:
        """Fit the extrapolation to all the training data, with the weights that conventional ZNE would have."""
        factors, variance = self.family.factors, (data.unit_variance / self.shots + data.jitter).mean(axis=0)
        variances, expected = np.tile(variance[:, None], len(factors)), self.family.circuit.expected_rate(self.terms)
        name, relaxation = self.options.extrapolator, self.family.circuit.relaxation(self.terms)
        return fit_extrapolation(name, factors, data.decay(), variances, expected, _INDEPENDENT, relaxation)

    def _fit(self) -> RidgeModel:
        data, settings = self.run.data, self.options.surrogate
        if data is None:
            raise RuntimeError("There is no training data to fit.")
        if self.classes is not None:
            return fit_structured(self.terms, data, self.classes)
        rng = np.random.default_rng(derive_seed(self.family.seed, "features"))
        monomials = truncated_monomials(angle_counts(self.family.circuit), settings.truncation, settings.features, rng)
        return fit_plain(self.terms, data, monomials, settings.ridge)

    def _grow(self, step: RoundSize, draft: RidgeModel | None) -> Steps[None]:
        rng, domain, kinds = self.rng("training"), self.run.domain, list(self.classes or ())
        # Half of the points go where the known features are least certain. The rest stay spread out, as do
        # all where features are yet to be selected, so that what nobody foresaw can show.
        designed = self.options.training.distribution == "uniform" and kinds and all(k.dense for k in kinds)
        chosen = step.points // 2 if designed else 0
        points = self.draw(step.points - chosen, rng)
        if chosen:
            spread = domain.uniform if self.family.num_parameters <= FEW_PARAMETERS else domain.near_quarter_turns
            pool = spread(min(32 * chosen, max(_POOL, 2 * chosen)), rng)
            known = points if draft is None else np.vstack([draft.data.points, points])
            features = [FeatureSet(kind.kept) for kind in kinds[:: len(kinds) // _DESIGNED_CLASSES + 1]]
            points = np.vstack([points, most_informative(pool, chosen, known, features)])
        self._keep(*(yield from self.measure(points, step)))

    def measure(
        self, points: np.ndarray, step: RoundSize, *, recalibrate: bool = False
    ) -> Steps[tuple[TrainingSamples, np.ndarray]]:
        """Measure one round, and return its data and the variances of its readout calibration."""
        logger.info("Training: %d points with %d shots per circuit.", step.rows, step.shots)
        index = np.sort(np.concatenate([np.arange(step.points), np.arange(step.repeats)]))
        need = replace(self._need(points[index], step.shots, recheck=recalibrate)[0], recalibrate=recalibrate)
        samples = yield need
        shares = samples.shots / step.shots if need.unit else None
        repeats = np.diff(index, prepend=-1) == 0
        shots = np.full(step.rows, float(step.shots))
        data = TrainingSamples.of(samples.points, samples.means, samples.variances, shots, repeats, shares)
        return data, samples.readout

    def _keep(self, data: TrainingSamples, readout: np.ndarray) -> tuple[TrainingSamples, np.ndarray]:
        run = self.run
        run.data = data if run.data is None else run.data.with_round(data)
        run.readout = readout if run.readout is None else np.maximum(run.readout, readout)
        run.rounds += 1
        return run.data, run.readout

    def _check(
        self, draft: RidgeModel, step: RoundSize, earlier: Validation | None
    ) -> Steps[tuple[GlobalSurrogate, Validation]]:
        """Judge the draft on fresh points. Its features are then fixed, so those points can sharpen its weights.

        A repeated check of the same features is pooled with the ``earlier`` ones, or by trying again
        anything would pass in the end.
        """
        fresh, readout = yield from self.measure(self.draw(step.points, self.rng("check")), step)
        data, readout = self._keep(fresh, readout)
        model = draft if self.classes is None else refit(draft, data)
        held_out = validate(draft, fresh, data.jitter, model)
        if earlier is not None and self.run.surrogate and _features(self.run.surrogate.model) == _features(model):
            held_out = earlier.extended(held_out)
        return self.adopt(model, held_out, self._extrapolation(data), readout), held_out


def _ridge(surrogate: GlobalSurrogate) -> RidgeModel:
    if not isinstance(surrogate.model, RidgeModel):
        raise TypeError(f"A ridge trainer cannot check a {type(surrogate.model).__name__}.")
    return surrogate.model


def _features(model: object) -> list[tuple[Monomial, ...]]:
    return [block.monomials for block in model.blocks] if isinstance(model, RidgeModel) else []
