"""A posterior at a call's points: what it predicts, whether that is sure enough, and what it lacks."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..execution.packing import LEAST_UNIT
from ..extrapolation.curves import Extrapolation
from ..extrapolation.uncertainty import uncertainty_of
from ..paulis import Observable
from ..shots.rule import AIM, LEAST_SHARE, is_sure, levelled
from ..surrogates.design import LEADING, spread_efforts
from ..surrogates.prediction import Prediction, RidgePredictor
from .answers import Answer, Method, Origin
from .call import Call
from .family import WARM_UP
from .posterior import Posterior, Predictor
from .query import Item


def answer_of(
    item: Item,
    method: Method,
    estimate: Prediction,
    curves: Extrapolation,
    factors: np.ndarray,
    taken_at: float,
    points: np.ndarray,
    source: Any,
) -> Answer:
    """Return the item's estimate with the uncertainty of the ``curves`` by which its terms were extrapolated.

    The item counts its points among ``points``, and ``source`` is that of the answer's :class:`Origin`.
    """
    uncertainty, forms = uncertainty_of(curves, item.observable.coeffs, factors[0]), frozenset(curves.forms.tolist())
    origin = Origin(item.observable, points, item.points, curves.weights, source)
    return Answer(item.rows, method, estimate, uncertainty, forms, factors, taken_at, origin)


class Forecast(NamedTuple):
    """What a predictor says of one item's values, and the variances that conventional ZNE has there."""

    item: Item
    predictor: Predictor
    prediction: Prediction
    zne: np.ndarray


class Forecasts:
    """The forecasts of ``items`` at ``points`` by a posterior of their observables. Masks are over those points.

    Attributes:
        parts: The forecasts of the items that have one.
        unknown: A mask of the points at which some value has none.
    """

    def __init__(self, call: Call, posterior: Posterior, points: np.ndarray, items: list[Item]) -> None:
        self.call, self.family, self.posterior, self.points, self.items = call, call.family, posterior, points, items
        self.parts, self.unknown = list[Forecast](), np.zeros(len(points), dtype=bool)
        for item, predictor in zip(items, posterior.predictors, strict=True):
            if predictor is None:
                self.unknown[item.points] = True
            else:
                at = points[item.points]
                zne = predictor.zne_variances(at) / call.query.shots
                self.parts.append(Forecast(item, predictor, predictor.predict(at), zne))
        relative = [part.zne / _size(part.item.observable) for part in self.parts]
        self._mean = np.concatenate(relative).mean() if relative else 0.0

    def allowed(self, part: Forecast) -> np.ndarray:
        """Return the variances to aim for in a part's values."""
        if (limits := self.call.query.limits) is not None:
            return limits[part.item.rows] / AIM
        return levelled(part.zne, self._mean * _size(part.item.observable))

    def allowed_elsewhere(self, observable: Observable, zne: np.ndarray) -> np.ndarray:
        """Return the variances to aim for at other points, where conventional ZNE has these."""
        if self.call.query.limits is not None:
            own = next(part for part in self.parts if part.item.observable.key == observable.key)
            return np.full(len(zne), self.allowed(own).mean())
        return levelled(zne, self._mean * _size(observable))

    def _ratios(self, part: Forecast) -> np.ndarray:
        return part.prediction.variances / self.allowed(part)

    def sure(self) -> np.ndarray:
        """Return a mask of the points at which every value may be answered."""
        sure = ~self.unknown
        for part in self.parts:
            np.logical_and.at(sure, part.item.points, is_sure(self._ratios(part), 1))
        return sure

    def shortfall(self, where: np.ndarray) -> np.ndarray:
        """Return the ``(points, levels)`` shares of ZNE's shots that make the marked points sure.

        They are infinite at a point that has no forecast, or that nothing short of a full measurement will fix. Of many
        observables the least certain decide, and any that they leave unsure are served by a further round.
        """
        shares = np.zeros((len(self.points), len(self.family.factors)))
        shares[where & self.unknown] = np.inf
        excesses = [(self._ratios(part) - AIM).clip(0) * where[part.item.points] for part in self.parts]
        ranked = sorted(zip(self.parts, excesses, strict=True), key=lambda pair: -pair[1].sum())
        for number, (part, excess) in enumerate(ranked):
            is_ridge = isinstance(part.predictor, RidgePredictor)
            if (rows := excess > 0).any() and (number < LEADING or not is_ridge):
                np.maximum.at(shares, part.item.points[rows], self._lacking(part, rows))
        return shares

    def _lacking(self, part: Forecast, rows: np.ndarray) -> np.ndarray:
        """Return the shares for some of a part's values. Where a few points would fix all, only those take shots."""
        call, predictor, points = self.call, part.predictor, self.points[part.item.points[rows]]
        limits, levels = AIM * self.allowed(part)[rows], np.ones(len(self.family.factors))
        if not isinstance(predictor, RidgePredictor):
            # Shots are rounded up to whole circuits, so that a rerun's rounding errors do not change them.
            lowest = np.ceil(predictor.lowest_shots(points, limits) / LEAST_UNIT) * LEAST_UNIT / call.query.shots
            shares = np.zeros((len(points), len(levels)))
            shares[:, 0] = np.where(lowest <= 1, np.maximum(lowest, LEAST_SHARE), np.inf)
            return shares
        misfit = predictor.misfit[-1]
        variances = part.prediction.variances[rows] - misfit
        wanted = (limits - misfit) / variances
        if len(points) > WARM_UP:  # A large misfit may be a lack of samples, so they are doubled before more is spent.
            wanted = np.where(misfit > limits / 2, np.minimum(limits / variances, 1) / 2, wanted)
        if self.family.shares_out_levels(call.options.extrapolator):
            levels = predictor.level_shares(call.query.shots)
        least = (self.family.circuit.fixed_unit(call.query.shots) or LEAST_UNIT) / (call.query.shots * levels.min())
        efforts = spread_efforts(predictor.errors, points, part.zne[rows], wanted, least)
        if efforts.mean() * levels.mean() >= 1:
            return np.full((len(points), len(levels)), np.inf)
        each = call.price.shots / len(call.query.points)
        floor = min(max(LEAST_SHARE, call.device.job_shots / each / levels.mean()), 1)
        return np.outer(efforts * max(floor / efforts.sum(), 1), levels)

    def answers(self, where: np.ndarray, measured: np.ndarray | None = None) -> list[Answer]:
        """Answer the marked points by their forecasts. ``measured`` marks the levels that the call measured at each."""
        found = []
        measured = np.zeros((len(where), len(self.family.factors)), dtype=bool) if measured is None else measured
        for method, wanted in ((Method.LOCAL, ~measured.any(axis=1)), (Method.CONDITIONED, measured.any(axis=1))):
            for item, predictor, prediction, _ in self.parts if (wanted & where).any() else ():
                if (own := (wanted & where)[item.points]).any():
                    rest = predictor.extrapolation, self.family.factors, self.posterior.taken_at(item.observable.terms)
                    answer = answer_of(item.where(own), method, prediction.where(own), *rest, self.points, predictor)
                    found.append(answer._replace(measured=measured[item.points[own]]))
        return found


def _size(observable: Observable) -> float:
    return float(observable.coeffs @ observable.coeffs)
