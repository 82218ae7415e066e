"""The posterior of a series of depths: a Gaussian process for each observable, with one kernel for all of them.

An observable has an amplitude, a rate of decay and a smoothness of its own, about those of the kernel.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax, stdtr

from ..extrapolation.curves import curve_weights
from ..extrapolation.level_prior import PATH_SPREAD
from .series_evidence import SeriesEvidence
from .series_kernel import AMPLITUDES, LEAST_SPREAD, Places, Rows, SeriesKernel, Spectrum, gaps_between

_RATES = 0.3 * np.sinh(0.62 * np.arange(-3, 5))
"""An observable's own rate is tried at these logarithms of its ratio to the kernel's: closely about 1, and up to the
sixfold that a poor coupler gives."""
_DEVIATIONS = np.linspace(0.1, 0.35, 6)
"""Those logarithms have one of these scales. A device's pairs differ by a factor of two, and a term meets several."""
_UNLIKELY = 0.01
"""A hypothesis of less than this probability is left out of an observable's average."""


class Estimates(NamedTuple):
    """The ``(places, observables)`` values, with the variances from the rows' noise and from all else."""

    values: np.ndarray
    noise: np.ndarray
    model: np.ndarray

    @property
    def variances(self) -> np.ndarray:
        return self.noise + self.model


def _shapes(kernel: SeriesKernel) -> list[SeriesKernel]:
    """Return how one observable may change: as the kernel has it, faster, or only once a front arrives."""
    faster = kernel._replace(**{name: 3 * getattr(kernel, name) for name in ("by_depth", "by_point", "by_product")})
    return [kernel, faster, kernel._replace(fading=-4)]


