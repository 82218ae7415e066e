"""Trigonometric monomials of affine angles."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..paulis import padded

Angle = tuple[tuple[tuple[int, float], ...], float]
"""An angle that is affine in the parameters, as ``(((parameter, slope), ...), offset)``."""

Factor = tuple[Angle, bool]
"""The cosine of an angle or, if the flag is set, its sine."""

Monomial = tuple[Factor, ...]
"""A product of sorted factors. The empty one is the constant."""
Shifts = Mapping[Angle, np.ndarray]
"""The ``(levels,)`` offsets that the device adds to each angle."""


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

    def _slopes(self, points: np.ndarray, shifts: np.ndarray | float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, for each place in a monomial, the angles there and the ``(points, monomials)`` derivatives by them."""
        waves = self._waves(points, shifts)
        values = waves[:, self._factors]
        slopes = waves[:, self._factors ^ 1] * np.where(self._factors & 1, 1.0, -1.0)
        for i, column in enumerate(self._factors.T):
            yield column // 2, values[:, :, :i].prod(axis=2) * values[:, :, i + 1 :].prod(axis=2) * slopes[:, :, i]

    def jacobian(self, points: np.ndarray, shifts: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the ``(points, monomials, angles)`` derivatives of the monomials by the angles."""
        result = np.zeros((len(points), len(self._factors), len(self.angles) + 1))
        for angles, slopes in self._slopes(points, shifts):
            result[:, np.arange(len(angles)), angles] += slopes
        return result[:, :, :-1]

    def gradients(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the ``(points, parameters)`` derivatives of the monomials' weighted sum."""
        by_angle = np.zeros((len(self.angles) + 1, len(points)))
        for angles, slopes in self._slopes(points, 0.0):
            np.add.at(by_angle, angles, (slopes * weights).T)
        return self.table.to_parameters(by_angle[:-1].T, points.shape[1])
