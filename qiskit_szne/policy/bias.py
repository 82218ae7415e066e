"""What the references say of a query's values. Their bias goes into the error bars, or is taken out."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..circuits.angles import evaluate
from ..circuits.reference_search import clifford_names
from ..extrapolation.hidden_bias import HiddenBias, hidden_bias
from ..extrapolation.uncertainty import WIDEST_ERROR
from ..options import SurrogateOptions
from ..paulis import Observable, Term
from ..shots.references import Readings
from ..shots.samples import MOST_ENTRIES
from ..surrogates.design import TRIAL_POINTS
from .answers import Answer, Bias, Origin
from .family import Family
from .series_fit import layers_of


def mode_of(options: SurrogateOptions, family: Family) -> str:
    """Return what references do for the family. Unasked, they do not check values that are not extrapolated."""
    return "off" if not options.has_references and family.factors[0] == family.factors[-1] else str(options.references)


class TermBias(NamedTuple):
    """The relative bias of the terms at ``columns``, as :class:`HiddenBias` has it. Its last entry is for all others.

    ``readings`` are those behind it, with the terms as this family has them, and ``measured`` marks the entries that
    have one that was measured.
    """

    columns: dict[Term, int]
    bias: HiddenBias
    measured: np.ndarray
    readings: Readings

    def of(self, observable: Observable) -> tuple[HiddenBias, np.ndarray]:
        """Return the bias of an observable's terms as a share of their biased values, and which were measured."""
        at = [self.columns.get(term, -1) for term in observable.terms]
        means, common, own, spread = (each[at] for each in self.bias)
        kept = np.maximum(1 + means, WIDEST_ERROR**2)
        return HiddenBias(1 - 1 / kept, common / kept, own / kept**2, spread / kept**2), self.measured[at]


def term_bias(family: Family, kin: Sequence[Family], *, checks: bool, without: int = -1) -> TermBias | None:
    """Return the bias that the references of a family and its ``kin`` show, or None if there are none.

    If it ``checks``, the listed errors count too. The family's own Clifford circuit named ``without`` is left out.
    """
    rounds = [(each, readings) for each in dict.fromkeys([family, *kin]) for readings in each.references.rounds]
    key = (checks, without, *(readings for _, readings in rounds))
    return family.references.fits.get(key, lambda: _fit(family, rounds, checks, without)) if rounds else None


def _fit(family: Family, rounds: list[tuple[Family, Readings]], checks: bool, without: int) -> TermBias | None:
    parts, depths, own = list[Readings](), list[float](), layers_of(family)
    for member, readings in rounds:
        part = readings.where(
            (np.isfinite(readings.variances) | checks) & ((readings.circuits != without) | (member is not family))
        )
        if member is not family:
            part = replace(part, terms=tuple(own.as_run(layers_of(member).as_written(term)) for term in part.terms))
        parts.append(part)
        depths += [1.0 if member is family else layers_of(member).depth / own.depth] * len(part.terms)
    if not (readings := Readings.joined(parts)).terms:
        return None
    columns = {term: column for column, term in enumerate(dict.fromkeys(readings.terms))}
    at, ratios = np.array([columns[term] for term in readings.terms]), np.array(depths)
    paths, which = np.unique(np.column_stack([at, readings.paths, ratios]), axis=0, return_inverse=True)
    precisions, of_term = np.bincount(which := which.ravel(), 1 / readings.variances), paths[:, 0].astype(int)

    def pooled(values: np.ndarray) -> np.ndarray:
        return np.bincount(which, values / readings.variances) / np.maximum(precisions, 1e-300)

    # A value is read with the same calibration as its references, so to correct it that is no error of theirs.
    variances = 1 / np.maximum(precisions, 1e-9) + checks * pooled(readings.readout) * np.bincount(of_term)[of_term]
    misses = pooled(readings.limits - (readings.foretold if checks else 1))
    bias = hidden_bias(of_term, misses, variances, pooled(readings.shares), paths[:, 2], checks)
    if checks:  # A path stands for its term by its share, and by how near its depth is.
        weights = (readings.shares + 1e-9) * np.minimum(ratios, 1 / ratios) ** 4
        listed = np.bincount(at, weights * (readings.foretold - 1)) / np.bincount(at, weights)
        bias = bias._replace(means=bias.means + np.append(listed, listed.mean()))
    else:  # A given row was not chosen for its path. As far as that is not the value's, so may its bias not be.
        is_given = np.concatenate([np.full(len(part.terms), math.isnan(part.taken_at)) for part in parts])
        relevance = np.zeros(len(columns) + 1)
        np.maximum.at(relevance, at, np.where(is_given, readings.shares, 1))
        relevance[-1] = relevance.max()
        bias = bias._replace(spread=bias.spread + (bias.means * (1 - relevance)) ** 2)
    return TermBias(columns, bias, np.append(np.bincount(of_term, precisions) > 0, False), readings)


