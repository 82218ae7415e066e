"""The ridge surrogate as a search reads it: at zero noise, with draws from its posterior.

Under Pauli noise each path decays at a rate of its own, which is what moves a minimum. The prior that ties the levels
allows for that, and reaches to zero noise, so a search needs only two levels.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..extrapolation.level_prior import PATH_SPREAD, LevelPrior
from ..shots.samples import CAUTIOUS_VARIANCE, Samples
from ..surrogates.candidates import MAX_PATH_FEATURES, Structure
from ..surrogates.features import Monomial
from ..surrogates.fitting import Classes
from ..surrogates.ridge import Regression
from .monomials import Monomials
from .two_level_decay import TwoLevelDecay

_MOST_ENTRIES = 1 << 22
"""The terms' matrices may have this many entries together. A round then takes a few seconds at most."""
_LINEAR = 0.1
"""A decay that differs from the prior's by up to this exponent is linear in the difference, to half a percent."""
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
class SearchFeatures:
    """The features of all terms. ``columns`` has, for each term, the places of its features among ``monomials``."""

    monomials: Monomials
    columns: list[np.ndarray]

    @classmethod
    def of(cls, classes: Classes, terms: int, parameters: int) -> SearchFeatures | None:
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
        modes: The ``(2, features)`` weights at the lowest level, and their change from there with the path's own rate.
        rate: The term's rate of decay, from which those of its paths deviate.
        precision: The precision matrix of the weights at the lowest level, if the rates were known.
        shown: How many of the paths' rates the samples show.
    """

    weights: np.ndarray
    root: np.ndarray
    modes: np.ndarray
    rate: float
    precision: np.ndarray
    shown: float


@dataclass(frozen=True, eq=False)
class Landscape:
    """The regression of all terms on their features, from the samples of a search so far.

    Attributes:
        design: The ``(rows, monomials)`` features of the samples.
        row_weights: The ``(rows, levels, terms)`` inverse variances that were expected of them.
        variety: The standard deviation of a term's rates over their mean.
    """

    features: SearchFeatures
    coeffs: np.ndarray
    decay: TwoLevelDecay
    samples: Samples
    design: np.ndarray
    row_weights: np.ndarray
    variety: float = PATH_SPREAD

    @classmethod
    def unknown(cls, features: SearchFeatures, coeffs: np.ndarray, decay: TwoLevelDecay) -> Landscape:
        samples = Samples.empty(features.monomials.slopes.shape[1], len(decay.factors), len(coeffs))
        return cls(features, coeffs, decay, samples, np.zeros((0, features.size)), samples.shots)

    @cached_property
    def _prior(self) -> LevelPrior:
        decay = self.decay
        spreads = self.variety * np.maximum(decay.rates, decay.rate)
        return LevelPrior(decay.factors, decay.rates, np.hypot(spreads, decay.rate_stds), np.zeros(len(spreads)))

    def _tie(self, term: int, rate: float, factors: np.ndarray) -> np.ndarray:
        """Return the ``(factors, 2)`` weights of a term's modes, with its decay at this rate."""
        decay = np.exp(-rate * (factors - self._prior.factors[0]))
        return decay[:, None] * self._prior.modes(np.array([term]), factors, 2)

    def values(self, design: np.ndarray, factor: float) -> np.ndarray:
        """Return the ``(points, terms)`` values at a noise factor, for a ``(points, monomials)`` design."""
        values = np.empty((len(design), len(self.coeffs)))
        for term, (own, each) in enumerate(zip(self.features.columns, self.posteriors, strict=True)):
            values[:, term] = design[:, own] @ (self._tie(term, each.rate, np.array([factor]))[0] @ each.modes)
        return values

    def shot_variances(self, design: np.ndarray, level: int) -> np.ndarray:
        """Return the ``(points, terms)`` single-shot variances to expect."""
        return self.samples.expected_variances(self.values(design, self.decay.factors[level]), CAUTIOUS_VARIANCE)

    def plus(self, samples: Samples) -> Landscape:
        samples = samples.take(np.flatnonzero(samples.shots.any(axis=(1, 2))))
        design, levels = self.features.monomials.at(samples.points), range(len(self.decay.factors))
        weights = samples.shots / np.stack([self.shot_variances(design, level) for level in levels], axis=1)
        squares = sum(each.modes[1] @ each.modes[1] for each in self.posteriors) * self.variety**2
        count = sum(each.shown for each in self.posteriors)
        return replace(
            self,
            decay=self.decay.plus(samples),
            samples=self.samples.extended(samples),
            design=np.vstack([self.design, design]),
            row_weights=np.vstack([self.row_weights, weights]),
            variety=min(np.sqrt((squares + _PRIOR_PATHS * PATH_SPREAD**2) / (count + _PRIOR_PATHS)), 1.5),
        )

    @cached_property
    def posteriors(self) -> list[Posterior]:
        return [self._posterior(term, own) for term, own in enumerate(self.features.columns)]

    def _posterior(self, term: int, own: np.ndarray) -> Posterior:
        """Fit one term. The prior is linear about a rate, so a fit that finds another is repeated about that."""
        (rows,) = np.nonzero(self.row_weights[:, :, term].any(axis=1))
        design, weights = self.design[np.ix_(rows, own)], self.row_weights[rows, :, term].T
        values, size = np.nan_to_num(self.samples.means[rows, :, term].T)[:, :, None], len(own)
        factors, rate = self.decay.factors, float(self._prior.rates[term])
        for last in (False, False, True):
            fit = Regression([design], values, weights, self._tie(term, rate, factors), np.ones(size), whole=True)
            lowest, tilt = modes = fit.modes[:, :, 0]
            change = -self._prior.spreads[term] * (lowest @ tilt) / (lowest @ lowest + (fit.root[:size] ** 2).sum())
            if last or abs(change) * self.decay.span < _LINEAR:
                break
            rate = max(rate + change, 0.0)
        zero = self._tie(term, rate, np.zeros(1))[0]
        root, shown = zero[0] * fit.root[:size] + zero[1] * fit.root[size:], size - (fit.root[size:] ** 2).sum()
        return Posterior(zero @ modes, root, modes, rate, fit.precision[:size, :size].copy(), max(shown, 0))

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
