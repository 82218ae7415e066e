"""What the training of every kind of global surrogate has in common."""

from __future__ import annotations

import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..devices.meter import Meter
from ..extrapolation import Extrapolation
from ..options import SurrogateOptions
from ..paulis import Term, all_terms
from ..seeding import derive_seed
from ..surrogates.kernel import HeldOutShadows, KernelModel
from ..surrogates.ridge import RidgeModel
from ..surrogates.validation import Validation
from .query import shots_for
from .state import FamilyState, Study
from .trained import Trained


@dataclass
class Trainer:
    """Works on one study, for one precision."""

    state: FamilyState
    study: Study
    meter: Meter
    options: SurrogateOptions
    precision: float

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return all_terms(self.study.observables)

    @property
    def shots(self) -> int:
        return shots_for(self.precision)

    def rng(self, *purpose: object) -> np.random.Generator:
        """A stream that a retry of the same round, or a resumed run, gets again."""
        keys = [observable.key for observable in self.study.observables]
        place = (keys, self.study.domain.lows, self.study.domain.highs, self.study.rounds)
        return np.random.default_rng(derive_seed(self.state.seed, *place, *purpose))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points from the user's training distribution."""
        distribution, domain = self.options.training.distribution, self.study.domain
        if not callable(distribution):
            return domain.normal(count, rng) if distribution == "normal" else domain.uniform(count, rng)
        points = np.asarray(distribution(rng, count), dtype=float)
        if points.shape != (count, len(domain.lows)) or not np.isfinite(points).all():
            raise ValueError(
                f"training.distribution must return finite points of shape {(count, len(domain.lows))}, "
                f"got shape {points.shape}."
            )
        points = points[:, self.state.order]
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
    ) -> Trained:
        """Make a validated model the study's result."""
        self.study.trained = Trained(
            model=model,
            held_out=held_out,
            extrapolation=extrapolation,
            factors=self.state.factors,
            observables=self.study.observables,
            domain=self.study.domain,
            precision=self.precision,
            threshold=self.options.validation.threshold,
            demoted=np.zeros(len(self.state.factors), dtype=bool),
            readout=readout,
            provenance=self.meter.device.provenance(),
            trained_at=time.time(),
        )
        return self.study.trained
