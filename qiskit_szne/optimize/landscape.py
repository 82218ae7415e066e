"""A global surrogate for a search: Bayesian regression of each term on its paths, across the noise levels.

Under Pauli noise each path decays at a rate of its own, which is what moves a minimum. The rates have a prior about the
term's. Where few shots cannot show them they stay there, and the upper level's shots go to the weights instead. The fit
is linear in small changes of the rates, and takes one such step in each round.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..shots.samples import Samples
from ..surrogates.candidates import MAX_PATH_FEATURES, Structure
from ..surrogates.features import Monomial
from ..surrogates.fitting import Classes
from .monomials import Monomials
from .two_level_decay import MOST_RATE, PATH_SPREAD, TwoLevelDecay

_MOST_ENTRIES = 1 << 22
"""The terms' matrices may have this many entries together. A round then takes a few seconds at most."""
_LEAST_VARIANCE = 0.12
"""This is the least single-shot variance of a term near ±1. It allows for what the features leave out."""
_FAINT = 0.3
"""Below this weight, a path's own rate of decay is more noise than signal."""
_PRIOR_PATHS = 4.0
"""The prior on how much the rates differ counts for this many paths, beside the paths that show their rates."""


def _features_of(kind: Structure) -> tuple[Monomial, ...] | None:
    """Return the shorter of a term's path and Fourier features, or None if neither is short enough.

    The constant is always included, as relaxation shifts values.
    """
    lists = [each for each in (kind.paths, None if kind.dense else kind.fourier) if each is not None]
    lists = [each for each in lists if len(each) <= MAX_PATH_FEATURES]
    return tuple(dict.fromkeys([(), *min(lists, key=len)])) if lists else None


@dataclass(frozen=True, eq=False)
class Features:
    """The features of all terms. ``columns`` has, for each term, the places of its features among ``monomials``."""

    monomials: Monomials
    columns: list[np.ndarray]

    @classmethod
    def of(cls, classes: Classes, terms: int, parameters: int) -> Features | None:
        """Collect the features of all terms. Return None if they are too many, or if there is only the constant."""
        number, columns = dict[Monomial, int](), [np.zeros(0, dtype=int)] * terms
        for kind, members in classes.items():
            if (own := _features_of(kind)) is None:
                return None
            for term in members:
                columns[term] = np.array([number.setdefault(monomial, len(number)) for monomial in own])
        if len(number) < 2 or sum(len(each) ** 2 for each in columns) > _MOST_ENTRIES:
            return None
        return cls(Monomials(list(number), parameters), columns)

    @property
    def size(self) -> int:
        return int(self.monomials.powers.shape[0])


