"""What the local surrogates say at some points, kept up to date as those points are measured."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..circuits.angles import evaluate
from ..extrapolation.uncertainty import Uncertainty, uncertainty_of
from ..paulis import positions
from ..shots.readout_error import readout_variance
from ..shots.samples import Measurement, Samples
from ..surrogates.drift import decay_miss, surprises
from ..surrogates.local import Forecast, LocalSurrogate, Split
from .call import Call
from .measuring import fill_extrapolated
from .query import Item, Method, terms_of
from .sampling import Sampled, level_shares


def shots_share(forecast: Forecast | None, shots: int, tolerance: float) -> float:
    """Return the share of ``shots`` that the lowest level needs to reach ZNE's accuracy; infinite if none will do."""
    if forecast is None:
        return math.inf
    target = tolerance * forecast.zne_unit / shots
    if forecast.first_variance + forecast.gap_variance <= target:
        return 0.0
    if forecast.gap_variance > target / 2:
        return math.inf
    share = forecast.first_unit / shots * (1 / (target - forecast.gap_variance) - 1 / forecast.first_variance)
    return share if share <= 1 else math.inf


@dataclass
class _Observable:
    """One observable's values, with a forecast for each where there is one."""

    item: Item
    surrogate: LocalSurrogate
    columns: np.ndarray
    split: Split = field(init=False)
    uncertainty: Uncertainty = field(init=False)
    forecasts: list[Forecast | None] = field(init=False)


