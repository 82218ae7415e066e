"""What a route returns for the values that it has found, and all of those together."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..execution.splitting import Size
from ..extrapolation.uncertainty import Uncertainty
from ..surrogates.prediction import Prediction


class Method(IntEnum):
    """How a value was found."""

    EXACT = 0
    GLOBAL = 1
    LOCAL = 2
    LEVELS = 3
    CONDITIONED = 4
    ZNE = 5


METHOD_NAMES = np.array([method.name.lower() for method in Method], dtype=object)
SOURCES = np.array(["surrogate", "surrogate", "surrogate", "hybrid", "hybrid", "measured"])


class Answer(NamedTuple):
    """Some values of a query, or a share of them, such as that of some terms or some levels.

    Attributes:
        rows: The places of the values in the query.
        uncertainty: The uncertainty of their extrapolation.
        forms: The names of the curves that were used to extrapolate.
        factors: The noise factors that were in force.
        taken_at: When the latest samples behind them arrived, in seconds since the epoch; NaN if that is not known.
        measured: Marks the levels that were measured at the values' points, for all alike or as ``(values, levels)``.
    """

    rows: np.ndarray
    method: Method
    estimate: Prediction
    uncertainty: Uncertainty
    forms: frozenset[str]
    factors: np.ndarray
    taken_at: float
    measured: np.ndarray | bool = False


class Answers:
    """The answers to a query, as arrays over its ``size`` values. They leave out the observables' constants.

    Shares of one value add up. The attributes are those of an :class:`Answer` and its estimate, and these:

    Attributes:
        uncertainty: The ``(values, 3)`` uncertainty of the extrapolation, as the fields of :class:`Uncertainty`.
        baseline: The circuits that conventional ZNE would have run for the values, if any.
        job_ids: The service's ids of the jobs that measured for the query.
    """

    def __init__(self, size: int, factors: np.ndarray, found: Sequence[Answer] = (), baseline: Size | None = None):
        self.factors, self.baseline = found[0].factors if found else factors, baseline
        self.values, self.variances, self.readout = np.zeros((3, size))
        self.levels, self.level_variances = np.zeros((2, size, len(factors)))
        self.methods, self.measured = np.zeros(size, dtype=np.int8), np.zeros((size, len(factors)), dtype=bool)
        self.uncertainty, self.taken_at = np.zeros((size, 3)), np.full(size, np.inf)
        self.forms = frozenset[str]().union(*(answer.forms for answer in found))
        self.job_ids: tuple[str, ...] = ()
        totals = self.values, self.variances, self.readout, self.levels, self.level_variances
        for answer in found:
            rows, (relative, absolute, fault) = answer.rows, answer.uncertainty
            for total, share in zip(totals, answer.estimate, strict=True):
                total[rows] += share
            self.methods[rows] = np.maximum(self.methods[rows], answer.method)
            self.measured[rows] |= answer.measured
            self.taken_at[rows] = np.minimum(self.taken_at[rows], answer.taken_at)
            # The curves of different terms err alike, so their errors add up in step.
            both = np.maximum(self.uncertainty[rows], [relative, 0, fault])
            both[:, 1] = (np.sqrt(both[:, 1]) + np.sqrt(absolute)) ** 2
            self.uncertainty[rows] = both
