"""Where a surrogate is trained, and how its points are chosen."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from .features import Angle

_LARGEST_DENOMINATOR = 12
"""Slopes whose ratio needs a larger denominator than this have a common period too long to train on."""


@dataclass(frozen=True)
class Domain:
    """A box of parameter values. Where ``periodic``, it spans a whole period and so covers any value."""

    lows: np.ndarray
    highs: np.ndarray
    periodic: np.ndarray

    @classmethod
    def of(cls, angles: Sequence[Angle], count: int) -> Domain:
        """Return a domain of each parameter's full period or, without one, two turns each way of its slowest angle."""
        slopes: list[set[float]] = [set() for _ in range(count)]
        for terms, _ in angles:
            for index, slope in terms:
                slopes[index].add(abs(slope))
        periods = [_period(own) for own in slopes]
        halves = np.array(
            [p / 2 if p else 4 * math.pi / min(1.0, *own) for p, own in zip(periods, slopes, strict=True)]
        )
        return cls(-halves, halves, np.array([period is not None for period in periods]))

    def narrowed(self, bounds: np.ndarray) -> Domain:
        """Return the domain with the rows of ``(parameters, 2)`` bounds that are not NaN put in place."""
        given = ~np.isnan(bounds[:, 0])
        lows, highs = np.where(given, bounds.T, [self.lows, self.highs])
        return Domain(lows, highs, self.periodic & ~given)

    @cached_property
    def _limits(self) -> np.ndarray | None:
        if self.periodic.all():
            return None
        return np.where(self.periodic, [[-np.inf], [np.inf]], [self.lows - 1e-12, self.highs + 1e-12])

    def contains(self, points: np.ndarray) -> np.ndarray:
        if self._limits is None:
            return np.ones(len(points), dtype=bool)
        return ((points >= self._limits[0]) & (points <= self._limits[1])).all(axis=1)

    def clipped(self, points: np.ndarray) -> np.ndarray:
        """Return the points within the box, with periodic parameters moved by whole periods."""
        widths = np.maximum(self.highs - self.lows, 1e-300)
        outside = self.periodic & ((points < self.lows) | (points > self.highs))
        return np.clip(np.where(outside, self.lows + (points - self.lows) % widths, points), self.lows, self.highs)

    def includes(self, other: Domain) -> bool:
        inside = (self.lows <= other.lows) & (other.highs <= self.highs) & ~other.periodic
        return bool((self.periodic | inside).all())

    def uniform(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw a Latin hypercube of points. A lattice would be more even still, but aliases high frequencies."""
        strata = rng.permuted(np.tile(np.arange(count), (len(self.lows), 1)), axis=1).T
        return self.lows + (self.highs - self.lows) * (strata + rng.random(strata.shape)) / count

    def normal(self, count: int, rng: np.random.Generator) -> np.ndarray:
        from scipy.special import ndtr, ndtri

        units = ndtri(rng.uniform(ndtr(-3), ndtr(3), (count, len(self.lows))))
        return self.lows + (self.highs - self.lows) * (units + 3) / 6


def _period(slopes: set[float]) -> float | None:
    slowest = min(slopes, default=1.0)
    ratios = [Fraction(slope / slowest).limit_denominator(_LARGEST_DENOMINATOR) for slope in slopes]
    if any(abs(ratio * slowest - slope) > 1e-9 * slope for ratio, slope in zip(ratios, slopes, strict=True)):
        return None
    return 2 * math.pi / slowest * math.lcm(*(ratio.denominator for ratio in ratios))