class Posterior(NamedTuple):
    """The posterior of one term's weights, by feature. The zero-noise ``weights`` have the covariance ``root rootᵀ``.

    Attributes:
        lowest: The weights at the lowest level. Beyond it by d they are ``exp(-rates d) (lowest + d drift)``.
        precision: The precision matrix of ``lowest``, if the rates were known.
        evidence: How much the paths' rates differ: their summed squared deviations, and how many of them show.
    """

    weights: np.ndarray
    root: np.ndarray
    lowest: np.ndarray
    rates: np.ndarray
    drift: np.ndarray
    precision: np.ndarray
    evidence: tuple[float, float]

    @property
    def next_rates(self) -> np.ndarray:
        """The rates with the drift taken into them, as far as a path's weight shows."""
        return np.clip(self.rates - self.drift * self.lowest / (self.lowest**2 + _FAINT**2), 0, MOST_RATE)

    def at(self, beyond: float) -> np.ndarray:
        return np.exp(-self.rates * beyond) * (self.lowest + beyond * self.drift)


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Return R such that R Rᵀ is the inverse of a positive definite matrix."""
    return lapack.dtrtri(lapack.dpotrf(matrix)[0])[0]


@dataclass(frozen=True, eq=False)
class Landscape:
    """The regression of all terms on their features, from the samples of a search so far.

    ``sums`` has, by level and then by term, the weighted products of its features with themselves and the values.
    ``noise`` is ``(terms, 2)``: the single-shot variance is the first less the second times the squared value.
    ``earlier`` is the last round's fit, and ``variety`` the standard deviation of a term's rates over their mean.
    """

    features: Features
    coeffs: np.ndarray
    decay: TwoLevelDecay
    sums: dict[int, list[np.ndarray]]
    noise: np.ndarray
    earlier: list[Posterior] | None = None
    variety: float = PATH_SPREAD

    @classmethod
    def unknown(cls, features: Features, coeffs: np.ndarray, decay: TwoLevelDecay) -> Landscape:
        return cls(features, coeffs, decay, {}, np.ones((len(coeffs), 2)))

    def values(self, design: np.ndarray, factor: float) -> np.ndarray:
        """Return the ``(points, terms)`` values at a noise factor, for a ``(points, monomials)`` design."""
        pairs, beyond = zip(self.features.columns, self.posteriors, strict=True), factor - self.decay.factors[0]
        return np.array([design[:, own] @ each.at(beyond) for own, each in pairs]).T

    def shot_variances(self, design: np.ndarray, level: int) -> np.ndarray:
        """Predict the single-shot variances. Weights from the observed ones would favour values near ±1."""
        expected = np.minimum(self.values(design, self.decay.factors[level]) ** 2, 1)
        return np.maximum(self.noise[:, 0] - self.noise[:, 1] * expected, _LEAST_VARIANCE * self.noise[:, 0])

    def plus(self, samples: Samples) -> Landscape:
        design, sums = self.features.monomials.at(samples.points), dict(self.sums)
        for side, level in enumerate((0, self.decay.upper)):
            weights, added = samples.shots[:, side] / self.shot_variances(design, level), []
            for term, own in enumerate(self.features.columns):
                (rows,) = np.nonzero(weights[:, term])
                both = np.column_stack([design[np.ix_(rows, own)], samples.means[rows, side, term]])
                added.append(
                    (both[:, :-1].T * weights[rows, term]) @ both + (sums[level][term] if level in sums else 0)
                )
            sums[level] = added
        squares, count = np.sum([each.evidence for each in self.posteriors], axis=0)
        variety = np.sqrt((squares + _PRIOR_PATHS * PATH_SPREAD**2) / (count + _PRIOR_PATHS))
        decay, noise = self.decay.plus(samples), self._noise(samples)
        return Landscape(self.features, self.coeffs, decay, sums, noise, self.posteriors, min(variety, 1.5))

    def _noise(self, samples: Samples) -> np.ndarray:
        """Update ``noise``. Readout correction raises its first number; purely Gaussian noise makes the second 0."""
        seen, squares = samples.shots > 0, np.minimum(samples.means**2, 1)
        centred = squares[seen] - squares[seen].mean()
        slope = float(np.clip(-centred @ samples.shot_variances[seen] / (centred @ centred + 1e-9), 0, 1))
        totals = ((samples.shot_variances + slope * squares) * seen).sum(axis=(0, 1))
        level = np.maximum((totals + self.noise[:, 0]) / (seen.sum(axis=(0, 1)) + 1), _LEAST_VARIANCE)
        return np.column_stack([level, np.full(len(level), slope)])

    @cached_property
    def posteriors(self) -> list[Posterior]:
        return [self._posterior(term, len(own)) for term, own in enumerate(self.features.columns)]

    def _posterior(self, term: int, size: int) -> Posterior:
        """Fit one term. A path's weight is at most 1 in size, so the prior of each is a standard normal."""
        factors, rate = self.decay.factors, self.decay.rates[term]
        scale = max(rate, self.decay.rate, 1e-6)
        rates, centre, spread = np.full(size, rate), np.zeros(size), self.variety * scale
        if self.earlier is not None and len(self.sums) > 1 and self.earlier[term].evidence[1]:
            rates = self.earlier[term].next_rates
            rates += (rate - rates) * _FAINT**2 / (self.earlier[term].lowest ** 2 + _FAINT**2) / 2
            centre = (rates - rate) * self.earlier[term].lowest / spread
        precision, target = np.eye(2 * size), np.append(np.zeros(size), centre)
        for level, sums in self.sums.items():
            beyond = factors[level] - factors[0]
            pair = np.outer([1, spread * beyond], np.exp(-rates * beyond))
            precision += (pair[:, :, None, None] * sums[term][:, None, :-1] * pair).reshape(precision.shape)
            target += (pair * sums[term][:, -1]).ravel()
        root = inverse_root(precision)
        lowest, drift = np.split(root @ (root.T @ target), 2)
        evidence = self.variety**2 * ((drift - centre) ** 2).sum(), max(size - (root[size:] ** 2).sum(), 0)
        up, lever = np.exp(rates * factors[0]), spread * factors[0]
        weights, root = up * (lowest - lever * drift), up[:, None] * (root[:size] - lever * root[size:])
        return Posterior(weights, root, lowest, rates, spread * drift, precision[:size, :size].copy(), evidence)

    def weights(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Return the sum's ``(monomials, 1 + draws)`` zero-noise weights: the likeliest, and then posterior draws."""
        found = np.zeros((self.features.size, 1 + draws))
        for own, each, coeff in zip(self.features.columns, self.posteriors, self.coeffs, strict=True):
            found[own] += coeff * each.weights[:, None]
            found[own, 1:] += coeff * each.root @ rng.normal(size=(each.root.shape[1], draws))
        return found

    def covariance(self, functionals: np.ndarray) -> np.ndarray:
        """Return the covariance of ``(count, monomials)`` linear functions of the sum's weights at zero noise."""
        triples = zip(self.features.columns, self.posteriors, self.coeffs, strict=True)
        parts = np.hstack([coeff * functionals[:, own] @ each.root for own, each, coeff in triples])
        return parts @ parts.T
