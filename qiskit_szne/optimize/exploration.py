"""The search for circuits with few paths: learn the whole landscape, and best where its minimum may be.

Under Pauli noise each path decays at a rate of its own, which is what moves a minimum. The prior that ties the levels
allows for that, and reaches to zero noise, so a search needs only two levels.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from ..extrapolation.curves import Extrapolation, curve_weights
from ..extrapolation.significance import ALARM, surprise
from ..shots.allocation import rounded_at_random
from ..shots.levels import LevelPair
from ..shots.samples import CAUTIOUS_VARIANCE, Samples
from ..shots.table import Table
from ..surrogates.covariance import WeightCovariance
from ..surrogates.design import TRIAL_POINTS, best_shares, peaks
from ..surrogates.fitting import leaves_misfit
from ..surrogates.prediction import RidgePredictor
from ..surrogates.ridge import Block, Features, RidgeModel
from .descent import Descent, least_descent
from .multistart import Minima, find_minima, scattered
from .probes import Iterate, Objective, Pace, Probe, Proposal, Search
from .stencil import Stencil

logger = logging.getLogger(__name__)

_ROUNDS = 10
"""The budget is cut into this many full rounds. The surrogate keeps all data, so more jobs would gain little."""
_SMALLEST = {False: 1 / 64, True: 1 / 200}
"""The first round takes at least this share of the budget. The key is ``Pace.thrifty``."""
_CHECK = 0.2
"""This share of a round's shots measures the gradient at the best point, without the surrogate."""
_REGRET = 0.1
"""The search has converged once its regret is below this share of the tolerance. Draws miss some better basins, and a
minimum is worth having well within the error of its value."""
_SETTLING = 3
"""The minimum has mostly settled after this many rounds. Only then is the surrogate checked there, or believed."""


def _main_features(objective: Objective, blocks: list[Block]) -> float:
    """Count the features of all terms, weighting each basis by its size relative to the largest."""
    sizes, counts = objective.basis_sizes, objective.grouping.sums(np.array([len(each.monomials) for each in blocks]))
    return float(counts @ (sizes / sizes.max()))


def least_exploration(objective: Objective, blocks: list[Block]) -> float:
    """Return the shots that show each feature of the main terms a few times. With fewer, a descent does better."""
    return objective.least_unit * max(8 * _main_features(objective, blocks), TRIAL_POINTS)


