"""A family of circuits, and the records of what is known about it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..circuits.folded import Amplification, FoldedCircuit
from ..extrapolation.curves import Extrapolation, fit_extrapolation
from ..extrapolation.factors import GENTLE
from ..extrapolation.released import as_released
from ..paulis import Term
from .decay import DecayPool
from .local_surrogates import LocalSurrogates
from .spending import Spending
from .training_runs import TrainingRuns


@dataclass
class Preparation:
    """How the family runs on the device. The registry makes it, and ``training/tuning.py`` may fold it anew.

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
    """``key`` is the circuit's fingerprint, and ``seed`` fixes its transpilation, folding and training points."""

    key: str
    num_parameters: int
    seed: int
    preparation: Preparation
    training: TrainingRuns = field(default_factory=TrainingRuns)
    local: LocalSurrogates = field(default_factory=LocalSurrogates)
    decay: DecayPool = field(default_factory=DecayPool)
    spending: Spending = field(default_factory=Spending)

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
        return bool(self.training.runs or self.local.by_observable)

    def extrapolation(self, extrapolator: Any, terms: tuple[Term, ...]) -> Extrapolation:
        """By the recent measurements of ``terms``."""

        def fit() -> Extrapolation:
            circuit, data = self.preparation.circuit, self.decay.data(terms, len(self.factors))
            how = self.preparation.amplification
            expected = how.rate * (how.rate > GENTLE) if circuit is None else circuit.expected_rate(terms)
            found = fit_extrapolation(extrapolator, self.factors, data, expected=expected)
            return as_released(found, extrapolator, self.factors, data) if how.released else found

        return self.decay.fits.get(terms, fit)

    def forget_recent(self) -> None:
        """Drop the local surrogates and the decay rates, which hold for one device in one condition."""
        self.local.clear()
        self.decay.clear()
