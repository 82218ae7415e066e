"""The route that answers nothing, but checks trained surrogates against the device every so many calls."""

from __future__ import annotations

from ..measurement.needs import Steps
from ..training.drift import recheck
from .base import Call, Pending


def revalidate(call: Call, pending: Pending) -> Steps[Pending]:
    training, every = call.family.training, call.options.validation.every
    if every is None or not call.online or not training.surrogates:
        return pending
    if training.since_validation >= every:
        live = [run for run in training.runs if run.surrogate and not run.surrogate.demoted.all()]
        share, done = min(call.allowance, call.account.left) / max(len(live), 1), True
        for run in live:
            done &= yield from recheck(call, run, share, replayable=True)
        if done:
            training.since_validation = 0
    training.since_validation += 1
    return pending
