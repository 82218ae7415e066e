"""The check on fresh data: whether measurements miss their predictions by more than chance explains.

Validation, the spot checks on an optimiser's path and the refutation of a search's surrogate all use this test.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc, ndtr, ndtri

from ..extrapolation.decay import ALARM
from ..shots.samples import Samples
from .ridge import RidgeModel

SUSPECT = 2.5
"""A surprise of this many deviations calls for another look. Chance gives it once in 80 checks, which is cheap."""
MOST_INDEPENDENT = 4
"""At most this many terms count as independent, as terms share their shots."""
CORRELATION = 1.5
"""Terms of one basis share their shots, which multiplies the variance of a sum over them by about this."""


def surprise(chi_square: float, freedom: float = 1, tests: int = 1, noise_freedom: float | None = None) -> float:
    """Return how many standard deviations are as unlikely as this χ², if it is the largest of so many ``tests``.

    If the noise was itself estimated with ``noise_freedom`` degrees of freedom, the F distribution allows for that.
    """
    tail = chdtrc(freedom, chi_square) if noise_freedom is None else fdtrc(freedom, noise_freedom, chi_square / freedom)
    return float(-ndtri(min(tests * tail, 1) / 2))


def by_chance(freedom: np.ndarray, deviations: float, tests: int = 1) -> np.ndarray:
    """Return the largest excess of a χ² over its mean, as a share of that, which is put down to chance.

    In any of so many ``tests``, a larger one is as rare as a normal value that lies so many ``deviations`` too high.
    """
    return chdtri(freedom, ndtr(-deviations) / tests) / freedom - 1


def rescaling(
    predictions: np.ndarray, residuals: np.ndarray, variances: np.ndarray, own: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the relative change that best explains residuals along the last axis, and its variance.

    A change in the device's noise rescales all terms alike, and one number is measured more sharply than many.
    ``own`` is the variance of predictions that were themselves measured, which would otherwise pass for signal.
    """
    information = np.maximum(((predictions**2 - own) / variances).sum(axis=-1), 1e-9)
    # Predictions that are all zero show no change, so its variance must then be large and not zero.
    variance = CORRELATION * np.maximum((predictions**2 / variances).sum(axis=-1), information) / information**2
    return ((predictions * residuals + own) / variances).sum(axis=-1) / information, variance


