"""How likely a series' rows are under a kernel, and the search for the likeliest."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from .series_kernel import LEAST_SPREAD, Rows, SeriesKernel, Spectrum, gaps_between

_STEADY = 30.0 ** np.arange(-1, 3)
"""An observable's steady part has one of these weights: from an oscillation about 0 to a site that nothing reaches."""
_BLOCK = 256
"""The evidence is summed over blocks of at most about this many rows, so that its cost is linear in the rows."""
_LEEWAY = np.array(SeriesKernel(3, 4, 4, 3, 2, 1.5, 0.3, 0.7, 2, 3, 4, 0.3, 0.4, 0.4))
"""The constants' logarithms, and the last three themselves, have these deviations about those of the usual kernel."""
_FLOORS = SeriesKernel(0, 0, 0, 1e-4, 0, 0, 0.5, LEAST_SPREAD, 0, 0, 0, -np.inf, -0.5, -0.5)
"""No data show that the depths are smooth to better than 1%, or that the noise grows as less than the depth's root."""

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]


class SeriesEvidence:
    """The likelihood of some rows. Each of its blocks has all depths and levels of some neighbouring points."""

    def __init__(self, rows: Rows) -> None:
        self.rows, points = rows, np.unique(rows.places.points, axis=0, return_inverse=True)[1].ravel()
        numbers = points * -(-len(points) // _BLOCK) // (points.max() + 1)
        blocks = [rows.take(numbers == number) for number in np.unique(numbers)]
        self._blocks = [(block, gaps_between(block.places, block.places)) for block in blocks]

    def of(self, kernel: SeriesKernel) -> np.ndarray:
        """Return the ``(amplitudes, observables)`` log-likelihood."""
        spectra = (Spectrum.of(kernel.of_rows(block.places, gaps), block) for block, gaps in self._blocks)
        return np.sum([spectrum.evidence for spectrum in spectra], axis=0)

    def _by_steady_part(self, kernel: SeriesKernel) -> np.ndarray:
        """Return the ``(steady parts, observables)`` log-likelihood."""
        return np.asarray(logsumexp([self.of(kernel._replace(steady=each)) for each in _STEADY], axis=1))

    def total(self, kernel: SeriesKernel) -> float:
        """Return the log-likelihood of all observables together, each with its likeliest steady part."""
        return float(self._by_steady_part(kernel).max(axis=0).sum())

    def steady_parts(self, kernel: SeriesKernel) -> np.ndarray:
        """Return the likeliest weight of each observable's steady part."""
        return _STEADY[self._by_steady_part(kernel).argmax(axis=0)]

    def _parts(self, kernel: SeriesKernel) -> list[np.ndarray]:
        """Return each block's covariance without a steady part, and the covariance of such a part."""
        found = []
        for block, gaps in self._blocks:
            exponents = kernel.exponents(block.places) * block.places.factors
            steady = kernel.decay(np.add.outer(exponents, exponents))
            found.append(np.array([kernel._replace(steady=0).of_rows(block.places, gaps), steady]))
        return found

    def _total(self, parts: list[np.ndarray], steady: np.ndarray) -> tuple[float, list[np.ndarray]]:
        """Return the log-likelihood of all observables together, and its derivative by each of the ``parts``."""
        total, slopes = 0.0, [np.zeros(part.shape) for part in parts]
        for weight in np.unique(steady):
            spectra = [
                Spectrum.of(part[0] + weight * part[1], block.select(steady == weight))
                for part, (block, _) in zip(parts, self._blocks, strict=True)
            ]
            evidence = np.sum([spectrum.evidence for spectrum in spectra], axis=0)
            total += logsumexp(evidence, axis=0).sum()
            for slope, spectrum in zip(slopes, spectra, strict=True):
                slope += np.multiply.outer([1, weight], spectrum.slope(softmax(evidence, axis=0)))
        return total, slopes

    def likeliest(self, usual: SeriesKernel, start: SeriesKernel | None) -> SeriesKernel:
        """Return the likeliest kernel for all observables together, given that ``usual`` is the one to expect."""
        centre, idle = _packed(usual), self._idle()
        free = np.array([i for i, name in enumerate(SeriesKernel._fields) if name not in idle])

        def kernel(steps: np.ndarray) -> SeriesKernel:
            packed = centre.copy()
            packed[free] += steps * _LEEWAY[free]
            return SeriesKernel._make([*np.exp(packed[:-3]), *packed[-3:]])

        def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
            total, slopes = self._total(here := self._parts(kernel(steps)), steady)
            moved = (self._parts(kernel(steps + 1e-6 * each)) for each in np.eye(len(steps)))
            changes = [sum(map(np.vdot, slopes, map(np.subtract, parts, here))) for parts in moved]
            return steps @ steps / 2 - total, steps - np.array(changes) / 1e-6

        with np.errstate(divide="ignore"):
            lows = np.maximum((_packed(_FLOORS) - centre) / _LEEWAY, -4)[free]
        # A short length is a likely local optimum, so the search begins at the best of a few, or where the last ended.
        steps, steady = ((_packed(start or usual) - centre) / _LEEWAY)[free].clip(lows, 4), np.zeros(0)
        for variants in () if start else (_scatters, _lengths, _slacks):
            tries = (((_packed(each) - centre) / _LEEWAY)[free].clip(lows, 4) for each in variants(kernel(steps)))
            steps = max(np.unique(list(tries), axis=0), key=lambda own: logsumexp(self.of(kernel(own)), axis=0).sum())
        for _ in range(2):
            if np.array_equal(steady, steady := self.steady_parts(kernel(steps))):
                break
            steps = _descend(loss, steps, lows, 0.02 * len(steady))
        return kernel(steps)

    def _idle(self) -> set[str]:
        """Return the names of the constants that these rows cannot show. Two levels show only a rate."""
        places, idle = self.rows.places, {"steady"}
        idle |= set() if np.ptp(places.points, axis=0).any() else {"by_point", "by_product", "tilt", "scrambling"}
        idle |= set() if np.ptp(places.depths) else {"by_depth", "by_product", "rough", "power", "fading", "scrambling"}
        return idle | (set() if self.rows.shows_curve else {"spread", "slack"})


def _scatters(kernel: SeriesKernel) -> list[SeriesKernel]:
    return [kernel._replace(jitter=kernel.jitter * 100**power) for power in range(3)]


def _slacks(kernel: SeriesKernel) -> list[SeriesKernel]:
    return [kernel._replace(slack=kernel.slack * 10**power) for power in range(3)]


def _lengths(kernel: SeriesKernel) -> list[SeriesKernel]:
    return [
        kernel._replace(by_depth=kernel.by_depth * by_depth, by_point=by_point, by_product=kernel.by_product * by_point)
        for by_depth in (0.3, 3, 100)
        for by_point in (1, 10)
    ]


def _descend(loss: Loss, start: np.ndarray, lows: np.ndarray, tolerance: float) -> np.ndarray:
    """Return where the loss falls by less than ``tolerance`` in a step.

    Within bounds L-BFGS-B's first step is the whole gradient, so the loss is scaled to keep that step short.
    """
    first, slope = loss(start)
    scale = max(2 * float(np.linalg.norm(slope)), 1)

    def scaled(steps: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = (first, slope) if np.array_equal(steps, start) else loss(steps)
        return (value - first) / scale, gradient / scale

    options, bounds = {"maxfun": 40, "ftol": tolerance / scale, "gtol": 0}, [(low, 4) for low in lows]
    return np.asarray(minimize(scaled, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x)


def _packed(kernel: SeriesKernel) -> np.ndarray:
    return np.array([*np.log(kernel[:-3]), *kernel[-3:]])
