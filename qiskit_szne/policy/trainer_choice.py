"""Deciding what there is to train for a set of observables, and running it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..execution.needs import Steps
from ..execution.progress import progress_bar
from ..paulis import Observable, all_terms
from ..shots.rule import is_sure
from ..surrogates.design import TRIAL_POINTS
from ..surrogates.domain import Domain
from ..surrogates.paper.kernel import MAX_WEIGHT
from ..surrogates.ridge import RidgeModel
from ..surrogates.trained import GlobalSurrogate, zne_variance
from ..surrogates.training_runs import TrainingRun, TrainingRuns
from .box import room_for
from .call import Context
from .overhead import find_overhead
from .ridge_trainer import RidgeTrainer
from .shadow_trainer import ShadowTrainer
from .structure import domain_of, known_classes

AnyTrainer = RidgeTrainer | ShadowTrainer

MOSTLY = 0.05
"""Training goes on if more than this share of the trial points would have to be measured."""

TRAINED = "the surrogates are trained already"


def _untrained(
    training: TrainingRuns, observables: list[Observable], precision: float, domain: Domain | None, signature: str
) -> list[Observable]:
    """Return the parts of the observables that no settled run on this device predicts accurately enough."""
    settled = [
        run.surrogate
        for run in training.runs
        if run.surrogate and run.is_settled(precision) and run.provenance.signature == signature
        if domain is None or run.domain.includes(domain)
    ]
    parts = []
    for observable in observables:
        left = np.ones(len(observable.terms), dtype=bool)
        for surrogate in settled:
            if (own := left & [surrogate.model.covers(term) for term in observable.terms]).any():
                left &= ~own
                if _is_too_rough(training, surrogate, part := observable.restricted(own), precision):
                    parts.append(part)
        if left.any():
            parts.append(observable.restricted(left))
    return parts


def _is_too_rough(training: TrainingRuns, surrogate: GlobalSurrogate, observable: Observable, precision: float) -> bool:
    """Return whether the surrogate is too uncertain here, as its shots went to observables with other weights."""
    model = surrogate.model
    if not isinstance(model, RidgeModel) or observable.key in {each.key for each in surrogate.observables}:
        return False

    def judge() -> bool:
        points, levels = (
            surrogate.domain.uniform(TRIAL_POINTS, np.random.default_rng(0)),
            surrogate.verdict(precision).passed,
        )
        predictor = surrogate.predictor(observable, levels)
        zne = zne_variance(predictor, precision)
        return bool(np.mean(~is_sure(predictor.predict(points).variances, zne)) > MOSTLY)

    usable = surrogate.threshold is None and surrogate.verdict(precision).passed.any()
    return bool(usable) and training.notes.get(("rough", surrogate, observable.key, precision), judge)


def _continued(runs: list[TrainingRun], new: TrainingRun) -> TrainingRun:
    """Return an earlier run whose data serve ``new`` too, with the observables of both; otherwise ``new``."""
    terms = set(all_terms(new.observables))
    related = [run for run in runs if terms <= set(all_terms(run.observables))]
    for run in related:
        if not run.drifted and run.domain.includes(new.domain) and run.provenance.signature == new.provenance.signature:
            both = list({each.key: each for each in (*run.observables, *new.observables)}.values())
            same = len(both) == len(run.observables)
            return run if same else replace(run, observables=both, finished_at=None, surrogate=None)
    new.rounds = sum(run.rounds + 1 for run in related)  # so that its points are new
    return new


def find_trainer(
    context: Context,
    observables: list[Observable],
    precision: float,
    bounds: np.ndarray | None = None,
    *,
    points: np.ndarray | None = None,
) -> AnyTrainer | str:
    """Return a trainer for what the observables still need, or the reason that there is none. Nothing is spent.

    ``points`` are those of the call that training is to serve. With None the user has asked for it.
    """
    family, options = context.family, context.options
    circuit, runs = family.circuit, family.training.runs
    if not family.num_parameters or not circuit.form.angles:
        return "the circuit has no parameters"
    if not circuit.form.is_trigonometric:
        return "its angles are not affine in the parameters, or a gate's action is unknown"
    domain = domain_of(circuit, family.num_parameters, bounds) if points is None else None
    provenance = context.device.provenance()
    observables = _untrained(family.training, observables, precision, domain, provenance.signature)
    if not observables:
        return TRAINED
    if domain is None:  # the user's earlier bounds still stand
        domain = runs[0].domain if runs else domain_of(circuit, family.num_parameters, None)
    run = _continued(runs, TrainingRun(observables, domain, provenance))
    terms = all_terms(run.observables)
    if options.surrogate.kind == "kernel":
        if min((x | z).bit_count() for x, z in terms) > MAX_WEIGHT:
            return f"shadows resolve terms on up to {MAX_WEIGHT} qubits only"
        return ShadowTrainer(context, run, precision)
    if options.surrogate.kind == "regression":
        return RidgeTrainer(context, run, precision)
    insist = options.validation.threshold is not None
    classes = known_classes(family, terms, insist=insist)
    if classes is None or room_for(sum(kind.size for kind in classes), len(terms), len(family.factors)) < TRIAL_POINTS:
        return "the circuit is too rich for a global surrogate"
    return RidgeTrainer(context, run, precision, classes, points)


def run_training(trainer: AnyTrainer, allowance: float = math.inf) -> Steps[None]:
    """Run the trainer with a progress bar, within ``allowance`` shots, and record its run in the family."""
    training, account = trainer.family.training, trainer.context.account
    middle = (trainer.run.domain.lows + trainer.run.domain.highs) / 2
    yield from find_overhead(trainer.context, trainer.terms, middle, trainer.shots)
    least, expected, _ = trainer.costs()
    training.begin(trainer.run)
    before = account.charged
    try:
        with trainer.prices.expecting(account, least), progress_bar("Training", expected.shots, account):
            yield from trainer.train(allowance)
    except BaseException:
        if trainer.run.surrogate is None and account.charged == before:
            training.runs = [run for run in training.runs if run is not trainer.run]  # it would count as learning
        raise
    if trainer.run.surrogate is not None:
        training.drop_replaced(trainer.run.surrogate)
