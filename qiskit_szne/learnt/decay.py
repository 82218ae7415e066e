"""How fast each term decays with the noise factor, from the recent measurements of all levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..extrapolation.curves import DecayData, Extrapolation, fit_extrapolation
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

    def add(self, samples: Samples, points: np.ndarray | slice = slice(None)) -> None:
        new = DecayData.of(samples.means[points], samples.variances[points])
        if len(self.rows) > _MAX_TERMS:
            self.clear()
        packed = np.column_stack([new.count, new.weight, new.gram.reshape(len(new.count), -1)])
        for term, row in zip(samples.terms, packed, strict=True):
            if row[0]:
                self.rows[term] = self.rows.get(term, 0.0) * (1 - 1 / _REMEMBERED_POINTS) ** row[0] + row

    def clear(self) -> None:
        self.rows.clear()

    def extrapolation(self, extrapolator: Any, factors: np.ndarray, terms: Sequence[Term]) -> Extrapolation:
        levels = len(factors)
        packed = np.array([self.rows.get(term, np.zeros(2 + levels**2)) for term in terms])
        data = DecayData(packed[:, 2:].reshape(-1, levels, levels), packed[:, 0], packed[:, 1])
        return fit_extrapolation(extrapolator, factors, data)
