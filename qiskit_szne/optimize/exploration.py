"""The search for circuits with few paths: learn the whole landscape, and best where its minimum may be."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..extrapolation.decay import ALARM
from ..shots.allocation import rounded_at_random
from ..shots.samples import Samples
from ..surrogates.check import surprise
from .descent import Descent, least_descent
from .design import best_shares, peaks
from .landscape import Landscape, SearchFeatures
from .multistart import descend, polish, scattered
from .probes import Iterate, Objective, Pace, Probe, Proposal, Search
from .stencil import Stencil
from .two_level_decay import TwoLevelDecay

logger = logging.getLogger(__name__)

_ROUNDS = 10
"""The budget is cut into this many full rounds. The surrogate keeps all data, so more jobs would gain little."""
_SMALLEST = {False: 1 / 64, True: 1 / 200}
"""The first round takes at least this share of the budget. The key is ``Pace.thrifty``."""
_STARTS, _DRAWS = 16, 16
"""Each round has ``_STARTS`` new starts on the likeliest landscape, and ``_DRAWS`` landscapes from the posterior."""
_FIRST_TARGETS = 256
"""The first round aims to fix the values at this many points, scattered over the whole range."""
_CHECK = 0.2
"""This share of a round's shots measures the gradient at the best point, without the surrogate."""
_SLOPES = 0.5
"""In the shot allocation, the slopes at the best point count like the values this many radians away."""
_CAUTION = 0.5
"""Minima are ranked with this many deviations added, as the lowest of many uncertain values is likely too low."""
_REGRET = 0.1
"""The search has converged once its regret is below this share of the tolerance. Draws miss some better basins, and a
minimum is worth having well within the error of its value."""
_PER_FEATURE = 3
"""A round has this many candidate points for each feature of the richest term."""
_LEAST_POOL, _MOST_POOL = 48, 768
"""The number of a round's candidate points is kept within these limits."""
_FIRST_CHECK = 3
"""The surrogate is first checked after this many rounds. By then its minimum has mostly settled."""
_LEAST_ROUNDS = 4
"""Convergence takes at least this many rounds. Earlier, the draws have not looked far enough for a better basin."""
_LARGEST_SINGLE = 2.0**32
"""Larger weights are scaled down to this, so that their squares stay within the range of single precision."""


def _main_features(objective: Objective, features: SearchFeatures) -> float:
    """Count the features of all terms, weighting each basis by its size relative to the largest."""
    sizes, counts = objective.basis_sizes, objective.grouping.sums(np.array(list(map(len, features.columns))))
    return float(counts @ (sizes / sizes.max()))


def least_exploration(objective: Objective, features: SearchFeatures) -> float:
    """Return the shots that show each feature of the main terms a few times. With fewer, a descent does better."""
    return objective.least_unit * max(8 * _main_features(objective, features), 256)


