"""Fitting the offsets of miscalibrated gate angles.

An offset on one angle adds a feature to every monomial that holds the angle. Fitting the offset itself,
once for all terms, costs one unknown instead of hundreds.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .features import Angle, Shifts
from .least_squares import LeastSquares

_PRIOR_STD = 0.15
"""An offset's prior deviation is this many radians, which covers any usable calibration and allows a linear step."""
_MAX_ANGLES = 256
"""Offsets are fitted for at most this many angles, as a step holds the Jacobian by all of them in memory."""


class OffsetStep(NamedTuple):
    """One Gauss-Newton step.

    Attributes:
        shifts: The offsets after the step.
        significant: Whether the step gains more than noise would.
        variance: ``(levels, terms)`` mean variance that the offsets' uncertainty adds to a prediction.
    """

    shifts: dict[Angle, np.ndarray]
    significant: bool
    variance: np.ndarray


def offset_step(fits: Sequence[LeastSquares], shifts: Shifts) -> OffsetStep | None:
    """Improve ``shifts`` from the residuals of ``fits``; None if there are no angles, or too many."""
    angles = list(dict.fromkeys(angle for fit in fits for angle in fit.features.angles))
    if not 0 < len(angles) <= _MAX_ANGLES:
        return None
    number = {angle: i for i, angle in enumerate(angles)}
    data = fits[0].data
    rows, levels, terms = data.means.shape
    curvature = np.tile(np.eye(len(angles)) / _PRIOR_STD**2, (levels, 1, 1))
    scores = np.zeros((levels, rows, len(angles)))
    spreads = []
    for fit in fits:
        place = np.array([number[angle] for angle in fit.features.angles], dtype=int)
        jacobian = fit.features.jacobian(data.points)
        for level in range(levels):
            if fit.shifts.any():
                jacobian = fit.features.jacobian(data.points, fit.shifts[level])
            slopes = (jacobian.mT @ fit.weights[level]).reshape(rows, -1)
            # Keep only the part that the terms' own weights cannot take up.
            slopes = slopes - fit.design[level] @ (fit.gain[level] @ slopes)
            slopes = slopes.reshape(rows, len(place), len(fit.columns))
            weighted = slopes * fit.row_weights[level][:, None, None]
            information = np.tensordot(weighted, slopes, axes=([0, 2], [0, 2]))
            curvature[level][np.ix_(place, place)] += information
            scores[level][:, place] += np.einsum("rat,rt->ra", weighted, fit.residuals[level])
            spreads.append((level, fit.columns, place, information / fit.row_weights[level].sum()))
    covariance = np.linalg.inv(curvature)
    current = np.array([shifts.get(angle, np.zeros(levels)) for angle in angles]).T
    total = scores.sum(axis=1)
    step = np.einsum("lab,lb->la", covariance, total - current / _PRIOR_STD**2)
    variance = np.zeros((levels, terms))
    for level, columns, place, spread in spreads:
        variance[level, columns] = (covariance[level][np.ix_(place, place)] * spread).sum() / len(columns)
    # What noise would gain is taken from the points' own scores, which holds for correlated terms too.
    gain, by_chance = (step * total).sum(), ((scores @ covariance) * scores).sum()
    significant = gain > by_chance * (1 + 3.5 * np.sqrt(2 / step.size))
    return OffsetStep(dict(zip(angles, (current + step).T, strict=True)), bool(significant), variance)
