"""What a ridge surrogate's features leave out, as a Gaussian process whose size the data set.

The residual of an observable is ``g(x) v(λ)``. A hypothesis gives the kernel and the variance of g, and the shape v
over the noise factors. Each hypothesis counts by how well it explains what the ridge fit leaves, so the error bar also
holds a misfit that is too faint for any test to prove. ``python -m benchmarks misfit`` shows what the priors buy.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import combinations_with_replacement, count, islice, product
from typing import Any

import numpy as np
from scipy.special import softmax

from ..cache import Cache
from ..shots.samples import CAUTIOUS_VARIANCE
from .domain import Domain
from .features import span
from .ridge import RidgeModel

_WAVES = 24
"""The kernels use this many of the slowest waves. Training has too few points to tell faster ones from white noise."""
_BANDWIDTHS = (2.0, 4.0, 8.0)
"""The smooth kernels have these bandwidths, in harmonics of the domain. They are averaged, so doubling will do."""
_VARIANCES = 2.0 ** np.arange(5, 25)
"""These variances of g are tried, over that of the mean of all data. A smaller one is lost in the ridge's error."""
LEAST_FREEDOM = 8
"""The residuals need this many degrees of freedom, which fix their own noise to within a half."""
WIDENING = 0.14
"""The prior adds this share to the ridge's variance when the residuals are just as large as their noise.

Chance adds some more, so error bars grow by 10 to 30% where the features are right.
"""
_OUT_OF_SAMPLE = 1.5
"""The residual's variance counts this many times. It is larger away from the samples, as features were chosen to fit
them, and two deviations cover less of a narrow bump than of a wave."""
_ODDS_OF_GROWTH = 0.05
"""These are the prior odds of a residual that grows with λ, as a gate's error does, to one from a missing feature.

Extrapolation removes the first kind. Few shots cannot tell the two apart, so the error bar assumes the second.
"""


def residual_covariance(
    model: RidgeModel,
    domain: Domain,
    coeffs: np.ndarray,
    rate: float,
    weights: np.ndarray,
    variance: float,
    shared: Cache[Any] | None = None,
) -> np.ndarray:
    """Return the ``(levels, levels)`` posterior mean of an observable's squared residual, averaged over the samples.

    Args:
        coeffs: The observable's coefficient of each of the model's terms.
        rate: The observable's rate of decay.
        weights: The ``(levels,)`` weights of its extrapolation.
        variance: The mean variance that the ridge alone gives its zero-noise value.
        shared: A cache for the kernels of many observables. The rows then count by their shots alone.
    """
    factors, rows = model.prior.factors, model.data.complete
    blocks = [block for block in model.features.blocks if coeffs[block.columns].any()]
    if rows.sum() < LEAST_FREEDOM or not variance:
        return np.zeros((len(factors), len(factors)))
    points, seen = model.data.points[rows], model.residuals[rows]
    single = model.data.expected_variances(model.data.means[rows] - seen, CAUTIOUS_VARIANCE)
    precisions = (1 / ((single / model.data.shots[rows] + model.data.jitter) @ coeffs**2)).sum(axis=1)
    precisions = precisions if shared is None else model.data.shots[rows].min(axis=2).sum(axis=1)
    scales = np.sqrt(precisions / precisions.sum())
    kernels = partial(_kernels, points, scales, domain)
    modes, spectra, priors = kernels() if shared is None else shared.get((rows.tobytes(), scales.tobytes()), kernels)

    def coordinates(functions: np.ndarray) -> np.ndarray:
        return np.hstack([functions @ modes, functions])

    residuals, free = np.zeros((len(factors), len(points))), np.ones(sum(map(len, spectra)))
    for block in blocks:
        known, own = span(model.designs(block, points)[0] * scales[:, None]), coeffs[block.columns]
        left = (seen[:, :, block.columns] @ own).T * scales
        residuals += left - left @ known @ known.T
        free -= (coordinates(known.T) ** 2).sum(axis=0) * (own @ own) / (coeffs @ coeffs)
    free_rows = free[-len(points) :]
    if free_rows.sum() < LEAST_FREEDOM or not residuals.any(axis=1).all():
        return np.zeros((len(factors), len(factors)))
    # The residuals show each level's noise with the correlation between terms, which training does not measure.
    noise = np.sqrt((residuals**2).sum(axis=1) / free_rows.sum())
    shapes = np.exp(-rate * factors) * np.array([np.ones(len(factors)), factors])
    shapes /= np.linalg.norm(shapes / noise, axis=1, keepdims=True)
    squares = np.vstack([coordinates(shapes / noise**2 @ residuals) ** 2, free])
    evidence, powers = _weigh(spectra, squares, free, free_rows.sum() * len(factors))
    evidence += np.log(priors).repeat(len(_VARIANCES))
    # The last row holds what noise alone would give. It sets the prior odds that the features are complete.
    odds, allowed = np.exp(evidence[-1]), WIDENING * variance / max((weights @ shapes[0]) ** 2, 1e-300)
    complete = max(odds @ powers[-1] / allowed - odds.sum(), 1e-300)
    posterior = softmax(np.append(evidence[:-1] + np.log([[1.0], [_ODDS_OF_GROWTH]]), np.log(complete)))
    power = (posterior[:-1].reshape(len(shapes), -1) * powers[:-1]).sum(axis=1)
    # The fit follows part of the residual at its own points, and is off by as much elsewhere.
    return (shapes.T * power) @ shapes / (free_rows @ scales**2)


