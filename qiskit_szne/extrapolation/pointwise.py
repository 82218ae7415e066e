"""Weights for each point, where the rate of decay differs too much between points for one set to serve.

A point is then fitted with its nearest neighbours. In a dense sweep they share its curve and pin down its bend, which
no single point could; far apart, it stands alone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import softmax

from .curves import Extrapolation, fit_at_rates
from .decay import DecayData
from .hypotheses import misfit_contrasts
from .significance import ALARM

_MATTERS = 0.6
"""A fit per point is worth its own noise once the model error's variance is this share of the shot noise's."""
_NEIGHBOURS = (1, 3, 6, 12, 24)
"""These neighbourhood sizes are tried, the point included. Each about halves the variance and doubles the reach."""
_RATIO_PRIOR = 0.3
"""This is the prior deviation of log(a point's rate / the pooled rate). A Trotter sweep's rates varied twofold."""
_CANCELLING = 0.1
"""Where a term's main paths cancel, paths of other rates leave this share of its usual size."""
_TRIALS = 12
"""Each neighbourhood size is tried on this many points: enough to rank the sizes, and a small part of a sweep."""


def rates_vary(factors: np.ndarray, data: DecayData, pooled: Extrapolation, sizes: np.ndarray) -> bool:
    """Return whether one set of weights has a bias that matters, for a sum with coefficients of these ``sizes``."""
    if factors[0] == factors[-1] or data.count.max() < 2:
        return False
    off, bent = (misfit_contrasts(factors, pooled.rates, tilted=tilted) for tilted in (False, True))
    tilt = np.einsum("tlc,tlm,tmc->t", off, data.gram, off) - np.einsum("tlc,tlm,tmc->t", bent, data.gram, bent)
    shares = sizes**2 * (1 - pooled.scattered)
    chance = (((off**2).sum(axis=2) - (bent**2).sum(axis=2)) * data.profile).sum(axis=1)
    clear = shares @ (tilt / chance - data.count) > ALARM * np.sqrt(2 * sizes**4 @ data.count)
    return bool(clear and shares @ pooled.model_error**2 > _MATTERS * sizes**2 @ pooled.noise(data.noise.T))


def _own_rates(factors: np.ndarray, data: DecayData, pooled: Extrapolation) -> tuple[np.ndarray, np.ndarray]:
    """Return the pooled rates times the one ratio that fits these points best, and their uncertainty."""
    logarithms = _RATIO_PRIOR * np.linspace(-3, 3, 73)
    explained = data.explained(factors, np.exp(logarithms)[:, None] * pooled.rates)
    # Near a zero of the term any rate can appear, as paths cancel. Those must not steer the fit.
    cancelling = _CANCELLING * pooled.size * np.exp(-pooled.rates * factors[0])
    trust = 1 / (1 + cancelling**2 * data.weight)
    score = explained @ trust / 2 - (logarithms / _RATIO_PRIOR) ** 2 / 2
    odds = softmax(score)
    mean = odds @ logarithms
    rates = pooled.rates * np.exp(mean)
    return rates, rates * np.sqrt(odds @ (logarithms - mean) ** 2)


def fit_pointwise(
    extrapolator: Any,
    factors: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
    shots: np.ndarray,
    distances: Callable[[int], np.ndarray],
    sizes: np.ndarray,
    pooled: Extrapolation,
) -> list[Extrapolation]:
    """Fit each point of ``(points, levels, terms)`` samples. ``distances(i)`` gives all points' distances from i."""

    def fit(point: int, count: int) -> tuple[Extrapolation, float]:
        away = distances(point)
        away[point] = -1
        near = np.argsort(away, kind="stable")[:count]
        data = DecayData.of(means[near], variances[near], shots[near])
        found = fit_at_rates(extrapolator, factors, data, *_own_rates(factors, data, pooled))
        errors = found.noise(data.noise.T * (data.count > 0)) + (found.bias * found.size) ** 2 + found.model_error**2
        return replace(found, crossing=pooled.crossing), float(sizes**2 @ errors)

    trials = np.unique(np.linspace(0, len(means) - 1, _TRIALS).round().astype(int))
    counts = [count for count in _NEIGHBOURS if count == 1 or 6 * count <= len(means)]
    best = counts[0] if len(counts) == 1 else min(counts, key=lambda count: sum(fit(i, count)[1] for i in trials))
    return [fit(point, best)[0] for point in range(len(means))]
