"""How a surrogate did on points that took no part in fitting it."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import chdtri

from .ridge import RidgeModel
from .training_samples import TrainingSamples

_FALSE_ALARM = 2e-4
"""A test has this chance of a false alarm. Each level and observable has one, and an alarm has later calls measured."""
_BY_CHANCE = 2.5
"""With no fault, one level in fifty has a mean squared error this many standard deviations too high."""
_MOST_LOOKS = 4
"""At most this many terms count as independent, as terms share their shots."""
_SMALL_LEVERAGE = 0.3
"""If a point's share in its own prediction is below this, the fit cannot hide a misfit by following that point."""


@dataclass(frozen=True)
class Validation:
    """Held-out points, each measured in two independent halves. Arrays are ``(points, levels, terms)``.

    Attributes:
        predictions: The surrogate's values.
        uncertainty: The variances that it claimed for them.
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
    def of(
        cls,
        predictions: np.ndarray,
        uncertainty: np.ndarray,
        halves: np.ndarray,
        noise: np.ndarray,
        jittery: np.ndarray | bool = False,
    ) -> Validation:
        """Build it from ``(points, 2, levels, terms)`` halves. At ``jittery`` levels their scatter gives the noise."""
        scatter = (halves[:, 0] - halves[:, 1]) / 2
        noise = np.where(np.reshape(jittery, (-1, 1)), np.maximum(noise, (scatter**2).mean(axis=0)), noise)
        return cls(predictions, uncertainty, halves.mean(axis=1) - predictions, scatter, noise)

    def extended(self, other: Validation) -> Validation:
        return Validation(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    def select(self, columns: np.ndarray) -> Validation:
        return Validation(*(getattr(self, item.name)[:, :, columns] for item in fields(self)))

    def correlation(self, coeffs: np.ndarray) -> float:
        """Return the factor, at least 1, by which the sum has more noise than independent terms would give it."""
        apart = self.scatter**2 @ coeffs**2
        scale = np.maximum(apart.mean(axis=0), 1e-300)
        return max(1.0, float((((self.scatter @ coeffs) ** 2) / scale).mean()))

    def observable_error(self, coeffs: np.ndarray) -> np.ndarray:
        """Return the ``(levels,)`` mean squared error of the sum of terms, less the noise of the measurements."""
        noise = self.correlation(coeffs) * (self.noise @ coeffs**2)
        return np.maximum(((self.residuals @ coeffs) ** 2 - noise).mean(axis=0), 0)

    def error(self, coeffs: np.ndarray) -> np.ndarray:
        """Return the ``(levels,)`` mean squared error less noise, summed term by term, which few points fix far better.

        Where the terms' errors clearly add up in the sum, the sum's error stands instead.
        """
        termwise = np.maximum(((self.residuals**2 - self.noise) @ coeffs**2).mean(axis=0), 0)
        return np.maximum(termwise, self.level_misfits(coeffs)[1])

    def pooled_error(self, coeffs: np.ndarray) -> np.ndarray:
        """Return :meth:`error` for levels with few shots: an error within chance of their mean counts as that mean."""
        errors, noise = self.error(coeffs), (self.noise + self.uncertainty).mean(axis=0) * coeffs**2
        looks = np.minimum(noise.sum(axis=1) ** 2 / (noise**2).sum(axis=1), _MOST_LOOKS)
        chance = noise.sum(axis=1) * np.sqrt(2 / (looks * len(self.noise)))
        mean = np.average(errors, weights=chance**-2)
        return np.maximum(np.minimum(errors, mean), errors - _BY_CHANCE * chance)

    def level_misfits(self, coeffs: np.ndarray) -> np.ndarray:
        """Return the ``(2, levels)`` results of :meth:`misfit` for the sum at each level alone."""
        return np.array([self.misfit(level[:, None] * coeffs) for level in np.eye(self.residuals.shape[1])]).T

    def misfit(self, weights: np.ndarray) -> tuple[float, float]:
        """Return the error variance beyond what the surrogate claims, for a sum with ``(levels, terms)`` weights.

        It is zero unless chance cannot explain it. The second value is the first without the correlation
        of the noise, to set against the variance of independent terms.
        """
        points = len(self.residuals)
        errors = np.einsum("plt,lt->pt", self.residuals, weights)
        expected = np.einsum("plt,lt->t", self.noise + self.uncertainty, weights**2) / points
        limit = chdtri(points, _FALSE_ALARM) / points
        correlation = self.correlation(weights[np.argmax(np.abs(weights).sum(axis=1))])
        whole, whole_expected = (errors.sum(axis=1) ** 2).mean(), correlation * expected.sum()
        if whole > 1.25 * limit * whole_expected:
            return whole - whole_expected, (whole - whole_expected) / correlation
        seen = (errors**2).mean(axis=0)
        clear = seen > chdtri(points, _FALSE_ALARM / len(seen)) / points * expected
        excess = (seen - expected).sum() if seen.sum() > limit * expected.sum() else (seen - expected)[clear].sum()
        return float(excess), float(excess)

    def gain_error(self, coeffs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``(levels,)`` RMS shift of the sum that a common rescaling of all terms explains, and its noise.

        A change in the device's noise does just that, and one number is measured more sharply than many.
        """
        variance = (self.noise + self.uncertainty).mean(axis=0)
        weighted = self.predictions / variance
        information = np.maximum((weighted * self.predictions).sum(axis=(0, 2)), 1e-300)
        gain = (weighted * self.residuals).sum(axis=(0, 2)) / information
        # Half of the error is the surrogate's own, which is common to the points; hence the margin.
        noise = 1.5 * np.sqrt(self.correlation(coeffs) / information)
        size = np.sqrt(((self.predictions @ coeffs) ** 2).mean(axis=0))
        return np.abs(gain) * size, noise * size


