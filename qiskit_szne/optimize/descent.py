"""The search for any circuit: noisy gradients at few shots, from several starts if the shots allow."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..shots.levels import LevelPair
from ..shots.samples import Samples
from ..shots.table import Table
from .probes import Iterate, Objective, Pace, Probe, Proposal
from .stencil import Stencil
from .walker import Walker

_CUTS = (0.25, 0.35, 0.45)
"""The worse half of the walkers is dropped after each of these shares of the rounds, which leaves one of eight."""
_PER_WALKER = 0.8
"""Each walker must have at least this share of the shots of :func:`least_round` in the first round."""
_CENTRE, _CENTRE_IN_A_RACE = 0.05, 0.25
"""The centre takes this share of a round's shots. Its value gives the curvature and the decay, and ranks walkers."""
_GROWTH = {False: 3.0, True: 12.0}
"""A round's shots grow by this factor from first to last, as the gradient shrinks. The key is ``Pace.thrifty``."""
_FULL_STEPS, _LAST_STEP, _AVERAGED = 0.3, 0.1, 0.25
"""The step stays full for the share ``_FULL_STEPS`` of the rounds, and then falls to ``_LAST_STEP`` of its size. The
points of the last ``_AVERAGED`` of the rounds are averaged."""
_CAUTION = 0.3
"""The step is scaled by this factor when the start is already near a minimum."""
_CIRCUITS_PER_POINT = 8
"""A round aims at no more than this many circuits per point, on average. Bases beyond these take turns."""
_LEAST_UPPER = 0.04
"""The upper level keeps this share of the shots where it is needed only for the terms' rates of decay."""
_WINDOW = 8
"""Progress is judged by comparing the mean value of this many rounds with that of as many before them. A
descent needs shots for so many, as fewer steps would not leave the start behind."""


def least_round(objective: Objective) -> float:
    """Return the shots that measure every point of a stencil in its main bases."""
    stencil = Stencil.at(objective, objective.space.box.lows)
    sizes = objective.basis_sizes
    return len(stencil.points) * sizes.sum() ** 2 / (sizes @ sizes) * objective.least_unit


def least_descent(objective: Objective) -> float:
    return _WINDOW * least_round(objective)


