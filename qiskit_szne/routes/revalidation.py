"""The route that answers nothing, but checks trained surrogates against the device when that is due."""

from __future__ import annotations

from ..learnt.training_runs import TrainingRun
from ..measurement.needs import Steps
from ..training.drift import recheck
from .base import Call, Pending


def revalidate(call: Call, pending: Pending) -> Steps[Pending]:
    training, every = call.family.training, call.options.validation.every
    if not call.online or not training.surrogates:
        return pending
    live = [run for run in training.runs if run.surrogate and not run.surrogate.demoted.all()]
    periodic = every is not None and training.since_validation >= every
    due = live if periodic else [run for run in live if _recalibrated(call, run)]
    share, done = min(call.allowance, call.shots_left) / max(len(due), 1), True
    for run in due:
        done &= yield from recheck(call, run, share, replayable=True)
    if periodic and done:
        training.since_validation = 0
    training.since_validation += 1
    return pending


def _recalibrated(call: Call, run: TrainingRun) -> bool:
    then = run.provenance.calibrated_at
    return call.options.strategy == "auto" and then is not None and (call.device.calibrated_at() or 0) > then
