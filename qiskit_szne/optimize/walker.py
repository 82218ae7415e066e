"""One point that descends by measured gradients, with momentum."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..extrapolation.level_prior import PATH_SPREAD
from ..shots.levels import LevelPair
from ..shots.samples import FADING, Samples
from .probes import LONGEST_STEP, Iterate, Objective, cautious_variances
from .stencil import Stencil

_MOMENTUM = 0.6
"""A step keeps this share of the last velocity. On spin chains, molecules and QAOA, halving or doubling this or any of
the next two constants changes little."""
_STEP = 0.5
"""A step is this share of Newton's for one parameter alone. Several parameters often do the same, and add up."""
_HEAT = 0.15
"""Gradient noise may hold the value above a minimum by this share of its depth. More loses the basin."""
_EVENNESS = 2.0
"""The usual curvature has this weight beside a parameter's own, which few shots show poorly."""
_SWING = -0.3
"""If the cosine between two steps is below this, they overshoot by more than noise explains."""
_TYPICAL_SLOPE = 0.1
"""The mean squared derivative of a term by an angle in its light cone."""


@dataclass(frozen=True, eq=False)
class Walker:
    """The state of one start of a descent.

    Arrays are by parameter, or ``(parameters, bases)``. A basis that a round leaves out keeps its last part.

    Attributes:
        mean: The mean of the latest points. Towards the end it is nearer to the minimum than any of them.
        slopes: The gradient's parts at the lowest level, each term scaled up by its decay.
        gaps: Sums, by precision, of how far those lead the upper level's; and the sum of the precisions.
        bends: The mean parts of the second derivatives.
        shot_variances: The single-shot variance of each part.
        credit: ``(2, colours, bases)`` circuits that are owed to a basis with less than one in each round.
        centre: ``(2, bases)`` the parts of the value at the centre, and their variances.
        noise: The variances of ``slopes``.
        damper: A factor on the step. It falls when the gradient swings to and fro.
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
    centre: np.ndarray
    noise: np.ndarray
    damper: float = 1.0
    path: tuple[Iterate, ...] = ()

    @classmethod
    def at(cls, objective: Objective, x: np.ndarray) -> Walker:
        shot_variances = objective.shot_variances
        zero, bases = np.zeros(shot_variances.shape), shot_variances.shape[1]
        # The credit is staggered, so that the small bases take turns.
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
        """Return what each parameter's step is divided by: its curvature, drawn towards that of the others."""
        typical, moving = objective.reach.typical, objective.reach.band > 0
        sizes = np.hypot(self.bends.sum(axis=1) / typical**2, self.slopes.sum(axis=1) / typical)
        prior = np.sqrt(objective.reach.terms @ objective.coeffs**2)
        usual = max(np.sqrt(np.mean(sizes[moving] ** 2)), 0.1 * prior[moving].mean())
        return (sizes + _EVENNESS * usual) / (1 + _EVENNESS) * typical**2

    def gap_priors(self, objective: Objective, levels: LevelPair) -> np.ndarray:
        """Return the variance of the gaps before they are measured."""
        squares = objective.reach.terms * (objective.coeffs * PATH_SPREAD * levels.decay.rates * levels.span) ** 2
        return _TYPICAL_SLOPE * objective.reach.typical[:, None] ** 2 * objective.grouping.sums(squares)

    def observed(self, objective: Objective, stencil: Stencil, samples: Samples, levels: LevelPair) -> Walker:
        """Return the walker updated with the samples of a stencil about ``x``."""
        weights, sums = objective.coeffs * levels.scales, objective.grouping.sums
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
        has_centre = sums(samples.shots[-1, 0]) > 0
        bends = stencil.parts(objective, values[:, 0] - values[-1, 0], stencil.bend)
        new = max(1 - FADING, 1 / (len(self.path) + 1))
        shot_variances = stencil.parts(objective, (variances * samples.shots)[:, 0], stencil.slope != 0)
        shot_variances /= np.maximum((stencil.slope != 0).sum(axis=1), 1)[:, None]
        centre = np.where(has_centre, [sums(values[-1, 0]), sums(variances[-1, 0])], self.centre)
        return replace(
            self,
            slopes=np.where(seen[0], slopes[0], self.slopes),
            gaps=FADING * self.gaps + [precision * (slopes[0] - slopes[1]), precision],
            bends=self.bends + new * (seen[0] & has_centre) * (bends - self.bends),
            shot_variances=self.shot_variances + new * seen[0] * (shot_variances - self.shot_variances),
            centre=centre,
            noise=np.where(seen[0], noise[0], self.noise),
            path=(*self.path, Iterate(self.x, centre[0].sum(), np.sqrt(centre[1].sum()))),
        )

    def stepped(self, objective: Objective, levels: LevelPair, step: float, averaging: float) -> Walker:
        """Move by the share ``step`` of the longest safe step. ``averaging`` is the new point's weight in the mean."""
        priors = self.gap_priors(objective, levels)
        gaps = priors * self.gaps[0] / (priors * self.gaps[1] + 1)
        stiffness, typical = self.stiffness(objective), objective.reach.typical
        pull = -(self.slopes + levels.lever * gaps).sum(axis=1) / stiffness
        heat = (objective.freedom * self.noise.sum(axis=1) / stiffness).sum() / (1 - _MOMENTUM) / 4
        depth = max(np.abs(self.centre[0]).sum(), np.linalg.norm(objective.coeffs))
        step /= np.hypot(1 / _STEP, heat / (_HEAT * depth))
        longest = LONGEST_STEP / typical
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
        """Return the mean value over the latest ``rounds`` before the last ``skip``, and its variance."""
        values, stds = np.array([each[1:] for each in self.path[: len(self.path) - skip][-rounds:]]).T
        return float(values.mean()), float((stds**2).sum() / len(stds) ** 2)
