"""One round over the whole range of a few parameters, so that a descent starts in the lowest basins."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import qmc

from ..shots.levels import LevelPair
from ..shots.samples import Samples
from ..shots.table import Table
from .descent import Descent, least_descent
from .probes import Iterate, Objective, Pace, Probe, Proposal, cautious_variances

_FEW_PARAMETERS = 4
"""A survey covers at most this many parameters. With more, the points that it can pay for would miss most basins."""
_SHARE = {False: 0.2, True: 0.05}
"""A survey takes this share of the shots, by ``Pace.thrifty``. A fifth fewer leave the descent 12% more noise."""
_PER_PERIOD = 8
"""A parameter gets this many points per period of its fastest wave. One is then within 8% of a basin's depth."""
_LEAST_SHOTS = 64
"""Each point gets at least this many shots. They cut its noise to an eighth of one shot's, enough to rank basins."""
_MOST_POINTS = 1024
"""A survey has at most this many points, as many as a round of the global search measures."""


@dataclass(frozen=True, eq=False)
class Survey:
    """A round at the lowest level, over the start and points all over the box, that hands the best to a descent."""

    objective: Objective
    levels: LevelPair
    best: Iterate
    pace: Pace
    converged = False

    @property
    def is_worthwhile(self) -> bool:
        """Whether there are few parameters, and shots for a descent afterwards."""
        shots, few = self.size(self.pace.shots), np.count_nonzero(self.objective.reach.band) <= _FEW_PARAMETERS
        return few and self._count(shots) >= _PER_PERIOD and self.pace.shots - shots >= least_descent(self.objective)

    def curves(self, factors: np.ndarray) -> np.ndarray | None:
        return None

    def size(self, left: float) -> float:
        return _SHARE[self.pace.thrifty] * left

    @property
    def _enough(self) -> float:
        """The number of points that resolves every wave in the box."""
        box, band = self.objective.space.box, self.objective.reach.band
        return float(np.prod(_PER_PERIOD * np.maximum((box.highs - box.lows) * band / (2 * np.pi), 2)[band > 0]))

    def _count(self, shots: float) -> int:
        each = max(_LEAST_SHOTS, 2 * self.objective.least_unit * len(self.objective.basis_sizes))
        return int(min(self._enough, shots / each, _MOST_POINTS))

    def propose(self, shots: float, left: float, rng: np.random.Generator) -> Proposal:
        objective, box, sizes = self.objective, self.objective.space.box, self.objective.basis_sizes
        (moving,) = np.nonzero(objective.reach.band)
        points = np.tile(self.best.x, (max(self._count(shots), 2), 1))
        places = qmc.Halton(len(moving), seed=rng).random(len(points) - 1)
        # A bounded range gets more points towards its ends, where angles such as arccos(x) change fastest.
        places = np.where(box.periodic[moving], places, np.sin(np.pi / 2 * places) ** 2)
        points[1:, moving] = box.lows[moving] + places * (box.highs - box.lows)[moving]
        unit = objective.unit_for(shots, 2 * len(points) * len(sizes), len(points) * len(sizes))
        counts = np.zeros((len(points), 2, len(sizes)), dtype=int)
        counts[:, 0] = np.maximum(np.floor(shots / len(points) / unit * sizes / sizes.sum()), 1)

        def learn(samples: Samples, table: Table) -> Descent:
            values = samples.means[:, 0] @ objective.coeffs
            order = np.argsort(values, kind="stable")
            std = float(np.sqrt(cautious_variances(samples.take(order[:1]))[0, 0] @ objective.coeffs**2))
            pace = self.pace._replace(shots=left - counts.sum() * unit, rounds=self.pace.rounds - 1)
            # A basin stays in the race if noise, or the gaps between the points, may hide that it is the lowest.
            gap = 2 * np.pi / _PER_PERIOD * (self._enough / len(points)) ** (1 / len(moving))
            margin = 3 * std + np.ptp(values) / 2 * len(moving) * (1 - np.cos(min(gap, np.pi) / 2))
            hopeful = points[order[values[order] <= values.min() + margin]]
            descent = Descent.among(objective, self.levels, _apart(hopeful, objective.reach.typical), pace)
            return replace(descent, start=Iterate(points[order[0]], values[order[0]], std))

        return Proposal(Probe(points, counts, unit, self.levels.upper), learn)


def _apart(ranked: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Keep the ranked points that are a radian or more from every better one kept, and so in another basin."""
    kept = ranked[:1]
    for point in ranked[1:]:
        if np.linalg.norm((kept - point) * typical, axis=1).min() >= 1:
            kept = np.vstack([kept, point])
    return kept
