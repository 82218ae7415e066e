"""The design of a purchase: which points to measure, and how well, so that a surrogate is sure of some targets.

*Effort* is in units of what one measurement as accurate as ZNE's takes, so an effort of 1 at a point fixes it as well
as ZNE does, whatever else is known.
"""

from __future__ import annotations

import numpy as np

from ..shots.allocation import EFFORTS
from .covariance import WeightCovariance

TRIAL_POINTS = 256
"""A surrogate's variance over many points is judged at this many, which is enough to see its worst percent."""
LEADING = 12
"""A design goes by this many of the largest blocks of terms, or the least certain observables, as each takes an
eigendecomposition."""
_PASSES = 5
"""Effort is moved between the points so many times. More would only gather it on fewer points."""
_GRID = 64
"""The points' efforts are rounded to this many steps of their mean, so that a rerun's rounding does not change them."""


def variance_left(
    known: WeightCovariance,
    design: np.ndarray,
    noise: np.ndarray | float,
    targets: np.ndarray,
    given: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """Return the ``(efforts, targets)`` share of its variance that each target keeps at each of the ``EFFORTS``.

    Args:
        design: The ``(points, parameters)`` points to measure.
        noise: The variance of the zero-noise value from an effort of 1 at each of those.
        targets: The ``(targets, parameters)`` points to be sure of.
        given: Points that are measured anyway, and their noise.
    """

    def whitened(points: np.ndarray, variances: np.ndarray | float) -> np.ndarray:
        return known.features.at(points) / np.reshape(np.sqrt(variances), (-1, 1))

    rows, asked, anyway = whitened(design, noise), known.features.at(targets), given and whitened(*given)
    before, after = np.full(len(targets), 1e-300), np.zeros((len(EFFORTS), len(targets)))
    for places, covariance, size in sorted(known.parts, key=lambda part: -part.size)[:LEADING]:
        own, at = rows[:, places] / np.sqrt(size + 1e-300), asked[:, places]
        own = np.asarray(np.linalg.qr(own, mode="r")) if len(own) > len(places) else own
        before += (at @ covariance * at).sum(axis=1)
        if anyway is not None:
            seen = anyway[:, places] @ covariance
            total = seen @ anyway[:, places].T + (size + 1e-300) * np.eye(len(seen))
            covariance = covariance - seen.T @ np.linalg.solve(total, seen)
        spectrum, vectors = np.linalg.eigh(own @ covariance @ own.T)
        spread, gains = at @ covariance, 1 / (1 / EFFORTS[:, None] + spectrum.clip(0))
        after += (spread * at).sum(axis=1) - gains @ (spread @ own.T @ vectors).T ** 2
    return after / before


def spread_efforts(
    known: WeightCovariance, points: np.ndarray, noise: np.ndarray, wanted: np.ndarray, least: float
) -> np.ndarray:
    """Return efforts at some of the points that make all sure, for about the least in all; infinite if none do.

    Each point may keep the ``wanted`` share of its variance, and an effort is 0 or about ``least`` or more. Effort
    moves to the points that stay least sure, such as a sweep's ends, which leads to Kiefer and Wolfowitz's design.
    """

    def scaled(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        some = weights > 0
        lack = variance_left(known, points[some], noise[some] / weights[some], points) / wanted
        if not (enough := (lack <= 1).all(axis=1)).any():
            return np.full(len(points), np.inf), np.ones(len(points))
        return EFFORTS[enough.argmax()] * weights, lack[enough.argmax()]

    best, lack = scaled(weights := np.ones(len(points)))
    for _ in range(_PASSES if len(points) > 2 and np.isfinite(best).all() and wanted.min() > 0 else 0):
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


def least_certain(known: WeightCovariance, pool: np.ndarray, count: int, given: np.ndarray, noise: float) -> np.ndarray:
    """Return the rows of ``count`` points of a pool, each the least certain once the ones before it are measured.

    The points ``given`` are measured anyway, and a measurement has the variance ``noise``. Every part counts alike.
    """
    design, seen = known.features.at(pool), known.features.at(given)
    spreads, variances, free = [], np.zeros(len(pool)), np.ones(len(pool), dtype=bool)
    for places, covariance, size in known.parts:
        scaled, own = covariance / (size * noise + 1e-300), design[:, places]
        spreads.append(
            own @ np.linalg.solve(np.eye(len(places)) + scaled @ (seen[:, places].T @ seen[:, places]), scaled)
        )
        variances += (spreads[-1] * own).sum(axis=1)
    for batch in np.array_split(np.arange(count), min(count, 2 * LEADING)):
        rows = np.argsort(np.where(free, variances.round(9), -1.0), kind="stable")[-len(batch) :]
        free[rows] = False
        for (places, _, _), spread in zip(known.parts, spreads, strict=True):
            between = spread @ design[np.ix_(rows, places)].T
            gains = between @ np.linalg.inv(between[rows] + np.eye(len(rows)))
            variances -= (gains * between).sum(axis=1)
            spread -= gains @ spread[rows]
    return np.flatnonzero(~free)


def best_shares(
    known: WeightCovariance, pool: np.ndarray, precisions: np.ndarray, bases: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Return the ``(pool, bases)`` shares of a budget that leave some targets the least summed variance.

    This is Titterington's multiplicative algorithm for an A-optimal design.

    Args:
        precisions: The ``(pool, parts)`` inverse variance that the whole budget would give each part at each point.
        bases: The number of the basis in which each part is measured.
        targets: The ``(count, features)`` sums of weights to be sure of.
    """
    design = known.features.at(pool)
    sizes = np.sqrt(np.bincount(bases, [part.size for part in known.parts]))
    shares = np.tile(sizes / sizes.sum() / len(pool), (len(pool), 1))
    # Many targets count as the root of their Gram matrix does.
    wanted = [np.asarray(np.linalg.qr(targets[:, part.places], mode="r")).T for part in known.parts]
    for _ in range(_PASSES - 1):
        gains = np.zeros(shares.shape)
        for (places, covariance, _), precision, basis, own in zip(
            known.parts, precisions.T, bases, wanted, strict=True
        ):
            rows = design[:, places] * np.sqrt(precision)[:, None]
            information = (rows.T * shares[:, basis]) @ rows
            after = np.linalg.solve(np.eye(len(places)) + covariance @ information, covariance @ own)
            gains[:, basis] += ((rows @ after) ** 2).sum(axis=1)
        shares *= (gains / max(gains.max(), 1e-300) + 1e-12) ** 0.75
        shares /= shares.sum()
    return shares


def peaks(
    known: WeightCovariance, targets: np.ndarray | None, backdrops: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the points ``backdrops``, each turned so that as many wanted features as possible are ±1.

    A long monomial is near zero almost everywhere. At its peak a shot shows its whole weight, and scatters little.
    A feature is wanted by how much of the variance of the ``(count, features)`` targets its weight alone would remove.
    With None the targets are the weights themselves.
    """
    features, points = known.features, backdrops.copy()
    wants = [
        ((each if targets is None else targets[:, at] @ each) ** 2).sum(axis=0) / (each.diagonal() + 1e-300)
        for at, each, _ in known.parts
    ]
    totals, other = np.array([each.sum() for each in wants]) + 1e-300, np.arange(2 * len(features.angles)) ^ 1
    slopes, marks = features.table.to_parameters(np.eye(len(features.angles)), points.shape[1]), {}
    for chunk in np.array_split(points, max(round(len(points) ** 0.5), 1)):  # each takes the parts in another order
        taken = np.zeros((len(chunk), len(other)), dtype=np.float32)
        # A part that fits takes up at least one angle, so later ones hardly ever do.
        for part in np.argsort(-np.log(totals) / 2 - rng.gumbel(size=len(totals)))[: len(other)]:
            if part not in marks:
                used = features.powers[known.parts[part].places].toarray() > 0
                marks[part] = (used & ~used[:, other]).astype(np.float32)
            odds = np.log(wants[part] + 1e-300) / 2 + rng.gumbel(size=(len(chunk), len(wants[part])))
            odds[:, ~marks[part].any(axis=1)] = -1e4  # such a feature asks for nothing
            free = taken[:, other] @ marks[part].T == 0
            taken = np.maximum(taken, marks[part][np.where(free, odds, -np.inf).argmax(axis=1)])
        for i, (own, offset) in enumerate(features.angles):
            (index, slope), (cosine, sine) = own[0], taken[:, 2 * i : 2 * i + 2].T
            turn = (np.pi / 2 * sine - offset - chunk @ slopes[i] + np.pi / 2) % np.pi - np.pi / 2
            chunk[:, index] += turn / slope * (cosine + sine)
    return points
