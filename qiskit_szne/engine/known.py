"""A PUB's values as far as they cost no shots, for plots and gradients. They come by the routes of ``run``."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..circuits.expansion import NeedsValues
from ..execution.ledger import Cost
from ..inputs.pubs import Pub
from ..policy.answers import Answers, Method
from ..policy.bias import assessed, term_bias
from ..policy.call import Call, Pending
from ..policy.following import known_answers
from ..policy.training import trained_answers
from ..surrogates.prediction import RidgePredictor
from .engine import Engine
from .pub_groups import PubGroup


class Known(NamedTuple):
    """One observable's zero-noise values, which are NaN where they would have to be measured.

    ``slopes`` is ``(points, parameters)``. It is None unless asked for, and trained ridges hold at all the points.
    """

    values: np.ndarray
    stds: np.ndarray
    slopes: np.ndarray | None

    @classmethod
    def of(cls, engine: Engine, pub: Pub, *, slopes: bool) -> Known | None:
        try:
            family, order = engine.registry.find(pub.circuit)
        except NeedsValues:
            return None
        options, group, (observable,) = engine.options, PubGroup(family, pub.precision), pub.observables
        if options.strategy == "zne" or not isinstance(options.extrapolator, str):
            return None
        group.add(0, pub, pub.points[:, order])
        call = Call(family, options, None, engine.context(family).account, query := group.query(), Cost())
        found, left = trained_answers(call, Pending(query.wanted, [], []), whole=True)
        if not (slopes or found):
            found = known_answers(call, left).answers
        answers = Answers(query.size, family.factors, assessed(family, (), options, found))
        unclipped = answers.values + observable.constant
        missing = (answers.methods == Method.EXACT) & bool(query.wanted)  # A value that no route answered stays EXACT.
        values, stds = np.where(missing, np.nan, group.values(query, answers, options.extrapolator)[:2])
        levels, parts = np.ones(len(family.factors), dtype=bool), family.training.holding(observable, pub.precision)
        if answers.bias.corrected.any() and (fit := term_bias(family, (), checks=False)):
            parts = [(each, replace(own, coeffs=own.coeffs * (1 - fit.of(own)[0].means))) for each, own in parts]
        predictors = [each.predictor(own, levels) for each, own in parts if slopes and not missing.any()]
        ridges = [each for each in predictors if isinstance(each, RidgePredictor)]
        if not slopes or missing.any() or len(ridges) < len(predictors):
            return cls(values, stds, None)
        total = sum((ridge.gradient(query.points) for ridge in ridges), np.zeros(query.points.shape))
        return cls(values, stds, total[:, np.argsort(order)] * (values == unclipped)[:, None])
