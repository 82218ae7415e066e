"""What is known of a primitive that mitigates by itself, and is used as it is: its price and its scatter.

Its error bars are not used. Those of Runtime's ZNE are a third too small on the stand-in device, and now and then
infinite. A measurement is instead made of several equal runs, whose scatter sets the variances.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from ..cache import Cache
from ..paulis import Term
from .samples import FADING

_SHOTS_PER_ROOT = 16
"""A run has this many times the root of the precision's shots, N. A fit to noisy values is biased: Runtime's ZNE of an
Ising chain by 8 / shots, where its error is 2 / sqrt(N). Such runs keep the bias to a quarter of that error."""
_LEAST_REPEATS = 8
"""Circuits take one more run until so many runs have been repeated, which fixes an error bar to within a quarter."""

K = TypeVar("K")
Record = dict[str, np.ndarray]


@dataclass
class _Scatter:
    """Sums over the repeated runs of one basis, scaled to a single shot.

    ``products`` is the ``(terms, terms)`` sum of their deviations' products, and ``plain`` is what shot noise alone
    would give its diagonal. ``freedom`` counts the repeats.
    """

    products: np.ndarray
    plain: np.ndarray
    freedom: float = 0.0


@dataclass
class Mitigation:
    """One circuit's mitigation by the primitive.

    Attributes:
        priced: Whether its overhead has been found.
        overhead: The factor by which it multiplies the shots, beyond what the device's own prices hold.
        splits: Whether smaller runs are cheaper. If not, a run has the precision's shots.
    """

    priced: bool = False
    overhead: float = 1.0
    splits: bool = True
    _repeats: int = 0
    _scatter: Cache[_Scatter] = field(default_factory=lambda: Cache(4096))

    def unit(self, reference_shots: int) -> int:
        """Return the shots of one run, where the precision stands for ``reference_shots``."""
        runs = max(math.isqrt(reference_shots) // _SHOTS_PER_ROOT, 2) if self.splits else 1
        return math.ceil(reference_shots / runs)

    @property
    def repeats_due(self) -> int:
        """The number of runs that are still to be repeated."""
        return max(_LEAST_REPEATS - self._repeats, 0) * self.priced

    def _of(self, terms: tuple[Term, ...]) -> _Scatter:
        return self._scatter.get(terms, lambda: _Scatter(np.zeros((len(terms), len(terms))), np.zeros(len(terms))))

    def _learn(self, terms: tuple[Term, ...], circuits: Sequence[np.ndarray], shots: int) -> None:
        """Take in a round's ``(runs, terms)`` values of each of its circuits in one basis, of ``shots`` a run."""
        if repeats := sum(len(runs) - 1 for runs in circuits):
            known, centred = self._of(terms), np.vstack([runs - runs.mean(axis=0) for runs in circuits])
            plain = sum((len(runs) - 1) * _plain(runs, shots) for runs in circuits)
            known.products = FADING * known.products + shots * centred.T @ centred
            known.plain, known.freedom = FADING * known.plain + plain, FADING * known.freedom + repeats
            self._repeats += repeats

    def records(
        self, values: Mapping[K, tuple[tuple[Term, ...], np.ndarray]], shots: int, *, covariance: bool
    ) -> dict[K, Record]:
        """Learn from a round, and return a record for each circuit. ``values`` has each one's terms and runs."""
        by_basis: dict[tuple[Term, ...], list[np.ndarray]] = {}
        for terms, runs in values.values():
            by_basis.setdefault(terms, []).append(runs)
        for terms, circuits in by_basis.items():
            self._learn(terms, circuits, shots)
        every, found = [each for _, each in self._scatter.items()], dict[K, Record]()
        # Student's t is about as wide as a normal with this many times the variance.
        wider = 1 + 3 / max(sum(each.freedom for each in every), 1)
        seen = sum(each.freedom * len(each.plain) for each in every)
        pooled = sum(wider * each.products.trace() - each.plain.sum() for each in every) / max(seen, 1)
        for key, (terms, runs) in values.items():
            own = self._of(terms)
            excess = wider * own.products.diagonal() - own.plain + _LEAST_REPEATS * pooled  # few repeats lean on all
            single = _plain(runs, shots) + excess.clip(0) / (own.freedom + _LEAST_REPEATS)
            record = found[key] = {"means": runs.mean(axis=0), "variances": single / (shots * len(runs))}
            if covariance:
                scales = np.sqrt(record["variances"]) / np.sqrt(np.maximum(own.products.diagonal(), 1e-100))
                record["covariance"] = own.products * np.outer(scales, scales)
                np.fill_diagonal(record["covariance"], record["variances"])
        return found


def _plain(runs: np.ndarray, shots: int) -> np.ndarray:
    """Return the ``(terms,)`` variance of one shot that no mitigation has scaled up."""
    return np.maximum(1 - runs.mean(axis=0) ** 2, 1 / shots)
