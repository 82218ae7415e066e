"""A global surrogate with its validation: which levels it may stand in for, and where."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from ..cache import Cache
from ..extrapolation.curves import Extrapolation, fit_extrapolation
from ..extrapolation.decay import DecayData
from ..paulis import Observable, Term, all_terms, positions
from ..shots.rule import TOLERANCE, is_misfit
from ..shots.samples import Provenance
from .check import Validation
from .domain import Domain
from .paper.kernel import HeldOutShadows, KernelModel, KernelPredictor
from .prediction import RidgePredictor
from .ridge import RidgeModel

GlobalPredictor = RidgePredictor | KernelPredictor


def zne_variance(predictor: GlobalPredictor, precision: float) -> float:
    """Return the variance of conventional ZNE on random outcomes, which a trained surrogate is held against."""
    return precision**2 * predictor.random_variance + predictor.jitter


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
            weights = fit_extrapolation(extrapolation, self.factors, data)
            return Evidence(validation, weights, np.zeros_like(weights.weights))
        if isinstance(model, RidgeModel) and isinstance(held_out, Validation) and not isinstance(extrapolation, str):
            columns = positions(terms, model.terms)
            return Evidence(held_out.select(columns), extrapolation.select(columns), model.data.jitter[:, columns])
        raise TypeError(f"A {type(model).__name__} cannot be validated by {type(held_out).__name__}.")

    def verdict(self, precision: float) -> Verdict:
        return self._cache.get(precision, lambda: self._judge(precision))

    def _judge(self, precision: float) -> Verdict:
        rows = [self._cache.get(("errors", o.key), partial(self._errors, o)) for o in self.observables]
        errors, jitter, widest = np.array(rows).transpose(1, 0, 2)
        thresholds = np.full_like(errors, self.threshold or 0.0)
        if self.threshold is None:
            thresholds = TOLERANCE * (precision**2 * widest + jitter)
        if len(rows) > 1 and self.threshold is None:
            # Of many noisy errors one is always large by chance; a clear misfit is caught when it is asked for.
            scale = thresholds.mean(axis=0) / np.maximum(thresholds, 1e-300)
            errors, thresholds = ((errors * scale).mean(axis=0, keepdims=True), thresholds.mean(axis=0, keepdims=True))
        worst, levels = (errors - thresholds).argmax(axis=0), np.arange(len(self.factors))
        errors, thresholds = errors[worst, levels], thresholds[worst, levels]
        return Verdict(errors, thresholds, (errors <= thresholds) & (thresholds > 0) & ~self.demoted)

    def _errors(self, observable: Observable) -> tuple[np.ndarray, ...]:
        """Return by level the observable's held-out error, its jitter, and the variance of one random shot."""
        (validation, _, jitter), model, squares = self.evidence(observable.terms), self.model, observable.coeffs**2
        measure = validation.error if self.threshold is None else validation.observable_error
        widest = np.ones(len(squares))
        if isinstance(model, RidgeModel):
            widest = model.data.widest_variances[positions(observable.terms, model.terms)]
        return measure(observable.coeffs), jitter @ squares, np.full(len(jitter), widest @ squares)

    def refutes_features(self, observable: Observable, precision: float) -> bool:
        """Return whether training saw the circuit's features miss the observable by over half of ZNE's variance.

        The surrogate must hold some of the observable's terms, and is judged on those.
        """
        if not isinstance(self.model, RidgeModel) or self.model.penalty is not None:
            return False  # The paper's surrogates do not use the circuit's features.
        own = observable.restricted(np.array([self.model.covers(term) for term in observable.terms]))
        found = cast(RidgePredictor, self.predictor(own, np.ones(len(self.factors), dtype=bool)))
        # A finer precision than the training's proves nothing, as its noise alone leaves some misfit possible.
        return is_misfit(found.misfit[-1], zne_variance(found, max(precision, self.precision)))

    def predictor(self, observable: Observable, levels: np.ndarray) -> GlobalPredictor:
        """Return the predictor of the share of the observable's zero-noise value that the marked levels have."""
        return self._cache.get((observable.key, levels.tobytes()), lambda: self._predictor(observable, levels))

    def _predictor(self, observable: Observable, levels: np.ndarray) -> GlobalPredictor:
        (validation, fit, _), coeffs = self.evidence(observable.terms), observable.coeffs
        misfits = np.append(validation.level_misfits(coeffs), validation.misfit(levels[:, None] * coeffs * fit.weights))
        if isinstance(self.model, KernelModel):
            return KernelPredictor(self.model, observable, fit, levels, self.readout, misfits)
        domain = self.domain if self.model.penalty is None else None  # the paper's surrogates have no residual
        return RidgePredictor(self.model, observable, fit, levels, self.readout, domain, misfits)
