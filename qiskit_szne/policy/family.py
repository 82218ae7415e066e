"""A family of circuits, and the records of what is known about it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..circuits.folded import Amplification, FoldedCircuit
from ..circuits.layers import Layers
from ..circuits.outline import Outline
from ..execution.stored import StoredRound
from ..extrapolation.curves import Extrapolation, fit_extrapolation
from ..extrapolation.decay import USUAL_RATE, DecayData
from ..extrapolation.noise_factors import GENTLE, is_deep
from ..extrapolation.significance import MOST_INDEPENDENT
from ..paulis import Term
from ..shots.levels import LevelChoice, LevelShares
from ..shots.recent_decay import DecayPool
from ..shots.references import References
from ..shots.samples import Provenance, Samples
from ..shots.scatter import TwirlScatter
from ..shots.table import GIVEN, Table
from ..shots.variances import ShotVariances
from ..surrogates.analysis import Analysis
from ..surrogates.design import LEADING
from ..surrogates.spot_checks import SpotChecks
from ..surrogates.trail import Trail
from ..surrogates.training_runs import TrainingRuns
from .earlier_models import Track
from .results_log import ResultsLog

WARM_UP = 3
"""The first forecast waits for this many samples of several levels, the fewest that show how the decay varies."""
_SETS_KEPT = 64
"""The variances of this many sets of observables are kept, as a program seldom asks for more."""


@dataclass
class Spending:
    """A family's shots so far: ``spent`` by its calls, against the ``baseline`` that conventional ZNE would take.

    ``open_calls`` counts the calls that are being answered, which is more than one only in a batch.
    """

    spent: int = 0
    baseline: int = 0
    open_calls: int = 0


@dataclass
class Preparation:
    """How the family runs on the device. The registry makes it, and ``noise_factors.py`` may fold it anew.

    Attributes:
        factors: The achieved noise factors.
        record: The transpiled circuit, if it is not the user's own.
        circuit: The folded circuits for the present device, once they are made.
        order: Where each parameter stood in the latest circuit of the user's.
        changes: How often data have changed the factors.
    """

    factors: np.ndarray
    amplification: Amplification
    record: dict[str, Any] | None = None
    circuit: FoldedCircuit | None = None
    order: list[int] = field(default_factory=list)
    changes: int = 0

    def refold(self, amplification: Amplification) -> None:
        if (old := self.circuit) is not None:
            self.circuit = FoldedCircuit(old.prepared, old.gates, amplification, old.seed, sampled=old.sampled)
            self.factors, self.amplification = self.circuit.factors, amplification


@dataclass(eq=False)
class Family:
    """The circuits that share one structure, with all that has been learnt about them.

    ``key`` is the circuit's fingerprint, and ``seed`` fixes its transpilation, folding and training points.
    ``marks`` has the fault and the error of each term that the device's listed errors rule out. ``stored`` has the
    rounds from a store that may still stand in for a whole measurement or a check, and ``tracks`` those of an earlier
    saved model whose terms are not yet known. ``scatter`` is that between twirls, which is not saved.
    """

    key: str
    num_parameters: int
    seed: int
    preparation: Preparation
    training: TrainingRuns = field(default_factory=TrainingRuns)
    table: Table = field(default_factory=Table)
    analysis: Analysis = field(default_factory=Analysis)
    checks: SpotChecks = field(default_factory=SpotChecks)
    trail: Trail = field(default_factory=Trail)
    stored: list[StoredRound] = field(default_factory=list)
    tracks: dict[str, Track] = field(default_factory=dict)
    decay: DecayPool = field(default_factory=DecayPool)
    spending: Spending = field(default_factory=Spending)
    shot_variances: dict[str, ShotVariances] = field(default_factory=dict)
    scatter: TwirlScatter = field(default_factory=TwirlScatter)
    outline: Outline | None = None
    marks: dict[Term, tuple[int, float]] = field(default_factory=dict)
    log: ResultsLog = field(default_factory=ResultsLog)
    layers: Layers | None = None
    references: References = field(default_factory=References)

    @property
    def factors(self) -> np.ndarray:
        return self.preparation.factors

    @property
    def circuit(self) -> FoldedCircuit:
        """The folded circuits, which exist whenever there is a device."""
        if self.preparation.circuit is None:
            raise RuntimeError("The circuit has not been prepared for a device.")
        return self.preparation.circuit

    @property
    def has_learnt(self) -> bool:
        return bool(self.training.runs or self.table.batches or self.tracks)

    @property
    def is_given(self) -> bool:
        """Whether the table has rows that the user brought."""
        return any(batch.purpose == GIVEN for batch in self.table.batches)

    def only_log(self) -> Family:
        """Return a family that gives back the values in this one's log, and holds nothing else of any size."""
        preparation = Preparation(self.factors, self.preparation.amplification)
        parts = self.key, self.num_parameters, self.seed, preparation
        return Family(*parts, outline=self.outline, marks=self.marks, log=self.log, references=self.references)

    @property
    def provenance(self) -> Provenance | None:
        """The device that the latest samples came from. Given ones name none."""
        if self.table.batches and self.table.batches[-1].purpose != GIVEN:
            return self.table.batches[-1].provenance
        return next((track.provenance for track in self.tracks.values()), None)

    @property
    def is_young(self) -> bool:
        """Whether the family has no training run yet, and too few samples for a forecast."""
        shown = self.table.batches and any(round(row[0]) >= WARM_UP for row in self.decay.rows.values())
        return not (self.training.runs or self.tracks or shown)

    def extrapolation(
        self, extrapolator: Any, terms: tuple[Term, ...], shots: np.ndarray | None = None
    ) -> Extrapolation:
        """Fit to the recent data of ``terms``, for values with like shots or ``(points, levels, terms)`` ``shots``."""
        data = self.decay.fits.get(("data", terms), lambda: self.decay.data(terms, len(self.factors)))
        if shots is not None:
            given = np.maximum(shots.sum(axis=0).T, 1)
            variance = data.noise[:, :1] * given[:, :1] / given
            if not np.allclose(variance, data.noise):
                return self._fit(extrapolator, terms, data, variance)
        return self.decay.fits.get(terms, lambda: self._fit(extrapolator, terms, data))

    def extrapolation_of(
        self,
        extrapolator: Any,
        terms: tuple[Term, ...],
        samples: Samples,
        shots: int,
        variety: np.ndarray | None = None,
    ) -> Extrapolation:
        """Fit to these samples, with the weights that conventional ZNE would have at so many ``shots``.

        ``variety`` is the one of :class:`DecayData`, if a ridge has shown it.
        """
        variance = (samples.unit_variance / shots + samples.jitter).mean(axis=0)[:, None] * np.ones(len(self.factors))
        data = samples.pooled_decay if variety is None else replace(samples.pooled_decay, variety=variety)
        return self._fit(extrapolator, terms, data, variance, 1 / MOST_INDEPENDENT)

    def _fit(
        self,
        extrapolator: Any,
        terms: tuple[Term, ...],
        data: DecayData,
        variance: np.ndarray | None = None,
        independent: float = 0.0,
    ) -> Extrapolation:
        circuit, how = self.preparation.circuit, self.preparation.amplification
        expected = how.rate * (how.rate > GENTLE) if circuit is None else circuit.expected_rate(terms)
        relaxation = None if circuit is None else circuit.relaxation(terms)
        shifts = 0.0 if circuit is None else circuit.relaxation_shifts(terms)
        if self.references.corrects:
            data = replace(data, peak=data.peak / self.references.overshoots(terms)[:, None])
        return fit_extrapolation(extrapolator, self.factors, data, variance, expected, independent, relaxation, shifts)

    def shares_out_levels(self, extrapolator: Any) -> bool:
        """Return whether the levels may take unequal shots.

        A Mitiq factory weighs them its own way, and a deep or relaxing circuit needs them all to find its curvature.
        """
        how, circuit = self.preparation.amplification, self.preparation.circuit
        if len(self.factors) == 1:
            return False
        return isinstance(extrapolator, str) and not (is_deep(how.factors, how.rate) or (circuit and circuit.relaxes))

    def level_choice(
        self, extrapolator: Any, terms: tuple[Term, ...], sizes: np.ndarray, shots: int, data: DecayData | None = None
    ) -> LevelChoice:
        """Return the choice of shots per level for coefficient ``sizes``, from ``data``, recent data or a guess."""
        data = self.decay.data(terms, len(self.factors)) if data is None else data
        largest = np.argsort(-sizes, kind="stable")[:LEADING]
        data, some = data.select(largest), tuple(terms[i] for i in largest)
        if not data.count.all():
            rate = self.preparation.circuit and self.circuit.error_budget.rate(some)
            levels = np.tile(0.5 * np.exp(-(rate or USUAL_RATE) * self.factors)[:, None], (1, 1, len(some)))
            data = DecayData.of(levels, np.full(levels.shape, 1 / shots))
        return LevelChoice(partial(self._fit, extrapolator, some, data), self.factors, sizes[largest], shots)

    def level_shares(self, extrapolator: Any, terms: tuple[Term, ...], sizes: np.ndarray, shots: int) -> LevelShares:
        """Return each level's share of the shots for coefficient ``sizes``, as chosen from the recent measurements."""

        def plan() -> LevelShares:
            return self.best_of(self.level_choice(extrapolator, terms, sizes, shots), extrapolator)

        return self.decay.fits.get(("levels", shots, terms, sizes.tobytes()), plan)

    def best_of(self, choice: LevelChoice, extrapolator: Any) -> LevelShares:
        return choice.cheapest() if self.shares_out_levels(extrapolator) else choice.even()

    def keep_shot_variances(self, key: str, shot_variances: ShotVariances) -> None:
        self.shot_variances.pop(key, None)
        self.shot_variances[key] = shot_variances
        if len(self.shot_variances) > _SETS_KEPT:
            del self.shot_variances[next(iter(self.shot_variances))]

    def forget_recent(self) -> None:
        """Drop the samples and the decay rates, which hold for one device in one condition."""
        self.table, self.stored, self.tracks = Table(), [], {}
        self.decay.clear()
        self.analysis.shifts = {}