@dataclass(frozen=True, eq=False)
class Exploration:
    """A search on a global surrogate. If the measured gradient refutes the surrogate, a descent takes over.

    Attributes:
        minima: The latest minima of the likeliest landscape, the best first.
        rivals: The minima of landscapes drawn from the posterior.
        regret: How far those lay below the best point, on average.
        misfit: ``(2, parameters)`` sums over all checks: the gradient's residuals times their precisions, and the
            precisions.
    """

    objective: Objective
    landscape: Landscape
    start: np.ndarray
    best: Iterate
    pace: Pace
    minima: np.ndarray
    rivals: np.ndarray
    misfit: np.ndarray
    regret: float = np.inf
    done: int = 0
    spent: float = 0.0

    @classmethod
    def of(
        cls,
        objective: Objective,
        features: SearchFeatures,
        decay: TwoLevelDecay,
        x: np.ndarray,
        pace: Pace,
        rng: np.random.Generator,
    ) -> Exploration:
        landscape = Landscape.unknown(features, objective.coeffs, decay)
        rivals = scattered(objective.space, objective.reach.typical, x, _FIRST_TARGETS, rng)
        return cls(objective, landscape, x, Iterate(x), pace, x[None], rivals, np.zeros((2, len(x))))

    def recalled(self, rounds: Sequence[Samples], rng: np.random.Generator) -> Exploration:
        """Return the search after rounds that were paid for earlier. They count against its shots."""
        now = self
        for samples in rounds:
            shots = float(
                np.nansum(samples.shots / np.bincount(self.objective.grouping.basis)[self.objective.grouping.basis])
            )
            now = replace(now, landscape=now.landscape.plus(samples), done=now.done + 1, spent=now.spent + shots)
            now = now._searched(rng)
        return now

    @property
    def decay(self) -> TwoLevelDecay:
        return self.landscape.decay

    @property
    def converged(self) -> bool:
        """Whether the regret is small. Near a ceiling less is asked: among equal minima some draw is always lower."""
        share = np.clip(2 * self.pace.thrifty * self.spent / self.pace.shots, _REGRET, 1)
        return bool(self.done >= _LEAST_ROUNDS and self.regret < share * self.pace.tolerance)

    def curves(self, factors: np.ndarray) -> np.ndarray | None:
        design = self.landscape.features.monomials.at(self.best.x[None])
        return np.vstack([self.landscape.values(design, factor) for factor in factors])

    def size(self, left: float) -> float:
        """Return the next round's shots. Rounds grow from a small first one, so that an easy problem ends cheaply."""
        if self.converged or self.done >= self.pace.rounds:
            return 0
        left = min(left, self.pace.shots - self.spent)
        least = least_exploration(self.objective, self.landscape.features)
        first = max(least / 2, self.pace.shots * _SMALLEST[self.pace.thrifty])
        wanted = min(max(first, 0.7 * self.spent), max(self.pace.shots / _ROUNDS, least / 4))
        if self.done and left < wanted / 8:  # what rounding has left of the last round is not worth a job
            return 0
        return left if left < 1.5 * wanted else wanted

    def _targets(self) -> np.ndarray:
        """Return the ``(count, monomials)`` targets: the slopes at the best point, and its lead over the others."""
        monomials, typical = self.landscape.features.monomials, self.objective.reach.typical
        if not self.done:
            return monomials.at(self.rivals)
        others = monomials.at(np.vstack([self.minima, self.rivals]))
        differences = (others - others[0]) / np.sqrt(len(others))
        slopes = monomials.gradients(self.best.x).T / typical[:, None] * (self.objective.reach.band > 0)[:, None]
        return np.vstack([differences, _SLOPES * slopes])

    def _pool(self, targets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return candidates: random points, peaks of wanted features, and points a few quarter turns from the best."""
        objective, space, typical = self.objective, self.objective.space, self.objective.reach.typical
        size = int(np.clip(_PER_FEATURE * max(map(len, self.landscape.features.columns)), _LEAST_POOL, _MOST_POOL))
        centres = np.vstack([self.rivals, np.tile(self.best.x, (len(self.rivals), 1))])
        near = centres[rng.integers(len(centres), size=size // 2)]
        chances = np.geomspace(min(1 / len(typical), 0.3), 0.5, len(near))[:, None]
        turns = rng.uniform(0.6, 1, near.shape) * rng.choice([-1, 1], near.shape) * (rng.random(near.shape) < chances)
        near += np.pi / 2 * turns / typical
        anywhere = space.box.uniform(size, rng)
        turned = peaks(objective, self.landscape, targets, anywhere[size // 6 :], rng)
        return np.vstack([anywhere[: size // 6], turned, space.clipped(near)])

    def propose(self, shots: float, left: float, rng: np.random.Generator) -> Proposal:
        objective, upper, targets = self.objective, self.decay.upper_share, self._targets()
        pool, stencil = self._pool(targets, rng), None
        unit = objective.unit_for(shots, min(2 * len(pool), 1024), _main_features(objective, self.landscape.features))
        checking = self.done >= _FIRST_CHECK and left - shots > max(shots / 2, least_descent(objective))
        checks = np.zeros((0, 2, len(objective.basis_sizes)), dtype=int)
        if checking:
            stencil = Stencil.at(objective, self.best.x)
            needs = stencil.needs(objective, objective.shot_variances, objective.freedom / objective.reach.typical**2)
            checks = _counts(_CHECK * shots / unit * needs / needs.sum(), upper, rng)
        rest = shots - unit * checks.sum()
        counts = _counts(rest / unit * best_shares(objective, self.landscape, targets, pool, rest), upper, rng)
        points = pool if stencil is None else np.vstack([stencil.points, pool])
        probe = Probe(points, np.concatenate([checks, counts]), unit, self.decay.upper)

        def learn(samples: Samples) -> Search:
            now = replace(self, landscape=self.landscape.plus(samples), done=self.done + 1)
            now = replace(now, spent=self.spent + shots)._searched(rng)
            if stencil is None:
                return now
            if now.decay.upper == self.decay.upper:  # What was measured at another level says nothing of this one.
                now = replace(
                    now, misfit=self.misfit + now._misfit(stencil, probe.paired(samples, len(stencil.points)))
                )
            if not now._is_refuted():
                return now
            logger.info("The surrogate misses the measured gradient at its minimum; descending from there.")
            pace = self.pace._replace(shots=left - shots, rounds=self.pace.rounds - now.done)
            return Descent.of(objective, now.decay, now.best.x, pace, None)

        return Proposal(probe, learn)

    def _searched(self, rng: np.random.Generator) -> Exploration:
        """Return the search with the minima of its present landscape."""
        objective, monomials, draws = self.objective, self.landscape.features.monomials, _DRAWS
        space, typical, weights = objective.space, objective.reach.typical, self.landscape.weights(draws, rng)
        own = np.vstack([self.start, self.minima, scattered(space, typical, self.best.x, _STARTS, rng)])
        others = np.vstack(
            [np.tile(self.best.x, (draws // 2, 1)), scattered(space, typical, self.best.x, draws // 2, rng)]
        )
        which = np.append(np.zeros(len(own), dtype=int), 1 + np.arange(draws))
        unit = max(float(np.abs(weights).max()) / _LARGEST_SINGLE, 1.0)  # single precision is quicker
        points, heights = descend(
            partial(monomials.sums, weights=np.ascontiguousarray(weights[:, which] / unit, np.float32)),
            np.vstack([own, others]),
            space,
            typical,
        )
        likeliest, scale = partial(monomials.sums, weights=weights[:, :1]), float(np.linalg.norm(objective.coeffs))
        firsts = dict.fromkeys([1, *np.argsort(heights[: len(own)])[:3].tolist()])
        minima, values = map(np.array, zip(*(polish(likeliest, points[i], space, scale) for i in firsts), strict=True))
        stds = np.sqrt(self.landscape.covariance(monomials.at(minima)).diagonal())
        order = np.argsort(values + _CAUTION * stds, kind="stable")
        x, rivals, lows = minima[order[0]], points[len(own) :], unit * heights[len(own) :].astype(float)
        regret = np.maximum(monomials.at(x[None])[0] @ weights[:, 1:] - lows, 0).mean()
        # A fitted minimum is too low, by about as much as each draw's minimum lies below the likeliest landscape.
        optimism = likeliest(rivals)[0] - lows
        best = Iterate(x, values[order[0]] + max(optimism.mean(), 0), np.hypot(stds[order[0]], optimism.std()))
        return replace(self, best=best, minima=minima[order], rivals=rivals, regret=regret)

    def _misfit(self, stencil: Stencil, samples: Samples) -> np.ndarray:
        """Return one check's part of ``misfit``, at zero noise. A basis left out at a point counts as predicted."""
        objective, landscape, decay = self.objective, self.landscape, self.decay
        design = landscape.features.monomials.at(stencil.points)
        levels = 0, decay.upper
        predicted = np.stack([landscape.values(design, decay.factors[level]) for level in levels], axis=1)
        shot_variances = np.stack([landscape.shot_variances(design, level) for level in levels], axis=1)
        noise = np.maximum(shot_variances, samples.shot_variances) * (samples.shots > 0) / np.maximum(samples.shots, 1)
        weights = objective.coeffs * decay.scales * np.array([[1 + decay.lever], [-decay.lever]])
        missed = ((samples.means - predicted) * (samples.shots > 0) * weights).sum(axis=1)
        variances = stencil.parts(objective, (noise * weights**2).sum(axis=1), stencil.slope**2).sum(axis=1)
        precisions = (variances > 0) / np.maximum(variances, 1e-300)
        return np.array([precisions * stencil.parts(objective, missed, stencil.slope).sum(axis=1), precisions])

    def _is_refuted(self) -> bool:
        weighted, precisions = self.misfit[:, self.misfit[1] > 0]
        return bool(len(precisions)) and surprise((weighted**2 / precisions).sum(), len(precisions)) > ALARM


def _counts(wanted: np.ndarray, upper: float, rng: np.random.Generator) -> np.ndarray:
    """Return ``(points, 2, bases)`` circuits. The upper level goes only with the lowest, so that their ratio shows."""
    lowest = rounded_at_random(((1 - upper) * wanted).T, rng).T
    return np.stack([lowest, rounded_at_random((lowest * upper / (1 - upper)).T, rng).T], axis=1)
