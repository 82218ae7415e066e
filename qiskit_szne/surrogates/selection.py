"""Greedy choice of features, shared by all levels and by all terms of a block."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from ..extrapolation.significance import MOST_INDEPENDENT, SUSPECT, by_chance
from ..shots.samples import MOST_ENTRIES
from .candidates import MAX_PATH_FEATURES
from .features import FeatureSet, Monomial, span
from .least_squares import LeastSquares

_POINTS_PER_FEATURE = 2.5
"""Each feature needs this many points, as with fewer a selection fits the noise."""
_JITTER_MARGIN = 6
"""Under jitter a pick must be this many times clearer, as jitter is known from few repeats and common to all terms."""


def select(fit: LeastSquares, candidates: Sequence[Monomial]) -> list[Monomial]:
    """Return the candidates that explain more of the fit's residuals than noise could (orthogonal least squares)."""
    data = fit.data
    rows = len(data.points)
    candidates = candidates[: MOST_ENTRIES // rows]
    room = min(int((rows - data.repeats.sum()) / _POINTS_PER_FEATURE), MAX_PATH_FEATURES) - len(fit.monomials)
    if room < 1 or not candidates:
        return []
    root = np.sqrt((fit.row_weights / fit.row_weights.mean(axis=1, keepdims=True)).mean(axis=0))[:, None]
    noise = (data.noise[:, :, fit.columns] * root[:, :, None] ** 2).mean(axis=0)
    targets = (fit.residuals.transpose(1, 0, 2) * root[:, :, None] / np.sqrt(noise)).reshape(rows, -1)
    # Noise is partly common to the terms of a basis, so no more than a few count as independent.
    levels, terms = noise.shape
    freedom = levels * min(terms, MOST_INDEPENDENT)
    threshold = levels * terms * (1 + float(by_chance(freedom, SUSPECT, len(candidates))))
    margin = _JITTER_MARGIN if data.jitter.any() else 1
    threshold *= margin
    if targets.shape[1] > rows:
        targets = np.asarray(np.linalg.qr(targets.T, mode="r")).T

    known = span(fit.design[0] * root)
    features = FeatureSet(candidates).at(data.points) * root
    sizes = (features**2).sum(axis=0)
    features -= known @ (known.T @ features)
    targets = targets - known @ (known.T @ targets)
    chosen = _forward(features.copy(), targets, sizes, threshold, room)
    luck = chdtri(1, 1 / (2 * len(candidates)))
    return [candidates[i] for i in _backward(features, targets, chosen, threshold, 2 * margin * levels * terms, luck)]


def _forward(features: np.ndarray, targets: np.ndarray, sizes: np.ndarray, threshold: float, room: int) -> list[int]:
    chosen: list[int] = []
    norms, overlaps = (features**2).sum(axis=0), features.T @ targets
    while len(chosen) < room:
        usable = norms > 1e-6 * sizes + 1e-12
        gains = np.where(usable, (overlaps**2).sum(axis=1) / np.where(usable, norms, 1), 0)
        best = int(np.argmax(gains >= gains.max() * (1 - 1e-9)))  # of equals, the one listed first
        if gains[best] < threshold:
            break
        direction = features[:, best] / np.linalg.norm(features[:, best])
        along = direction @ features
        features -= np.outer(direction, along)
        overlaps -= np.outer(along, direction @ targets)
        norms -= along**2
        chosen.append(best)
    return chosen


def _backward(
    features: np.ndarray, targets: np.ndarray, chosen: list[int], threshold: float, noise: float, luck: float
) -> list[int]:
    """Drop picks that later ones have made needless, or that only nibble at a misfit which no candidate fits.

    ``noise`` is the most residual power per row that noise explains. The best of the candidates takes ``luck``
    times the power beyond that by chance.
    """
    while chosen:
        solver = np.linalg.pinv(features[:, chosen])
        weights = solver @ targets
        losses = (weights**2).sum(axis=1) / (solver**2).sum(axis=1)
        left = ((targets - features[:, chosen] @ weights) ** 2).sum() / (len(targets) - len(chosen))
        if losses.min() >= threshold + luck * max(left - noise, 0):
            break
        chosen.pop(int(losses.argmin()))
    return chosen
