"""The minimum of a global surrogate that the estimator has already."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..policy.call import Context
from ..surrogates.lookup import surrogates_for
from .multistart import descend, polish, scattered
from .probes import Iterate, Objective
from .problem import Problem

_STARTS = 256
"""The search has this many starts. They cost no shots, and a wide circuit's few parameters can have many basins."""


def trained_minimum(
    context: Context, problem: Problem, objective: Objective, start: np.ndarray, rng: np.random.Generator
) -> tuple[Iterate, bool] | None:
    """Return a trained surrogate's minimum and whether it is final, or None if no surrogate can be searched.

    The minimum is final if the surrogate holds there and covers all of the bounds.
    """
    found = surrogates_for(context.family.training, problem.observable, problem.precision)
    if found is None or not found.levels.all() or context.options.strategy == "zne":
        return None
    space, domains = objective.space, [surrogate.domain for surrogate in found.surrogates]
    lows = np.max([space.lows, *(np.where(each.periodic, -np.inf, each.lows) for each in domains)], axis=0)
    highs = np.min([space.highs, *(np.where(each.periodic, np.inf, each.highs) for each in domains)], axis=0)
    if (ridges := found.ridges) is None or (lows > highs).any():
        return None
    within, typical = replace(space, lows=lows, highs=highs), objective.reach.typical

    def values(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes = np.sum([ridge.gradient(points) for ridge in ridges], axis=0)
        return found.estimate(points, problem.precision)[0].values, slopes

    starts = within.clipped(np.vstack([start, scattered(space, typical, start, _STARTS, rng)]))
    points, heights = descend(values, starts, within, typical)
    point, value = polish(values, points[heights.argmin()], within, float(np.linalg.norm(objective.coeffs)))
    estimate, _, good = found.estimate(point[None], problem.precision)
    covers = all(each.includes(space.box) for each in domains)
    return Iterate(point, value, float(np.sqrt(estimate.variances[0]))), covers and bool(good[0])
