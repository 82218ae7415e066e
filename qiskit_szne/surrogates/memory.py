"""The samples that calls have bought for one observable. Its surrogate is worked out from them alone."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..cache import Cache
from ..shots.samples import Samples
from .ridge import Block

MAX_POINTS = 1024
"""At most this many points are remembered per observable, which is more than a usual optimisation visits."""
_MAX_ENTRIES = 1 << 18
"""About this many means, or 2 MB, are remembered per level, so an observable with many terms keeps fewer points."""
WARM_UP = 3
"""The first forecast waits for this many samples of all levels, the fewest that show how the decay varies."""
_FULL_POINTS = 32
"""The latest so many samples of all levels are always kept. They fix the decay, and older ones would hide drift."""


@dataclass(frozen=True, eq=False)
class Memory:
    """One observable's samples, oldest first. Their number, and so the time of a forecast, is bounded.

    Attributes:
        shares, powers: The Gaussian process's settings for each of the family's gate angles.
        blocks: The terms' features; None if the circuit is too rich for them, or if that is not yet known.
        angles: The ``(rows, angles)`` gate angles of the samples.
        warm_started: Whether a related circuit or an earlier run stands in for the warm-up.
        fits: What has been worked out from these samples.
    """

    shares: np.ndarray
    powers: np.ndarray
    samples: Samples
    angles: np.ndarray
    blocks: list[Block] | None = None
    warm_started: bool = False
    fits: Cache[Any] = field(default_factory=lambda: Cache(4), init=False, repr=False)

    @cached_property
    def full_rows(self) -> np.ndarray:
        return np.flatnonzero(self.samples.complete)[-_FULL_POINTS:]

    @property
    def can_forecast(self) -> bool:
        return self.shows_decay or (self.warm_started and len(self.full_rows) > 0)

    @property
    def shows_decay(self) -> bool:
        """Whether its own samples fix the decay."""
        return len(self.full_rows) >= WARM_UP

    def can_judge_features(self, shots: int) -> bool:
        """Return whether its samples of all levels can tell a misfit from chance, where ZNE takes so many ``shots``."""
        lowest = self.samples.shots[self.samples.complete, 0].max(axis=1).sum()
        return len(self.full_rows) == _FULL_POINTS and lowest >= _FULL_POINTS * shots

    def take(self, rows: np.ndarray) -> Memory:
        return replace(self, samples=self.samples.take(rows), angles=self.angles[rows])

    def plus(self, new: Samples, angles: np.ndarray, instead_of: Samples | None = None) -> Memory:
        """Return the memory with further samples, and without the earlier ones that were pooled into them."""
        both = replace(self, samples=self.samples.extended(new), angles=np.vstack([self.angles, angles]))
        keep = np.ones(len(both.samples), dtype=bool)
        if instead_of is not None:
            pooled = set(_identities(instead_of))
            keep[: len(self.samples)] = [each not in pooled for each in _identities(self.samples)]
        capacity = min(max(_MAX_ENTRIES // (new.means.shape[2] + len(self.shares)), 128), MAX_POINTS)
        recent = np.cumsum(keep[::-1])[::-1] <= capacity
        recent[both.full_rows] = True
        return both.take(keep & recent)

    def emptied(self) -> Memory:
        return replace(self.take(np.zeros(0, dtype=int)), warm_started=False)


def _identities(samples: Samples) -> list[bytes]:
    return [point.tobytes() + means.tobytes() for point, means in zip(samples.points, samples.means, strict=True)]
