"""A family of circuits, and the records of what is known about it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..cache import Cache
from ..circuits.folded import Amplification, FoldedCircuit
from ..circuits.outline import Outline
from ..extrapolation.curves import Extrapolation, fit_extrapolation
from ..extrapolation.decay import USUAL_RATE, DecayData
from ..extrapolation.noise_factors import GENTLE, is_deep
from ..paulis import Term, hash_terms
from ..shots.levels import LevelChoice
from ..shots.recent_decay import DecayPool
from ..shots.samples import Samples
from ..shots.variances import ShotVariances
from ..surrogates.training_runs import TrainingRuns
from .local_surrogates import MAX_OBSERVABLES, LocalSurrogates

_ALIKE = 0.55
"""Weights are reused while a level's variance changes by at most this log ratio, which costs a few percent."""
_TELLING_TERMS = 16
"""The levels' shots are chosen by this many of the largest terms."""
_INDEPENDENT = 1 / 4
"""This share of many terms counts as independent evidence on the curve, where samples lie at many points."""


@dataclass
class MeasuredCalls:
    """The calls for one set of terms that no global surrogate answered.

    Attributes:
        spent: The calls' shots since the last training, or the last call that was a training of its own.
        points: The number of points in the calls.
        too_dear: The price of a call and the ``spent`` that training was last found to cost more than.
    """

    spent: int = 0
    points: int = 0
    too_dear: tuple[float, int] | None = None

    def record(self, shots: int, points: int, *, anew: bool) -> None:
        self.spent = 0 if anew else self.spent + shots
        self.points += points


@dataclass
class Spending:
    """A family's shots so far: ``spent`` by its calls, against the ``baseline`` that conventional ZNE would take.

    ``open_calls`` counts the calls that are being answered, which is more than one only in a batch.
    """

    spent: int = 0
    baseline: int = 0
    open_calls: int = 0
    by_terms: Cache[MeasuredCalls] = field(default_factory=lambda: Cache(MAX_OBSERVABLES))

    def measured_calls(self, terms: tuple[Term, ...]) -> MeasuredCalls:
        return self.by_terms.get(hash_terms(terms), MeasuredCalls)


@dataclass
class Preparation:
    """How the family runs on the device. The registry makes it, and ``noise_factors.py`` may fold it anew.

    Attributes:
        factors: The achieved noise factors.
        record: The transpiled circuit, if it is not the user's own.
        circuit: The folded circuits for the present device, once they are made.
        order: Where each parameter stood in the latest circuit of the user's.
        changes: How often data have changed the factors.
    """

    factors: np.ndarray
    amplification: Amplification
    record: dict[str, Any] | None = None
    circuit: FoldedCircuit | None = None
    order: list[int] = field(default_factory=list)
    changes: int = 0

    def refold(self, amplification: Amplification) -> None:
        if (old := self.circuit) is not None:
            self.circuit = FoldedCircuit(old.prepared, old.gates, amplification, old.seed, sampled=old.sampled)
            self.factors, self.amplification = self.circuit.factors, amplification


