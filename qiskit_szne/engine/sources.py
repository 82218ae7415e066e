"""The rows of samples behind a call's values, and how one row's shots tie different observables together."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..cache import Cache
from ..paulis import Observable, Term
from ..policy.answers import Origin
from ..shots.measurement import Measurement
from ..shots.table import Batch
from ..surrogates.joint import Influence, root_of
from ..surrogates.sensitivity import Sensitivity


class _Row(NamedTuple):
    """The name of a row of samples. Its round may have the same point several times, which ``turn`` counts."""

    family: str
    taken_at: str
    point: bytes
    turn: int


class _Reader(NamedTuple):
    """A sum of terms, with ``(levels, terms)`` weights."""

    terms: tuple[Term, ...]
    weights: np.ndarray


class Sources:
    """Names for the sources of error, and numbers for the sums of terms that read them."""

    def __init__(self) -> None:
        self._readers, self._numbers = list[_Reader](), dict[Hashable, int]()
        self._measured = dict[_Row, tuple[Measurement, int]]()
        self._residuals = dict[tuple[str, Term], tuple[int, np.ndarray]]()
        self._lost = dict[_Row, set[Term]]()
        self._names, self._roots = dict[Hashable, list[_Row]](), Cache[Any](16)

    @property
    def has_gaps(self) -> bool:
        """Whether some row serves several observables, and nothing shows how its terms were correlated."""
        return any(len(readers) > 1 for readers in self._lost.values())

    def reader(self, observable: Observable, columns: np.ndarray, weights: np.ndarray) -> int:
        """Return the number of the sum of the observable's terms at ``columns``."""
        if (key := (observable.key, columns.tobytes(), weights.tobytes())) not in self._numbers:
            self._numbers[key] = len(self._readers)
            terms = tuple(observable.terms[column] for column in columns)
            self._readers.append(_Reader(terms, (weights * observable.coeffs)[:, columns]))
        return self._numbers[key]

    def influences(
        self, family: str, batches: list[Batch], origin: Origin, sensitivity: Sensitivity, places: np.ndarray
    ) -> list[Influence]:
        """Return how the samples reach the values at ``places``. ``batches`` are those of the family's table."""
        observable, rows = origin.observable, self._rows(family, batches, origin, sensitivity.rows)
        for key, batch in sensitivity.batches:
            rows = [*rows, *self._named(key, batch.taken_at, batch.samples.points, batch.source)]
        if sensitivity.residuals is not None and sensitivity.rows is not None:
            by_term = np.nan_to_num(sensitivity.residuals).reshape(-1, len(observable.terms)).T
            for term, own in zip(observable.terms, by_term, strict=True):
                self._residuals.setdefault((family, term), (hash(sensitivity.rows.tobytes()), own))
        elif not isinstance(origin.source, Measurement):
            for row in set(rows).difference(self._measured):
                self._lost.setdefault(row, set()).add(observable.terms[0])
        return [
            Influence(
                places[own],
                left,
                right,
                [*rows, *((None if sensitivity.batches else family, name) for name in unseen)],
                self.reader(observable, columns, origin.weights) if len(columns) else -1,
            )
            for own, columns, left, right, unseen in sensitivity.responses
        ]

    def _rows(self, family: str, batches: list[Batch], origin: Origin, points: np.ndarray | None) -> list[_Row]:
        """Return the names of the rows at these points. A predictor's are the table's latest that have its terms."""
        if points is None:
            return []
        if isinstance(source := origin.source, Measurement):
            return self._named(family, source.taken_at, points, source)
        holding = [batch for batch in batches if not batch.place.keys().isdisjoint(origin.observable.terms)]
        if (key := (family, points.tobytes(), *map(id, holding))) not in self._names:
            free = dict[bytes, list[_Row]]()
            for row in (r for b in holding for r in self._named(family, b.taken_at, b.samples.points, b.source)):
                free.setdefault(row.point, []).append(row)
            unknown = reversed(self._named(family, np.nan, points, None))
            self._names[key] = [(free.get(row.point) or [row]).pop() for row in unknown][::-1]
        return self._names[key]

    def _named(self, family: str, taken_at: float, points: np.ndarray, source: Measurement | None) -> list[_Row]:
        if (key := (family, repr(taken_at), points.tobytes(), id(source))) not in self._names:
            turns, rows = Counter[bytes](), list[_Row]()
            for point in (each.tobytes() for each in points):
                rows.append(_Row(family, repr(taken_at), point, turns[point]))
                turns[point] += 1
            self._names[key] = rows
            self._measured |= {row: (source, number) for number, row in enumerate(rows) if source is not None}
        return self._names[key]

    def root(self, source: Hashable, readers: np.ndarray) -> Any:
        """Return R such that R Rᵀ is the correlation of the errors that these readers have from one source.

        A row's own covariances give it. Training measures none, so there the residuals of the fit do. Any other source
        ties readers together only through the terms that they share.
        """
        family = source.family if isinstance(source, _Row) else None
        if isinstance(source, _Row) and source in self._measured:
            measured, row = self._measured[source]
            key = id(measured.grouping), readers.tobytes()
            weights = self._roots.get(key, lambda: self._weights(readers, measured.terms))
            stds = np.sqrt(np.maximum((covariance := measured.joint(row, weights)).diagonal(), 0))
            scales = np.divide(1, stds, out=np.zeros(len(stds)), where=stds > 0)
            return root_of(covariance * np.outer(scales, scales) + np.diag(stds == 0))
        return self._roots.get((family, readers.tobytes()), lambda: self._through_terms(family, readers))

    def _weights(self, readers: Iterable[int], terms: tuple[Term, ...]) -> list[sparse.csc_array]:
        """Return each level's ``(readers, terms)`` weights."""
        place, own = {term: i for i, term in enumerate(terms)}, [self._readers[number] for number in readers]
        rows = np.repeat(np.arange(len(own)), [len(each.terms) for each in own])
        columns = np.array([place.get(term, -1) for each in own for term in each.terms])
        cells, entries = (rows[columns >= 0], columns[columns >= 0]), np.hstack([each.weights for each in own])
        return [sparse.csc_array((each[columns >= 0], cells), (len(own), len(terms))) for each in entries]

    def _through_terms(self, family: str | None, readers: np.ndarray) -> Any:
        """Return the root that follows from a unit vector for each term: its residuals, or else an axis of its own."""
        terms = tuple(sorted({term for number in readers for term in self._readers[number].terms}))
        weights, together = self._weights(readers, terms)[0], dict[int | None, list[int]]()
        for column, term in enumerate(terms):
            rows, residuals = self._residuals.get((family or "", term), (None, np.zeros(0)))
            together.setdefault(rows if residuals.any() else None, []).append(column)
        blocks = []
        for rows, columns in together.items():
            block = weights[:, columns]
            if rows is not None:
                vectors = np.array([self._residuals[family or "", terms[column]][1] for column in columns])
                vectors = block @ (vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
                block = sparse.csc_array(root_of(vectors @ vectors.T))
            blocks.append(block)
        root = sparse.hstack(blocks, format="csr")
        root = sparse.diags_array(1 / np.sqrt(np.maximum((root**2).sum(axis=1), 1e-300))) @ root
        return root if list(together) == [None] else root.toarray()
