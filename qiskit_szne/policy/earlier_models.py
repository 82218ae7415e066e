"""The samples that 0.3.0 and before saved for each observable. A file has only its hash, and not its terms."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..paulis import Observable, all_terms, positions
from ..shots.samples import Provenance, Samples
from ..shots.table import CALL, Batch
from ..surrogates.ridge import Block


@dataclass(frozen=True)
class Track:
    """One observable's samples, with their gate ``angles``, its features if it has any, and its kernel."""

    shares: np.ndarray
    powers: np.ndarray
    samples: Samples
    angles: np.ndarray
    blocks: list[Block] | None
    readout: np.ndarray
    provenance: Provenance
    observable: Observable | None = None
    """The observable, once a call has asked for it."""


def joined(tracks: Sequence[tuple[Observable, Track]]) -> Batch:
    """Return tracks as one batch. Observables that were asked for together have the same rows, which count once."""
    terms, number, places = all_terms([each for each, _ in tracks]), dict[tuple[bytes, int], int](), []
    for _, track in tracks:
        seen, rows = Counter[bytes](), []
        for row in map(np.ndarray.tobytes, track.angles):
            rows.append(number.setdefault((row, seen[row]), len(number)))
            seen[row] += 1
        places.append(np.array(rows, dtype=int))
    first = tracks[0][1]
    points, angles = (np.empty((len(number), each.shape[1])) for each in (first.samples.points, first.angles))
    cells, known = np.full((3, len(number), len(terms), first.samples.means.shape[1]), np.nan), {}
    for (observable, track), at in zip(tracks, places, strict=True):
        own, where = track.samples, (slice(None), at[:, None], positions(observable.terms, terms))
        points[at], angles[at] = own.points, track.angles
        cells[where] = np.where(
            np.isnan(own.means.mT), cells[where], np.array([own.means, own.variances, own.shots]).mT
        )
        known[observable.direction] = np.full((len(number), cells.shape[3], 2), np.nan)
        known[observable.direction][at] = np.nan_to_num(own.known_correlations, nan=1.0)
    samples = Samples(points, cells[0].mT, cells[1].mT, np.nan_to_num(cells[2].mT))
    return Batch(terms, samples, CALL, first.readout, first.provenance, np.nan, 0, angles, known)
