"""Reading an observable off a family's global surrogates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..extrapolation.curves import joined
from ..extrapolation.uncertainty import FINE, Uncertainty, uncertainty_of, within_range
from ..paulis import Observable
from .prediction import RidgePredictor
from .trained import GlobalSurrogate, ObservablePredictor, Prediction
from .training_runs import TrainingRuns

GATE = 1.3
"""A prediction is used only within this multiple of ZNE's variance, which is 14% more in the standard deviation."""


class SurrogateSet(NamedTuple):
    """The surrogates that hold an observable's terms between them.

    Attributes:
        levels: Marks the levels at which all the surrogates are valid.
        weights: ``(levels, terms)`` extrapolation weights.
        uncertainty: The uncertainty of the extrapolation.
    """

    surrogates: list[GlobalSurrogate]
    predictors: list[ObservablePredictor]
    levels: np.ndarray
    weights: np.ndarray
    uncertainty: Uncertainty

    def estimate(self, points: np.ndarray, precision: float) -> tuple[Prediction, np.ndarray, np.ndarray]:
        """Return the predictions, and masks of the points within the bounds and of those predicted well enough."""
        parts = [predictor.estimate(points, self.levels, precision) for predictor in self.predictors]
        total = parts[0] if len(parts) == 1 else Prediction._make(map(sum, zip(*parts, strict=True)))
        inside = self.surrogates[0].domain.contains(points)
        for surrogate in self.surrogates[1:]:
            inside &= surrogate.domain.contains(points)
        if all(surrogate.threshold is not None for surrogate in self.surrogates):
            return total, inside, inside
        return total, inside, inside & (total.risk <= GATE * total.allowed)


def surrogates_for(training: TrainingRuns, observable: Observable, precision: float) -> SurrogateSet | None:
    """Return each term's newest surrogate with a valid level; None if a term has none, or they share no such level."""
    surrogates = tuple(training.surrogates)
    if not surrogates or not precision:
        return None
    key = (observable.key, precision, *surrogates)
    return training.notes.get(key, lambda: _collect(surrogates, observable, precision))


def _collect(surrogates: tuple[GlobalSurrogate, ...], observable: Observable, precision: float) -> SurrogateSet | None:
    left = np.ones(len(observable.terms), dtype=bool)
    levels = np.ones(len(surrogates[0].factors), dtype=bool)
    result = SurrogateSet([], [], levels, np.zeros((len(levels), len(left))), Uncertainty(0, 0, FINE))
    columns = []
    for surrogate in surrogates:
        own = left & [surrogate.model.covers(term) for term in observable.terms]
        if own.any() and (passed := surrogate.verdict(precision).passed).any():
            predictor = surrogate.predictor(observable.restricted(own))
            result.surrogates.append(surrogate)
            result.predictors.append(predictor)
            result.weights[:, own] = predictor.extrapolation.weights
            columns.append(np.flatnonzero(own))
            levels &= passed
            left &= ~own
    if left.any() or not levels.any():
        return None
    fit = joined([predictor.extrapolation for predictor in result.predictors])
    coeffs = observable.coeffs[np.concatenate(columns)]
    return result._replace(uncertainty=uncertainty_of(fit, coeffs, surrogates[0].factors[0]))


class Preview(NamedTuple):
    """Zero-noise values at no cost, NaN where the global surrogates do not hold at every level.

    ``slopes`` is ``(points, parameters)``; None unless asked for, and known at all the points.
    """

    values: np.ndarray
    stds: np.ndarray
    slopes: np.ndarray | None = None

    @classmethod
    def unknown(cls, points: int) -> Preview:
        return cls(*np.full((2, points), np.nan))


def preview(
    training: TrainingRuns, observable: Observable, points: np.ndarray, precision: float, *, slopes: bool, bounded: bool
) -> Preview:
    if not observable.terms:
        return Preview(np.full(len(points), observable.constant), np.zeros(len(points)), np.zeros(points.shape))
    found = surrogates_for(training, observable, precision)
    if found is None or not found.levels.all():
        return Preview.unknown(len(points))
    estimate, _, good = found.estimate(points, precision)
    noise, (relative, absolute, _) = estimate.variances + estimate.readout, found.uncertainty
    inside, _ = within_range(estimate.values, noise, observable.bound if bounded else np.inf, precision)
    values = np.where(good, inside + observable.constant, np.nan)
    stds = np.where(good, np.sqrt(noise + relative * inside**2 + absolute), np.nan)
    ridges = [each.sums for each in found.predictors if isinstance(each.sums, RidgePredictor)]
    if not (slopes and good.all() and len(ridges) == len(found.predictors)):
        return Preview(values, stds)
    return Preview(values, stds, sum(ridge.gradient(points) for ridge in ridges) * (inside == estimate.values)[:, None])
