"""A family's table of samples. Whatever is measured for ``run``, ``train`` or ``minimize`` goes here, keyed by term."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np

from ..cache import Cache
from ..paulis import Observable, Term, positions, unit_coefficients
from .measurement import Measurement
from .readout_error import readout_variance
from .samples import MOST_ENTRIES, Provenance, Samples
from .variances import ShotVariances

CALL, TRAINING, CHECK, SEARCH, GIVEN = "call", "training", "check", "search", "given"
"""These are the purposes of rows: a call's own points and those bought ahead, training, its check, a search, and the
user's own measurements."""
RECENT_ROWS = 1024
"""So many of the calls' rows are kept for each set of terms, which is more points than a usual optimisation visits."""
MOST_ROWS = 4096
"""A round or a training has at most this many rows, so that results reach the store, and a fit ends, in good time."""


@dataclass(frozen=True, eq=False)
class Batch:
    """The rows of one round.

    Attributes:
        readout: ``(2, qubits)`` variances of the readout calibration, as far as the rows share it with others.
        taken_at: When the rows arrived, in seconds since the epoch; NaN if a saved model does not say.
        shots: The shots that the round took, or 0 if a saved model does not say.
        angles: The ``(rows, angles)`` gate angles, if those are not affine and so are slow to work out.
        known: The :meth:`correlations` that have been worked out, by the observable's direction.
        source: The round's bases and covariances, while there is room for them. A file does not hold them.
    """

    terms: tuple[Term, ...]
    samples: Samples
    purpose: str
    readout: np.ndarray
    provenance: Provenance
    taken_at: float
    shots: int = 0
    angles: np.ndarray | None = None
    known: dict[str, np.ndarray] = field(default_factory=dict)
    source: Measurement | None = None

    @classmethod
    def of(cls, measured: Measurement, purpose: str, provenance: Provenance) -> Batch:
        """Return the rows in which anything was measured."""
        (rows,) = np.nonzero(measured.basis_shots.any(axis=(1, 2)))
        own = measured.rows(rows[-RECENT_ROWS:] if purpose == CALL else rows)
        source = own if purpose == CALL else None  # only a call measures covariances
        readout = own.readout * (1 - own.own_readout_share * (purpose == CALL))
        samples = Samples(own.points, own.means, own.variances, own.shots)
        return cls(
            own.terms, samples, purpose, readout, provenance, own.taken_at, int(own.basis_shots.sum()), source=source
        )

    @cached_property
    def place(self) -> dict[Term, int]:
        return {term: i for i, term in enumerate(self.terms)}

    def of_terms(self, terms: tuple[Term, ...]) -> Samples:
        """Return the samples with a column for each of ``terms``, which is empty if the term was not measured."""
        if terms == self.terms:
            return self.samples
        columns = np.array([self.place.get(term, -1) for term in terms])
        own = self.samples.select(columns)
        means, variances = np.where(columns >= 0, [own.means, own.variances], np.nan)
        return Samples(own.points, means, variances, own.shots * (columns >= 0))

    def correlations(self, observable: Observable) -> np.ndarray:
        """Return the observable's ``(rows, levels, 2)`` correlations, as :class:`Samples` holds them."""
        source, shape = self.source, (*self.samples.means.shape[:2], 2)
        if (found := self.known.get(observable.direction)) is not None:
            return found
        if len(observable.terms) == 1 and not (source and source.own_readout_share and source.readout.any()):
            return np.ones(shape)
        if source is None or not all(term in self.place for term in observable.terms):
            return np.full(shape, np.nan)
        return self.known.setdefault(observable.direction, _correlations(source, observable))


def _correlations(measured: Measurement, observable: Observable) -> np.ndarray:
    unit = unit_coefficients([observable], measured.terms)
    columns, seen = positions(observable.terms, measured.terms), ShotVariances.of(measured, unit)
    own, coeffs = measured.select(columns), unit[0, columns]
    total = measured.level_variances(np.arange(len(own)), np.tile(unit, (own.means.shape[1], 1)))
    readout = measured.readout * measured.own_readout_share
    total[:, 0] += readout_variance(observable.terms, np.nan_to_num(own.means[:, 0]) * coeffs, coeffs, readout)
    apart = np.stack([own.variances @ coeffs**2, own.shot_variances @ coeffs**2], axis=2)
    equivalents = (seen.reference / seen.achieved)[:, 0]
    return np.stack([total, total * equivalents], axis=2) / np.maximum(apart, 1e-300)


@dataclass
class Table:
    """The batches of a family on one device in one condition, oldest first.

    Attributes:
        fits: What has been worked out from the batches as they are now.
    """

    batches: list[Batch] = field(default_factory=list)
    fits: Cache[Any] = field(default_factory=lambda: Cache(16), repr=False)

    def add(self, *new: Batch, instead_of: Batch | None = None) -> None:
        """Add batches, in place of one that was pooled into them, and drop the oldest that there is no room for.

        There is room for the calls' recent rows of each set of terms, and for two of the largest trainings or searches.
        """
        kept, rows, entries, covariances = list[Batch](), Counter[Any](), 0, 0
        for batch in reversed([*self.batches, *new]):
            kind, most = (batch.purpose, batch.terms), RECENT_ROWS if batch.purpose == CALL else 2 * MOST_ROWS
            if batch is instead_of or not len(batch.samples) or rows[kind] >= most or 3 * entries >= MOST_ENTRIES:
                continue
            rows[kind] += len(batch.samples)
            entries += batch.samples.means.size
            covariances += batch.source.covariance_entries if batch.source else 0
            kept.append(
                replace(batch, source=None) if kept and batch.source and 4 * covariances > MOST_ENTRIES else batch
            )
        self.batches = kept[::-1]
        self.fits.clear()

    def holding(self, terms: Sequence[Term]) -> list[Batch]:
        """Return the batches that have any of the terms."""
        return [batch for batch in self.batches if not batch.place.keys().isdisjoint(terms)]

    def samples(self, terms: tuple[Term, ...]) -> Samples | None:
        """Return the rows of :meth:`holding`, with a column for each of the terms; None if there are none."""
        parts = [batch.of_terms(terms) for batch in self.holding(terms)]
        return Samples.joined(parts) if parts else None

    def readout(self, terms: tuple[Term, ...]) -> np.ndarray:
        """Return the variances of the readout calibration behind those rows, averaged over them by their shots."""
        if not (batches := [batch for batch in self.holding(terms) if batch.readout.size]):
            return np.zeros((2, 0))
        each = np.array([batch.readout for batch in batches])
        weights = (each > 0) * np.array([batch.samples.shots.sum() for batch in batches])[:, None, None]
        return (weights * each).sum(axis=0) / np.maximum(weights.sum(axis=0), 1)

    def since_training(self, terms: Sequence[Term]) -> list[Batch]:
        """Return the calls' batches of the terms that are newer than any training of them."""
        batches = takewhile(lambda batch: batch.purpose != CHECK, reversed(self.holding(terms)))
        return [batch for batch in batches if batch.purpose == CALL]
