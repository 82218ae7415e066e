"""A family of circuits, and the records of what is known about it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..circuits.folded import FoldedCircuit
from .decay import DecayPool
from .local_surrogates import LocalSurrogates
from .spending import Spending
from .training_runs import TrainingRuns


@dataclass
class Preparation:
    """How the family runs on the device. The registry owns it.

    Attributes:
        factors: The achieved noise factors.
        record: The transpiled circuit, if it is not the user's own.
        circuit: The folded circuits for the present device, once they are made.
        order: Where each parameter stood in the latest circuit of the user's.
    """

    factors: np.ndarray
    record: dict[str, Any] | None = None
    circuit: FoldedCircuit | None = None
    order: list[int] = field(default_factory=list)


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

    def forget_recent(self) -> None:
        """Drop the local surrogates and the decay rates, which hold for one device in one condition."""
        self.local.clear()
        self.decay.clear()
