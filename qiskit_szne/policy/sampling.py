"""Measuring points as accurately as is asked, with the shots that each basis and level needs for that."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import PointsRefused
from ..execution.ledger import MAX_SHOTS_PER_CALL, Cost
from ..execution.needs import Expectations, Steps
from ..shots.levels import LevelShares
from ..shots.measurement import Measurement
from ..shots.rule import AIM, TOLERANCE, is_sure
from ..shots.variances import ShotVariances
from ..worker import Sequel
from .allocator import Allocator
from .call import Call
from .family import WARM_UP
from .query import Item, terms_of

logger = logging.getLogger(__name__)

FIRST_POINTS = 8
"""This many points of a large call are measured in full first: enough to fix the decay and see whether it varies."""
_MOST_ROUNDS = 3
"""A measurement takes at most this many rounds: on a guess, on what that showed, and for the points that differ."""
_LIGHT = 3
"""A first call that costs less than this many readout calibrations takes half of one, as it may be the only call."""


class Sampled(NamedTuple):
    """Samples, with the ``(points, observables, levels)`` equivalent shots that they came to."""

    samples: Measurement
    equivalents: np.ndarray


class Ahead(NamedTuple):
    """Further ``points`` for a job, their ``(levels,)`` shares, and the shares that the call's ``own`` then take.

    With ``instead`` they take the place of most of the call's own shots, so none of its points is measured in full.
    """

    points: np.ndarray
    shares: np.ndarray
    own: np.ndarray
    instead: bool


def expecting(call: Call, cost: Callable[[], Cost]) -> AbstractContextManager[None]:
    """Have the call refused before it pays for anything, unless the caps hold ``cost()``."""
    ledger = call.account.ledger
    capped = min(ledger.left, ledger.seconds_left) < math.inf or call.price.shots > MAX_SHOTS_PER_CALL
    return call.device.expecting(call.account, cost()) if capped else nullcontext()


class AdaptiveSampler:
    """A sampler of ``items`` at ``points`` that learns the single-shot variances and allocates shots by them.

    Masks are over those points, and shots are equivalent shots, given as shares of conventional ZNE's.
    """

    def __init__(self, call: Call, points: np.ndarray, items: Sequence[Item], *, even: bool = False) -> None:
        self.call, self.points, self.terms = call, points, terms_of(items)
        observables = list({item.observable.key: item.observable for item in items}.values())
        number = {observable.key: i for i, observable in enumerate(observables)}
        self.asked = np.zeros((len(points), len(observables)), dtype=bool)
        for item in items:
            self.asked[item.points, number[item.observable.key]] = True
        self.allocator = allocator = Allocator(call, observables, call.query.shots, even=even)
        self.plan = call.family.level_shares(call.options.extrapolator, self.terms, allocator.sizes, call.query.shots)
        if not allocator.uneven:
            self.plan = LevelShares(np.ones(len(call.family.factors)), self.plan.zne, self.plan.zne)
        known = call.family.shot_variances.get(allocator.key)
        if allocator.shared_out and known is not None and known.shots.shape[1] == len(allocator.grouping.groups):
            allocator.shot_variances = known
        elif allocator.grouping.usual is not None or self._guess_pays():
            allocator.shot_variances = allocator.prior_variances()
        # With no decay to pool, the many small terms of a regrouped sum are each extrapolated from few shots. What that
        # adds is not known beforehand, so the variance counts as larger by the tolerance.
        self._is_blind = len(points) <= WARM_UP and not call.family.decay.rows and allocator.grouping.usual is not None

    def _guess_pays(self) -> bool:
        """Return whether uneven bases should save twice the job that a wrong guess of their variances would cost."""
        gain, call = self.allocator.gain, self.call
        return gain > TOLERANCE and call.price.shots / 2 * (1 - 1 / gain) > 2 * call.device.job_shots

    @property
    def _guessing(self) -> bool:
        return self.allocator.shot_variances is not None and not self.allocator.shot_variances.shots.any()

    def full(self) -> np.ndarray:
        """Return the ``(levels,)`` shares that make a point as accurate as conventional ZNE does."""
        shot_variances = self.allocator.shot_variances
        variances = np.ones(len(self.plan.shares)) if shot_variances is None else shot_variances.reference.mean(axis=0)
        if (self.plan.shares == 1).all():
            return self.plan.shares
        return self.plan.for_variances(variances) / AIM * TOLERANCE**self._is_blind

    def need(self, shares: np.ndarray, earlier: Measurement | None = None) -> Expectations:
        """Return the request that brings the points to ``(points, levels)`` shares, counting ``earlier`` shots."""
        call, have = self.call, None if earlier is None else earlier.basis_shots
        need = self.allocator.need(self.points, self.asked, shares * call.query.shots, have)
        if call.family.spending.baseline or call.device.in_batch or not self.allocator.uneven:
            return need
        calibration = call.device.calibration(call.family.circuit, self.terms, call.query.shots)
        return replace(
            need, light=call.price.shots < _LIGHT * calibration.shots or bool(call.account.calibration.shots)
        )

    def measure(
        self, shares: np.ndarray, full: np.ndarray, sequel: Sequel, earlier: Sampled | None = None
    ) -> Steps[Sampled]:
        """Take the ``(points, levels)`` shares, and measure the points marked ``full`` as accurately as ZNE does."""
        call, sampled = self.call, earlier
        waiting = shares.any(axis=1) | full
        # In a batch only a guess is waited for, as the calls that follow would be held up.
        rounds = _MOST_ROUNDS if self.allocator.shared_out and not call.device.in_batch else 1 + self._guessing
        for number in range(rounds):
            now = self._first(waiting)
            wanted = np.maximum(shares, np.outer(full, self.full())) * now[:, None]
            need = self.need(wanted, sampled and sampled.samples)
            optional = number > 0 and sampled is not None and sampled.samples.basis_shots[now].any(axis=(1, 2)).all()
            if sampled is not None and (not need.runs or (optional and not self._keeps_promise(need))):
                break
            guessed, fresh = (
                self._guessing,
                now & (True if sampled is None else ~sampled.samples.basis_shots.any(axis=(1, 2))),
            )
            samples = yield replace(need, sequel=Sequel.SURE if guessed else sequel, optional=bool(optional))
            if samples is None:
                break
            sampled, short = self._review(samples if sampled is None else sampled.samples.pooled(samples), now, full)
            waiting = (waiting & ~now) | (short & (fresh | (number == 1)))
            if not waiting.any():
                break
        if sampled is None:
            raise RuntimeError("Nothing was asked for.")
        return sampled

    def _first(self, waiting: np.ndarray) -> np.ndarray:
        """Mark the points to measure now. Under guessed variances a few go first, and the others wait for theirs."""
        return waiting & (np.cumsum(waiting) <= WARM_UP) if self._guessing else waiting

    def check(self, shares: np.ndarray, sequel: Sequel) -> Steps[Sampled | None]:
        """Measure shares that no answer depends on; return None if the caps have no room for them."""
        samples = yield replace(self.need(shares), sequel=sequel, optional=True)
        asked = np.asarray(shares.any(axis=1))
        return None if samples is None else self._review(samples, asked, asked & False)[0]

    def measure_ahead(self, ahead: Ahead, earlier: Sampled | None) -> Steps[tuple[Sampled, Measurement] | None]:
        """Return the samples of its own points and of those ``ahead``; None if the caps or the device refuse them."""
        own, more = np.arange(len(self.points)), np.arange(len(ahead.points))
        shares = np.vstack([ahead.own, np.tile(ahead.shares, (len(more), 1))]) * self.call.query.shots
        asked = np.pad(self.asked, [(0, len(more)), (0, 0)], constant_values=True)
        have = earlier and np.pad(earlier.samples.basis_shots, [(0, len(more)), (0, 0), (0, 0)])
        need = self.allocator.need(np.vstack([self.points, ahead.points]), asked, shares, have)
        if (cost := self.allocator.cost(need).shots) > (allowance := self.call.stake):  # rounding has added shots
            fewer = ahead.points[: int(0.9 * len(more) * allowance / cost)]
            return (yield from self.measure_ahead(ahead._replace(points=fewer), earlier)) if len(fewer) else None
        try:
            both = yield replace(need, optional=True, ahead=True)
        except PointsRefused as error:
            self.call.family.training.refusal = f"the device refuses points that were not asked for ({error})"
            return None
        if both is None:
            return None
        samples, now = both.rows(own), np.asarray(ahead.own.any(axis=1))
        sampled = self._review(samples if earlier is None else earlier.samples.pooled(samples), now, now & False)[0]
        return sampled, both.rows(len(own) + more)

    def shares_of(self, sampled: Sampled) -> np.ndarray:
        """Return the ``(points, levels)`` shares that these samples have come to."""
        return sampled.equivalents.max(axis=1) / self.call.query.shots

    def shots_for(self, shares: np.ndarray) -> int:
        """Return the shots that give all observables these ``(levels,)`` shares at one point."""
        asked, equivalents = np.ones_like(self.asked[:1]), shares[None] * self.call.query.shots
        return self.allocator.cost(self.allocator.need(self.points[:1], asked, equivalents)).shots

    def cost(self, shares: np.ndarray, full: np.ndarray, points: int) -> Cost:
        """Return the cost of :meth:`measure` before any top-up, scaled from its own points to so many ``points``."""
        cost = self.allocator.cost(self.need(np.maximum(shares, np.outer(full, self.full()))))
        return cost.scaled(points / len(self.points))

    def _keeps_promise(self, need: Expectations) -> bool:
        cost, call = self.allocator.cost(need), self.call
        if room := cost.shots <= call.limit - call.account.charged:
            logger.info("Some variances are larger than before; asking for %d more shots.", cost.shots)
        return room

    def _review(self, samples: Measurement, now: np.ndarray, full: np.ndarray) -> tuple[Sampled, np.ndarray]:
        """Learn the variances from the points measured ``now``, and mark those in ``full`` that fell short."""
        call, allocator, family = self.call, self.allocator, self.call.family
        if not allocator.shared_out:
            least = np.where(samples.basis_shots > 0, samples.basis_shots, np.inf).min(axis=2)[:, None]
            return Sampled(samples, np.repeat(np.nan_to_num(least, posinf=0), self.asked.shape[1], 1)), now & False
        coeffs = allocator.coeffs
        if family.decay.rows:
            coeffs = coeffs * np.exp(
                family.extrapolation(call.options.extrapolator, self.terms).rates * family.factors[0]
            )
        seen = ShotVariances.of(samples, coeffs / np.linalg.norm(coeffs, axis=1, keepdims=True))
        short = self._short(samples, seen, now & full) if (now & full).any() else now & False
        known = allocator.shot_variances or allocator.prior_variances()
        allocator.shot_variances = known.updated(seen, short if short.any() else now, forget=bool(short.any()))
        family.keep_shot_variances(allocator.key, allocator.shot_variances)
        return Sampled(samples, seen.reference / seen.achieved), short

    def _short(self, samples: Measurement, seen: ShotVariances, points: np.ndarray) -> np.ndarray:
        """Return which marked points err by more than ZNE would, now that their variances and their decay show."""
        call, family, (shares, own, zne) = self.call, self.call.family, self.plan
        data, choice = family.decay.data(self.terms, len(shares)), None
        if data.count.min() <= WARM_UP and not (shares == 1).all():
            data = data.plus(samples.decay(points))
            name, sizes = call.options.extrapolator, self.allocator.sizes
            choice = family.level_choice(name, self.terms, sizes, call.query.shots, data)
            own, zne = choice.errors(shares), choice.zne
        asked = self.asked & points[:, None]
        ratios = np.zeros(asked.shape)
        ratios[asked] = own.total(seen.achieved[asked]) / zne.total(seen.reference[asked] / call.query.shots)
        short = ~is_sure(ratios.max(axis=1) * TOLERANCE**self._is_blind, 1)
        if short.any() and choice is not None:
            self.plan = family.best_of(choice, call.options.extrapolator)
            return short | (points & (np.abs(np.log(self.plan.shares / shares)).max() > 0.5))
        return short