@dataclass(frozen=True, eq=False)
class Exploration:
    """A search on the ridge of the table. If the measured gradient refutes the ridge, a descent takes over.

    Attributes:
        blocks: The features of each term by itself, as a row counts by how near to ±1 the term is there.
        ridge: The posterior so far, or None before there are any rows.
        misfit: ``(2, parameters)`` sums over all checks: the gradient's residuals times their precisions, and the
            precisions.
    """

    objective: Objective
    blocks: list[Block]
    start: np.ndarray
    pace: Pace
    minima: Minima
    levels: LevelPair
    misfit: np.ndarray
    ridge: RidgePredictor | None = None
    done: int = 0
    spent: float = 0.0

    @classmethod
    def of(
        cls, objective: Objective, blocks: list[Block], x: np.ndarray, pace: Pace, rng: np.random.Generator
    ) -> Exploration:
        """Start at ``x``. The first round aims to fix the values all over the range."""
        rivals = scattered(objective.space, objective.reach.typical, x, TRIAL_POINTS, rng)
        minima, levels = Minima(Iterate(x), x[None], rivals, np.inf), objective.levels(objective.decay(None))
        return cls(objective, blocks, x, pace, minima, levels, np.zeros((2, len(x))))

    def continued(self, table: Table, stored: int, rng: np.random.Generator) -> Exploration:
        """Return the search after rows that were measured before it. The ``stored`` shots count against its own.

        Earlier rounds that the ridge fits count towards its settling, so it may have converged before it buys any.
        """
        now, rounds = self._fitted(table)._fitted(table), len(table.holding(self.objective.observable.terms))
        is_settled = rounds > _SETTLING and now.ridge is not None and not leaves_misfit(now.ridge.model)
        now = replace(now, done=1 + _SETTLING * is_settled, spent=float(stored))
        for _ in range(_SETTLING):  # each pass starts from the minima of the last
            now = now._searched(rng)
        return now

    @property
    def best(self) -> Iterate:
        return self.minima.best

    @property
    def converged(self) -> bool:
        """Whether the regret is small. Near a ceiling less is asked: among equal minima some draw is always lower."""
        share = np.clip(2 * self.pace.thrifty * self.spent / self.pace.shots, _REGRET, 1)
        return bool(self.done > _SETTLING and self.minima.regret < share * self.pace.tolerance)

    def curves(self, factors: np.ndarray) -> np.ndarray | None:
        if self.ridge is None:
            return None
        values, decay = self.ridge.model.values(self.best.x[None])[0], self.ridge.model.prior
        return np.array([(_weights(decay.factors, decay.rates, factor) * values).sum(axis=0) for factor in factors])

    def size(self, left: float) -> float:
        """Return the next round's shots. Rounds grow from a small first one, so that an easy problem ends cheaply."""
        if self.converged or self.done >= self.pace.rounds:
            return 0
        left, least = min(left, self.pace.shots - self.spent), least_exploration(self.objective, self.blocks)
        first = max(least / 2, self.pace.shots * _SMALLEST[self.pace.thrifty])
        wanted = min(max(first, 0.7 * self.spent), max(self.pace.shots / _ROUNDS, least / 4))
        if self.done and left < wanted / 8:  # what rounding has left of the last round is not worth a job
            return 0
        return left if left < 1.5 * wanted else wanted

    def likely_rounds(self, left: float) -> list[float]:
        """Return the shots of the rounds to expect. Each free parameter adds a regret of about 1/shots of the norm.

        Among equal minima it never falls so far, and a given budget is used up. The forecast then lies halfway.
        """
        objective, search, rounds = self.objective, self, list[float]()
        regret = np.count_nonzero(objective.reach.band) * np.linalg.norm(objective.coeffs)
        enough = regret / _REGRET / self.pace.tolerance
        enough = enough if self.pace.thrifty else np.sqrt(enough * left)
        while (search.done <= _SETTLING or search.spent < enough) and (size := search.size(left - sum(rounds))):
            rounds.append(size)
            search = replace(search, done=search.done + 1, spent=search.spent + size)
        return rounds

    def _fitted(self, table: Table) -> Exploration:
        """Return the search with the ridge of the table. A row counts by the variance that the last ridge expects."""
        objective, observable = self.objective, self.objective.observable
        if (samples := table.samples(observable.terms)) is None:
            return self
        decay, single = objective.decay(samples), self._shot_variances(samples.points, samples)
        model = RidgeModel(observable.terms, samples, Features(self.blocks), decay, single=single).with_fitted_spread()
        curves = Extrapolation.exact(_weights(decay.factors, decay.rates), decay.rates, decay.rate_stds, "exponential")
        every, exact = np.ones(len(decay.factors), dtype=bool), np.zeros((2, objective.qubits))
        ridge = RidgePredictor(model, observable, curves, every, exact, None)
        return replace(self, ridge=ridge, levels=objective.levels(decay))

    def _shot_variances(self, points: np.ndarray, samples: Samples | None = None) -> np.ndarray:
        """Return the ``(points, levels, terms)`` single-shot variances to expect, by the law that ``samples`` show."""
        values = np.zeros((len(points), len(self.objective.factors), len(self.blocks)))
        if self.ridge is not None:
            values, samples = self.ridge.model.values(points), samples or self.ridge.model.data
        return 1 + values if samples is None else samples.expected_variances(values, CAUTIOUS_VARIANCE)

    def _searched(self, rng: np.random.Generator) -> Exploration:
        if self.ridge is None:
            return self
        starts = np.vstack([self.start, self.minima.points])
        return replace(self, minima=find_minima(self.ridge, self.objective, starts, self.best.x, rng))

    def _targets(self, known: WeightCovariance) -> np.ndarray:
        """Return the ``(count, features)`` targets: the slopes at the best point, and its lead over the others."""
        features, reach = known.features, self.objective.reach
        if self.ridge is None:
            return features.at(self.minima.rivals)
        others = features.at(np.vstack([self.minima.points, self.minima.rivals]))
        slopes = features.table.to_parameters(features.jacobian(self.best.x[None])[0], len(self.start)).T
        # A slope counts like the value half a radian away.
        return np.vstack(
            [(others - others[0]) / np.sqrt(len(others)), slopes * ((reach.band > 0) / reach.typical / 2)[:, None]]
        )

    def _pool(self, known: WeightCovariance, targets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return candidates: random points, peaks of wanted features, and points a few quarter turns from the best."""
        space, typical, rivals = self.objective.space, self.objective.reach.typical, self.minima.rivals
        size = 3 * int(np.clip(max(len(block.monomials) for block in self.blocks), 16, TRIAL_POINTS))
        centres = np.vstack([rivals, np.tile(self.best.x, (len(rivals), 1))])
        near = centres[rng.integers(len(centres), size=size // 2)]
        chances = np.geomspace(min(1 / len(typical), 0.3), 0.5, len(near))[:, None]
        turns = rng.uniform(0.6, 1, near.shape) * rng.choice([-1, 1], near.shape) * (rng.random(near.shape) < chances)
        near += np.pi / 2 * turns / typical
        anywhere = space.box.uniform(size, rng)
        turned = peaks(known, targets, anywhere[size // 6 :], rng)
        return space.clipped(np.vstack([anywhere[: size // 6], turned, near]))

    def propose(self, shots: float, left: float, rng: np.random.Generator) -> Proposal:
        objective, levels = self.objective, self.levels
        known = WeightCovariance.prior(self.blocks, objective.coeffs) if self.ridge is None else self.ridge.errors
        pool, stencil = self._pool(known, targets := self._targets(known), rng), None
        unit = objective.unit_for(shots, min(2 * len(pool), 1024), _main_features(objective, self.blocks))
        checks = np.zeros((0, 2, len(objective.basis_sizes)), dtype=int)
        if self.done >= _SETTLING and left - shots > max(shots / 2, least_descent(objective)):
            stencil = Stencil.at(objective, self.best.x)
            needs = stencil.needs(objective, objective.shot_variances, objective.freedom / objective.reach.typical**2)
            checks = _counts(_CHECK * shots / unit * needs / needs.sum(), levels.upper_share, rng)
        rest = shots - unit * checks.sum()
        precisions = rest / self._shot_variances(pool)[:, 0] / (objective.coeffs * levels.scales[0]) ** 2
        shares = best_shares(known, pool, precisions, objective.grouping.basis, targets)
        counts = _counts(rest / unit * shares, levels.upper_share, rng)
        points = pool if stencil is None else np.vstack([stencil.points, pool])
        probe = Probe(points, np.concatenate([checks, counts]), unit, levels.upper)

        def learn(samples: Samples, table: Table) -> Search:
            now = replace(self._fitted(table), done=self.done + 1, spent=self.spent + shots)._searched(rng)
            if stencil is None:
                return now
            if now.levels.upper == levels.upper:  # What was measured at another level says nothing of this one.
                seen = probe.paired(samples, len(stencil.points))
                now = replace(now, misfit=self.misfit + now._misfit(stencil, seen))
            if not now._is_refuted():
                return now
            logger.info("The surrogate misses the measured gradient at its minimum; descending from there.")
            pace = self.pace._replace(shots=left - shots, rounds=self.pace.rounds - now.done)
            return replace(Descent.of(objective, now.levels, now.best.x, pace, None), start=now.best)

        return Proposal(probe, learn)

    def _misfit(self, stencil: Stencil, samples: Samples) -> np.ndarray:
        """Return one check's part of ``misfit``, at zero noise. A basis left out at a point counts as predicted."""
        objective, levels, pair = self.objective, self.levels, [0, self.levels.upper]
        predicted = samples.means if self.ridge is None else self.ridge.model.values(stencil.points)[:, pair]
        single = np.maximum(self._shot_variances(stencil.points)[:, pair], samples.shot_variances)
        noise = single * (samples.shots > 0) / np.maximum(samples.shots, 1)
        weights = objective.coeffs * levels.scales * np.array([[1 + levels.lever], [-levels.lever]])
        missed = ((samples.means - predicted) * (samples.shots > 0) * weights).sum(axis=1)
        variances = stencil.parts(objective, (noise * weights**2).sum(axis=1), stencil.slope**2)
        variances = variances @ self._design_effects()
        precisions = (variances > 0) / np.maximum(variances, 1e-300)
        return np.array([precisions * stencil.parts(objective, missed, stencil.slope).sum(axis=1), precisions])

    def _design_effects(self) -> np.ndarray:
        """Return how much more each basis scatters than independent terms would, as its terms share their shots."""
        if self.ridge is None:
            return np.ones(len(self.objective.basis_sizes))
        model, sums = self.ridge.model, self.objective.grouping.sums
        residuals = np.nan_to_num(model.data.means - model.values(model.data.points))
        residuals *= np.sqrt(model.data.shots) * self.objective.coeffs
        together, apart = (each.sum(axis=(0, 1)) for each in (sums(residuals) ** 2, sums(residuals**2)))
        return np.maximum(together / np.maximum(apart, 1e-300), 1)

    def _is_refuted(self) -> bool:
        weighted, precisions = self.misfit[:, self.misfit[1] > 0]
        return bool(len(precisions)) and surprise((weighted**2 / precisions).sum(), len(precisions)) > ALARM


def _weights(factors: np.ndarray, rates: np.ndarray, at: float = 0.0) -> np.ndarray:
    """Return the ``(levels, terms)`` weights that carry the prior's own curves through the levels to a noise factor."""
    return curve_weights(factors, len(np.unique(factors)) - 1, rates, at)


def _counts(wanted: np.ndarray, upper: float, rng: np.random.Generator) -> np.ndarray:
    """Return ``(points, 2, bases)`` circuits. The upper level goes only with the lowest, so that their ratio shows."""
    lowest = rounded_at_random(((1 - upper) * wanted).T, rng).T
    return np.stack([lowest, rounded_at_random((lowest * upper / (1 - upper)).T, rng).T], axis=1)
