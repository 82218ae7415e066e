"""Sums of many trigonometric monomials at many points, with their gradients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..surrogates.features import Angle, AngleTable, Monomial

_TINY = 1e-7
"""A cosine or sine is kept this far from zero, so that it can be divided out of a product."""
_DENSE = 128
"""Up to this many cosines and sines, dense matrix products are quicker than sparse ones."""
_NOTHING = -60.0
"""Logarithms are raised to at least this value, as single precision turns slow below it."""


class Monomials:
    """Products of cosines and sines, each scaled to a largest value of 1 and evaluated as a sum of logarithms.

    Attributes:
        powers: The ``(monomials, 2 * angles)`` exponents of all the cosines, and then of all the sines.
        slopes: The ``(angles, parameters)`` derivatives of the angles.
    """

    def __init__(self, monomials: Sequence[Monomial], parameters: int) -> None:
        self.angles: list[Angle] = sorted({angle for monomial in monomials for angle, _ in monomial})
        number, count = {angle: i for i, angle in enumerate(self.angles)}, len(self.angles)
        cells = [(row, number[angle] + count * sine) for row, each in enumerate(monomials) for angle, sine in each]
        places = np.array(cells, dtype=int).reshape(-1, 2).T
        self.powers = sparse.csr_array((np.ones(len(cells)), tuple(places)), (len(monomials), 2 * count))
        self._table = AngleTable(self.angles)
        powers = self.powers.toarray() if 2 * count <= _DENSE else self.powers
        self._powers: dict[type, Any] = {kind: powers.astype(kind) for kind in (np.float32, np.float64)}
        self.slopes = self._table.to_parameters(np.eye(count), parameters)
        own = self.powers.tocoo()
        both = (self.powers[:, :count] + self.powers[:, count:])[own.row, own.col % max(count, 1)]
        self._peaks = np.bincount(own.row, own.data / 2 * np.log(own.data / both), len(monomials))

    def _at(self, points: np.ndarray, kind: type = np.float64) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(monomials, points)`` values, and the factors' ``(2 * angles, points)`` logarithmic derivatives."""
        angles = self._table.at(points).T
        waves = np.vstack([np.cos(angles), np.sin(angles)])
        waves, powers = np.where(np.abs(waves) < _TINY, _TINY, waves), self._powers[kind]
        cosines, sines = np.split(waves, 2)
        values = powers @ np.log(np.abs(waves)).astype(kind)
        values -= self._peaks[:, None].astype(kind)
        np.exp(np.maximum(values, _NOTHING, out=values), out=values)
        odd = (powers @ (waves < 0).astype(kind)).astype(np.int16) & 1
        values *= 1 - 2 * odd
        return values, np.vstack([-sines / cosines, cosines / sines])

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(points, monomials)`` values."""
        return self._at(points)[0].T

    def sums(self, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums' values and gradients for ``(monomials, 1 or points)`` weights, in the weights' precision."""
        values, ratios = self._at(points, weights.dtype.type)
        values *= weights
        by_cosine, by_sine = np.split(self._powers[weights.dtype.type].T @ values * ratios, 2)
        return values.sum(axis=0), (by_cosine + by_sine).T @ self.slopes

    def gradients(self, point: np.ndarray) -> np.ndarray:
        """Return the ``(monomials, parameters)`` derivatives at one point."""
        values, ratios = self._at(point[None])
        return values * (self.powers @ (ratios * np.vstack([self.slopes, self.slopes])))
