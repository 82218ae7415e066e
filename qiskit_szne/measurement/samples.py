"""Measured values of Pauli terms, as arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..paulis import Term


@dataclass(frozen=True)
class Samples:
    """Terms measured at some points and noise levels. What was not measured is NaN.

    Attributes:
        means: ``(points, levels, terms)``.
        variances: The same shape: shot noise of the means.
        columns: For each measurement basis, the positions of its terms.
        covariances: By ``(point, level, basis)``. None stands for one that is not known; a basis with no
            entry has independent terms.
        readout: ``(2, qubits)`` variances of each qubit's readout scale and offset after correction.
        own_readout_share: How much of that belongs to each point alone, as it does where every job brings a
            calibration of its own. The rest is common to other points, and never averages out.
    """

    terms: tuple[Term, ...]
    means: np.ndarray
    variances: np.ndarray
    columns: list[np.ndarray]
    covariances: dict[tuple[int, int, int], np.ndarray | None]
    readout: np.ndarray
    own_readout_share: float = 0.0

    def level_variances(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """``(points, levels)`` variance of the sum of terms with ``(levels, terms)`` weights."""
        own = np.nan_to_num(self.variances[points])
        result = np.einsum("plt,lt->pl", own, weights**2)
        if not self.covariances:
            return result
        for basis, columns in enumerate(self.columns):
            (used,) = np.nonzero(weights[:, columns].any(axis=0))
            if len(used) < 2:
                continue
            for level, part in enumerate(weights[:, columns]):
                for row, point in enumerate(points):
                    if (point, level, basis) not in self.covariances:
                        continue
                    covariance, diagonal = self.covariances[point, level, basis], own[row, level, columns]
                    # The largest variance that any correlation could give stands in for an unknown one.
                    worst = (np.abs(part) @ np.sqrt(diagonal)) ** 2
                    total = worst if covariance is None else part @ covariance @ part
                    independent = part**2 @ diagonal
                    result[row, level] += max(total, 1e-4 * independent) - independent
        return result

    def completed_by(self, other: Samples) -> Samples:
        """These samples with every entry that ``other`` has replaced by it."""
        new = ~np.isnan(other.means)
        return Samples(
            self.terms,
            np.where(new, other.means, self.means),
            np.where(new, other.variances, self.variances),
            self.columns,
            self.covariances | other.covariances,
            np.maximum(self.readout, other.readout),
            other.own_readout_share,
        )