class SeriesPosterior:
    """The fit of some ``rows``. ``usual`` is the kernel to expect, and ``start`` that of an earlier fit, if any.

    Attributes:
        kernels, amplitudes: The likeliest of each observable.
    """

    def __init__(self, rows: Rows, usual: SeriesKernel, start: SeriesKernel | None = None) -> None:
        self.rows, self._gaps, likelihood = rows, gaps_between(rows.places, rows.places), SeriesEvidence(rows)
        self.kernel = kernel = likelihood.likeliest(usual, start)
        kinds = [kernel._replace(steady=each) for each in np.unique(likelihood.steady_parts(kernel))]
        shapes = [shape for kind in kinds for shape in _shapes(kind)]
        self._hypotheses = [shape._replace(rate=kernel.rate * np.exp(step)) for step in _RATES for shape in shapes]
        evidence = np.array([likelihood.of(each) for each in self._hypotheses])
        # The observables' own evidence says how far their rates differ. A few may lie far out, as Student's t has it.
        edges = np.concatenate([[-np.inf], (_RATES[1:] + _RATES[:-1]) / 2, [np.inf]])
        priors = np.log(np.diff(stdtr(4, edges / _DEVIATIONS[:, None]))).repeat(len(shapes), axis=1)
        chances = softmax(logsumexp(priors[:, :, None] + logsumexp(evidence, axis=1), axis=1).sum(axis=1))
        self.deviation = float(chances @ _DEVIATIONS)
        self._odds = softmax(evidence + (chances @ priors)[:, None, None], axis=(0, 1))
        weights = self._odds.sum(axis=1, keepdims=True)
        self._odds *= weights >= _UNLIKELY
        self._odds /= self._odds.sum(axis=(0, 1))
        self._best = self._odds.sum(axis=1).argmax(axis=0)
        self.kernels = [self._hypotheses[number] for number in self._best]
        own = self._odds[self._best, :, np.arange(len(self._best))]
        self.amplitudes = np.sqrt(own @ AMPLITUDES**2 / own.sum(axis=1))

    def _likely(self) -> Iterator[tuple[SeriesKernel, np.ndarray, np.ndarray, Spectrum]]:
        """Yield each hypothesis, the observables that it may hold for, their odds by amplitude, and their spectrum."""
        for kernel, odds in zip(self._hypotheses, self._odds, strict=True):
            if len(columns := np.flatnonzero(odds.any(axis=0))):
                yield (
                    kernel,
                    columns,
                    odds[:, columns],
                    Spectrum.of(kernel.of_rows(self.rows.places, self._gaps), self.rows.select(columns)),
                )

    def at(self, places: Places) -> Estimates:
        rows, gaps, shows_curve = self.rows, gaps_between(places, self.rows.places), self.rows.shows_curve
        values, squares, variances, noise, excess = np.zeros((5, len(places.depths), rows.values.shape[1]))
        for kernel, columns, odds, (rotation, rotated, totals, _) in self._likely():
            cross, weight, powers = (
                kernel.between(places, rows.places, gaps) @ rotation.T,
                odds.sum(axis=0),
                AMPLITUDES**2,
            )
            gains = np.einsum("ao,a,aro->ro", odds, powers, 1 / totals) / weight
            means = cross @ (gains * rotated)
            values[:, columns] += weight * means
            squares[:, columns] += weight * means**2
            variances[:, columns] += np.outer(kernel.at(places), powers @ odds)
            variances[:, columns] -= cross**2 @ np.einsum("ao,a,aro->ro", odds, powers**2, 1 / totals)
            for own, column in zip(gains.T, columns, strict=True):
                if self.kernels[column] is kernel:  # A row's real noise may differ from that of the profile.
                    squared = (weights := (cross * own) @ rotation) ** 2
                    noise[:, column] = squared @ rows.variances[:, column]
                    excess[:, column] = noise[:, column] - squared @ rows.profile * rows.scales[column]
                    if not shows_curve:
                        wider = self._unexplained(self._kernel_for_errors(kernel), places, weights, gaps)
                        wider -= self._unexplained(kernel, places, weights, gaps)
                        excess[:, column] += self.amplitudes[column] ** 2 * np.maximum(wider, 0)
        model = np.maximum(variances + squares - values**2 + excess - noise, 0)
        return Estimates(values, noise, model + self._unchecked(places, values) ** 2)

    def _kernel_for_errors(self, kernel: SeriesKernel) -> SeriesKernel:
        """Return the kernel that errors are judged by. Two levels cannot show that the spread is less than usual."""
        return kernel if self.rows.shows_curve else kernel._replace(spread=max(kernel.spread, PATH_SPREAD**2))

    def _unexplained(self, kernel: SeriesKernel, places: Places, weights: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Return the variance that ``(places, rows)`` weights leave of values with this kernel, apart from noise."""
        seen, cross = kernel.of_rows(self.rows.places, self._gaps), kernel.between(places, self.rows.places, gaps)
        return np.asarray(kernel.at(places) + ((weights @ seen - 2 * cross) * weights).sum(axis=1))

    def _unchecked(self, places: Places, values: np.ndarray) -> np.ndarray:
        """Return the error that ``(places, observables)`` values have where two levels cannot check their curve.

        Half of what the observables' rates seem to differ by may then be the curve's fault.
        """
        exponents = self.kernel.exponents(places) * (places.factors == 0) * (not self.rows.shows_curve)
        return np.asarray(values * exponents[:, None] * self.deviation / 2)

    def errors(self, places: Places, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Return one observable's ``(places, rows)`` weights, and the covariance of its errors that is not noise."""
        rows, kernel, power = self.rows, self.kernels[column], self.amplitudes[column] ** 2
        seen, cross = power * kernel.of_rows(rows.places, self._gaps), power * kernel.between(places, rows.places)
        weights = np.linalg.solve(seen + np.diag(rows.profile * rows.scales[column]), cross.T).T
        kernel, unchecked = self._kernel_for_errors(kernel), self._unchecked(places, weights @ rows.values[:, [column]])
        seen = power * kernel.of_rows(rows.places, self._gaps)
        shared = power * weights @ kernel.between(rows.places, places)
        unseen = power * kernel.between(places, places) - shared - shared.T + weights @ seen @ weights.T
        return weights, unseen + unchecked @ unchecked.T

    def zne_errors(self, places: Places, factors: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return the ``(places, observables)`` squared error to expect of ZNE with ``(levels, observables)`` noise.

        That is its shot noise, or the least bias that it can have where that is larger, as in a mean over many sites.
        """
        found = np.zeros((len(places.depths), noise.shape[1]))
        for kernel in set(self.kernels):
            columns, exponents = [own == kernel for own in self.kernels], kernel.exponents(places)
            weights, levels = curve_weights(factors, 1, exponents).T, np.outer(exponents, np.append(0, factors))
            misses, least = np.column_stack([-np.ones(len(weights)), weights]), kernel._replace(spread=LEAST_SPREAD)
            bias = np.einsum("pa,pab,pb->p", misses, least.decay(levels[:, :, None] + levels[:, None]), misses)
            biases = np.outer(bias * kernel.at(places), self.amplitudes[columns] ** 2)
            found[:, columns] = np.maximum(weights**2 @ noise[:, columns], biases)
        return found
