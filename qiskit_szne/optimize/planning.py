"""What a minimisation may spend, on what, and with which search. Nothing is measured here."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import numpy as np

from ..circuits.folded import FoldedCircuit
from ..execution.rounds import MORE_TO_FIT
from ..options import shots_for
from ..policy.allocator import Allocator
from ..policy.call import Context
from ..policy.noise_factors import may_tune, tune_to_errors
from ..policy.structure import classify
from .descent import Descent, least_descent, least_round
from .exploration import Exploration, least_exploration
from .fresh import FreshEstimate
from .landscape import SearchFeatures
from .probes import Iterate, Objective, Pace, Search
from .problem import Problem
from .space import Reach, Space
from .survey import Survey
from .trained import trained_minimum
from .two_level_decay import TwoLevelDecay

logger = logging.getLogger(__name__)

_CEILING, _CEILING_PER_PARAMETER = 100, 2
"""The default budget is this many estimates at the precision, or this many per parameter if that is more."""
_ROUNDS = 55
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
    features: SearchFeatures | None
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
            markup = prices.in_units(circuit, _ROUNDS, unit, shots).shots / (_ROUNDS * unit)
        objective = Objective(observable.coeffs, grouping, circuit.factors, space, reach, unit, prices.circuit_shots)
        trained = trained_minimum(context, problem, objective, start, rng)
        start, known = (start, None) if trained is None else (trained[0].x, trained[0] if trained[1] else None)
        features = None
        if circuit.form.is_trigonometric and reach.band.any():
            classes = classify(circuit, observable.terms, insist=False)
            features = classes and SearchFeatures.of(classes, len(observable.terms), len(start)) or None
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
        least, most = FreshEstimate(context, self.problem, self.start).shots()
        terms, shots = self.problem.observable.terms, shots_for(self.problem.precision)
        final = max(MORE_TO_FIT * least, min(_FINAL_SHARE * (self.budget - self.spare), most))
        return math.ceil(final) + self.spare + context.device.calibration(self.circuit, terms, shots).shots

    def search(self, shots: float, rng: np.random.Generator) -> Search:
        objective, problem = self.objective, self.problem
        decay = TwoLevelDecay(
            objective.factors, objective.coeffs, self.circuit.error_budget.rate(problem.observable.terms)
        )
        pace = Pace(shots, _ROUNDS, problem.accuracy * (_UNSEEN if problem.shots else 1), thrifty=problem.shots is None)
        if self.features is not None and shots >= least_exploration(objective, self.features):
            logger.info("Minimising on a global surrogate of %d features.", self.features.size)
            return Exploration.of(objective, self.features, decay, self.start, pace, rng)
        reason = "the circuit is too rich" if self.features is None else "the shots are too few"
        logger.info("Minimising by measured gradients, as %s for a global surrogate.", reason)
        survey = Survey(objective, decay, Iterate(self.start), pace)
        return survey if survey.is_worthwhile else Descent.of(objective, decay, self.start, pace, rng)


def _least_search(context: Context, objective: Objective, features: SearchFeatures | None, reference: int) -> int:
    """Return the fewest shots of a useful search, including what the device adds to circuits with so few."""
    unit = objective.least_unit
    circuits = math.ceil(least_round(objective) / unit)
    markup = context.device.in_units(context.family.circuit, circuits, unit, reference).shots / (circuits * unit)
    explored = math.inf if features is None else least_exploration(objective, features)
    return math.ceil(markup * min(least_descent(objective), explored))
