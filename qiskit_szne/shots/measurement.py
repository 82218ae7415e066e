"""The samples of one round as they come from the device, with their bases and covariances."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..paulis import Observable, Term, positions
from .grouping import Grouping
from .readout_error import readout_variance
from .samples import Samples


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

    @classmethod
    def of_records(
        cls,
        points: np.ndarray,
        grouping: Grouping,
        shots: np.ndarray,
        records: dict[tuple[int, int, int], dict[str, np.ndarray]],
        readout: np.ndarray,
    ) -> Measurement:
        """Build it from the device's records, which like the ``shots`` go by row, level and basis."""
        means, variances = np.full((2, *shots.shape[:2], len(grouping.terms)), np.nan)
        covariances: dict[tuple[int, int, int], np.ndarray | None] = {}
        for (row, level, basis), record in records.items():
            means[row, level, grouping.columns[basis]] = record["means"]
            variances[row, level, grouping.columns[basis]] = record["variances"]
            if "covariance" in record or "unknown_covariance" in record:
                covariances[row, level, basis] = record.get("covariance")
        return cls(points, means, variances, grouping, shots.astype(float), covariances, readout)

    def rows_at(self, points: np.ndarray) -> np.ndarray | None:
        """Return a row of its own for each of the points, or None if one has none."""
        free: dict[bytes, list[int]] = {}
        for row, point in reversed(list(enumerate(self.points))):
            free.setdefault(point.tobytes(), []).append(row)
        rows = [(free.get(point.tobytes()) or [-1]).pop() for point in points]
        return None if -1 in rows else np.array(rows)

    def rows(self, rows: np.ndarray) -> Measurement:
        """Return these rows, with their covariances. A row of -1 is one in which nothing was measured."""
        there, place = (rows >= 0)[:, None, None], {old: new for new, old in enumerate(rows.tolist())}
        return replace(
            self,
            points=self.points[rows],
            means=np.where(there, self.means[rows], np.nan),
            variances=np.where(there, self.variances[rows], np.nan),
            basis_shots=there * self.basis_shots[rows],
            covariances={(place[r], lv, b): each for (r, lv, b), each in self.covariances.items() if r in place},
        )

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

    def of(self, observable: Observable, rows: np.ndarray, equivalents: np.ndarray) -> Samples:
        """Return some rows of an observable's terms, with its correlations.

        ``equivalents`` are the ``(rows, levels)`` shots with which conventional ZNE would have had the same variance.
        """
        columns, weights = positions(observable.terms, self.terms), np.zeros(self.means.shape[1:])
        weights[:, columns] = coeffs = observable.coeffs
        own, total = self.take(rows).select(columns), self.level_variances(rows, weights)
        readout = self.readout * self.own_readout_share
        total[:, 0] += readout_variance(observable.terms, own.means[:, 0] * coeffs, coeffs, readout)
        apart = np.stack([own.variances @ coeffs**2, own.shot_variances @ coeffs**2], axis=2)
        return replace(own, correlations=np.stack([total, total * equivalents], axis=2) / np.maximum(apart, 1e-300))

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
