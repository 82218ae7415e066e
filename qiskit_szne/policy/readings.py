"""From measured Clifford circuits to a family's readings, whether they came from a job, a store or the user."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..circuits.folded import FoldedCircuit
from ..circuits.reference_search import LargePaths, name_of
from ..extrapolation.decay import VARIANCE_FLOOR
from ..extrapolation.hypotheses import USUAL_BEND
from ..extrapolation.limits import zero_noise_limits
from ..paulis import Term
from ..shots.measurement import Measurement
from ..shots.readout_error import readout_variance
from ..shots.references import Readings
from ..shots.samples import Samples
from .family import Family


def bend_of(circuit: FoldedCircuit) -> float:
    """Return how far a reference's logarithm may bend, over its rate's square. Relaxation has a limit other than 0."""
    return 1.0 if circuit.relaxes else USUAL_BEND


def foretold(
    circuit: FoldedCircuit, turns: np.ndarray, terms: Sequence[Term], wanted: np.ndarray, paths: LargePaths
) -> tuple[Readings, np.ndarray, np.ndarray]:
    """Return the readings, not yet measured, among the ``(circuits, terms)`` ``wanted``, and their rows and columns."""
    traced = circuit.clifford.trace(turns, terms)
    rows, columns = np.nonzero(traced.values * wanted)
    branches = traced.branches[:, rows, columns].T
    odd, own = branches & (turns[rows] % 2 > 0), tuple(terms[column] for column in columns)
    weights, ones = paths.weights_of(branches, odd), np.ones(len(rows))
    names = np.array([name_of(each) for each in turns])[rows], np.array([name_of(each) for each in odd], dtype=int)
    shares = weights / np.maximum([paths.totals.get(term, 0.0) for term in own], weights)
    listed = np.exp(
        traced.foretold[rows, columns] * (not circuit.injected and circuit.factors[0] < circuit.factors[-1])
    )
    expected = traced.values[rows, columns].astype(float)
    return Readings(own, *names, shares, expected, ones, np.inf * ones, 0 * ones, listed), rows, columns


def measured(
    circuit: FoldedCircuit,
    factors: np.ndarray,
    samples: Samples,
    turns: np.ndarray,
    terms: tuple[Term, ...],
    paths: LargePaths,
    scatter: float = 0.0,
) -> Readings:
    """Return the readings in samples of circuits with these ``turns``. ``scatter`` is a shot's variance from twirls."""
    levels = (~np.isnan(samples.means)).sum(axis=1)
    readings, rows, columns = foretold(circuit, turns, terms, levels >= min(2, len(factors)), paths)
    if not readings.terms:
        return readings
    means, variances, shots = (each[rows, :, columns] for each in (samples.means, samples.variances, samples.shots))
    shots = np.where(np.isnan(means), 0, np.where(shots > 0, shots, 1 / VARIANCE_FLOOR))  # Exact values took none.
    signed = means * readings.expected[:, None]
    limits, errors, weights = zero_noise_limits(factors, signed, variances, shots, bend_of(circuit), scatter)
    if not isinstance(samples, Measurement):
        return replace(readings, limits=limits, variances=errors)
    # The terms of one circuit share their shots and their qubits, so their mean is less sure than if they did not.
    readout = np.zeros(len(rows))
    for row in np.unique(rows):
        own, sums = rows == row, np.zeros((len(factors), len(terms)))
        sums[:, columns[own]] = weights[own].T * readings.expected[own]
        apart = np.nansum(sums**2 * samples.variances[row])
        errors[own] *= max(samples.level_variances(np.array([row]), sums).sum() / max(apart, 1e-300), 1)
        served = sums.any(axis=0) * 1.0
        readout[own] = np.sum(readout_variance(terms, served, served, samples.readout)) / own.sum()
    total = int(samples.basis_shots.sum())
    return replace(readings, limits=limits, variances=errors, readout=readout, shots=total, taken_at=samples.taken_at)


def keep(family: Family, readings: Readings) -> None:
    if readings.terms:
        family.references.slots = family.references.slots or family.circuit.clifford.slots
        family.references.add(readings)


def keep_clifford_rows(
    family: Family, samples: Samples, turns: np.ndarray, terms: tuple[Term, ...], points: np.ndarray
) -> Readings:
    """Keep and return the readings of samples that were not bought here, for a caller at these points."""
    paths = LargePaths(family.circuit.clifford, terms, points, np.random.default_rng(family.seed))
    keep(
        family, readings := measured(family.circuit, family.factors, samples, np.rint(turns).astype(int), terms, paths)
    )
    return readings
