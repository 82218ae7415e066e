"""Fitting a ridge model to training data, with the features that the circuit's structure suggests."""

from __future__ import annotations

import numpy as np

from ..paulis import Term
from .candidates import Structure
from .features import Angle
from .offsets import offset_step
from .ridge import Block, Regression, RidgeModel
from .selection import select
from .training_samples import TrainingSamples

Classes = dict[Structure, np.ndarray]
"""The positions of the terms that have each structure."""


def fit_structured(terms: tuple[Term, ...], data: TrainingSamples, classes: Classes) -> RidgeModel:
    """Fit the paths' features, and widen only where the residuals call for it: offsets first, then more features."""
    kinds = [(kind, part) for kind, columns in classes.items() for part in data.by_shots(columns)]
    fits = [Regression(data, columns, kind.kept, {}) for kind, columns in kinds]
    shifts: dict[Angle, np.ndarray] = {}
    dense = [i for i, (kind, _) in enumerate(kinds) if kind.dense]
    if any(fits[i].excess(1.0).any() for i in dense):
        step = offset_step([fits[i] for i in dense], {})
        for _ in range(3 if step is not None and step.significant else 0):
            shifts = step.shifts if step is not None else shifts
            for i in dense:
                fits[i] = Regression(data, fits[i].columns, fits[i].monomials, shifts)
            step = offset_step([fits[i] for i in dense], shifts)
    for i, ((kind, _), fit) in enumerate(zip(kinds, fits, strict=True)):
        for wide in (True, True) if kind.dense else (False, True, True):
            if wide and not fit.excess(1.0).any():
                break
            added = select(fit, kind.optional(fit.monomials, wide=wide))
            if added:
                fit = fits[i] = Regression(data, fit.columns, [*fit.monomials, *added], shifts)
            elif wide:
                break
    return finished_model(terms, data, fits, shifts, None)


def refit(model: RidgeModel, data: TrainingSamples) -> RidgeModel:
    """Return the model with the same features, fitted to more data."""
    fits = [Regression(data, block.columns, block.monomials, model.shifts) for block in model.blocks]
    return finished_model(model.terms, data, fits, model.shifts, None)


def finished_model(
    terms: tuple[Term, ...],
    data: TrainingSamples,
    fits: list[Regression],
    shifts: dict[Angle, np.ndarray],
    penalty: float | None,
) -> RidgeModel:
    floor = np.zeros(data.means.shape[1:])
    shifted = [fit for fit in fits if fit.shifts.any()]
    if shifted and (step := offset_step(shifted, shifts)) is not None:
        shifts, floor = shifts | step.shifts, step.variance
        fits = [Regression(data, fit.columns, fit.monomials, shifts) for fit in fits]
    for fit in fits:
        # Jitter is known too roughly to tell misfit from it; there the held-out points decide.
        floor[:, fit.columns] += fit.excess(3.0) * ~data.jitter.any(axis=1, keepdims=True)
    blocks = [Block(fit.columns, fit.monomials, fit.weights) for fit in fits]
    model = RidgeModel(terms, data, blocks, shifts, floor, penalty)
    vars(model)["regressions"] = fits  # what the cached property would compute again
    return model
