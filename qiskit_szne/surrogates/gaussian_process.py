"""The surrogate of a circuit that is too rich for features: a Gaussian process over the gate angles alone.

The zero-noise value is split in two. The first part is the lowest level, each term scaled up by its pooled decay; every
sample feeds it. The gap is what full ZNE adds to that; only samples of all levels feed it, but it is small and smooth.
Each part is kriged from the nearest samples.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..cache import Cache
from ..extrapolation.curves import Extrapolation
from ..paulis import Observable
from ..shots.readout_error import readout_variance
from .memory import Memory
from .prediction import Prediction

_NEIGHBOURS = 80
"""A forecast uses this many nearest points. Kriging is cubic in them, and so many take a few milliseconds."""
_AMPLITUDES = 2.0 ** np.arange(-3.5, 2.1, 0.5)
_GAP_AMPLITUDES = 2.0 ** np.arange(-4.5, 0.1, 0.5)
"""These amplitudes are averaged over, as shares of the largest that each part is expected to have."""
_ROUGH_SHARE = 0.3
"""The rough part of a kernel has this weight: enough for the curvature at an optimum, and cheap elsewhere."""
_ROUGH_POWER = 8
"""The rough part is the kernel to this power, which shortens the length scale about threefold."""


def product_kernel(angles: np.ndarray, shares: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Return the ``(points, points)`` product over angles of ``(1 - share + share cos Δ)^power``.

    That is the covariance of a sum of Pauli paths, each of which branches at a rotation with the
    probability ``share``.
    """
    root = np.sqrt(shares)[:, None]
    waves = np.stack([root * np.cos(angles.T), root * np.sin(angles.T)], axis=2)
    kernel = np.ones((len(angles), len(angles)))
    for wave, share, power in zip(waves, shares, powers, strict=True):
        factor = wave @ wave.T
        factor += 1 - share
        kernel *= factor if power == 1 else factor**power
    return kernel


def krige(
    kernels: Sequence[np.ndarray], amplitudes: np.ndarray, fixed: np.ndarray, noise: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, float]:
    """Predict the last of n + 1 points from noisy ``values`` at the others.

    The covariance is ``fixed + amplitude² kernel``. Every kernel and amplitude counts by how well it
    explains the values, so that few data leave the variance large.

    Returns:
        The weight of each value in the prediction, and the prediction's variance.
    """
    lower = np.linalg.cholesky(fixed[:-1, :-1] + np.diag(noise + 1e-13 * fixed.diagonal().max()))
    whiten = solve_triangular(lower, np.eye(len(values)), lower=True, check_finite=False)
    squares = amplitudes[:, None] ** 2
    weights, variances, evidence = [], [], []
    for kernel in kernels:
        spectrum, vectors = np.linalg.eigh(whiten @ kernel[:-1, :-1] @ whiten.T)
        rotate = vectors.T @ whiten
        scale = 1 + squares * np.maximum(spectrum, 0)
        cross = squares * (rotate @ kernel[:-1, -1]) + rotate @ fixed[:-1, -1]
        weights.append((cross / scale) @ rotate)
        variances.append(squares[:, 0] * kernel[-1, -1] + fixed[-1, -1] - (cross**2 / scale).sum(axis=1))
        evidence.append(-0.5 * ((rotate @ values) ** 2 / scale + np.log(scale)).sum(axis=1))
    each, log_odds = np.concatenate(weights), np.concatenate(evidence)
    odds = np.exp(log_odds - log_odds.max())
    odds /= odds.sum()
    mixed = odds @ each
    within = np.maximum(np.concatenate(variances), each**2 @ noise)
    return mixed, float(odds @ (within + ((each - mixed) @ values) ** 2))


class _Kriged(NamedTuple):
    """The result at one point. ``first_unit`` and ``zne_unit`` are what one shot gives the first part, and ZNE."""

    prediction: Prediction
    first_variance: float
    gap_variance: float
    first_unit: float
    zne_unit: float


