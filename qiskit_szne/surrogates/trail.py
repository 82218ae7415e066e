"""The points that a caller has asked for lately, and a guess at those that it will ask for next."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

_KEPT = 128
"""This many of the latest points are kept, which is four times as many as a job provides for."""


class Tangent(NamedTuple):
    """The values at a ``centre`` and their slopes, by the observable's key, at the ``factors`` and curves of that time.

    Attributes:
        values: Each value's figures.
        slopes: The ``(parameters, 1 + levels)`` derivatives of the value and its levels; NaN where none were bought.
    """

    centre: np.ndarray
    factors: np.ndarray
    forms: tuple[str, ...] = ()
    values: Mapping[str, np.ndarray] = {}
    slopes: Mapping[str, np.ndarray] = {}


@dataclass
class Trail:
    """A caller's latest ``(rows, parameters)`` points, oldest first. ``count`` also counts those that were dropped.

    ``tangent`` is that of its latest tiny steps, and ``takes_gradients`` says whether it has ever taken any.
    """

    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    count: int = 0
    tangent: Tangent | None = None
    takes_gradients: bool = False

    def followed_by(self, points: np.ndarray) -> np.ndarray:
        """Return its own points and then these."""
        return np.vstack([self.points.reshape(-1, points.shape[1]), points])

    def add(self, points: np.ndarray) -> None:
        self.points = self.followed_by(points[-_KEPT:])[-_KEPT:]
        self.count += len(points)

    def guess(
        self, now: np.ndarray, horizon: int, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return where the caller is, and ``(count, parameters)`` steps from there to points that may follow ``now``.

        This is a bootstrap. The steps are the errors that the same forecast made in the past, up to ``horizon`` points
        ahead. They keep their mean, which is the caller's heading, and the rest takes random signs. In half of them
        the parameters also trade places, as a caller that has moved one is likely to move another next.
        """
        points = self.followed_by(now[-_KEPT:])
        sums = np.vstack([np.zeros(points.shape[1]), points.cumsum(axis=0)])
        later = rng.integers(max(len(points) - 2 * horizon, 1), len(points), count)
        ends = np.append(later - rng.integers(0, np.minimum(later, horizon)), len(points))
        # The caller's position is the mean of its latest points, in whichever number has forecast best.
        sizes = np.minimum(2 ** np.arange(_KEPT.bit_length() - 1)[:, None], ends)
        means = (sums[ends] - sums[ends - sizes]) / sizes[:, :, None]
        errors = points[later] - means[:, :-1]
        best = (errors**2).sum(axis=(1, 2)).argmin()
        heading = errors[best].mean(axis=0)
        scatter = errors[best] - heading
        scatter[::2] = rng.permuted(scatter[::2], axis=1)
        return means[best, -1], heading + scatter * rng.choice([-1, 1], scatter.shape)