@dataclass(frozen=True, eq=False)
class Descent:
    """A gradient descent in which walkers from several starts race, and the worse ones are dropped.

    ``done`` of its ``rounds`` are over. Once it has stalled, ``rounds`` is cut to the few that it needs to settle.
    ``start`` is what is known of the first walker's value before it has measured any.
    """

    objective: Objective
    levels: LevelPair
    walkers: tuple[Walker, ...]
    pace: Pace
    rounds: int
    caution: float = 1.0
    done: int = 0
    start: Iterate | None = None

    @classmethod
    def of(
        cls, objective: Objective, levels: LevelPair, x: np.ndarray, pace: Pace, rng: np.random.Generator | None
    ) -> Descent:
        """Start from ``x`` and random points about it. With no ``rng``, only polish ``x``, which is near a minimum."""
        if rng is None:
            return replace(cls.among(objective, levels, x[None], pace), caution=_CAUTION)
        reach, count = objective.reach, _race(objective, pace)[1]
        widths = np.geomspace(0.4, 1.6, count - 1)[:, None] / reach.typical * (reach.colours >= 0)
        others = objective.space.clipped(x + widths * rng.normal(size=widths.shape))
        return cls.among(objective, levels, np.vstack([x, others]), pace)

    @classmethod
    def among(cls, objective: Objective, levels: LevelPair, starts: np.ndarray, pace: Pace) -> Descent:
        """Start a descent from as many of the first ``starts`` as the shots allow."""
        pace, count = _race(objective, pace)
        return cls(objective, levels, tuple(Walker.at(objective, x) for x in starts[:count]), pace, pace.rounds)

    @property
    def best(self) -> Iterate:
        leader = self.walkers[0]
        if not leader.path:
            return self.start or Iterate(leader.x)
        value, variance = leader.recent(min(1 + self.done // 4, _WINDOW))
        return Iterate(leader.mean, value, math.sqrt(variance))

    @property
    def converged(self) -> bool:
        gain, std = self._gain()
        return self.rounds < self.pace.rounds or (self.pace.thrifty and gain < self.pace.tolerance + std)

    def curves(self, factors: np.ndarray) -> np.ndarray | None:
        return None

    def size(self, left: float) -> float:
        weights = _weights(self.pace)[self.done :]
        return left * weights[0] / weights.sum() if self.done < self.rounds else 0

    def _upper_share(self, walker: Walker, needs: np.ndarray, left: float) -> float:
        """Return the upper level's share of the shots: large only where extrapolating gains more than the noise."""
        stiffness, levels = walker.stiffness(self.objective), self.levels
        harm = levels.lever**2 * (walker.gap_priors(self.objective, levels).sum(axis=1) / stiffness).sum()
        noise = needs.sum() / left
        return max(levels.upper_share * harm / (harm + 4 * noise), _LEAST_UPPER) if levels.span else 0.0

    def propose(self, shots: float, left: float, rng: np.random.Generator) -> Proposal:
        objective, walkers, counts = self.objective, [], []
        stencils = [Stencil.at(objective, walker.x) for walker in self.walkers]
        points = np.vstack([stencil.points for stencil in stencils])
        circuits = len(points) * min(3 * len(objective.basis_sizes), _CIRCUITS_PER_POINT)
        unit = objective.unit_for(shots, circuits, len(stencils) * least_round(objective) / objective.least_unit)
        centre = _CENTRE_IN_A_RACE if len(stencils) > 1 else _CENTRE
        for walker, stencil in zip(self.walkers, stencils, strict=True):
            needs = stencil.needs(objective, walker.shot_variances, objective.freedom / walker.stiffness(objective))
            upper = self._upper_share(walker, needs, left)
            needs *= (1 - centre) / needs.sum()
            needs[-1] = centre * objective.basis_sizes / objective.basis_sizes.sum()
            wanted = np.multiply.outer([1 - upper, upper], needs) * shots / len(stencils) / unit
            # The upper level gets far more of the centre, where the terms are largest and show their rates best.
            wanted[:, -1] = np.outer([0.7, 0.3 * bool(upper)], wanted[:, -1].sum(axis=0))
            own, credit = _in_turns(wanted, stencil, objective.reach.colours, walker.credit)
            counts.append(own)
            walkers.append(replace(walker, credit=credit))

        probe = Probe(points, np.concatenate(counts), unit, self.levels.upper)

        def learn(samples: Samples, table: Table) -> Descent:
            # Rates differ from place to place, so only the latest rounds count.
            latest = Table(table.holding(terms := objective.observable.terms)[-_WINDOW:]).samples(terms)
            levels = objective.levels(objective.decay(latest))
            ends = np.cumsum([len(stencil.points) for stencil in stencils])
            samples = probe.paired(samples)
            if levels.upper != self.levels.upper:  # what was measured at the other level says nothing of this one
                samples = replace(samples, shots=samples.shots * np.array([1, 0])[:, None])
            seen = (
                walker.observed(objective, stencil, samples.take(slice(end - len(stencil.points), end)), levels)
                for walker, stencil, end in zip(walkers, stencils, ends, strict=True)
            )
            return replace(self, levels=levels, walkers=tuple(seen), done=self.done + 1)._stepped()

        return Proposal(probe, learn)

    def _stepped(self) -> Descent:
        progress, planned = self.done / self.rounds, self.rounds == self.pace.rounds
        step = self.caution * np.interp(progress, [_FULL_STEPS, 1], [1, _LAST_STEP])
        tail = math.ceil(_AVERAGED * self.rounds) if planned else _WINDOW
        averaging = min(2 / (max(tail - self.rounds + self.done, 0) + 1), 1)
        ranked = sorted(self.walkers, key=lambda walker: walker.recent(_WINDOW // 2)[0])
        cuts = [round(cut * self.rounds) for cut in _CUTS]
        if self.done in cuts:
            ranked = ranked[: 1 if self.done == cuts[-1] else math.ceil(len(ranked) / 2)]
        walkers = tuple(walker.stepped(self.objective, self.levels, step, averaging) for walker in ranked)
        gain, std = self._gain()
        stalled = planned and len(walkers) == 1 and max(gain, 0) + std < self.pace.tolerance
        return replace(self, walkers=walkers, rounds=min(self.done + _WINDOW, self.rounds) if stalled else self.rounds)

    def _gain(self) -> tuple[float, float]:
        """Return how far the value has fallen in the latest rounds, and the standard error of that fall."""
        if self.done < 2 * _WINDOW:
            return math.inf, 0.0
        (now, noise), (before, more) = (self.walkers[0].recent(_WINDOW, skip) for skip in (0, _WINDOW))
        return before - now, math.sqrt(noise + more)


def _race(objective: Objective, pace: Pace) -> tuple[Pace, int]:
    """Return the pace with the rounds that its shots allow, and how many walkers can start."""
    affordable = pace.shots / least_round(objective)
    pace = pace._replace(rounds=int(min(max(affordable, _WINDOW), pace.rounds)))
    return pace, int(np.clip(affordable / _weights(pace).sum() / _PER_WALKER, 1, 2 ** len(_CUTS)))


def _weights(pace: Pace) -> np.ndarray:
    """Return the shots of each round, relative to those of the first."""
    return _GROWTH[pace.thrifty] ** (np.arange(pace.rounds) / pace.rounds)


def _in_turns(
    wanted: np.ndarray, stencil: Stencil, colours: np.ndarray, credit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Round ``(2, points, bases)`` wanted circuits to ``(points, 2, bases)`` counts, and return the credit left too.

    A derivative needs all of its points, so those of one colour are measured in a basis together or not at all.
    """
    colour = np.full(len(stencil.points), credit.shape[1] - 1)
    moving = stencil.slope != 0
    colour[stencil.rows[moving]] = np.broadcast_to(colours[:, None], moving.shape)[moving]
    totals, sizes = np.zeros(credit.shape), np.bincount(colour)[:, None]
    np.add.at(totals.swapaxes(0, 1), colour, wanted.swapaxes(0, 1))
    owed = credit + totals / sizes
    due = owed >= 1
    due[1] &= due[0]
    shares = wanted / np.maximum(totals, 1e-300)[:, colour]
    counts = np.maximum(np.round((np.floor(owed) * sizes)[:, colour] * shares), 1) * (due & (totals > 0))[:, colour]
    np.add.at(owed.swapaxes(0, 1), colour, (-counts / sizes[colour]).swapaxes(0, 1))
    return counts.swapaxes(0, 1).astype(int), owed
