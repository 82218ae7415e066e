"""Bayesian ridge regression: a surrogate for each term and noise factor, with the factors tied by a prior."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..extrapolation.level_prior import LevelPrior
from ..paulis import Term
from ..shots.samples import Samples
from .candidates import FEW_PATHS
from .features import Angle, FeatureSet, Monomial, Shifts, path_count, shifted


@dataclass(frozen=True)
class Block:
    """The positions of some terms, and the features that they share."""

    columns: np.ndarray
    monomials: tuple[Monomial, ...]

    @cached_property
    def features(self) -> FeatureSet:
        return FeatureSet(self.monomials)

    def restricted(self, columns: np.ndarray) -> Block:
        """Return the block of the same features for other positions, with what has been worked out of them."""
        block = Block(columns, self.monomials)
        vars(block).update(features=self.features, scales=self.scales)
        return block

    @cached_property
    def scales(self) -> list[np.ndarray]:
        """The prior deviations of the weights, if a feature's paths add up with random signs, and if in step."""
        counts = np.array([path_count(monomial) for monomial in self.monomials])
        if len(counts) > FEW_PATHS // 2 and all(len(monomial) < 2 for monomial in self.monomials):
            return [counts, counts * np.sqrt(2 / len(counts))]  # By Parseval's theorem the squares sum to at most 2.
        return [np.sqrt(counts), counts] if counts.max() > 1 else [counts]


