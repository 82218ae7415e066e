"""Checking trained surrogates against the device as it is now."""

from __future__ import annotations

import logging
import secrets
import time
from dataclasses import replace

import numpy as np

from ..execution.needs import Steps
from ..extrapolation.significance import ALARM
from ..surrogates.ridge import RidgeModel
from ..surrogates.trained import GlobalSurrogate
from ..surrogates.training_runs import TrainingRun
from .call import Call, Context, Pending, Reply
from .recording import note_drift
from .ridge_trainer import RidgeTrainer
from .shadow_trainer import ShadowTrainer

logger = logging.getLogger(__name__)


def recheck(context: Context, run: TrainingRun, allowance: float = np.inf, *, replayable: bool) -> Steps[bool]:
    """Measure fresh held-out points and demote the levels that fail. Return False if that exceeds ``allowance``.

    A check that the user asks for is not ``replayable``: a store must not answer it with an older one.
    """
    old = run.surrogate
    if old is None:
        return True
    trainer = (RidgeTrainer if isinstance(old.model, RidgeModel) else ShadowTrainer)(context, run, old.precision)
    if trainer.check_cost(old).shots + trainer.calibration_cost(anew=True).shots > allowance:
        return False
    nonce = None if replayable or not context.device.stores else secrets.token_hex()
    calibrated_at = context.device.calibrated_at()
    if calibrated_at != run.provenance.calibrated_at:  # a store must not answer with a check of another calibration
        nonce = f"{nonce} {calibrated_at}"
    held_out = yield from trainer.hold_out_again(old, trainer.rng("recheck", nonce))
    run.rounds += 1
    run.provenance = replace(run.provenance, calibrated_at=calibrated_at)
    run.surrogate = _ruling(old, replace(old, held_out=held_out, demoted=np.zeros_like(old.demoted)))
    if run.drifted:
        factors = context.family.factors[run.surrogate.demoted]
        logger.warning("The device has drifted: noise factors %s are measured again.", factors)
        note_drift(context, time.time())
    return True


def _ruling(old: GlobalSurrogate, new: GlobalSurrogate) -> GlobalSurrogate:
    """Return the surrogate to keep after a check, with the levels that have drifted demoted.

    Few points make a noisy check, so it takes clear evidence to say that the device has changed. Once it has, a level
    stays only if it is shown not to have moved, since a stale level among fresh ones would bend the extrapolation.
    """
    before, after = old.verdict(old.precision), new.verdict(old.precision)
    watched = before.passed | old.demoted
    changed, unmoved = np.zeros_like(watched), after.passed.copy()
    for observable in old.observables:
        validation, _, jitter = new.evidence(observable.terms)
        coeffs = observable.coeffs
        allowed = old.threshold or old.precision**2 * (coeffs @ coeffs) + jitter @ coeffs**2
        changed |= (validation.level_misfits(coeffs) > 0) & ~after.passed
        if old.threshold is None:
            shift, noise = validation.shift(coeffs)
            changed |= (shift > ALARM * noise) & (shift**2 > allowed / 2)
            unmoved &= (shift + noise) ** 2 <= allowed / 2
    if not (changed & watched).any():
        # The check agrees within its own noise. It replaces the old one only if it overturns no verdict.
        return new if (after.passed >= watched).all() else old
    return replace(new, demoted=watched & ~unmoved | ~watched)


def revalidate(call: Call, pending: Pending) -> Steps[Reply]:
    training, every = call.family.training, call.options.validation.every
    if not call.online or not training.surrogates:
        return Reply([], pending)
    live = [run for run in training.runs if run.surrogate and not run.surrogate.demoted.all()]
    periodic = every is not None and training.since_validation >= every
    due = live if periodic else [run for run in live if _recalibrated(call, run)]
    share, done = min(call.allowance, call.shots_left) / len(due) if due else 0, True
    for run in due:
        done &= yield from recheck(call, run, share, replayable=True)
    if periodic and done:
        training.since_validation = 0
    training.since_validation += 1
    return Reply([], pending)


def _recalibrated(call: Call, run: TrainingRun) -> bool:
    then = run.provenance.calibrated_at
    return call.options.strategy == "auto" and then is not None and (call.device.calibrated_at() or 0) > then
