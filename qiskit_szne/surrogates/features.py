"""Trigonometric monomials of affine angles."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..paulis import padded

Angle = tuple[tuple[tuple[int, float], ...], float]
"""An angle that is affine in the parameters, as ``(((parameter, slope), ...), offset)``."""

Factor = tuple[Angle, bool]
"""The cosine of an angle or, if the flag is set, its sine."""

Monomial = tuple[Factor, ...]
"""A product of sorted factors. The empty one is the constant."""
Shifts = Mapping[Angle, np.ndarray]
"""The ``(levels,)`` offsets that the device adds to each angle."""

_DENSE = 128
"""Up to this many rows or columns, a dense product is quicker than a sparse one."""


def compact(matrix: sparse.sparray) -> np.ndarray | sparse.csr_array:
    """Return the matrix in the form that multiplies more quickly."""
    return matrix.toarray() if min(matrix.shape) <= _DENSE else sparse.csr_array(matrix)


def path_count(monomial: Monomial) -> float:
    """Return about how many paths can share a monomial: cos(10x) holds cos⁶x sin⁴x with the weight 210."""
    powers = Counter(monomial)
    ways = math.prod(math.comb(n + powers[angle, False], n) for (angle, sine), n in powers.items() if sine)
    return float(min(ways, 10**8))


def shifted(monomials: Sequence[Monomial], shifts: Shifts, level: int) -> tuple[Monomial, ...]:
    """Return the monomials with one level's offsets added to their angles."""
    moved = {angle: (angle[0], angle[1] + float(offsets[level])) for angle, offsets in shifts.items()}
    return tuple(tuple((moved.get(angle, angle), sine) for angle, sine in monomial) for monomial in monomials)


def span(design: np.ndarray) -> np.ndarray:
    """Return a ``(rows, rank)`` orthonormal basis of the features in a ``(rows, features)`` design."""
    left, values, _ = np.linalg.svd(design, full_matrices=False)
    return left[:, values > 1e-8 * values[0]]


class AngleTable:
    """A list of angles, arranged to be evaluated at many points at once."""

    def __init__(self, angles: Sequence[Angle]) -> None:
        self._index = padded([[index for index, _ in slopes] for slopes, _ in angles], 0)
        self._slope = padded([[slope for _, slope in slopes] for slopes, _ in angles], 0.0)
        self._offset = np.array([offset for _, offset in angles], dtype=float)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(points, angles)`` values of the angles."""
        if not points.shape[1]:
            return np.tile(self._offset, (len(points), 1))
        return (points[:, self._index] * self._slope).sum(axis=2) + self._offset

    def to_parameters(self, derivatives: np.ndarray, count: int) -> np.ndarray:
        """Return the ``(points, count)`` derivatives by the parameters, given those by the angles."""
        result = np.zeros((count, len(derivatives)))
        np.add.at(result, self._index, derivatives.T[:, None, :] * self._slope[:, :, None])
        return result.T


class FeatureSet:
    """A list of monomials to be evaluated at many points. ``shifts``, where given, are added to ``angles``."""

    def __init__(self, monomials: Sequence[Monomial]) -> None:
        number: dict[Angle, int] = {}
        rows = [
            [2 * number.setdefault(angle, len(number)) + sine for angle, sine in monomial] for monomial in monomials
        ]
        self.angles = list(number)
        self.table = AngleTable(self.angles)
        self._factors = padded(rows, 2 * len(number))

    def __len__(self) -> int:
        return len(self._factors)

    def _waves(self, points: np.ndarray, shifts: np.ndarray | float) -> np.ndarray:
        """Return each angle's cosine and sine side by side, then those of a zero angle as padding."""
        angles = np.zeros((len(points), len(self.angles) + 1))
        angles[:, :-1] = self.table.at(points) + shifts
        return np.exp(1j * angles).view(float)

    def at(self, points: np.ndarray, shifts: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the ``(points, monomials)`` values of the monomials."""
        waves = self._waves(points, shifts)
        values = waves[:, self._factors[:, 0]]
        for column in self._factors.T[1:]:
            values *= waves[:, column]
        return values

    @cached_property
    def powers(self) -> sparse.csr_array:
        """The ``(monomials, 2 × angles)`` exponents of each angle's cosine and sine, side by side."""
        rows, places = np.nonzero(self._factors < 2 * len(self.angles))
        cells = rows, self._factors[rows, places]
        return sparse.csr_array((np.ones(len(rows)), cells), (len(self), 2 * len(self.angles)))

    @cached_property
    def _compact_powers(self) -> dict[type, Any]:
        return {kind: compact(self.powers).astype(kind) for kind in (np.float32, np.float64)}

    def _with_ratios(self, points: np.ndarray, shifts: np.ndarray | float, kind: type) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(monomials, points)`` values, and the factors' ``(2 × angles, points)`` logarithmic derivatives.

        A product is a sum of logarithms here, so that one matrix product serves monomials of any length. Each factor is
        kept a rounding error away from zero, so that it can be divided out again.
        """
        limits, powers = np.finfo(kind), self._compact_powers[kind]
        waves = self._waves(points, shifts)[:, :-2].T
        waves = np.where(np.abs(waves) < limits.eps, limits.eps, waves)
        values = powers @ np.log(np.abs(waves)).astype(kind)
        np.exp(np.maximum(values, np.log(limits.tiny) * 2 / 3, out=values), out=values)  # subnormal numbers are slow
        values *= 1 - 2 * ((powers @ (waves < 0).astype(kind)).astype(np.int16) & 1)
        places = np.arange(len(waves))
        return values, waves[places ^ 1] / waves * np.where(places & 1, 1, -1)[:, None]

    def jacobian(self, points: np.ndarray, shifts: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the ``(points, monomials, angles)`` derivatives of the monomials by the angles."""
        values, ratios = self._with_ratios(points, shifts, np.float64)
        by_factor = ratios.T[:, None] * self.powers.toarray()
        return values.T[:, :, None] * (by_factor[:, :, ::2] + by_factor[:, :, 1::2])

    def sums(self, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and gradients of sums with ``(monomials, 1 or points)`` weights, in those's precision."""
        values, ratios = self._with_ratios(points, 0.0, weights.dtype.type)
        values *= weights
        by_factor = self._compact_powers[weights.dtype.type].T @ values * ratios
        return values.sum(axis=0), self.table.to_parameters((by_factor[::2] + by_factor[1::2]).T, points.shape[1])
