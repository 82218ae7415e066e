"""The goal of being sure of a whole box: what the table still lacks for that, and the points that tell most."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..cache import Cache
from ..paulis import Observable, hash_terms, positions
from ..shots.allocation import EFFORTS
from ..shots.rule import AIM, levelled
from ..shots.samples import FEWEST_SHOTS, MOST_ENTRIES, REPEATS, Samples
from ..shots.table import MOST_ROWS
from ..surrogates.covariance import WeightCovariance
from ..surrogates.design import LEADING, TRIAL_POINTS, least_certain, peaks, variance_left
from ..surrogates.domain import Domain
from ..surrogates.fitting import Classes
from ..surrogates.prediction import RidgePredictor
from ..surrogates.residual import WIDENING
from ..surrogates.ridge import Block
from .family import WARM_UP
from .posterior import Fit
from .training_rounds import LEAST_EFFORT, RoundSize, TrainingRounds

_POINTS_PER_FEATURE, _LEAST_POINTS = 4, 24
"""Training has this many points for each feature, and at least so many. Fewer leave too few residuals to show a misfit,
or to tell one frequency among hundreds."""
_OFF_PEAK = 0.15
"""A point stays this share of the way short of a peak, so that no two coincide and an offset shows as a slope."""


def room_for(features: float, terms: int, levels: int) -> int:
    """Return how many training points fit in memory. A fit of so many takes about 1.5 GB."""
    return int(2 * MOST_ENTRIES // (levels * max(features, terms)))


class Outlook(NamedTuple):
    """An observable's ridge, and the ``(targets,)`` variances that conventional ZNE has."""

    ridge: RidgePredictor
    zne: np.ndarray


