"""The covariance of a series' values over depth, parameters and noise factor, and the fit of its few constants.

A value is a sum of Pauli paths. Their amplitudes change smoothly with the depth and the parameters, as far as the data
show that, and each fades as exp(−γ u), where u is the noise factor times the mean exponent at that depth. The rates γ
have a gamma distribution of mean 1, so two values have the covariance C · (1 + (u + u′) / k)⁻ᵏ.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

AMPLITUDES = 2.0 ** np.arange(-7.5, 1.1, 0.5)
"""These amplitudes are averaged over for each observable, whose bound is 1."""


class Places(NamedTuple):
    """Where values lie. ``depths`` are shares of the deepest, and ``points`` are ``(values, parameters)``."""

    depths: np.ndarray
    points: np.ndarray
    factors: np.ndarray

    def take(self, rows: np.ndarray) -> Places:
        return Places(*(each[rows] for each in self))

    @classmethod
    def joined(cls, *parts: Places) -> Places:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class SeriesKernel(NamedTuple):
    """The constants of the covariance. All but ``tilt`` and ``fading`` are positive.

    Attributes:
        by_depth, by_point, by_product: The inverse squares of the lengths over which values change: with the depth,
            with the parameters, and with their product, which is the angle that the layers add up to.
        rough: The weight of a part that has nothing in common between depths, as in a kicked system.
        fading: The changing part has an amplitude of ``depth^-fading``, as oscillations dephase even without noise.
        steady: The weight of a part that is the same everywhere.
        rate, power, tilt: The mean exponent is ``rate × depth^power × exp(tilt × the parameters' mean)``.
        spread: The variance of the paths' rates, which is 1 / k.
        relaxed: The weight of a limit other than zero, to which noise drives the values.
        jitter: The weight of a scatter between runs that their variances do not show.
    """

    by_depth: float
    by_point: float
    by_product: float
    rough: float
    steady: float
    rate: float
    power: float
    spread: float
    relaxed: float
    jitter: float
    tilt: float
    fading: float

    def exponents(self, at: Places) -> np.ndarray:
        """Return the mean exponent of the decay for each unit of the noise factor."""
        mean = at.points.sum(axis=1) / max(at.points.shape[1], 1)
        return np.asarray(self.rate * at.depths**self.power * np.exp(self.tilt * mean))

    def decay(self, exponents: np.ndarray) -> np.ndarray:
        return np.exp(-np.log1p(self.spread * exponents) / self.spread)

    def between(self, first: Places, second: Places, gaps: np.ndarray | None = None) -> np.ndarray:
        """Return the covariance without the jitter. ``gaps`` are those of the places, if they are at hand."""
        depth, point, product = gaps_between(first, second) if gaps is None else gaps
        waves = np.exp(-(self.by_point * point + self.by_product * product) / 2)
        waves *= np.exp(-self.by_depth / 2 * depth) + self.rough * (depth == 0)
        waves *= np.outer(first.depths**-self.fading, second.depths**-self.fading)
        own, other = (self.exponents(each) * each.factors for each in (first, second))
        limit = self.relaxed * np.outer(1 - self.decay(own), 1 - self.decay(other))
        return np.asarray((waves + self.steady) * self.decay(np.add.outer(own, other)) + limit)

    def power_at(self, places: Places) -> np.ndarray:
        """Return the variance of the noise-free values."""
        return np.asarray((1 + self.rough) * places.depths ** (-2 * self.fading) + self.steady)

    def at(self, places: Places) -> np.ndarray:
        """Return the variance at each place."""
        own = self.exponents(places) * places.factors
        return self.power_at(places) * self.decay(2 * own) + self.relaxed * (1 - self.decay(own)) ** 2

    def of_rows(self, rows: Places, gaps: np.ndarray | None = None) -> np.ndarray:
        """Return the covariance of measured rows, apart from their known noise."""
        return self.between(rows, rows, gaps) + self.jitter * np.eye(len(rows.depths))


def gaps_between(first: Places, second: Places) -> np.ndarray:
    """Return the squared distances in the depth, in the parameters, and in their product."""

    def squares(own: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.asarray(((own[:, None] - other) ** 2).sum(axis=2))

    own, other = first.depths[:, None], second.depths[:, None]
    pairs = (own, other), (first.points, second.points), (own * first.points, other * second.points)
    return np.array([squares(*pair) for pair in pairs])


class Spectrum(NamedTuple):
    """The rows' covariance, diagonalised together with their noise, which serves every observable and amplitude.

    Attributes:
        rotation: ``(rows, rows)`` takes values to independent combinations of unit noise.
        totals: The ``(amplitudes, rows, observables)`` variances of those.
        evidence: The ``(amplitudes, observables)`` log-likelihood.
    """

    rotation: np.ndarray
    rotated: np.ndarray
    totals: np.ndarray
    evidence: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray, profile: np.ndarray, scales: np.ndarray, values: np.ndarray) -> Spectrum:
        """The ``(rows, observables)`` values have a noise of ``profile`` by row, times ``scales`` by observable."""
        whiten = profile**-0.5
        spectrum, vectors = np.linalg.eigh(covariance * np.outer(whiten, whiten))
        rotated = (rotation := vectors.T * whiten) @ values
        totals = np.multiply.outer(AMPLITUDES**2, spectrum.clip(0))[:, :, None] + scales
        return cls(rotation, rotated, totals, -0.5 * (rotated**2 / totals + np.log(totals)).sum(axis=1))


def usual_kernel(rate: float, depths: int) -> SeriesKernel:
    """Return the kernel to expect of so many depths, of which the deepest decays at this rate."""
    return SeriesKernel(
        max(depths / 2, 1) ** 2, 1, 10 if depths > 1 else 1e-9, 0.01, 1, rate, 1, 0.16, 0.01, 1e-5, 0, 0
    )


_LEEWAY = np.array(SeriesKernel(3, 4, 4, 3, 2, 1.5, 0.3, 0.7, 2, 4, 0.3, 0.4))
"""The logarithms of the constants, and the last two themselves, have these deviations about those of the usual kernel."""
_FLOORS = SeriesKernel(0, 0, 0, 1e-4, 0, 0, 0.5, 1 / 16, 0, 0, -np.inf, -0.5)
"""No data show that the depths are smooth to better than 1%, or that the paths' rates agree to better than 25%."""


def fit_kernel(
    rows: Places,
    profile: np.ndarray,
    scales: np.ndarray,
    values: np.ndarray,
    usual: SeriesKernel,
    start: SeriesKernel | None,
) -> SeriesKernel:
    """Return the likeliest kernel for all observables together. The arguments are those of :class:`Spectrum`."""
    gaps, centre = gaps_between(rows, rows), _packed(usual)
    idle = {"by_point", "by_product", "tilt"} if not gaps[1].any() else set()
    idle |= {"by_depth", "by_product", "rough", "power", "fading"} if not gaps[0].any() else set()
    free = np.array([i for i, name in enumerate(SeriesKernel._fields) if name not in idle])

    def kernel(steps: np.ndarray) -> SeriesKernel:
        packed = centre.copy()
        packed[free] += steps * _LEEWAY[free]
        return SeriesKernel._make([*np.exp(packed[:-2]), *packed[-2:]])

    def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
        covariance = kernel(steps).of_rows(rows, gaps)
        rotation, rotated, totals, evidence = Spectrum.of(covariance, profile, scales, values)
        # The slope of the evidence by the covariance is half of this matrix, at each observable's likely amplitudes.
        weights = (softmax(evidence, axis=0) * AMPLITUDES[:, None] ** 2)[:, None]
        likely = weights.max(axis=(1, 2)) > 0
        pulls = np.hstack(
            list((np.sqrt(weights) * rotated / totals)[likely & (softmax(evidence, axis=0).max(axis=1) > 1e-3)])
        )
        slope = rotation.T @ (pulls @ pulls.T - np.diag((weights / totals).sum(axis=(0, 2)))) @ rotation
        nudged = (kernel(steps + 1e-6 * each).of_rows(rows, gaps) - covariance for each in np.eye(len(steps)))
        gradient = np.array([np.vdot(slope, change) for change in nudged]) / 2e-6
        return steps @ steps / 2 - logsumexp(evidence, axis=0).sum(), steps - gradient

    with np.errstate(divide="ignore"):
        lows = np.maximum((_packed(_FLOORS) - centre) / _LEEWAY, -4)[free]
    # A short length is a likely local optimum, so the search begins at the best of a few, or where the last one ended.
    tries = [
        usual._replace(by_depth=usual.by_depth * a, by_point=b, by_product=10 * b)
        for a in (0.1, 1, 10, 100)
        for b in (0.3, 5)
    ]
    starts = [((_packed(each) - centre) / _LEEWAY)[free].clip(lows, 4) for each in [*tries, start] if each]
    scores = (
        logsumexp(Spectrum.of(kernel(s).of_rows(rows, gaps), profile, scales, values).evidence, axis=0).sum()
        for s in starts
    )
    best = starts[int(np.argmax(list(scores)))]
    # The tolerance is on the evidence for one observable, so that many alike do not ask for more digits.
    options = {"maxfun": 60, "ftol": 0.02 / values.size}
    found = minimize(loss, best, jac=True, method="L-BFGS-B", bounds=[(low, 4) for low in lows], options=options)
    return kernel(found.x)


def _packed(kernel: SeriesKernel) -> np.ndarray:
    return np.array([*np.log(kernel[:-2]), *kernel[-2:]])
