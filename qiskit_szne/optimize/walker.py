"""One point that descends by measured gradients, with momentum."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..shots.samples import Samples
from .probes import Iterate, Objective, cautious_variances
from .stencil import Stencil
from .two_level_decay import PATH_SPREAD, TwoLevelDecay

_MOMENTUM = 0.6
"""This and the next four were set on spin chains, molecules and QAOA. Half or twice as much changes little."""
_STEP = 0.5
"""Of Newton's step for one parameter alone. Several parameters often do the same, and then add up."""
_LONGEST = 0.6
"""Radians, of a step in any angle."""
_HEAT = 0.15
"""How far the gradient's noise may hold the value above a minimum, as a share of its depth. More loses the basin."""
_EVENNESS = 2.0
"""The weight of the usual curvature beside a parameter's own, which few shots show poorly."""
_KEPT = 0.85
"""Of the mean curvatures, variances and gaps, at each round."""
_SWING = -0.3
"""The cosine between two steps, below which they overshoot by more than noise explains."""
_TYPICAL_SLOPE = 0.1
"""The mean squared derivative of a term by an angle in its light cone."""


@dataclass(frozen=True, eq=False)
class Walker:
    """Arrays are by parameter, or ``(parameters, bases)``. A basis that a round leaves out keeps its last part.

    Attributes:
        mean: Of the latest points. Towards the end it is nearer to the minimum than any of them.
        slopes: The gradient's parts at the lowest level, each term scaled up by its decay.
        gaps: Sums, by precision, of how far those lead the upper level's; and the sum of the precisions.
        bends: The mean parts of the second derivatives.
        shot_variances: The variance of a shot's part.
        credit: ``(2, colours, bases)`` circuits that are owed to a basis with less than one in each round.
        levels: ``(2, bases)`` the parts of the value at the centre, and their variances.
        noise: The variances of ``slopes``.
        damper: Of the step. It falls when the gradient swings to and fro.
        path: Each point that was measured, and the value there.
    """

    x: np.ndarray
    mean: np.ndarray
    velocity: np.ndarray
    slopes: np.ndarray
    gaps: np.ndarray
    bends: np.ndarray
    shot_variances: np.ndarray
    credit: np.ndarray
    levels: np.ndarray
    noise: np.ndarray
    damper: float = 1.0
    path: tuple[Iterate, ...] = ()

    @classmethod
    def at(cls, objective: Objective, x: np.ndarray) -> Walker:
        shot_variances = objective.shot_variances
        zero, bases = np.zeros(shot_variances.shape), shot_variances.shape[1]
        # Spread out, so that the small bases take turns.
        credit = (np.arange(2 * (objective.reach.colours.max() + 2) * bases) * 0.618034 % 1).reshape(2, -1, bases)
        return cls(
            x,
            x,
            np.zeros(len(x)),
            zero,
            np.array([zero, zero]),
            zero,
            shot_variances,
            credit,
            np.zeros((2, bases)),
            zero,
        )

    def stiffness(self, objective: Objective) -> np.ndarray:
        """What each parameter's step is divided by: its curvature where that shows, and never little beside others'."""
        typical, moving = objective.reach.typical, objective.reach.band > 0
        sizes = np.hypot(self.bends.sum(axis=1) / typical**2, self.slopes.sum(axis=1) / typical)
        prior = np.sqrt(objective.reach.terms @ objective.coeffs**2)
        usual = max(np.sqrt(np.mean(sizes[moving] ** 2)), 0.1 * prior[moving].mean())
        return (sizes + _EVENNESS * usual) / (1 + _EVENNESS) * typical**2

    def gap_priors(self, objective: Objective, decay: TwoLevelDecay) -> np.ndarray:
        """The variance of the gaps before they are measured."""
        squares = objective.reach.terms * (objective.coeffs * PATH_SPREAD * decay.rates * decay.span) ** 2
        return _TYPICAL_SLOPE * objective.reach.typical[:, None] ** 2 * objective.grouping.sums(squares)

    def observed(self, objective: Objective, stencil: Stencil, samples: Samples, decay: TwoLevelDecay) -> Walker:
        """With the readings of a stencil about ``x``."""
        weights, sums = objective.coeffs * decay.scales, objective.grouping.sums
        values, variances = samples.means * weights, cautious_variances(samples) * weights**2
        slopes, noise, lacking = (
            np.array([stencil.parts(objective, array[:, level], rule) for level in (0, 1)])
            for array, rule in (
                (values, stencil.slope),
                (variances, stencil.slope**2),
                (samples.shots == 0, np.abs(stencil.slope)),
            )
        )
        seen = (lacking == 0) & (noise > 0)
        precision = seen.all(axis=0) / np.maximum(noise.sum(axis=0), 1e-300)
        centre = sums(samples.shots[-1, 0]) > 0
        bends = stencil.parts(objective, values[:, 0] - values[-1, 0], stencil.bend)
        new = max(1 - _KEPT, 1 / (len(self.path) + 1))
        shot_variances = stencil.parts(objective, (variances * samples.shots)[:, 0], stencil.slope != 0)
        shot_variances /= np.maximum((stencil.slope != 0).sum(axis=1), 1)[:, None]
        levels = np.where(centre, [sums(values[-1, 0]), sums(variances[-1, 0])], self.levels)
        return replace(
            self,
            slopes=np.where(seen[0], slopes[0], self.slopes),
            gaps=_KEPT * self.gaps + [precision * (slopes[0] - slopes[1]), precision],
            bends=self.bends + new * (seen[0] & centre) * (bends - self.bends),
            shot_variances=self.shot_variances + new * seen[0] * (shot_variances - self.shot_variances),
            levels=levels,
            noise=np.where(seen[0], noise[0], self.noise),
            path=(*self.path, Iterate(self.x, levels[0].sum(), np.sqrt(levels[1].sum()))),
        )

    def stepped(self, objective: Objective, decay: TwoLevelDecay, step: float, averaging: float) -> Walker:
        """``step`` is a share of the longest that is safe, and ``averaging`` the new point's in the mean."""
        priors = self.gap_priors(objective, decay)
        gaps = priors * self.gaps[0] / (priors * self.gaps[1] + 1)
        stiffness, typical = self.stiffness(objective), objective.reach.typical
        pull = -(self.slopes + decay.lever * gaps).sum(axis=1) / stiffness
        heat = (objective.freedom * self.noise.sum(axis=1) / stiffness).sum() / (1 - _MOMENTUM) / 4
        depth = max(np.abs(self.levels[0]).sum(), np.linalg.norm(objective.coeffs))
        step /= np.hypot(1 / _STEP, heat / (_HEAT * depth))
        longest = _LONGEST / typical
        velocity = np.clip(_MOMENTUM * self.velocity + self.damper * step * pull, -longest, longest)
        move = np.clip(_MOMENTUM * velocity + self.damper * step * pull, -longest, longest)
        x = objective.space.clipped(self.x + move)
        damper = self.damper
        if len(self.path) > 1:
            last, now = (self.x - self.path[-2].x) * typical, (x - self.x) * typical
            swings = last @ now < _SWING * np.linalg.norm(last) * np.linalg.norm(now)
            damper = damper * 0.7 if swings else min(damper * 1.03, 1)
        velocity *= x == self.x + move
        return replace(self, x=x, mean=self.mean + averaging * (x - self.mean), velocity=velocity, damper=damper)

    def recent(self, rounds: int, skip: int = 0) -> tuple[float, float]:
        """The mean value over the latest rounds but ``skip``, and its variance."""
        values, stds = np.array([each[1:] for each in self.path[: len(self.path) - skip][-rounds:]]).T
        return float(values.mean()), float((stds**2).sum() / len(stds) ** 2)
