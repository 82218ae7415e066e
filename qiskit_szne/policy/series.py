"""The route for a series of depths, or a sweep of many observables: one model of all their values and of the decay.

The queries of a series meet before each round. The first to go on fits all their tables, and decides for all.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..execution.needs import Steps, Wait
from ..execution.packing import LEAST_UNIT, SPARE_CIRCUITS
from ..shots.rule import AIM, TOLERANCE, levelled
from ..shots.table import CALL
from ..surrogates.design import LEADING
from ..surrogates.series_design import cheapest_shots
from ..surrogates.series_kernel import Places, SeriesKernel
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

logger = logging.getLogger(__name__)

MOST_POINTS = 512
"""A series has at most this many points at all its depths, as a fit is cubic in them."""
MOST_PER_DEPTH = 64
"""A depth has at most this many points. With more, a surrogate of its own is the cheaper."""
_FIRST_EFFORT = 2.0
"""The first round takes the shots of this many values by conventional ZNE, which show how smooth the series is."""


class _Arrival(NamedTuple):
    """A query that has bought so many ``rounds``. Its ``items`` count their points among the distinct ``points``."""

    call: Call
    points: np.ndarray
    items: list[Item]
    rounds: int


class _Decision(NamedTuple):
    """The ``items`` that the series takes on, and their ``answers`` or else the ``(points, levels)`` shots to buy."""

    items: list[Item]
    answers: list[Answer] | None = None
    shots: np.ndarray | None = None


@dataclass(eq=False)
class Series:
    """The ``members`` of a series, as one call finds them, and the place where its queries meet."""

    members: list[Family]
    arrivals: list[_Arrival] = field(default_factory=list)
    decisions: dict[int, _Decision] = field(default_factory=dict)
    buying: int = 0
    kernel: SeriesKernel | None = None

    def meet(self, arrival: _Arrival) -> Steps[_Decision]:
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
    if not (isinstance(series, Series) and pending.unknown and call.query.shots) or (
        call.online and call.query.limits is not None
    ):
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
        items, answers, shots = yield from series.meet(_Arrival(call, points, items, rounds))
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
    shares = [share for family in series.members if keys and (share := DepthRows.of(family, observables))]
    known = {share.family: share for share in shares}
    families = list(dict.fromkeys([*known, *(each.call.family for each in arrivals)]))
    is_new = [each.call.family not in known for each in arrivals]
    if not keys or not _pays(arrivals, known, len(families), len(keys)) or (any(is_new) and not online):
        return [_Decision([])] * len(arrivals)
    everywhere = np.vstack([*(share.points for share in shares), *(each.points for each in arrivals)])
    extent = np.abs(everywhere).max(axis=0)
    frame = Frame(max(map(layers_of, families), key=lambda own: own.depth), np.where(extent > 0, extent, 1))
    usual = usual_for(families, observables)
    if not shares:
        return [_Decision(own, shots=shots) for own, shots in zip(items, _opening(arrivals, frame, usual), strict=True)]
    fit = SeriesFit(shares, observables, frame, usual, series.kernel)
    is_given, rounds = any(share.is_given for share in shares), min(each.rounds for each in arrivals)
    earlier = [family for family in known if all(family is not each.call.family for each in arrivals)]
    if rounds == 1 and series.kernel and not is_given and fit.has_drifted(series.kernel, earlier):
        logger.info("The noise has changed since the earlier depths of the series; their samples are dropped.")
        seen_at = max(share.batches[-1].taken_at for share in shares)
        for family in earlier:
            note_drift(replace(arrivals[0].call, family=family), seen_at)
        series.kernel = None
        return _decide(series)
    series.kernel = fit.posterior.kernel
    if not is_given and fit.is_contradicted:
        logger.info("The levels of the series follow no decay; measuring each depth by itself.")
        return [_Decision([])] * len(arrivals)
    if online or not is_given:
        lags, burdens = _lags(fit, arrivals)
        # A further job is worth its wait only for a large shortfall, once one has been sized by the data.
        lacks = any(is_new) or (rounds < WARM_UP and np.mean(lags) > (TOLERANCE**2 if rounds > 1 else 1))
        if lacks and not online:
            return [_Decision([])] * len(arrivals)
        if lacks and any(
            (shots := _top_up(fit, arrivals, lags, burdens, is_new))[i].any() for i in range(len(arrivals))
        ):
            return [_Decision(own, shots=more) for own, more in zip(items, shots, strict=True)]
    answers = fit.answers([(each.call.family, each.points, own) for each, own in zip(arrivals, items, strict=True)])
    return [_Decision(own, found) for own, found in zip(items, answers, strict=True)]


def _pays(arrivals: list[_Arrival], known: dict[Family, DepthRows], depths: int, observables: int) -> bool:
    """Return whether there are enough depths, or else enough points and observables, to fit a kernel to."""
    names = {family: set(names_of(share.points)) for family, share in known.items()}
    for each in arrivals:
        names.setdefault(each.call.family, set()).update(names_of(each.points))
    counts = list(map(len, names.values()))
    is_sweep = observables > LEADING and min(len(each.points) for each in arrivals) > LEADING
    return (depths >= WARM_UP or is_sweep) and sum(counts) <= MOST_POINTS and max(counts) <= MOST_PER_DEPTH


def _cells(arrivals: list[_Arrival], frame: Frame) -> tuple[Places, Places]:
    """Return the places that the arrivals can measure, and their targets at zero noise."""
    cells = (frame.places(each.call.family, each.points, each.call.family.factors) for each in arrivals)
    return Places.joined(*cells), Places.joined(*(frame.places(a.call.family, a.points, np.zeros(1)) for a in arrivals))


def _split(shots: np.ndarray, arrivals: list[_Arrival]) -> list[np.ndarray]:
    """Return each arrival's ``(points, levels)`` part of the shots, within twice conventional ZNE's."""
    sizes, found = [len(each.points) * len(each.call.family.factors) for each in arrivals], []
    for own, (call, points, _, _) in zip(np.split(shots, np.cumsum(sizes)), arrivals, strict=False):
        room = (
            max(call.limit - call.account.charged, 0)
            / TOLERANCE
            / call.price.shots
            * len(call.query.points)
            / len(points)
        )
        own = own * min(room * call.query.shots / max(own.mean(), 1e-300), 1)
        found.append((own * (own >= LEAST_UNIT / 2)).reshape(len(points), -1))
    return found


def _zne_shots(arrivals: list[_Arrival]) -> float:
    return float(sum(len(each.points) * len(each.call.family.factors) * each.call.query.shots for each in arrivals))


def _left_of_own_price(arrival: _Arrival) -> float:
    """Return the shots with which a depth would be as accurate as ZNE by itself, less those that it has had."""
    call, points, items, _ = arrival
    share = min(AdaptiveSampler(call, points, items).full().mean(), 1)
    return float(share - call.account.worked / call.price.shots) * _zne_shots([arrival])


def _worth_a_circuit(arrivals: list[_Arrival]) -> np.ndarray:
    """Return which cells get shots: the second level at every second depth, the third at every fourth, and so on.

    The depths share their decay, and a folded circuit takes as long to build and send as several of the lowest level.
    Each level keeps at least ``WARM_UP`` depths.
    """
    depths = sorted({layers_of(each.call.family).depth for each in arrivals}, reverse=True)
    masks, widest = [], max((len(depths) - 1) // (WARM_UP - 1), 1)
    for call, points, _, _ in arrivals:
        strides = np.minimum(2 ** np.arange(len(call.family.factors)), widest)
        masks.append(np.tile(depths.index(layers_of(call.family).depth) % strides == 0, len(points)))
    return np.concatenate(masks)


def _opening(arrivals: list[_Arrival], frame: Frame, usual: SeriesKernel) -> list[np.ndarray]:
    """Return the first round, which is the best for the usual kernel and leaves out no level."""
    cells, targets = _cells(arrivals, frame)
    free, count = _worth_a_circuit(arrivals), len(targets.depths)
    total, none = _zne_shots(arrivals) * float(np.clip(_FIRST_EFFORT / count, 1 / LEAST_UNIT, 1 / 4)), 0.0 * free
    shots = cheapest_shots([(usual, none + 4)], cells, none, free, targets, np.full(count, 1e-9), total)
    return _split(np.maximum(shots, LEAST_UNIT * free), arrivals)


def _lags(fit: SeriesFit, arrivals: list[_Arrival]) -> tuple[np.ndarray, np.ndarray]:
    """Return each target's variance over conventional ZNE's, and each observable's part in that.

    It is that of all observables together, unless the shot noise alone of one is further beyond the tolerance.
    """
    zne, estimates = [], fit.posterior.at(_cells(arrivals, fit.frame)[1])
    for call, points, _, _ in arrivals:
        targets, noise = fit.frame.places(call.family, points, np.zeros(1)), fit.unit_variances(call.family)
        factors = fit.frame.places(call.family, points[:1], call.family.factors).factors
        zne.append(fit.posterior.zne_errors(targets, factors, noise / call.query.shots))
    allowed = np.column_stack([levelled(own) for own in np.vstack(zne).T])
    # A site behind a poor coupler would outweigh all others, so none counts for more than twice the usual error.
    # What is beyond twice the shot noise is the extrapolation's own error, which ZNE has too and shots do not mend.
    sizes = allowed.mean(axis=0) / fit.widest_variances
    weights = 1 / np.maximum(sizes, 4 * np.median(sizes)) / fit.widest_variances
    own, usual = np.minimum(estimates.variances, 4 * estimates.noise) * weights, allowed * weights
    together, ratios = own.sum(axis=1) / usual.sum(axis=1), estimates.noise / allowed / TOLERANCE
    if ratios[:, worst := ratios.mean(axis=0).argmax()].mean() > together.mean():
        return ratios[:, worst], np.arange(own.shape[1]) == worst
    return together, own.sum(axis=0)


def _top_up(
    fit: SeriesFit, arrivals: list[_Arrival], lags: np.ndarray, burdens: np.ndarray, is_new: list[bool]
) -> list[np.ndarray]:
    """Return the shots that bring the targets to conventional ZNE's accuracy. A new depth always gets some."""
    posterior, (cells, targets), old = fit.posterior, _cells(arrivals, fit.frame), len(fit.shots)
    rows, places = posterior.rows, Places.joined(posterior.rows.places, cells)
    own_units = [
        np.tile((fit.unit_variances(a.call.family) / rows.scales).mean(axis=1), len(a.points)) for a in arrivals
    ]
    _, first, which = np.unique(np.column_stack(places), axis=0, return_index=True, return_inverse=True)
    units, have = (
        np.concatenate([rows.profile * fit.shots, *own_units])[first],
        np.bincount(which[:old], fit.shots, len(first)),
    )
    # Three observables stand for all: each for a third of the variance, from the steadiest to the one that moves most.
    strengths = posterior.amplitudes**2 / rows.scales
    order = np.argsort(strengths, kind="stable")
    chosen = order[np.searchsorted(np.cumsum(burdens[order]), burdens.sum() * np.array([1, 3, 5]) / 6)]
    kinds = [(posterior.kernels[column], units / strengths[column]) for column in np.unique(chosen)]
    free = np.isin(np.arange(len(first)), which[old:][_worth_a_circuit(arrivals)])
    most = max(sum(map(_left_of_own_price, arrivals)), 0)
    shots = cheapest_shots(kinds, places.take(first), have, free, targets, 1 / AIM / lags, most)[which[old:]]
    # One job holds these if they are multiples of one unit, and not many more circuits than there are cells.
    unit = max(2 ** np.ceil(np.log2(max(shots.sum(), 1) / (SPARE_CIRCUITS + 2 * len(shots)))), LEAST_UNIT)
    found = _split(shots, arrivals)
    counts = np.diff(np.round(np.vstack(found).cumsum(axis=0) / unit), axis=0, prepend=0)
    found = np.split(unit * counts, np.cumsum([len(own) for own in found])[:-1])
    for own, arrival in (pair for pair, new in zip(zip(found, arrivals, strict=True), is_new, strict=True) if new):
        least = arrival.call.query.shots / LEADING / np.sqrt(len(own)) / arrival.call.family.factors
        own[:] = np.maximum(own, np.maximum(least, LEAST_UNIT))
    return found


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
