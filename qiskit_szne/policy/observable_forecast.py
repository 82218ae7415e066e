"""One observable's surrogate at a call's points: what it predicts, what it lacks, and how fresh samples compare."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..circuits.angles import evaluate
from ..execution.packing import LEAST_UNIT
from ..extrapolation.decay import ALARM
from ..extrapolation.level_prior import LevelPrior
from ..extrapolation.uncertainty import uncertainty_of
from ..paulis import Term, hash_terms, positions
from ..shots.samples import Samples
from ..surrogates.domain import Domain
from ..surrogates.gaussian_process import KrigingPredictor
from ..surrogates.memory import WARM_UP, Memory
from ..surrogates.prediction import Prediction, RidgePredictor
from ..surrogates.ridge import Block, Features, RidgeModel
from ..surrogates.rule import AIM, LEAST_SHARE, TOLERANCE, evened, is_sure, spread_efforts
from ..surrogates.spot_checks import decay_miss
from .call import Call
from .query import Item, Method
from .sampling import level_shares
from .structure import known_classes, whole_blocks

_STEPS = 32
"""Shares are rounded up to this many steps, so that a rerun's rounding errors do not change the shots."""
_KRIGING_AIM = math.sqrt(AIM * TOLERANCE)
"""The Gaussian process aims at this multiple of ZNE's variance. It sizes each point as if no other were measured and
as if its amplitude were in doubt, so it ends lower: SPSA on 48 parameters errs no more than on ZNE."""
_VAGUE = 4.0
"""A forecast with this many times a sample's variance is not checked by it, as it claims too little to be refuted."""


