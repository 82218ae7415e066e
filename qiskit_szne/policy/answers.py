"""What a route returns for the values that it has found, and all of those together."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ..execution.splitting import Size
from ..extrapolation.uncertainty import Uncertainty
from ..paulis import Observable, positions
from ..shots.measurement import Measurement
from ..surrogates.prediction import Prediction
from ..surrogates.sensitivity import Sensitive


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
_LEVELS = 12
"""A value's figures have its levels from this column on, and the value itself just before."""


class Origin(NamedTuple):
    """Where the values of an answer come from, which says how their errors are related to those of other values.

    Attributes:
        points, at: The values are those of the ``observable`` at ``points[at]``.
        weights: The ``(levels, terms)`` weights of their extrapolation.
        source: The predictor, or the samples that have those points as their rows. None if it is no longer at hand.
    """

    observable: Observable
    points: np.ndarray
    at: np.ndarray
    weights: np.ndarray
    source: Sensitive | Measurement | None

    def term_values(self) -> np.ndarray | None:
        """Return the ``(values, terms)`` parts of the values, or None if the source does not tell its terms apart."""
        observable, points, at, weights, source = self
        if not isinstance(source, Measurement):
            return None if source is None else source.term_values(points[at])
        means = np.nan_to_num(source.means[:, :, positions(observable.terms, source.terms)][at])
        return (means * weights).sum(axis=1) * observable.coeffs

    def __deepcopy__(self, memo: dict[int, Any]) -> Origin:
        """Nothing changes it, so a copy of the answers shares it."""
        return self


class Bias(NamedTuple):
    """What references say of some values.

    Attributes:
        size: By how much extrapolation leaves them too high.
        variance: The variance of that, which further references would lessen.
        spread: The variance from what the references disagree on.
        corrected: Whether it has been taken out.
    """

    size: Any
    variance: Any
    spread: Any
    corrected: Any


class Answer(NamedTuple):
    """Some values of a query, or a share of them, such as that of some terms or some levels.

    The method, the time and the parts of the uncertainty are for all values alike, or arrays over them.

    Attributes:
        rows: The places of the values in the query.
        uncertainty: The uncertainty of their extrapolation.
        forms: The names of the curves that were used to extrapolate.
        factors: The noise factors that were in force.
        taken_at: When the latest samples behind them arrived, in seconds since the epoch; NaN if that is not known.
        measured: Marks the levels that were measured at the values' points, for all alike or as ``(values, levels)``.
        bias: None until the references have been consulted.
    """

    rows: np.ndarray
    method: Any
    estimate: Prediction
    uncertainty: Uncertainty
    forms: frozenset[str]
    factors: np.ndarray
    taken_at: Any
    origin: Origin | None
    measured: np.ndarray | bool = False
    bias: Bias | None = None

    @classmethod
    def of_figures(cls, rows: np.ndarray, figures: np.ndarray, forms: frozenset[str], factors: np.ndarray) -> Answer:
        """Return the answer that has these :meth:`Answers.figures`."""
        method, taken_at, relative, absolute, fault, *bias, variances, readout, values = figures.T[:_LEVELS]
        levels, level_variances, measured = np.hsplit(figures[:, _LEVELS:], 3)
        estimate = Prediction(values, variances, readout, levels, level_variances)
        uncertainty = Uncertainty(relative, absolute, fault)
        rest = forms, factors, taken_at, None, measured > 0, Bias(*bias)
        return cls(rows, method.astype(np.int8), estimate, uncertainty, *rest)

    def where(self, keep: np.ndarray) -> Answer:
        """Return the answer for the marked values."""

        def kept(value: Any, axes: int = 1) -> Any:
            return value[keep] if np.ndim(value) == axes else value

        if keep.all():
            return self
        return self._replace(
            rows=self.rows[keep],
            method=kept(self.method),
            estimate=self.estimate.where(keep),
            uncertainty=Uncertainty(*map(kept, self.uncertainty)),
            taken_at=kept(self.taken_at),
            origin=self.origin and self.origin._replace(at=self.origin.at[keep]),
            measured=kept(self.measured, 2),
            bias=self.bias and Bias(*map(kept, self.bias)),
        )


class Answers:
    """The answers to a query, as arrays over its ``size`` values. They leave out the observables' constants.

    Shares of one value add up. The attributes are those of an :class:`Answer` and its estimate, and these:

    Attributes:
        found: The answers that they were made of.
        uncertainty: The ``(values, 3)`` uncertainty of the extrapolation, as the fields of :class:`Uncertainty`.
        baseline: The circuits that conventional ZNE would have run for the values, if any.
        precision: The precision that they came to, if the query had targets in place of one.
        job_ids: The service's ids of the jobs that measured for the query.
    """

    def __init__(
        self,
        size: int,
        factors: np.ndarray,
        found: Sequence[Answer] = (),
        baseline: Size | None = None,
        precision: float | None = None,
    ) -> None:
        self.found, self.factors = found, found[0].factors if found else factors
        self.baseline, self.precision, levels = baseline, precision, len(self.factors)
        self.values, self.variances, self.readout = np.zeros((3, size))
        self.levels, self.level_variances = np.zeros((2, size, levels))
        self.methods, self.measured = np.zeros(size, dtype=np.int8), np.zeros((size, levels), dtype=bool)
        self.uncertainty, self.taken_at = np.zeros((size, 3)), np.full(size, np.inf)
        self._bias = np.zeros((size, len(Bias._fields)))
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
            known = self.uncertainty[rows].T
            both = np.maximum(known[0], relative), (np.sqrt(known[1]) + np.sqrt(absolute)) ** 2
            self.uncertainty[rows] = np.transpose([*both, np.maximum(known[2], fault)])
            if answer.bias is not None:
                (bias, *variances, corrected), known = answer.bias, self._bias[rows].T
                sums = ((np.sqrt(old) + np.sqrt(new)) ** 2 for old, new in zip(known[1:3], variances, strict=True))
                self._bias[rows] = np.transpose([known[0] + bias, *sums, np.maximum(known[3], corrected)])

    @property
    def bias(self) -> Bias:
        """What the references say of each value. It is all zero where they say nothing."""
        return Bias(*self._bias.T)

    def figures(self, rows: np.ndarray) -> np.ndarray:
        """Return all that is known of some values, as one row of numbers for each. Saved models hold these rows."""
        first = self.methods, self.taken_at, self.uncertainty, self._bias, self.variances, self.readout, self.values
        parts = (*first, self.levels, self.level_variances, self.measured)
        columns = [column for each in parts for column in np.atleast_2d(each.T)]
        figures = np.empty((len(rows), len(columns)))
        for number, column in enumerate(columns):  # One at a time, as a sweep's figures can take hundreds of MB.
            figures[:, number] = column[rows]
        return figures

    @staticmethod
    def method_of(figures: np.ndarray) -> Method:
        return Method(int(figures[0]))

    @staticmethod
    def moved(figures: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Return one value's figures for each row of ``changes``, which are to the value and then to its levels."""
        moved = np.tile(figures, (len(changes), 1))
        moved[:, _LEVELS - 1 : _LEVELS - 1 + changes.shape[1]] += changes
        return moved
