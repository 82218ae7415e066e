"""The samples of one round as they come from the device, with their bases and covariances."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..paulis import Term
from .grouping import Grouping
from .samples import Samples
from .scatter import TwirlScatter


@dataclass(frozen=True)
class Measurement(Samples):
    """The samples of one round, with their bases, the covariances within those, and the readout calibration.

    The terms' values follow from their readings. A term that has several counts with the shots that give its variance.

    Attributes:
        readings, reading_variances: The ``(rows, levels, readings)`` means and their variances; NaN if not measured.
        basis_shots: The ``(rows, levels, bases)`` shots.
        covariances: By ``(row, level, basis)``. None stands for one that is not known, and a basis with no entry has
            independent terms.
        readout: The ``(2, qubits)`` variances of each qubit's readout scale and offset after correction.
        own_readout_share: How much of that belongs to each point alone, as it does where every job brings a
            calibration of its own. The rest is common to other points, and never averages out.
        taken_at: When the last of its results arrived, in seconds since the epoch.
        scatter: What its latest round showed of the scatter between twirls.
    """

    means: np.ndarray = field(init=False)
    variances: np.ndarray = field(init=False)
    shots: np.ndarray = field(init=False)
    readings: np.ndarray
    reading_variances: np.ndarray
    grouping: Grouping
    basis_shots: np.ndarray
    covariances: dict[tuple[int, int, int], np.ndarray | None]
    readout: np.ndarray
    own_readout_share: float = 0.0
    taken_at: float = math.nan
    scatter: TwirlScatter = field(default_factory=TwirlScatter)

    def __post_init__(self) -> None:
        grouping, shots = self.grouping, self.basis_shots[:, :, self.grouping.basis_of]
        if grouping.is_first.all():
            found = [each[:, :, grouping.first] for each in (self.readings, self.reading_variances, shots)]
        else:
            weights = self._weights(slice(None))
            parts = weights * self.readings, weights**2 * self.reading_variances, weights**2 / np.maximum(shots, 1)
            means, variances, inverse = (grouping.by_term(np.nan_to_num(each)) for each in parts)
            found = [*np.where(inverse > 0, [means, variances], np.nan), (inverse > 0) / np.maximum(inverse, 1e-300)]
        for name, value in zip(("means", "variances", "shots"), found, strict=True):
            object.__setattr__(self, name, value)

    def _weights(self, rows: np.ndarray | slice) -> np.ndarray:
        """Return the ``(rows, levels, readings)`` weights. A basis without shots leaves its part to the others."""
        return self.grouping.normalised(self.grouping.weights * ~np.isnan(self.readings[rows]))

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
        means, variances = np.full((2, *shots.shape[:2], len(grouping.term_of)), np.nan)
        covariances: dict[tuple[int, int, int], np.ndarray | None] = {}
        for (row, level, basis), record in records.items():
            means[row, level, grouping.readings[basis]] = record["means"]
            variances[row, level, grouping.readings[basis]] = record["variances"]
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
            readings=np.where(there, self.readings[rows], np.nan),
            reading_variances=np.where(there, self.reading_variances[rows], np.nan),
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

        With ``apart`` each term is read in its first basis alone, and those with different numbers are independent.
        """
        grouping, own = self.grouping, np.nan_to_num(self.reading_variances[points])
        shares = self._weights(points) if apart is None else grouping.is_first
        parts = np.broadcast_to(weights[:, grouping.term_of] * shares, own.shape)
        result = grouping.by_basis(own * parts**2)
        if not self.covariances:
            return result
        for basis in np.flatnonzero(grouping.by_basis(parts.any(axis=(0, 1)).astype(int)) > 1).tolist():
            columns = grouping.readings[basis]
            together = None if apart is None else np.equal.outer(*[apart[grouping.term_of[columns]]] * 2)
            for level in range(len(weights)):
                for row, point in enumerate(points):
                    if (point, level, basis) not in self.covariances:
                        continue
                    part = parts[row, level, columns]
                    if (covariance := self.covariances[point, level, basis]) is None:
                        # The largest variance that any correlation could give stands in for an unknown one.
                        total = (np.abs(part) @ np.sqrt(own[row, level, columns])) ** 2
                    else:
                        total = part @ (covariance if together is None else covariance * together) @ part
                    result[row, level, basis] = max(total, 1e-4 * result[row, level, basis])
        return result

    def joint(self, row: int, weights: Sequence[sparse.csc_array]) -> np.ndarray:
        """Return the ``(sums, sums)`` covariance at one row, of sums with ``(sums, terms)`` weights at each level.

        Where a basis's covariance is not known, its terms count as moving together.
        """
        grouping, shares = self.grouping, self._weights(np.array([row]))[0]
        found = np.zeros((weights[0].shape[0],) * 2)
        for level, basis in np.argwhere(self.basis_shots[row]).tolist():
            columns = grouping.readings[basis]
            own = weights[level][:, grouping.term_of[columns]].toarray() * shares[level, columns]
            variances = self.reading_variances[row, level, columns]
            covariance = self.covariances.get((row, level, basis), np.diag(variances))
            found += own @ (np.sqrt(np.outer(variances, variances)) if covariance is None else covariance) @ own.T
        return found

    @cached_property
    def covariance_entries(self) -> int:
        return sum(each.size for each in self.covariances.values() if each is not None)

    def with_known_covariances(self) -> Measurement:
        """Return a copy in which the terms are independent wherever their covariance is not known."""
        return replace(self, covariances={key: each for key, each in self.covariances.items() if each is not None})

    def pooled(self, other: Measurement) -> Measurement:
        """Return this measurement combined with another of the same points in the same bases."""
        new = other.basis_shots / np.maximum(self.basis_shots + other.basis_shots, 1)
        share = new[:, :, self.grouping.basis_of]

        def mixed(old: np.ndarray, more: np.ndarray, power: int) -> np.ndarray:
            both = (1 - share) ** power * np.nan_to_num(old) + share**power * np.nan_to_num(more)
            return np.where(np.isnan(old) & np.isnan(more), np.nan, both)

        covariances = self.covariances | other.covariances
        for key in self.covariances.keys() & other.covariances.keys():
            old, more = self.covariances[key], other.covariances[key]
            known = old is not None and more is not None
            covariances[key] = (1 - new[key]) ** 2 * old + new[key] ** 2 * more if known else None
        # The errors of two calibrations add up in step at worst. A qubit that only one has read keeps that one's.
        stds, later = np.sqrt([self.readout, other.readout]), other.basis_shots.sum()
        mean = np.average(stds, axis=0, weights=[self.basis_shots.sum(), later]) ** 2
        differ = stds.all(axis=0) & (stds[0] != stds[1])
        return replace(
            other,
            readings=mixed(self.readings, other.readings, 1),
            reading_variances=mixed(self.reading_variances, other.reading_variances, 2),
            basis_shots=self.basis_shots + other.basis_shots,
            covariances=covariances,
            readout=np.where(differ, mean, np.maximum(self.readout, other.readout)),
        )
