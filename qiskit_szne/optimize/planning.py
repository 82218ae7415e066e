"""What a minimisation may spend, on what, and with which search. Nothing is measured here."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from ..circuits.folded import FoldedCircuit
from ..execution.rounds import MORE_TO_FIT
from ..options import shots_for
from ..paulis import Term
from ..policy.allocator import Allocator
from ..policy.call import Context
from ..policy.noise_factors import may_tune, tune_to_errors
from ..policy.space import Reach, Space
from ..policy.structure import are_few, classify, whole_blocks
from ..shots.rule import is_sure
from ..surrogates.design import TRIAL_POINTS
from ..surrogates.prediction import RidgePredictor
from ..surrogates.ridge import Block
from ..surrogates.trained import zne_variance
from .descent import Descent, least_descent, least_round
from .exploration import Exploration, least_exploration
from .fresh import FreshEstimate
from .multistart import find_minima, scattered
from .probes import Iterate, Objective, Pace, Search
from .problem import Problem
from .survey import Survey

logger = logging.getLogger(__name__)

_CEILING, _CEILING_PER_PARAMETER = 100, 2
"""The default budget is this many estimates at the precision, or this many per parameter if that is more."""
ROUNDS = 55
"""A search has at most this many rounds. With the readout calibration and the final estimate, it fits 60 jobs."""
_FINAL_SHARE = 0.25
"""At most this share of the budget is kept back for the final estimate, unless the least that it takes is more."""
_RENEWAL_SHARE = 0.1
"""At most this share of the budget renews a readout calibration that has aged in a queue."""
_SMALLER_RUNS = 8
"""A search cuts the runs of a mode that mitigates by this factor. It needs many, and their bias hardly moves it."""
_UNSEEN = 0.05
"""With a given budget, the tolerance is this share of one estimate's error: a gain that no use could notice."""


@dataclass(frozen=True, eq=False)
class Setup:
    """The plan of a minimisation. Its ``circuit`` stays fixed, whatever noise factors the family moves on to.

    Attributes:
        budget: All shots, the final estimate's included.
        spare: The shots kept back for renewing the readout calibration before the final estimate, and for noise maps.
        least: The fewest shots for the search and the final estimate, without calibrations and noise maps.
        known: The minimum of a trained surrogate, if that makes a search needless.
        markup: The shots that the mode's own mitigation takes for each that a search asks for.
    """

    problem: Problem
    circuit: FoldedCircuit
    objective: Objective
    features: list[Block] | None
    start: np.ndarray
    budget: int
    spare: int
    least: int
    known: Iterate | None
    markup: float

    @classmethod
    def of(cls, context: Context, problem: Problem, rng: np.random.Generator) -> Setup:
        family, prices, observable, shots = (
            context.family,
            context.device,
            problem.observable,
            shots_for(problem.precision),
        )
        if may_tune(context):
            tune_to_errors(context, observable.terms)
        circuit = family.circuit
        space = Space.of(
            circuit, problem.limits, np.zeros(len(problem.limits)) if problem.start is None else problem.start
        )
        start = space.random_start(rng) if problem.start is None else problem.start
        reach, grouping = (
            Reach.of(circuit, observable.terms, space, start),
            Allocator(context, [observable], shots, overlap=False).grouping,
        )
        unit, markup = circuit.fixed_unit(shots), 1.0
        if unit and circuit.mitigation:
            unit = math.ceil(unit / _SMALLER_RUNS) if circuit.mitigation.splits else unit
            markup = prices.in_units(circuit, ROUNDS, unit, shots).shots / (ROUNDS * unit)
        rest = circuit.error_budget.rate(observable.terms), len(circuit.layout), unit, prices.circuit_shots
        objective = Objective(observable, grouping, circuit.factors, space, reach, *rest)
        trained = _trained_minimum(context, problem, objective, start, rng)
        start, known = (start, None) if trained is None else (trained[0].x, trained[0] if trained[1] else None)
        features = _features(circuit, observable.terms) if circuit.form.is_trigonometric and reach.band.any() else None
        renewal = prices.calibration(circuit, observable.terms, shots, anew=True).shots if prices.job_shots else 0
        learning, final = prices.noise_learning(circuit).shots, FreshEstimate(context, problem, start).shots()[0]
        search = 0 if known or not reach.band.any() else _least_search(context, objective, features, shots)
        work = math.ceil(MORE_TO_FIT * final) + search
        fixed = learning + prices.calibration(circuit, observable.terms, shots).shots + work
        least = fixed + min(renewal, math.ceil(fixed * _RENEWAL_SHARE / (1 - _RENEWAL_SHARE)))
        if problem.shots is not None and problem.shots < least:
            raise ValueError(
                f"shots must be at least {least:,} for this problem, got {problem.shots:,}. The search needs "
                f"{search:,}, and the rest goes to the final estimate. Raise the budget, or ask for a coarser "
                "precision."
            )
        budget = problem.shots or max(max(_CEILING, _CEILING_PER_PARAMETER * len(start)) * final, least)
        spare = learning + min(renewal, math.floor(_RENEWAL_SHARE * budget))
        return cls(problem, circuit, objective, features, start, budget, spare, work, known, markup)

    def reserve(self, context: Context) -> int:
        """Return the shots that a search must leave for the final estimate, calibrations and noise maps."""
        least, most = (estimate := FreshEstimate(context, self.problem, self.start)).shots()
        most += estimate.references().budget(most) * (1 + (context.options.references == "correct"))
        terms, shots = self.problem.observable.terms, shots_for(self.problem.precision)
        final = max(MORE_TO_FIT * least, min(_FINAL_SHARE * (self.budget - self.spare), most))
        return math.ceil(final) + self.spare + context.device.calibration(self.circuit, terms, shots).shots

    def search(self, shots: float, rng: np.random.Generator) -> Search:
        objective, problem = self.objective, self.problem
        pace = Pace(shots, ROUNDS, problem.accuracy * (_UNSEEN if problem.shots else 1), thrifty=problem.shots is None)
        if self.features is not None and shots >= least_exploration(objective, self.features):
            logger.info("Minimising on a global surrogate.")
            return Exploration.of(objective, self.features, self.start, pace, rng)
        reason = "the circuit is too rich" if self.features is None else "the shots are too few"
        logger.info("Minimising by measured gradients, as %s for a global surrogate.", reason)
        levels = objective.levels(objective.decay(None))
        survey = Survey(objective, levels, Iterate(self.start), pace)
        return survey if survey.is_worthwhile else Descent.of(objective, levels, self.start, pace, rng)


