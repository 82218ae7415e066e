"""A local surrogate of one observable, learnt from the points that an optimiser visits.

The zero-noise value is split in two. The first part is the lowest level, each term scaled up by its pooled
decay; every measurement feeds it. The gap is what full ZNE adds to that; only full measurements feed it,
but it is small and smooth. Each part is kriged from the nearest points in memory.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..extrapolation.curves import Extrapolation
from ..shots.samples import Samples
from .gaussian_process import krige, product_kernel

MAX_POINTS = 1024
"""At most this many points are remembered per observable, which is more than a usual optimisation visits."""
_MAX_ENTRIES = 1 << 18
"""About this many numbers, or 2 MB, are remembered per observable, so one with many terms keeps fewer points."""
_WARM_UP = 3
"""The first forecast waits for this many full measurements, the fewest that say anything about the gap's variance."""
_FULL_POINTS = 32
"""This many full measurements are kept. The gap is smooth, so few fix it, and old ones would hide drift."""
_NEIGHBOURS = 80
"""A forecast uses this many nearest points. Kriging is cubic in them, and so many take a few milliseconds."""
_AMPLITUDES = 2.0 ** np.arange(-3.5, 2.1, 0.5)
_GAP_AMPLITUDES = 2.0 ** np.arange(-4.5, 0.1, 0.5)
_ROUGH_SHARE = 0.3
"""The rough part of a kernel has this weight: enough for the curvature at an optimum, and cheap elsewhere."""
_ROUGH_POWER = 8
"""The rough part is the kernel to this power, which shortens the length scale about threefold."""


def _appended(old: Samples | None, new: Samples, capacity: int) -> Samples:
    return (new if old is None else old.extended(new)).take(slice(-capacity, None))


class Forecast(NamedTuple):
    """A local surrogate's prediction at one point, with its variances.

    Attributes:
        first, gap: The two parts of the zero-noise value, without the observable's constant.
        first_unit, zne_unit: The variance that one shot per circuit gives the first part, and ZNE.
        terms: ``(terms,)`` each term's share of ``first``.
        levels, level_variances: ``(levels,)`` the observable at each noise level.
    """

    first: float
    first_variance: float
    gap: float
    gap_variance: float
    first_unit: float
    zne_unit: float
    terms: np.ndarray
    levels: np.ndarray
    level_variances: np.ndarray


class Split:
    """The weights of the two parts for one observable, under the current decay rates.

    ``usual`` holds the squared weights of conventional ZNE by level, for terms that are scaled up by their decay.
    """

    def __init__(
        self, coeffs: np.ndarray, factors: np.ndarray, extrapolation: Extrapolation, usual: np.ndarray
    ) -> None:
        self.coeffs = coeffs
        self.usual = np.outer(usual, (coeffs * np.exp(extrapolation.rates * factors[0])) ** 2)
        self.decay = np.exp(-np.outer(factors - factors[0], extrapolation.rates))
        self.gap = coeffs * extrapolation.weights
        self.first = (self.gap * self.decay).sum(axis=0)
        self.gap[0] -= self.first
        self.model_error = self.first * extrapolation.rate_stds * factors[0]