@dataclass
class BoxGoal:
    """The ``targets`` in a ``domain``, for the observables of some ``rounds`` whose terms have these ``classes``.

    The box is to answer so many ``calls``. A target that is left unsure stands for its share of those, which then have
    to be measured. With many parameters that is cheaper than to learn the worst corners.
    """

    rounds: TrainingRounds
    classes: Classes
    domain: Domain
    targets: np.ndarray
    calls: float
    draw: Callable[[int, np.random.Generator], np.ndarray]

    def __post_init__(self) -> None:
        rounds, features = self.rounds, sum(math.ceil(kind.size) for kind in self.classes)
        self.room = room_for(features, len(rounds.terms), len(rounds.family.factors))
        self._is_dense, self._outlooks = all(kind.dense for kind in self.classes), Cache[list[Outlook]](1)
        self._together = Observable(rounds.terms, rounds.allocator.sizes / np.linalg.norm(rounds.allocator.sizes))
        # Many observables are trained for together, as one sum of their terms.
        self.observables = rounds.observables if len(rounds.observables) <= LEADING else [self._together]

    @cached_property
    def _prior(self) -> WeightCovariance:
        blocks = [Block(columns, kind.kept) for kind, columns in self.classes.items()]
        return WeightCovariance.prior(blocks, self._together.coeffs)

    def _cheapest(self, known: WeightCovariance, design: np.ndarray, noise: float, wanted: np.ndarray) -> float:
        """Return the design's best total effort. The first targets may keep ``wanted`` of their variance."""
        unsure = variance_left(known, design, noise, self.targets[: len(wanted)]) > wanted
        return float(EFFORTS[(EFFORTS * len(design) + self.calls * unsure.mean(axis=1)).argmin()] * len(design))

    @cached_property
    def opening(self) -> tuple[int, float]:
        """The points and the effort that the box takes before its check, if the features that are kept will do.

        The points are doubled while that saves a quarter of the effort, as it does where long monomials peak apart.
        """
        rounds, targets = self.rounds, self.targets[:TRIAL_POINTS]

        def effort(count: int) -> float:
            variances = self._prior.of_sums(self._prior.features.at(targets)).diagonal()
            design, noise = self.points(count, None, np.random.default_rng(0)), 1 / rounds.shots
            return max(self._cheapest(self._prior, design, noise, AIM * noise / (variances + 1e-300)), LEAST_EFFORT)

        def find() -> tuple[int, float]:
            most, widest = min(self.room, MOST_ROWS) // 2, max(len(kind.kept) for kind in self.classes)
            best = effort(count := min(max(_POINTS_PER_FEATURE * widest, _LEAST_POINTS), most))
            while 2 * count <= most and best > 2 * LEAST_EFFORT and (less := effort(2 * count)) < 0.75 * best:
                count, best = 2 * count, less
            check = rounds.check(None)
            return count, min(max(best - check.rows * check.shots / rounds.shots, LEAST_EFFORT), count)

        key = "opening", hash_terms(rounds.terms), rounds.shots, self.calls, targets.tobytes()
        return rounds.family.training.notes.get(key, find)

    @property
    def expected_effort(self) -> float:
        """A guess at the whole effort. A feature that has to be selected takes as much to find as to fit."""
        sizes = [kind.size * (not kind.dense) for kind in self.classes]
        return max(self.opening[1], 2 * float(np.average(sizes, weights=list(map(len, self.classes.values())))))

    def first_round(self, fixed_points: int | None, fixed_shots: int | None) -> RoundSize:
        """Return the opening round. One of a fixed size cannot grow, so it takes four times the expected effort."""
        points, effort = self.opening if fixed_points is None else (fixed_points, 4 * self.expected_effort)
        repeats = REPEATS if fixed_points is None else 0
        each = math.ceil(effort * self.rounds.shots / (points + repeats))
        return RoundSize(points, repeats, fixed_shots or max(each, FEWEST_SHOTS))

    def is_begun(self, data: Samples | None) -> bool:
        """Return whether a fit of the samples can say what the box lacks. To select features they have to span it."""
        if data is None:
            return False
        points = data.points[data.complete & self.domain.contains(data.points)]
        if self._is_dense or len(points) < self.opening[0]:
            return self._is_dense and len(points) >= WARM_UP
        return bool((2 * np.ptp(points, axis=0) >= np.ptp(self.targets, axis=0)).all())

    def outlooks(self, draft: Fit) -> list[Outlook]:
        """Return one for each of its observables."""

        def look(observable: Observable) -> Outlook:
            curves = draft.curves.select(positions(observable.terms, rounds.terms))
            ridge = RidgePredictor(draft.model, observable, curves, every, exact, self.domain)
            # Rows that average out the scatter between runs take few shots, so they aim at that of independent terms.
            jitter = ridge.jitter / max(ridge.correlation, 1)
            return Outlook(ridge, levelled(ridge.zne_variances(self.targets)) / rounds.shots + jitter)

        rounds, family = self.rounds, self.rounds.family
        every, exact = np.ones(len(family.factors), dtype=bool), np.zeros((2, len(family.circuit.layout)))
        return self._outlooks.get(draft.model, lambda: list(map(look, self.observables)))

    def next_round(self, draft: Fit, check: RoundSize, rng: np.random.Generator, *, doubles: bool) -> RoundSize | None:
        """Return the round that the box still lacks; None if the ``check`` will do. It may have to double the data."""
        rounds, data, outlooks, (least, first) = self.rounds, draft.model.data, self.outlooks(draft), self.opening
        rows, efforts = int((data.complete & self.domain.contains(data.points)).sum()), []
        design = self.points(max(min(rows, 2 * TRIAL_POINTS), least), outlooks[0].ridge, rng)
        for ridge, zne in outlooks:
            variances = (ridge.predict(self.targets).variances - ridge.misfit[-1]) * (1 + WIDENING)
            efforts.append(self._cheapest(ridge.errors, design, zne.mean(), AIM * zne / np.maximum(variances, 1e-300)))
        have = max(rounds.effort_of(data), LEAST_EFFORT)
        effort = max(max(efforts) - check.rows * float(rounds.efforts(check.shots, data)), doubles * have)
        if effort <= 0 and rows + check.points >= _LEAST_POINTS:
            return None
        # The next draft places its points better, and may have other features, so a round at most triples the data.
        effort = float(np.clip(effort, LEAST_EFFORT / 4, max(2 * have, first)))
        points = np.clip(rows * effort / have, least, max(rows, least))
        points = min(points, min(self.room, MOST_ROWS) - len(data) - check.rows)
        return rounds.sized(effort, round(points), data, rounds.options.training.shots) if points >= 1 else None

    def points(self, count: int, ridge: RidgePredictor | None, rng: np.random.Generator) -> np.ndarray:
        """Return points to train on, given the ``ridge`` so far.

        Half of them go where the features are least certain, which is mostly at their peaks. The rest stay spread out,
        as do all where features are yet to be selected or relaxation adds some, so that what nobody foresaw can show.
        """
        rounds, known = self.rounds, self._prior if ridge is None else ridge.errors
        is_whole = self._is_dense and not rounds.family.circuit.relaxes
        designed = is_whole and rounds.options.training.distribution == "uniform" and known.features.angles
        points = self.draw(count - (chosen := count // 2 if designed else 0), rng)
        if not chosen:
            return points
        backdrops = self.domain.uniform(min(8 * chosen, max(MOST_ROWS, 2 * chosen)), rng)
        turned = _OFF_PEAK * backdrops[chosen:] + (1 - _OFF_PEAK) * peaks(known, None, backdrops[chosen:], rng)
        pool = np.vstack([backdrops[:chosen], self.domain.clipped(turned)])
        noise = (1.0 if ridge is None else ridge.random_variance) / rounds.shots * count / LEAST_EFFORT
        return np.vstack([points, pool[least_certain(known, pool, chosen, points, noise)]])
