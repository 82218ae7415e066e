"""The surrogate of a circuit that is too rich for features: a Gaussian process over the gate angles alone.

The zero-noise value is split in two. The first part is the lowest level, each term scaled up by its pooled decay; every
sample feeds it. The gap is what full ZNE adds to that; only samples of all levels feed it, but it is small and smooth.
The points that are asked for together are kriged together, from the samples that are nearest to them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.special import softmax

from ..cache import Cache
from ..extrapolation.curves import Extrapolation
from ..paulis import Term
from ..shots.readout_error import readout_variance
from ..shots.samples import Samples
from ..shots.table import RECENT_ROWS
from .joint import symmetric_root
from .prediction import Prediction
from .sensitivity import Response, Sensitivity, point_names

_NEIGHBOURS = 80
"""So many points are kriged at once, from so many more samples than that. Kriging is cubic in the samples."""
FULL_ROWS = 32
"""The latest so many samples of all levels fix the gap. Older ones would hide drift."""
_AMPLITUDES = 2.0 ** np.arange(-3.5, 2.1, 0.5)
"""These amplitudes are averaged over, as multiples of the one that each part is expected to have."""
_ROUGH_SHARE, _ROUGH_POWER = 0.3, 8
"""The rough part of a kernel has this weight, which is enough for the curvature at an optimum and cheap elsewhere. It
is the kernel to this power, which shortens the length scale about threefold."""


def product_kernel(
    angles: np.ndarray, shares: np.ndarray, powers: np.ndarray, others: np.ndarray | None = None
) -> np.ndarray:
    """Return the ``(points, points or others)`` product over angles of ``(1 - share + share cos Δ)^power``.

    That is the covariance of a sum of Pauli paths, each of which branches at a rotation with the
    probability ``share``.
    """
    root = np.sqrt(shares)[:, None]
    waves = np.stack([root * np.cos(angles.T), root * np.sin(angles.T)], axis=2)
    across = waves if others is None else np.stack([root * np.cos(others.T), root * np.sin(others.T)], axis=2)
    kernel = np.ones((len(angles), across.shape[1]))
    for wave, other, share, power in zip(waves, across, shares, powers, strict=True):
        factor = wave @ other.T
        factor += 1 - share
        kernel *= factor if power == 1 else factor**power
    return kernel


class Kriged(NamedTuple):
    """The posterior of some sums at some points.

    Attributes:
        weights: The ``(points, sums, rows)`` weight of each value in each prediction.
        variances: The ``(points, sums)`` variances of the predictions.
        correlations: The ``(points, points)`` correlations of their errors, under the likeliest hypothesis.
    """

    weights: np.ndarray
    variances: np.ndarray
    correlations: np.ndarray


def krige(
    kernels: Sequence[np.ndarray], amplitudes: np.ndarray, fixed: np.ndarray, noise: np.ndarray, values: np.ndarray
) -> Kriged:
    """Predict the last points from noisy ``values`` at the first ones. Those and their noise are ``(rows, sums)``.

    The covariance is ``fixed + amplitude² kernel``. Every kernel and amplitude counts by how well it explains a sum's
    values, so that few data leave the variance large. Values count for that only as far as they are related to a
    point, since a landscape that is flat elsewhere may still have a peak there.
    """
    seen, new, usual = slice(len(values)), slice(len(values), None), noise.mean(axis=1)
    lower = np.linalg.cholesky(fixed[seen, seen] + np.diag(usual + 1e-13 * fixed.diagonal().max()))
    whiten = solve_triangular(lower, np.eye(len(values)), lower=True, check_finite=False)
    squares = amplitudes[:, None, None] ** 2
    weights, variances, evidence = [], [], []
    for kernel in kernels:
        spectrum, vectors = np.linalg.eigh(whiten @ kernel[seen, seen] @ whiten.T)
        rotate = vectors.T @ whiten
        scale = 1 + squares * np.maximum(spectrum, 0)
        cross = squares * (kernel[new, seen] @ rotate.T) + fixed[new, seen] @ rotate.T
        weights.append((cross / scale) @ rotate)
        variances.append(
            squares[:, 0] * kernel.diagonal()[new] + fixed.diagonal()[new] - (cross**2 / scale).sum(axis=2)
        )
        evidence.append(-0.5 * (1 / scale[:, 0] @ (rotate @ values) ** 2 + np.log(scale).sum(axis=2)))
    each, related = np.concatenate(weights), np.abs(kernels[0][new, seen]).mean(axis=1)
    odds = softmax(related[:, None] * np.concatenate(evidence)[:, None], axis=0)
    means, squared = each @ values, each**2
    within = np.maximum(np.concatenate(variances) - squared @ usual, 0)[:, :, None] + squared @ noise
    kind, amplitude = divmod(best := int(odds.sum(axis=(1, 2)).argmax()), len(amplitudes))
    prior = fixed + squares[amplitude] * kernels[kind]
    covariance = prior[new, new] - each[best] @ prior[seen, new]
    stds = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    return Kriged(
        odds.transpose(1, 2, 0) @ each.swapaxes(0, 1),
        (odds * (within + (means - (odds * means).sum(axis=0)) ** 2)).sum(axis=0),
        np.clip(covariance / stds / stds[:, None], -1, 1),
    )


class Kernel(NamedTuple):
    """The ``shares`` and ``powers`` of :func:`product_kernel`, for each of a family's gate angles."""

    shares: np.ndarray
    powers: np.ndarray