@dataclass
class LocalSurrogate:
    """The memory of one observable. Its size, and so the time of a forecast, is bounded.

    Its samples are held oldest first, with the gate angles as their points. Their variances are scaled to add up to the
    observable's, correlations included, and their shots are those with which conventional ZNE would have had these.

    Attributes:
        shares, powers: The kernel's settings for each of the family's angles.
        lowest: Measurements of the lowest level.
        full: Measurements of all levels.
        warm_started: Whether a related circuit, confirmed by the first full measurement, stands in for the warm-up.
    """

    shares: np.ndarray
    powers: np.ndarray
    lowest: Samples | None = None
    full: Samples | None = None
    warm_started: bool = False

    @property
    def can_forecast(self) -> bool:
        return self.full is not None and (self.warm_started or len(self.full) >= _WARM_UP)

    def add_lowest(self, new: Samples) -> None:
        capacity = int(np.clip(_MAX_ENTRIES // (new.means.shape[2] + len(self.shares)), 128, MAX_POINTS))
        self.lowest = _appended(self.lowest, new.take(slice(None), slice(1)), capacity)

    def add_full(self, new: Samples) -> None:
        self.full = _appended(self.full, new, _FULL_POINTS)

    def forget(self) -> None:
        self.lowest, self.full, self.warm_started = None, None, False

    def forecast(self, angles: np.ndarray, split: Split) -> Forecast | None:
        """Return the prediction at the family's ``angles``; None before the first full measurement."""
        if self.lowest is None or self.full is None:
            return None
        full = self.full
        near = self.lowest.take(np.argsort(self._distances(self.lowest, angles), kind="stable")[:_NEIGHBOURS])
        noise = near.variances[:, 0] @ split.first**2
        constant = np.full((len(near) + 1,) * 2, np.abs(split.first).sum() ** 2)
        amplitudes = np.linalg.norm(split.first) * _AMPLITUDES
        weights, variance = krige(
            self._kernels(near, angles), amplitudes, constant, noise, near.means[:, 0] @ split.first
        )
        terms = weights @ near.means[:, 0]

        gaps = np.einsum("plt,lt->p", full.means, split.gap)
        gap_noise = np.einsum("plt,lt->p", full.variances, split.gap**2)
        # Wrong decay rates make the gap linear in the terms. Far from any data those are unknown too.
        rate_errors = np.vstack([full.means[:, 0], terms]) * split.model_error
        fixed = 2 * rate_errors @ rate_errors.T + np.outer(rate_errors.sum(axis=1), rate_errors.sum(axis=1))
        largest = max(np.linalg.norm(split.first - split.coeffs) / 2, 2 * np.sqrt(np.mean(gaps**2)))
        gap_weights, gap_variance = krige(
            self._kernels(full, angles), largest * _GAP_AMPLITUDES, fixed, gap_noise, gaps
        )

        first_unit = float(np.average(noise * near.shots[:, 0, 0], weights=weights**2 + 1e-300))
        nearest = full.take(np.argsort(self._distances(full, angles), kind="stable")[:4])
        closest, units = nearest.variances.mean(axis=0), (nearest.variances * nearest.shots).mean(axis=0)
        first_noise = closest[0] @ split.first**2
        scaled = split.decay * split.coeffs
        rests = full.means @ split.coeffs - full.means[:, 0] @ scaled.T
        rest_noise = closest @ split.coeffs**2 + scaled**2 @ closest[0]
        rest_noise[0] = 0
        return Forecast(
            first=float(terms @ split.first),
            first_variance=variance,
            gap=float(gap_weights @ gaps),
            gap_variance=gap_variance,
            first_unit=first_unit,
            zne_unit=first_unit * (units * split.usual).sum() / (units[0] @ split.first**2),
            terms=terms * split.first,
            levels=scaled @ terms + gap_weights @ rests,
            level_variances=variance * (scaled**2 @ closest[0]) / first_noise
            + gap_variance * rest_noise / max((closest * split.gap**2).sum(), 1e-3 * first_noise),
        )

    def _distances(self, memory: Samples, angles: np.ndarray) -> np.ndarray:
        """Return each point's distance from ``angles``. Newer ones count as slightly nearer, so none is crowded out."""
        distances = (1 - np.cos(memory.points - angles)) @ (self.shares * self.powers)
        return distances + 1e-6 * np.arange(len(memory), 0, -1)

    def _kernels(self, memory: Samples, angles: np.ndarray) -> list[np.ndarray]:
        """Return the kernels that the data choose among.

        Rotations that share an angle may add up in step, which shortens the length scale. The last kernel has a
        rough part: around an optimum the slopes vanish, and a smooth kernel then underrates the curvature.
        """
        kernel = product_kernel(np.vstack([memory.points, angles]), self.shares, self.powers)
        most = int(self.powers.max(initial=1))
        return [kernel**power for power in sorted({1, min(4, most), most})] + [
            kernel + _ROUGH_SHARE * kernel**_ROUGH_POWER
        ]
