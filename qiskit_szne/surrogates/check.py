"""The check on fresh data: whether measurements miss their predictions by more than chance explains.

Validation, the spot checks on an optimiser's path and the refutation of a search's surrogate all use this test.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from ..extrapolation.significance import ALARM, MOST_INDEPENDENT, SUSPECT, by_chance, surprise
from ..shots.samples import Samples
from .ridge import RidgeModel

HELD_OUT_POINTS = 32
"""This many points are held out under a given threshold, which fixes a mean squared error to within a quarter."""
CORRELATION = 1.5
"""Terms of one basis share their shots, which multiplies the variance of a sum over them by about this."""
_VAGUE = 4.0
"""A forecast with this many times a sample's variance is not checked by that sample alone."""


def fresh_surprise(
    seen: Samples, coeffs: np.ndarray, correlations: np.ndarray, expected: np.ndarray, covariance: np.ndarray, sums: int
) -> float:
    """Return how surprising the lowest level of a sum is in fresh rows, if so many ``sums`` are checked.

    It takes the larger of two standardised residuals: that of the worst row, and that of a shift in all rows, which
    many rows of few shots show long before any one does.

    Args:
        correlations: The ``(rows,)`` factors by which the terms' correlations scale the noise. The largest that
            is possible stands in for one that is NaN.
        expected, covariance: The forecast of the rows, and the covariance of its errors.
    """
    missed, claimed = seen.means[:, 0] @ coeffs - expected, covariance.diagonal()
    noise, by_shots = seen.variances[:, 0] @ coeffs**2 * correlations, 1 / seen.shots[:, 0] @ coeffs**2
    noise = np.where(np.isnan(noise), (np.sqrt(seen.variances[:, 0]) @ np.abs(coeffs)) ** 2, noise)
    # Weights from the variances that were seen would favour the rows whose noise happens to point towards ±1.
    weights = np.linalg.solve(covariance + np.diag(by_shots * noise.sum() / by_shots.sum()), np.ones(len(missed)))
    # Few shots may all agree by chance. Agresti and Coull's interval allows for that at the size of an alarm.
    agreeing = 2 * ALARM**2 / seen.shots[:, 0] ** 2 @ coeffs**2
    together = weights @ covariance @ weights + weights**2 @ (noise + agreeing / len(missed))
    # A forecast that claims too little to be refuted has tails that its variance does not describe.
    alone = (missed**2 / (claimed + noise + agreeing))[claimed < _VAGUE * (noise + agreeing)]
    tests = 2 * sums
    return max(
        surprise((weights @ missed) ** 2 / together, tests=tests),
        surprise(alone.max(initial=0), tests=tests * max(len(alone), 1)),
    )


def term_surprise(seen: Samples, coeffs: np.ndarray, expected: np.ndarray, claimed: np.ndarray, sums: int) -> float:
    """Return how surprising the terms' lowest levels are, averaged over fresh rows, if so many ``sums`` are checked.

    A change that hardly moves a sum, as its terms' changes cancel, shows here. ``expected`` and ``claimed`` are the
    ``(rows, terms)`` forecasts and their variances, whose errors are taken to be common to the rows.
    """
    noise = np.maximum(seen.variances[:, 0], seen.shot_variances[:, 0].mean(axis=0) / seen.shots[:, 0])
    weights = 1 / (claimed * len(seen) + 1 / seen.shots[:, 0])
    weights /= weights.sum(axis=0)
    missed = (weights * (seen.means[:, 0] - expected)).sum(axis=0)
    agreeing = 2 * ALARM**2 * (weights**2 / seen.shots[:, 0]).sum(axis=0) ** 2
    variances = (
        (weights * np.sqrt(claimed)).sum(axis=0) ** 2 + (weights**2 * noise).sum(axis=0) + agreeing
    ) * coeffs**2
    freedom = min(variances.sum() ** 2 / (variances**2).sum(), MOST_INDEPENDENT)
    return surprise(freedom * (missed**2 @ coeffs**2) / variances.sum(), freedom, sums)


def rescaling(predictions: np.ndarray, residuals: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the relative change that best explains residuals along the last axis, and its variance.

    A change in the device's noise rescales all terms alike, and one number is measured more sharply than many.
    The predictions must be independent of the residuals' noise.
    """
    information = (predictions**2 / variances).sum(axis=-1) + 1e-9
    return (predictions * residuals / variances).sum(axis=-1) / information, CORRELATION / information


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
