"""The two levels that a search measures, chosen by the terms' decay, and how they extrapolate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..extrapolation.decay import USUAL_RATE, DecayData, pooled_rates
from ..extrapolation.noise_factors import GENTLE
from ..shots.allocation import neyman_shares
from ..shots.samples import Samples

_REACH = 1.3
"""The two levels are best this much decay apart, as an exponent. Beyond it a nearer level tells more."""
_KEPT = 0.9
"""Each round keeps this share of the earlier data, as rates differ from place to place and the search moves."""


@dataclass(frozen=True, eq=False)
class TwoLevelDecay:
    """The terms' decay from the lowest level to the one that is ``measured`` beside it.

    ``sizes`` are the terms' coefficients, and ``expected`` is the rate that was known before these ``data``.
    """

    factors: np.ndarray
    sizes: np.ndarray
    expected: float
    measured: int = 0
    data: DecayData | None = None

    def plus(self, samples: Samples) -> TwoLevelDecay:
        """Add samples. Those of another upper level replace the data so far, which then serve as the prior."""
        if len(self.factors) == 1:
            return self
        upper = 1 + int(samples.shots[:, 1:].sum(axis=(0, 2)).argmax())
        # A row of few shots counts by them alone, as the variances that it shows would favour values near ±1.
        shots = (samples.shots / samples.unit_variance)[:, [0, upper]]
        new = DecayData.of(samples.means[:, [0, upper]], 1 / np.maximum(shots, 1e-9), shots)
        if self.data is not None and upper == self.measured:
            return replace(self, data=self.data.plus(new, _KEPT))
        return (
            replace(self, expected=self.rate if self.data else self.expected, measured=upper, data=new)
            if new.count.any()
            else self
        )

    @cached_property
    def _fit(self) -> tuple[np.ndarray, np.ndarray]:
        if self.factors[0] == self.factors[-1]:
            return np.zeros(len(self.sizes)), np.zeros(len(self.sizes))
        if self.data is None:
            return (np.full(len(self.sizes), self.expected or USUAL_RATE),) * 2
        return pooled_rates(self.factors[[0, self.measured]], self.data, self.expected * (self.expected > GENTLE))

    @property
    def rates(self) -> np.ndarray:
        return self._fit[0]

    @property
    def rate_stds(self) -> np.ndarray:
        return self._fit[1]

    @cached_property
    def rate(self) -> float:
        """The rate of decay of all terms together; 0 if folding does nothing."""
        return float(np.average(self.rates, weights=self.sizes**2))

    @property
    def rate_std(self) -> float:
        return float(np.linalg.norm(self.rate_stds * self.sizes**2) / (self.sizes @ self.sizes))

    @cached_property
    def upper(self) -> int:
        """The level to measure beside the lowest, or 0 if there is no other."""
        if len(self.factors) == 1:
            return 0
        spans = self.factors[1:] - self.factors[0]
        return 1 + int(np.argmin(np.abs(np.log(np.maximum(spans, 1e-9) * max(self.rate, 1e-3) / _REACH))))

    @property
    def span(self) -> float:
        return float(self.factors[self.upper] - self.factors[0])

    @property
    def lever(self) -> float:
        """The multiple of the lowest level's lead over the upper that extrapolation adds, once both are scaled up."""
        return float(self.factors[0] / self.span) if self.span else 0.0

    @property
    def scales(self) -> np.ndarray:
        """The ``(2, terms)`` factors that take each term from the two levels to zero noise, at its own rate."""
        return np.exp(np.outer(self.factors[[0, self.upper]], self.rates))

    @property
    def upper_share(self) -> float:
        """The upper level's share of the shots, up to half, that gives a full extrapolation the least variance."""
        shares = neyman_shares(np.array([1 + self.lever, self.lever * np.exp(self.rate * self.span)]) ** 2)
        return float(min(shares[1] / shares.sum(), 0.5))
