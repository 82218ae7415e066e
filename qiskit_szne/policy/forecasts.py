"""The forecasts of all observables at a call's points, kept up to date as those are measured."""

from __future__ import annotations

import math

import numpy as np

from ..paulis import positions
from ..shots.measurement import Measurement
from ..shots.samples import Samples
from ..surrogates.check import surprise
from ..surrogates.rule import TOLERANCE
from .call import Call
from .measuring import fill_extrapolated
from .observable_forecast import ObservableForecast
from .query import Item, Method, terms_of
from .sampling import Sampled
from .stored import stored_rounds, take

_RECALLED_ROWS = 64
"""Stored samples are taken about this many at a time, so that a long run's do not crowd each other out of memory."""


class Forecasts:
    """The forecasts for ``items`` at ``points``. Masks such as ``where``, and the items' points, index ``points``."""

    def __init__(self, call: Call, points: np.ndarray, items: list[Item]) -> None:
        self.call, self.family, self.points, self.items, self.terms = call, call.family, points, items, terms_of(items)
        self.parts = [ObservableForecast(call, points, item, items, self.terms) for item in items]
        call.answers.factors = call.family.factors

    def _at(self, points: np.ndarray) -> Forecasts:
        """Return the forecasts of the same observables at points that nobody has asked for, before any update."""
        rows = np.arange(len(points))
        return Forecasts(self.call, points, [Item(item.observable, rows, rows) for item in self.items])

    def update(self) -> None:
        """Forecast all points from all that is known now."""
        for part in self.parts:
            part.update()

    def sure(self, tolerance: float) -> np.ndarray:
        """Return a mask of the points at which every value may be answered."""
        sure = np.ones(len(self.points), dtype=bool)
        for part in self.parts:
            np.logical_and.at(sure, part.item.points, part.sure(tolerance))
        return sure

    def shortfall(self, where: np.ndarray) -> np.ndarray:
        """Return the ``(points, levels)`` shares of ZNE's shots that make the marked points sure, or infinity."""
        shares = np.zeros((len(self.points), len(self.family.factors)))
        for part in self.parts:
            np.maximum.at(shares, part.item.points, part.shortfall(where[part.item.points]))
        return shares

    def _observed(self, sampled: Sampled) -> list[tuple[ObservableForecast, np.ndarray, Samples]]:
        """Return each part with the values at whose points it was measured, each point once, and their samples."""
        (samples, equivalents), found = sampled, []
        for number, part in enumerate(self.parts):
            points, rows = np.unique(part.item.points, return_index=True)
            taken = samples.shots[points, 0][:, positions(part.observable.terms, samples.terms)].all(axis=1)
            seen = samples.of(part.observable, points[taken], equivalents[points[taken], number])
            found.append((part, rows[taken], seen))
        return found

    def check(self, sampled: Sampled, ahead: Sampled | None) -> tuple[float, list[float]]:
        """Return the worst surprise of the lowest levels, and the miss of the highest level if that was measured."""
        own, more = self._observed(sampled), []
        if ahead is not None:
            (further := self._at(ahead.samples.points)).update()
            more = further._observed(ahead)
        squares = np.concatenate([part.squared_misses(rows, seen) for part, rows, seen in own + more])
        jobs = [(part, seen.extended(more[i][2]) if more else seen) for i, (part, _, seen) in enumerate(own)]
        misses = [miss for part, seen in jobs if (miss := part.decay_miss(seen)) is not None]
        worst = surprise(squares.max(), tests=len(squares)) if len(squares) else 0.0
        return worst, [float(np.mean(misses))] if misses else []

    def forget(self) -> None:
        local = self.family.local
        local.checks.reset()
        local.by_observable |= {key: memory.emptied() for key, memory in local.by_observable.items()}
        self.family.decay.clear()

    def _note(self, samples: Measurement, full: np.ndarray) -> None:
        local = self.family.local
        if full.any():
            self.family.decay.add(samples.terms, samples.decay(full))
        earlier = 0.0 if local.readout is None else local.readout
        local.readout = np.where(samples.readout, samples.readout * (1 - samples.own_readout_share), earlier)
        local.provenance = local.provenance or self.call.device.provenance()

    def remember(self, sampled: Sampled, full: np.ndarray, ahead: Sampled | None) -> None:
        """Keep the samples, instead of any that were pooled into them. The points in ``full`` also show the decay."""
        for part, _, seen in self._at(ahead.samples.points)._observed(ahead) if ahead else ():
            part.remember(seen)
        self._note(sampled.samples, full)
        for part, _, seen in self._observed(sampled):
            part.remember(seen)

    def recall(self) -> np.ndarray:
        """Take an earlier release's samples from the store until all points are sure, and return a mask of those.

        A point that such a run has paid for counts as sure, whatever its rule was.
        """
        call, local = self.call, self.family.local
        while True:
            paid = np.array([(call.query.shots, point.tobytes()) in local.recalled for point in self.points])
            if (sure := self.sure(TOLERANCE) | (paid & self.sure(math.inf))).all():
                return sure
            rounds, rows = stored_rounds(call, self.terms), 0
            while rows < _RECALLED_ROWS and (stored := next(rounds, None)) is not None:
                self._recall(take(call, stored), stored.reference_shots)
                rows += len(stored.samples)
            if not rows:
                return sure
            self.update()

    def _recall(self, samples: Measurement, shots: int) -> None:
        local, (rows,) = self.family.local, np.nonzero(samples.shots[:, 0].all(axis=1))
        equivalents = Sampled.of(samples, [part.observable for part in self.parts]).equivalents
        self._note(samples, samples.complete)
        for number, part in enumerate(self.parts):
            part.recall(samples.of(part.observable, rows, equivalents[rows, number]).whole_levels())
        local.recalled |= {(shots, point.tobytes()) for point in samples.points[rows]}
        local.checks.postpone(len(rows))

    def write(self, where: np.ndarray, method: Method) -> None:
        """Answer the marked points by their forecasts."""
        for part in self.parts:
            part.write(where[part.item.points], method)

    def write_measured(self, where: np.ndarray, samples: Measurement) -> None:
        """Answer the marked points from all their levels."""
        if where.any():
            fit = self.family.extrapolation(self.call.options.extrapolator, self.terms, samples.shots[where])
            for item in self.items:
                fill_extrapolated(self.call.answers, samples, item.where(where[item.points]), fit, self.family.factors)
