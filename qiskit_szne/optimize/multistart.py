"""Minimising a surrogate from many starts at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, minimize

from .space import Space

Values = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""A function from ``(starts, parameters)`` points to their values and gradients."""

_STEPS = 90
"""Each start takes this many steps, enough to reach the floor of a basin. The best few are then polished."""
_MOMENTUM = 0.92
"""This momentum crosses a valley a hundred times as long as it is wide within ``_STEPS`` steps."""
_LONGEST = 0.7
"""A step changes an angle by at most this many radians."""


def descend(values: Values, starts: np.ndarray, space: Space, typical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points reached from all starts, and their values. A step up is undone, and the next is shorter."""
    points, velocity = starts.copy(), np.zeros(starts.shape)
    heights, slopes = values(points)
    rates = 0.2 / np.maximum(np.abs(slopes / typical).max(axis=1), 0.05 * np.abs(slopes / typical).max() + 1e-12)
    for _ in range(_STEPS):
        velocity = _MOMENTUM * velocity - rates[:, None] * slopes / typical**2
        velocity /= np.maximum(np.abs(velocity * typical).max(axis=1, keepdims=True) / _LONGEST, 1)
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
    return np.vstack([near, space.box.uniform(count - len(near), rng)])