@dataclass(eq=False)
class Family:
    """The circuits that share one structure, with all that has been learnt about them.

    ``key`` is the circuit's fingerprint, and ``seed`` fixes its transpilation, folding and training points.
    ``marks`` has the fault and the error of each term that the device's listed errors rule out.
    """

    key: str
    num_parameters: int
    seed: int
    preparation: Preparation
    training: TrainingRuns = field(default_factory=TrainingRuns)
    local: LocalSurrogates = field(default_factory=LocalSurrogates)
    decay: DecayPool = field(default_factory=DecayPool)
    spending: Spending = field(default_factory=Spending)
    shot_variances: dict[str, ShotVariances] = field(default_factory=dict)
    outline: Outline | None = None
    marks: dict[Term, tuple[int, float]] = field(default_factory=dict)

    @property
    def factors(self) -> np.ndarray:
        return self.preparation.factors

    @property
    def circuit(self) -> FoldedCircuit:
        """The folded circuits, which exist whenever there is a device."""
        if self.preparation.circuit is None:
            raise RuntimeError("The circuit has not been prepared for a device.")
        return self.preparation.circuit

    @property
    def has_learnt(self) -> bool:
        return bool(self.training.runs or self.local.by_observable)

    @property
    def is_young(self) -> bool:
        """Whether the family has no training run yet, and no local surrogate that can forecast."""
        return not (self.training.runs or self.local.can_forecast)

    def extrapolation(
        self, extrapolator: Any, terms: tuple[Term, ...], shots: np.ndarray | None = None
    ) -> Extrapolation:
        """Fit to the recent data of ``terms``, for values with like shots or ``(points, levels, terms)`` ``shots``."""
        data = self.decay.fits.get(("data", terms), lambda: self.decay.data(terms, len(self.factors)))
        if shots is not None:
            given = np.maximum(shots.sum(axis=0).T, 1)
            variance = data.noise[:, :1] * given[:, :1] / given
            if np.average(np.abs(np.log(variance / data.noise)), axis=0, weights=given[:, 0]).max() > _ALIKE:
                return self._fit(extrapolator, terms, data, variance)
        return self.decay.fits.get(terms, lambda: self._fit(extrapolator, terms, data))

    def extrapolation_of(
        self, extrapolator: Any, terms: tuple[Term, ...], samples: Samples, shots: int
    ) -> Extrapolation:
        """Fit to these samples, with the weights that conventional ZNE would have at so many ``shots``."""
        variance = (samples.unit_variance / shots + samples.jitter).mean(axis=0)[:, None] * np.ones(len(self.factors))
        return self._fit(extrapolator, terms, samples.pooled_decay, variance, _INDEPENDENT)

    def _fit(
        self,
        extrapolator: Any,
        terms: tuple[Term, ...],
        data: DecayData,
        variance: np.ndarray | None = None,
        independent: float = 0.0,
    ) -> Extrapolation:
        circuit, how = self.preparation.circuit, self.preparation.amplification
        expected = how.rate * (how.rate > GENTLE) if circuit is None else circuit.expected_rate(terms)
        relaxation = None if circuit is None else circuit.relaxation(terms)
        shifts = 0.0 if circuit is None else circuit.relaxation_shifts(terms)
        return fit_extrapolation(extrapolator, self.factors, data, variance, expected, independent, relaxation, shifts)

    def shares_out_levels(self, extrapolator: Any) -> bool:
        """Return whether the levels may take unequal shots.

        A Mitiq factory weighs them its own way, and a deep or relaxing circuit needs them all to find its curvature.
        """
        how, circuit = self.preparation.amplification, self.preparation.circuit
        if len(self.factors) == 1:
            return False
        return isinstance(extrapolator, str) and not (is_deep(how.factors, how.rate) or (circuit and circuit.relaxes))

    def level_choice(
        self, extrapolator: Any, terms: tuple[Term, ...], sizes: np.ndarray, shots: int, data: DecayData | None = None
    ) -> LevelChoice:
        """Return the choice of shots per level for coefficient ``sizes``, from ``data``, recent data or a guess."""
        data = self.decay.data(terms, len(self.factors)) if data is None else data
        largest = np.argsort(-sizes, kind="stable")[:_TELLING_TERMS]
        data, some = data.select(largest), tuple(terms[i] for i in largest)
        if not data.count.all():
            rate = self.preparation.circuit and self.circuit.error_budget.rate(some)
            levels = np.tile(0.5 * np.exp(-(rate or USUAL_RATE) * self.factors)[:, None], (1, 1, len(some)))
            data = DecayData.of(levels, np.full(levels.shape, 1 / shots))
        return LevelChoice(partial(self._fit, extrapolator, some, data), self.factors, sizes[largest], shots)

    def keep_shot_variances(self, key: str, shot_variances: ShotVariances) -> None:
        self.shot_variances.pop(key, None)
        self.shot_variances[key] = shot_variances
        if len(self.shot_variances) > MAX_OBSERVABLES:
            del self.shot_variances[next(iter(self.shot_variances))]

    def forget_recent(self) -> None:
        """Drop the local surrogates and the decay rates, which hold for one device in one condition."""
        self.local.clear()
        self.decay.clear()