class KrigingPredictor:
    """The predictor of an observable from its memory.

    ``angles`` takes points to gate angles. ``usual`` holds the ``(levels, terms)`` squared weights of conventional ZNE,
    and ``readout`` the variances of the calibration behind the samples.
    """

    def __init__(
        self,
        memory: Memory,
        angles: Callable[[np.ndarray], np.ndarray],
        observable: Observable,
        extrapolation: Extrapolation,
        factors: np.ndarray,
        usual: np.ndarray,
        readout: np.ndarray,
    ) -> None:
        self.observable, self.extrapolation, self._usual, self._readout = observable, extrapolation, usual, readout
        self._memory, self._angles, self._kriged = memory, angles, Cache[_Kriged](1024)
        self._decay = np.exp(-np.outer(factors - factors[0], extrapolation.rates))
        self._gap = observable.coeffs * extrapolation.weights
        self._first = (self._gap * self._decay).sum(axis=0)
        self._gap[0] -= self._first
        self._rate_error = self._first * extrapolation.rate_stds * factors[0]
        samples, self._seen_at, self._full = memory.samples, memory.angles, memory.full_rows
        own, zne = np.moveaxis(np.nan_to_num(samples.known_correlations, nan=1.0), 2, 0)[..., None]
        self._means, self._variances, self._units = samples.means, samples.variances * own, samples.shot_variances * zne

    def _at(self, points: np.ndarray) -> list[_Kriged]:
        return [self._kriged.get(row.tobytes(), partial(self._krige, row)) for row in self._angles(points)]

    def predict(self, points: np.ndarray) -> Prediction:
        return Prediction._make(map(np.array, zip(*(each.prediction for each in self._at(points)), strict=True)))

    def zne_variances(self, points: np.ndarray) -> np.ndarray:
        """Return the variance that one shot per circuit gives conventional ZNE at each of the points."""
        return np.array([each.zne_unit for each in self._at(points)])

    def lowest_shots(self, points: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the shots at each point's lowest level that bring it to its target variance; infinite if none do."""
        first, gap, unit, _ = np.array([each[1:] for each in self._at(points)]).T
        return np.where(gap > targets / 2, np.inf, unit * (1 / np.maximum(targets - gap, 1e-300) - 1 / first))

    def _krige(self, angles: np.ndarray) -> _Kriged:
        first, coeffs, full, distances = self._first, self.observable.coeffs, self._full, self._distances(angles)
        near = np.argsort(distances, kind="stable")[:_NEIGHBOURS]
        lowest, means = self._means[near, 0], self._means[full]
        constant, noise = np.full((len(near) + 1,) * 2, np.abs(first).sum() ** 2), self._variances[near, 0] @ first**2
        amplitudes = np.linalg.norm(first) * _AMPLITUDES
        weights, variance = krige(self._kernels(near, angles), amplitudes, constant, noise, lowest @ first)
        terms = weights @ lowest

        gaps = np.einsum("plt,lt->p", means, self._gap)
        gap_noise = np.einsum("plt,lt->p", self._variances[full], self._gap**2)
        # Wrong decay rates make the gap linear in the terms. Far from any data those are unknown too.
        rate_errors = np.vstack([means[:, 0], terms]) * self._rate_error
        fixed = 2 * rate_errors @ rate_errors.T + np.outer(rate_errors.sum(axis=1), rate_errors.sum(axis=1))
        amplitudes = max(np.linalg.norm(first - coeffs) / 2, 2 * np.sqrt(np.mean(gaps**2))) * _GAP_AMPLITUDES
        gap_weights, gap_variance = np.zeros(len(full)), 0.0
        if len(self._gap) > 1:  # a single level is its own zero-noise value
            gap_weights, gap_variance = krige(self._kernels(full, angles), amplitudes, fixed, gap_noise, gaps)

        first_unit = float(np.average(self._units[near, 0] @ first**2, weights=weights**2 + 1e-300))
        nearest = full[np.argsort(distances[full], kind="stable")[:4]]
        closest, units = self._variances[nearest].mean(axis=0), self._units[nearest].mean(axis=0)
        scaled, first_noise = self._decay * coeffs, closest[0] @ first**2
        rest_noise = (closest @ coeffs**2 + scaled**2 @ closest[0]) * (np.arange(len(scaled)) > 0)
        gap_unit = max((closest * self._gap**2).sum(), 1e-3 * first_noise)
        prediction = Prediction(
            terms @ first + gap_weights @ gaps,
            np.array(variance + gap_variance),
            np.asarray(readout_variance(self.observable.terms, terms * first, first, self._readout)),
            scaled @ terms + gap_weights @ (means @ coeffs - means[:, 0] @ scaled.T),
            variance * (scaled**2 @ closest[0]) / first_noise + gap_variance * rest_noise / gap_unit,
        )
        zne_unit = first_unit * (units * self._usual).sum() / (units[0] @ first**2)
        return _Kriged(prediction, variance, gap_variance, first_unit, zne_unit)

    def _distances(self, angles: np.ndarray) -> np.ndarray:
        """Return each sample's distance from ``angles``. Newer ones count as slightly nearer, so none is left out."""
        distances = (1 - np.cos(self._seen_at - angles)) @ (self._memory.shares * self._memory.powers)
        return distances + 1e-6 * np.arange(len(distances), 0, -1)

    def _kernels(self, rows: np.ndarray, angles: np.ndarray) -> list[np.ndarray]:
        """Return the kernels that the data choose among.

        Rotations that share an angle may add up in step, which shortens the length scale. The last kernel has a
        rough part: around an optimum the slopes vanish, and a smooth kernel then underrates the curvature.
        """
        kernel = product_kernel(np.vstack([self._seen_at[rows], angles]), self._memory.shares, self._memory.powers)
        most = int(self._memory.powers.max(initial=1))
        smooth = [kernel**power for power in sorted({1, min(4, most), most})]
        return [*smooth, kernel + _ROUGH_SHARE * kernel**_ROUGH_POWER]
