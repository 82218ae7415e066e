"""The route for a series of depths, or a sweep of many observables: one model of all their values and of the decay.

The queries of a series meet before each round. The first to go on fits all their tables, and decides for all.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..execution.needs import Steps, Wait
from ..shots.rule import TOLERANCE
from ..shots.table import CALL
from ..surrogates.design import LEADING
from ..surrogates.series_kernel import SeriesKernel
from ..worker import Sequel
from .allocator import Allocator
from .answers import Answer, Method
from .call import Call, Pending, Reply
from .family import WARM_UP, Family
from .noise_factors import may_tune, tune_to_errors
from .query import Item, terms_of
from .recording import batch_of, note_drift
from .results_log import names_of
from .sampling import AdaptiveSampler
from .series_fit import DepthRows, Frame, SeriesFit, layers_of, renamed, usual_for
from .series_shots import Arrival, lags_of, opening, top_up

logger = logging.getLogger(__name__)

MOST_POINTS = 512
"""A series has at most this many points at all its depths, as a fit is cubic in them."""
MOST_PER_DEPTH = 64
"""A depth has at most this many points. With more, a surrogate of its own is the cheaper."""


class _Decision(NamedTuple):
    """The ``items`` that the series takes on, and their ``answers`` or else the ``(points, levels)`` shots to buy."""

    items: list[Item]
    answers: list[Answer] | None = None
    shots: np.ndarray | None = None


@dataclass(eq=False)
class Series:
    """The ``members`` of a series, as one call finds them, and the place where its queries meet."""

    members: list[Family]
    arrivals: list[Arrival] = field(default_factory=list)
    decisions: dict[int, _Decision] = field(default_factory=dict)
    buying: int = 0
    kernel: SeriesKernel | None = None

    def meet(self, arrival: Arrival) -> Steps[_Decision]:
        self.arrivals.append(arrival)
        try:
            yield Wait(lambda: not self.buying or id(arrival) in self.decisions)
            if id(arrival) not in self.decisions:
                self.decisions |= dict(zip(map(id, self.arrivals), _decide(self), strict=True))
                self.arrivals = []
            return self.decisions[id(arrival)]
        finally:
            self.decisions.pop(id(arrival), None)
            self.arrivals = [each for each in self.arrivals if each is not arrival]


def share_depths(call: Call, pending: Pending) -> Steps[Reply]:
    family, series = call.family, call.query.series
    if not (series and pending.unknown and call.query.shots) or (call.online and call.query.limits is not None):
        return Reply([], pending)
    asked = np.unique(np.concatenate([item.points for item in pending.unknown]))
    points, which = np.unique(call.query.points, axis=0, return_inverse=True)
    (used, which), items = (np.unique(which.ravel()[asked]), which.ravel()), list[Item]()
    for item in pending.unknown:
        if len(np.unique(which[item.points])) == len(used):
            items.append(item._replace(points=np.searchsorted(used, which[item.points])))
    if call.online and items:
        if not Allocator(call, [item.observable for item in items], call.query.shots).uneven:
            return Reply([], pending)
        if may_tune(call):
            tune_to_errors(call, terms_of(items))
    points, measured = points[used], np.zeros((len(used), len(family.factors)), dtype=bool)
    for rounds in range(WARM_UP + 1):
        items, answers, shots = yield from series.meet(Arrival(call, points, items, rounds))
        if shots is None:
            break
        if shots.any():
            sampler, series.buying = AdaptiveSampler(call, points, items), series.buying + 1
            try:
                samples = yield replace(sampler.need(shots / call.query.shots), sequel=Sequel.MAYBE)
            finally:
                series.buying -= 1
            family.table.add(batch_of(call, samples, CALL, [item.observable for item in items]))
            family.decay.add(samples.terms, samples.decay())
            measured |= samples.basis_shots.any(axis=2)
    taken, found = {item.observable.key for item in items if answers}, []
    for answer, item in zip(answers or (), items, strict=False):
        own = measured[item.points]
        found.append(answer._replace(method=np.where(own.any(axis=1), Method.CONDITIONED, Method.LOCAL), measured=own))
    return Reply(
        found, pending._replace(unknown=[item for item in pending.unknown if item.observable.key not in taken])
    )


def _decide(series: Series) -> list[_Decision]:
    """Return a decision for each arrival. The series takes on the observables that all of them ask for."""
    arrivals, online = series.arrivals, series.arrivals[0].call.online
    written = [{(own := renamed(i.observable, a.call.family)).key: (own, i) for i in a.items} for a in arrivals]
    keys = [key for key in written[0] if all(key in each for each in written)]
    observables, items = [written[0][key][0] for key in keys], [[each[key][1] for key in keys] for each in written]
    pools = [pool for family in series.members if keys and (pool := DepthRows.of(family, observables))]
    known = {pool.family: pool for pool in pools}
    families = list(dict.fromkeys([*known, *(each.call.family for each in arrivals)]))
    is_new = [each.call.family not in known for each in arrivals]
    if not keys or not _pays(arrivals, known, len(families), len(keys)) or (any(is_new) and not online):
        return [_Decision([])] * len(arrivals)
    everywhere = np.vstack([*(pool.points for pool in pools), *(each.points for each in arrivals)])
    extent = np.abs(everywhere).max(axis=0)
    frame = Frame(max(map(layers_of, families), key=lambda own: own.depth), np.where(extent > 0, extent, 1))
    usual = usual_for(families, observables)
    if not pools:
        return [_Decision(own, shots=shots) for own, shots in zip(items, opening(arrivals, frame, usual), strict=True)]
    fit = SeriesFit(pools, observables, frame, usual, series.kernel)
    is_given, rounds = any(pool.is_given for pool in pools), min(each.rounds for each in arrivals)
    earlier = [family for family in known if all(family is not each.call.family for each in arrivals)]
    if rounds == 1 and series.kernel and not is_given and fit.has_drifted(series.kernel, earlier):
        logger.info("The noise has changed since the earlier depths of the series; their samples are dropped.")
        seen_at = max(pool.batches[-1].taken_at for pool in pools)
        for family in earlier:
            note_drift(replace(arrivals[0].call, family=family), seen_at)
        series.kernel = None
        return _decide(series)
    series.kernel = fit.posterior.kernel
    if not is_given and fit.is_contradicted:
        logger.info("The levels of the series follow no decay; measuring each depth by itself.")
        return [_Decision([])] * len(arrivals)
    if online or not is_given:
        lags, burdens = lags_of(fit, arrivals)
        # A further job is worth its wait only for a large shortfall, once one has been sized by the data.
        lacks = any(is_new) or (rounds < WARM_UP and np.mean(lags) > (TOLERANCE**2 if rounds > 1 else 1))
        if lacks and not online:
            return [_Decision([])] * len(arrivals)
        shots = top_up(fit, arrivals, lags, burdens, is_new) if lacks else []
        if any(more.any() for more in shots):
            return [_Decision(own, shots=more) for own, more in zip(items, shots, strict=True)]
    answers = fit.answers([(each.call.family, each.points, own) for each, own in zip(arrivals, items, strict=True)])
    return [_Decision(own, found) for own, found in zip(items, answers, strict=True)]


def _pays(arrivals: list[Arrival], known: dict[Family, DepthRows], depths: int, observables: int) -> bool:
    """Return whether there are enough depths, or else enough points and observables, to fit a kernel to."""
    names = {family: set(names_of(pool.points)) for family, pool in known.items()}
    for each in arrivals:
        names.setdefault(each.call.family, set()).update(names_of(each.points))
    counts = list(map(len, names.values()))
    is_sweep = observables > LEADING and min(len(each.points) for each in arrivals) > LEADING
    return (depths >= WARM_UP or is_sweep) and sum(counts) <= MOST_POINTS and max(counts) <= MOST_PER_DEPTH


def series_of(family: Family, others: list[Family]) -> list[Family]:
    """Return the families of the same series as this one, which is among ``others``. No two have the same depth.

    The deepest stands for a series, and the rest join if it has their angles.
    """
    found = list[list[Family]]()
    for each in sorted(others, key=lambda other: -layers_of(other).depth):
        own = layers_of(each)
        fits = (s for s in found if layers_of(s[-1]).depth != own.depth and own.is_part_of(layers_of(s[0])))
        if (series := next(fits, None)) is None:
            found.append(series := [])
        series.append(each)
    return next(series for series in found if family in series)
