"""Building plans and training reports."""

from __future__ import annotations

import math
from datetime import UTC, datetime

import numpy as np
from qiskit.exceptions import QiskitError

from ..circuits.folded import FoldedCircuit
from ..devices.base import Device
from ..learnt.family import Family
from ..learnt.global_surrogate import GlobalSurrogate
from ..measurement.ledger import Cost
from ..options import shots_for
from ..paulis import Observable, all_terms
from ..reports import Level, Plan, Range, TrainingReport
from ..surrogates.ridge import RidgeModel
from ..training.selection import AnyTrainer
from ..training.trainer import Context

_REPETITION_DELAY = 250e-6
"""Seconds between shots where the backend does not say: that of most IBM devices."""


def make_plan(
    context: Context, device: Device, trainer: AnyTrainer | str, observables: list[Observable], precision: float
) -> Plan:
    levels, shots, prices = len(context.family.factors), shots_for(precision), context.device
    call = prices.cost(
        context.family.preparation.circuit, prices.circuits(all_terms(observables), levels), levels, shots, shots
    ).shots
    if isinstance(trainer, str):
        none = Range(0, 0, 0)
        return Plan(none, none, none, none, none, call, f"nothing to train: {trainer}")
    calibration = trainer.calibration_cost()
    total, circuits, jobs = (Range(*row) for row in zip(*(c.plus(calibration) for c in trainer.costs()), strict=True))
    seconds = _seconds_per_shot(context.family.circuit, device)
    time = None if seconds is None else Range(*(count * seconds for count in total))
    return Plan(total, circuits, jobs, time, Range(*(math.ceil(count / call) for count in total)), call)


def _seconds_per_shot(folded: FoldedCircuit, device: Device) -> float | None:
    """The mean over noise levels of gates, readout and the wait before the next shot."""
    backend, gates = device.backend, device.gates
    if not gates.has_topology:
        return None
    durations = []
    for circuit in folded.circuits:
        measured = circuit.copy()
        measured.measure_active()
        try:
            durations.append(measured.estimate_duration(gates.target))
        except QiskitError:
            return None
    configuration = backend.configuration() if hasattr(backend, "configuration") else None
    return float(np.mean(durations)) + (getattr(configuration, "default_rep_delay", None) or _REPETITION_DELAY)


def make_report(
    family: Family, surrogates: list[GlobalSurrogate], precision: float, cost: Cost, note: str = ""
) -> TrainingReport:
    if not surrogates:
        levels = tuple(Level(float(factor), math.nan, math.nan, False) for factor in family.factors)
        return TrainingReport(levels, *cost, note=note)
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
        *cost,
        points=sum(len(m.data.points if isinstance(m, RidgeModel) else m.inputs[0]) for m in models),
        features=max((len(b.monomials) for m in models if isinstance(m, RidgeModel) for b in m.blocks), default=0),
        extrapolator=", ".join(sorted({str(form) for curve in curves for form in curve.forms})),
        amplification=amplification,
        shot_error_bound=4 * amplification**2 * len(rows) * size**2 * math.log(40) / shots_for(precision),
        backend=oldest.provenance.backend,
        calibrated_at=None if calibrated_at is None else datetime.fromtimestamp(calibrated_at, UTC),
        trained_at=datetime.fromtimestamp(oldest.trained_at, UTC),
        note=note,
    )
