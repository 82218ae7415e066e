"""How far the extrapolation of a sum of terms may be off, beyond the noise of its levels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .curves import Extrapolation

_COMMON = 0.25
"""The share of the terms' own deviations, in variance, that they have in common at one point. With it 90% or more of
the errors of spin-chain observables lay within two deviations, and those were under twice the real error."""
_LOST = 1.0
"""The decay to the lowest level, as an exponent, from which parts of a value can have vanished unseen."""
_CONTRADICTION = 0.04
"""Scatter, as a share of the observable's range, beyond which the levels are taken to follow no curve at all."""

FINE, LOST, CONTRADICTED = 0, 1, 2


class Uncertainty(NamedTuple):
    """A value v, without the observable's constant, has the variance ``relative × v² + absolute``."""

    relative: float
    absolute: float
    fault: int


def uncertainty_of(fit: Extrapolation, coeffs: np.ndarray, lowest_factor: float) -> Uncertainty:
    """Curves err alike for all terms, so the bias goes with the value. Scatter is taken to be common to them too."""
    sizes, scale = np.abs(coeffs), np.abs(coeffs) @ fit.size + 1e-300
    bias, doubt = sizes @ (fit.size * fit.bias) / scale, sizes @ fit.doubt / scale
    scatter = sizes @ fit.scatter
    absolute = coeffs**2 @ (fit.doubt**2 + _COMMON * (fit.size * fit.bias) ** 2) + scatter**2
    fault = FINE
    if coeffs**2 @ fit.rates * lowest_factor > _LOST * coeffs @ coeffs:
        fault = LOST
    elif sizes @ (fit.scatter * (fit.forms == "lowest level")) > _CONTRADICTION * sizes.sum():
        fault = CONTRADICTED
    return Uncertainty(float(bias**2 + _COMMON * min(doubt, 1) ** 2), float(absolute), fault)


def within_range(values: np.ndarray, variances: np.ndarray, bound: np.ndarray | float) -> np.ndarray:
    """Values held within ±``bound``, widened by their noise so that one at the bound is not pulled inwards."""
    limit = bound + np.sqrt(variances)
    return np.clip(values, -limit, limit)
