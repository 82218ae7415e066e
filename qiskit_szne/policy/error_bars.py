"""The last step from answers to values: marks, the observable's range, a Mitiq factory, and the error bars."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..extrapolation.curves import BOUNDED
from ..extrapolation.decay import VARIANCE_FLOOR
from ..extrapolation.factories import apply_factory
from ..extrapolation.significance import SUSPECT
from ..extrapolation.uncertainty import WIDEST_ERROR, Fault, cut_to_range, within_range
from .answers import Answers, Method
from .family import Family
from .query import Query

DOMINANT = 3.0
"""One error dominates another from this ratio on, where the smaller is a tenth of the variance."""


class Values(NamedTuple):
    """A query's values as a result has them.

    Attributes:
        shot_noise, readout: The variances that the samples and the readout calibration give them.
        shift: The signed deviation by which they move together if the curves are off.
        scatter: The variance of the rest of the extrapolation's error.
        hidden: The variance from the bias that no level shows.
        failures: The errors that a Mitiq factory raised.
    """

    evs: np.ndarray
    stds: np.ndarray
    shot_noise: np.ndarray
    readout: np.ndarray
    shift: np.ndarray
    scatter: np.ndarray
    hidden: np.ndarray
    faults: np.ndarray
    failures: list[Exception]

    @property
    def statistical(self) -> np.ndarray:
        return np.minimum(np.sqrt(self.shot_noise + self.readout), self.stds)


def finish(family: Family, query: Query, answers: Answers, extrapolator: Any, constants: Any = 0.0) -> Values:
    """Return the values of the answers, with the observables' ``constants`` added."""
    values, variances, factors = answers.values, answers.variances.copy(), answers.factors
    (relative, absolute, faults), bounds, limits = answers.uncertainty.T.copy(), np.zeros(query.size), None
    precision, asked, hidden = answers.precision or query.precision, np.zeros(query.size), answers.bias
    for observable, _, rows in query.wanted:
        bounds[rows], asked[rows] = (
            observable.bound,
            observable.coeffs @ observable.coeffs * max(precision**2, VARIANCE_FLOOR),
        )
        if family.marks and (marked := [i for i, term in enumerate(observable.terms) if term in family.marks]):
            kinds, errors = np.array([family.marks[observable.terms[i]] for i in marked]).T
            errors = errors * np.abs(observable.coeffs[marked])
            rows = rows[(hidden.corrected[rows] == 0) | (kinds != Fault.READOUT).any()]
            # Values that are not extrapolated keep their error bars, which are about the device's own value.
            absolute[rows] += errors.sum() ** 2 * (len(factors) > 1)
            faults[rows] = kinds[errors.argmax()]
    if extrapolator in BOUNDED:
        inside, limits = within_range(values, variances + answers.readout, bounds, precision)
        absolute += np.maximum(np.abs(values) - np.abs(inside) - np.sqrt(variances), 0) ** 2
        values = inside
    shift, constants = np.sqrt(relative) * values, np.broadcast_to(constants, query.size)
    faults[(np.sqrt(shift**2 + absolute) > WIDEST_ERROR * bounds) & (faults == Fault.NONE)] = Fault.UNDETERMINED
    evs, failures = values + constants, list[Exception]()
    if not isinstance(extrapolator, str) and factors[0] < factors[-1]:
        for i in np.flatnonzero(answers.methods != Method.EXACT):
            try:
                levels = answers.levels[i] + constants[i]
                value, variance = apply_factory(extrapolator, factors, levels, answers.level_variances[i])
                value -= hidden.size[i] * hidden.corrected[i]
                # How far it is from the built-in curves, beyond its own noise, is part of its uncertainty.
                absolute[i] += max((value - evs[i]) ** 2 - variance, 0)
                evs[i], variances[i] = value, variance
            except Exception as error:  # The shots are spent, and the built-in curve has its answer ready.
                failures.append(error)
    stds = np.sqrt(variances + answers.readout + (shift**2 + absolute))
    if limits is not None and (wide := (faults > 0) & (stds > WIDEST_ERROR * bounds)).any():
        middle, stds[wide] = cut_to_range(values[wide], stds[wide], limits[wide])
        evs[wide] = middle + constants[wide]
    left = (hidden.size * (1 - hidden.corrected)) ** 2
    large = (left > DOMINANT**2 * np.maximum(stds**2, asked)) & (left > SUSPECT**2 * hidden.variance)
    faults[large & (faults == Fault.NONE)] = Fault.BIASED
    more = np.minimum(left + hidden.variance + hidden.spread, np.maximum(bounds**2 - stds**2, 0))
    return Values(
        evs, np.hypot(stds, np.sqrt(more)), variances, answers.readout, shift, absolute, more, faults, failures
    )
