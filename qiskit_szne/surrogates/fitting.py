"""Choosing each term's features: those of its paths, and more where the samples call for them."""

from __future__ import annotations

import numpy as np

from ..extrapolation.significance import ALARM, SUSPECT, by_chance
from ..shots.samples import CAUTIOUS_VARIANCE, Samples
from .candidates import Structure
from .features import Angle
from .least_squares import LeastSquares
from .offsets import offset_step
from .ridge import Block, Features, RidgeModel
from .selection import select

Classes = dict[Structure, np.ndarray]
"""The positions of the terms that have each structure."""
_WORTH_A_LOOK = 1.0
"""Residuals this many deviations above their noise start a search for features, whose own test is stricter."""


def leaves_misfit(model: RidgeModel) -> bool:
    """Return whether the residuals of some term are suspect, beside their noise."""
    data = model.data
    single = data.expected_variances(np.nan_to_num(data.means) - model.residuals, CAUTIOUS_VARIANCE)
    squares = model.residuals**2 / np.maximum(single / np.maximum(data.shots, 1) + data.jitter, data.noise)
    counts = np.maximum((data.shots > 0).sum(axis=(0, 1)), 1)
    return bool((squares.sum(axis=(0, 1)) > counts * (1 + by_chance(counts, SUSPECT, len(counts)))).any())


def choose_features(data: Samples, classes: Classes) -> Features:
    """Start from the paths, and widen only where the residuals call for it: offsets first, then more features."""
    data = data.take(data.complete)
    kinds = [(kind, part) for kind, columns in classes.items() for part in data.by_shots(columns)]
    fits = [LeastSquares(data, columns, kind.kept, {}) for kind, columns in kinds]
    shifts: dict[Angle, np.ndarray] = {}
    dense = [i for i, (kind, _) in enumerate(kinds) if kind.dense]
    if any(fits[i].excess(_WORTH_A_LOOK).any() for i in dense):
        step = offset_step([fits[i] for i in dense], {})
        for _ in range(3 if step is not None and step.significant else 0):
            shifts = step.shifts if step is not None else shifts
            for i in dense:
                fits[i] = LeastSquares(data, fits[i].columns, fits[i].monomials, shifts)
            step = offset_step([fits[i] for i in dense], shifts)
    for i, ((kind, _), fit) in enumerate(zip(kinds, fits, strict=True)):
        for wide in (True, True) if kind.dense else (False, True, True):
            if wide and not fit.excess(_WORTH_A_LOOK).any():
                break
            added = select(fit, kind.optional(fit.monomials, wide=wide))
            if added:
                fit = fits[i] = LeastSquares(data, fit.columns, [*fit.monomials, *added], shifts)
            elif wide:
                break
    return _with_floor(data, fits, shifts)


def refitted(features: Features, data: Samples) -> Features:
    """Return the same features, with their offsets and their misfit found from these samples."""
    data = data.take(data.complete)
    fits = [LeastSquares(data, block.columns, block.monomials, features.shifts) for block in features.blocks]
    return _with_floor(data, fits, features.shifts)


def _with_floor(data: Samples, fits: list[LeastSquares], shifts: dict[Angle, np.ndarray]) -> Features:
    floor = np.zeros(data.means.shape[1:])
    shifted = [fit for fit in fits if fit.shifts.any()]
    if shifted and (step := offset_step(shifted, shifts)) is not None:
        shifts, floor = shifts | step.shifts, step.variance
        fits = [LeastSquares(data, fit.columns, fit.monomials, shifts) for fit in fits]
    for fit in fits:
        # Jitter is known too roughly to tell misfit from it; there the held-out points decide.
        floor[:, fit.columns] += fit.excess(ALARM) * ~data.jitter.any(axis=1, keepdims=True)
    return Features([Block(fit.columns, fit.monomials) for fit in fits], shifts, floor)
