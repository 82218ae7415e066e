"""The rule for "sure enough", and the least effort that gets a surrogate there.

A value is answered if its variance is within that of conventional ZNE. *Effort* is in units of what one measurement as
accurate as ZNE's takes, so an effort of 1 at a point fixes it as well as ZNE does, whatever else is known.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from .prediction import RidgePredictor

AIM = 1.08
"""Shots are bought for this multiple of ZNE's variance, which is 4% more in the standard deviation."""
TOLERANCE = 1.35
"""Once they are in, this multiple is accepted, as the aim rests on estimated variances and a top-up costs a job."""

_EFFORTS = 2.0 ** np.arange(-12, 6.01, 1 / 16)
"""These efforts per point are tried. They are coarse enough that a rerun's rounding errors do not change the shots."""
_LEADING_PARTS = 12
"""A purchase is sized by this many of the largest blocks of terms, as each takes an eigendecomposition."""
_UPPER_SHARES = 2.0 ** np.arange(-3, 0.1, 0.5)
"""The upper levels are tried at these shares of the lowest's shots. The least still shows drift and a misfit."""


def is_sure(variances: np.ndarray | float, zne: np.ndarray | float, tolerance: float = TOLERANCE) -> np.ndarray:
    """Return whether values with these variances may be answered, where conventional ZNE has the variances ``zne``."""
    return np.less_equal(variances, tolerance * zne)


def least_effort(
    predictor: RidgePredictor,
    design: np.ndarray,
    noise: np.ndarray | float,
    targets: np.ndarray,
    wanted: np.ndarray,
    share: float = 1.0,
) -> float:
    """Return the least effort at each point of a design that makes the targets sure; infinite if none does.

    Args:
        design: The ``(points, parameters)`` points to measure.
        noise: The variance of the zero-noise value from an effort of 1 at each of those.
        targets: The ``(targets, parameters)`` points to be sure of.
        wanted: The ``(targets,)`` share of its present variance that each may keep.
        share: The share of the targets that must get there.
    """
    rows = predictor.features.at(design) / np.reshape(np.sqrt(noise), (-1, 1))
    asked, before, gained = predictor.features.at(targets), np.zeros(len(targets)), np.zeros((len(_EFFORTS), 1))
    for places, covariance, size in sorted(predictor.parts, key=lambda part: -part.size)[:_LEADING_PARTS]:
        own = rows[:, places] / np.sqrt(size + 1e-300)
        own = np.asarray(np.linalg.qr(own, mode="r")) if len(own) > len(places) else own
        spectrum, vectors = np.linalg.eigh(own @ covariance @ own.T)
        spread = asked[:, places] @ covariance
        before += (spread * asked[:, places]).sum(axis=1)
        gained = gained + 1 / (1 / _EFFORTS[:, None] + spectrum.clip(0)) @ (spread @ own.T @ vectors).T ** 2
    enough = (before - gained <= wanted * before).mean(axis=1) >= share
    return float(_EFFORTS[enough.argmax()]) if enough.any() else np.inf


def tied_shares(predictor: RidgePredictor, shots: int) -> np.ndarray:
    """Return the cheapest ``(levels,)`` shares of ZNE's ``shots`` that make an effort of 1, with the levels tied.

    The better the prior knows the upper levels from the lowest, beside the precision, the fewer shots they take.
    """
    prior, squares = predictor.model.prior, predictor.observable.coeffs**2
    columns, weights = predictor.columns, predictor.extrapolation.weights
    decays, root = prior.decays(columns) @ squares / squares.sum(), prior.root(columns)
    mix = (weights * prior.decays(columns)) @ squares / squares.sum() @ root
    target = (weights**2).sum(axis=0) @ squares / squares.sum() / shots
    inner = len(decays) - 2
    patterns = np.array([[1, *[middle] * inner, last] for middle, last in product(_UPPER_SHARES, repeat=2)])
    spectra, vectors = np.linalg.eigh(root.T * (shots * patterns * decays**2)[:, None] @ root)
    left = ((mix @ vectors) ** 2 / (1 + _EFFORTS[:, None, None] * spectra.clip(0))).sum(axis=2)
    costs = np.where(left <= target, _EFFORTS[:, None] * patterns.sum(axis=1), np.inf)
    effort, pattern = np.unravel_index(costs.argmin(), costs.shape)
    return _EFFORTS[effort] * patterns[pattern] if np.isfinite(costs.min()) else np.ones(len(decays))
