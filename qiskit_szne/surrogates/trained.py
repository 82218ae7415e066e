"""A global surrogate with its validation: which levels it may stand in for, and where."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..cache import Cache
from ..extrapolation.curves import Extrapolation, fit_extrapolation
from ..extrapolation.decay import DecayData
from ..extrapolation.released import PREFIX, as_released
from ..paulis import Observable, Term, all_terms, positions
from ..shots.readout_error import offset_variance, scale_errors
from ..shots.samples import Provenance
from .domain import Domain
from .paper.kernel import HeldOutShadows, KernelModel, KernelPredictor
from .prediction import RidgePredictor
from .residual import ResidualProcess
from .ridge import RidgeModel
from .validation import Validation

_THRESHOLD = 1.5
"""A level's error may be this multiple of the variance of measuring it. Extrapolation multiplies that variance by
about this much, while a misfit that the levels share passes through unchanged."""


class Verdict(NamedTuple):
    """The result of validation: ``(levels,)`` held-out mean squared errors, their limits, and which levels hold."""

    errors: np.ndarray
    thresholds: np.ndarray
    passed: np.ndarray


class Evidence(NamedTuple):
    """What a trained surrogate knows about some terms. ``jitter`` is ``(levels, terms)``."""

    validation: Validation
    extrapolation: Extrapolation
    jitter: np.ndarray


@dataclass(frozen=True, eq=False)
class GlobalSurrogate:
    """A surrogate that has been validated.

    Attributes:
        extrapolation: The fit for the model's terms. A kernel model has no fixed terms, and only names the method.
        observables: The observables that it was trained for, and that the verdict is about.
        precision: The precision that it was trained for.
        threshold: The user's η, which overrides the precision.
        demoted: ``(levels,)`` marks the levels that a later check found to have drifted.
        readout: ``(2, qubits)`` variances of the readout calibration behind the data.
    """

    model: RidgeModel | KernelModel
    held_out: Validation | HeldOutShadows
    extrapolation: Extrapolation | str
    factors: np.ndarray
    observables: list[Observable]
    domain: Domain
    precision: float
    threshold: float | None
    demoted: np.ndarray
    readout: np.ndarray
    provenance: Provenance
    trained_at: float
    _cache: Cache[Any] = field(default_factory=lambda: Cache(1024), init=False, repr=False)

    @property
    def terms(self) -> tuple[Term, ...]:
        """The Pauli terms that the surrogate was trained for."""
        return all_terms(self.observables)

    def evidence(self, terms: tuple[Term, ...]) -> Evidence:
        model, held_out, extrapolation = self.model, self.held_out, self.extrapolation
        if isinstance(model, KernelModel) and isinstance(held_out, HeldOutShadows):
            validation = held_out.validation(model, terms)
            data = DecayData.of(validation.predictions + validation.residuals, validation.noise)
            name = str(extrapolation).removeprefix(PREFIX)
            weights = fit_extrapolation(name, self.factors, data)
            if name != extrapolation:
                weights = as_released(weights, name, self.factors, data)
            return Evidence(validation, weights, np.zeros_like(weights.weights))
        if isinstance(model, RidgeModel) and isinstance(held_out, Validation) and not isinstance(extrapolation, str):
            columns = positions(terms, model.terms)
            return Evidence(held_out.select(columns), extrapolation.select(columns), model.data.jitter[:, columns])
        raise TypeError(f"A {type(model).__name__} cannot be validated by {type(held_out).__name__}.")

    def verdict(self, precision: float) -> Verdict:
        return self._cache.get(precision, lambda: self._judge(precision))

    def _judge(self, precision: float) -> Verdict:
        rows = [self._cache.get(("errors", o.key), partial(self._errors, o)) for o in self.observables]
        errors, jitter = np.array(rows).transpose(1, 0, 2)
        thresholds = np.full_like(errors, self.threshold or 0.0)
        if self.threshold is None:
            norms = np.array([[observable.coeffs @ observable.coeffs] for observable in self.observables])
            thresholds = _THRESHOLD * (precision**2 * norms + jitter)
        if len(rows) > 1 and self.threshold is None:
            # Of many noisy errors one is always large by chance; a clear misfit is caught when it is asked for.
            scale = thresholds.mean(axis=0) / np.maximum(thresholds, 1e-300)
            errors, thresholds = ((errors * scale).mean(axis=0, keepdims=True), thresholds.mean(axis=0, keepdims=True))
        worst, levels = (errors - thresholds).argmax(axis=0), np.arange(len(self.factors))
        errors, thresholds = errors[worst, levels], thresholds[worst, levels]
        return Verdict(errors, thresholds, (errors <= thresholds) & (thresholds > 0) & ~self.demoted)

    def _errors(self, observable: Observable) -> tuple[np.ndarray, np.ndarray]:
        validation, _, jitter = self.evidence(observable.terms)
        uneven = isinstance(self.model, RidgeModel) and self.model.data.uneven
        measure = validation.pooled_error if uneven else validation.error
        measure = measure if self.threshold is None else validation.observable_error
        return measure(observable.coeffs), jitter @ observable.coeffs**2

    @cached_property
    def residual(self) -> ResidualProcess | None:
        """The Gaussian process of the model error; None for the paper's surrogates, which stay as they are printed."""
        if isinstance(self.model, RidgeModel) and self.model.penalty is None:
            return ResidualProcess(self.model, self.domain, self.factors)
        return None

    def predictor(self, observable: Observable) -> ObservablePredictor:
        return self._cache.get(observable.key, lambda: ObservablePredictor(self, observable))


