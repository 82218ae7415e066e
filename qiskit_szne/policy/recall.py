"""The ways into and out of a family's log of results. Offline, the log answers before any route does."""

from __future__ import annotations

import numpy as np

from ..paulis import all_terms
from .answers import Answer, Answers, Method, Origin
from .call import Call, Pending, Reply
from .family import Family
from .following import can_follow
from .posterior import fit
from .query import Item, Query
from .results_log import LoggedCall


def log(family: Family, query: Query, answers: Answers) -> None:
    """Add the answers to the family's log."""
    items = query.wanted
    cells = np.vstack([np.column_stack([np.full(len(item.rows), i), item.points]) for i, item in enumerate(items)])
    figures, keys = answers.figures(np.concatenate([item.rows for item in items])), [i.observable.key for i in items]
    precision, forms = answers.precision or query.precision, tuple(sorted(answers.forms))
    family.log.add(LoggedCall(precision, answers.factors, forms, keys, query.points, cells, figures))


def recall(call: Call, pending: Pending) -> Reply:
    """Answer the values that a call of this precision or a finer one has returned, as the latest such call did.

    A result has one set of noise factors. Values from before a change of those serve only if no others are asked.
    """
    query, family = call.query, call.family
    calls = [each for each in family.log.at(query.points) if query.targets or each.precision <= query.precision]
    calls.sort(key=lambda each: not query.targets and each.precision != query.precision)
    for factors in dict.fromkeys(tuple(each.factors) for each in calls):
        reply = _from(call, pending, [each for each in calls if tuple(each.factors) == factors])
        if not reply.left.unknown:
            return reply
    return _from(call, pending, [each for each in calls if np.array_equal(each.factors, family.factors)])


def _from(call: Call, pending: Pending, calls: list[LoggedCall]) -> Reply:
    found, left = list[tuple[Item, LoggedCall, np.ndarray]](), []
    for item in pending.unknown:
        for logged in (each for each in calls if len(item.rows)):
            places = logged.find(item.observable.key, call.query.points[item.points])
            if (there := places >= 0).any():
                found.append((item.where(there), logged, logged.figures[places[there]]))
                item = item.where(~there)
        left += [item] * bool(len(item.rows))
    return Reply(restored(call, call.query.points, found), pending._replace(unknown=left))


def restored(call: Call, points: np.ndarray, found: list[tuple[Item, LoggedCall, np.ndarray]]) -> list[Answer]:
    """Return answers with logged figures, for items at ``points``.

    Those that were predicted take the correlations of their errors from the predictor that the family has now.
    """
    family, answers = call.family, []
    observables = list({item.observable.key: item.observable for item, _, _ in found}.values())
    terms, numbers = all_terms(observables), {observable.key: i for i, observable in enumerate(observables)}
    place = {term: i for i, term in enumerate(terms)}
    for item, logged, figures in found:
        answer = Answer.of_figures(item.rows, figures, frozenset(logged.forms), logged.factors)
        methods, parts = np.asarray(answer.method), family.training.holding(item.observable, logged.precision)
        weights = np.zeros((len(logged.factors), len(item.observable.terms)))
        weights[0] = 1
        if family.decay.rows and np.array_equal(logged.factors, family.factors):
            pooled = family.extrapolation(call.options.extrapolator, terms)
            weights[:] = pooled.weights[:, [place[term] for term in item.observable.terms]]
        for method in np.unique(methods).tolist():
            origin = Origin(item.observable, points, item.points, weights, None)
            if method in (Method.GLOBAL, Method.LEVELS) and len(parts) == 1:
                origin = origin._replace(source=parts[0][0].predictor(parts[0][1], np.ones(len(weights), dtype=bool)))
            elif method != Method.ZNE and can_follow(call):
                posterior = fit(family, observables, call.options.extrapolator, call.query.shots)
                origin = origin._replace(source=posterior.predictors[numbers[item.observable.key]])
            answers.append(answer._replace(origin=origin).where(methods == method))
    return answers
