"""The one meaning of "as accurate as ZNE": an aim for what is bought, and a tolerance for what is answered."""

from __future__ import annotations

import numpy as np

AIM = 1.08
"""Shots are bought for this multiple of ZNE's variance, which is 4% more in the standard deviation."""
TOLERANCE = 1.35
"""Once they are in, this multiple is accepted, as the aim rests on estimated variances and a top-up costs a job."""
LEAST_SHARE = 1 / 8
"""Nothing is bought at under this share of ZNE's shots. That still shows drift, or a curve that is far off."""


def is_sure(variances: np.ndarray | float, zne: np.ndarray | float) -> np.ndarray:
    """Return whether values with these variances may be answered, where conventional ZNE has the variances ``zne``."""
    return np.less_equal(variances, TOLERANCE * zne)


def levelled(zne: np.ndarray, mean: float | None = None) -> np.ndarray:
    """Return ZNE's variances at some points, with none under half of their ``mean``.

    The few values near an eigenstate would otherwise take most of the shots.
    """
    return np.maximum(zne, (zne.mean() if mean is None else mean) / 2)


def is_misfit(variance: float, zne: float) -> bool:
    """Return whether what features leave out takes so much of ZNE's variance that the shots would have to double."""
    return not is_sure(variance, zne / 2)
