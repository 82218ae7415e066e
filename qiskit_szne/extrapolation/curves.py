"""From values at several noise factors to zero noise.

Every built-in extrapolator is a set of linear weights per Pauli term, so variances and gradients pass through it
exactly. ``"auto"`` averages the best weights of many curves by their evidence, and never switches between them.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .decay import DecayData, pooled_rates
from .hypotheses import BENT, LINE, SCATTER, Hypotheses
from .relaxation import NEGLIGIBLE_RELAXATION, fit_limit, relaxing_errors, relaxing_weights
from .significance import SUSPECT

NAMES = ("auto", "linear", "quadratic", "richardson", "exponential")
BOUNDED = ("auto", "exponential")
"""These extrapolators keep a value within its observable's range."""
SIGNAL_LOST = 1.0
"""From this much decay to the lowest level, as an exponent, parts of a value can have vanished unseen."""
_OWN_SLOPE = 25.0
"""A point's own rate of decay is used, not the pooled one, while that at most multiplies its variance by about this."""
_FAINT_POINTS = 1.7
"""The model error of pooled data is multiplied by this, as the points that decay least rule the fit and those that
decay most err most. With it, nine errors in ten of spin-chain sweeps lie within two deviations."""
_TERMS_AT_ONCE = 512
"""This many terms are fitted at once, so that their hypotheses take only a few MB."""


@dataclass(frozen=True)
class Extrapolation:
    """Weights that take each term to zero noise, and how far off they may be. Other arrays are ``(terms,)``.

    Attributes:
        weights: ``(levels, terms)``.
        rates, rate_stds: Pooled decay rates, and their uncertainty.
        forms: The name of the likeliest curve.
        bias: The root mean square error of the weights over the plausible curves, as a share of the value.
        model_error: The root mean square of the rest of their error, which differs from point to point.
        scattered: The probability that the levels follow no curve.
        scatter: The error that this brings.
        size: The root mean square of the term at zero noise.
        crossing: How far the levels move, where they pass through zero and no listed relaxation explains that.
        bends: ``(levels, terms)`` the mean curve over the pooled rate's exponential; 1 at the lowest level.
    """

    weights: np.ndarray
    rates: np.ndarray
    rate_stds: np.ndarray
    forms: np.ndarray
    bias: np.ndarray
    model_error: np.ndarray
    scattered: np.ndarray
    scatter: np.ndarray
    size: np.ndarray
    crossing: np.ndarray
    bends: np.ndarray

    @classmethod
    def exact(cls, weights: np.ndarray, rates: np.ndarray, rate_stds: np.ndarray, form: str) -> Extrapolation:
        """Return weights that are taken to have no error of their own."""
        no, forms = np.zeros(len(rates)), np.full(len(rates), form)
        return cls(weights, rates, rate_stds, forms, no, no, no, no, no, no, np.ones(weights.shape))

    def noise(self, variance: np.ndarray | float) -> np.ndarray:
        """Return the ``(terms,)`` variance at zero noise that comes from ``variance``, by term or also by level."""
        return (self.weights**2 * variance).sum(axis=0)

    def select(self, columns: np.ndarray) -> Extrapolation:
        return Extrapolation(*(getattr(self, item.name)[..., columns] for item in fields(self)))


def joined(parts: list[Extrapolation]) -> Extrapolation:
    return Extrapolation(*(np.concatenate([getattr(p, f.name) for p in parts], axis=-1) for f in fields(Extrapolation)))


def curve_weights(factors: np.ndarray, degree: int, rates: np.ndarray, at: float = 0.0) -> np.ndarray:
    """Return the ``(levels, terms)`` least-squares weights for ``polynomial(λ) exp(-rate λ)`` at λ = ``at``."""
    powers = np.vander((factors - at) / factors[-1], degree + 1, increasing=True)
    design = np.exp(-rates[:, None, None] * (factors - at)[:, None]) * powers
    return np.linalg.pinv(design)[:, 0, :].T


