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
_STEADY = 30.0 ** np.arange(-1, 3)
"""An observable's steady part has one of these weights: from an oscillation about 0 to a site that nothing reaches."""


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


class Rows(NamedTuple):
    """Measurements at some places, as ``(rows, observables)`` arrays. Each observable has a bound of 1.

    Their noise is taken for a ``profile`` by row times a scale by observable, so that one factorisation serves all.
    """

    places: Places
    values: np.ndarray
    variances: np.ndarray
    profile: np.ndarray

    @property
    def scales(self) -> np.ndarray:
        return np.asarray((self.variances / self.profile[:, None]).mean(axis=0))

    def select(self, columns: np.ndarray) -> Rows:
        return self._replace(values=self.values[:, columns], variances=self.variances[:, columns])


class SeriesKernel(NamedTuple):
    """The constants of the covariance. All but ``tilt`` and ``fading`` are positive.

    Attributes:
        by_depth, by_point, by_product: The inverse squares of the lengths over which values change: with the depth,
            with the parameters, and with their product, which is the angle that the layers add up to.
        rough: The weight of a part that has nothing in common between depths, as in a kicked system.
        fading: The changing part has an amplitude of ``depth^-fading`` at the lowest level.
        steady: The weight of a part that is the same everywhere. It differs between observables, and is not fitted.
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

    def _sizes(self, places: Places) -> np.ndarray:
        """Return the changing part's amplitude, which is stated for the lowest level.

        Values that fall with the depth then say nothing of the noise, and only the levels do.
        """
        return np.asarray(places.depths**-self.fading / np.sqrt(self.decay(2 * self.exponents(places))))

    def between(self, first: Places, second: Places, gaps: np.ndarray | None = None) -> np.ndarray:
        """Return the covariance without the jitter. ``gaps`` are those of the places, if they are at hand."""
        depth, point, product = gaps_between(first, second) if gaps is None else gaps
        waves = np.exp(-(self.by_point * point + self.by_product * product + self.by_depth * depth) / 2)
        waves *= (1 + self.rough * (depth == 0)) * np.outer(self._sizes(first), self._sizes(second))
        own, other = (self.exponents(each) * each.factors for each in (first, second))
        limit = self.relaxed * np.outer(1 - self.decay(own), 1 - self.decay(other))
        return np.asarray((waves + self.steady) * self.decay(np.add.outer(own, other)) + limit)

    def at(self, places: Places) -> np.ndarray:
        """Return the variance at each place."""
        own, power = self.exponents(places) * places.factors, (1 + self.rough) * self._sizes(places) ** 2 + self.steady
        return np.asarray(power * self.decay(2 * own) + self.relaxed * (1 - self.decay(own)) ** 2)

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
    def of(cls, covariance: np.ndarray, rows: Rows) -> Spectrum:
        whiten = rows.profile**-0.5
        spectrum, vectors = np.linalg.eigh(covariance * np.outer(whiten, whiten))
        rotated = (rotation := vectors.T * whiten) @ rows.values
        totals = np.multiply.outer(AMPLITUDES**2, spectrum.clip(0))[:, :, None] + rows.scales
        return cls(rotation, rotated, totals, -0.5 * (rotated**2 / totals + np.log(totals)).sum(axis=1))

    def slope(self) -> np.ndarray:
        """Return the derivative of the observables' evidence by the covariance, at their likely amplitudes."""
        odds = softmax(self.evidence, axis=0)
        weights = (odds * AMPLITUDES[:, None] ** 2)[:, None]
        pulls = (np.sqrt(weights) * self.rotated / self.totals).swapaxes(0, 1)[:, odds > 1e-4]
        inner = pulls @ pulls.T - np.diag((weights / self.totals).sum(axis=(0, 2)))
        return np.asarray(self.rotation.T @ inner @ self.rotation / 2)


def usual_kernel(rate: float, depths: int) -> SeriesKernel:
    """Return the kernel to expect of so many depths, of which the deepest decays at this rate."""
    return SeriesKernel(
        max(depths / 2, 1) ** 2, 1, 10 if depths > 1 else 1e-9, 0.01, 1, rate, 1, 0.16, 0.01, 1e-5, 0, 0
    )