class Prediction(NamedTuple):
    """Predictions at some points.

    Attributes:
        values, variances: ``(points,)`` the predicted levels' share of the zero-noise value.
        readout: ``(points,)`` variance of the whole value from the readout calibration.
        levels, level_variances: ``(points, levels)`` the observable at each noise level.
        risk, allowed: The share's variance without correlations, and what conventional ZNE gives it.
    """

    values: np.ndarray
    variances: np.ndarray
    readout: np.ndarray
    levels: np.ndarray
    level_variances: np.ndarray
    risk: np.ndarray
    allowed: float


class ObservablePredictor:
    """The predictor of one observable from one trained surrogate."""

    def __init__(self, surrogate: GlobalSurrogate, observable: Observable) -> None:
        terms, coeffs = observable.terms, observable.coeffs
        self._validation, self.extrapolation, jitter = surrogate.evidence(terms)
        self.forms = set(self.extrapolation.forms.tolist())
        self._surrogate, self._model, self._terms, self._coeffs = surrogate, surrogate.model, terms, coeffs
        self._weights = weights = coeffs * self.extrapolation.weights
        sums = np.array([np.broadcast_to(coeffs, weights.shape), weights])
        errors = scale_errors(terms, surrogate.readout)
        self.sums: RidgePredictor | KernelPredictor
        if isinstance(surrogate.model, KernelModel):
            self.sums = KernelPredictor(surrogate.model, terms, sums, errors)
        else:
            self.sums = RidgePredictor(surrogate.model, terms, sums, errors)
        self._offset = offset_variance(terms, weights.sum(axis=0), surrogate.readout)
        self._norms, self._jitter = (weights**2).sum(axis=1), (weights**2 * jitter).sum(axis=1)
        self._level_weights = weights @ coeffs / (coeffs @ coeffs)  # They are averaged over the terms.
        self._misfits: Cache[tuple[float, float]] = Cache(16)

    @cached_property
    def _residual(self) -> np.ndarray:
        """The ``(levels, levels)`` covariance of the residual. Training's checks do not need it, so it is made late."""
        process = self._surrogate.residual
        if process is None or not isinstance(self.sums, RidgePredictor):
            return np.zeros((len(self._weights),) * 2)
        rate = float(np.average(self.extrapolation.rates, weights=self._coeffs**2))
        return process.covariance(self.sums.regressions, rate, self._level_weights, self.sums.variance)

    @cached_property
    def _level_misfits(self) -> np.ndarray:
        """The ``(levels,)`` variance that misfit adds to each level's own error bar."""
        held_out = self._validation.level_misfits(self._coeffs)[0]
        if not isinstance(self.sums, RidgePredictor):
            return held_out
        return np.maximum(held_out, self._residual.diagonal() - self.sums.floors[0])

    def _misfit(self, levels: np.ndarray) -> tuple[float, float]:
        """Return the variance that the marked levels' misfit adds to the error bar, and the part that tests prove."""
        held_out = self._validation.misfit(levels[:, None] * self._weights)
        if not isinstance(self.sums, RidgePredictor):
            return held_out
        weights = levels * self._level_weights
        common = weights.sum() ** 2 * self.sums.shared_misfit(levels)
        proven, plain = max(held_out, (common, common / self._validation.correlation(self._coeffs)))
        likely = weights @ self._residual @ weights - levels @ self.sums.floors[1]
        return max(proven - self.sums.correlated_floor(levels), likely, 0.0), plain

    def narrowing(self, points: np.ndarray, precision: float) -> float:
        """Return by how much conventional ZNE's mean variance at ``points`` is below what the precision stands for."""
        if not isinstance(self._model, RidgeModel):
            return 0.0
        values = self._model.values(points)[:, :, positions(self._terms, self._model.terms)]
        return float(precision**2 * (np.minimum(values**2, 1).mean(axis=0) * self._weights**2).sum())

    def estimate(self, points: np.ndarray, levels: np.ndarray, precision: float) -> Prediction:
        """Return the predictions at ``points``, with the share of the zero-noise value from the marked ``levels``."""
        misfit, plain_misfit = self._misfits.get(levels.tobytes(), lambda: self._misfit(levels))
        means, variances, readout = self.sums(points)
        inflation = self.sums.inflation
        return Prediction(
            values=levels @ means[1],
            variances=(levels * inflation[1]) @ variances[1] + misfit,
            readout=readout + self._offset,
            levels=means[0].T,
            level_variances=variances[0].T * inflation[0] + self._level_misfits,
            risk=levels @ variances[1] + plain_misfit,
            allowed=levels @ (precision**2 * self._norms + self._jitter),
        )
