"""Finite differences: a point a tiny step from the last gets the last value, plus the slope times the step.

Shot noise would swamp the difference of two such values. The slope is bought once, by parameter shifts, through the
same routes as any other value.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..execution.needs import Steps
from ..paulis import hash_terms
from ..surrogates.trail import Tangent
from .answers import Answer, Answers, Method
from .bias import assessed
from .call import Call, Solver
from .query import Item, Query, price_of, terms_of
from .recall import restored
from .results_log import LoggedCall
from .shift_rule import shift_rules
from .space import Reach, Space

logger = logging.getLogger(__name__)

TINY = 5e-5
"""A step is tiny up to this size in every parameter. SciPy's finite differences take 10⁻⁸, or 6 × 10⁻⁶ |x| if they are
central. COBYLA, which needs no slopes, stops at about 10⁻⁴."""


class _Anchor(NamedTuple):
    """The ``tangent`` from which some ``followers`` among a query's points are a tiny step.

    It lies at the query's point with the index ``leader``, or at one of an earlier call if that is None.
    """

    tangent: Tangent
    leader: int | None
    followers: np.ndarray

    def moved(self, points: np.ndarray) -> np.ndarray:
        """Return a mask of the parameters that the steps change."""
        return np.asarray((points[self.followers] != self.tangent.centre).any(axis=0))


def answer_by_slopes(call: Call, solve: Solver) -> Steps[list[Answer]]:
    """Answer the call's tiny steps from their tangents, and all else by ``solve``."""
    query, trail = call.query, call.family.trail
    anchors = _anchors(call)
    rules = [_lacking(call, anchor) for anchor in anchors] if anchors else []
    inner, stencils = _with_stencils(query, anchors, rules)
    if not anchors or (len(inner.points) > len(query.points) and not _may_buy(call, inner, anchors)):
        trail.tangent = None
        return (yield from solve(query))
    found = assessed(call.family, query.kin, call.options, (yield from solve(inner))) if inner.wanted else []
    answers, own = Answers(inner.size, call.family.factors, found), []
    if any(anchor.leader is None and not np.array_equal(anchor.tangent.factors, answers.factors) for anchor in anchors):
        trail.tangent = (
            None  # The new points have changed the noise factors, so the last value cannot stand beside them.
        )
        return (yield from solve(query))
    for anchor, rule, rows in zip(anchors, rules, stencils, strict=True):
        trail.tangent = tangent = _completed(query, anchor, rule, rows, answers)
        own += _along(call, tangent, anchor.followers)
    return [answer.where(answer.rows < query.size) for answer in found if answer.rows.min() < query.size] + own


def _anchors(call: Call) -> list[_Anchor]:
    """Return the runs of points that are a tiny step from the point before the run."""
    query, family, points = call.query, call.family, call.query.points
    if not (family.num_parameters and query.precision and call.online) or call.options.strategy == "zne":
        return []
    last = family.trail.tangent or _last_value(call)
    before = np.vstack([points[:1] + 1 if last is None else last.centre, points[:-1]])
    if not (near := np.abs(points - before).max(axis=1) <= 2 * TINY).any():
        return []
    runs: list[tuple[Tangent, int | None, list[int]]] = [] if last is None else [(last, None, [])]
    for index, point in enumerate(points):
        if near[index] and np.abs(point - runs[-1][0].centre).max() <= TINY:
            runs[-1][2].append(index)
        else:
            runs.append((Tangent(point, family.factors), index, []))
    anchors = [_Anchor(tangent, leader, np.array(followers)) for tangent, leader, followers in runs if followers]
    return [each for each in anchors if (each.moved(points).any() or each.tangent.slopes) and _is_rough(call, each)]


def _last_value(call: Call) -> Tangent | None:
    """Return a tangent without slopes at the last point of the family's last call, if that was as precise."""
    query, calls = call.query, call.family.log.calls
    if not calls or not (query.targets or calls[-1].precision <= query.precision):
        return None
    last = calls[-1]
    (places,) = np.nonzero(last.cells[:, 1] == len(last.points) - 1)
    values = {last.observables[last.cells[place, 0]]: last.figures[place] for place in places}
    return Tangent(last.points[-1], last.factors, last.forms, values)


def _is_rough(call: Call, anchor: _Anchor) -> bool:
    """Return whether the centre has a value for all that is asked near it, and no trained surrogate is smooth there."""
    asked, centre = _asked(call.query, anchor), anchor.tangent.centre[None]
    if anchor.leader is None and not all(item.observable.key in anchor.tangent.values for item in asked):
        return False
    if anchor.leader is not None and not all(anchor.leader in item.points for item in asked):
        return False
    if anchor.leader is None:
        return any(Answers.method_of(anchor.tangent.values[item.observable.key]) != Method.GLOBAL for item in asked)
    trained = [call.family.training.holding(item.observable, call.query.precision) for item in asked]
    parts = [each for own in trained for each, _ in own]
    valid = all(each.verdict(call.query.precision).passed.all() and each.domain.contains(centre)[0] for each in parts)
    return not (all(trained) and valid)


def _asked(query: Query, anchor: _Anchor) -> list[Item]:
    return [item for item in query.wanted if np.isin(item.points, anchor.followers).any()]