def _features(circuit: FoldedCircuit, terms: tuple[Term, ...]) -> list[Block] | None:
    """Return each term's features; None if they are too many, or if there is only the constant.

    A search fits once in a round of many shots, so it can take twice the features that a call can.
    """
    blocks = whole_blocks(classify(circuit, terms, insist=False), share=2) or []
    by_term = {int(column): block.restricted(column[None]) for block in blocks for column in block.columns}
    found = [by_term[column] for column in sorted(by_term)]
    return found if any(len(block.monomials) > 1 for block in found) and are_few(found, share=2) else None


def _trained_minimum(
    context: Context, problem: Problem, objective: Objective, start: np.ndarray, rng: np.random.Generator
) -> tuple[Iterate, bool] | None:
    """Return a trained ridge's minimum, and whether the ridge is sure there and holds in all of the bounds."""
    parts, space = context.family.training.holding(problem.observable, problem.precision), objective.space
    if len(parts) != 1 or context.options.strategy == "zne":
        return None
    surrogate, domain = parts[0][0], parts[0][0].domain
    ridge = surrogate.predictor(problem.observable, passed := surrogate.verdict(problem.precision).passed)
    lows = np.maximum(space.lows, np.where(domain.periodic, -np.inf, domain.lows))
    highs = np.minimum(space.highs, np.where(domain.periodic, np.inf, domain.highs))
    if not (isinstance(ridge, RidgePredictor) and passed.all() and (lows <= highs).all() and ridge.features.angles):
        return None
    within = replace(objective, space=replace(space, lows=lows, highs=highs))
    # Starts cost no shots, and a wide circuit's few parameters can have many basins.
    starts = within.space.clipped(
        np.vstack([start, scattered(space, objective.reach.typical, start, TRIAL_POINTS, rng)])
    )
    best = find_minima(ridge, within, starts, starts[0], rng).best
    sure = surrogate.threshold or is_sure(ridge.predict(best.x[None]).variances, zne_variance(ridge, problem.precision))
    return best, domain.includes(space.box) and bool(sure)


def _least_search(context: Context, objective: Objective, features: list[Block] | None, reference: int) -> int:
    """Return the fewest shots of a useful search, including what the device adds to circuits with so few."""
    unit = objective.least_unit
    circuits = math.ceil(least_round(objective) / unit)
    markup = context.device.in_units(context.family.circuit, circuits, unit, reference).shots / (circuits * unit)
    explored = math.inf if features is None else least_exploration(objective, features)
    return math.ceil(markup * min(least_descent(objective), explored))
