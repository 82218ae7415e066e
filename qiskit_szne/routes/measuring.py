"""What the routes that measure have in common: which circuits values need, and values from samples."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..extrapolation.curves import Extrapolation
from ..extrapolation.uncertainty import uncertainty_of
from ..measurement.readout_error import readout_variance
from ..measurement.samples import Samples
from ..paulis import Term, group_terms, positions
from .query import Answers, Item, Method, bases_of, terms_of

_CHUNK_ENTRIES = 1 << 24
"""Covariances held at once: 128 MB."""


def chunks(items: Sequence[Item], levels: int, most: int, copies: int) -> Iterator[tuple[np.ndarray, list[Item], bool]]:
    """The items' points in chunks whose covariances fit in memory; the items renumbered to it; if it is the last."""
    entries = copies * levels * sum(len(group.terms) ** 2 for group in group_terms(terms_of(items)))
    size = int(np.clip(_CHUNK_ENTRIES // entries, max(8 // copies, 1), most))
    points = np.unique(np.concatenate([item.points for item in items]))
    for start in range(0, len(points), size):
        chunk = points[start : start + size]
        parts = [item.where((item.points >= chunk[0]) & (item.points <= chunk[-1])) for item in items]
        parts = [part._replace(points=np.searchsorted(chunk, part.points)) for part in parts]
        yield chunk, parts, start + size >= len(points)


def points_from(items: Sequence[Item], first: int) -> int:
    """How many of the items' points there are from the point ``first`` on."""
    return len(np.unique(np.concatenate([item.points[item.points >= first] for item in items])))


def circuits_wanted(
    items: Sequence[Item], levels: Sequence[np.ndarray], terms: tuple[Term, ...], points: int
) -> np.ndarray:
    """``(points, bases, levels)`` marks. An item's levels are ``(levels,)`` or ``(its points, levels)``."""
    wanted = np.zeros((points, len(group_terms(terms)), levels[0].shape[-1]), dtype=bool)
    for item, marks in zip(items, levels, strict=True):
        for basis in bases_of(item.observable, terms):
            wanted[item.points, basis] |= marks
    return wanted


def fill_extrapolated(answers: Answers, samples: Samples, item: Item, fit: Extrapolation, factors: np.ndarray) -> None:
    """Write the item's values by conventional ZNE. ``fit`` is for all terms of the samples."""
    if len(item.rows):
        own = fit.select(positions(item.observable.terms, samples.terms))
        fill(answers, samples, item, own.weights)
        answers.note(item.rows, uncertainty_of(own, item.observable.coeffs, factors[0]))
        answers.forms.update(own.forms.tolist())


def fill(answers: Answers, samples: Samples, item: Item, weights: np.ndarray, levels: np.ndarray | None = None) -> None:
    """Write the item's values from samples or, if only some ``levels`` were measured, add their share."""
    observable, rows = item.observable, item.rows
    columns = positions(observable.terms, samples.terms)
    measured = np.ones(len(weights), dtype=bool) if levels is None else levels
    plain, weighted = np.zeros((2, len(weights), len(samples.terms)))
    plain[:, columns] = np.outer(measured, observable.coeffs)
    weighted[:, columns] = plain[:, columns] * weights
    means = np.nan_to_num(samples.means[item.points])
    shares = np.einsum("plt,lt->pt", means, weighted)
    variances = samples.level_variances(item.points, weighted).sum(axis=1)
    cells = np.ix_(rows, measured)
    answers.levels[cells] = np.einsum("plt,lt->pl", means, plain)[:, measured]
    answers.level_variances[cells] = samples.level_variances(item.points, plain)[:, measured]
    if levels is None:
        answers.readout[rows] = readout_variance(samples.terms, shares, weighted.sum(axis=0), samples.readout)
        answers.values[rows], answers.variances[rows] = 0.0, 0.0
    answers.values[rows] += shares.sum(axis=1)
    answers.variances[rows] += variances
    answers.methods[rows] = Method.ZNE if levels is None else Method.LEVELS
    answers.measured[rows] = measured