class ObservableForecast:
    """The forecast of one ``item`` among a call's ``items``, which have the ``terms`` between them.

    The item's points index the call's ``points``. A mask has one entry for each of the item's values.

    Attributes:
        predictor: The surrogate; None while there are too few samples for one.
        prediction, zne: If there is one, what it predicts, and conventional ZNE's variance at each value.
    """

    prediction: Prediction
    zne: np.ndarray

    def __init__(self, call: Call, points: np.ndarray, item: Item, items: list[Item], terms: tuple[Term, ...]) -> None:
        self.call, self.family, self.item, self.observable = call, call.family, item, item.observable
        self.points, self._items, self._terms = points[item.points], items, terms
        self.predictor: RidgePredictor | KrigingPredictor | None = None
        self._remembered: Samples | None = None

    def _angles(self, points: np.ndarray) -> np.ndarray:
        angles = self.family.local.angles
        return evaluate(self.family.circuit.form.angles if angles is None else angles, points)

    @property
    def memory(self) -> Memory:
        found = self.family.local.find(self.observable, self.family.preparation.circuit, self.family.num_parameters)
        if found is None:
            raise RuntimeError("The observable has no samples, and there is no device.")
        return found

    @memory.setter
    def memory(self, memory: Memory) -> None:
        self.family.local.by_observable[self.observable.key] = memory

    @property
    def blocks(self) -> list[Block] | None:
        """The observable's features, which are kept with its samples so that a saved model has them.

        There are none once training has shown that they miss, as a few further samples would pass that for noise.
        """
        trained = self.family.training.current([self.observable])
        if any(each.refutes_features(self.observable, self.call.query.precision) for each in trained):
            return None
        circuit, terms, notes = self.family.preparation.circuit, self.observable.terms, self.family.training.notes
        if self.memory.blocks is None and circuit is not None and circuit.form.is_trigonometric:
            classes = known_classes(self.family, terms)
            if (blocks := notes.get(("paths", hash_terms(terms)), lambda: whole_blocks(classes))) is not None:
                self.memory = replace(self.memory, blocks=blocks)
        return self.memory.blocks

    def update(self) -> None:
        """Forecast all values from all that is known now."""
        self.predictor = self._predictor() if self.memory.can_forecast else None
        if self.predictor is not None:
            self.prediction = self.predictor.predict(self.points)
            self.zne = self.predictor.zne_variances(self.points) / self.call.query.shots

    def _predictor(self) -> RidgePredictor | KrigingPredictor:
        """Return the ridge's predictor or, if there are no features or they miss too much, the Gaussian process's."""
        call, family, observable, blocks = self.call, self.family, self.observable, self.blocks
        readout = np.zeros((2, 0)) if family.local.readout is None else family.local.readout
        if blocks and (ridge := self.memory.fits.get(call.query.shots, lambda: self._ridge(blocks, readout))):
            return ridge
        terms = self._terms
        fit = family.extrapolation(call.options.extrapolator, terms).select(positions(observable.terms, terms))
        scaled = observable.coeffs * np.exp(fit.rates * family.factors[0])
        usual = np.outer(level_shares(call, self._items, terms).zne.squares, scaled**2)
        return KrigingPredictor(self.memory, self._angles, observable, fit, family.factors, usual, readout)

    def _ridge(self, blocks: list[Block], readout: np.ndarray) -> RidgePredictor | None:
        """Fit the samples. Return None once many show a misfit of over half the variance that a value may have."""
        family, memory, terms, shots = self.family, self.memory, self.observable.terms, self.call.query.shots
        samples, name = memory.samples, self.call.options.extrapolator
        if memory.shows_decay:
            fit = family.extrapolation_of(name, terms, samples, shots)
        else:  # The family's recent decay also holds what a related circuit has shown.
            fit = family.extrapolation(name, terms)
        prior = LevelPrior.of(family.factors, fit.rates, fit.rate_stds, samples.pooled_decay)
        features = Features([each.restricted(part) for each in blocks for part in samples.by_shots(each.columns)])
        model, levels = RidgeModel(terms, samples, features, prior), np.ones(len(family.factors), dtype=bool)
        domain = Domain.of(family.local.angles or (), family.num_parameters)
        ridge = RidgePredictor(model, self.observable, fit, levels, readout, domain, shots=shots)
        if not memory.can_judge_features(shots):
            return ridge
        zne = ridge.zne_variances(samples.points[memory.full_rows]).mean() / shots
        return ridge if is_sure(ridge.misfit[-1], zne / 2) else None

    def sure(self, tolerance: float) -> np.ndarray:
        """Return a mask of the values that may be answered."""
        if self.predictor is None:
            return np.zeros(len(self.points), dtype=bool)
        return is_sure(self.prediction.variances, evened(self.zne), tolerance)

    def shortfall(self, where: np.ndarray) -> np.ndarray:
        """Return the ``(values, levels)`` shares of ZNE's shots that make the marked values sure.

        They are infinite at a value that has no forecast, or that nothing short of a full measurement will fix.
        """
        shares, rows = np.zeros((len(where), len(self.family.factors))), where & ~self.sure(AIM)
        if self.predictor is None or not rows.any():
            shares[rows] = np.inf
        elif isinstance(self.predictor, RidgePredictor):
            shares[rows] = self._joint_shares(self.predictor, rows)
        else:
            shots = self.predictor.lowest_shots(self.points[rows], _KRIGING_AIM * evened(self.zne)[rows])
            lowest = np.ceil(_STEPS * shots / self.call.query.shots) / _STEPS
            shares[rows, 0] = np.where(lowest <= 1, np.maximum(lowest, LEAST_SHARE), np.inf)
        return shares

    def _joint_shares(self, ridge: RidgePredictor, rows: np.ndarray) -> np.ndarray:
        """Return the shares for points that tell about each other. Where a few would fix all, only those take shots."""
        call, points, zne, misfit = self.call, self.points[rows], self.zne[rows], ridge.misfit[-1]
        limits, variances = AIM * evened(self.zne)[rows], self.prediction.variances[rows] - misfit
        wanted = (limits - misfit) / variances
        if len(points) > WARM_UP:  # A large misfit may be a lack of samples, so they are doubled before more is spent.
            wanted = np.where(misfit > limits / 2, np.minimum(limits / variances, 1) / 2, wanted)
        levels = np.ones(len(self.family.factors))
        if self.family.shares_out_levels(call.options.extrapolator):
            levels = ridge.level_shares(call.query.shots)
        least = (self.family.circuit.fixed_unit(call.query.shots) or LEAST_UNIT) / (call.query.shots * levels.min())
        efforts, each = spread_efforts(ridge, points, zne, wanted, least), call.price.shots / len(call.query.points)
        if efforts.mean() * levels.mean() >= 1:
            return np.full((len(points), len(levels)), np.inf)
        floor = min(max(LEAST_SHARE, call.device.job_shots / each / levels.mean()), 1)
        return np.outer(efforts * max(floor / efforts.sum(), 1), levels)

    def squared_misses(self, rows: np.ndarray, seen: Samples) -> np.ndarray:
        """Return the χ² by which the lowest level of each sample ``seen`` at these values misses its forecast."""
        if self.predictor is None:
            return np.zeros(0)
        coeffs, claimed = self.observable.coeffs, self.prediction.level_variances[rows, 0]
        noise = seen.variances[:, 0] @ coeffs**2 * seen.known_correlations[:, 0, 0]
        # Few shots may all agree by chance. Agresti and Coull's interval allows for that at the size of an alarm.
        noise += 2 * ALARM**2 / seen.shots[:, 0] ** 2 @ coeffs**2
        missed = seen.means[:, 0] @ coeffs - self.prediction.levels[rows, 0]
        return (missed**2 / (claimed + noise))[claimed < _VAGUE * noise]

    def decay_miss(self, seen: Samples) -> float | None:
        """Return the :func:`decay_miss` of one job's samples; None if none has the highest level."""
        upper = np.flatnonzero(seen.shots[:, -1].all(axis=1))
        if self.predictor is None or len(self.family.factors) == 1 or not len(upper):
            return None
        decay = np.exp(-self.predictor.extrapolation.rates * np.ptp(self.family.factors))
        known = self.memory.samples
        return decay_miss(known.take(known.complete), seen.take(upper), decay)

    def remember(self, seen: Samples) -> None:
        """Keep this call's samples, instead of its earlier ones that were pooled into them."""
        self.memory, self._remembered = self.memory.plus(seen, self._angles(seen.points), self._remembered), seen

    def recall(self, seen: Samples) -> None:
        """Keep an earlier run's samples, which stand in for the warm-up."""
        self.memory = replace(self.memory, warm_started=True).plus(seen, self._angles(seen.points))

    def write(self, where: np.ndarray, method: Method) -> None:
        """Answer the marked values by their forecasts."""
        if self.predictor is not None and where.any():
            fit, own = self.predictor.extrapolation, Prediction._make(array[where] for array in self.prediction)
            uncertainty = uncertainty_of(fit, self.observable.coeffs, self.family.factors[0])
            self.call.answers.predicted(self.item.rows[where], own, method, uncertainty)
            self.call.answers.forms.update(fit.forms.tolist())
