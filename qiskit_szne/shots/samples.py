"""Measured values of Pauli terms, as arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..paulis import Term
from .grouping import Grouping


@dataclass(frozen=True)
class Samples:
    """Terms measured at some points and noise levels. What was not measured is NaN.

    Attributes:
        means: ``(points, levels, terms)``.
        variances: The same shape: shot noise of the means.
        shots: ``(points, levels, bases)``.
        covariances: By ``(point, level, basis)``. None stands for one that is not known; a basis with no
            entry has independent terms.
        readout: ``(2, qubits)`` variances of each qubit's readout scale and offset after correction.
        own_readout_share: How much of that belongs to each point alone, as it does where every job brings a
            calibration of its own. The rest is common to other points, and never averages out.
    """

    grouping: Grouping
    means: np.ndarray
    variances: np.ndarray
    shots: np.ndarray
    covariances: dict[tuple[int, int, int], np.ndarray | None]
    readout: np.ndarray
    own_readout_share: float = 0.0

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.grouping.terms

    @property
    def term_shots(self) -> np.ndarray:
        """``(points, levels, terms)``."""
        return self.shots[:, :, self.grouping.basis]

    def level_variances(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """``(points, levels)`` variance of the sum of terms with ``(levels, terms)`` weights."""
        return self.basis_variances(points, weights).sum(axis=2)

    def basis_variances(self, points: np.ndarray, weights: np.ndarray, apart: np.ndarray | None = None) -> np.ndarray:
        """``(points, levels, bases)`` its parts. Terms with other numbers in ``apart`` count as independent."""
        own = np.nan_to_num(self.variances[points])
        result = self.grouping.sums(own * weights**2)
        if not self.covariances:
            return result
        for basis in np.flatnonzero(self.grouping.sums(weights.any(axis=0).astype(int)) > 1).tolist():
            columns = self.grouping.columns[basis]
            together = None if apart is None else apart[columns, None] == apart[columns]
            for level, part in enumerate(weights[:, columns]):
                for row, point in enumerate(points):
                    if (point, level, basis) not in self.covariances:
                        continue
                    if (covariance := self.covariances[point, level, basis]) is None:
                        # The largest variance that any correlation could give stands in for an unknown one.
                        total = (np.abs(part) @ np.sqrt(own[row, level, columns])) ** 2
                    else:
                        total = part @ (covariance if together is None else covariance * together) @ part
                    result[row, level, basis] = max(total, 1e-4 * result[row, level, basis])
        return result

    def with_known_covariances(self) -> Samples:
        """With the terms taken as independent wherever their covariance is not known."""
        return replace(self, covariances={key: each for key, each in self.covariances.items() if each is not None})

    def pooled(self, other: Samples) -> Samples:
        """With further shots in the same bases."""
        new = other.shots / np.maximum(self.shots + other.shots, 1)
        share = new[:, :, self.grouping.basis]

        def mixed(old: np.ndarray, more: np.ndarray, power: int) -> np.ndarray:
            both = (1 - share) ** power * np.nan_to_num(old) + share**power * np.nan_to_num(more)
            return np.where(np.isnan(old) & np.isnan(more), np.nan, both)

        covariances = self.covariances | other.covariances
        for key in self.covariances.keys() & other.covariances.keys():
            old, more = self.covariances[key], other.covariances[key]
            known = old is not None and more is not None
            covariances[key] = (1 - new[key]) ** 2 * old + new[key] ** 2 * more if known else None
        return replace(
            other,
            means=mixed(self.means, other.means, 1),
            variances=mixed(self.variances, other.variances, 2),
            shots=self.shots + other.shots,
            covariances=covariances,
            readout=np.maximum(self.readout, other.readout),
        )


@dataclass(frozen=True)
class Provenance:
    """The device that data came from. Times are seconds since the epoch."""

    backend: str
    signature: str
    calibrated_at: float | None
