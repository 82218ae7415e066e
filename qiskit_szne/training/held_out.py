"""Holding a ridge model against points that took no part in choosing its features."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..surrogates.dataset import Dataset
from ..surrogates.ridge import RidgeModel
from ..surrogates.validation import Validation

_SMALL_LEVERAGE = 0.3
"""A point's share in its own prediction. Below it the fit cannot hide a misfit by following that point."""


def validate(model: RidgeModel, fresh: Dataset, jitter: np.ndarray, refitted: RidgeModel | None = None) -> Validation:
    """By data in which every point was measured twice.

    If the model was then ``refitted`` to those data too, the variance that this removes no longer counts as error.
    """
    points, halves = fresh.points[::2], fresh.means.reshape(-1, 2, *fresh.means.shape[1:])
    noise = fresh.variances.reshape(halves.shape).sum(axis=1) / 4 + jitter / 2
    validation = Validation.of(*model.predict_terms(points), halves, noise, np.any(jitter, axis=1))
    shares = (refitted or model).data.shares
    if refitted is not None:
        means, variances = refitted.predict_terms(points)
        remaining = np.minimum(variances - refitted.floor + model.floor, validation.uncertainty)
        leverage = np.minimum((variances - refitted.floor) / validation.noise, 2 * _SMALL_LEVERAGE)
        if shares is not None and leverage.mean() < _SMALL_LEVERAGE:
            # A small draft errs alike at all points, which would look like a misfit. The refit has mended that.
            residuals = (halves.mean(axis=1) - means) / np.sqrt(1 - leverage)
            fitted = leverage * validation.noise
            validation = Validation(
                means, fitted + model.floor, residuals, validation.scatter, validation.noise - fitted
            )
        else:
            validation = _excused(validation, remaining)
    if shares is None:
        return validation
    given = shares.mean(axis=(0, 2))[:, None]  # a level with few shots is meant to be less certain
    return _excused(validation, model.floor + (validation.uncertainty - model.floor) * given / given.max())


def _excused(validation: Validation, uncertainty: np.ndarray) -> Validation:
    """With that much of the claimed variance left, and the rest taken for noise."""
    return replace(validation, uncertainty=uncertainty, noise=validation.noise + validation.uncertainty - uncertainty)
