"""Reaching a stated error bar: passes of ever more shots, each sized by the error bars that the last one left.

A value's error bar falls with the shots in a way that nobody knows beforehand, as the shots also fix the curve of the
extrapolation. So the first pass is cheap, and every pass keeps the samples of those before it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..execution.ledger import Account, Cost
from ..execution.needs import Steps
from ..options import DEFAULT_PRECISION, precision_for, shots_for
from ..paulis import Observable
from ..shots.recent_decay import DecayPool
from ..shots.rule import AIM, TOLERANCE
from ..shots.samples import FEWEST_SHOTS
from ..shots.table import MOST_ROWS, Table
from ..surrogates.design import TRIAL_POINTS
from ..surrogates.gaussian_process import KrigingPredictor
from ..surrogates.paper.kernel import KernelPredictor
from ..surrogates.prediction import RidgePredictor
from ..worker import Sequel
from .allocator import LEAST_SHOTS
from .answers import Answer, Answers, Method
from .bias import assessed
from .call import Call, Context, Pending, Solver
from .error_bars import DOMINANT, Values, finish
from .family import WARM_UP
from .following import can_follow, known_answers
from .measuring import chunks, open_values, take_in
from .noise_factors import may_tune, tune_to_data, tune_to_errors
from .query import Item, Query, bases_of, price_of, terms_of
from .sampling import AdaptiveSampler, Sampled
from .training import trained_answers

MET = 1.05
"""An error bar meets its target up to this multiple of it, and shots are bought for the inverse."""
MOST_GROWTH = DOMINANT**2
"""A pass multiplies the shots by at most this, so that it shows such a limit before much is spent in vain."""


class Shortfall(NamedTuple):
    """Some error bars against their ``targets``. The error bars are ``statistical`` and ``model`` in quadrature.

    Unless it ``is_final``, a large model error may be down to chance, and rules nothing out.
    """

    targets: np.ndarray
    statistical: np.ndarray
    model: np.ndarray
    marked: np.ndarray
    is_final: bool = True

    @classmethod
    def of(cls, call: Call, found: list[Answer]) -> Shortfall:
        """Return the shortfall of all values of a call that has targets."""
        statistical = (values := _finished(call, found)).statistical
        return cls(targets_of(call.query), statistical, np.sqrt(values.stds**2 - statistical**2), values.faults > 0)

    @property
    def missed(self) -> np.ndarray:
        return np.hypot(self.statistical, self.model) > MET * self.targets

    @property
    def is_open(self) -> np.ndarray:
        """A mask of the values that miss their targets, and that further shots can mend.

        They cannot once the shot noise is dominated by the target, or both are by the extrapolation's uncertainty.
        """
        ruled_out = self.is_final & (self.model > DOMINANT * np.maximum(self.statistical, self.targets))
        return self.missed & ~(ruled_out | (DOMINANT * self.statistical < self.targets) | self.marked)

    @property
    def growth(self) -> np.ndarray:
        """The factors by which the shots have to grow. A large model error is expected to fall with them too."""
        aim, noise, model = (np.minimum(self.targets, 1e150) / MET) ** 2, self.statistical**2, self.model**2
        hopeful = np.minimum(np.maximum(noise + model, 2 * noise), TOLERANCE * MOST_GROWTH * noise) / aim
        return np.minimum(np.where(model < aim / 2, noise / np.maximum(aim - model, aim / 2), hopeful), MOST_GROWTH)


@dataclass
class Headway:
    """A watch on one ``account``'s passes, for error bars that shots do not narrow, as under scatter between runs."""

    account: Account
    _last: int = -1
    _mark: tuple[int, float, float] = (0, math.inf, math.inf)

    def holds(self, shortfall: Shortfall) -> bool:
        """Return whether the last pass has bought anything, and the last large growth of the shots was of use.

        That must have narrowed the widest error bar. If the extrapolation's uncertainty dominates even the least
        wanting target, it must have fallen too, by the root of what shot noise does.
        """
        charged, (marked, was_widest, was_model) = self.account.charged, self._mark
        stalled, self._last, is_open = charged == self._last, charged, shortfall.is_open
        models = (shortfall.model / shortfall.targets) ** 2
        widest = float(((shortfall.statistical / shortfall.targets) ** 2 + models).max(initial=0, where=is_open))
        model = float(models.min(initial=math.inf, where=is_open))
        if TOLERANCE * charged >= MOST_GROWTH * marked:
            stalled |= bool(marked) and (
                TOLERANCE * widest > was_widest or model > max(was_model / DOMINANT, MOST_GROWTH)
            )
            self._mark = charged, widest, model
        return not stalled


