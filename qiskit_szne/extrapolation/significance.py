"""How much is put down to chance. Every test of the data against a model uses one of these two levels."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc, ndtr, ndtri

SUSPECT = 2.5
"""A surprise of this many deviations calls for another look. Chance gives it once in 80 checks, which is cheap."""
ALARM = 4.0
"""A surprise of this many deviations refutes a model. That is dear, so chance does it under once in 10,000."""
MOST_INDEPENDENT = 4
"""At most this many terms count as independent, as terms share their shots."""


def surprise(chi_square: float, freedom: float = 1, tests: int = 1, noise_freedom: float | None = None) -> float:
    """Return how many standard deviations are as unlikely as this χ², if it is the largest of so many ``tests``.

    If the noise was itself estimated with ``noise_freedom`` degrees of freedom, the F distribution allows for that.
    """
    tail = chdtrc(freedom, chi_square) if noise_freedom is None else fdtrc(freedom, noise_freedom, chi_square / freedom)
    return float(-ndtri(min(tests * tail, 1) / 2))


def by_chance(freedom: np.ndarray | int, deviations: float, tests: int = 1) -> np.ndarray:
    """Return the largest excess of a χ² over its mean, as a share of that, which is put down to chance.

    In any of so many ``tests``, a larger one is as rare as a normal value that lies so many ``deviations`` too high.
    """
    return chdtri(freedom, ndtr(-deviations) / tests) / freedom - 1
