"""How much the shots of each basis have scattered lately. It sizes later measurements, and never enters an answer."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .grouping import Grouping
from .measurement import Measurement
from .samples import FADING, UNSEEN_SHOTS


@dataclass(frozen=True)
class ShotVariances:
    """Variances of single shots for some observables, each scaled so that random outcomes would give it 1 in all.

    Attributes:
        own: ``(..., observables, levels, bases)`` the variances in the bases that were measured.
        usual: Those variances without the correlations that conventional ZNE's bases do not have.
        shots: ``(..., levels, bases)`` how many shots they rest on.
    """

    own: np.ndarray
    usual: np.ndarray
    shots: np.ndarray

    @classmethod
    def unknown(cls, grouping: Grouping, coeffs: np.ndarray, levels: int) -> ShotVariances:
        """Start from the variances that random outcomes give, for ``(observables, terms)`` coefficients."""
        squares = np.repeat(coeffs[:, None] ** 2, levels, axis=1)
        return cls(grouping.loads(squares), grouping.sums(squares), np.zeros((levels, len(grouping.groups))))

    @classmethod
    def of(cls, samples: Measurement, coeffs: np.ndarray) -> ShotVariances:
        """Estimate the variances at each point, for ``(observables, terms)`` coefficients of unit length."""
        grouping, shots = samples.grouping, samples.basis_shots
        points, levels = np.arange(len(shots)), shots.shape[1]
        # Where the correlation is unknown, error bars take the worst; shots are better sized by the likeliest.
        known = samples.with_known_covariances()

        def spread(apart: np.ndarray | None) -> np.ndarray:
            each = [known.basis_variances(points, np.tile(row, (levels, 1)), apart) for row in coeffs]
            seen = np.stack(each, axis=1) * shots[:, None] ** 2
            random = grouping.loads(coeffs**2) if apart is None else grouping.sums(coeffs**2)
            return (seen + UNSEEN_SHOTS * random[:, None]) / (shots[:, None] + UNSEEN_SHOTS)

        own = spread(None)
        return cls(own, own if grouping.usual is None else spread(grouping.usual.basis), shots)

    @property
    def reference(self) -> np.ndarray:
        """The ``(..., observables, levels)`` variance of conventional ZNE with one shot per circuit."""
        return self.usual.sum(axis=-1)

    @property
    def achieved(self) -> np.ndarray:
        """The ``(points, observables, levels)`` variance that the shots give; infinite where a basis has none."""
        shots = self.shots[:, None]
        return np.where(shots > 0, self.own / np.maximum(shots, 1), np.where(self.own > 0, np.inf, 0)).sum(axis=-1)

    def updated(self, new: ShotVariances, points: np.ndarray, *, forget: bool = False) -> ShotVariances:
        """Average in the marked ``points`` of ``new``. A level that was never measured takes the lowest's variances."""
        counts = new.shots[points]
        shots = counts.sum(axis=0)
        old = self.shots * np.where(shots > 0, 0.0 if forget else FADING, 1.0)
        total = old + shots

        def mean(earlier: np.ndarray, seen: np.ndarray) -> np.ndarray:
            both = (old * earlier + (seen[points] * counts[:, None]).sum(axis=0)) / np.maximum(total, 1e-300)
            both = np.where(total > 0, both, earlier)
            return np.where(total > 0, both, both[:, :1])

        return ShotVariances(mean(self.own, new.own), mean(self.usual, new.usual), total)
