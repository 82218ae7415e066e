"""Extrapolating terms that decay to a limit other than zero.

Relaxation that is not twirled moves qubits towards their ground state, so a term's levels can pass through zero, or
grow. Such a term is a constant plus a few decays, which is modelled as a Gaussian process over the noise factor.
"""

from __future__ import annotations

import numpy as np

from .decay import NO_SIGNAL, DecayData

NEGLIGIBLE_RELAXATION = 0.05
"""Up to this rate the shift is linear in the noise factor, so that the usual curves extrapolate it away."""
_PARTS, _AMPLITUDES = np.array([0.0, 0.5, 1.0, 1.4]), np.array([1.0, 1.0, 1.5, 0.5])
"""These are the rates of the decays over the term's own, and their sizes. A Z that relaxes from -1 to 1 has a size of
2, a product of two has parts at half its rate, and T1 wanders by about 40% between calibrations."""
_RATES = np.geomspace(1e-4, NO_SIGNAL, 256)
"""These decays to the lowest level are tried, as exponents: from a straight line to a decay that leaves 3%."""
_UNEXPLAINED = 0.05
"""One rate may leave this share of the levels' squared curvature unexplained, as a term's qubits differ."""


def fit_limit(factors: np.ndarray, data: DecayData, expected: np.ndarray) -> tuple[np.ndarray, ...]:
    """Fit ``a + b exp(-k λ)`` to each term, with one k for all points.

    Returns:
        Whether that explains the levels, and the k nearest to ``expected`` that is within two deviations of the best.
        Where none is expected the levels' slope stands in, since a relaxing term is about 1 away from its limit.
        Last comes the k to judge errors by, which lies halfway to the best one if that is faster.
    """
    centred = factors - factors.mean()
    slopes = np.sqrt(np.einsum("l,tlm,m->t", centred, data.gram, centred).clip(0) / np.maximum(data.weight, 1e-300))
    expected = np.where(expected > 0, expected, slopes / (centred @ centred))
    if (spare := len(factors) - 2) < 1:
        return np.ones(len(expected), dtype=bool), expected, expected
    rates = _RATES / factors[0]
    design = np.stack(np.broadcast_arrays(1.0, np.expm1(-np.outer(rates, centred))), axis=2)
    contrasts = np.linalg.qr(design, mode="complete")[0][:, :, 2:]
    off = contrasts @ contrasts.mT
    # These are χ², so a curve that fits leaves one for each point and spare level.
    misfits = spare * np.einsum("klm,tlm->tk", off, data.gram) / np.einsum("kll,tl->tk", off, data.profile)
    best, chance = misfits.min(axis=1), spare * data.count
    fits = best <= chance + 4 * np.sqrt(2 * chance) + _UNEXPLAINED * misfits[:, 0]
    allowed = misfits <= best[:, None] + 4
    lowest, highest = rates[allowed.argmax(axis=1)], rates[::-1][allowed[:, ::-1].argmax(axis=1)]
    found = np.where(fits, np.clip(expected, lowest, highest), expected)
    return fits, found, (found + np.clip(rates[misfits.argmin(axis=1)], found, _PARTS[-1] * found)) / 2


def _decays(factors: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return the ``(terms, factors, parts)`` values of the decays that a term is a random sum of."""
    return _AMPLITUDES * np.exp(-rates[:, None, None] * np.outer(factors, _PARTS))


def relaxing_weights(factors: np.ndarray, rates: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the ``(terms, levels)`` weights of least error, for the ``(terms, levels)`` variances ``noise``."""
    decays = _decays(factors, rates)
    covariances = decays @ decays.mT + noise[:, :, None] * np.eye(len(factors))
    return np.linalg.solve(covariances, decays @ _AMPLITUDES[:, None])[:, :, 0]


def relaxing_errors(factors: np.ndarray, rates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the ``(terms,)`` root mean square error of ``(terms, levels)`` weights, apart from shot noise."""
    return np.linalg.norm(np.einsum("tl,tlp->tp", weights, _decays(factors, rates)) - _AMPLITUDES, axis=1)