@dataclass(frozen=True)
class Validation:
    """Held-out points, each measured in two independent halves. Arrays are ``(points, levels, terms)``.

    Attributes:
        predictions: The surrogate's values.
        uncertainty: The variances that it claims for them.
        residuals: The mean of the two halves, less the prediction.
        scatter: Half their difference. It has the noise of the residuals, correlations included.
        noise: The variance of that noise, and of whatever else is no fault of the final surrogate.
    """

    predictions: np.ndarray
    uncertainty: np.ndarray
    residuals: np.ndarray
    scatter: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, predictions: np.ndarray, uncertainty: np.ndarray, halves: np.ndarray, noise: np.ndarray) -> Validation:
        """Build it from ``(points, 2, levels, terms)`` halves."""
        return cls(
            predictions, uncertainty, halves.mean(axis=1) - predictions, (halves[:, 0] - halves[:, 1]) / 2, noise
        )

    def select(self, columns: np.ndarray) -> Validation:
        return Validation(*(getattr(self, item.name)[:, :, columns] for item in fields(self)))

    def _correlation(self, coeffs: np.ndarray) -> float:
        """Return the factor, at least 1, by which the sum has more noise than independent terms would give it."""
        scale = np.maximum((self.scatter**2 @ coeffs**2).mean(axis=0), 1e-300)
        return max(1.0, float((((self.scatter @ coeffs) ** 2) / scale).mean()))

    def observable_error(self, coeffs: np.ndarray) -> np.ndarray:
        """Return the ``(levels,)`` mean squared error of the sum of terms, less the noise of the measurements."""
        noise = self._correlation(coeffs) * (self.noise @ coeffs**2)
        return np.maximum(((self.residuals @ coeffs) ** 2 - noise).mean(axis=0), 0)

    def error(self, coeffs: np.ndarray) -> np.ndarray:
        """Return that error summed term by term, which few points fix far better.

        It counts beyond what the surrogate claims only as far as chance does not explain it. Where the terms' errors
        clearly add up in the sum, the sum's error stands instead.
        """
        seen, claimed = ((each @ coeffs**2).mean(axis=0) for each in (self.residuals**2 - self.noise, self.uncertainty))
        expected = (self.noise + self.uncertainty).mean(axis=0) * coeffs**2
        independent = np.minimum(expected.sum(axis=1) ** 2 / (expected**2).sum(axis=1), MOST_INDEPENDENT)
        correlation = self._correlation(coeffs)
        freedom = np.maximum(independent / correlation, 1) * len(self.noise)
        chance = expected.sum(axis=1) * by_chance(freedom, SUSPECT, len(freedom))
        clear = self.level_misfits(coeffs) / correlation
        return np.max([np.clip(seen, 0, claimed), seen - chance, clear], axis=0)

    def level_misfits(self, coeffs: np.ndarray) -> np.ndarray:
        """Return :meth:`misfit` for the sum at each level alone."""
        return np.array([self.misfit(level[:, None] * coeffs) for level in np.eye(self.residuals.shape[1])])

    def misfit(self, weights: np.ndarray) -> float:
        """Return the clear error variance beyond what is claimed, for a sum with ``(levels, terms)`` weights."""
        points, errors = len(self.residuals), np.einsum("plt,lt->pt", self.residuals, weights)
        expected = np.einsum("plt,lt->t", self.noise + self.uncertainty, weights**2) / points + 1e-300
        whole = self._correlation(weights[np.argmax(np.abs(weights).sum(axis=1))]) * expected.sum()
        seen, worst = (errors**2).mean(axis=0), ((errors**2).mean(axis=0) / expected).argmax()
        for found, claimed, tests, noise_freedom in (
            ((errors.sum(axis=1) ** 2).mean(), whole, 1, points * len(weights)),
            (seen.sum(), expected.sum(), 1, None),
            (seen[worst], expected[worst], len(seen), None),
        ):
            if surprise(points * found / claimed, points, tests, noise_freedom) > ALARM:
                return float(found - claimed)
        return 0.0

    def shift(self, coeffs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``(levels,)`` RMS shift of the sum that a rescaling of all terms explains, and its noise."""
        variances = np.broadcast_to((self.noise + self.uncertainty).mean(axis=0), self.noise.shape)
        flat = (
            each.swapaxes(0, 1).reshape(each.shape[1], -1) for each in (self.predictions, self.residuals, variances)
        )
        gain, variance = rescaling(*flat)
        size = np.sqrt(((self.predictions @ coeffs) ** 2).mean(axis=0))
        # Half of the error is the surrogate's own, which is common to the points and so counts as correlation does.
        return np.abs(gain) * size, np.sqrt(CORRELATION * self._correlation(coeffs) * variance) * size


def validate(model: RidgeModel, fresh: Samples, *, fitted: bool = False) -> Validation:
    """Return how the model does on ``fresh`` samples, in which every point was measured twice.

    If the model was ``fitted`` to them too, as its last rows, each point is predicted from all the others. The variance
    that a level has beyond the best one is no error, as its fewer shots were meant to leave it less certain.
    """
    points, halves = fresh.points[::2], fresh.means.reshape(-1, 2, *fresh.means.shape[1:])
    if fitted:
        values, claimed = model.cross_validated(np.arange(len(model.data))[-len(fresh) :].reshape(-1, 2))
    else:
        values, claimed = model.values(points), model.variances(points)
    jitter = np.maximum(model.data.jitter, fresh.jitter)
    noise = fresh.variances.reshape(halves.shape).sum(axis=1) / 4 + jitter / 2
    if jitter.any():
        noise = np.maximum(noise, ((halves[:, 0] - halves[:, 1]) ** 2).mean(axis=0) / 4)
    best = (claimed - model.floor).min(axis=1, keepdims=True) + model.floor
    return Validation.of(values, best, halves, noise + claimed - best)
