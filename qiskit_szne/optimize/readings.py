"""The values that one round of a search gave."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..shots.samples import Samples


class Readings(NamedTuple):
    """Arrays are ``(points, 2, terms)``, by the lowest level and the one numbered ``upper``, and 0 where not measured.

    ``spreads`` is the variance of a single shot, as it was seen.
    """

    means: np.ndarray
    shot_variances: np.ndarray
    shots: np.ndarray
    upper: int

    @classmethod
    def of(cls, samples: Samples, upper: int, rows: np.ndarray, points: int) -> Readings:
        """The samples are of these ``rows`` among so many points."""
        arrays = np.zeros((3, points, 2, len(samples.terms)))
        arrays[:2, rows] = np.nan_to_num([samples.means[:, [0, upper]], samples.variances[:, [0, upper]]])
        arrays[2, rows] = samples.shots[:, [0, upper]][:, :, samples.grouping.basis]
        return cls(arrays[0], arrays[1] * arrays[2], arrays[2], upper)

    def take(self, points: slice) -> Readings:
        return Readings(self.means[points], self.shot_variances[points], self.shots[points], self.upper)

    @property
    def variances(self) -> np.ndarray:
        """Of the means. Two more shots are counted at the largest variance, as few shots often all agree."""
        return (self.shot_variances * self.shots + 2) / (self.shots + 2) / np.maximum(self.shots, 1) * (self.shots > 0)
