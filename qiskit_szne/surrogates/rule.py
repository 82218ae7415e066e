"""The rule for "sure enough", and the least effort that gets a surrogate there.

A value is answered if its variance is within that of conventional ZNE. *Effort* is in units of what one measurement as
accurate as ZNE's takes, so an effort of 1 at a point fixes it as well as ZNE does, whatever else is known.
"""

from __future__ import annotations

import numpy as np

from ..shots.allocation import EFFORTS
from .prediction import RidgePredictor

AIM = 1.08
"""Shots are bought for this multiple of ZNE's variance, which is 4% more in the standard deviation."""
TOLERANCE = 1.35
"""Once they are in, this multiple is accepted, as the aim rests on estimated variances and a top-up costs a job."""
TRIAL_POINTS = 256
"""A surrogate's variance over many points is judged at this many, which is enough to see its worst percent."""
_LEADING_PARTS = 12
"""A purchase is sized by this many of the largest blocks of terms, as each takes an eigendecomposition."""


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
    asked, before, gained = predictor.features.at(targets), np.zeros(len(targets)), np.zeros((len(EFFORTS), 1))
    for places, covariance, size in sorted(predictor.parts, key=lambda part: -part.size)[:_LEADING_PARTS]:
        own = rows[:, places] / np.sqrt(size + 1e-300)
        own = np.asarray(np.linalg.qr(own, mode="r")) if len(own) > len(places) else own
        spectrum, vectors = np.linalg.eigh(own @ covariance @ own.T)
        spread = asked[:, places] @ covariance
        before += (spread * asked[:, places]).sum(axis=1)
        gained = gained + 1 / (1 / EFFORTS[:, None] + spectrum.clip(0)) @ (spread @ own.T @ vectors).T ** 2
    enough = (before - gained <= wanted * before).mean(axis=1) >= share
    return float(EFFORTS[enough.argmax()]) if enough.any() else np.inf