def assessed(family: Family, kin: Sequence[Family], options: SurrogateOptions, found: list[Answer]) -> list[Answer]:
    """Return the answers, each with its bias. One that has it already stays as it is."""
    if (mode := mode_of(options, family)) == "off" or (check := term_bias(family, kin, checks=True)) is None:
        return found
    done = []
    for answer in found:
        if answer.bias is not None or answer.origin is None or not len(answer.rows):
            done.append(answer)
        elif mode == "check":
            done.append(_with_bias(answer, answer.origin, check, corrects=False))
        else:
            names = _names(family, answer.origin, check.readings)
            for name in np.unique(names).tolist():
                part, fit = answer.where(names == name), term_bias(family, kin, checks=False, without=name)
                corrects = fit is not None and bool(fit.of(answer.origin.observable)[1].any())
                done.append(_with_bias(part, part.origin or answer.origin, corrects and fit or check, corrects))
    return done


def _names(family: Family, origin: Origin, readings: Readings) -> np.ndarray:
    """Return the name of the reference that each value's own circuit is, or -1. A point never corrects itself."""
    points, circuit = origin.points[origin.at], family.preparation.circuit
    forms: list[Callable[[np.ndarray], np.ndarray]] = [partial(evaluate, family.references.slots)]
    forms += [circuit.clifford.turns_at] if circuit else []
    chunks = np.array_split(points, len(points) // TRIAL_POINTS + 1)
    # Given rows were named before the circuit was transpiled, and others after it.
    names = np.array([np.concatenate([clifford_names(turns_at(each)) for each in chunks]) for turns_at in forms])
    return np.where(np.isin(names, readings.circuits), names, -1).max(axis=0)


def _term_sums(origin: Origin, weights: np.ndarray) -> np.ndarray | None:
    """Return four sums over the values' terms: two of their parts and two of the squares, by ``(terms, 4)`` weights."""
    found = []
    for at in np.array_split(origin.at, 1 + min(8 * len(origin.at) * len(weights) // MOST_ENTRIES, len(origin.at) - 1)):
        if (parts := origin._replace(at=at).term_values()) is None:
            return None
        found.append(np.hstack([parts @ weights[:, :2], parts**2 @ weights[:, 2:]]))
    return np.vstack(found).T


def _with_bias(answer: Answer, origin: Origin, fit: TermBias, corrects: bool) -> Answer:
    """Return the answer with its bias. Where its terms differ in that, their own values are needed."""
    (means, common, own, spread), _ = fit.of(origin.observable)
    estimate, squares = answer.estimate, origin.observable.coeffs**2
    mean, together = (float(np.average(each, weights=squares)) for each in (means, common))
    size, moved, unsure = mean * estimate.values, together * estimate.values, np.zeros(len(answer.rows))
    # The terms' values are within ±1, which bounds what they could add. Unknown ones count with a mean square of 1/2.
    most = (np.sqrt(squares) @ np.hypot(means - mean, common - together)) ** 2 + squares @ (own + spread)
    if len(squares) == 1:
        unsure, differing = np.outer([own[0], spread[0]], estimate.values**2)
    elif most < 0.01 * estimate.variances.min():
        differing = unsure
    elif (sums := _term_sums(origin, np.column_stack([means - mean, common - together, own, spread]))) is None:
        unsure, differing = unsure + squares @ own / 2, unsure + squares @ ((means - mean) ** 2 + spread) / 2
    else:
        size, moved, unsure, differing = size + sums[0], moved + sums[1], sums[2], sums[3]
    if corrects:
        # All errors are scaled up with the value. None is scaled down, as an overshoot says that the curves fit badly.
        gain = max(float(np.average((1 - means) ** 2, weights=squares)), 1)
        estimate = estimate._replace(values=estimate.values - size, variances=gain * estimate.variances)
        answer = answer._replace(uncertainty=answer.uncertainty._replace(absolute=gain * answer.uncertainty.absolute))
    return answer._replace(estimate=estimate, bias=Bias(size, moved**2 + unsure, differing, corrects))
