"""What a ridge surrogate's features leave out, as a Gaussian process whose size the data set.

The residual of an observable is ``g(x) v(λ)``. A hypothesis gives the kernel and the variance of g, and the shape v
over the noise factors. Each hypothesis counts by how well it explains what the ridge fit leaves, so the error bar also
holds a misfit that is too faint for any test to prove. ``python -m benchmarks misfit`` shows what the priors buy.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement, count, islice, product

import numpy as np
from scipy.special import softmax

from .domain import Domain
from .ridge import Regression, RidgeModel

_WAVES = 24
"""The kernels use this many of the slowest waves. Training has too few points to tell faster ones from white noise."""
_BANDWIDTHS = (2.0, 4.0, 8.0)
"""The smooth kernels have these bandwidths, in harmonics of the domain. They are averaged, so doubling will do."""
_VARIANCES = 2.0 ** np.arange(5, 25)
"""These variances of g are tried, over that of the mean of all data. A smaller one is lost in the ridge's error."""
_WIDENING = 0.22
"""The prior adds this share to the ridge's variance when the residuals are just as large as their noise.

Chance adds some more, so error bars grow by up to a quarter where the features are right.
"""
_ODDS_OF_GROWTH = 0.05
"""These are the prior odds of a residual that grows with λ, as a gate's error does, to one from a missing feature.

Extrapolation removes the first kind. Few shots cannot tell the two apart, so the error bar assumes the second.
"""


class ResidualProcess:
    """The Gaussian process of one model's residual, with the kernels on its points that all observables share."""

    def __init__(self, model: RidgeModel, domain: Domain, factors: np.ndarray) -> None:
        points, self._factors = model.data.points, factors
        weights = (1 / model.data.expected_noise(model.values(points)).mean(axis=2)).sum(axis=1)
        self._row_scales = np.sqrt(weights / weights.sum())
        harmonics = np.array(list(islice(_harmonics(points.shape[1]), _WAVES)))
        # A bounded parameter spans half a period, so that the values at its two ends are free to differ.
        slowest = np.where(domain.periodic, 2, 1) * np.pi / np.maximum(domain.highs - domain.lows, 1e-9)
        waves = np.exp(1j * points @ (harmonics * slowest).T) * self._row_scales[:, None]
        self._modes, self._spectra = [], []
        for bandwidth in _BANDWIDTHS:
            sizes = np.sqrt(softmax(-((np.abs(harmonics).sum(axis=1) / bandwidth) ** 2) / 2))
            modes, values, _ = np.linalg.svd((waves * sizes).view(float), full_matrices=False)
            self._modes.append(modes)
            self._spectra.append(values**2)
        self._spectra.append(self._row_scales**2)  # White noise has a mode for each row.
        self._spans: dict[Regression, tuple[np.ndarray, np.ndarray]] = {}

    def _span(self, fit: Regression) -> tuple[np.ndarray, np.ndarray]:
        """Return an orthonormal basis of the fit's features, and the share of each kernel's modes that lies in it."""
        if fit not in self._spans:
            span = fit.span(self._row_scales)
            self._spans[fit] = span, (self._coordinates(span.T) ** 2).sum(axis=0)
        return self._spans[fit]

    def _coordinates(self, functions: np.ndarray) -> np.ndarray:
        """Return ``(functions, rows)`` values in the modes of all kernels, side by side."""
        return np.hstack([*(functions @ modes for modes in self._modes), functions])

    def covariance(
        self, parts: Sequence[tuple[Regression, np.ndarray]], rate: float, weights: np.ndarray, variance: float
    ) -> np.ndarray:
        """Return the ``(levels, levels)`` posterior mean of the residual's squares, averaged over the domain.

        Args:
            parts: The regressions that hold an observable's terms, each with the coefficients of its own terms.
            rate: The observable's rate of decay.
            weights: The ``(levels,)`` weights of its extrapolation.
            variance: The mean variance that the ridge alone gives its zero-noise value.
        """
        factors, size = self._factors, sum(coeffs @ coeffs for _, coeffs in parts)
        residuals, free = np.zeros((len(factors), len(self._row_scales))), np.ones(sum(map(len, self._spectra)))
        for fit, coeffs in parts:
            (span, absorbed), own = self._span(fit), fit.residuals @ coeffs * self._row_scales
            residuals += own - own @ span @ span.T
            free -= absorbed * (coeffs @ coeffs) / size
        free_rows = free[-len(self._row_scales) :]
        if free_rows.sum() < 1 or not variance or not residuals.any(axis=1).all():
            return np.zeros((len(factors), len(factors)))
        # The residuals show each level's noise with the correlation between terms, which training does not measure.
        noise = np.sqrt((residuals**2).sum(axis=1) / free_rows.sum())
        shapes = np.exp(-rate * factors) * np.array([np.ones(len(factors)), factors])
        shapes /= np.linalg.norm(shapes / noise, axis=1, keepdims=True)
        squares = np.vstack([self._coordinates(shapes / noise**2 @ residuals) ** 2, free])
        evidence, powers = self._weigh(squares, free, free_rows.sum() * len(factors))
        # The last row holds what noise alone would give. It sets the prior odds that the features are complete.
        odds, allowed = np.exp(evidence[-1]), _WIDENING * variance / max((weights @ shapes[0]) ** 2, 1e-300)
        complete = max(odds @ powers[-1] / allowed - odds.sum(), 1e-300)
        posterior = softmax(np.append(evidence[:-1] + np.log([[1.0], [_ODDS_OF_GROWTH]]), np.log(complete)))
        power = (posterior[:-1].reshape(len(shapes), -1) * powers[:-1]).sum(axis=1)
        # The fit follows part of the residual at its own points, and is off by as much elsewhere.
        return (shapes.T * power) @ shapes / (free_rows @ self._row_scales**2)

    def _weigh(self, squares: np.ndarray, free: np.ndarray, freedom: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each hypothesis's log-likelihood over that of no residual, and the mean square of g under it.

        Args:
            squares: ``(cases, modes)`` squared coordinates of the residuals, in units of their noise.
            free: ``(modes,)`` the share of each mode that the features leave.
            freedom: The residuals' degrees of freedom over all levels.
        """
        ends, evidence, powers = np.cumsum([len(spectrum) for spectrum in self._spectra])[:-1], [], []
        for spectrum, kept, seen in zip(self._spectra, np.split(free, ends), np.hsplit(squares, ends), strict=True):
            signal = np.outer(_VARIANCES, spectrum)
            gain = signal / (1 + signal)
            # The noise is scaled to what each hypothesis leaves unexplained, so the likelihood is Student's.
            scale = np.maximum(1 - seen @ gain.T / freedom, 1e-12)
            evidence.append(-(np.log1p(signal) @ kept + freedom * np.log(scale)) / 2)
            powers.append(seen @ gain.T**2 + scale * (gain @ kept))
        return np.hstack(evidence), np.hstack(powers)


def _harmonics(parameters: int) -> Iterator[np.ndarray]:
    """Yield the ``(parameters,)`` whole numbers of every wave once, the slowest first."""
    for degree in count(1):
        for chosen in map(Counter, combinations_with_replacement(range(parameters), degree)):
            for signs in product((1, -1), repeat=len(chosen) - 1):
                yield np.bincount(list(chosen), np.multiply((1, *signs), list(chosen.values())), parameters)