def fit_extrapolation(
    extrapolator: Any,
    factors: np.ndarray,
    data: DecayData,
    variance: np.ndarray | None = None,
    expected: float = 0.0,
    independent: float = 0.0,
    relaxation: np.ndarray | None = None,
    shifts: np.ndarray | float = 0.0,
) -> Extrapolation:
    """Choose each term's weights.

    Args:
        extrapolator: A name. For a factory, whose result is not linear, the weights are those of
            ``"auto"`` and serve only to judge accuracy.
        factors: The achieved noise factors.
        data: The measurements to pool.
        variance: ``(terms, levels)`` variance of the values that the weights are for, if not that of ``data``.
        expected: The decay rate that the device's errors suggest; 0 if they are not known.
        independent: The share of the terms whose noise is known to be independent.
        relaxation: ``(terms,)`` the rates at which the device's errors drive them to a limit other than zero. Where one
            is 0 the levels decide. With None every term is taken to decay to zero.
        shifts: ``(terms, levels)`` the furthest that the listed relaxation, however slight, can move each level.
    """
    levels, terms = len(factors), len(data.count)
    zero = np.zeros(terms)
    if factors[0] == factors[-1]:
        return Extrapolation.exact(np.full((levels, terms), 1 / levels), zero, zero, "mean")
    rates, stds = pooled_rates(factors, data, expected)
    fit = fit_at_rates(extrapolator, factors, data, rates, stds, variance, independent, relaxation)
    model_error = fit.model_error * np.where(data.count > 1.5, _FAINT_POINTS, 1)
    return replace(fit, model_error=model_error, crossing=data.crossing(shifts))


def fit_at_rates(
    extrapolator: Any,
    factors: np.ndarray,
    data: DecayData,
    rates: np.ndarray,
    stds: np.ndarray,
    variance: np.ndarray | None = None,
    independent: float = 0.0,
    relaxation: np.ndarray | None = None,
) -> Extrapolation:
    """Choose weights as :func:`fit_extrapolation` does, but about given rates with given uncertainties."""
    name = extrapolator if isinstance(extrapolator, str) else "auto"
    noise = data.noise if variance is None else variance
    parts = []
    for start in range(0, len(rates), _TERMS_AT_ONCE):
        at = slice(start, start + _TERMS_AT_ONCE)
        listed = None if relaxation is None else relaxation[at]
        parts.append(_fit(name, factors, data.select(at), noise[at], rates[at], stds[at], independent, listed))
    return joined(parts)


def _fit(
    name: str,
    factors: np.ndarray,
    data: DecayData,
    noise: np.ndarray,
    rates: np.ndarray,
    stds: np.ndarray,
    independent: float,
    listed: np.ndarray | None,
) -> Extrapolation:
    curves = Hypotheses.of(factors, data, rates, stds)
    each = curves.best_weights(noise, _own_slope(factors, data, rates) * noise.mean(axis=1))
    odds = curves.probabilities(data, each, independent)
    if degree := {"linear": 1, "quadratic": 2, "richardson": len(factors) - 1}.get(name):
        weights, forms = (
            np.tile(curve_weights(factors, degree, np.zeros(1)).T, (len(rates), 1)),
            np.full(len(rates), name),
        )
    else:
        if name == "exponential":
            each[:, :SCATTER] = each[:, :1]
        weights = np.einsum("th,thl->tl", odds, each)
        relative, variances = curves.errors(weights[:, None])
        scatter = np.einsum("th,thl,tl->t", odds, curves.scatter, weights**2)
        weights = _within_range(weights, data, (odds * (relative**2 + variances)).sum(axis=1) + scatter)
        forms = _names(name, odds)
    relative, variances = curves.errors(weights[:, None])
    size = np.sqrt(curves.power * (odds * curves.shapes[:, :, 0] ** 2).sum(axis=1))
    bias, model_error = (np.sqrt((odds * part).sum(axis=1)) for part in (relative**2, variances))
    # Few points measure their scatter poorly, and the error bar has to allow for that.
    rough = (curves.roughness * weights**2).sum(axis=1) * odds[:, SCATTER] * (1 + 3 / np.maximum(data.count, 1))
    bends = curves.shapes[:, :LINE, 1:] / curves.shapes[:, :1, 1:]
    bends = 1 + np.einsum("th,thl->lt", odds[:, :LINE], bends / bends[:, :, :1] - 1)
    errors = bias, model_error, odds[:, SCATTER], rough**0.5
    fit = Extrapolation(weights.T, rates, stds, forms, *errors, np.minimum(size, 1), 0 * size, bends)
    if listed is None:
        return fit
    # Any three levels of one point fit some curve to a limit, so it takes more points to tell that from scatter.
    suspect = (listed > 0) | (odds[:, LINE] + odds[:, SCATTER] * (data.count > 1.5) > 0.5)
    return _with_relaxation(fit, name, factors, data, noise, listed, suspect) if suspect.any() else fit


