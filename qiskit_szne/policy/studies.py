"""Deciding what there is to train for a set of observables, and running it."""

from __future__ import annotations

import math
import sys

import numpy as np
from tqdm import tqdm

from ..devices.meter import Meter
from ..options import SurrogateOptions
from ..paulis import Observable, all_terms, hash_terms
from ..surrogates.domain import Domain
from ..surrogates.kernel import MAX_WEIGHT
from .analysis import classify, domain_of
from .ridge_training import RidgeTrainer
from .schedule import LEAST_ROOM, most_rows
from .shadow_training import ShadowTrainer
from .state import FamilyState, Study

AnyTrainer = RidgeTrainer | ShadowTrainer

_PROGRESS_DELAY = 2

TRAINED = "the surrogates are trained already"


def is_settled(study: Study, precision: float) -> bool:
    """Whether training has done what it can for this precision, and the device has not drifted since."""
    finished = study.finished_at is not None and study.finished_at <= precision * (1 + 1e-9)
    return finished and study.trained is not None and not study.trained.demoted.any()


def _untrained(
    state: FamilyState, observables: list[Observable], precision: float, domain: Domain | None, signature: str
) -> list[Observable]:
    """The parts of the observables that no settled study of this device holds."""
    models = [
        study.trained.model
        for study in state.studies
        if study.trained and is_settled(study, precision) and study.provenance.signature == signature
        if domain is None or study.domain.includes(domain)
    ]
    parts = [o.restricted([not any(model.covers(term) for model in models) for term in o.terms]) for o in observables]
    return [part for part in parts if part.terms]


def find_trainer(
    state: FamilyState,
    meter: Meter,
    options: SurrogateOptions,
    observables: list[Observable],
    precision: float,
    bounds: np.ndarray | None = None,
    *,
    explicit: bool = False,
) -> AnyTrainer | str:
    """The training that the observables still need, or the reason that there is none. Nothing is spent."""
    family = state.ready
    if not state.num_parameters or not family.form.angles:
        return "the circuit has no parameters"
    if not family.form.is_trigonometric:
        return "its angles are not affine in the parameters, or a gate's action is unknown"
    wanted = domain_of(family, state.num_parameters, bounds) if explicit else None
    provenance = meter.device.provenance()
    observables = _untrained(state, observables, precision, wanted, provenance.signature)
    if not observables:
        return TRAINED
    terms = all_terms(observables)
    related = [study for study in state.studies if set(terms) <= set(all_terms(study.observables))]
    if wanted is None:  # the user's earlier bounds still stand
        wanted = state.studies[0].domain if state.studies else domain_of(family, state.num_parameters, None)
    study = Study(observables, wanted, provenance)
    for earlier in related:
        fresh = earlier.trained is None or not earlier.trained.demoted.any()
        if fresh and earlier.domain.includes(wanted) and earlier.provenance.signature == provenance.signature:
            study, terms = earlier, all_terms(earlier.observables)
            break
    else:
        study.rounds = sum(earlier.rounds + 1 for earlier in related)  # so that its points are new
    if options.surrogate.kind == "kernel":
        if min((x | z).bit_count() for x, z in terms) > MAX_WEIGHT:
            return f"shadows resolve terms on up to {MAX_WEIGHT} qubits only"
        return ShadowTrainer(state, study, meter, options, precision)
    if options.surrogate.kind == "regression":
        return RidgeTrainer(state, study, meter, options, precision)
    insist = options.validation.threshold is not None
    classes = state.notes.get(("classes", hash_terms(terms)), lambda: classify(family, terms, insist=insist))
    if classes is None or most_rows(classes, options, len(terms), len(state.factors)) < LEAST_ROOM:
        return "the circuit is too rich for a global surrogate"
    return RidgeTrainer(state, study, meter, options, precision, classes)


def run_training(trainer: AnyTrainer, allowance: float = math.inf) -> None:
    """Run it with a progress bar, which appears after two seconds and only where someone is watching."""
    state, dispatcher = trainer.state, trainer.meter.dispatcher
    least, expected, _ = trainer.costs()
    calibration = trainer.meter.cost_to_calibrate(state.ready, trainer.terms, trainer.shots)
    trainer.meter.require(least.shots + calibration.shots)
    state.studies = [trainer.study, *(study for study in state.studies if study is not trainer.study)]
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    with tqdm(
        desc="Training",
        total=expected.shots,
        unit="shot",
        unit_scale=True,
        delay=_PROGRESS_DELAY,
        leave=False,
        disable=not watched,
    ) as bar:

        def advance(shots: int) -> None:
            bar.total = max(bar.total, bar.n + shots)
            bar.update(shots)

        before, dispatcher.on_progress = dispatcher.on_progress, advance
        try:
            trainer.run(allowance)
        finally:
            dispatcher.on_progress = before
    if (new := trainer.study.trained) is not None:  # drifted surrogates that it replaces are of no more use
        state.studies = [
            study
            for study in state.studies
            if not (study.trained and study.trained.demoted.any() and all(map(new.model.covers, study.trained.terms)))
        ]
