"""What the training of every kind of global surrogate has in common."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..execution.ledger import Cost
from ..extrapolation.curves import Extrapolation
from ..options import shots_for
from ..paulis import Term, all_terms
from ..seeding import derive_seed
from ..surrogates.check import Validation
from ..surrogates.paper.kernel import HeldOutShadows, KernelModel
from ..surrogates.ridge import RidgeModel
from ..surrogates.trained import GlobalSurrogate
from ..surrogates.training_runs import TrainingRun
from .call import Context


@dataclass
class Trainer:
    """The base class of the trainers. Each works on one training run, for one precision."""

    context: Context
    run: TrainingRun
    precision: float

    def __post_init__(self) -> None:
        self.family, self.options, self.prices = self.context.family, self.context.options, self.context.device

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return all_terms(self.run.observables)

    @property
    def shots(self) -> int:
        return shots_for(self.precision)

    def calibration_cost(self, *, anew: bool = False) -> Cost:
        return self.prices.calibration(self.family.circuit, self.terms, self.shots, anew=anew)

    def rng(self, *purpose: object) -> np.random.Generator:
        """Return a random stream that a retry of the same round, or a resumed run, gets again."""
        keys = [observable.key for observable in self.run.observables]
        place = (keys, self.run.domain.lows, self.run.domain.highs, self.run.rounds)
        return np.random.default_rng(derive_seed(self.family.seed, *place, *purpose))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw ``(count, parameters)`` points from the user's training distribution."""
        distribution, domain = self.options.training.distribution, self.run.domain
        if not callable(distribution):
            return domain.normal(count, rng) if distribution == "normal" else domain.uniform(count, rng)
        points = np.asarray(distribution(rng, count), dtype=float)
        if points.shape != (count, len(domain.lows)) or not np.isfinite(points).all():
            raise ValueError(
                f"training.distribution must return finite points of shape {(count, len(domain.lows))}, "
                f"got shape {points.shape}."
            )
        points = points[:, self.family.preparation.order]
        if not (inside := domain.contains(points)).all():
            raise ValueError(
                f"training.distribution must stay within the bounds, but {np.sum(~inside)} of {count} points "
                "are outside. Widen the bounds or narrow the distribution."
            )
        return points

    def adopt(
        self,
        model: RidgeModel | KernelModel,
        held_out: Validation | HeldOutShadows,
        extrapolation: Extrapolation | str,
        readout: np.ndarray,
        taken_at: float,
    ) -> GlobalSurrogate:
        """Make a model the run's result. Its check arrived at the time ``taken_at``."""
        self.run.surrogate = GlobalSurrogate(
            model=model,
            held_out=held_out,
            extrapolation=extrapolation,
            factors=self.family.factors,
            observables=self.run.observables,
            domain=self.run.domain,
            precision=self.precision,
            threshold=self.options.validation.threshold,
            demoted=np.zeros(len(self.family.factors), dtype=bool),
            readout=readout,
            provenance=self.prices.provenance(),
            trained_at=taken_at,
        )
        return self.run.surrogate
