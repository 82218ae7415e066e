"""Following an optimiser's path: predict where enough is known, else measure as little as will do.

A point is answered by the local surrogate alone, by measuring its lowest level (with just the shots that
bring it to ZNE's accuracy), or in full.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..devices.meter import Meter
from ..devices.samples import Samples
from ..errors import NoDeviceError
from ..paulis import positions
from ..surrogates.local import Forecast, Memory, Split, Track
from . import spot_checks
from .analysis import new_track
from .measuring import circuits_wanted, fill, waves
from .query import Answers, Item, Method, Query, terms_of
from .readout_error import readout_variance
from .state import WARM_UP, FamilyState

logger = logging.getLogger(__name__)

MAX_TRACKS = 64
_WAVE = 256
_FULL_PER_JOB = 8
_LEAST_SHARE = 1 / 8
_CHECK_SHARE = 1 / 2
_AIM = 1.15
"""The variance to aim for, over that of ZNE: 7% more in the standard deviation."""
_TOLERANCE = 1.35
"""The most that is accepted once the shots are in, as the aim rests on estimated variances."""
_FULL = math.inf


def follow(
    state: FamilyState, meter: Meter | None, query: Query, items: list[Item], extrapolator: Any, answers: Answers
) -> None:
    """Answer ``items``. With no meter, raise :class:`NoDeviceError` unless all can be predicted."""
    for points, parts in waves(items, len(state.factors), _WAVE):
        _Wave(state, query, query.points[points], [p for p in parts if len(p.rows)], extrapolator, answers).run(meter)


def shots_share(forecast: Forecast | None, shots: int, tolerance: float) -> float:
    """The share of ``shots`` at the lowest level that brings a value to the accuracy of ZNE; infinite if none does."""
    if forecast is None:
        return _FULL
    target = tolerance * forecast.zne_unit / shots
    if forecast.first_variance + forecast.gap_variance <= target:
        return 0.0
    if forecast.gap_variance > target / 2:
        return _FULL
    share = forecast.first_unit / shots * (1 / (target - forecast.gap_variance) - 1 / forecast.first_variance)
    return share if share <= 1 else _FULL


@dataclass
class _Lead:
    """One observable within a wave."""

    item: Item
    track: Track
    columns: np.ndarray
    split: Split
    forecasts: list[Forecast | None]


class _Wave:
    def __init__(
        self,
        state: FamilyState,
        query: Query,
        points: np.ndarray,
        items: list[Item],
        extrapolator: Any,
        answers: Answers,
    ) -> None:
        self.state, self.points, self.extrapolator, self.answers = state, points, extrapolator, answers
        self.shots, self.terms, self.angles = query.shots, terms_of(items), state.angles_at(points)
        self.items, self.tracks = items, [_track_of(state, item) for item in items]
        self._look(np.ones(len(points), dtype=bool))

    def _look(self, where: np.ndarray) -> None:
        """Forecast the marked points from all that is known now."""
        self.extrapolation = self.state.pool.extrapolation(self.extrapolator, self.state.factors, self.terms)
        self.answers.forms.update(self.extrapolation.forms.tolist())
        self.leads = []
        for item, track in zip(self.items, self.tracks, strict=True):
            columns = positions(item.observable.terms, self.terms)
            split = Split(item.observable.coeffs, self.state.factors, self.extrapolation.select(columns))
            warm = track.full is not None and len(track.full) >= WARM_UP
            forecasts = [track.forecast(self.angles[p], split) if warm and where[p] else None for p in item.points]
            self.leads.append(_Lead(item, track, columns, split, forecasts))

    def _shares(self, tolerance: float = _AIM) -> np.ndarray:
        shares = np.zeros(len(self.points))
        for lead in self.leads:
            own = [shots_share(forecast, self.shots, tolerance) for forecast in lead.forecasts]
            np.maximum.at(shares, lead.item.points, own)
        return shares

    def run(self, meter: Meter | None) -> None:
        shares = self._shares()
        self._write(shares == 0, Method.LOCAL)
        if meter is None:
            if shares.any():
                raise NoDeviceError
            return
        full = np.isinf(shares)
        # A few full measurements may show that the rest need only their lowest level; if not, they follow.
        (wanting,) = np.nonzero(full)
        full[wanting[np.arange(len(wanting)) % math.ceil(len(wanting) / _FULL_PER_JOB or 1) > 0]] = False
        checks = spot_checks.due(self.state, full)
        share = min(1.0, max(shares.max(), _CHECK_SHARE if checks.any() else _LEAST_SHARE))
        shots = max(math.ceil(self.shots * math.ceil(32 * share) / 32), min(self.shots, 32))
        measured = (shares > 0) | checks
        wanted = self._wanted(measured, full | checks)
        cost = meter.cost(
            int(wanted.sum(axis=(0, 2)) @ meter.widths(self.terms)), len(self.state.factors), shots, self.shots
        ).shots
        if not measured.any() or not (shares.any() or cost <= meter.ledger.left):
            return
        samples = meter.measure(self.state.ready, self.terms, self.points, shots, self.shots, wanted)
        complete = full | checks
        holds = self._holds(samples, shots, measured, complete)
        self._remember(meter, samples, shots, measured, complete)
        done = complete & (shots == self.shots)
        if not holds:  # the forecasts above are void
            measured = np.ones_like(measured)
        self._look(measured & ~done)
        served = measured & ~done & (self._shares(_TOLERANCE) == 0)
        self._write(served, Method.CONDITIONED)
        for item in self.items:
            self.answers.measured[item.rows] = wanted[item.points].any(axis=1)
        if (missing := measured & ~done & ~served).any():
            samples = self._complete(meter, samples, shots, missing)
        for lead in self.leads:
            item = lead.item.where((done | missing)[lead.item.points])
            if len(item.rows):
                fill(self.answers, samples, item, self.extrapolation.weights[:, lead.columns])

    def _complete(self, meter: Meter, samples: Samples, shots: int, missing: np.ndarray) -> Samples:
        """Measure in full the points where the prediction fell short, using what they already have."""
        logger.info("The lowest level does not determine %d point(s) well enough; measuring all.", missing.sum())
        reusable = ~np.isnan(samples.means[:, 0]).all(axis=1) & (shots == self.shots)
        wanted = self._wanted(missing, missing)
        wanted[reusable, :, 0] = False
        more = meter.measure(self.state.ready, self.terms, self.points, self.shots, self.shots, wanted)
        samples = samples.completed_by(more)
        self._remember(meter, samples, self.shots, missing & ~reusable, missing)
        self._look(np.zeros_like(missing))
        return samples

    def _wanted(self, measured: np.ndarray, complete: np.ndarray) -> np.ndarray:
        levels = np.repeat(complete[:, None], len(self.state.factors), axis=1)
        levels[:, 0] = measured
        return circuits_wanted(self.items, [levels[item.points] for item in self.items], self.terms, len(levels))

    def _holds(self, samples: Samples, shots: int, measured: np.ndarray, complete: np.ndarray) -> bool:
        """Whether the measurements agree with what was forecast for them."""
        found = []
        for lead in self.leads:
            memory = self._memory(lead, samples, shots)
            for row, (point, forecast) in enumerate(zip(lead.item.points, lead.forecasts, strict=True)):
                if forecast is not None and measured[point]:
                    found += spot_checks.surprises(forecast, lead.split, memory.means[row], memory.variances[row])
        return spot_checks.conclude(self.state, found, int(complete.sum()))

    def _memory(self, lead: _Lead, samples: Samples, shots: int) -> Memory:
        points, observable = lead.item.points, lead.item.observable
        weights = np.zeros(samples.means.shape[1:])
        weights[:, lead.columns] = coeffs = observable.coeffs
        means, variances = (array[points][:, :, lead.columns] for array in (samples.means, samples.variances))
        total = samples.level_variances(points, weights)
        own = samples.readout * samples.own_readout_share
        total[:, 0] += readout_variance(observable.terms, means[:, 0] * coeffs, coeffs, own)
        scaled = variances * (total / (variances @ coeffs**2))[:, :, None]
        return Memory(self.angles[points], means, scaled, np.full(len(points), shots))

    def _remember(self, meter: Meter, samples: Samples, shots: int, lowest: np.ndarray, full: np.ndarray) -> None:
        state = self.state
        state.pool.add(samples, full)
        earlier = 0.0 if state.readout is None else state.readout
        state.readout = np.where(samples.readout, samples.readout * (1 - samples.own_readout_share), earlier)
        state.provenance = state.provenance or meter.device.provenance()
        for lead in self.leads:
            memory = self._memory(lead, samples, shots)
            # An observable that was asked for twice at a point was still measured once.
            points, rows = np.unique(lead.item.points, return_index=True)
            for add, marks in ((lead.track.add_lowest, lowest), (lead.track.add_full, full)):
                if marks[points].any():
                    add(memory.take(rows[marks[points]]))

    def _write(self, where: np.ndarray, method: Method) -> None:
        answers, readout = self.answers, self.state.readout
        for lead in self.leads:
            terms = lead.item.observable.terms
            for point, row, forecast in zip(lead.item.points, lead.item.rows, lead.forecasts, strict=True):
                if not where[point] or forecast is None or readout is None:
                    continue
                answers.readout[row] = readout_variance(terms, forecast.terms, lead.split.first, readout)
                answers.values[row] = forecast.first + forecast.gap
                answers.variances[row] = forecast.first_variance + forecast.gap_variance
                answers.levels[row], answers.level_variances[row] = forecast.levels, forecast.level_variances
                answers.methods[row] = method


def _track_of(state: FamilyState, item: Item) -> Track:
    key = item.observable.key
    if key not in state.tracks and state.family is None:
        raise NoDeviceError
    track = state.tracks[key] = (
        state.tracks.pop(key) if key in state.tracks else new_track(state.ready, item.observable)
    )
    if len(state.tracks) > MAX_TRACKS:
        del state.tracks[next(iter(state.tracks))]
    return track