def _finished(call: Call, found: list[Answer]) -> Values:
    if call.options.references == "check":  # A correction is measured afterwards, to suit the error bars.
        found = assessed(call.family, call.query.kin, call.options, found)
    answers = Answers(call.query.size, call.family.factors, found)
    return finish(call.family, call.query, answers, call.options.extrapolator)


def box_shortfall(
    context: Context, observables: list[Observable], precision: float, targets: Mapping[str, float]
) -> tuple[Shortfall, Values] | None:
    """Return how the trained surrogates do all over their box; None unless they hold at every level."""
    if not (trained := context.family.training.current(observables)):
        return None
    points, each = trained[0].domain.uniform(TRIAL_POINTS, np.random.default_rng(0)), np.arange(TRIAL_POINTS)
    items = [Item(observable, each, each + i * TRIAL_POINTS) for i, observable in enumerate(observables)]
    limits = np.full(len(items) * TRIAL_POINTS, np.inf)
    query = Query(points, items, len(limits), precision, targets=targets, limits=limits)
    call = Call(context.family, context.options, None, context.account, query, Cost())
    found, left = trained_answers(call, Pending(items, [], []), whole=True)
    return None if left.unknown else (Shortfall.of(call, found), _finished(call, found))


def targets_of(query: Query) -> np.ndarray:
    """Return the target of each value, which is infinite where there is none."""
    targets = np.full(query.size, np.inf)
    for item in query.wanted if query.targets else ():
        targets[item.rows] = query.targets[item.observable.key]
    return targets


def likely_shots(observable: Observable, target: float) -> float:
    """Return about the shots per circuit with which ZNE meets a target, if it doubles the noise of random outcomes."""
    return float((2 * np.linalg.norm(observable.coeffs) / target) ** 2)


def first_shots(likely: float) -> int:
    """Return the shots per circuit of a first pass. They leave room for values near an eigenstate, which take few."""
    shots = min(max(likely / MOST_GROWTH, FEWEST_SHOTS), shots_for(DEFAULT_PRECISION))
    return math.ceil(max(shots, LEAST_SHOTS) if likely >= DOMINANT * LEAST_SHOTS else shots)


def next_growth(growth: np.ndarray) -> float:
    """Return the growth for a pass that serves several values: that of the least wanting, and of those like it."""
    return float(growth[growth <= TOLERANCE * growth.min()].max())


class Reached(NamedTuple):
    """The answers, and the ``shots`` per circuit with which conventional ZNE would have had their error bars."""

    answers: list[Answer]
    shots: int


def reach(call: Call, solve: Solver) -> Steps[Reached]:
    """Answer a query that has targets. ``solve`` passes a query without any through the routes."""
    query, family = call.query, call.family
    learns = call.options.strategy != "zne" and can_follow(call)
    if learns and (len(query.points) > WARM_UP or not family.is_young) or family.training.surrogates:
        return (yield from _by_routes(call, solve))
    return (yield from reach_by_measuring(call))


def first_pass(query: Query) -> int:
    return first_shots(min(likely_shots(item.observable, query.targets[item.observable.key]) for item in query.wanted))


def _at(call: Call, shots: int, **changes: object) -> Call:
    """Return the call at the precision of so many ``shots``."""
    query = replace(call.query, precision=precision_for(shots), **changes)  # type: ignore[arg-type]
    return replace(call, query=query, price=price_of(query, query.wanted, call.family, call.prices))


