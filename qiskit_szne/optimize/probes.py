"""What a search asks to have measured, what it gets back, and the interface of a search."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..extrapolation.decay import USUAL_RATE
from ..extrapolation.level_prior import LevelPrior
from ..extrapolation.noise_factors import GENTLE
from ..paulis import Observable
from ..policy.space import Reach, Space
from ..shots.grouping import Grouping
from ..shots.levels import LevelPair
from ..shots.samples import FEWEST_SHOTS, UNSEEN_SHOTS, Samples
from ..shots.table import Table

_LEAST_SHOTS = FEWEST_SHOTS // 2
"""A circuit takes at least this many shots. With fewer, the time to load the circuits would be much of the bill."""
LONGEST_STEP = 0.6
"""A step of any search changes an angle by at most this many radians."""


@dataclass(frozen=True, eq=False)
class Objective:
    """The sum to minimise, without its constant.

    Attributes:
        factors: The noise factors that can be measured.
        rate: The rate of decay that the device's listed errors suggest, or 0.
        qubits: The number of the circuit's qubits.
        unit: The shots per circuit, if the user has fixed them.
        circuit_shots: The shots that are billed as long as loading one circuit is, or 0.
    """

    observable: Observable
    grouping: Grouping
    factors: np.ndarray
    space: Space
    reach: Reach
    rate: float
    qubits: int
    unit: int | None = None
    circuit_shots: float = 0.0

    @property
    def coeffs(self) -> np.ndarray:
        return self.observable.coeffs

    def decay(self, samples: Samples | None) -> LevelPrior:
        """Return the decay that the samples show, or the one to expect without any."""
        rates = stds = np.full(len(self.coeffs), (self.rate or USUAL_RATE) * (self.factors[0] < self.factors[-1]))
        if samples is not None and rates.any() and samples.shots[:, 1:].any():
            rates, stds = samples.rates(self.factors, self.rate * (self.rate > GENTLE))
        return LevelPrior.about(self.factors, rates, stds)

    def levels(self, decay: LevelPrior) -> LevelPair:
        return LevelPair.best(decay, self.coeffs)

    @cached_property
    def basis_sizes(self) -> np.ndarray:
        """The ``(bases,)`` standard deviation of one shot, if outcomes are random."""
        return np.sqrt(self.grouping.sums(self.coeffs**2))

    @cached_property
    def shot_variances(self) -> np.ndarray:
        """The ``(parameters, bases)`` single-shot variance of each parameter's terms, if outcomes are random."""
        return self.grouping.sums(self.reach.terms * self.coeffs**2)

    @cached_property
    def freedom(self) -> np.ndarray:
        """What a parameter's slope is worth, up to 1. In a narrow range it is dear to measure, and gains little."""
        return np.minimum((self.space.highs - self.space.lows) * self.reach.typical, 1) ** 3

    @property
    def least_unit(self) -> int:
        return self.unit or _LEAST_SHOTS

    @property
    def fewest_shots(self) -> int:
        """The fewest shots of a round that are worth a job, which give one derivative at two levels."""
        return 4 * self.least_unit

    def unit_for(self, shots: float, circuits: float, fewest: float) -> int:
        """Return the shots per circuit for a round that would best have so many ``circuits``, and needs ``fewest``.

        With n circuits a round's variance is about 1 + fewest / n times that of its shots alone, and its time
        1 + n × circuit_shots / shots times theirs. Where loading is billed, n is kept to what minimises the product.
        """
        return self.unit or max(
            int(shots / circuits), int(math.sqrt(shots * self.circuit_shots / fewest)), _LEAST_SHOTS
        )


class Pace(NamedTuple):
    """What a search may take. It ends once it expects to gain less than ``tolerance``.

    A ``thrifty`` search has a ceiling and no budget, so it starts small.
    """

    shots: float
    rounds: int
    tolerance: float
    thrifty: bool


class Probe(NamedTuple):
    """One round's ``(points, 2, bases)`` counts of circuits of ``unit`` shots, at the lowest level and ``upper``."""

    points: np.ndarray
    counts: np.ndarray
    unit: int
    upper: int

    def paired(self, samples: Samples, rows: int | None = None) -> Samples:
        """Return the first ``rows`` of its samples at its two levels. They are 0 where nothing was measured."""
        arrays = (
            np.nan_to_num(each[:rows, [0, self.upper]]) for each in (samples.means, samples.variances, samples.shots)
        )
        return Samples(samples.points[:rows], *(each * [[1], [self.upper > 0]] for each in arrays))


def cautious_variances(samples: Samples) -> np.ndarray:
    """Return the means' variances with the unseen shots counted in, as few shots often all agree."""
    shots = samples.shots
    return (samples.shot_variances * shots + UNSEEN_SHOTS) / (shots + UNSEEN_SHOTS) / np.maximum(shots, 1) * (shots > 0)


class Iterate(NamedTuple):
    """A point, and what the search takes the zero-noise value there to be."""

    x: np.ndarray
    value: float = np.nan
    std: float = np.nan


class Search(Protocol):
    """The immutable state of a search. Each round gives a new one, so an interruption leaves the last one whole."""

    @property
    def best(self) -> Iterate: ...

    @property
    def converged(self) -> bool: ...

    @property
    def levels(self) -> LevelPair: ...

    @property
    def pace(self) -> Pace: ...

    def curves(self, factors: np.ndarray) -> np.ndarray | None:
        """Return the ``(factors, terms)`` values at the best point, or None if the search has no such model."""

    def size(self, left: float) -> float:
        """Return the shots for the next round, of those ``left`` for all rounds, or 0 if there is to be none."""

    def propose(self, shots: float, left: float, rng: np.random.Generator) -> Proposal: ...


class Proposal(NamedTuple):
    """A round, and a function that takes its samples and the table that now holds them to the next state."""

    probe: Probe
    learn: Callable[[Samples, Table], Search]