class _Parts(NamedTuple):
    """The variances of the two parts, and those that one shot gives the first part and conventional ZNE."""

    first: np.ndarray
    gap: np.ndarray
    first_unit: np.ndarray
    zne_unit: np.ndarray


class _Kriged(NamedTuple):
    """The ``(points, observables, figures)`` results that :meth:`Kriging.at` reads, with the posteriors behind them.

    The first part rests on the rows ``near``, and ``terms`` are the ``(points, terms)`` values at the lowest level.
    """

    figures: np.ndarray
    level: Kriged
    gap: Kriged
    near: np.ndarray
    terms: np.ndarray


class Kriging:
    """The Gaussian process of some observables, which share a kernel and their rows, and so every factorisation.

    Args:
        samples: Rows that have all terms at the lowest level, oldest first.
        correlations: The ``(rows, levels, observables, 2)`` correlations, as :class:`Samples` has them for one.
        seen_at: The ``(rows, angles)`` gate angles of the samples.
        angles: A function that takes points to gate angles.
        coeffs: The ``(observables, terms)`` coefficients.
        usual: The ``(levels,)`` squared weights of conventional ZNE.
        readout: The variances of the calibration behind the samples.
    """

    def __init__(
        self,
        terms: tuple[Term, ...],
        samples: Samples,
        correlations: np.ndarray,
        seen_at: np.ndarray,
        angles: Callable[[np.ndarray], np.ndarray],
        kernel: Kernel,
        coeffs: sparse.csr_array,
        extrapolation: Extrapolation,
        factors: np.ndarray,
        usual: np.ndarray,
        readout: np.ndarray,
    ) -> None:
        self._terms, self._seen_at, self._angles, self._kernel = terms, seen_at, angles, kernel
        self._points, self._readout, self._known = samples.points, readout, dict[bytes, np.ndarray]()
        self._coeffs, self._latest = coeffs, Cache[list[tuple[np.ndarray, _Kriged]]](1)
        decay = np.exp(-np.outer(factors - factors[0], extrapolation.rates)) * extrapolation.bends
        first, gap = (extrapolation.weights * decay).sum(axis=0), extrapolation.weights.copy()
        gap[0] -= first
        # Each observable is scaled to a first part of unit length, so that one set of amplitudes serves all.
        self._norms = np.sqrt(coeffs**2 @ first**2)
        unit = sparse.csr_array(sparse.diags_array(1 / self._norms) @ coeffs)
        self._first, squares = sparse.csr_array(unit * first), (unit**2).T
        self._rate_error = extrapolation.rate_stds * factors[0]
        self._full = full = np.flatnonzero(samples.complete)[-FULL_ROWS:]
        self._lowest, means, variances = samples.means[:, 0], samples.means[full], samples.variances[full]
        own, zne = np.moveaxis(correlations, 3, 0)

        def summed(values: np.ndarray, weights: Any) -> np.ndarray:
            return np.asarray(values.reshape(-1, len(terms)) @ weights).reshape(*values.shape[:-1], -1)

        self._values = self._lowest @ self._first.T
        self._noise = summed(samples.variances[:, 0] * first**2, squares) * own[:, 0]
        self._units = summed(samples.shot_variances[:, 0] * first**2, squares) * zne[:, 0]
        self._scaled = summed(self._lowest[:, None] * decay, unit.T)
        self._gaps = summed((means * gap).sum(axis=1), unit.T)
        self._gap_noise = (summed(variances * gap**2, squares) * own[full]).sum(axis=1)
        self._rests = summed(means, unit.T) - self._scaled[full]
        self._scaled_noise = summed(variances[:, :1] * decay**2, squares) * own[full, :1]
        self._level_noise = summed(variances, squares) * own[full]
        raised = np.outer(usual, np.exp(2 * extrapolation.rates * factors[0]))
        self._zne_units = (summed(samples.shot_variances[full] * raised, squares) * zne[full]).sum(axis=1)
        # The gap is expected to be an eighth of the correction for the decay, or half the largest that was seen.
        self._usual_gap = max(
            np.sqrt(np.mean((first - 1) ** 2 @ squares)) / 8, np.sqrt(np.mean(self._gaps**2, axis=0)).max() / 2
        )

    def at(self, points: np.ndarray, number: int) -> tuple[Prediction, _Parts]:
        """Return the results of the observable with this ``number``. Those of all others are kept for when they ask."""
        keys = [point.tobytes() for point in points]
        if len(self._known) > RECENT_ROWS:
            self._known.clear()
        missing = list({key: row for row, key in enumerate(keys) if key not in self._known}.values())
        for start in range(0, len(missing), _NEIGHBOURS):
            rows = missing[start : start + _NEIGHBOURS]
            self._known.update(zip((keys[row] for row in rows), self._krige(points[rows]).figures, strict=True))
        found = np.array([self._known[key][number] for key in keys])
        return Prediction(*found.T[:3], *np.hsplit(found[:, 7:], 2)), _Parts(*found.T[3:7])

    def sensitivity(self, points: np.ndarray, number: int) -> Sensitivity:
        """Return how one observable's errors come about: from the rows' noise, and from what lies between the rows."""
        columns, responses = self._coeffs[[number]].indices, []
        for places, (_, level, gap, near, _) in self._in_chunks(points):
            first, second = np.zeros((2, len(places), len(self._points)))
            first[:, near] = level.weights[:, number] * np.sqrt(self._noise[near, number])
            second[:, self._full] = gap.weights[:, number] * np.sqrt(self._gap_noise[:, number])
            # A row's noise in the two parts adds up as if independent, as it does in the variances.
            rows = np.hypot(first, second) * np.sign(first + second)
            stds = (np.sqrt(each.variances[:, number]) for each in (level, gap))
            whole = sum(np.outer(std, std) * each.correlations for std, each in zip(stds, (level, gap), strict=True))
            right = np.hstack([rows, symmetric_root(whole - rows @ rows.T)]) * self._norms[number]
            every, names = np.arange(len(columns)), point_names(points[places])
            responses.append(Response(places, every, sparse.eye_array(len(places)), right, names))
        return Sensitivity(self._points, responses, self.term_values(points, number), self._readout)

    def term_values(self, points: np.ndarray, number: int) -> np.ndarray:
        """Return one observable's ``(points, terms)`` parts, as its lowest level has them."""
        columns = np.sort(self._coeffs[[number]].indices)
        scales = self._first[[number]].toarray()[:, columns] * self._norms[number]
        return np.vstack([kriged.terms[:, columns] for _, kriged in self._in_chunks(points)]) * scales

    def _in_chunks(self, points: np.ndarray) -> list[tuple[np.ndarray, _Kriged]]:
        chunks = np.split(np.arange(len(points)), range(_NEIGHBOURS, len(points), _NEIGHBOURS))
        return self._latest.get(points.tobytes(), lambda: [(places, self._krige(points[places])) for places in chunks])

    def _krige(self, points: np.ndarray) -> _Kriged:
        angles, first, full, norms = self._angles(points), self._first, self._full, self._norms
        distances = self._distances(angles)
        ranks = distances.argsort(axis=1, kind="stable").argsort(axis=1).min(axis=0)
        near = np.argsort(ranks, kind="stable")[: _NEIGHBOURS + len(points) - 1]
        constant = np.full((len(near) + len(points),) * 2, np.mean(abs(first).sum(axis=1) ** 2))
        level = krige(self._kernels(near, angles), _AMPLITUDES, constant, self._noise[near], self._values[near])
        terms = level.weights.mean(axis=1) @ self._lowest[near]
        gap = Kriged(np.zeros((len(points), *self._gaps.T.shape)), 0 * level.variances, level.correlations)
        if self._scaled.shape[1] > 1:  # a single level is its own zero-noise value
            # Wrong decay rates make the gap linear in the terms. Far from any data those are unknown too.
            errors = np.vstack([self._lowest[full], terms]) * self._rate_error
            common = errors @ first.T
            fixed = (2 * errors * (first**2).sum(axis=0) @ errors.T + common @ common.T) / len(norms)
            gap = krige(self._kernels(full, angles), self._usual_gap * _AMPLITUDES, fixed, self._gap_noise, self._gaps)
        squares = level.weights**2 + 1e-300
        first_unit = np.einsum("pon,no->po", squares, self._units[near]) / squares.sum(axis=2)
        nearest = np.argsort(distances[:, full], axis=1, kind="stable")[:, :4]
        first_noise, scaled_noise, level_noise, gap_noise, units, zne_units = (
            each[nearest].mean(axis=1)
            for each in (
                self._noise[full], self._scaled_noise, self._level_noise, self._gap_noise, self._units[full],
                self._zne_units,
            )
        )  # fmt: skip
        rest_noise = level_noise + scaled_noise
        rest_noise[:, 0] = 0
        level_variances = (level.variances / first_noise)[:, None] * scaled_noise
        level_variances += (gap.variances / np.maximum(gap_noise, 1e-3 * first_noise))[:, None] * rest_noise
        values = np.einsum("pon,no->po", level.weights, self._values[near])
        values += np.einsum("pon,no->po", gap.weights, self._gaps)
        levels = np.einsum("pon,nlo->pol", level.weights, self._scaled[near])
        levels += np.einsum("pon,nlo->pol", gap.weights, self._rests)
        readout = np.zeros(values.shape)
        for row, own in enumerate(terms if self._readout.any() else ()):
            readout[row] = readout_variance(self._terms, first * own, first, self._readout)
        variances = level.variances + gap.variances, readout, level.variances, gap.variances
        figures = np.dstack([*variances, first_unit, first_unit * zne_units / units]) * norms[:, None] ** 2
        results = norms * values, figures, norms[:, None] * levels, (norms**2 * level_variances).mT
        return _Kriged(np.dstack(results), level, gap, near, terms)

    def _distances(self, angles: np.ndarray) -> np.ndarray:
        """Return the ``(points, rows)`` distances. Newer samples count as slightly nearer, so none is left out."""
        weights = self._kernel.shares * self._kernel.powers
        alike = ((np.exp(1j * angles) * weights) @ np.exp(-1j * self._seen_at).T).real
        return weights.sum() - alike + 1e-6 * np.arange(len(self._seen_at), 0, -1)

    def _kernels(self, rows: np.ndarray, angles: np.ndarray) -> list[np.ndarray]:
        """Return the kernels that the data choose among.

        Rotations that share an angle may add up in step, which shortens the length scale. The last kernel has a
        rough part: around an optimum the slopes vanish, and a smooth kernel then underrates the curvature.
        """
        kernel = product_kernel(np.vstack([self._seen_at[rows], angles]), self._kernel.shares, self._kernel.powers)
        most = int(self._kernel.powers.max(initial=1))
        smooth = [kernel**power for power in sorted({1, min(4, most), most})]
        return [*smooth, kernel + _ROUGH_SHARE * kernel**_ROUGH_POWER]


