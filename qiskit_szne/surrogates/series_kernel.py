"""The covariance of a series' values over depth, parameters and noise factor.

A value is a sum of Pauli paths. Their amplitudes change smoothly with the depth and the parameters, as far as the data
show that, and each fades as exp(−γ u), where u is the noise factor times the mean exponent at that depth. The rates γ
have a gamma distribution of mean 1, so two values have the covariance C · (1 + (u + u′) / k)⁻ᵏ.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..extrapolation.level_prior import PATH_SPREAD

AMPLITUDES = 2.0 ** np.arange(-7.5, 1.1, 0.5)
"""These amplitudes are averaged over for each observable, whose bound is 1."""
LEAST_SPREAD = 1 / 16
"""No data show that the rates of the paths agree to better than 25%."""
_REVIVAL = 1 / 16
"""However far the layers have scrambled a value, a quarter of its amplitude may come back."""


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

    @property
    def shows_curve(self) -> bool:
        """Whether some depth has more than the two levels that a rate takes."""
        depths = np.unique(np.column_stack([self.places.depths, self.places.factors]), axis=0)[:, 0]
        return bool(np.unique(depths, return_counts=True)[1].max() > 2)

    def take(self, rows: np.ndarray) -> Rows:
        return Rows(self.places.take(rows), self.values[rows], self.variances[rows], self.profile[rows])

    def select(self, columns: np.ndarray) -> Rows:
        return self._replace(values=self.values[:, columns], variances=self.variances[:, columns])


class SeriesKernel(NamedTuple):
    """The constants of the covariance. All but the last three are positive.

    Attributes:
        by_depth, by_point, by_product: The inverse squares of the lengths over which values change: with the depth,
            with the parameters, and with their product, which is the angle that the layers add up to.
        rough: The weight of a part that has nothing in common between depths, as in a kicked system.
        fading, scrambling: At the lowest level the changing part falls as these powers of the depth, and of the angle
            that the layers add up to.
        steady: The weight of a part that is the same everywhere. It differs between observables, and is not fitted.
        rate, power, tilt: The mean exponent is ``rate × depth^power × exp(tilt × the parameters' mean)``.
        spread: The variance of the paths' rates, which is 1 / k.
        relaxed: The weight of a limit other than zero, to which noise drives the values.
        slack: The weight of a part that each level has to itself, as coherent errors give it. It grows with the noise.
        jitter: The weight of a scatter between runs that their variances do not show. It grows with the depth.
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
    slack: float
    jitter: float
    tilt: float
    fading: float
    scrambling: float

    def exponents(self, at: Places) -> np.ndarray:
        """Return the mean exponent of the decay for each unit of the noise factor."""
        mean = at.points.sum(axis=1) / max(at.points.shape[1], 1)
        return np.asarray(self.rate * at.depths**self.power * np.exp(self.tilt * mean))

    def decay(self, exponents: np.ndarray) -> np.ndarray:
        return np.exp(-np.log1p(self.spread * exponents) / self.spread)

    def _sizes(self, places: Places) -> np.ndarray:
        """Return the changing part's amplitude at zero noise.

        It follows from that at the lowest level, so values that fall with the depth say nothing of the noise.
        """
        return np.asarray(self._envelope(places) / np.sqrt(self.decay(2 * self.exponents(places))))

    def _envelope(self, places: Places) -> np.ndarray:
        """Return the changing part's amplitude at the lowest level."""
        turned = self.by_product * places.depths**2 * (places.points**2).sum(axis=1)
        return np.asarray(places.depths**-self.fading * np.sqrt(_REVIVAL + (1 + turned) ** -self.scrambling))

    def _sway(self, places: Places) -> np.ndarray:
        """Return the amplitude of a level's own part, which grows with what the noise has taken."""
        return np.asarray((1 - self.decay(self.exponents(places) * places.factors)) * self._envelope(places))

    def between(self, first: Places, second: Places, gaps: np.ndarray | None = None) -> np.ndarray:
        """Return the covariance without the jitter. ``gaps`` are those of the places, if they are at hand."""
        depth, point, product = gaps_between(first, second) if gaps is None else gaps
        waves = np.exp(-(self.by_point * point + self.by_product * product + self.by_depth * depth) / 2)
        waves *= 1 + self.rough * (depth == 0)
        own, other = (self.exponents(each) * each.factors for each in (first, second))
        paths = waves * np.outer(self._sizes(first), self._sizes(second)) + self.steady
        slack = np.outer(self._sway(first), self._sway(second)) * np.equal.outer(first.factors, second.factors)
        limit = self.relaxed * _saturation(own[:, None], other)
        return np.asarray(paths * self.decay(np.add.outer(own, other)) + self.slack * waves * slack + limit)

    def at(self, places: Places) -> np.ndarray:
        """Return the variance at each place."""
        own, power = self.exponents(places) * places.factors, (1 + self.rough) * self._sizes(places) ** 2 + self.steady
        slack = self.slack * (1 + self.rough) * self._sway(places) ** 2
        return np.asarray(power * self.decay(2 * own) + slack + self.relaxed * _saturation(own, own))

    def of_rows(self, rows: Places, gaps: np.ndarray | None = None) -> np.ndarray:
        """Return the covariance of measured rows, apart from their known noise."""
        return self.between(rows, rows, gaps) + np.diag(self.jitter * rows.depths * self._envelope(rows) ** 2)


def _saturation(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the mean of (1 − exp(−γ u)) (1 − exp(−γ u′)), for rates γ of an exponential distribution.

    Relaxation begins paths in the middle of the circuit, whose rates have little to do with those of the others.
    """
    return np.asarray(1 - 1 / (1 + own) - 1 / (1 + other) + 1 / (1 + own + other))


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

    def slope(self, odds: np.ndarray) -> np.ndarray:
        """Return the derivative of the evidence by the covariance, for amplitudes with these ``odds``."""
        weights = (odds * AMPLITUDES[:, None] ** 2)[:, None]
        pulls = (np.sqrt(weights) * self.rotated / self.totals).swapaxes(0, 1)[:, odds > 1e-4]
        inner = pulls @ pulls.T - np.diag((weights / self.totals).sum(axis=(0, 2)))
        return np.asarray(self.rotation.T @ inner @ self.rotation / 2)


def usual_kernel(rate: float, depths: int, *, given: bool = False) -> SeriesKernel:
    """Return the kernel to expect of so many depths, of which the deepest decays at this rate.

    Measurements that were ``given`` may have been folded after twirling, so that coherent errors add up in the repeats.
    Their slack is the one that did best on simulated chains with such errors, and costs little without them.
    """
    lengths = max(depths / 2, 1) ** 2, 1, 10 if depths > 1 else 1e-9
    spread, slack = (LEAST_SPREAD, 0.1) if given else (PATH_SPREAD**2, 1e-3)
    return SeriesKernel(*lengths, 0.01, 1, rate, 1, spread, 0.01, slack, 1e-5, 0, 0, 0)
