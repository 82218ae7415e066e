"""Checking trained surrogates against the device as it is now."""

from __future__ import annotations

import logging
import secrets
from dataclasses import replace

import numpy as np

from ..devices.meter import Meter
from ..options import SurrogateOptions
from ..paulis import group_terms
from ..surrogates.ridge import RidgeModel
from .ridge_training import RidgeTrainer, validate
from .schedule import adapted_check, check_size
from .shadow_training import ShadowTrainer
from .state import FamilyState, Study
from .trained import Trained

logger = logging.getLogger(__name__)


def recheck(
    state: FamilyState,
    study: Study,
    meter: Meter,
    options: SurrogateOptions,
    allowance: float = np.inf,
    *,
    replayable: bool,
) -> bool:
    """Measure fresh held-out points and demote the levels that no longer hold. False if it did not fit.

    A check that the user asks for is not ``replayable``: a store must not answer it with an older one.
    """
    old = study.trained
    if old is None:
        return True
    nonce = None if replayable or meter.dispatcher.journal.store is None else secrets.token_hex()
    trainer: RidgeTrainer | ShadowTrainer
    if isinstance(old.model, RidgeModel):
        trainer = RidgeTrainer(state, study, meter, options, old.precision)
        step = adapted_check(check_size(options, study.observables, trainer.shots, once=False), old.model)
        cost = trainer.cost(step)
    else:
        trainer = ShadowTrainer(state, study, meter, options, old.precision)
        cost = trainer.check_cost()
    qubits = {state.ready.layout[q] for group in group_terms(trainer.terms) for q in group.qubits}
    calibration, calibration_cost = meter.calibration, meter.calibration_cost
    meter.calibration = calibration.without(qubits)
    shots = cost.shots + meter.cost_to_calibrate(state.ready, trainer.terms, trainer.shots).shots
    if shots > allowance:
        meter.calibration = calibration
        return False
    rng = trainer.rng("recheck", nonce)
    if isinstance(trainer, RidgeTrainer) and isinstance(old.model, RidgeModel):
        fresh, _ = trainer.measure(trainer.draw(step.points, rng), step)
        new = replace(old, held_out=validate(old.model, fresh, np.maximum(old.model.data.jitter, fresh.jitter)))
    elif isinstance(trainer, ShadowTrainer):
        new = replace(old, held_out=trainer.hold_out(rng))
    study.rounds += 1
    meter.calibration_cost = calibration_cost  # conventional ZNE would not have calibrated again
    study.trained = _ruling(old, replace(new, demoted=np.zeros_like(old.demoted)))
    if study.trained.demoted.any():
        logger.warning(
            "The device has drifted: noise factors %s are measured again.", state.factors[study.trained.demoted]
        )
        state.forget_path()
    return True


def _ruling(old: Trained, new: Trained) -> Trained:
    """Few points make a noisy check, so it takes clear evidence to say that the device has changed.

    Once it has, the burden turns: a level stays only if it is shown not to have moved, since a stale level
    among fresh ones would bend the extrapolation.
    """
    before, after = old.verdict(old.precision), new.verdict(old.precision)
    watched = before.passed | old.demoted
    changed, unmoved = np.zeros_like(watched), after.passed.copy()
    for observable in old.observables:
        validation, _, jitter = new.evidence(observable.terms)
        coeffs = observable.coeffs
        allowed = old.threshold or old.precision**2 * (coeffs @ coeffs) + jitter @ coeffs**2
        changed |= (validation.level_misfits(coeffs)[0] > 0) & ~after.passed
        if old.threshold is None:
            shift, noise = validation.gain_error(coeffs)
            changed |= (shift > 4 * noise) & (shift**2 > allowed / 2)
            unmoved &= (shift + noise) ** 2 <= allowed / 2
    if not (changed & watched).any():
        # The check agrees within its own noise. It replaces the old one only if it overturns no verdict.
        return new if (after.passed >= watched).all() else old
    return replace(new, demoted=watched & ~unmoved | ~watched)
