"""Building plans and training reports."""

from __future__ import annotations

import math
from datetime import UTC, datetime

import numpy as np
from qiskit.exceptions import QiskitError

from ..devices.ledger import Cost
from ..devices.meter import Meter
from ..paulis import Observable, all_terms
from ..reports import Level, Plan, Range, TrainingReport
from ..surrogates.ridge import RidgeModel
from .query import shots_for
from .state import FamilyState
from .studies import AnyTrainer
from .trained import Trained

_REPETITION_DELAY = 250e-6


def make_plan(
    state: FamilyState, meter: Meter, trainer: AnyTrainer | str, observables: list[Observable], precision: float
) -> Plan:
    levels, shots, terms = len(state.factors), shots_for(precision), all_terms(observables)
    call = meter.cost(len(meter.groups(terms)) * levels, levels, shots, shots).shots
    if isinstance(trainer, str):
        none = Range(0, 0, 0)
        return Plan(none, none, none, none, none, call, f"nothing to train: {trainer}")
    calibration = meter.cost_to_calibrate(state.ready, trainer.terms, shots)
    total, circuits, jobs = (Range(*row) for row in zip(*(c.plus(calibration) for c in trainer.costs()), strict=True))
    seconds = _seconds_per_shot(state, meter)
    time = None if seconds is None else Range(*(count * seconds for count in total))
    return Plan(total, circuits, jobs, time, Range(*(math.ceil(count / call) for count in total)), call)


def _seconds_per_shot(state: FamilyState, meter: Meter) -> float | None:
    """The mean over noise levels of gates, readout and the wait before the next shot."""
    backend, gates = meter.device.backend, meter.device.gates
    if not gates.has_topology:
        return None
    durations = []
    for circuit in state.ready.circuits:
        measured = circuit.copy()
        measured.measure_active()
        try:
            durations.append(measured.estimate_duration(gates.target))
        except QiskitError:
            return None
    configuration = backend.configuration() if hasattr(backend, "configuration") else None
    return float(np.mean(durations)) + (getattr(configuration, "default_rep_delay", None) or _REPETITION_DELAY)


def current_surrogates(state: FamilyState, observables: list[Observable] | None = None) -> list[Trained]:
    """The newest surrogate of each term of the observables, or of all that were trained."""
    if observables is None:
        observables = [observable for study in state.studies for observable in study.observables]
    left, found = set(all_terms(observables)), []
    for trained in state.surrogates:
        if covered := set(filter(trained.model.covers, left)):
            found.append(trained)
            left -= covered
    return found


def make_report(
    state: FamilyState, surrogates: list[Trained], precision: float, cost: Cost, note: str = ""
) -> TrainingReport:
    if not surrogates:
        levels = tuple(Level(float(factor), math.nan, math.nan, False) for factor in state.factors)
        return TrainingReport(levels, *cost, note=note)
    verdicts = [trained.verdict(precision) for trained in surrogates]
    rows = []
    for i, factor in enumerate(state.factors):
        badness = [(not each.passed[i], each.errors[i] - each.thresholds[i]) for each in verdicts]
        worst = verdicts[badness.index(max(badness))]
        rows.append(Level(float(factor), float(worst.errors[i]), float(worst.thresholds[i]), bool(worst.passed[i])))
    observables = [observable for trained in surrogates for observable in trained.observables]
    curves = [trained.evidence(trained.terms).extrapolation for trained in surrogates]
    amplification = max(float(np.linalg.norm(curve.weights, axis=0).max()) for curve in curves)
    size = max(float(np.abs(observable.coeffs).sum()) for observable in observables)
    models = [trained.model for trained in surrogates]
    oldest = min(surrogates, key=lambda trained: trained.trained_at)
    calibrated_at = oldest.provenance.calibrated_at
    if any(trained.demoted.any() for trained in surrogates):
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
