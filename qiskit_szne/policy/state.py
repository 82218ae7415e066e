"""Everything that has been learnt about one family."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..cache import Cache
from ..circuits.angles import evaluate
from ..circuits.family import Family
from ..devices.base import Provenance
from ..devices.samples import Samples
from ..extrapolation import DecayData, Extrapolation, fit_extrapolation
from ..paulis import Observable, Term
from ..surrogates.dataset import Dataset
from ..surrogates.domain import Domain
from ..surrogates.features import Angle
from ..surrogates.local import Track
from .trained import Trained

WARM_UP = 3
_REMEMBERED_POINTS = 48
_MAX_TERMS = 20_000


@dataclass
class Study:
    """Training for one set of terms. It can stop after any round and go on later.

    Attributes:
        rounds: How many have been measured; it numbers the random streams.
        finished_at: The finest precision for which training has run to its end.
    """

    observables: list[Observable]
    domain: Domain
    provenance: Provenance
    data: Dataset | None = None
    readout: np.ndarray | None = None
    rounds: int = 0
    finished_at: float | None = None
    trained: Trained | None = None


@dataclass
class DecayPool:
    """The recent full measurements of each term, as the rows of a :class:`DecayData`."""

    rows: dict[Term, np.ndarray] = field(default_factory=dict)

    def add(self, samples: Samples, points: np.ndarray | slice = slice(None)) -> None:
        new = DecayData.of(samples.means[points], samples.variances[points])
        if len(self.rows) > _MAX_TERMS:
            self.rows.clear()
        packed = np.column_stack([new.count, new.weight, new.gram.reshape(len(new.count), -1)])
        for term, row in zip(samples.terms, packed, strict=True):
            if row[0]:
                self.rows[term] = self.rows.get(term, 0.0) * (1 - 1 / _REMEMBERED_POINTS) ** row[0] + row

    def extrapolation(self, extrapolator: Any, factors: np.ndarray, terms: Sequence[Term]) -> Extrapolation:
        levels = len(factors)
        packed = np.array([self.rows.get(term, np.zeros(2 + levels**2)) for term in terms])
        data = DecayData(packed[:, 2:].reshape(-1, levels, levels), packed[:, 0], packed[:, 1])
        return fit_extrapolation(extrapolator, factors, data)


@dataclass
class Demand:
    """The calls for one set of terms that no global surrogate answered.

    Attributes:
        spent: Their shots.
        points: Their number of points.
        rate: Recent shots per point.
    """

    spent: int = 0
    points: int = 0
    rate: float = 0.0

    def record(self, shots: int, points: int) -> None:
        self.spent += shots
        self.points += points
        fresh = max(1 - (15 / 16) ** points, points / self.points)
        self.rate += fresh * (shots / points - self.rate)


@dataclass(eq=False)
class FamilyState:
    """The fields with ``init=True`` are what a saved model holds.

    Attributes:
        key: The circuit's fingerprint.
        seed: Fixes its transpilation and folding.
        factors: The achieved noise factors.
        record: The transpiled circuit, if it is not the user's own.
        angles: The gate angles that the tracks refer to, if all are affine.
        studies: Newest first.
        tracks: Local surrogates by observable, least recently used first.
        readout: Variances of the readout calibration behind the tracks.
        provenance: The device behind the tracks.
        family: The circuits for the current device, once prepared.
        order: Where each parameter stood in the latest circuit of the user's.
        spent, baseline: The shots that calls took, and that conventional ZNE would have.
        since_check, check_interval: Points answered locally since a full measurement, and how many may be.
        since_validation: Calls since the global surrogates were checked.
    """

    key: str
    num_parameters: int
    seed: int
    factors: np.ndarray
    record: dict[str, Any] | None = None
    angles: list[Angle] | None = None
    studies: list[Study] = field(default_factory=list)
    tracks: dict[str, Track] = field(default_factory=dict)
    pool: DecayPool = field(default_factory=DecayPool)
    readout: np.ndarray | None = None
    provenance: Provenance | None = None
    family: Family | None = field(default=None, init=False)
    order: list[int] = field(default_factory=list, init=False)
    spent: int = field(default=0, init=False)
    baseline: int = field(default=0, init=False)
    since_check: int = field(default=0, init=False)
    check_interval: int = field(default=0, init=False)
    since_validation: int = field(default=0, init=False)
    asked_to_train: bool = field(default=False, init=False)
    demands: Cache[Demand] = field(default_factory=lambda: Cache(64), init=False)
    notes: Cache[Any] = field(default_factory=lambda: Cache(256), init=False)
    """Results of analysis, which can be worked out again."""

    @property
    def surrogates(self) -> list[Trained]:
        return [study.trained for study in self.studies if study.trained is not None]

    @property
    def ready(self) -> Family:
        """The prepared circuits, which exist whenever there is a device."""
        if self.family is None:
            raise RuntimeError("The circuit has not been prepared for a device.")
        return self.family

    @property
    def answers_locally(self) -> bool:
        return any(track.full is not None and len(track.full) >= WARM_UP for track in self.tracks.values())

    def forget_path(self) -> None:
        """Drop the local surrogates, which hold for one device in one condition."""
        self.tracks, self.pool, self.angles, self.provenance = {}, DecayPool(), None, None

    def angles_at(self, points: np.ndarray) -> np.ndarray:
        return evaluate(self.ready.form.angles if self.angles is None else self.angles, points)