def _by_routes(call: Call, solve: Solver) -> Steps[Reached]:
    """Give each observable a variance that it may have, and let the routes buy what the posterior lacks for that."""
    query, family, trail = call.query, call.family, replace(call.family.trail)
    trained = [shots_for(each.precision) for each in family.training.current([i.observable for i in query.wanted])]
    seen = family.table.samples(terms_of(query.wanted))
    shots = min(trained, default=first_pass(query) if seen is None else math.ceil(seen.shots[:, 0].max()))
    found, items, limits = _free_answers(_at(call, shots)), query.wanted, None
    answered = np.isin(np.arange(query.size), np.concatenate([[-1], *(answer.rows for answer in found)]))
    if all(answered[item.rows].all() for item in items):
        shots, limits = _next_pass(call, found, np.ones(query.size, dtype=bool), shots, bought=False)
    elif not trained:
        shots = first_pass(query)
    found, most, headway = [], 0, Headway(call.account)
    while items:
        family.trail, most = replace(trail), max(most, shots)  # The passes are one call to whoever looks ahead.
        found += yield from solve(_at(call, shots, items=items, targets={}, limits=limits).query)
        if any(not np.array_equal(answer.factors, found[-1].factors) for answer in found):
            found, items = [], query.wanted  # The noise factors have changed, and a result has only one set.
            continue
        lacking = (shortfall := Shortfall.of(_at(call, most), found)).is_open & headway.holds(shortfall)
        if items := [item.where(lacking[item.rows]) for item in query.wanted if lacking[item.rows].any()]:
            shots, limits = _next_pass(call, found, lacking, shots, bought=True)
            found = [answer.where(~lacking[answer.rows]) for answer in found if not lacking[answer.rows].all()]
    return Reached(found, most)


def _free_answers(call: Call) -> list[Answer]:
    """Return all that the family can predict now, however unsure."""
    limits = np.full(call.query.size, np.inf)
    offline = replace(call, prices=None, query=replace(call.query, limits=limits))
    found, left = trained_answers(offline, Pending(call.query.wanted, [], []), whole=True)
    follows = call.options.strategy == "auto" or call.prices is None
    return found + (known_answers(offline, Pending(left.unknown, [], [])).answers if follows else [])


def _next_pass(
    call: Call, found: list[Answer], wanted: np.ndarray, shots: int, *, bought: bool
) -> tuple[int, np.ndarray]:
    """Return the precision's shots and each value's limit, for the ``wanted`` values of answers at ``shots``."""
    query = _at(call, shots).query
    shortfall, answers = Shortfall.of(_at(call, shots), found), Answers(query.size, call.family.factors, found)
    units = np.zeros(query.size)  # The variances that one shot per circuit gives conventional ZNE.
    for answer in found:
        source, origin = answer.origin and answer.origin.source, answer.origin
        if origin is None or not isinstance(source, RidgePredictor | KrigingPredictor | KernelPredictor):
            units[answer.rows] += answer.estimate.variances * shots / AIM
        else:
            units[answer.rows] += source.zne_variances(origin.points[origin.at])
    aim = (np.minimum(shortfall.targets, 1e150) / MET) ** 2
    room = np.maximum(aim - shortfall.model**2 - answers.readout, aim / 2)
    if bought:  # The routes must not take what they have for sure enough.
        room = np.minimum(room, answers.variances / np.maximum(shortfall.growth, TOLERANCE))
    room = np.maximum(room, np.minimum(units / shots, answers.variances) / MOST_GROWTH)
    # A trained surrogate that will do is held to the precision that it was trained for, as it was validated for that.
    enough = (answers.methods == Method.GLOBAL) & ~shortfall.missed
    room[enough] = np.maximum(room, answers.variances)[enough]
    needed = np.where(enough, shots, AIM * units / np.maximum(room, 1e-300))
    return math.ceil(needed.max(initial=FEWEST_SHOTS, where=wanted)), room


