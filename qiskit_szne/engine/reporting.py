"""Building plans and training reports."""

from __future__ import annotations

import math
from datetime import UTC, datetime

import numpy as np

from ..execution.ledger import Cost, Ledger, with_shots
from ..options import shots_for
from ..paulis import all_terms
from ..policy.family import Family
from ..policy.references import Subject
from ..policy.trainer_choice import AnyTrainer
from ..reports import Level, MinimizeUsage, Plan, Range, TrainingReport, Usage
from ..surrogates.ridge import RidgeModel
from ..surrogates.trained import GlobalSurrogate


def make_usage(ledger: Ledger) -> Usage:
    ledger.bill.settle()
    ran, zne = ledger.ran, ledger.zne
    seconds = ran.seconds, zne.seconds, ledger.reused_seconds, ledger.bill.seconds
    return Usage(
        ran.shots,
        ran.circuits,
        ran.jobs,
        zne.shots,
        zne.circuits,
        zne.jobs,
        ledger.reused_shots,
        tuple(ledger.history),
        *seconds,
        MinimizeUsage(ledger.minimize_spent, ledger.minimize_zne, ledger.final_estimates),
    )


def make_plan(subject: Subject, trainer: AnyTrainer | str, references: Cost | None) -> Plan:
    """Return the plan of a training. ``references`` is their cost, if that is known exactly."""
    context, observables, shots = subject.context, subject.observables, subject.shots
    levels, prices = len(context.family.factors), context.device
    circuit = context.family.preparation.circuit
    call = prices.cost(circuit, prices.circuits(all_terms(observables), levels), levels, shots, shots)
    timed = circuit is not None and bool(circuit.durations)
    call_seconds = call.seconds if timed else None
    if isinstance(trainer, str):
        none = Range(0, 0, 0)
        return Plan(none, none, none, none, none, call.shots, f"nothing to train: {trainer}", call_seconds)
    setup = trainer.calibration_cost().plus(prices.noise_learning(context.family.circuit))
    least, *others = trainer.costs()  # References are left out where a job has no room for them.
    costs = least, *(with_shots(each, each.shots + subject.budget(each.shots), each.jobs) for each in others)
    if references is not None:
        costs = (least.plus(references),) * 3
    total, circuits, jobs, seconds = (Range(*row) for row in zip(*(c.plus(setup) for c in costs), strict=True))
    even = Range(*(math.ceil(count / call.shots) for count in total))
    return Plan(total, circuits, jobs, seconds if timed else None, even, call.shots, "", call_seconds)


def make_report(
    family: Family, surrogates: list[GlobalSurrogate], precision: float, cost: Cost, note: str = ""
) -> TrainingReport:
    if not surrogates:
        levels = tuple(Level(float(factor), math.nan, math.nan, False) for factor in family.factors)
        return TrainingReport(levels, *cost[:3], note=note)
    verdicts = [surrogate.verdict(precision) for surrogate in surrogates]
    rows = []
    for i, factor in enumerate(family.factors):
        badness = [(not each.passed[i], each.errors[i] - each.thresholds[i]) for each in verdicts]
        worst = verdicts[badness.index(max(badness))]
        rows.append(Level(float(factor), float(worst.errors[i]), float(worst.thresholds[i]), bool(worst.passed[i])))
    observables = [observable for surrogate in surrogates for observable in surrogate.observables]
    curves = [surrogate.evidence(surrogate.terms).extrapolation for surrogate in surrogates]
    amplification = max(float(np.linalg.norm(curve.weights, axis=0).max()) for curve in curves)
    size = max(observable.bound for observable in observables)
    models = [surrogate.model for surrogate in surrogates]
    oldest = min(surrogates, key=lambda surrogate: surrogate.trained_at)
    calibrated_at = oldest.provenance.calibrated_at
    if any(surrogate.demoted.any() for surrogate in surrogates):
        note = "the device has drifted since training"
    return TrainingReport(
        tuple(rows),
        *cost[:3],
        points=sum(len(m.data.points if isinstance(m, RidgeModel) else m.inputs[0]) for m in models),
        features=max(
            (len(b.monomials) for m in models if isinstance(m, RidgeModel) for b in m.features.blocks), default=0
        ),
        extrapolator=", ".join(sorted({str(form) for curve in curves for form in curve.forms})),
        amplification=amplification,
        shot_error_bound=4 * amplification**2 * len(rows) * size**2 * math.log(40) / shots_for(precision),
        backend=oldest.provenance.backend,
        calibrated_at=None if calibrated_at is None else datetime.fromtimestamp(calibrated_at, UTC),
        trained_at=datetime.fromtimestamp(oldest.trained_at, UTC),
        note=note,
    )