def _kernels(points: np.ndarray, scales: np.ndarray, domain: Domain) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """Return the ``(rows, modes)`` modes of the smooth kernels side by side, and each kernel's spectrum and odds.

    There are kernels on all parameters, one on each alone, as the error of one gate would be, and white noise.
    """
    parameters = points.shape[1]
    # A bounded parameter spans half a period, so that the values at its two ends are free to differ.
    slowest = np.where(domain.periodic, 2, 1) * np.pi / np.maximum(domain.highs - domain.lows, 1e-9)

    def modes(harmonics: np.ndarray, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
        sizes = np.sqrt(softmax(-((np.abs(harmonics).sum(axis=1) / bandwidth) ** 2) / 2))
        waves = np.exp(1j * points @ (harmonics * slowest).T) * scales[:, None] * sizes
        left, values, _ = np.linalg.svd(waves.view(float), full_matrices=False)
        return left, values**2

    joint, middle = np.array(list(islice(_harmonics(parameters), _WAVES))), _BANDWIDTHS[1]
    axes = np.eye(parameters) if 1 < parameters <= _WAVES else np.zeros((0, parameters))
    smooth = [modes(joint, each) for each in _BANDWIDTHS]
    smooth += [modes(np.outer(np.arange(1, 2 * middle), axis), middle) for axis in axes]
    odds = np.array([*[1] * len(_BANDWIDTHS), *[len(_BANDWIDTHS) / parameters] * len(axes), 1])
    # White noise has a mode for each row.
    return np.hstack([each for each, _ in smooth]), [*(each for _, each in smooth), scales**2], odds


def _weigh(
    spectra: list[np.ndarray], squares: np.ndarray, free: np.ndarray, freedom: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each hypothesis's log-likelihood over that of no residual, and the mean square of g under it.

    Args:
        squares: ``(cases, modes)`` squared coordinates of the residuals, in units of their noise.
        free: ``(modes,)`` the share of each mode that the features leave.
        freedom: The residuals' degrees of freedom over all levels.
    """
    ends, evidence, powers = np.cumsum([len(spectrum) for spectrum in spectra])[:-1], [], []
    for spectrum, kept, seen in zip(spectra, np.split(free, ends), np.hsplit(squares, ends), strict=True):
        signal = np.outer(_VARIANCES, spectrum)
        gain = signal / (1 + signal)
        # The noise is scaled to what each hypothesis leaves unexplained, so the likelihood is Student's.
        scale = np.maximum(1 - seen @ gain.T / freedom, 1e-12)
        evidence.append(-(np.log1p(signal) @ kept + freedom * np.log(scale)) / 2)
        powers.append(seen @ gain.T**2 + scale * (gain @ kept))
    return np.hstack(evidence), _OUT_OF_SAMPLE * np.hstack(powers)


def _harmonics(parameters: int) -> Iterator[np.ndarray]:
    """Yield the ``(parameters,)`` whole numbers of every wave once, the slowest first."""
    for degree in count(1):
        for chosen in map(Counter, combinations_with_replacement(range(parameters), degree)):
            for signs in product((1, -1), repeat=len(chosen) - 1):
                yield np.bincount(list(chosen), np.multiply((1, *signs), list(chosen.values())), parameters)
