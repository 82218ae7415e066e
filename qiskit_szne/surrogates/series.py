"""The posterior of a series of depths: a Gaussian process for each observable, with one kernel for all of them.

An observable has an amplitude, a rate of decay and a smoothness of its own, about those of the kernel.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ..extrapolation.curves import curve_weights
from .series_evidence import Evidence
from .series_kernel import AMPLITUDES, Places, Rows, SeriesKernel, Spectrum, gaps_between

_RATES = np.linspace(-2, 2, 5)
"""An observable's own rate is tried at these multiples of the rates' deviation."""
_DEVIATIONS = 0.1, 0.35
"""The logarithms of the rates have a deviation within these bounds. The errors of a device's pairs differ by a factor
of two, and a term averages over several."""
_ROUGHER = 1, 3
"""An observable may have these multiples of the inverse squares of the lengths."""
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


class SeriesPosterior:
    """The fit of some ``rows``. ``usual`` is the kernel to expect, and ``start`` that of an earlier fit, if any.

    Attributes:
        kernels, amplitudes: The likeliest of each observable.
    """

    def __init__(self, rows: Rows, usual: SeriesKernel, start: SeriesKernel | None = None) -> None:
        self.rows, self._gaps, likelihood = rows, gaps_between(rows.places, rows.places), Evidence(rows)
        self.kernel = kernel = likelihood.likeliest(usual, start)
        kinds = [kernel._replace(steady=each) for each in np.unique(likelihood.steady_parts(kernel))]
        rates = kernel.rate * np.exp(_RATES * _DEVIATIONS[1] / 2)
        tried = [np.max([likelihood.of(kind._replace(rate=rate)) for kind in kinds], axis=0) for rate in rates]
        # The observables' own evidence says how far their rates differ, and the widest is assumed until it does.
        deviations, evidence = np.linspace(*_DEVIATIONS, 6), logsumexp(tried, axis=1)
        priors = np.log(softmax(-0.5 * (_RATES * _DEVIATIONS[1] / 2 / deviations[:, None]) ** 2, axis=1))
        self.deviation = float(softmax(logsumexp(priors[:, :, None] + evidence, axis=1).sum(axis=1)) @ deviations)
        self._step = self.deviation * (_RATES[1] - _RATES[0]) / np.sqrt(12)
        self._hypotheses = [
            kind._replace(
                rate=kernel.rate * np.exp(step * self.deviation),
                **{name: getattr(kernel, name) * rougher for name in ("by_depth", "by_point", "by_product")},
            )
            for step in _RATES
            for kind in kinds
            for rougher in _ROUGHER
        ]
        prior = np.repeat(-0.5 * _RATES**2, len(kinds) * len(_ROUGHER))[:, None, None]
        self._odds = softmax(np.array([likelihood.of(each) for each in self._hypotheses]) + prior, axis=(0, 1))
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
        rows, gaps = self.rows, gaps_between(places, self.rows.places)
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
                    squared = ((cross * own) @ rotation) ** 2
                    noise[:, column] = squared @ rows.variances[:, column]
                    excess[:, column] = noise[:, column] - squared @ rows.profile * rows.scales[column]
        model = np.maximum(variances + squares - values**2 + excess - noise, 0)
        return Estimates(values, noise, model + self._rounding(places, values) ** 2)

    def _rounding(self, places: Places, values: np.ndarray) -> np.ndarray:
        """Return the error that ``(places, observables)`` values at zero noise have from the steps between the rates."""
        return np.asarray(values * (self.kernel.exponents(places) * (places.factors == 0))[:, None] * self._step)

    def errors(self, places: Places, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Return one observable's ``(places, rows)`` weights, and the covariance of its errors that is not noise."""
        rows, kernel, power = self.rows, self.kernels[column], self.amplitudes[column] ** 2
        seen, cross = power * kernel.of_rows(rows.places, self._gaps), power * kernel.between(places, rows.places)
        weights = np.linalg.solve(seen + np.diag(rows.profile * rows.scales[column]), cross.T).T
        shared, rounding = weights @ cross.T, self._rounding(places, weights @ rows.values[:, [column]])
        unseen = power * kernel.between(places, places) - shared - shared.T + weights @ seen @ weights.T
        return weights, unseen + rounding @ rounding.T

    def zne_variances(self, places: Places, factors: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return the ``(places, observables)`` variance of ZNE at ``factors`` with ``(levels, observables)`` noise."""
        return np.asarray(curve_weights(factors, 1, self.kernel.exponents(places)).T ** 2 @ noise)


def cheapest_shots(
    kernel: SeriesKernel,
    rows: Places,
    unit: np.ndarray,
    shots: np.ndarray,
    free: np.ndarray,
    targets: Places,
    aims: np.ndarray,
    most: float,
) -> np.ndarray:
    """Return the shots for each row with which the targets keep about the share ``aims`` of their variance.

    One shot has the variance ``unit``, for an amplitude of 1. The rows have ``shots`` so far, only the ``free`` ones can
    get more, and those come to ``most`` at most. Shots go by Neyman's rule, with more weight on the targets that lag.
    """
    seen, cross, prior = kernel.of_rows(rows), kernel.between(targets, rows), kernel.at(targets)

    def solved(total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = np.linalg.solve(seen + np.diag(unit / np.maximum(total, 1e-6)), cross.T).T
        return weights, np.maximum(prior - (weights * cross).sum(axis=1), 1e-300)

    wanted, stress = aims * solved(shots)[1], np.ones(len(aims))
    budget = min(max(shots[free].sum(), most / 8), most)
    more = budget * free / free.sum()
    for _ in range(16):
        weights, variances = solved(shots + more)
        lag = variances / wanted
        stress *= np.sqrt(lag / lag.mean())
        stress = (stress / stress.mean()).clip(1 / 4, 4)
        # The error falls about as the root of the shots, as a part of it is the model's.
        before = shots[free].sum()
        budget = float(np.clip((before + budget) * np.mean(np.maximum(lag, 0.8)) ** 1.5 - before, 0, most))
        needs = np.sqrt((stress / wanted) @ weights**2 * unit) * free
        total = before + budget
        more = np.maximum(total * needs / needs.sum() - shots, 0)
        more *= budget / max(more.sum(), 1e-300)
    return shots + more
