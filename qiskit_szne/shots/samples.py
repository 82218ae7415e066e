"""The one record of measured data, which training, following and ``minimize`` all read."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace

import numpy as np

from ..extrapolation.decay import DecayData
from ..paulis import Term
from .grouping import Grouping


@dataclass(frozen=True)
class Samples:
    """Pauli terms measured at some points and noise levels.

    Attributes:
        points: The ``(rows, parameters)`` values at which they were measured.
        means: The ``(rows, levels, terms)`` values. Where nothing was measured the shots are 0, and they are NaN
            except in the two-level samples of a search, which have 0.
        variances: The shot noise of the means, in the same shape.
        shots: The shots behind each mean, in a shape that broadcasts to theirs.
    """

    points: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    shots: np.ndarray

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: np.ndarray | slice, levels: slice = slice(None)) -> Samples:
        """Return the samples of some rows, at all levels or some."""
        return Samples(self.points[rows], *(each[rows, levels] for each in (self.means, self.variances, self.shots)))

    def extended(self, other: Samples) -> Samples:
        """Return these rows, followed by the other's."""
        names = [each.name for each in fields(Samples)]
        return Samples(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in names))

    def decay(self, rows: np.ndarray | slice = slice(None)) -> DecayData:
        """Return what these rows say about each term's decay. Only those with all levels count."""
        return DecayData.of(self.means[rows], self.variances[rows], self.shots[rows])

    @property
    def shot_variances(self) -> np.ndarray:
        """The variance of a single shot, as it was seen."""
        return self.variances * self.shots


@dataclass(frozen=True)
class Measurement(Samples):
    """The samples of one round, with their bases, the covariances within those, and the readout calibration.

    Attributes:
        basis_shots: The ``(rows, levels, bases)`` shots.
        covariances: By ``(row, level, basis)``. None stands for one that is not known, and a basis with no entry has
            independent terms.
        readout: The ``(2, qubits)`` variances of each qubit's readout scale and offset after correction.
        own_readout_share: How much of that belongs to each point alone, as it does where every job brings a
            calibration of its own. The rest is common to other points, and never averages out.
    """

    shots: np.ndarray = field(init=False)
    grouping: Grouping
    basis_shots: np.ndarray
    covariances: dict[tuple[int, int, int], np.ndarray | None]
    readout: np.ndarray
    own_readout_share: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "shots", self.basis_shots[:, :, self.grouping.basis])

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.grouping.terms

    def level_variances(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the ``(points, levels)`` variance of the sum of terms with ``(levels, terms)`` weights."""
        return self.basis_variances(points, weights).sum(axis=2)

    def basis_variances(self, points: np.ndarray, weights: np.ndarray, apart: np.ndarray | None = None) -> np.ndarray:
        """Return the weighted sum's ``(points, levels, bases)`` variance, split by basis.

        Terms with different numbers in ``apart`` count as independent.
        """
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

    def with_known_covariances(self) -> Measurement:
        """Return a copy in which the terms are independent wherever their covariance is not known."""
        return replace(self, covariances={key: each for key, each in self.covariances.items() if each is not None})

    def pooled(self, other: Measurement) -> Measurement:
        """Return this measurement combined with another of the same points in the same bases."""
        new = other.basis_shots / np.maximum(self.basis_shots + other.basis_shots, 1)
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
            basis_shots=self.basis_shots + other.basis_shots,
            covariances=covariances,
            readout=np.maximum(self.readout, other.readout),
        )


@dataclass(frozen=True)
class Provenance:
    """The device that data came from. Times are seconds since the epoch."""

    backend: str
    signature: str
    calibrated_at: float | None
