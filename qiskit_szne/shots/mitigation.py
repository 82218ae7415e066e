"""What is known of a primitive that mitigates by itself, and is used as it is: its price and its scatter.

Its error bars are not taken on trust. A measurement is made of several equal runs, whose scatter sets the variances.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..cache import Cache
from ..paulis import Term

_RUNS = 16
"""The precision's shots are split into this many runs, whose scatter fixes an error bar to within a fifth."""
_LEAST_SHOTS = 256
"""A run has at least this many shots. A fit to noisy values is biased by about 1/shots, which this keeps under 1%."""
_LEAST_REPEATS = 8
"""Circuits of a single run are run twice until so many runs have been repeated, as one term then shows its scatter."""
_KEPT = 0.7
"""Each round keeps this share of the earlier scatter, so that it follows an optimiser within a few steps."""

Record = dict[str, np.ndarray]


@dataclass
class Mitigation:
    """One circuit's mitigation by the primitive.

    Attributes:
        priced: Whether its overhead has been found.
        overhead: The factor by which it multiplies the shots, beyond what the device's own prices hold.
        splits: Whether smaller runs are cheaper. If not, a measurement stays one run.
    """

    priced: bool = False
    overhead: float = 1.0
    splits: bool = True
    _repeats: int = 0
    _squares: np.ndarray = field(default_factory=lambda: np.zeros(2))
    _products: Cache[np.ndarray] = field(default_factory=lambda: Cache(4096))

    def unit(self, reference_shots: int) -> int:
        """Return the shots of one run, where the precision stands for ``reference_shots``."""
        runs = min(max(reference_shots // _LEAST_SHOTS, 2), _RUNS) if self.splits else 1
        return math.ceil(reference_shots / runs)

    @property
    def repeats_due(self) -> int:
        """The number of runs that are still to be repeated."""
        return max(_LEAST_REPEATS - self._repeats, 0) * self.priced

    def learn(self, repeats: Mapping[tuple[Term, ...], Sequence[Sequence[Record]]]) -> None:
        """Take in a round's scatter. For the terms of each basis, ``repeats`` has the runs of each circuit."""
        squares = np.zeros(2)
        for terms, circuits in repeats.items():
            if not (several := [runs for runs in circuits if len(runs) > 1]):
                continue
            means = [np.array([run["means"] for run in runs]) for runs in several]
            centred = np.vstack([each - each.mean(axis=0) for each in means])
            claimed = sum((len(runs) - 1) * np.mean([run["variances"].sum() for run in runs]) for runs in several)
            squares += (centred**2).sum(), claimed
            self._repeats += len(centred) - len(several)
            products = self._known(terms)
            products[:] = _KEPT * products + centred.T @ centred
        if squares.any():
            self._squares = _KEPT * self._squares + squares

    def _known(self, terms: tuple[Term, ...]) -> np.ndarray:
        return self._products.get(terms, lambda: np.zeros((len(terms), len(terms))))

    def widened(self, record: Record, terms: tuple[Term, ...], *, covariance: bool) -> Record:
        """Return the record with the variances, and if asked the ``covariance``, that the scatter so far shows."""
        seen, claimed = self._squares
        variances = record["variances"] * max(seen / max(claimed, 1e-300), 1)
        found = {"means": record["means"], "variances": variances}
        if covariance:
            products = self._known(terms)
            scales = np.sqrt(variances) / np.sqrt(np.maximum(products.diagonal(), 1e-100))
            found["covariance"] = products * np.outer(scales, scales)
            np.fill_diagonal(found["covariance"], variances)
        return found