_LEEWAY = np.array(SeriesKernel(3, 4, 4, 3, 2, 1.5, 0.3, 0.7, 2, 4, 0.3, 0.4))
"""The logarithms of the constants, and the last two themselves, have these deviations about those of the usual kernel."""
_FLOORS = SeriesKernel(0, 0, 0, 1e-4, 0, 0, 0.5, 1 / 16, 0, 0, -np.inf, -0.5)
"""No data show that the depths are smooth to better than 1%, or that the paths' rates agree to better than 25%."""


def steady_parts(kernel: SeriesKernel, rows: Rows, gaps: np.ndarray) -> np.ndarray:
    """Return the likeliest weight of each observable's steady part."""
    tried = (Spectrum.of(kernel._replace(steady=each).of_rows(rows.places, gaps), rows).evidence for each in _STEADY)
    return _STEADY[logsumexp(list(tried), axis=1).argmax(axis=0)]


def fit_kernel(rows: Rows, gaps: np.ndarray, usual: SeriesKernel, start: SeriesKernel | None) -> SeriesKernel:
    """Return the likeliest kernel for all observables together. ``gaps`` are those between the rows."""
    centre, idle = _packed(usual), {"steady"}
    idle |= set() if gaps[1].any() else {"by_point", "by_product", "tilt"}
    idle |= set() if gaps[0].any() else {"by_depth", "by_product", "rough", "power", "fading"}
    free = np.array([i for i, name in enumerate(SeriesKernel._fields) if name not in idle])

    def kernel(steps: np.ndarray) -> SeriesKernel:
        packed = centre.copy()
        packed[free] += steps * _LEEWAY[free]
        return SeriesKernel._make([*np.exp(packed[:-2]), *packed[-2:]])

    def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
        def parts(own: SeriesKernel) -> np.ndarray:
            exponents = own.exponents(rows.places) * rows.places.factors
            return np.array(
                [own._replace(steady=0).of_rows(rows.places, gaps), own.decay(np.add.outer(exponents, exponents))]
            )

        here, slopes, total = parts(kernel(steps)), np.zeros((2, *gaps[0].shape)), 0.0
        for weight in np.unique(steady):
            spectrum = Spectrum.of(here[0] + weight * here[1], rows.select(steady == weight))
            slopes += np.multiply.outer([1, weight], spectrum.slope())
            total += logsumexp(spectrum.evidence, axis=0).sum()
        changes = [np.vdot(slopes, parts(kernel(steps + 1e-6 * each)) - here) for each in np.eye(len(steps))]
        return steps @ steps / 2 - total, steps - np.array(changes) / 1e-6

    with np.errstate(divide="ignore"):
        lows = np.maximum((_packed(_FLOORS) - centre) / _LEEWAY, -4)[free]
    # A short length is a likely local optimum, so the search begins at the best of a few, or where the last one ended.
    tries = [start] if start else _starts(usual, "by_depth" not in idle, "by_point" not in idle)
    starts = [((_packed(each) - centre) / _LEEWAY)[free].clip(lows, 4) for each in tries]
    scores = [Spectrum.of(kernel(each).of_rows(rows.places, gaps), rows).evidence for each in starts]
    steps, steady = starts[int(logsumexp(scores, axis=1).sum(axis=1).argmax())], np.zeros(0)
    # The search ends at changes of about 0.02 in the evidence for one observable.
    options, bounds = {"maxfun": 40, "ftol": 0.02 / len(rows.values)}, [(low, 4) for low in lows]
    for _ in range(2):
        if np.array_equal(steady, steady := steady_parts(kernel(steps), rows, gaps)):
            break
        steps = minimize(loss, steps, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    return kernel(steps)


def _starts(usual: SeriesKernel, has_depths: bool, has_points: bool) -> list[SeriesKernel]:
    return [
        usual._replace(by_depth=usual.by_depth * by_depth, by_point=by_point, by_product=usual.by_product * by_point)
        for by_depth in (0.3, 3, 100)[: 3 if has_depths else 1]
        for by_point in (1, 10)[: 1 + has_points]
    ]


def _packed(kernel: SeriesKernel) -> np.ndarray:
    return np.array([*np.log(kernel[:-2]), *kernel[-2:]])