@dataclass(frozen=True)
class Features:
    """The features of all terms.

    Attributes:
        shifts: The ``(levels,)`` offsets that the device adds to some angles.
        floor: The ``(levels, terms)`` mean square that the features clearly leave unexplained.
    """

    blocks: list[Block]
    shifts: dict[Angle, np.ndarray] = field(default_factory=dict)
    floor: np.ndarray | float = 0.0


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Return R such that R Rᵀ is the inverse of a positive definite matrix, whose rounding errors are outweighed."""
    steadied = matrix + np.diag(1e-13 * matrix.diagonal())
    factor, failed = lapack.dpotrf(steadied)
    if not failed:
        return lapack.dtrtri(factor)[0]
    # Rounding has left it indefinite. No eigenvalue of it can be told from zero below that of the steadying.
    spectrum, vectors = np.linalg.eigh(steadied)
    roots = np.maximum(spectrum, 1e-13 * spectrum.max()) ** 0.5
    triangle = np.asarray(np.linalg.qr(roots[:, None] * vectors.T, mode="r"))
    return lapack.dtrtri(triangle * np.sign(triangle.diagonal())[:, None])[0]


class Regression:
    """The posterior of a block's weights at all levels. Its terms share one factorisation.

    A feature's weights at the levels are ``tie`` times independent standard normal modes, times its scale.

    Attributes:
        basis: ``(features, directions)`` takes a mode's coordinates to the features' weights. With fewer rows than
            features it spans only what the rows have seen, and the other directions keep their prior.
        root: R such that R Rᵀ is the posterior covariance of the ``modes × directions`` coordinates.
        modes: The ``(modes, features, terms)`` posterior mean.
        evidence: The logarithm of the values' likelihood under this prior, less a constant.
    """

    def __init__(
        self,
        designs: Sequence[np.ndarray],
        values: np.ndarray,
        weights: np.ndarray,
        tie: np.ndarray,
        scales: np.ndarray,
    ) -> None:
        """Fit ``(levels, rows, terms)`` values with ``(levels, rows)`` weights, on one design or one for each level."""
        self.row_weights, self.tie, self.scales = weights, tie, scales
        if len(designs) == 1 and len(designs[0]) < len(scales):
            self.basis = scales[:, None] * np.linalg.qr((designs[0] * scales).T)[0]
            self._designs = [designs[0] @ self.basis] * len(tie)
        else:
            self.basis = np.diag(scales)
            self._designs = [design * scales for design in designs] * (len(tie) // len(designs))
        self.root = inverse_root(self._precision(weights))
        by_level = [(design.T * own) @ seen for design, own, seen in zip(self._designs, weights, values, strict=True)]
        scores = self.root.T @ np.tensordot(tie.T, by_level, 1).reshape(len(self.root), -1)
        self.modes = self.basis @ (self.root @ scores).reshape(tie.shape[1], self.basis.shape[1], -1)
        self.evidence = (scores**2).sum() / 2 + values.shape[2] * np.log(self.root.diagonal()).sum()

    def _precision(self, weights: np.ndarray) -> np.ndarray:
        """Return the precision of the coordinates under the prior and rows of these ``(levels, rows)`` weights."""
        scaled = (
            design[own > 0] * np.sqrt(own[own > 0, None]) for design, own in zip(self._designs, weights, strict=True)
        )
        grams = np.array([each.T @ each for each in scaled])
        pairs = np.tensordot(self.tie[:, :, None] * self.tie[:, None], grams, (0, 0)).swapaxes(1, 2)
        size = self.tie.shape[1] * self.basis.shape[1]
        return pairs.reshape(size, size) + np.eye(size)

    @property
    def weights(self) -> np.ndarray:
        """The ``(levels, features, terms)`` posterior mean of the weights."""
        return np.tensordot(self.tie, self.modes, 1)

    @property
    def pull(self) -> float:
        """How the evidence changes with the variance of the modes by which the levels differ (MacKay's rule)."""
        size, terms = self.basis.shape[1], self.modes.shape[2]
        shown = len(self.root) - size - (self.root[size:] ** 2).sum()
        return float(((self.modes[1:] / self.scales[:, None]) ** 2).sum() - terms * shown)

    def left_out(self, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what becomes of the fit at a point if both of its rows, given as ``(points, 2)``, are left out.

        Returns:
            The ``(points, levels, levels)`` matrices that take its residuals to those of the fit without it, and the
            ``(points, levels)`` factors by which its variances grow.
        """
        root = np.tensordot(self.tie, self.root.reshape(self.tie.shape[1], -1, len(self.root)), 1)
        spread = (np.array([design[pairs[:, 0]] for design in self._designs]) @ root).swapaxes(0, 1)
        covariance, weights = spread @ spread.mT, self.row_weights[:, pairs].sum(axis=2).T
        undo = np.linalg.inv(np.eye(len(self.tie)) - covariance * weights[:, None])
        before, after = (np.einsum("pll->pl", each) for each in (covariance, undo @ covariance))
        return undo, np.maximum(after / np.maximum(before, 1e-300), 1)

    def covariances(self, noise: np.ndarray, sums: np.ndarray, correlation: float = 1.0) -> np.ndarray:
        """Return the ``(sums, features, features)`` covariances of the weights' errors, in ``(sums, levels)`` sums.

        ``noise`` is the rows' true ``(levels, rows)`` variance, which their weights in the fit only approximate. If
        the levels have designs of their own, their features stand side by side, and are not summed. The terms'
        ``correlation`` scales what the prior leaves open of the decay, as terms that share their noise share paths.
        """
        posterior = (self.root @ self.root.T).reshape(self.tie.shape[1], -1, len(self.root))
        middle, modes = self._precision(self.row_weights**2 * noise), sums @ self.tie
        middle += np.diag((correlation - 1) * (np.arange(len(middle)) >= self.basis.shape[1]))
        if self._designs[0] is not self._designs[-1]:
            influence = self.basis @ np.tensordot(self.tie, posterior, 1)
            influence = (sums[:, :, None, None] * influence).reshape(len(sums), -1, len(self.root))
            return influence @ middle @ influence.mT
        influence = np.tensordot(modes, posterior, 1)
        unseen = np.diag(self.scales**2) - self.basis @ self.basis.T
        seen = self.basis @ (influence @ middle @ influence.mT) @ self.basis.T
        return seen + (modes**2).sum(axis=1)[:, None, None] * unseen


@dataclass(frozen=True, eq=False)
class RidgeModel:
    """The ridge surrogates of some terms, which follow from the samples, the features and the prior alone.

    With a ``penalty`` γ it is the paper's plain fit, which minimises ``mean(residual²) + γ |w|²`` at each level alone.
    """

    terms: tuple[Term, ...]
    data: Samples
    features: Features
    prior: LevelPrior
    penalty: float | None = None
    fitted: list[Regression] | None = field(default=None, repr=False)
    """The regressions, if they are known already."""
    single: np.ndarray | None = field(default=None, repr=False)
    """The ``(rows, levels, terms)`` single-shot variances that an earlier fit expects, if rows are to count by them."""

    @cached_property
    def noise(self) -> np.ndarray:
        """The ``(rows, levels, terms)`` variances of the means."""
        data = self.data
        return data.noise if self.single is None else self.single * (data.shots > 0) / np.maximum(data.shots, 1)

    @cached_property
    def floor(self) -> np.ndarray:
        return np.broadcast_to(self.features.floor, self.data.means.shape[1:])

    @cached_property
    def decays(self) -> np.ndarray:
        """The ``(levels, terms)`` decay that is divided out of the values before they are fitted."""
        return self.prior.decays() if self.penalty is None else np.ones(self.floor.shape)

    def shifts_of(self, block: Block) -> Shifts:
        return {angle: self.features.shifts[angle] for angle in block.features.angles if angle in self.features.shifts}

    def monomials_of(self, block: Block) -> list[tuple[Monomial, ...]]:
        """Return a block's features: once for all levels, or for each level with that level's offsets."""
        shifts = self.shifts_of(block)
        return (
            [shifted(block.monomials, shifts, level) for level in range(len(self.floor))]
            if shifts
            else [block.monomials]
        )

    def designs(self, block: Block, points: np.ndarray) -> list[np.ndarray]:
        """Return the ``(points, features)`` values of :meth:`monomials_of`."""
        if not self.shifts_of(block):
            return [block.features.at(points)]
        return [FeatureSet(own).at(points) for own in self.monomials_of(block)]

    @cached_property
    def regressions(self) -> list[Regression]:
        return self.fitted or [self._regression(block) for block in self.features.blocks]

    def with_fitted_spread(self) -> RidgeModel:
        """Return the model in which each block's paths differ in their decay by as much as the samples show.

        The spread is doubled for as long as that makes the samples likelier: first for all blocks together, as they
        meet the same noise, and then for each by itself, where it takes a factor of e to outweigh the others.
        """
        model, fitted, blocks = self, list(self.regressions), self.features.blocks
        groups = [list(range(len(blocks))), *([number] for number in range(len(blocks)) if len(blocks) > 1)]
        for group in groups if self.penalty is None else ():
            columns, odds = np.concatenate([blocks[number].columns for number in group]), len(group) < len(blocks)
            # Four times the variance gains 3/2 of the pull to first order, and usually less.
            while 1.5 * sum(fitted[number].pull for number in group) > odds:
                wider = replace(model, prior=model.prior.widened(columns))
                fits = {number: wider._regression(blocks[number]) for number in group}
                if sum(fit.evidence - fitted[number].evidence for number, fit in fits.items()) <= odds:
                    break
                model, fitted = wider, [fits.get(number, fit) for number, fit in enumerate(fitted)]
        return replace(model, fitted=fitted)

    @cached_property
    def _places(self) -> dict[int, tuple[int, int]]:
        """For each term, the number of its block and its position there."""
        blocks = enumerate(self.features.blocks)
        return {column: (i, j) for i, block in blocks for j, column in enumerate(block.columns.tolist())}

    def restricted(self, columns: np.ndarray, correlations: np.ndarray) -> RidgeModel:
        """Return the model of some terms, with the correlations of their sum. Nothing is fitted again."""
        members: dict[int, list[tuple[int, int]]] = {}
        for new, column in enumerate(columns.tolist()):
            number, position = self._places[column]
            members.setdefault(number, []).append((new, position))
        blocks, fitted = [], []
        for number, pairs in members.items():
            own, inside = np.array(pairs).T
            blocks.append(self.features.blocks[number].restricted(own))
            fitted.append(fit := copy.copy(self.regressions[number]))
            fit.modes = fit.modes[:, :, inside]
        data = replace(self.data.select(columns), correlations=correlations)
        features = Features(blocks, self.features.shifts, self.floor[:, columns])
        terms = tuple(self.terms[column] for column in columns)
        return RidgeModel(terms, data, features, self.prior.select(columns), self.penalty, fitted)

    def _regression(self, block: Block) -> Regression:
        data, columns, decays = self.data, block.columns, self.decays[:, block.columns]
        values = (np.nan_to_num(data.means[:, :, columns]) / decays).swapaxes(0, 1)
        designs, weights = self.designs(block, data.points), data.weights(columns, 1 / decays, self.single)
        if self.penalty is None:
            weights /= 1 + weights * (self.floor[:, columns] / decays**2).mean(axis=1, keepdims=True)
            fits = (Regression(designs, values, weights, self.prior.root(columns), each) for each in block.scales)
            return max(fits, key=lambda fit: fit.evidence)
        weight = weights.mean(axis=1, keepdims=True)
        tie = np.diag((len(data) * max(self.penalty, 1e-12) * weight[:, 0]) ** -0.5)
        return Regression(designs, values, np.broadcast_to(weight, weights.shape), tie, np.ones(len(block.monomials)))

    @cached_property
    def _known(self) -> frozenset[Term]:
        return frozenset(self.terms)

    def covers(self, term: Term) -> bool:
        return term in self._known

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(points, levels, terms)`` predicted values."""
        means = np.empty((len(points), *self.floor.shape))
        for block, fit in zip(self.features.blocks, self.regressions, strict=True):
            means[:, :, block.columns] = (np.array(self.designs(block, points)) @ fit.weights).swapaxes(0, 1)
        return means * self.decays

    @cached_property
    def residuals(self) -> np.ndarray:
        """The ``(rows, levels, terms)`` measured values less the fitted ones; 0 where nothing was measured."""
        return np.nan_to_num(self.data.means - self.values(self.data.points))

    def cross_validated(self, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return :meth:`values` and :meth:`variances` at ``(points, 2)`` repeated rows, each without its own two."""
        points, means = self.data.points[pairs[:, 0]], self.data.means[pairs].mean(axis=1)
        residuals, variances = (means - self.values(points)) / self.decays, self.variances(points) - self.floor
        for block, fit in zip(self.features.blocks, self.regressions, strict=True):
            undo, growth = fit.left_out(pairs)
            residuals[:, :, block.columns] = undo @ residuals[:, :, block.columns]
            variances[:, :, block.columns] *= growth[:, :, None]
        return means - residuals * self.decays, variances + self.floor

    def variances(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(points, levels, terms)`` variances of :meth:`values`, averaged within each block."""
        variances, levels = np.empty((len(points), *self.floor.shape)), np.eye(len(self.floor))
        for block, fit in zip(self.features.blocks, self.regressions, strict=True):
            noise = (self.noise[:, :, block.columns] / self.decays[:, block.columns] ** 2).mean(axis=2).T
            design = np.hstack(self.designs(block, points))
            own = ((design @ fit.covariances(noise, levels)) * design).sum(axis=2)
            variances[:, :, block.columns] = own.T[:, :, None]
        return np.maximum(variances, 0) * self.decays**2 + self.floor
