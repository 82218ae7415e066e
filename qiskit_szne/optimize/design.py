"""Which points and bases tell a landscape most about its minimum."""

from __future__ import annotations

import numpy as np

from ..surrogates.ridge import inverse_root
from .landscape import Landscape
from .probes import Objective

_PASSES = 4
"""The search for the best shares makes this many passes. More would only gather the shots on fewer points."""
_CHUNK = 32
"""This many peaks are built together, taking the terms in the same order."""
_MOST_TERMS = 48
"""At most this many terms have a say in one peak, as later ones hardly ever fit."""


def _wants(landscape: Landscape, targets: np.ndarray) -> list[np.ndarray]:
    """Return, by term and feature, how much of the targets' variance would go if that weight alone were known."""
    found = []
    for own, each, coeff in zip(landscape.features.columns, landscape.posteriors, landscape.coeffs, strict=True):
        covariance = each.root @ each.root.T
        found.append(coeff**2 * ((targets[:, own] @ covariance) ** 2).sum(axis=0) / covariance.diagonal())
    return found


def peaks(
    objective: Objective, landscape: Landscape, targets: np.ndarray, backdrops: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the points ``backdrops``, each turned so that as many wanted features as possible are ±1.

    A shot shows such a feature's weight at full size, and scatters little.
    """
    monomials, columns, wants = landscape.features.monomials, landscape.features.columns, _wants(landscape, targets)
    count, points = len(monomials.angles), backdrops.copy()
    totals = np.array([each.sum() for each in wants]) + 1e-300
    marks = {}
    for start in range(0, len(points), _CHUNK):
        chunk = points[start : start + _CHUNK]
        taken = np.zeros((len(chunk), 2 * count), dtype=np.float32)
        for term in np.argsort(-np.log(totals) / 2 - rng.gumbel(size=len(totals)))[:_MOST_TERMS]:
            if term not in marks:
                used = monomials.powers[columns[term]].toarray() > 0
                marks[term] = (used & ~np.roll(used, count, axis=1)).astype(np.float32)
            free = np.roll(taken, count, axis=1) @ marks[term].T == 0
            odds = np.log(wants[term] + 1e-300) / 2 + rng.gumbel(size=free.shape)
            odds[:, 0] = -1e4  # the constant, which asks for nothing
            taken = np.maximum(taken, marks[term][np.where(free, odds, -np.inf).argmax(axis=1)])
        for i, (slopes, offset) in enumerate(monomials.angles):
            (index, slope), wanted = slopes[0], np.pi / 2 * taken[:, count + i] - offset
            now = chunk @ monomials.slopes[i]
            turn = (wanted - now + np.pi / 2) % np.pi - np.pi / 2
            chunk[:, index] += turn / slope * (taken[:, i] + taken[:, count + i])
    return objective.space.clipped(points)


def best_shares(
    objective: Objective, landscape: Landscape, targets: np.ndarray, pool: np.ndarray, shots: float
) -> np.ndarray:
    """Return ``(pool, bases)`` shot shares that minimise the summed variance of ``(count, monomials)`` ``targets``."""
    design, basis = landscape.features.monomials.at(pool), objective.grouping.basis
    scales = landscape.shot_variances(design, 0) ** -0.5
    shares = np.tile(objective.basis_sizes, (len(pool), 1))
    shares /= shares.sum()
    parts = []
    for term, own in enumerate(landscape.features.columns):
        wanted = targets[:, own]
        parts.append((design[:, own] * scales[:, term, None], objective.coeffs[term] ** 2 * wanted.T @ wanted))
    for _ in range(_PASSES):
        gains = np.zeros(shares.shape)
        for (rows, importance), each, column in zip(parts, landscape.posteriors, basis, strict=True):
            root = inverse_root(each.precision + (rows.T * (shots * shares[:, column])) @ rows)
            pulls = rows @ (root @ root.T)
            gains[:, column] += np.einsum("pf,pf->p", pulls @ importance, pulls)
        shares *= (np.maximum(gains, 0) / max(gains.max(), 1e-300) + 1e-12) ** 0.75
        shares /= shares.sum()
    return shares
