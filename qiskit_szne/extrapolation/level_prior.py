"""How a feature's weights at the noise levels are tied together before any of them is measured.

Each Pauli path decays at a rate of its own, which is its term's plus a Gaussian deviation of size s. Once the term's
decay is divided out, a path's weights at distances x and y from the lowest level have the covariance exp(s² x y).
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import factorial

from .curves import Extrapolation
from .decay import DecayData
from .hypotheses import misfit_contrasts

PATH_SPREAD = 0.4
"""The rates of a term's paths differ by this share of their mean, unless the samples show more. Spin chains under
depolarising noise gave up to this."""
_LOOSEST = 1.5
"""A deviation changes the highest level by at most this exponent, at which the levels are all but independent."""


@dataclass(frozen=True)
class LevelPrior:
    """The prior that ties the levels of each term. Other arrays than ``factors`` are ``(terms,)``.

    Attributes:
        rates, rate_stds: The terms' rates of decay, and their errors.
        spreads: The deviation of a path's rate from its term's, with the error of that.
        slack: A further variance at each upper level, where the samples show that the levels follow no such decays.
        bends: ``(levels, terms)`` the factors by which a sum of many decays lies off the one of its mean rate.
    """

    factors: np.ndarray
    rates: np.ndarray
    spreads: np.ndarray
    slack: np.ndarray
    rate_stds: np.ndarray
    bends: np.ndarray

    @classmethod
    def about(cls, factors: np.ndarray, rates: np.ndarray, rate_stds: np.ndarray) -> LevelPrior:
        """Return the prior where nothing but the rates is known."""
        # A term whose paths cancel may hardly decay, or even grow, although they decay as those of the others do.
        usual = np.maximum(rates, rates.mean())
        spreads = np.minimum(np.hypot(PATH_SPREAD * usual, rate_stds), _widest(factors))
        return cls(factors, rates, spreads, np.zeros(len(rates)), rate_stds, np.ones((len(factors), len(rates))))

    @classmethod
    def of(cls, factors: np.ndarray, curves: Extrapolation, data: DecayData) -> LevelPrior:
        """Return the prior about the ``curves``, with any slack that the ``data`` of all levels call for."""
        plain, rates, span = cls.about(factors, curves.rates, curves.rate_stds), curves.rates, factors - factors[0]
        contrasts, decays = misfit_contrasts(factors, rates, tilted=False), np.exp(-np.outer(rates, span))
        noise = np.einsum("tlc,tl->t", contrasts**2, data.profile)
        seen = np.einsum("tlc,tlm,tmc->t", contrasts, data.gram, contrasts) - data.count * noise
        tilts = (np.einsum("tlc,tl->tc", contrasts, decays * span) ** 2).sum(axis=1) * plain.spreads**2
        signal = np.maximum(data.gram[:, 0, 0], 1e-300)
        # The slack is what two deviations of the rates and three of the noise leave, as a share of the signal.
        excess, chance = seen - 4 * tilts * signal, 3 * noise * np.sqrt(2 * data.count)
        pooled = max(excess.sum() - np.linalg.norm(chance), 0) / signal.sum()
        own = np.maximum(excess - np.sqrt(1 + np.log(len(rates))) * chance, 0) / signal
        return replace(plain, slack=np.minimum(4 * np.maximum(own, pooled), 1), bends=curves.bends)

    def widened(self, columns: np.ndarray) -> LevelPrior:
        """Return the prior with twice the spread for some terms, as far as that changes anything."""
        spreads = self.spreads.copy()
        spreads[columns] = np.minimum(2 * spreads[columns], _widest(self.factors))
        return replace(self, spreads=spreads)

    def select(self, columns: np.ndarray) -> LevelPrior:
        return LevelPrior(self.factors, *(getattr(self, item.name)[..., columns] for item in fields(self)[1:]))

    def decays(self, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the ``(levels, terms)`` share of its lowest level that is left of each term."""
        return np.exp(-np.outer(self.factors - self.factors[0], self.rates[columns])) * self.bends[:, columns]

    def modes(self, columns: np.ndarray, factors: np.ndarray, count: int) -> np.ndarray:
        """Return the first ``(factors, count)`` independent modes of some terms' paths, with the decay divided out."""
        spread = np.sqrt(np.mean(self.spreads[columns] ** 2))
        return np.vander(spread * (factors - self.factors[0]), count, increasing=True) / factorial(range(count)) ** 0.5

    def root(self, columns: np.ndarray) -> np.ndarray:
        """Return R such that R Rᵀ is the ``(levels, levels)`` covariance of those paths, with the slack."""
        modes = self.modes(columns, self.factors, len(self.factors))
        if not (slack := self.slack[columns].mean()):
            return modes
        loose = np.diag(np.sqrt(slack) / self.decays(columns).mean(axis=1))[:, 1:]
        return np.linalg.qr(np.hstack([modes, loose]).T).R.T


def _widest(factors: np.ndarray) -> float:
    return float(_LOOSEST / max(factors[-1] - factors[0], 1e-9))
