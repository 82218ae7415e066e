"""The user's own measurements: how they enter a family's table, and the route that answers from them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..circuits.angles import evaluate
from ..execution.needs import Steps
from ..paulis import Observable, Term, positions
from ..shots.rule import AIM, is_sure
from ..shots.samples import Provenance, Samples
from ..shots.table import GIVEN, Batch, Table
from ..surrogates.prediction import Prediction
from .answers import Answer, Method
from .call import Call, Pending, Reply
from .family import Family
from .following import can_follow
from .forecasts import Forecasts, answer_of
from .posterior import Posterior, fit, kernels_of
from .query import Item, terms_of
from .results_log import names_of


def batches_of(terms: Sequence[Term], points: np.ndarray, means: np.ndarray, variances: np.ndarray) -> list[Batch]:
    """Return ``(points, levels, terms)`` measurements as batches. Each has the terms that are known at the same points.

    Their shots are unknown, so each counts as many as give random outcomes its variance.
    """
    together = dict[bytes, list[int]]()
    for column, known in enumerate(~np.isnan(means[:, 0].T)):
        together.setdefault(known.tobytes(), []).append(column)
    found = []
    for columns in together.values():
        samples = Samples(points, means, variances, 1 / variances).select(np.array(columns))
        own = tuple(terms[column] for column in columns), samples.take(~np.isnan(samples.means[:, 0, 0]))
        found.append(Batch(*own, GIVEN, np.zeros((2, 0)), Provenance("", "", None), math.nan))
    return found


def take_given(family: Family, batches: Sequence[Batch]) -> None:
    """Add given batches to a family that is prepared, and analyse its circuit for them, so that no device is needed."""
    circuit, analysis = family.circuit, family.analysis
    analysis.angles = list(circuit.form.angles) if circuit.form.is_trigonometric else None
    for batch in batches:
        angles = None if circuit.form.is_trigonometric else evaluate(circuit.form.angles, batch.samples.points)
        family.table.add(replace(batch, angles=angles))
        family.decay.add(batch.terms, batch.samples.decay())
        family.checks.postpone(len(batch.samples))
        if analysis.angles:
            observables = [Observable((term,), np.ones(1)) for term in batch.terms]
            posterior = Posterior(family, observables, "auto", 1)
            for observable, kernel in zip(observables, kernels_of(circuit, observables), strict=True):
                analysis.kernels[observable.direction] = list(kernel)
                posterior.has_features(observable)


def use_given(call: Call, pending: Pending) -> Steps[Reply]:
    """Answer by a forecast or by ZNE of a given row, whichever is surer. With a device it has to be sure enough.

    Once the device has added rows, forecasts are left to the route that checks them.
    """
    yield from ()
    family, query, found, left = call.family, call.query, list[Answer](), list[Item]()
    given = Table([batch for batch in family.table.batches if batch.purpose == GIVEN])
    if not (given.batches and pending.unknown and (query.shots or not call.online)):
        return Reply([], pending)
    forecasts, name = None, call.options.extrapolator
    if call.options.strategy != "zne" and can_follow(call):
        posterior = fit(family, [item.observable for item in pending.unknown], name, query.shots)
        forecasts = Forecasts(call, posterior, query.points, pending.unknown)
    parts = {part.item.observable.key: part for part in forecasts.parts} if forecasts else {}
    terms = terms_of([item for item in pending.unknown if given.holding(item.observable.terms)])
    pooled = family.extrapolation(name, terms) if terms else None
    for item in pending.unknown:
        observable, (means, noise) = item.observable, _at(given, item.observable, query.points[item.points])
        variances, allowed = np.full((2, len(item.rows)), np.inf)  # Those of the given rows, and of the forecasts.
        if (known := ~np.isnan(means).any(axis=(1, 2))).any() and pooled is not None:
            curves = pooled.select(positions(observable.terms, terms))
            estimate = _extrapolated(observable.coeffs, curves.weights, np.nan_to_num(means), np.nan_to_num(noise))
            zne = ((curves.weights * observable.coeffs) ** 2).sum() / max(query.shots, 1)
            sure = is_sure(estimate.variances, zne if query.limits is None else query.limits[item.rows] / AIM)
            variances = np.where(known & (sure | (not call.online)), estimate.variances, np.inf)
        if forecasts and (part := parts.get(observable.key)):
            sure = is_sure(part.prediction.variances, forecasts.allowed(part))
            usable = (sure & (len(given.batches) == len(family.table.batches))) | (not call.online)
            allowed = np.where(usable, part.prediction.variances, np.inf)
            if (better := allowed < variances).any():
                rest = part.predictor.extrapolation, family.factors, math.nan, query.points, part.predictor
                found.append(answer_of(item, Method.LOCAL, part.prediction, *rest).where(better))
        if (direct := (variances <= allowed) & np.isfinite(variances)).any():
            answer = answer_of(item, Method.ZNE, estimate, curves, family.factors, math.nan, query.points, None)
            found.append(answer._replace(measured=True).where(direct))
        if (missing := np.isinf(np.minimum(variances, allowed))).any():
            left.append(item.where(missing))
    return Reply(found, pending._replace(unknown=left))


def _at(given: Table, observable: Observable, points: np.ndarray) -> np.ndarray:
    """Return the ``(2, points, levels, terms)`` given means and variances, which are NaN where there are none."""
    found = np.full((2, len(points), given.batches[0].samples.means.shape[1], len(observable.terms)), np.nan)
    for batch in given.holding(observable.terms):
        own, row_of = batch.of_terms(observable.terms), {n: i for i, n in enumerate(names_of(batch.samples.points))}
        rows = np.array([row_of.get(name, -1) for name in names_of(points)])
        found = np.where(
            (rows >= 0)[:, None, None] & (own.shots[rows] > 0), [own.means[rows], own.variances[rows]], found
        )
    return found


def _extrapolated(coeffs: np.ndarray, weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> Prediction:
    """Return conventional ZNE of given rows. Nothing says how their terms are correlated, so they count as fully so."""
    stds = np.sqrt(variances) * np.abs(coeffs)
    total = ((stds * np.abs(weights)).sum(axis=2) ** 2).sum(axis=1)
    return Prediction((means * weights).sum(axis=1) @ coeffs, total, 0 * total, means @ coeffs, stds.sum(axis=2) ** 2)
