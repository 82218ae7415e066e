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
LEAST_SHARE = 1 / 8
"""A job buys at least this share of one measurement. Less would cost the job and teach hardly anything."""
TRIAL_POINTS = 256
"""A surrogate's variance over many points is judged at this many, which is enough to see its worst percent."""
_SHIFTS = 5
"""Effort is moved between the points so many times, as each move takes the eigendecompositions again."""
_GRID = 64
"""The points' efforts are rounded to this many steps of their mean, so that a rerun's rounding does not change them."""
_LEADING_PARTS = 12
"""A purchase is sized by this many of the largest blocks of terms, as each takes an eigendecomposition."""


def is_sure(variances: np.ndarray | float, zne: np.ndarray | float, tolerance: float = TOLERANCE) -> np.ndarray:
    """Return whether values with these variances may be answered, where conventional ZNE has the variances ``zne``."""
    return np.less_equal(variances, tolerance * zne)


def evened(zne: np.ndarray) -> np.ndarray:
    """Return the variances to aim for in one call, where conventional ZNE has these.

    None is under half their mean. The few values near an eigenstate would otherwise take most of a sweep's shots.
    """
    return np.maximum(zne, zne.sum() / max(2 * len(zne), 1))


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
    enough = (variance_left(predictor, design, noise, targets) <= wanted).mean(axis=1) >= share
    return float(EFFORTS[enough.argmax()]) if enough.any() else np.inf


def spread_efforts(
    predictor: RidgePredictor, points: np.ndarray, noise: np.ndarray, wanted: np.ndarray, least: float
) -> np.ndarray:
    """Return efforts at some of the points that make all sure, for about the least in all; infinite if none do.

    The arguments are those of :func:`least_effort`, and an effort is 0 or about ``least`` or more. Effort moves to the
    points that stay least sure, which leads to Kiefer and Wolfowitz's design. That takes a sweep's ends the most.
    """

    def scaled(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        some = weights > 0
        lack = variance_left(predictor, points[some], noise[some] / weights[some], points) / wanted
        if not (enough := (lack <= 1).all(axis=1)).any():
            return np.full(len(points), np.inf), np.ones(len(points))
        return EFFORTS[enough.argmax()] * weights, lack[enough.argmax()]

    best, lack = scaled(weights := np.ones(len(points)))
    for _ in range(_SHIFTS if len(points) > 2 and np.isfinite(best).all() and wanted.min() > 0 else 0):
        weights = np.ceil(_GRID * weights * lack / (weights * lack).mean()) / _GRID
        efforts, lack = scaled(weights)
        best = min(best, efforts, key=np.sum)
    if np.isinf(best).any() or np.maximum(best, least).sum() < 1.25 * best.sum():
        return best
    # Efforts below the least are gathered, each at the point where their running sum passes a multiple of it.
    small = best < least
    gathered = np.diff(np.round(np.append(0, best * small).cumsum() / least)) * least
    ends = np.isin(np.arange(len(points)), [0, len(points) - 1]) * least
    fewer = scaled(np.maximum(np.where(small, gathered, best), ends) / best.mean())[0]
    return min(best, fewer, key=lambda each: np.maximum(each, least * (each > 0)).sum())


def variance_left(
    predictor: RidgePredictor,
    design: np.ndarray,
    noise: np.ndarray | float,
    targets: np.ndarray,
    given: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """Return the ``(efforts, targets)`` share of its variance that each target keeps at each of the ``EFFORTS``.

    The arguments are those of :func:`least_effort`. ``given`` has points that are measured anyway, and their noise.
    """

    def whitened(points: np.ndarray, variances: np.ndarray | float) -> np.ndarray:
        return predictor.features.at(points) / np.reshape(np.sqrt(variances), (-1, 1))

    rows, asked, known = whitened(design, noise), predictor.features.at(targets), given and whitened(*given)
    before, after = np.full(len(targets), 1e-300), np.zeros((len(EFFORTS), len(targets)))
    for places, covariance, size in sorted(predictor.parts, key=lambda part: -part.size)[:_LEADING_PARTS]:
        own, at = rows[:, places] / np.sqrt(size + 1e-300), asked[:, places]
        own = np.asarray(np.linalg.qr(own, mode="r")) if len(own) > len(places) else own
        before += (at @ covariance * at).sum(axis=1)
        if known is not None:
            seen = known[:, places] @ covariance
            total = seen @ known[:, places].T + (size + 1e-300) * np.eye(len(seen))
            covariance = covariance - seen.T @ np.linalg.solve(total, seen)
        spectrum, vectors = np.linalg.eigh(own @ covariance @ own.T)
        spread, gains = at @ covariance, 1 / (1 / EFFORTS[:, None] + spectrum.clip(0))
        after += (spread * at).sum(axis=1) - gains @ (spread @ own.T @ vectors).T ** 2
    return after / before
