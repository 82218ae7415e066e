"""The shots that a series of depths buys: a first round, and what its values then lack of ZNE's accuracy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..execution.packing import LEAST_UNIT, SPARE_CIRCUITS
from ..shots.rule import AIM, TOLERANCE, levelled
from ..surrogates.design import LEADING
from ..surrogates.series_design import cheapest_shots
from ..surrogates.series_kernel import Places, SeriesKernel, gaps_between
from .call import Call
from .family import WARM_UP
from .query import Item
from .sampling import AdaptiveSampler
from .series_fit import Frame, SeriesFit, layers_of

_FIRST_EFFORT = 2.0
"""The first round takes the shots of this many values by conventional ZNE, which show how smooth the series is."""


class Arrival(NamedTuple):
    """A query that has bought so many ``rounds``. Its ``items`` count their points among the distinct ``points``."""

    call: Call
    points: np.ndarray
    items: list[Item]
    rounds: int


def _cells(arrivals: list[Arrival], frame: Frame) -> tuple[Places, Places]:
    """Return the places that the arrivals can measure, and their targets at zero noise."""
    cells = (frame.places(each.call.family, each.points, each.call.family.factors) for each in arrivals)
    return Places.joined(*cells), Places.joined(*(frame.places(a.call.family, a.points, np.zeros(1)) for a in arrivals))


def _split(shots: np.ndarray, arrivals: list[Arrival]) -> list[np.ndarray]:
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


def _zne_shots(arrivals: list[Arrival]) -> float:
    return float(sum(len(each.points) * len(each.call.family.factors) * each.call.query.shots for each in arrivals))


def _left_of_own_price(arrival: Arrival) -> float:
    """Return the shots with which a depth would be as accurate as ZNE by itself, less those that it has had."""
    call, points, items, _ = arrival
    share = min(AdaptiveSampler(call, points, items).full().mean(), 1)
    return float(share - call.account.worked / call.price.shots) * _zne_shots([arrival])


def _worth_a_circuit(arrivals: list[Arrival]) -> np.ndarray:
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


def opening(arrivals: list[Arrival], frame: Frame, usual: SeriesKernel) -> list[np.ndarray]:
    """Return the first round, which is the best for the usual kernel and leaves out no level."""
    cells, targets = _cells(arrivals, frame)
    free, count = _worth_a_circuit(arrivals), len(targets.depths)
    total, none = _zne_shots(arrivals) * float(np.clip(_FIRST_EFFORT / count, 1 / LEAST_UNIT, 1 / 4)), 0.0 * free
    shots = cheapest_shots([(usual, none + 4)], cells, none, free, targets, np.full(count, 1e-9), total)
    return _split(np.maximum(shots, LEAST_UNIT * free), arrivals)


def lags_of(fit: SeriesFit, arrivals: list[Arrival]) -> tuple[np.ndarray, np.ndarray]:
    """Return each target's variance over conventional ZNE's, and each observable's part in that.

    It is that of all observables together, unless the shot noise alone of one is further beyond the tolerance.
    """
    zne, estimates = [], fit.posterior.at(wanted := _cells(arrivals, fit.frame)[1])
    for call, points, _, _ in arrivals:
        targets, noise = fit.frame.places(call.family, points, np.zeros(1)), fit.unit_variances(call.family)
        factors = fit.frame.places(call.family, points[:1], call.family.factors).factors
        zne.append(fit.posterior.zne_errors(targets, factors, noise / call.query.shots))
    allowed = np.column_stack([levelled(own) for own in np.vstack(zne).T])
    # A site behind a poor coupler would outweigh all others, so none counts for more than twice the usual error.
    sizes = allowed.mean(axis=0) / fit.widest_variances
    weights = 1 / np.maximum(sizes, 4 * np.median(sizes)) / fit.widest_variances
    # At a measured point, what is beyond twice the shot noise is the extrapolation's error, which shots do not mend.
    is_measured = (gaps_between(wanted, fit.posterior.rows.places).sum(axis=0) == 0).any(axis=1, keepdims=True)
    own = np.minimum(estimates.variances, np.where(is_measured, 4 * estimates.noise, np.inf)) * weights
    usual = allowed * weights
    together, ratios = own.sum(axis=1) / usual.sum(axis=1), estimates.noise / allowed / TOLERANCE
    if ratios[:, worst := ratios.mean(axis=0).argmax()].mean() > together.mean():
        return ratios[:, worst], np.arange(own.shape[1]) == worst
    return together, own.sum(axis=0)


def top_up(
    fit: SeriesFit, arrivals: list[Arrival], lags: np.ndarray, burdens: np.ndarray, is_new: list[bool]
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