def _with_relaxation(
    fit: Extrapolation,
    name: str,
    factors: np.ndarray,
    data: DecayData,
    noise: np.ndarray,
    listed: np.ndarray,
    suspect: np.ndarray,
) -> Extrapolation:
    """Refit the ``suspect`` terms that relax, by the ``listed`` rates or by their levels.

    A listed term whose levels follow no curve at all keeps its fit, and gets the error that relaxation could bring.
    """
    fits, rates, error_rates = fit_limit(factors, data, listed)
    rates = np.maximum(rates, listed)  # a sum of faster decays can pass for one slow decay
    relaxes = (listed > 0) | (suspect & fits & (rates > NEGLIGIBLE_RELAXATION))
    refit, weights = relaxes & (fits | (fit.scattered < 0.5)), fit.weights
    if name in BOUNDED:
        weights = np.where(refit, relaxing_weights(factors, rates, noise).T, weights)
    errors = relaxing_errors(factors, np.where(listed > 0, rates, error_rates), weights.T)
    squares = np.einsum("lt,tlm,mt->t", weights, data.gram, weights) / np.maximum(data.weight, 1e-300)
    return replace(
        fit,
        weights=weights,
        bends=np.where(refit, 1.0, fit.bends),
        size=np.where(refit, np.sqrt(squares.clip(0, 1)), fit.size),
        # A term that has reached its limit looks as if it did not decay at all.
        rates=np.where(listed * factors[0] > SIGNAL_LOST, np.maximum(listed, fit.rates), fit.rates),
        forms=np.where(refit & (name in BOUNDED), "relaxation", fit.forms),
        model_error=np.hypot(fit.model_error * ~refit, errors * relaxes),
        **{field: getattr(fit, field) * ~refit for field in ("bias", "scattered", "scatter")},
    )


def _names(name: str, odds: np.ndarray) -> np.ndarray:
    """Name the curve that each term's weights amount to. A bend is named only where the data insist on it."""
    names = np.full(len(odds), "exponential", dtype="U12")
    if name == "auto":
        names[odds[:, BENT].sum(axis=1) > 0.95 * odds[:, :LINE].sum(axis=1)] = "quadratic"
        names[odds[:, LINE] > 0.5] = "linear"
    names[odds[:, SCATTER] > 0.5] = "lowest level"
    return names


def _own_slope(factors: np.ndarray, data: DecayData, rates: np.ndarray) -> np.ndarray:
    """Return a ``(terms,)`` floor on the variance of a point's slope, in units of its shot noise.

    Weights that fit the slope at each point are blind, to first order, to the noise in the pooled rate, so their
    variance is exact. The fewer points there are to pool, the more that matters, and the less it costs.
    """
    decay = np.exp(-2 * rates[:, None] * factors)
    leverage = decay @ factors**2 - (decay @ factors) ** 2 / decay.sum(axis=1)
    share = np.minimum(np.maximum(data.count, 1) ** -0.5, 0.999)
    return np.maximum(_OWN_SLOPE * leverage, share / (1 - share))


def _within_range(weights: np.ndarray, data: DecayData, model_error: np.ndarray) -> np.ndarray:
    """Scale weights down where they would take a term's largest value beyond 1 by more than its noise explains.

    The larger the variance ``model_error`` is beside that noise, the less of an excess is put down to noise.
    """
    peak, noise = np.abs((weights * data.peak).sum(axis=1)), (data.noise * weights**2).sum(axis=1)
    allowed = 1 + SUSPECT * np.sqrt(noise) * noise / (noise + model_error)
    return weights * np.minimum(allowed / np.maximum(peak, 1e-300), 1)[:, None]
