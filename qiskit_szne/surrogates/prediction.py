"""A ridge model folded into one observable, so that a prediction costs a few matrix products."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..cache import Cache
from ..extrapolation.curves import Extrapolation
from ..paulis import Observable, positions
from ..shots.levels import tied_shares
from ..shots.readout_error import offset_variance, scale_errors
from ..shots.samples import EIGENSTATE_VARIANCE, MOST_ENTRIES
from .covariance import BlockPart, WeightCovariance
from .domain import Domain
from .features import FeatureSet, Monomial, compact
from .joint import symmetric_root
from .residual import LEAST_FREEDOM, residual_covariance
from .ridge import Block, RidgeModel
from .sensitivity import Response, Sensitivity, point_names

_PROBES = 24
"""A mean variance is taken over about this many of the measured points."""


class Prediction(NamedTuple):
    """An observable, without its constant, as a surrogate predicts it at some points.

    Attributes:
        values, variances: ``(points,)`` the predicted levels' share of the zero-noise value.
        readout: ``(points,)`` variance of the whole value from the readout calibration.
        levels, level_variances: ``(points, levels)`` the observable at each noise level.
    """

    values: np.ndarray
    variances: np.ndarray
    readout: np.ndarray
    levels: np.ndarray
    level_variances: np.ndarray

    @classmethod
    def joined(cls, parts: list[Prediction]) -> Prediction:
        return parts[0] if len(parts) == 1 else cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def where(self, keep: np.ndarray) -> Prediction:
        return self if keep.all() else Prediction._make(array[keep] for array in self)


class RidgePredictor:
    """The predictor of an observable from the marked ``levels`` of a ridge model.

    ``extrapolation`` is for the observable's own terms, and ``readout`` holds the variances of the calibration behind
    the samples. With a ``domain`` the error bars hold the residual. Its sums are the observable at each level, and
    then at zero noise, and ``held_out`` is the misfit that validation has found in each. The ``floor`` of
    each sum's variance is the misfit that is clear from those or from the samples. If ``shots`` are given, the prior
    for the residual is scaled to at most the variance of conventional ZNE with so many. Observables that have
    the same rows may keep the residual's kernels in one ``shared`` cache.
    """

    def __init__(
        self,
        model: RidgeModel,
        observable: Observable,
        extrapolation: Extrapolation,
        levels: np.ndarray,
        readout: np.ndarray,
        domain: Domain | None,
        held_out: np.ndarray | float = 0.0,
        shots: int = 0,
        shared: Cache[Any] | None = None,
    ) -> None:
        self._shots, self._shared = shots, shared
        self.model, self.observable, self.extrapolation, self._domain = model, observable, extrapolation, domain
        self.columns, count = positions(observable.terms, model.terms), len(levels)
        self._coeffs = np.zeros(len(model.terms))
        self._coeffs[self.columns] = observable.coeffs
        self._sums = np.zeros((count + 1, count, len(model.terms)))
        self._sums[:-1] = np.eye(count)[:, :, None] * self._coeffs
        self._sums[-1][:, self.columns] = levels[:, None] * observable.coeffs * extrapolation.weights
        self._blocks = [each for each in enumerate(model.features.blocks) if self._coeffs[each[1].columns].any()]
        self.floor = (self._sums**2 * model.floor).sum(axis=(1, 2)) + held_out
        self.correlation, within = self._correlations()
        self._assemble(within)
        self._calibration = readout
        self._scaled_up = observable.coeffs * (extrapolation.weights * model.prior.decays(self.columns)).sum(axis=0)
        errors = sparse.diags_array(self._scaled_up) @ scale_errors(observable.terms, readout)
        self._readout = compact(self._terms @ errors) if errors.nnz else None
        self._offset = offset_variance(observable.terms, self._scaled_up, readout)

    def _correlations(self) -> tuple[float, list[np.ndarray]]:
        """Return the factor by which correlations scale the observable's noise, and each block's ``(rows, levels)``.

        Where they were not measured, the residuals show them. Errors in different blocks may add up as the noise
        does, but they do not cancel as it does, since each block spreads the noise in its own way.
        """
        data = self.model.data
        if self.model.single is not None:  # Rows of a few shots, each in bases of its own, do not show them.
            return 1.0, [np.ones(data.means.shape[:2])] * len(self._blocks)
        parts = self.model.residuals * self._coeffs
        known, weights = data.known_correlations[:, :, 0], data.weights(self.columns).T
        unknown = np.isnan(known) * weights
        blocks = [parts[:, :, block.columns] for _, block in self._blocks]
        together = np.array([(unknown * each.sum(axis=2) ** 2).sum(axis=0) for each in blocks])
        apart = np.array([(unknown * (each**2).sum(axis=2)).sum(axis=0) for each in blocks])
        across = max((unknown * parts.sum(axis=2) ** 2).sum() / max(together.sum(), 1e-300), 1)
        # Noise weakens correlations, so each level has its own. That is noisy, so it is averaged with the levels' mean.
        together, apart = (each + each.mean(axis=1, keepdims=True) for each in (together, apart))
        ratios = np.maximum(np.divide(together, apart, out=np.ones(apart.shape), where=apart > 0), 0.05) * across
        known = np.maximum(known, float(len(self._blocks) > 1))
        whole = np.where(np.isnan(known), np.average(ratios, axis=0, weights=apart + 1e-300), known)
        return float(np.average(whole, weights=weights + 1e-300)), [
            np.where(np.isnan(known), each, known) for each in ratios
        ]

    def _assemble(self, correlations: list[np.ndarray]) -> None:
        """Gather the blocks' weights and covariances, on the features of all blocks together."""
        model, number, levels = self.model, dict[Monomial, int](), len(self._sums) - 1
        place = np.full(len(model.terms), -1)
        place[self.columns] = np.arange(len(self.columns))
        total, parts = (self._sums[-1] ** 2).sum(), list[BlockPart]()
        means, covariances, by_term = [], [], []
        for (index, block), correlation in zip(self._blocks, correlations, strict=True):
            fit, decays, sets = model.regressions[index], model.decays[:, block.columns], model.monomials_of(block)
            own = np.array([[number.setdefault(monomial, len(number)) for monomial in each] for each in sets])
            sums, weights = self._sums[:, :, block.columns] * decays, fit.weights
            means.append((np.tile(own, (levels // len(own), 1)), np.einsum("slt,lkt->slk", sums, weights)))
            covariances.append(self._covariances(index, block, sums, correlation))
            size = (self._sums[-1][:, block.columns] ** 2).sum() / max(total, 1e-300)
            parts.append(BlockPart(own.ravel(), covariances[-1][-1], size))
            asked = place[block.columns] >= 0
            by_term.append((_cells(own[0], place[block.columns[asked]]), weights[0][:, asked].ravel()))
        self.features, size = FeatureSet(list(number)), len(number)
        self.errors, self._weights = WeightCovariance(self.features, parts), np.zeros((size, levels + 1))
        for places, values in means:
            np.add.at(self._weights, places.ravel(), values.reshape(levels + 1, -1).T)
        where = tuple(np.concatenate([_cells(part.places, part.places) for part in parts], axis=1))
        entries = np.concatenate([each.reshape(levels + 1, -1) for each in covariances], axis=1)
        self._covariance = compact(sparse.hstack([sparse.csr_array((row, where), (size, size)) for row in entries]))
        cells, values = (np.concatenate(each, axis=-1) for each in zip(*by_term, strict=True))
        self._terms = sparse.csr_array((values, tuple(cells)), (size, len(self.columns)))

    def _covariances(self, index: int, block: Block, sums: np.ndarray, correlation: np.ndarray) -> np.ndarray:
        """Return a block's covariance for each sum. Its terms weigh the levels nearly alike, so one mix stands in."""
        model, squares = self.model, self._coeffs[block.columns] ** 2
        noise = model.noise[:, :, block.columns] / model.decays[:, block.columns] ** 2 @ squares / squares.sum()
        mix = sums @ self._coeffs[block.columns]
        mix *= np.sqrt((sums**2).sum(axis=(1, 2)) / np.maximum((mix**2).sum(axis=1), 1e-300))[:, None]
        return model.regressions[index].covariances((noise * correlation).T, mix, min(correlation.mean(), 1))

    @property
    def weights(self) -> np.ndarray:
        """The posterior mean of the features' weights in the zero-noise value. ``errors`` has their covariance."""
        return self._weights[:, -1]

    def _in_chunks(self, points: np.ndarray) -> list[np.ndarray]:
        """Split the points so that their features take about 2 MB at a time, which stays in the processor's cache."""
        size = max(MOST_ENTRIES // 64 // (len(self.features) + len(self.features.angles)), 16)
        return [points[start : start + size] for start in range(0, max(len(points), 1), size)]

    def _variances(self, design: np.ndarray) -> np.ndarray:
        spread = (design @ self._covariance).reshape(len(design), len(self._sums), -1)
        return np.maximum(spread @ design[:, :, None], 0)[:, :, 0]

    @cached_property
    def misfit(self) -> np.ndarray:
        """The variance that each sum gets from what the features leave out."""
        if self._domain is None:
            return self.floor
        points, mixes = self.model.data.points, self._sums @ self._coeffs / (self._coeffs @ self._coeffs)
        probes = points[:: max(1, len(points) // _PROBES)]
        variance = self._variances(self.features.at(probes))[:, -1].mean()
        if self._shots:  # The prior is a share of an answer's variance, and a sample of few shots leaves far more.
            variance = min(variance, self.zne_variances(probes).mean() / self._shots)
        rate = float(np.average(self.extrapolation.rates, weights=self.observable.coeffs**2))
        residual = residual_covariance(self.model, self._domain, self._coeffs, rate, mixes[-1], variance, self._shared)
        return np.maximum(self.floor, np.einsum("sl,lm,sm->s", mixes, residual, mixes))

    def predict(self, points: np.ndarray) -> Prediction:
        return Prediction.joined([self._predict(chunk) for chunk in self._in_chunks(points)])

    def _predict(self, points: np.ndarray) -> Prediction:
        design = self.features.at(points)
        means, variances = design @ self._weights, self._variances(design) + self.misfit
        readout = np.zeros(len(points)) if self._readout is None else ((design @ self._readout) ** 2).sum(axis=1)
        return Prediction(means[:, -1], variances[:, -1], readout + self._offset, means[:, :-1], variances[:, :-1])

    def term_values(self, points: np.ndarray) -> np.ndarray:
        scales = (self._sums[-1][:, self.columns] * self.model.prior.decays(self.columns)).sum(axis=0)
        return np.vstack([self.features.at(chunk) @ self._terms for chunk in self._in_chunks(points)]) * scales

    def covariance(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(points, points)`` covariance of the errors of the zero-noise values."""
        return self.errors.of_sums(self.features.at(points)) + self.misfit[-1] * np.eye(len(points))

    def sensitivity(self, points: np.ndarray) -> Sensitivity:
        """Return how the errors come about. Each block's weights have the covariance that ``errors`` gives them.

        Those errors are put down to the rows that have seen their directions, and a clear misfit to each point alone.
        """
        data, design, every = self.model.data, self.features.at(points), np.arange(len(points))
        seen, responses = self.features.at(data.points), []
        for (_, block), (places, covariance, _) in zip(self._blocks, self.errors.parts, strict=True):
            root, (columns,) = symmetric_root(covariance), np.nonzero(np.isin(self.columns, block.columns))
            information = seen[:, places] @ root * np.sqrt(data.weights(self.columns[columns]).sum(axis=0))[:, None]
            by_row, sizes, directions = np.linalg.svd(information, full_matrices=False)
            kept = sizes > np.sqrt(np.finfo(float).eps) * sizes[0]
            right, unseen = (by_row[:, kept] @ directions[kept]).T, []
            if kept.sum() < len(places):
                right = np.hstack([right, np.eye(len(places)) - right @ right.T])
                unseen = [("feature", hash(block.monomials), number) for number in range(len(places))]
            responses.append(Response(every, columns, design[:, places] @ root, right, unseen))
        if floor := self.floor[-1]:
            right = sparse.eye_array(len(points), len(data) + len(points), k=len(data))
            left = np.sqrt(floor) * sparse.eye_array(len(points))
            responses.append(Response(every, np.arange(len(self.columns)), left, right, point_names(points)))
        residuals = (self.model.residuals * np.sqrt(data.shots))[:, :, self.columns]
        freedom = len(data) - max(np.linalg.matrix_rank(seen[:, part.places]) for part in self.errors.parts)
        shares = design @ self._terms * self._scaled_up
        enough = freedom * data.means.shape[1] >= LEAST_FREEDOM
        return Sensitivity(data.points, responses, shares, self._calibration, residuals if enough else None)

    def lowest_covariance(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(points, points)`` covariance of the lowest level's errors. The misfit may be common or not."""
        design = self.features.at(points)
        return design @ self._covariance[:, : design.shape[1]] @ design.T + self.misfit[0] * (1 + np.eye(len(points)))

    @cached_property
    def jitter(self) -> float:
        """The variance that scatter between runs gives conventional ZNE. It moves many terms together."""
        return float((self._sums[-1] ** 2 * self.model.data.jitter).sum()) * max(self.correlation, 1)

    @cached_property
    def random_variance(self) -> float:
        """The variance that one shot per circuit gives conventional ZNE, if outcomes are random."""
        return float((self._sums[-1] ** 2 * self.model.data.widest_variances).sum()) * max(self.correlation, 1)

    def zne_variances(self, points: np.ndarray) -> np.ndarray:
        """Return the variance that one shot per circuit gives conventional ZNE at each of the points."""
        data, decays = self.model.data, self.model.prior.decays(self.columns)
        squares, found = self._sums[-1][:, self.columns] ** 2, []
        for chunk in np.array_split(points, 1 + len(points) * squares.size * 16 // MOST_ENTRIES):
            values = (self.features.at(chunk) @ self._terms)[:, None] * decays
            found.append(
                (data.expected_variances(values, EIGENSTATE_VARIANCE, self.columns) * squares).sum(axis=(1, 2))
            )
        known = data.known_correlations[:, 0, 1]
        recent = known[~np.isnan(known)][-_PROBES:]
        return (recent.mean() if len(recent) else self.correlation) * np.concatenate(found)

    def level_shares(self, shots: int) -> np.ndarray:
        """Return the cheapest ``(levels,)`` shares of ZNE's ``shots`` that fix one point as well as ZNE does."""
        prior, weights, sizes = self.model.prior, self.extrapolation.weights, self.observable.coeffs**2
        decays, sizes = prior.decays(self.columns), sizes / sizes.sum()
        variance = (weights**2).sum(axis=0) @ sizes / shots
        return tied_shares(
            prior.root(self.columns), shots * (decays @ sizes) ** 2, (weights * decays) @ sizes, variance
        )

    def gradient(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(points, parameters)`` derivatives of the zero-noise value."""
        return self.features.sums(points, self.weights[:, None])[1]


def _cells(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the ``(2, rows × columns)`` coordinates of a dense block, row by row."""
    return np.array([np.repeat(rows, len(columns)), np.tile(columns, len(rows))])
