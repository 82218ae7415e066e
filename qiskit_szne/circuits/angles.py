"""Gate angles as affine functions of a family's parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from qiskit.circuit import ParameterExpression

from ..surrogates.features import Angle, AngleTable


def affine(value: ParameterExpression | float) -> Angle | None:
    """Return ``value`` as an :data:`Angle`, or None if it is not affine.

    Its parameters must be elements of the family's ``ParameterVector``.
    """
    if not isinstance(value, ParameterExpression) or not value.parameters:
        return (), float(value)
    parameters = sorted(value.parameters, key=lambda parameter: parameter.index)
    try:
        slopes = [float(value.gradient(parameter)) for parameter in parameters]
        offset = float(value.bind(dict.fromkeys(parameters, 0.0)))
    except (TypeError, RuntimeError, ZeroDivisionError):
        return None
    if not np.isfinite([*slopes, offset]).all():
        return None
    return tuple((p.index, slope) for p, slope in zip(parameters, slopes, strict=True) if slope), offset


def canonical(angle: Angle) -> tuple[Angle, bool]:
    """Return the angle with a positive first slope and an offset in [0, π/2), and whether cos and sin swapped."""
    slopes, offset = angle
    sign = -1.0 if slopes and slopes[0][1] < 0 else 1.0
    quarters = math.floor(sign * offset / (math.pi / 2) + 1e-9)
    rest = sign * offset - quarters * math.pi / 2
    scaled = tuple((index, round(sign * slope, 12)) for index, slope in slopes)
    return (scaled, round(rest, 12) if rest > 1e-8 else 0.0), bool(quarters % 2)


def evaluate(values: Sequence[Angle | ParameterExpression], points: np.ndarray) -> np.ndarray:
    """Return the angles, of shape ``(points, values)``. Those that are not affine are bound one point at a time."""
    linear = [value if isinstance(value, tuple) else ((), 0.0) for value in values]
    result = AngleTable(linear).at(points)
    for column, value in enumerate(values):
        if isinstance(value, tuple):
            continue
        for row, point in enumerate(points):
            try:
                result[row, column] = float(value.bind({p: point[p.index] for p in value.parameters}))
            except (TypeError, RuntimeError, ZeroDivisionError):
                result[row, column] = np.nan
    return result
