"""What the surrogates say at a call's points, and what they lack there, kept up to date as points are measured."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..circuits.angles import evaluate
from ..execution.packing import LEAST_UNIT
from ..extrapolation.level_prior import LevelPrior
from ..extrapolation.uncertainty import uncertainty_of
from ..paulis import Observable, hash_terms, positions
from ..shots.samples import Measurement, Samples
from ..surrogates.check import surprise
from ..surrogates.domain import Domain
from ..surrogates.kriging import KrigingPredictor
from ..surrogates.memory import Memory
from ..surrogates.prediction import Prediction, RidgePredictor
from ..surrogates.ridge import Block, Features, RidgeModel
from ..surrogates.rule import AIM, is_sure, least_effort, tied_shares
from ..surrogates.spot_checks import decay_misses
from .call import Call
from .measuring import fill_extrapolated
from .query import Item, Method, terms_of
from .sampling import Sampled, level_shares
from .stored import stored_rounds, take
from .structure import classify, path_blocks

_RECALLED_ROWS = 64
"""Stored samples are taken about this many at a time, so that a long run's do not crowd each other out of memory."""
LEAST_SHARE = 1 / 8
"""A job buys at least this share of one measurement. Less would cost the job and teach hardly anything."""


@dataclass
class _Observable:
    """One observable's values. Where it has a predictor, ``zne`` is conventional ZNE's variance at each of them."""

    item: Item
    predictor: RidgePredictor | KrigingPredictor | None = None
    prediction: Prediction = field(init=False)
    zne: np.ndarray = field(init=False)
    remembered: Samples | None = None


