"""The kernel surrogate of Liao et al., on Pauli classical shadows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...extrapolation.curves import Extrapolation
from ...paulis import Observable, Term, letters, support
from ...shots.readout_error import offset_variance, scale_errors
from ..check import Validation
from ..features import Angle, AngleTable
from ..prediction import Prediction
from ..sensitivity import Response, Sensitivity, point_names

MAX_WEIGHT = 4
"""Terms on more qubits than this are measured, as the shadows' variance grows as 3 to the weight of a term."""


@dataclass(frozen=True)
class Shadows:
    """Snapshots in random bases.

    Attributes:
        bases: ``(levels, points, bases, qubits)`` with 0, 1, 2 for X, Y, Z.
        bits: ``(levels, points, bases, shots, qubits)``.
        signs: ``(2, qubits)`` the values of the outcomes 0 and 1, after readout correction.
    """

    bases: np.ndarray
    bits: np.ndarray
    signs: np.ndarray

    def means(self, terms: tuple[Term, ...]) -> np.ndarray:
        """Return the ``(points, levels, terms)`` means, term by term, as all bases' estimates can take gigabytes."""
        return np.concatenate([self.by_basis((term,)).mean(axis=1) for term in terms], axis=2)

    def by_basis(self, terms: tuple[Term, ...]) -> np.ndarray:
        """Return the ``(points, bases, levels, terms)`` unbiased estimates, one from each basis."""
        result = np.zeros((*self.bases.shape[:3], len(terms)))
        for column, term in enumerate(terms):
            qubits = support(term)
            match = (self.bases[..., qubits] == ["XYZ".index(letter) for letter in letters(term)]).all(axis=3)
            outcomes = np.where(self.bits[match][..., qubits], self.signs[1, qubits], self.signs[0, qubits])
            result[match, column] = 3.0 ** len(qubits) * outcomes.prod(axis=2).mean(axis=1)
        return result.transpose(1, 2, 0, 3)


def truncated_kernel(left: np.ndarray, right: np.ndarray, truncation: int) -> np.ndarray:
    """Return the ``(left, right)`` sum over monomials of degree up to ``truncation`` of ``2^degree Φ(x) Φ(x')``.

    It is the sum of the elementary symmetric polynomials of ``2 cos(x - x')``, so no feature is listed.
    """
    sums = np.zeros((truncation + 1, len(left), len(right)))
    sums[0] = 1
    for a, b in zip(left.T, right.T, strict=True):
        wave = 2 * np.outer(np.cos(a), np.cos(b)) + 2 * np.outer(np.sin(a), np.sin(b))
        sums[1:] += wave * sums[:-1]
    return sums.sum(axis=0)


@dataclass(frozen=True)
class KernelModel:
    """The kernel surrogate, made of shadows taken with an independent angle in every rotation of every fold.

    Attributes:
        inputs: Per level, the ``(points, rotations)`` angles.
        ties: Per level, each rotation's angle in the real circuit.
    """

    inputs: list[np.ndarray]
    ties: list[list[Angle]]
    shadows: Shadows
    truncation: int

    def covers(self, term: Term) -> bool:
        return (term[0] | term[1]).bit_count() <= MAX_WEIGHT

    def average(self, points: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(points, levels, sums)`` kernel averages of ``(rows, levels, sums)`` labels, and their variances."""
        means = np.empty((len(points), *labels.shape[1:]))
        variances = np.empty_like(means)
        for level, (inputs, ties) in enumerate(zip(self.inputs, self.ties, strict=True)):
            kernel = truncated_kernel(AngleTable(ties).at(points), inputs, self.truncation)
            means[:, level] = kernel @ labels[:, level] / len(inputs)
            variances[:, level] = kernel**2 @ labels[:, level] ** 2 / len(inputs) - means[:, level] ** 2
        return means, variances / (len(labels) - 1)


@dataclass(frozen=True)
class HeldOutShadows:
    """Shadows of the real, tied circuit. They validate any local observable, named or not."""

    points: np.ndarray
    shadows: Shadows

    def validation(self, model: KernelModel, terms: tuple[Term, ...]) -> Validation:
        predictions, uncertainty = model.average(self.points, model.shadows.means(terms))
        estimates = self.shadows.by_basis(terms)
        points, bases = estimates.shape[:2]
        halves = estimates.reshape(points, 2, bases // 2, *estimates.shape[2:]).mean(axis=2)
        noise = np.maximum(estimates.var(axis=1, ddof=1) / bases, 1 / self.shadows.bits[0, 0, ..., 0].size)
        return Validation.of(predictions, uncertainty, halves, noise)


class KernelPredictor:
    """A kernel model's predictor, which is built and read as a :class:`RidgePredictor` is."""

    jitter = 0.0

    def __init__(
        self,
        model: KernelModel,
        observable: Observable,
        extrapolation: Extrapolation,
        levels: np.ndarray,
        readout: np.ndarray,
        held_out: np.ndarray,
    ) -> None:
        self.observable, self.extrapolation, self._model, self._held_out = observable, extrapolation, model, held_out
        terms, weights = observable.terms, observable.coeffs * extrapolation.weights
        sums = np.array([np.broadcast_to(observable.coeffs, weights.shape), levels[:, None] * weights])
        self._labels = np.einsum("rlt,slt->rls", model.shadows.means(terms), sums)
        scale = ((np.abs(weights.sum(axis=0)) @ scale_errors(terms, readout)) ** 2).sum()  # as if all terms were ±1
        self._readout = float(scale) + offset_variance(terms, weights.sum(axis=0), readout)
        self._calibration, self.random_variance = readout, float((sums[1] ** 2).sum())

    def zne_variances(self, points: np.ndarray) -> np.ndarray:
        return np.full(len(points), self.random_variance)

    def term_values(self, points: np.ndarray) -> None:
        return None

    def sensitivity(self, points: np.ndarray) -> Sensitivity:
        """Return how the errors come about. Each value is a mean over the shadows, which scatter about it."""
        model, count, parts = self._model, len(self._labels), []
        for inputs, ties, labels in zip(model.inputs, model.ties, self._labels[:, :, 1].T, strict=True):
            each = truncated_kernel(AngleTable(ties).at(points), inputs, model.truncation) * labels
            parts.append((each - each.mean(axis=1, keepdims=True)) / np.sqrt(count * (count - 1)))
        every, columns = np.arange(len(points)), np.arange(len(self.observable.terms))
        shadows = [("shadow", id(model), number) for number in range(count * len(parts))]
        misfit = np.sqrt(self._held_out[-1]) * sparse.eye_array(len(points))
        responses = [
            Response(every, columns[:0], np.hstack(parts), sparse.eye_array(len(shadows)), shadows),
            Response(every, columns, misfit, sparse.eye_array(len(points)), point_names(points)),
        ]
        return Sensitivity(None, responses, np.tile(self.observable.coeffs, (len(points), 1)), self._calibration)

    def predict(self, points: np.ndarray) -> Prediction:
        chunks = np.array_split(points, 1 + (len(points) * len(self._labels) >> 17))  # The kernel then takes 1 MB.
        return Prediction.joined([self._predict(chunk) for chunk in chunks])

    def _predict(self, points: np.ndarray) -> Prediction:
        (levels, shares), (own, variances) = (
            np.moveaxis(each, 2, 0) for each in self._model.average(points, self._labels)
        )
        total, readout = variances.sum(axis=1) + self._held_out[-1], np.full(len(points), self._readout)
        return Prediction(shares.sum(axis=1), total, readout, levels, own + self._held_out[:-1])
