"""How fast each term decays with the noise factor, from the points that a search measured at two levels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..shots.samples import Samples

PATH_SPREAD = 0.4
"""The rates of a term's paths differ by this share of their mean. Spin chains under local noise gave up to this."""
_TERM_SPREAD = 0.5
"""The rates of different terms are expected to differ by this share of their common rate."""
_USUAL_RATE = 0.05
"""This rate of decay is assumed before anything is measured, where the device lists no errors."""
_REACH = 1.3
"""The two levels are best this much decay apart, as an exponent. Beyond it a nearer level tells more."""
MOST_RATE = 2.5
"""Rates are capped here. Beyond it nothing is left of a term, and scaling it up would only scale its noise."""
_KEPT = 0.9
"""Each round keeps this share of the earlier data, as rates differ from place to place and the search moves."""


@dataclass(frozen=True, eq=False)
class TwoLevelDecay:
    """A running estimate of each term's rate of decay.

    ``sums`` has ``(levels, 3, terms)`` weighted sums of the upper value times the lowest, the lowest's square less its
    shot noise, and the lowest's square.
    """

    factors: np.ndarray
    sizes: np.ndarray
    expected: float
    sums: np.ndarray

    @classmethod
    def unknown(cls, factors: np.ndarray, coeffs: np.ndarray, expected: float) -> TwoLevelDecay:
        return cls(factors, np.abs(coeffs), expected or _USUAL_RATE, np.zeros((len(factors), 3, len(coeffs))))

    def plus(self, samples: Samples) -> TwoLevelDecay:
        (low, high), (few, more) = samples.means.swapaxes(0, 1), samples.shots.swapaxes(0, 1)
        weights = few * more / np.maximum(few + more, 1)
        noise = samples.shot_variances[:, 0] / np.maximum(few, 1)
        sums = _KEPT * self.sums
        sums[self.upper] += (weights * np.array([low * high, low**2 - noise, low**2])).sum(axis=1)
        return replace(self, sums=sums)

    def _evidence(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rates times their precisions, and those precisions, each summed over the levels."""
        cross, signal, square = sums[1:].swapaxes(0, 1)
        spans, signal = (self.factors[1:] - self.factors[0])[:, None], np.maximum(signal, 1e-9)
        ratios = np.clip(cross / signal, 0.02, 2)
        # A level that has lost its signal still says that the rate is high.
        precisions = (np.clip(ratios, 0.2, 1) * spans * signal) ** 2 / np.maximum(square, 1e-9)
        return (-np.log(ratios) / np.maximum(spans, 1e-9) * precisions).sum(axis=0), precisions.sum(axis=0)

    @cached_property
    def rate(self) -> float:
        """The rate of decay of all terms together; 0 if folding does nothing."""
        if self.factors[0] == self.factors[-1]:
            return 0.0
        return float(np.clip(self._common[0] / self._common[1], 0, MOST_RATE))

    @property
    def rate_std(self) -> float:
        return float(self._common[1] ** -0.5)

    @cached_property
    def _common(self) -> tuple[float, float]:
        weighted, precision = self._evidence(self.sums @ (self.sizes / self.sizes.max())[:, None])
        prior = 1 / max(self.expected, _USUAL_RATE * 4) ** 2
        return weighted[0] + prior * self.expected, precision[0] + prior

    @cached_property
    def rates(self) -> np.ndarray:
        weighted, precisions = self._evidence(self.sums)
        shrunk = (_TERM_SPREAD * self.rate) ** 2
        return np.clip((shrunk * weighted + self.rate) / (shrunk * precisions + 1), 0, MOST_RATE)

    @cached_property
    def upper(self) -> int:
        """The level to measure beside the lowest."""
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
        return np.exp(np.minimum(np.outer(self.factors[[0, self.upper]], self.rates), 2 * MOST_RATE))

    @property
    def upper_share(self) -> float:
        """The upper level's share of the shots, up to half, that gives a full extrapolation the least variance."""
        weight = self.lever * np.exp(self.rate * self.span)
        return float(min(weight / (1 + self.lever + weight), 0.5))
