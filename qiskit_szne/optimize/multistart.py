"""Minimising a surrogate from many starts at once."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from ..policy.space import Space
from ..surrogates.prediction import RidgePredictor
from .probes import LONGEST_STEP, Iterate, Objective

Values = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""A function from ``(starts, parameters)`` points to their values and gradients."""

_STEPS = 90
"""Each start takes this many steps, enough to reach the floor of a basin. The best few are then polished."""
_MOMENTUM = 0.92
"""This momentum crosses a valley a hundred times as long as it is wide within ``_STEPS`` steps."""
_STARTS = 16
"""A pass has this many new starts on the likeliest landscape, and as many landscapes from the posterior."""


class Minima(NamedTuple):
    """The minima of a posterior.

    Attributes:
        points: Those of the likeliest landscape, the best first.
        rivals: Those of landscapes that were drawn from the posterior.
        regret: How far the rivals lay below the best point, on average.
    """

    best: Iterate
    points: np.ndarray
    rivals: np.ndarray
    regret: float


def find_minima(
    ridge: RidgePredictor, objective: Objective, starts: np.ndarray, about: np.ndarray, rng: np.random.Generator
) -> Minima:
    """Search from two or more ``starts``, and from others ``about`` the best point so far."""
    space, typical, features = objective.space, objective.reach.typical, ridge.features
    scale = float(np.linalg.norm(objective.coeffs))
    weights = ridge.weights[:, None] + np.pad(ridge.errors.draws(_STARTS, rng), [(0, 0), (1, 0)])
    own = np.vstack([starts, scattered(space, typical, about, _STARTS, rng)])
    others = np.vstack([np.tile(about, (_STARTS // 2, 1)), scattered(space, typical, about, _STARTS // 2, rng)])
    which = np.append(np.zeros(len(own), dtype=int), 1 + np.arange(_STARTS))
    single = np.ascontiguousarray(weights[:, which] / scale, np.float32)  # Single precision is quicker.
    points, heights = descend(partial(features.sums, weights=single), np.vstack([own, others]), space, typical)
    likeliest = partial(features.sums, weights=weights[:, :1])
    firsts = dict.fromkeys([1, *np.argsort(heights[: len(own)])[:3].tolist()])
    minima, values = map(np.array, zip(*(polish(likeliest, points[i], space, scale) for i in firsts), strict=True))
    stds = np.sqrt(ridge.covariance(minima).diagonal().clip(0))
    order = np.argsort(values + stds / 2, kind="stable")  # The lowest of many uncertain values is likely too low.
    x, rivals, lows = minima[order[0]], points[len(own) :], scale * heights[len(own) :].astype(float)
    regret = np.maximum(features.at(x[None])[0] @ weights[:, 1:] - lows, 0).mean()
    # A fitted minimum is too low, by about as much as each draw's minimum lies below the likeliest landscape.
    optimism = likeliest(rivals)[0] - lows
    best = Iterate(x, values[order[0]] + max(optimism.mean(), 0), np.hypot(stds[order[0]], optimism.std()))
    return Minima(best, minima[order], rivals, regret)


def descend(values: Values, starts: np.ndarray, space: Space, typical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points reached from all starts, and their values. A step up is undone, and the next is shorter."""
    points, velocity = starts.copy(), np.zeros(starts.shape)
    heights, slopes = values(points)
    rates = 0.2 / np.maximum(np.abs(slopes / typical).max(axis=1), 0.05 * np.abs(slopes / typical).max() + 1e-12)
    for _ in range(_STEPS):
        velocity = _MOMENTUM * velocity - rates[:, None] * slopes / typical**2
        velocity /= np.maximum(np.abs(velocity * typical).max(axis=1, keepdims=True) / LONGEST_STEP, 1)
        tried = space.clipped(points + velocity)
        new, gradients = values(tried)
        down = new < heights
        velocity = (tried - points) * down[:, None]
        points[down], heights[down], slopes[down] = tried[down], new[down], gradients[down]
        rates *= np.where(down, 1.05, 0.6)
    return points, heights


def polish(values: Values, start: np.ndarray, space: Space, scale: float) -> tuple[np.ndarray, float]:
    """Return the minimum nearest to ``start`` and its value, for a function whose size is about ``scale``."""

    def one(point: np.ndarray) -> tuple[float, np.ndarray]:
        heights, slopes = values(point[None])
        return heights[0] / scale, slopes[0] / scale

    bounds, options = Bounds(space.lows, space.highs), {"maxiter": 200, "ftol": 1e-10}
    found = minimize(one, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return found.x, float(found.fun * scale)


def scattered(space: Space, typical: np.ndarray, about: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw ``count`` starts: half at ever larger distances from ``about``, and half anywhere."""
    widths = np.geomspace(0.15, 1.2, count // 2)[:, None] / typical
    near = space.clipped(about + widths * rng.normal(size=widths.shape))
    return np.vstack([near, space.clipped(space.box.uniform(count - len(near), rng))])
