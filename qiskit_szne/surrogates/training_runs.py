"""A family's global surrogates and the runs that made them. Training owns these records."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..cache import Cache
from ..paulis import Observable, all_terms
from ..shots.samples import Provenance
from .domain import Domain
from .paper.kernel import KernelModel
from .trained import GlobalSurrogate


@dataclass(eq=False)
class TrainingRun:
    """Training for one set of terms. It can stop after any round and go on later.

    Attributes:
        rounds: How many rounds have been measured, which numbers the random streams.
        finished_at: The finest precision for which training has run to its end.
        unchecked: A kernel model that has yet to be checked, and the variances of its readout calibration.
    """

    observables: list[Observable]
    domain: Domain
    provenance: Provenance
    rounds: int = 0
    finished_at: float | None = None
    surrogate: GlobalSurrogate | None = None
    unchecked: tuple[KernelModel, np.ndarray] | None = None

    @property
    def drifted(self) -> bool:
        return self.surrogate is not None and bool(self.surrogate.demoted.any())

    def is_settled(self, precision: float) -> bool:
        """Return whether training has done what it can for this precision, and the device has not drifted since."""
        finished = self.finished_at is not None and self.finished_at <= precision * (1 + 1e-9)
        return finished and self.surrogate is not None and not self.drifted


@dataclass
class TrainingRuns:
    """All training of one family.

    Attributes:
        runs: The training runs, newest first.
        requested: Whether the user has called ``train`` for the family.
        unasked: Whether the policy has trained it of its own accord.
        since_validation: Calls since the surrogates were checked against the device.
        refusal: Why the policy does not try to train again, once the device has turned down its points.
        notes: Results of analysis, which can be worked out again.
    """

    runs: list[TrainingRun] = field(default_factory=list)
    requested: bool = False
    unasked: bool = False
    since_validation: int = 0
    refusal: str = ""
    notes: Cache[Any] = field(default_factory=lambda: Cache(256))

    @property
    def surrogates(self) -> list[GlobalSurrogate]:
        return [run.surrogate for run in self.runs if run.surrogate is not None]

    def current(self, observables: list[Observable] | None = None) -> list[GlobalSurrogate]:
        """Return the newest surrogate of each term of the observables or, with None, of all that were trained."""
        if observables is None:
            observables = [observable for run in self.runs for observable in run.observables]
        left, found = set(all_terms(observables)), []
        for surrogate in self.surrogates:
            if covered := set(filter(surrogate.model.covers, left)):
                found.append(surrogate)
                left -= covered
        return found

    def holding(self, observable: Observable, precision: float) -> list[tuple[GlobalSurrogate, Observable]]:
        """Split the observable among its terms' newest surrogates with a valid level; nothing if a term has none."""

        def split() -> list[tuple[GlobalSurrogate, Observable]]:
            left, parts = np.ones(len(observable.terms), dtype=bool), []
            for surrogate in surrogates:
                own = left & [surrogate.model.covers(term) for term in observable.terms]
                if own.any() and surrogate.verdict(precision).passed.any():
                    parts.append((surrogate, observable if own.all() else observable.restricted(own)))
                    left &= ~own
            return [] if left.any() else parts

        surrogates = self.surrogates
        return self.notes.get((observable.key, precision, *surrogates), split) if surrogates and precision else []

    def begin(self, run: TrainingRun) -> None:
        self.runs = [run, *(other for other in self.runs if other is not run)]

    def drop_replaced(self, new: GlobalSurrogate) -> None:
        """Drop the run that ``new`` continues, and the runs that have drifted if ``new`` has all their terms."""
        keys = {observable.key for observable in new.observables}

        def replaced(run: TrainingRun) -> bool:
            continued = run.domain is new.domain and {observable.key for observable in run.observables} < keys
            return continued or bool(run.surrogate and run.drifted and all(map(new.model.covers, run.surrogate.terms)))

        self.runs = [run for run in self.runs if not replaced(run)]
