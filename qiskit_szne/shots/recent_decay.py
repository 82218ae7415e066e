"""How fast each term decays with the noise factor, from the recent measurements of all levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..cache import Cache
from ..extrapolation.decay import DecayData
from ..paulis import Term

_REMEMBERED_POINTS = 48
"""Older points fade with this time constant: long enough to fix a rate, short enough to follow an optimiser."""
_MAX_TERMS = 20_000
"""The pool is cleared beyond this many terms. That bounds it at a few MB where every call brings new terms."""


@dataclass
class DecayPool:
    """The recent :class:`DecayData` of each term, as one row. Any route that measures all levels adds to it."""

    rows: dict[Term, np.ndarray] = field(default_factory=dict)
    fits: Cache[Any] = field(default_factory=lambda: Cache(16))
    """What has been worked out from the rows as they are now."""

    def add(self, terms: Sequence[Term], new: DecayData) -> None:
        if len(self.rows) > _MAX_TERMS:
            self.clear()
        self.fits.clear()
        both = self.data(terms, new.peak.shape[1]).plus(new, (1 - 1 / _REMEMBERED_POINTS) ** new.count)
        packed = np.column_stack([both.count, both.weight, both.gram.reshape(len(terms), -1), both.peak, both.profile])
        self.rows.update((term, row.copy()) for term, row, count in zip(terms, packed, new.count, strict=True) if count)

    def clear(self) -> None:
        self.rows.clear()
        self.fits.clear()

    def data(self, terms: Sequence[Term], levels: int) -> DecayData:
        empty = np.concatenate([np.zeros(2 + levels**2 + levels), np.ones(levels)])
        packed = np.array([self.rows.get(term, empty) for term in terms])
        gram, peak, profile = np.split(packed[:, 2:], [levels**2, levels**2 + levels], axis=1)
        return DecayData(
            gram.reshape(-1, levels, levels), packed[:, 0], packed[:, 1], peak, profile, np.ones(len(terms))
        )
