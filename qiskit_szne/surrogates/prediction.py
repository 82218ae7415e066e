"""A ridge model folded into one observable, so that a prediction costs a few matrix products."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..paulis import Term, positions
from .features import FeatureSet
from .ridge import Regression, RidgeModel, design_matrices, shifts_for
from .validation import shared_misfit

_DENSE_FEATURES = 128
"""Up to this many features, a dense product is quicker than a sparse one."""
_CHUNK_ENTRIES = 1 << 18
"""This many feature values are computed at once. They take 2 MB, which stays in the cache."""
_CLEAR = 4.0
"""A misfit counts only from this many standard deviations, as a false alarm has all later calls measured."""
_PROBES = 24
"""The terms' correlation is averaged over about this many points, as it varies little between them."""


class LevelSums(NamedTuple):
    """A predictor's weighted sums of terms, at each level and point.

    Attributes:
        means: The ``(sums, levels, points)`` predicted values.
        variances: Their variances, in the same shape, as if the terms' errors were independent.
        readout: ``(points,)`` variance of the last sum, over all levels, from the readout's scale.
    """

    means: np.ndarray
    variances: np.ndarray
    readout: np.ndarray


class RidgePredictor:
    """A ridge model's predictor of sums of ``terms`` with ``(sums, levels, terms)`` weights.

    Attributes:
        inflation: ``(sums, levels)`` how much correlation between terms multiplies the variances.
    """

    def __init__(
        self, model: RidgeModel, terms: tuple[Term, ...], weights: np.ndarray, readout: sparse.csr_array
    ) -> None:
        """Build the predictor. ``readout`` is each term's ``(terms, qubits)`` relative error from each calibration."""
        sums, levels = weights.shape[:2]
        place = np.full(len(model.terms), -1)
        place[positions(terms, model.terms)] = np.arange(len(terms))
        padded = np.concatenate([weights, np.zeros((sums, levels, 1))], axis=2)
        self._parts = [
            (block, fit, padded[:, :, place[block.columns]])
            for block, fit in zip(model.blocks, model.regressions, strict=True)
            if place[block.columns].max() >= 0
        ]
        monomials = list(dict.fromkeys(m for block, _, _ in self._parts for m in block.monomials))
        number, size = {monomial: i for i, monomial in enumerate(monomials)}, len(monomials)
        self._features = FeatureSet(monomials)
        self._shifts = shifts_for(self._features, model.shifts, levels)
        self._weights = np.zeros((sums, levels, size, 1))
        self._floor = (weights**2 * model.floor[:, positions(terms, model.terms)]).sum(axis=2)[:, :, None]
        cells, covariances, by_term = [], [], []
        for block, fit, part in self._parts:
            own = np.array([number[monomial] for monomial in block.monomials])
            self._weights[:, :, own, 0] += np.einsum("lkt,slt->slk", block.weights, part)
            cells.append(_cells(own, own))
            covariances.append(np.array([fit.covariance(each**2) for each in part]).reshape(sums * levels, -1))
            by_term.append(
                (_cells(own, np.maximum(place[block.columns], 0)), np.einsum("lkt,lt->kt", block.weights, part[-1]))
            )
        where = tuple(np.concatenate(cells, axis=1))
        matrices = [sparse.csr_array((row, where), (size, size)) for row in np.concatenate(covariances, axis=1)]
        self._covariance: np.ndarray | list[sparse.csr_array] = matrices
        if size <= _DENSE_FEATURES:
            self._covariance = np.array([m.toarray() for m in matrices]).reshape(sums, levels, size, size)
        self._readout = None
        if readout.nnz:
            entries = np.concatenate([values.ravel() for _, values in by_term])
            where = tuple(np.concatenate([cell for cell, _ in by_term], axis=1))
            modes = sparse.csr_array((entries, where), (size, len(terms))) @ readout
            self._readout = modes.toarray() if size <= _DENSE_FEATURES else modes
        self.inflation = self._inflation(model)

    def _inflation(self, model: RidgeModel) -> np.ndarray:
        """Estimate ``inflation`` from the residuals, which show the correlation whatever the device reports."""
        together, apart = 0.0, 0.0
        for _, fit, part in self._parts:
            probes = fit.design[:, :: max(1, len(model.data.points) // _PROBES)]
            # Every row counts alike, however many shots it had.
            influence = (probes @ fit.gain) / np.sqrt(fit.row_weights)[:, None, :]
            summed = np.einsum("lrt,slt->slr", fit.residuals, part)
            squared = np.einsum("lrt,slt->slr", fit.residuals**2, part**2)
            together = together + influence * summed[:, :, None, :]
            apart = apart + ((influence**2).sum(axis=1) * squared).sum(axis=2)
        total = np.square(together).sum(axis=(2, 3))
        return np.maximum(np.divide(total, apart, out=np.ones_like(total), where=np.greater(apart, 0)), 0.05)

    def shared_misfit(self, levels: np.ndarray, deviations: float = _CLEAR) -> float:
        """Return the first sum's misfit that the marked levels share, beyond what its variances already hold."""
        residuals = sum(
            np.einsum("lrt,lt->lr", fit.residuals, part[0]) / np.sqrt(np.maximum(1 - fit.leverage, 0.1))
            for _, fit, part in self._parts
        )
        weights = self._parts[0][1].data.weights(np.concatenate([fit.columns for _, fit, _ in self._parts]))
        common = shared_misfit(np.asarray(residuals)[levels], weights[levels].mean(axis=0), deviations)
        return max(common - float(self._floor[0, levels].mean()), 0.0)

    @property
    def regressions(self) -> list[tuple[Regression, np.ndarray]]:
        """The regressions that hold the terms, each with the first sum's coefficients."""
        return [(fit, part[0, 0]) for _, fit, part in self._parts]

    @property
    def variance(self) -> float:
        """The last sum's variance over all levels, as a mean over some of the training points."""
        points = self._parts[0][1].data.points
        return float(self.inflation[-1] @ self(points[:: max(1, len(points) // _PROBES)]).variances[-1].mean(axis=1))

    @property
    def floors(self) -> np.ndarray:
        """The ``(sums, levels)`` misfit that the variances already hold, once they are inflated."""
        return self.inflation * self._floor[:, :, 0]

    def correlated_floor(self, levels: np.ndarray) -> float:
        """Return how much of the last sum's misfit at the marked levels ``inflation`` already accounts for."""
        return float(levels @ (np.maximum(self.inflation[-1] - 1, 0) * self._floor[-1, :, 0]))

    @property
    def chunk(self) -> int:
        """The number of points to predict at once."""
        return max(16, _CHUNK_ENTRIES // (self._weights.shape[2] + len(self._features.angles)))

    def __call__(self, points: np.ndarray) -> LevelSums:
        design = design_matrices(self._features, points, self._shifts)
        means = (design @ self._weights)[..., 0]
        if isinstance(self._covariance, np.ndarray):
            spread = design @ self._covariance
        else:
            products = [design[i % len(design)] @ matrix for i, matrix in enumerate(self._covariance)]
            spread = np.reshape(products, (*means.shape, -1))
        variances = np.maximum(np.einsum("...k,...k->...", spread, design), 0) + self._floor
        readout = np.zeros(len(points)) if self._readout is None else ((design[0] @ self._readout) ** 2).sum(axis=1)
        return LevelSums(means, variances, readout)

    def gradient(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(points, parameters)`` derivatives of the last sum, over all levels."""
        result = np.zeros(points.shape)
        for block, fit, part in self._parts:
            weights = np.einsum("lkt,lt->lk", block.weights, part[-1])
            by_angle = sum(w @ fit.features.jacobian(points, s) for w, s in zip(weights, fit.shifts, strict=True))
            result += fit.features.table.to_parameters(np.asarray(by_angle), points.shape[1])
        return result


def _cells(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the ``(2, rows × columns)`` coordinates of a dense block, row by row."""
    return np.array([np.repeat(rows, len(columns)), np.tile(columns, len(rows))])
