"""The joint errors of many values, as sums over independent sources. They give a covariance matrix, or draws."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..shots.samples import MOST_ENTRIES


class Influence(NamedTuple):
    """How some sources of error reach the values at ``rows``, which are off by ``left @ right @ errors``.

    A source, such as the shots of one row of samples, gives every ``reader`` an error of variance 1.

    Attributes:
        left, right: Matrices, dense or sparse, of shape ``(rows, any)`` and ``(any, sources)``.
        sources: The sources' names. Influences share a source by naming it alike.
    """

    rows: np.ndarray
    left: Any
    right: Any
    sources: Sequence[Hashable]
    reader: int = 0

    @classmethod
    def direct(cls, rows: np.ndarray, loadings: Any, sources: Sequence[Hashable], reader: int = 0) -> Influence:
        """Return the influence with these ``(rows, sources)`` loadings."""
        return cls(rows, loadings, sparse.eye_array(len(sources)), sources, reader)


Root = Callable[[Hashable, np.ndarray], Any]
"""A function from a source and some readers to R, such that R Rᵀ is the correlation of their errors from it."""


def root_of(covariance: np.ndarray) -> np.ndarray:
    """Return R with as few columns as will do, such that R Rᵀ is the positive semidefinite ``covariance``."""
    factor, pivots, rank, _ = lapack.dpstrf(covariance, lower=1)
    return np.tril(factor)[np.argsort(pivots), :rank]


def symmetric_root(covariance: np.ndarray) -> np.ndarray:
    """Return the symmetric R with R R = ``covariance``. It does not depend on the signs of the eigenvectors."""
    spectrum, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(spectrum.clip(0))) @ vectors.T


class ErrorPart:
    """One independent part of the errors, such as shot noise. Its correlations are those of the ``influences``.

    Its variances are given, so that they are the very ones behind the error bars. A value that no source reaches is
    independent of the others. Without a ``root`` all readers have the same error from a source.
    """

    def __init__(self, influences: Sequence[Influence], variances: np.ndarray, root: Root | None = None) -> None:
        self.variances, self._root = variances, root
        self._influences = [each for each in influences if len(each.sources) and variances[each.rows].any()]

    def _unscaled(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield some rows at a time, with their loadings on further independent standard normal errors."""
        if not (influences := self._influences):
            return
        number: dict[Hashable, int] = {}
        columns = [np.array([number.setdefault(name, len(number)) for name in each.sources]) for each in influences]
        size, names = len(self.variances), list(number)
        left = sparse.hstack([_placed(each.left, each.rows, size) for each in influences], format="csc")
        right = sparse.hstack(
            [_placed(each.right.T, own, len(names)) for each, own in zip(influences, columns, strict=True)]
        ).T.tocsc()
        readers = np.repeat([each.reader for each in influences], [each.right.shape[0] for each in influences])
        alone = list[int]()
        for source, name in enumerate(names):
            cells = slice(*right.indptr[source : source + 2])
            some, which = np.unique(readers[right.indices[cells]], return_inverse=True)
            if self._root is None or len(some) < 2:
                alone.append(source)
                continue
            by_reader = sparse.csc_array((right.data[cells], (right.indices[cells], which)), (len(readers), len(some)))
            yield _touched(left @ by_reader, self._root(name, some))
        step = max(MOST_ENTRIES // size // 4, 1)
        for start in range(0, len(alone), step):
            yield _touched(left @ right[:, alone[start : start + step]])

    @cached_property
    def _found(self) -> np.ndarray:
        found = np.zeros(len(self.variances))
        for rows, loadings in self._unscaled():
            found[rows] += (loadings**2).sum(axis=1)
        return found

    @property
    def independent(self) -> np.ndarray:
        """The variances of the values that no source reaches."""
        return self.variances * (self._found == 0)

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield rows and their loadings. Those of the same rows are joined, as one large product is the quickest."""
        scales = np.sqrt(np.divide(self.variances, self._found, out=np.zeros(len(self._found)), where=self._found > 0))
        for _, run in groupby(self._unscaled(), key=lambda block: block[0].tobytes()):
            waiting = list[np.ndarray]()
            for rows, loadings in run:
                waiting.append(loadings * scales[rows, None])
                if len(waiting) * loadings.size > MOST_ENTRIES // 4:
                    yield rows, np.hstack(waiting)
                    waiting = []
            if waiting:
                yield rows, np.hstack(waiting)


def _placed(matrix: Any, rows: np.ndarray, size: int) -> sparse.csc_array:
    """Return a matrix of ``size`` rows that has those of ``matrix`` at ``rows``."""
    cells = sparse.coo_array(matrix)
    return sparse.csc_array((cells.data, (rows[cells.row], cells.col)), (size, cells.shape[1]))


def _touched(loadings: Any, root: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows in which the sparse loadings have entries, and their product with the ``root`` there."""
    rows = np.unique(loadings.tocsc().indices)
    own = loadings.tocsr()[rows] if root is None else loadings.tocsr()[rows] @ root
    return rows, own.toarray() if sparse.issparse(own) else own


def covariance_of(parts: Sequence[ErrorPart]) -> np.ndarray:
    """Return the ``(values, values)`` covariance of the sum of the parts."""
    matrix = np.diag(sum(part.independent for part in parts))
    for rows, loadings in (block for part in parts for block in part.blocks()):
        matrix[np.ix_(rows, rows) if len(rows) < len(matrix) else ...] += loadings @ loadings.T
    return matrix


def draws_of(parts: Sequence[ErrorPart], count: int, rng: np.random.Generator) -> np.ndarray:
    """Return ``(count, values)`` draws of the sum of the parts. No matrix of all values is formed."""
    stds = np.sqrt(sum(part.independent for part in parts))
    errors = stds[:, None] * rng.standard_normal((len(stds), count))
    for rows, loadings in (block for part in parts for block in part.blocks()):
        if loadings.shape[1] > len(rows):
            loadings = root_of(loadings @ loadings.T)
        errors[rows] += loadings @ rng.standard_normal((loadings.shape[1], count))
    return errors.T
