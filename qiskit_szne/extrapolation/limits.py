"""The zero-noise limit of a reference. It has one Pauli path, so under Pauli noise its levels lie on an exponential."""

from __future__ import annotations

import numpy as np

from .decay import NO_SIGNAL, STEPS, VARIANCE_FLOOR
from .uncertainty import WIDEST_ERROR


def limit_weights(factors: np.ndarray, curves: np.ndarray, variances: np.ndarray, bend: float) -> np.ndarray:
    """Return ``(readings, levels + 1)`` weights that take the levels near ``curves`` to the logarithm of their limit.

    The last column is the error that remains because the logarithm may bend, by ``bend`` times the rate's square.
    """
    if factors[0] == factors[-1]:
        weights = curves / variances
        return np.pad(weights / (weights * curves).sum(axis=1, keepdims=True), [(0, 0), (0, 1)])
    rates = np.log(curves[:, :1] / curves[:, -1:]) / (factors[-1] - factors[0])
    design = np.stack([curves, curves * factors, curves * bend * (rates * factors) ** 2 / 2], axis=2)
    prior = np.tile(np.diag([0, 1 / NO_SIGNAL**2, 1]), (len(curves), 1, 1))  # It keeps a lone level from fixing a rate.
    solved = np.linalg.pinv(np.concatenate([design / np.sqrt(variances)[:, :, None], prior], axis=1))[:, 0]
    return np.column_stack([solved[:, :-3] / np.sqrt(variances), np.hypot(*solved[:, -2:].T)])


def zero_noise_limits(
    factors: np.ndarray, means: np.ndarray, variances: np.ndarray, shots: np.ndarray, bend: float, scatter: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the limits of readings that should give 1, their variances, and the weights of their levels.

    The arrays are ``(readings, levels)``, and a level without shots was not measured. A shot has at least the variance
    ``scatter`` beyond that of its outcome.

    Near 1, a mean that is high by chance also has a small variance, so weights by measured variances would make up a
    bias. Each reading's variances are instead those of the best curve that ends at the limit of all readings together.
    """
    means, counts = np.nan_to_num(means), np.maximum(shots, 1)
    extra = np.nan_to_num(variances) * shots - (1 - means**2) * (shots > 0)
    by_level = extra.sum(axis=0) / np.maximum((shots > 0).sum(axis=0), 1)
    extra = np.maximum(np.maximum(by_level, scatter), np.average(extra, 1, shots)[:, None])
    decays = np.exp(-np.outer(NO_SIGNAL / factors[0] * np.linspace(0, 1, STEPS) ** 2, factors))
    ups, common = shots * (1 + means.clip(-1, 1)), 1.0
    for _ in factors if factors[0] < factors[-1] else factors[:1]:
        trials = common * decays
        outcomes = trials.clip(max=1 - VARIANCE_FLOOR)
        curves = trials[(ups @ np.log1p(outcomes).T + (2 * shots - ups) @ np.log1p(-outcomes).T).argmax(axis=1)]
        # Shots that all agree do not prove a variance of zero: two flips may have gone unseen.
        noise = np.maximum((np.maximum(1 - curves**2, 0) + extra + 8 / counts) / counts, VARIANCE_FLOOR)
        noise = np.where(shots > 0, noise, 1 / VARIANCE_FLOOR)
        weights = limit_weights(factors, curves, noise, bend) * (common if factors[0] < factors[-1] else curves[:, :1])
        limits = (weights[:, :-1] * np.where(shots > 0, means, curves)).sum(axis=1)
        errors = (weights[:, :-1] ** 2 * noise).sum(axis=1) + weights[:, -1] ** 2
        common = max(1 + ((limits - 1) / errors).sum() / ((1 / errors).sum() + WIDEST_ERROR**-4), WIDEST_ERROR**2)
    return limits, errors, weights[:, :-1]


def level_shares(factors: np.ndarray, rate: float, shots: float, bend: float) -> np.ndarray:
    """Return each level's share of a reference's ``shots`` that fixes its limit best, by Neyman's rule."""
    curve, shares = np.exp(-rate * factors), np.full(len(factors), 1 / len(factors))
    for _ in range(4 * len(factors)):
        variances = np.maximum((1 - curve**2) / (shots * shares + VARIANCE_FLOOR), VARIANCE_FLOOR)
        shares = np.abs(limit_weights(factors, curve[None], variances[None], bend)[0, :-1]) * np.sqrt(1 - curve**2)
        shares /= shares.sum()
    return shares
