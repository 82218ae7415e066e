"""The weights of 0.1.0, so that its files give the numbers that they gave wherever the model error is negligible."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .curves import BOUNDED, Extrapolation, curve_weights
from .decay import DecayData, pooled_rates

PREFIX = "0.1.0 "
"""This prefix marks the name of an extrapolator in a model saved by 0.1.0."""
_NEGLIGIBLE = 0.3
"""Model error is negligible up to this share of the shot noise's variance, which widens an error bar by a seventh."""


def has_model_error(fit: Extrapolation, variance: np.ndarray | float) -> bool:
    """Return whether ``fit`` has a model error that matters beside measurements of this ``variance``."""
    model_error = (fit.bias * fit.size) ** 2 + fit.model_error**2 + fit.scatter**2
    return bool(model_error.sum() > _NEGLIGIBLE * fit.noise(variance).sum())


def as_released(fit: Extrapolation, extrapolator: Any, factors: np.ndarray, data: DecayData) -> Extrapolation:
    """Return the fit of 0.1.0, with no uncertainty of its own, or ``fit`` itself if its model error matters.

    The bounded extrapolators then take the weights of ``(a + b λ) exp(-k λ)`` at the pooled rate.
    """
    if factors[0] == factors[-1] or has_model_error(fit, data.variance):
        return fit
    rates, stds = pooled_rates(factors, data, steepest=min(1.5 / factors[0], 3 / (factors[1] - factors[0])), steps=129)
    weights, zero = curve_weights(factors, 1, rates) if extrapolator in BOUNDED else fit.weights, np.zeros(len(rates))
    return replace(fit, weights=weights, rates=rates, rate_stds=stds, bias=zero, model_error=zero, scatter=zero)