def _lacking(call: Call, anchor: _Anchor) -> np.ndarray | None:
    """Return the ``(2, parameters, slots)`` offsets and weights of the slopes to buy; None if there is no rule.

    A caller's very first step buys only the slope that it needs. A second shows that a whole gradient is wanted.
    """
    family, tangent, asked = call.family, anchor.tangent, _asked(call.query, anchor)
    slopes = [tangent.slopes.get(item.observable.key, np.full((family.num_parameters, 1), np.nan)) for item in asked]
    unknown, moved = np.isnan([each[:, 0] for each in slopes]).any(axis=0), anchor.moved(call.query.points)
    wanted = unknown & (moved | family.trail.takes_gradients) & (unknown & moved).any()

    def reach() -> tuple[Reach, Space]:
        space = Space.of(family.circuit, np.tile([-np.inf, np.inf], (family.num_parameters, 1)), tangent.centre)
        return Reach.of(family.circuit, terms, space, tangent.centre), space

    terms = terms_of(asked)
    try:
        found = family.training.notes.get(("reach", hash_terms(terms)), reach)
    except ValueError:  # An angle is not defined for all values of its parameters.
        return None
    offsets, weights, _ = shift_rules(found[0], found[1], tangent.centre)
    return np.array([offsets * (weights != 0), np.where(wanted[:, None], weights, np.nan)])


def _with_stencils(
    query: Query, anchors: list[_Anchor], rules: list[np.ndarray | None]
) -> tuple[Query, list[dict[str, np.ndarray]]]:
    """Return the query with the rules' points in place of the followers, and the rows of each observable at those."""
    if any(rule is None for rule in rules):
        anchors.clear()
    followers = np.concatenate([np.zeros(0, dtype=int), *(anchor.followers for anchor in anchors)])
    items = {item.observable.key: item.where(~np.isin(item.points, followers)) for item in query.wanted if anchors}
    points, size, stencils = query.points, query.size, []
    for anchor, rule in zip(anchors, (rule for rule in rules if rule is not None), strict=False):
        parameters, slots = np.nonzero(np.nan_to_num(rule[1]))
        shifted = np.tile(anchor.tangent.centre, (len(slots), 1))
        shifted[np.arange(len(slots)), parameters] += rule[0, parameters, slots]
        stencils.append(rows := dict[str, np.ndarray]())
        for key in (item.observable.key for item in _asked(query, anchor)):
            rows[key], size, item = size + np.arange(len(slots)), size + len(slots), items[key]
            at = np.append(item.points, len(points) + np.arange(len(slots)))
            items[key] = Item(item.observable, at, np.append(item.rows, rows[key]))
        points = np.vstack([points, shifted])
    return replace(query, points=points, items=list(items.values()), size=size), stencils


def _may_buy(call: Call, inner: Query, anchors: list[_Anchor]) -> bool:
    """Return whether the caps hold the slopes. Only steps along the axes, which pay them back, may pass the limit.

    Other steps must be well under ``TINY``, as the last ones of COBYLA are about that size, and want no slope.
    """
    cost, points = price_of(inner, inner.wanted, call.family, call.prices), call.query.points
    steps = np.vstack([np.abs(points[each.followers] - each.tangent.centre) for each in anchors])
    along_axes = bool((np.count_nonzero(steps, axis=1) <= 1).all())
    return call.affords(cost) and (along_axes or (cost.shots <= call.allowance and steps.max() <= TINY / 10))


def _completed(
    query: Query, anchor: _Anchor, rule: np.ndarray | None, rows: dict[str, np.ndarray], answers: Answers
) -> Tangent:
    """Return the anchor's tangent with the values and slopes that the ``answers`` add."""
    tangent, weights = anchor.tangent, np.zeros((0, 0)) if rule is None else rule[1]
    if anchor.leader is not None:
        own = {item.observable.key: item.rows[item.points == anchor.leader] for item in _asked(query, anchor)}
        values = {key: answers.figures(each)[0] for key, each in own.items()}
        tangent = Tangent(tangent.centre, answers.factors, tuple(sorted(answers.forms)), values)
    slopes, (parameters, slots) = dict(tangent.slopes), np.nonzero(np.nan_to_num(weights))
    for key, own_rows in rows.items():
        seen = np.column_stack([answers.values[own_rows], answers.levels[own_rows]])
        found = np.zeros((len(weights), seen.shape[1]))
        np.add.at(found, parameters, weights[parameters, slots, None] * seen)
        slopes[key] = np.where(np.isnan(weights[:, :1]), slopes.get(key, np.nan), found)
    return tangent._replace(slopes=slopes)


def _along(call: Call, tangent: Tangent, followers: np.ndarray) -> list[Answer]:
    """Return the answers at the followers. Their errors are the centre's, as a tiny step adds next to nothing."""
    query, found = call.query, []
    call.family.trail.takes_gradients = True
    nothing = np.zeros((0, 2), dtype=int)
    logged = LoggedCall(query.precision, tangent.factors, tangent.forms, [], query.points[:0], nothing, nothing)
    for item in query.wanted:
        if len((own := item.where(np.isin(item.points, followers))).rows):
            changes = (query.points[own.points] - tangent.centre) @ np.nan_to_num(tangent.slopes[item.observable.key])
            figures = Answers.moved(tangent.values[item.observable.key], changes)
            found.append((own._replace(points=0 * own.points), logged, figures))
    return [
        answer._replace(method=Method.LOCAL, measured=False) for answer in restored(call, tangent.centre[None], found)
    ]
