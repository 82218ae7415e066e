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
from ..paulis import Observable, Term, unit_coefficients
from ..shots.levels import LevelChoice, LevelShares
from ..shots.measurement import Measurement
from ..shots.variances import ShotVariances
from ..surrogates.rule import AIM, TOLERANCE
from ..worker import Sequel
from .allocator import Allocator
from .call import Call
from .query import Item, sizes_of, terms_of
from .stored import measured_before, stored_rounds

logger = logging.getLogger(__name__)

_FIRST_AIM = 0.7
"""A molecule's first points aim for this multiple of ZNE's variance, as small terms' decay is ill fixed at first."""
_TOLERANCE = {False: TOLERANCE, True: 1.6}
"""A point is topped up above this multiple of ZNE's variance. The key says whether a further job has a price."""
_WORTH_GUESSING = 1.5
"""Unknown variances are guessed only where uneven shots save this factor, as a wrong guess costs a job."""
_FIRST_POINTS = 4
"""This many points are measured with guessed variances. The others wait for the variances that these show."""
_MOST_ROUNDS = 3
"""A measurement takes at most this many rounds: on a guess, on what that showed, and for the points that differ."""
_SETTLED = 4
"""After this many fully measured points, one more hardly changes the levels' weights."""
_LIGHT = 3
"""A first call that costs less than this many readout calibrations takes half of one, as it may be the only call."""


def level_shares(call: Call, items: Sequence[Item], terms: tuple[Term, ...]) -> LevelShares:
    """Return each level's share of the shots, as chosen from the family's recent measurements."""

    def plan() -> LevelShares:
        choice = call.family.level_choice(call.options.extrapolator, terms, sizes_of(items, terms), call.query.shots)
        return _best(call, choice)

    return call.family.decay.fits.get(("levels", call.query.shots, *(item.observable.key for item in items)), plan)


def _best(call: Call, choice: LevelChoice) -> LevelShares:
    return choice.cheapest() if call.family.shares_out_levels(call.options.extrapolator) else choice.even()


class Sampled(NamedTuple):
    """Samples, with the ``(points, observables, levels)`` equivalent shots that they came to."""

    samples: Measurement
    equivalents: np.ndarray

    @classmethod
    def of(cls, samples: Measurement, observables: Sequence[Observable]) -> Sampled:
        seen = ShotVariances.of(samples, unit_coefficients(observables, samples.terms))
        return cls(samples, seen.reference / seen.achieved)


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

    def __init__(self, call: Call, points: np.ndarray, items: Sequence[Item]) -> None:
        self.call, self.points, self.terms = call, points, terms_of(items)
        observables = list({item.observable.key: item.observable for item in items}.values())
        number = {observable.key: i for i, observable in enumerate(observables)}
        self.asked = np.zeros((len(points), len(observables)), dtype=bool)
        for item in items:
            self.asked[item.points, number[item.observable.key]] = True
        self.allocator = allocator = Allocator(call, observables, call.query.shots)
        self.plan = level_shares(call, items, self.terms)
        if not allocator.uneven:
            self.plan = LevelShares(np.ones(len(call.family.factors)), self.plan.zne, self.plan.zne)
        known = call.family.shot_variances.get(allocator.key)
        if allocator.shared_out and known is not None and known.shots.shape[1] == len(allocator.grouping.groups):
            allocator.shot_variances = known
        elif allocator.grouping.usual is not None or self._guess_pays():
            allocator.shot_variances = allocator.prior_variances()
        alone = len(points) < _SETTLED and not call.family.decay.rows and allocator.grouping.usual is not None
        self._aim = _FIRST_AIM if alone else AIM

    def _guess_pays(self) -> bool:
        gain, call = self.allocator.gain, self.call
        return gain > _WORTH_GUESSING and call.price.shots / 2 * (1 - 1 / gain) > 2 * call.device.job_shots

    @property
    def _guessing(self) -> bool:
        return self.allocator.shot_variances is not None and not self.allocator.shot_variances.shots.any()

    def full(self) -> np.ndarray:
        """Return the ``(levels,)`` shares that make a point as accurate as conventional ZNE does."""
        shot_variances = self.allocator.shot_variances
        variances = np.ones(len(self.plan.shares)) if shot_variances is None else shot_variances.reference.mean(axis=0)
        return self.plan.shares if (self.plan.shares == 1).all() else self.plan.for_variances(variances) / self._aim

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
        if earlier is None and full.all() and (stored := self._stored(shares)) is not None:
            return stored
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

    def _stored(self, shares: np.ndarray) -> Sampled | None:
        """Return what an earlier release measured at these points, unless the store has this very request."""
        call = self.call
        if next(stored_rounds(call, self.terms), None) is None:
            return None
        if call.device.is_stored(
            self.need(np.maximum(shares, self.full()) * self._first(np.ones(len(shares), bool))[:, None])
        ):
            return None
        samples = measured_before(call, self.terms, self.points, call.query.shots)
        return None if samples is None else Sampled.of(samples, self.allocator.observables)

    def _first(self, waiting: np.ndarray) -> np.ndarray:
        return waiting & (np.cumsum(waiting) <= _FIRST_POINTS) if self._guessing else waiting

    def check(self, shares: np.ndarray, sequel: Sequel) -> Steps[Sampled | None]:
        """Measure shares that no answer depends on; return None if the caps have no room for them."""
        samples = yield replace(self.need(shares), sequel=sequel, optional=True)
        asked = np.asarray(shares.any(axis=1))
        return None if samples is None else self._review(samples, asked, asked & False)[0]

    def measure_ahead(self, ahead: Ahead, earlier: Sampled | None) -> Steps[tuple[Sampled, Sampled] | None]:
        """Return the samples of its own points and of those ``ahead``; None if the caps or the device refuse them."""
        own, more = np.arange(len(self.points)), np.arange(len(ahead.points))
        shares = np.vstack([ahead.own, np.tile(ahead.shares, (len(more), 1))]) * self.call.query.shots
        asked = np.pad(self.asked, [(0, len(more)), (0, 0)], constant_values=True)
        have = earlier and np.pad(earlier.samples.basis_shots, [(0, len(more)), (0, 0), (0, 0)])
        need = self.allocator.need(np.vstack([self.points, ahead.points]), asked, shares, have)
        if (cost := self.allocator.cost(need).shots) > (allowance := self.call.allowance):  # rounding has added shots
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
        return sampled, Sampled.of(both.rows(len(own) + more), self.allocator.observables)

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
        if data.count.min() < _SETTLED and not (shares == 1).all():
            data = data.plus(samples.decay(points))
            name, sizes = call.options.extrapolator, self.allocator.sizes
            choice = family.level_choice(name, self.terms, sizes, call.query.shots, data)
            own, zne = choice.errors(shares), choice.zne
        asked = self.asked & points[:, None]
        ratios = np.zeros(asked.shape)
        ratios[asked] = own.total(seen.achieved[asked]) / zne.total(seen.reference[asked] / call.query.shots)
        short = ratios.max(axis=1) > _TOLERANCE[bool(call.device.job_shots)] * self._aim / AIM
        if short.any() and choice is not None:
            self.plan = _best(call, choice)
            return short | (points & (np.abs(np.log(self.plan.shares / shares)).max() > 0.5))
        return short