def reach_by_measuring(call: Call) -> Steps[Reached]:
    """Measure all levels, and top the same circuits up until the values meet their targets or the limit is reached."""
    family, query, found, most = call.family, call.query, list[Answer](), 0
    items, _ = open_values(call, Pending(query.wanted, [], []))
    if may_tune(call):
        tune_to_errors(call, terms_of(items))
    copies = max(family.circuit.copies(query.shots, query.shots), 2)
    for chunk, parts, _ in chunks(items, len(family.factors), MOST_ROWS, copies):
        answers, shots = yield from _top_up(call, query.points[chunk], parts, may_refold=not found)
        found, most = found + answers, max(most, shots)
    return Reached(found, most)


def _top_up(call: Call, points: np.ndarray, items: list[Item], *, may_refold: bool) -> Steps[Reached]:
    family, shots, terms = call.family, first_pass(call.query), terms_of(items)
    headway = Headway(call.account)
    even = call.options.strategy == "zne" or shots < LEAST_SHOTS
    totals, sampled, pending = np.full((len(points), len(items)), float(shots)), None, Pending(items, [], [])
    asked, bases = np.zeros(totals.shape, dtype=bool), [tuple(bases_of(item.observable, terms)) for item in items]
    for number, item in enumerate(items):
        asked[item.points, number] = True
    while asked.any():
        # A finer precision calibrates the readout anew, so a small top-up keeps the last one.
        shots = math.ceil(totals.max()) if totals.max() > 2 * shots else shots
        now = _at(call, shots)
        sampler = AdaptiveSampler(now, points, items, even=even)
        sampler.asked, shares = asked, np.outer((totals * asked).max(axis=1) / shots, sampler.full())
        if sampled is not None and not _fits(call, sampler, shares, sampled):
            break
        is_final = sampled is not None or len(points) > WARM_UP  # The first levels of one point may fit no curve.
        sampled = yield from sampler.measure(shares, np.zeros(len(points), dtype=bool), Sequel.SURE, sampled)
        data = family.decay.data(terms, len(family.factors)).plus(sampled.samples.decay())
        if may_refold and may_tune(call) and tune_to_data(call, terms, data):
            return (yield from _top_up(call, points, items, may_refold=True))
        trial = replace(family, table=Table(), decay=DecayPool(dict(family.decay.rows)))
        found = take_in(replace(now, family=trial), pending, sampled.samples, items)
        shortfall = Shortfall.of(_at(call, math.ceil(totals.max())), found)._replace(is_final=is_final)
        growth, wanted = np.zeros(totals.shape), np.zeros(totals.shape)
        for number, item in enumerate(items):
            np.maximum.at(growth[:, number], item.points, (shortfall.growth * shortfall.is_open)[item.rows])
        for own in set(bases):  # Observables of the same bases share their shots, so the most wanting decides.
            same = np.array([each == own for each in bases])
            wanted[:, same] = (growth * totals)[:, same].max(axis=1, keepdims=True)
        asked[:] = (growth > 0) & headway.holds(shortfall)
        for point in np.flatnonzero(asked.any(axis=1)):
            step = next_growth(wanted[asked] if even else wanted[point, asked[point]])
            totals[point, asked[point]] = np.maximum(step, AIM * totals[point, asked[point]].max())
    if sampled is None:
        raise RuntimeError("Nothing was asked for.")
    return Reached(take_in(_at(call, shots), pending, sampled.samples, items), math.ceil(totals.max()))


def _fits(call: Call, sampler: AdaptiveSampler, shares: np.ndarray, sampled: Sampled) -> bool:
    """Return whether a top-up keeps within the call's limit, with the calibration that it takes."""
    calibration = call.device.calibration(call.family.circuit, sampler.terms, sampler.call.query.shots)
    cost = sampler.allocator.cost(sampler.need(shares, sampled.samples)).plus(calibration)
    return cost.shots <= call.limit - call.account.charged
