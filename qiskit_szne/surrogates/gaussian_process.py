"""Gaussian-process regression on few points, averaged over kernels and amplitudes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular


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