def shared_misfit(residuals: np.ndarray, weights: np.ndarray, deviations: float) -> float:
    """Return the mean square of what ``(levels, rows)`` residuals have in common; zero below so many ``deviations``.

    Noise is independent between levels, however it is correlated between terms, while a missing feature
    shows in all of them. So this finds a misfit that is small in every term and adds up in their sum.
    """
    levels = len(residuals)
    if levels < 2:
        return 0.0
    scaled = residuals * np.sqrt(weights)
    products = (scaled.sum(axis=0) ** 2 - (scaled**2).sum(axis=0)) / (levels * (levels - 1))
    common = (weights @ products) / (weights @ weights)
    noise = max((scaled**2).mean() - common * weights.mean(), (scaled**2).mean() / 4)
    spread = noise / np.sqrt(levels * (levels - 1) / 2 * (weights @ weights))
    # Where terms are near ±1 the noise is far smaller than elsewhere, and the other points then count for more.
    pairs = ((scaled**2).sum(axis=0) ** 2 - (scaled**4).sum(axis=0)) * 2 / (levels * (levels - 1)) ** 2
    spread = max(spread, np.sqrt(weights**2 @ pairs) / (weights @ weights))
    return float(common) if common > deviations * spread else 0.0


def validate(
    model: RidgeModel, fresh: TrainingSamples, jitter: np.ndarray, refitted: RidgeModel | None = None
) -> Validation:
    """Return how the model does on ``fresh`` data, in which every point was measured twice.

    If the model was then ``refitted`` to those data too, the variance that this removes no longer counts as error.
    """
    points, halves = fresh.points[::2], fresh.means.reshape(-1, 2, *fresh.means.shape[1:])
    noise = fresh.variances.reshape(halves.shape).sum(axis=1) / 4 + jitter / 2
    validation = Validation.of(*model.predict_terms(points), halves, noise, np.any(jitter, axis=1))
    data = (refitted or model).data
    if refitted is not None:
        means, variances = refitted.predict_terms(points)
        remaining = np.minimum(variances - refitted.floor + model.floor, validation.uncertainty)
        leverage = np.minimum((variances - refitted.floor) / validation.noise, 2 * _SMALL_LEVERAGE)
        if data.uneven and leverage.mean() < _SMALL_LEVERAGE:
            # A small draft errs alike at all points, which would look like a misfit. The refit has mended that.
            residuals = (halves.mean(axis=1) - means) / np.sqrt(1 - leverage)
            fitted = leverage * validation.noise
            validation = Validation(
                means, fitted + model.floor, residuals, validation.scatter, validation.noise - fitted
            )
        else:
            validation = _excused(validation, remaining)
    if not data.uneven:
        return validation
    given = data.shares.mean(axis=(0, 2))[:, None]  # a level with few shots is meant to be less certain
    return _excused(validation, model.floor + (validation.uncertainty - model.floor) * given / given.max())


def _excused(validation: Validation, uncertainty: np.ndarray) -> Validation:
    """Return the validation with only ``uncertainty`` left as claimed variance, and the rest taken for noise."""
    return replace(validation, uncertainty=uncertainty, noise=validation.noise + validation.uncertainty - uncertainty)
