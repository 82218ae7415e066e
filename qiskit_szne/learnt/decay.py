"""How fast each term decays with the noise factor, from the recent measurements of all levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..cache import Cache
from ..extrapolation.curves import Extrapolation
from ..extrapolation.decay import DecayData
from ..measurement.samples import Samples
from ..paulis import Term

_REMEMBERED_POINTS = 48
"""Older points fade with this time constant: long enough to fix a rate, short enough to follow an optimiser."""
_MAX_TERMS = 20_000
"""Bounds the memory, at a few MB, where every call brings new terms."""


@dataclass
class DecayPool:
    """Each term's row of a :class:`DecayData`. Any route that measures all levels adds to it."""

    rows: dict[Term, np.ndarray] = field(default_factory=dict)
    fits: Cache[Extrapolation] = field(default_factory=lambda: Cache(8))
    """By terms: what has been worked out from the rows as they are now."""

    def add(self, samples: Samples, points: np.ndarray | slice = slice(None)) -> None:
        new = DecayData.of(samples.means[points], samples.variances[points])
        if len(self.rows) > _MAX_TERMS:
            self.clear()
        self.fits.clear()
        levels = new.peak.shape[1]
        packed = np.column_stack([new.count, new.weight, new.gram.reshape(len(new.count), -1), new.peak])
        for term, row in zip(samples.terms, packed, strict=True):
            if row[0]:
                old = self.rows.get(term, 0 * row) * (1 - 1 / _REMEMBERED_POINTS) ** row[0]
                peak = max(old[-levels:], row[-levels:], key=lambda values: abs(values[0]))
                self.rows[term] = np.concatenate([(old + row)[:-levels], peak])

    def clear(self) -> None:
        self.rows.clear()
        self.fits.clear()

    def data(self, terms: Sequence[Term], levels: int) -> DecayData:
        packed = np.array([self.rows.get(term, np.zeros(2 + levels**2 + levels)) for term in terms])
        return DecayData(
            packed[:, 2:-levels].reshape(-1, levels, levels), packed[:, 0], packed[:, 1], packed[:, -levels:]
        )
