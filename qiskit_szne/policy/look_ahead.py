"""Many answers per job: a job that has to be sent also measures points that tell about the caller's next calls.

The further points lie about where the caller is and is heading. Their spread and their shots are those with the least
total price: that of this job, plus what the next calls are then expected to cost. Prices are in shots, and a job
counts at its worth on every device, so that a rehearsal takes the jobs that hardware would.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..execution.packing import LEAST_UNIT
from ..seeding import derive_seed
from ..shots.allocation import EFFORTS
from ..shots.rule import AIM, LEAST_SHARE, TOLERANCE
from ..shots.table import RECENT_ROWS
from ..surrogates.design import LEADING, variance_left
from ..surrogates.prediction import RidgePredictor
from ..surrogates.spot_checks import LONGEST_INTERVAL
from .family import WARM_UP
from .forecasts import Forecasts
from .sampling import AdaptiveSampler, Ahead

_TO_COME = 4
"""A caller is expected to ask for this many times the points that it has so far. A first call buys nothing ahead."""
_SHARED = 0.5
"""Later points would cost this share of what each lacks, as they help each other. At 1 SPSA is up to 20% dearer."""
_TARGETS = 2 * LONGEST_INTERVAL
"""The next calls are judged at this many points, twice as many as there are to the next spot check."""
_MOST_POINTS = RECENT_ROWS // 8
"""A job takes at most so many further points, so that the table holds those of eight jobs."""
_WIDTHS = (1, 2, 3, 5)
"""The points are tried at these multiples of the caller's own spread. A wider one shows slopes from fewer shots."""


class _Outlook(NamedTuple):
    """An observable's ridge, and its ``(targets,)`` variances as multiples of what an answer may have.

    They hold the misfit, which falls with further samples too unless it is real. A real one ends the use of the ridge.
    """

    ridge: RidgePredictor
    variances: np.ndarray


class _Option(NamedTuple):
    """The total ``price`` of a job with the call's ``own`` shares, and an ``effort`` at each point of a ``design``.

    With ``instead`` the design takes the place of most of the call's own shots.
    """

    price: float
    own: np.ndarray
    design: np.ndarray
    effort: float
    instead: bool


def look_ahead(
    forecasts: Forecasts, sampler: AdaptiveSampler, unsure: np.ndarray, own: np.ndarray, checks: np.ndarray
) -> Ahead | None:
    """Return the further points that a job should take, or None if none pay.

    ``own`` has the ``(points, levels)`` shares that the call would take without them, ``checks`` among them. Where
    further points fix its ``unsure`` ones for less, it keeps only the checks and a little at one point.
    """
    call, ridges = forecasts.call, [p.predictor for p in forecasts.parts if isinstance(p.predictor, RidgePredictor)]
    if len(ridges) < len(forecasts.items) or not sampler.allocator.uneven:
        return None
    if call.device.in_batch or call.family.training.refusal:  # a batch's next calls do not wait for this one
        return None
    if call.family.trail.count + len(unsure) < 2:  # one point shows no step
        return None
    planner = _Planner(forecasts, unsure, sampler, ridges)
    options = [planner.best(own, design) for design in planner.designs if planner.horizon]
    if planner.shots(own - checks) > call.device.job_worth:
        fewer, row = checks.copy(), own.sum(axis=1).argmax()
        fewer[row] = np.maximum(fewer[row], LEAST_SHARE * planner.levels)
        options += [planner.best(fewer, design, instead=True) for design in planner.designs]
    if not options:
        return None
    best, without = min(options, key=lambda each: each.price), planner.price_without(own)
    if best.price < without and best.effort < planner.least:
        some = best.design[: max(int(len(best.design) * best.effort / planner.least), WARM_UP + 1)]
        best = planner.best(best.own, some, planner.least, instead=best.instead)
    return Ahead(best.design, best.effort * planner.levels, best.own, best.instead) if best.price < without else None