class Forecasts:
    """The forecasts for ``items`` at ``points``. Masks such as ``where``, and the items' points, index ``points``."""

    def __init__(self, call: Call, points: np.ndarray, items: list[Item]) -> None:
        self.call, self.family, self.points, self.items, self.terms = call, call.family, points, items, terms_of(items)
        self._observables = [_Observable(item) for item in items]
        call.answers.factors = call.family.factors
        self.update()

    def _angles(self, points: np.ndarray) -> np.ndarray:
        angles = self.family.local.angles
        return evaluate(self.family.circuit.form.angles if angles is None else angles, points)

    def _memory(self, observable: Observable) -> Memory:
        found = self.family.local.find(observable, self.family.preparation.circuit, self.family.num_parameters)
        if found is None:
            raise RuntimeError("The observable has no samples, and there is no device.")
        return found

    def blocks(self, observable: Observable) -> list[Block] | None:
        """Return the observable's features, which are kept with its samples so that a saved model has them."""
        memory, circuit, terms = self._memory(observable), self.family.preparation.circuit, observable.terms
        if memory.blocks is None and circuit is not None and circuit.form.is_trigonometric:
            notes = self.family.training.notes
            classes = notes.get(("classes", hash_terms(terms)), lambda: classify(circuit, terms, insist=False))
            if (blocks := notes.get(("paths", hash_terms(terms)), lambda: path_blocks(classes))) is not None:
                memory = self.family.local.by_observable[observable.key] = replace(memory, blocks=blocks)
        return memory.blocks

    def update(self) -> None:
        """Forecast all points from all that is known now."""
        shots = self.call.query.shots
        for each in self._observables:
            observable, points = each.item.observable, self.points[each.item.points]
            each.predictor = self._predictor(observable) if self._memory(observable).can_forecast else None
            if each.predictor is not None:
                each.prediction, each.zne = each.predictor.predict(points), each.predictor.zne_variances(points) / shots

    def _predictor(self, observable: Observable) -> RidgePredictor | KrigingPredictor:
        """Return the ridge's predictor or, if there are no features or they miss too much, the Gaussian process's."""
        call, family, blocks = self.call, self.family, self.blocks(observable)
        memory, readout = self._memory(observable), family.local.readout
        readout = np.zeros((2, 0)) if readout is None else readout
        if blocks is not None:
            ridge = memory.fits.get(call.query.shots, lambda: self._ridge(observable, memory, blocks, readout))
            if ridge is not None:
                return ridge
        fit = family.extrapolation(call.options.extrapolator, self.terms).select(
            positions(observable.terms, self.terms)
        )
        scaled = observable.coeffs * np.exp(fit.rates * family.factors[0])
        usual = np.outer(level_shares(call, self.items, self.terms).zne.squares, scaled**2)
        return KrigingPredictor(memory, self._angles, observable, fit, family.factors, usual, readout)

    def _ridge(
        self, observable: Observable, memory: Memory, blocks: list[Block], readout: np.ndarray
    ) -> RidgePredictor | None:
        family, samples, shots = self.family, memory.samples, self.call.query.shots
        if memory.is_warm:
            fit = family.extrapolation_of(self.call.options.extrapolator, observable.terms, samples, shots)
        else:  # The family's recent decay also holds what a related circuit has shown.
            fit = family.extrapolation(self.call.options.extrapolator, observable.terms)
        prior = LevelPrior.of(family.factors, fit.rates, fit.rate_stds, samples.pooled_decay)
        features = Features(
            [
                Block(part, each.monomials) if len(part) < len(each.columns) else each
                for each in blocks
                for part in samples.by_shots(each.columns)
            ]
        )
        model, levels = RidgeModel(observable.terms, samples, features, prior), np.ones(len(family.factors), dtype=bool)
        domain = Domain.of(family.local.angles or (), family.num_parameters)
        ridge = RidgePredictor(model, observable, fit, levels, readout, domain)
        zne = ridge.zne_variances(samples.points[memory.full_rows]).mean() / shots
        return ridge if is_sure(2 * ridge.misfit[-1], zne) else None

    def sure(self, tolerance: float) -> np.ndarray:
        """Return a mask of the points at which every value may be answered."""
        sure = np.ones(len(self.points), dtype=bool)
        for each in self._observables:
            own = each.predictor is not None and is_sure(each.prediction.variances, each.zne, tolerance)
            np.logical_and.at(sure, each.item.points, own)
        return sure

    def shortfall(self, where: np.ndarray) -> np.ndarray:
        """Return the ``(points, levels)`` shares of ZNE's shots that make the marked points sure.

        They are infinite at a point that has no forecast, or that nothing short of a full measurement will fix.
        """
        shares, shots = np.zeros((len(self.points), len(self.family.factors))), self.call.query.shots
        for each in self._observables:
            rows = where[each.item.points]
            if each.predictor is not None:
                rows &= ~is_sure(each.prediction.variances, each.zne, AIM)
            points, own = each.item.points[rows], np.zeros((rows.sum(), shares.shape[1]))
            if each.predictor is None or not rows.any():
                own[:] = np.inf
            elif isinstance(each.predictor, RidgePredictor):
                own = self._joint_shares(
                    each.predictor, self.points[points], each.prediction.variances[rows], each.zne[rows]
                )
            else:
                lowest = (
                    np.ceil(32 * each.predictor.lowest_shots(self.points[points], AIM * each.zne[rows]) / shots) / 32
                )
                own[:, 0] = np.where(lowest <= 1, np.maximum(lowest, LEAST_SHARE), np.inf)
            np.maximum.at(shares, points, own)
        return shares

    def _joint_shares(
        self, ridge: RidgePredictor, points: np.ndarray, variances: np.ndarray, zne: np.ndarray
    ) -> np.ndarray:
        """Return the shares for points that tell about each other. Where a few would fix all, only those take shots."""
        call, misfit, chosen = self.call, ridge.misfit[-1], np.arange(len(points))
        levels, wanted = np.ones(len(self.family.factors)), (AIM * zne - misfit) / (variances - misfit)
        if self.family.shares_out_levels(call.options.extrapolator):
            levels = tied_shares(ridge, call.query.shots)
        effort, least = least_effort(ridge, points, zne, points, wanted), LEAST_UNIT / (call.query.shots * levels.min())
        if 2 * effort < least:
            some = np.unique(np.linspace(0, len(points) - 1, math.ceil(2 * len(points) * effort / least)).astype(int))
            if (more := least_effort(ridge, points[some], zne[some], points, wanted)) * len(some) < least * len(points):
                chosen, effort = some, more
        each = call.price.shots / len(call.query.points) * levels.mean()
        floor = min(max(LEAST_SHARE, call.device.job_shots / each), 1) / len(chosen)
        shares = np.zeros((len(points), len(levels)))
        shares[chosen] = max(effort, floor) * levels if effort * levels.mean() < 1 else np.inf
        return shares

    def _observed(self, each: _Observable, sampled: Sampled) -> tuple[np.ndarray, Samples]:
        """Return the values at whose points the observable was measured, each point once, and their samples."""
        (samples, equivalents), observable = sampled, each.item.observable
        number = list(dict.fromkeys(item.observable.key for item in self.items)).index(observable.key)
        points, rows = np.unique(each.item.points, return_index=True)
        taken = samples.shots[points, 0][:, positions(observable.terms, samples.terms)].all(axis=1)
        return rows[taken], samples.of(observable, points[taken], equivalents[points[taken], number])

    def surprise(self, sampled: Sampled) -> float:
        """Return by how many standard deviations the lowest levels miss their forecasts, at the worst."""
        squares = []
        for each in self._observables:
            if each.predictor is not None:
                (rows, seen), coeffs = self._observed(each, sampled), each.item.observable.coeffs
                noise = seen.variances[:, 0] @ coeffs**2 * seen.known_correlations[:, 0, 0]
                missed, claimed = (
                    seen.means[:, 0] @ coeffs - each.prediction.levels[rows, 0],
                    each.prediction.level_variances[rows, 0],
                )
                squares += (missed**2 / (claimed + noise))[claimed < 4 * noise].tolist()  # a vague one proves nothing
        return surprise(max(squares), tests=len(squares)) if squares else 0.0

    def decay_misses(self, sampled: Sampled) -> list[float]:
        """Return the mean :func:`decay_misses` of the points whose highest level was measured, in one job as one."""
        found = []
        for each in self._observables:
            if each.predictor is not None:
                seen, memory = self._observed(each, sampled)[1], self._memory(each.item.observable)
                decay = np.exp(-each.predictor.extrapolation.rates * np.ptp(self.family.factors))
                if (upper := seen.shots[:, -1].all(axis=1)).any():
                    misses = decay_misses(
                        memory.samples.take(memory.full_rows), seen.take(np.flatnonzero(upper)), decay
                    )
                    found.append(misses.sum() / math.sqrt(len(misses)) if len(misses) < 4 else 2 * misses.mean())
        return [float(np.mean(found))] if found else []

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

    def remember(self, sampled: Sampled, full: np.ndarray) -> None:
        """Keep the samples, instead of any that were pooled into them. The points in ``full`` also show the decay."""
        local = self.family.local
        self._note(sampled.samples, full)
        for each in self._observables:
            seen, observable = self._observed(each, sampled)[1], each.item.observable
            memory = self._memory(observable).plus(seen, self._angles(seen.points), each.remembered)
            local.by_observable[observable.key], each.remembered = memory, seen

    def recall(self) -> np.ndarray:
        """Take an earlier release's samples from the store until all points are sure, and return a mask of those.

        A point that such a run has paid for counts as sure, whatever its rule was.
        """
        call, local, observables = (
            self.call,
            self.family.local,
            {item.observable.key: item.observable for item in self.items},
        )
        while True:
            paid = np.array([(call.query.shots, point.tobytes()) in local.recalled for point in self.points])
            if (sure := self.sure(AIM) | (paid & self.sure(math.inf))).all():
                return sure
            rounds, rows = stored_rounds(call, self.terms), 0
            while rows < _RECALLED_ROWS and (stored := next(rounds, None)) is not None:
                self._recall(Sampled.of(take(call, stored), list(observables.values())), stored.reference_shots)
                rows += len(stored.samples)
            if not rows:
                return sure
            self.update()

    def _recall(self, sampled: Sampled, shots: int) -> None:
        local, (samples, equivalents) = self.family.local, sampled
        (rows,) = np.nonzero(samples.shots[:, 0].all(axis=1))
        self._note(samples, samples.complete)
        for number, observable in enumerate({item.observable.key: item.observable for item in self.items}.values()):
            seen = samples.of(observable, rows, equivalents[rows, number]).whole_levels()
            memory = replace(self._memory(observable), warm_started=True).plus(seen, self._angles(seen.points))
            local.by_observable[observable.key] = memory
        local.recalled |= {(shots, point.tobytes()) for point in samples.points[rows]}
        local.checks.postpone(len(rows))

    def write(self, where: np.ndarray, method: Method) -> None:
        """Answer the marked points by their forecasts."""
        for each in self._observables:
            if each.predictor is not None and (rows := where[each.item.points]).any():
                fit, own = each.predictor.extrapolation, Prediction._make(array[rows] for array in each.prediction)
                uncertainty = uncertainty_of(fit, each.item.observable.coeffs, self.family.factors[0])
                self.call.answers.predicted(each.item.rows[rows], own, method, uncertainty)
                self.call.answers.forms.update(fit.forms.tolist())

    def write_measured(self, where: np.ndarray, samples: Measurement) -> None:
        """Answer the marked points from all their levels."""
        if where.any():
            fit = self.family.extrapolation(self.call.options.extrapolator, self.terms, samples.shots[where])
            for item in self.items:
                fill_extrapolated(self.call.answers, samples, item.where(where[item.points]), fit, self.family.factors)
