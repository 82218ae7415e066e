"""Reading an observable off a family's global surrogates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..extrapolation.curves import joined
from ..extrapolation.uncertainty import Uncertainty, uncertainty_of, within_range
from ..paulis import Observable
from .prediction import Prediction, RidgePredictor
from .rule import is_sure
from .trained import GlobalSurrogate, Predictor, zne_variance
from .training_runs import TrainingRuns


class SurrogateSet(NamedTuple):
    """The surrogates that hold an observable's terms between them.

    Attributes:
        levels: Marks the levels at which all the surrogates are valid.
        weights: ``(levels, terms)`` extrapolation weights.
        uncertainty: The uncertainty of the extrapolation.
    """

    surrogates: list[GlobalSurrogate]
    predictors: list[Predictor]
    levels: np.ndarray
    weights: np.ndarray
    uncertainty: Uncertainty

    def estimate(self, points: np.ndarray, precision: float) -> tuple[Prediction, np.ndarray, np.ndarray]:
        """Return the predictions, and masks of the points within the bounds and of those predicted well enough."""
        parts = [predictor.predict(points) for predictor in self.predictors]
        total = parts[0] if len(parts) == 1 else Prediction._make(map(sum, zip(*parts, strict=True)))
        inside = self.surrogates[0].domain.contains(points)
        for surrogate in self.surrogates[1:]:
            inside &= surrogate.domain.contains(points)
        if all(surrogate.threshold is not None for surrogate in self.surrogates):
            return total, inside, inside
        zne = sum(zne_variance(each, precision) for each in self.predictors)
        return total, inside, inside & is_sure(total.variances, zne)

    @property
    def ridges(self) -> list[RidgePredictor] | None:
        """The predictors, if all are ridge models, which have derivatives."""
        found = [each for each in self.predictors if isinstance(each, RidgePredictor)]
        return found if len(found) == len(self.predictors) else None


def surrogates_for(training: TrainingRuns, observable: Observable, precision: float) -> SurrogateSet | None:
    """Return each term's newest surrogate with a valid level; None if a term has none, or they share no such level."""
    surrogates = tuple(training.surrogates)
    if not surrogates or not precision:
        return None
    key = (observable.key, precision, *surrogates)
    return training.notes.get(key, lambda: _collect(surrogates, observable, precision))


def _collect(surrogates: tuple[GlobalSurrogate, ...], observable: Observable, precision: float) -> SurrogateSet | None:
    left, levels = np.ones(len(observable.terms), dtype=bool), np.ones(len(surrogates[0].factors), dtype=bool)
    shares: dict[GlobalSurrogate, np.ndarray] = {}
    for surrogate in surrogates:
        own = left & [surrogate.model.covers(term) for term in observable.terms]
        if own.any() and (passed := surrogate.verdict(precision).passed).any():
            shares[surrogate], levels, left = own, levels & passed, left & ~own
    if left.any() or not levels.any():
        return None
    predictors = [surrogate.predictor(observable.restricted(own), levels) for surrogate, own in shares.items()]
    order = np.argsort(np.concatenate([np.flatnonzero(own) for own in shares.values()]))
    fit = joined([predictor.extrapolation for predictor in predictors]).select(order)
    uncertainty = uncertainty_of(fit, observable.coeffs, surrogates[0].factors[0])
    return SurrogateSet(list(shares), predictors, levels, fit.weights, uncertainty)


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
    if not (slopes and good.all() and (ridges := found.ridges)):
        return Preview(values, stds)
    return Preview(values, stds, sum(ridge.gradient(points) for ridge in ridges) * (inside == estimate.values)[:, None])