class KrigingPredictor(NamedTuple):
    """The predictor of the observable with this ``number`` among those of a Gaussian process."""

    process: Kriging
    number: int
    extrapolation: Extrapolation

    def predict(self, points: np.ndarray) -> Prediction:
        return self.process.at(points, self.number)[0]

    def term_values(self, points: np.ndarray) -> np.ndarray:
        return self.process.term_values(points, self.number)

    def sensitivity(self, points: np.ndarray) -> Sensitivity:
        return self.process.sensitivity(points, self.number)

    def lowest_covariance(self, points: np.ndarray) -> np.ndarray:
        """Return a bound on the ``(points, points)`` covariance of the lowest level's errors, whatever the kernel."""
        stds = np.sqrt(self.predict(points).level_variances[:, 0])
        return np.outer(stds, stds) + np.diag(stds**2)

    def zne_variances(self, points: np.ndarray) -> np.ndarray:
        """Return the variance that one shot per circuit gives conventional ZNE at each of the points."""
        return self.process.at(points, self.number)[1].zne_unit

    def lowest_shots(self, points: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the shots at each point's lowest level that bring it to its target variance; infinite if none do."""
        first, gap, unit, _ = self.process.at(points, self.number)[1]
        return np.where(gap > targets / 2, np.inf, unit * (1 / np.maximum(targets - gap, 1e-300) - 1 / first))
