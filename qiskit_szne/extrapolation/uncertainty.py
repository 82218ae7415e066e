"""How far the extrapolation of a sum of terms may be off, beyond the noise of its levels."""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from .curves import SIGNAL_LOST, Extrapolation

COMMON = 0.25
"""At one point the terms have this share of their deviations in common, in variance. With it 90% or more of the errors
of spin-chain observables lay within two deviations, and those were under twice the real error."""
_CONTRADICTION = 0.04
"""With scatter beyond this share of the observable's bound, the levels are taken to follow no curve at all."""

WIDEST_ERROR = 0.5
"""At an uncertainty of this share of an observable's bound, two deviations each way span its whole range."""
_SHOT_NOISE = 2.3
"""A Pauli term's shot noise is at most this many precisions after Richardson's extrapolation from factors 1, 3, 5."""


class Fault(IntEnum):
    """Why a value is marked. Saved models hold these numbers."""

    NONE = 0
    LOST = 1
    CONTRADICTED = 2
    UNDETERMINED = 3
    CROSSING = 4
    DEAD = 5
    READOUT = 6
    BIASED = 7


class Uncertainty(NamedTuple):
    """An extrapolation's error: a value v, less the constant, has the variance ``relative × v² + absolute``."""

    relative: Any
    absolute: Any
    fault: Any


def uncertainty_of(fit: Extrapolation, coeffs: np.ndarray, lowest_factor: float) -> Uncertainty:
    """Combine the terms' errors into that of their sum, and say whether the value is unreliable.

    Curves err alike for all terms, so the bias goes with the value. Scatter is taken to be common to them too.
    """
    sizes, scale = np.abs(coeffs), np.abs(coeffs) @ fit.size + 1e-300
    bias, model_error = sizes @ (fit.size * fit.bias) / scale, sizes @ fit.model_error / scale
    scatter, crossing = sizes @ fit.scatter, sizes @ fit.crossing
    absolute = coeffs**2 @ (fit.model_error**2 + COMMON * (fit.size * fit.bias) ** 2) + scatter**2
    contradicted = sizes @ (fit.scatter * (fit.forms == "lowest level")) > _CONTRADICTION * sizes.sum()
    absolute += 0 if contradicted else crossing**2  # the scatter of levels that follow no curve holds their crossing
    fault = Fault.NONE
    if coeffs**2 @ fit.rates * lowest_factor > SIGNAL_LOST * coeffs @ coeffs:
        fault = Fault.LOST
    elif contradicted:
        fault = Fault.CONTRADICTED
    elif crossing > _CONTRADICTION * sizes.sum():
        fault = Fault.CROSSING
    return Uncertainty(float(bias**2 + COMMON * min(model_error, 1) ** 2), float(absolute), fault)


def within_range(
    values: np.ndarray, variances: np.ndarray, bounds: np.ndarray | float, precision: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values held within ±``bounds``, and the limits that they were held to.

    The range is widened by a value's noise, so that one at the bound is not pulled inwards. That counts only as far as
    shots at this precision explain it, since large weights can make it wider than the range itself.
    """
    limits = bounds + np.minimum(np.sqrt(variances), _SHOT_NOISE * precision * bounds)
    return np.clip(values, -limits, limits), limits


def cut_to_range(values: np.ndarray, stds: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the middle and the half width of the part of each error bar that lies within ±``limits``."""
    low, high = np.maximum(values - stds, -limits), np.minimum(values + stds, limits)
    return (low + high) / 2, (high - low) / 2