class _Planner:
    """The prices of what a job may measure.

    Attributes:
        horizon: The number of later points to provide for. A spot check is due after them, and can buy more.
        designs: The sets of further points to choose from.
        levels: The ``(levels,)`` shares of ZNE's shots in an effort of 1.
        least: The least effort at a point, below which its circuits would have too few shots.
    """

    def __init__(
        self, forecasts: Forecasts, unsure: np.ndarray, sampler: AdaptiveSampler, ridges: list[RidgePredictor]
    ) -> None:
        self._call = call = sampler.call
        self._forecasts, self._points = forecasts, (points := forecasts.points)
        family, trail, shots, size = call.family, call.family.trail, call.query.shots, len(call.query.points)
        rng = np.random.default_rng(derive_seed(family.seed, "ahead", trail.count, points))
        self.horizon = min(_TO_COME * trail.count, max(LONGEST_INTERVAL, size))
        centre, steps = trail.guess(points, max(self.horizon, size), _TARGETS + _MOST_POINTS, rng)
        self._targets = np.vstack([centre + steps[:_TARGETS], points[unsure]])
        designs = (centre + width * steps[_TARGETS:] for width in _WIDTHS)
        self.designs = [each[allowed] for each in designs if (allowed := family.circuit.allows(each)).any()]
        outlooks = sorted(map(self._outlook, ridges), key=lambda each: -each.variances.mean())
        self._outlooks, self.levels = outlooks[:LEADING], np.ones(len(family.factors))
        if family.shares_out_levels(call.options.extrapolator):
            self.levels = np.max([each.ridge.level_shares(shots) for each in self._outlooks], axis=0)
        self._effort_shots = sampler.shots_for(self.levels)
        circuits = len(self.levels) * len(sampler.allocator.grouping.groups)
        fewest = (family.circuit.fixed_unit(shots) or LEAST_UNIT) * family.circuit.fewest_copies[0]
        self.least = fewest * max(1 / (shots * self.levels.min()), circuits / self._effort_shots)

    def _zne(self, ridge: RidgePredictor, points: np.ndarray) -> np.ndarray:
        return ridge.zne_variances(points) / self._call.query.shots

    def _outlook(self, ridge: RidgePredictor) -> _Outlook:
        allowed = self._forecasts.allowed_elsewhere(ridge.observable, self._zne(ridge, self._targets))
        return _Outlook(ridge, ridge.predict(self._targets).variances / (AIM * allowed))

    def shots(self, shares: np.ndarray) -> float:
        """Return about how many shots these ``(points, levels)`` shares take."""
        return float(shares.sum() / self.levels.sum() * self._effort_shots)

    def _after(self, own: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each of the ``EFFORTS``, what the later points will cost and whether the call's own are sure."""
        efforts, ratios = (own / self.levels).min(axis=1), np.zeros(())
        measured = self._points[efforts > 0]
        for ridge, variances in self._outlooks:
            given = measured, self._zne(ridge, measured) / efforts[efforts > 0]
            left = variance_left(ridge.errors, design, self._zne(ridge, design), self._targets, given)
            ratios = np.maximum(ratios, variances * left)
        later, now = np.hsplit(ratios, [_TARGETS])
        # A point with r times the variance that it may have lacks an effort of 1 - 1/r, and a call takes one job.
        unsure = later > TOLERANCE / AIM
        jobs = np.minimum(unsure.mean(axis=1), 1 / len(self._call.query.points))
        lack = (unsure * (1 - 1 / later.clip(1))).mean(axis=1)
        each = self._call.device.job_worth * jobs + _SHARED * self._effort_shots * lack
        return self.horizon * each, np.asarray((now <= 1).all(axis=1))

    def price_without(self, own: np.ndarray) -> float:
        """Return the total price if the job takes no further points."""
        return self.shots(own) + float(self._after(own, self._points[:0])[0][0])

    def best(self, own: np.ndarray, design: np.ndarray, least: float = 0.0, *, instead: bool = False) -> _Option:
        """Return the design's cheapest effort. ``instead`` of the call's own shots, it has to fix the call's points."""
        later, sure = self._after(own, design)
        now = self.shots(own) + EFFORTS * len(design) * self._effort_shots
        prices = np.where((now <= self._call.stake) & (least <= EFFORTS) & (sure | (not instead)), now + later, np.inf)
        return _Option(prices.min(), own, design, EFFORTS[prices.argmin()], instead)