class Forecasts:
    """The forecasts for ``items`` at ``points``. Masks such as ``where``, and the items' points, index ``points``."""

    def __init__(self, call: Call, points: np.ndarray, items: list[Item], surrogates: list[LocalSurrogate]) -> None:
        self.call, self.family, self.points, self.items, self.terms = call, call.family, points, items, terms_of(items)
        angles = self.family.local.angles
        self._angles = evaluate(self.family.circuit.form.angles if angles is None else angles, points)
        self._observables = [
            _Observable(item, surrogate, positions(item.observable.terms, self.terms))
            for item, surrogate in zip(items, surrogates, strict=True)
        ]
        self._fitted, call.answers.factors = False, call.family.factors
        self.update(np.ones(len(points), dtype=bool))

    def update(self, where: np.ndarray) -> None:
        """Forecast the marked points from all that is known now."""
        if not self._fitted:
            self._fit()
        for each in self._observables:
            able = each.surrogate.can_forecast
            each.forecasts = [
                each.surrogate.forecast(self._angles[p], each.split) if able and where[p] else None
                for p in each.item.points
            ]

    def _fit(self) -> None:
        factors = self.family.factors
        self._extrapolation = self.family.extrapolation(self.call.options.extrapolator, self.terms)
        usual = level_shares(self.call, self.items, self.terms).zne.squares
        self.call.answers.forms.update(self._extrapolation.forms.tolist())
        for each in self._observables:
            own, coeffs = self._extrapolation.select(each.columns), each.item.observable.coeffs
            each.split, each.uncertainty = Split(coeffs, factors, own, usual), uncertainty_of(own, coeffs, factors[0])
        self._fitted = True

    def shares(self, tolerance: float) -> np.ndarray:
        """Return, for each point, the largest :func:`shots_share` of its values."""
        shares = np.zeros(len(self.points))
        for each in self._observables:
            own = [shots_share(forecast, self.call.query.shots, tolerance) for forecast in each.forecasts]
            np.maximum.at(shares, each.item.points, own)
        return shares

    def observe(self, sampled: Sampled) -> list[Samples]:
        """Return the samples in the form that each observable's surrogate takes, with a row for each of its values."""
        observed, (samples, equivalents) = [], sampled
        keys = list(dict.fromkeys(item.observable.key for item in self.items))
        for each in self._observables:
            points, observable = each.item.points, each.item.observable
            weights = np.zeros(samples.means.shape[1:])
            weights[:, each.columns] = coeffs = observable.coeffs
            means, variances = (array[points][:, :, each.columns] for array in (samples.means, samples.variances))
            total = samples.level_variances(points, weights)
            own = samples.readout * samples.own_readout_share
            total[:, 0] += readout_variance(observable.terms, means[:, 0] * coeffs, coeffs, own)
            scaled = variances * (total / np.maximum(np.nan_to_num(variances) @ coeffs**2, 1e-300))[:, :, None]
            shots = equivalents[points, keys.index(observable.key), :, None]
            observed.append(Samples(self._angles[points], means, scaled, shots))
        return observed

    def surprises(self, observed: list[Samples], where: np.ndarray) -> list[float]:
        """Return by how many standard deviations the marked points' measurements miss their forecasts."""
        found = []
        for each, rows in zip(self._observables, observed, strict=True):
            for row, (point, forecast) in enumerate(zip(each.item.points, each.forecasts, strict=True)):
                if forecast is not None and where[point]:
                    found += surprises(forecast, each.split, rows.means[row], rows.variances[row])
        return found

    def decay_misses(self, observed: list[Samples], where: np.ndarray) -> list[float]:
        """Return, for each marked point, the mean :func:`decay_miss` of its values."""
        found: dict[int, list[float]] = {}
        for each, rows in zip(self._observables, observed, strict=True):
            if (known := each.surrogate.full) is not None and each.surrogate.can_forecast:
                for row in np.flatnonzero(where[each.item.points] & ~np.isnan(rows.means[:, -1]).all(axis=1)):
                    miss = decay_miss(known, each.split, rows.means[row], rows.variances[row])
                    found.setdefault(each.item.points[row], []).append(miss)
        return [float(np.mean(misses)) for misses in found.values()]

    def forget(self) -> None:
        self.family.local.checks.reset()
        for surrogate in self.family.local.by_observable.values():
            surrogate.forget()
        self.family.decay.clear()
        self._fitted = False

    def remember(self, samples: Measurement, observed: list[Samples], lowest: np.ndarray, full: np.ndarray) -> None:
        """Keep the points whose ``lowest`` level was measured, and those measured in ``full``."""
        local = self.family.local
        if full.any():
            self.family.decay.add(samples.terms, samples.decay(full))
            self._fitted = False
        earlier = 0.0 if local.readout is None else local.readout
        local.readout = np.where(samples.readout, samples.readout * (1 - samples.own_readout_share), earlier)
        local.provenance = local.provenance or self.call.device.provenance()
        for each, observations in zip(self._observables, observed, strict=True):
            # An observable that was asked for twice at a point was still measured once.
            points, rows = np.unique(each.item.points, return_index=True)
            for add, marks in ((each.surrogate.add_lowest, lowest), (each.surrogate.add_full, full)):
                if marks[points].any():
                    add(observations.take(rows[marks[points]]))

    def write(self, where: np.ndarray, method: Method) -> None:
        """Answer the marked points by their forecasts."""
        answers, readout = self.call.answers, self.family.local.readout
        for each in self._observables:
            terms = each.item.observable.terms
            for point, row, forecast in zip(each.item.points, each.item.rows, each.forecasts, strict=True):
                if not where[point] or forecast is None or readout is None:
                    continue
                answers.readout[row] = readout_variance(terms, forecast.terms, each.split.first, readout)
                answers.values[row] = forecast.first + forecast.gap
                answers.variances[row] = forecast.first_variance + forecast.gap_variance
                answers.levels[row], answers.level_variances[row] = forecast.levels, forecast.level_variances
                answers.methods[row] = method
                answers.note(row, each.uncertainty)

    def write_measured(self, where: np.ndarray, samples: Measurement) -> None:
        """Answer the marked points from all their levels."""
        if where.any():
            fit = self.family.extrapolation(self.call.options.extrapolator, self.terms, samples.shots[where])
            for item in self.items:
                fill_extrapolated(self.call.answers, samples, item.where(where[item.points]), fit, self.family.factors)
