"""Trigonometric monomials of affine angles."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..paulis import padded

Angle = tuple[tuple[tuple[int, float], ...], float]
"""An angle that is affine in the parameters, as ``(((parameter, slope), ...), offset)``."""

Factor = tuple[Angle, bool]
"""The cosine of an angle or, if the flag is set, its sine."""

Monomial = tuple[Factor, ...]
"""A product of sorted factors. The empty one is the constant."""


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

    def jacobian(self, points: np.ndarray, shifts: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the ``(points, monomials, angles)`` derivatives of the monomials by the angles."""
        waves = self._waves(points, shifts)
        values = waves[:, self._factors]
        slopes = waves[:, self._factors ^ 1] * np.where(self._factors & 1, 1.0, -1.0)
        result = np.zeros((len(points), len(self._factors), len(self.angles) + 1))
        for i, column in enumerate(self._factors.T):
            others = values[:, :, :i].prod(axis=2) * values[:, :, i + 1 :].prod(axis=2)
            result[:, np.arange(len(column)), column // 2] += others * slopes[:, :, i]
        return result[:, :, :-1]
