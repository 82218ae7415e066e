"""The price of a call before it is made, beside that of its rivals."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from ..errors import SurrogateWarning
from ..execution.ledger import Cost, total_of, with_shots
from ..execution.prices import Prices, price
from ..execution.rounds import MORE_TO_FIT
from ..execution.splitting import Size
from ..inputs.pubs import Pub
from ..policy.answers import Method
from ..policy.family import Family
from ..policy.following import MOST_ROUNDS
from ..policy.query import terms_of
from ..policy.strategies import MOST_OVER_ZNE
from ..policy.targets import MOST_GROWTH
from ..reports import Price, Quote, Range
from ..shots.rule import TOLERANCE
from ..worker import to_the_end
from .calls import PubCall
from .engine import Engine
from .rehearsal import Rehearsal


def quote_call(real: Engine, pubs: list[Pub], *, one_round: bool) -> Quote:
    """Return what a call would take. Where that depends on the values, it is the middle one of three rehearsals."""
    prepared = Rehearsal(real).engine  # The circuits are transpiled once for all.
    PubCall(prepared, pubs, one_round=one_round)
    with warnings.catch_warnings(action="ignore", category=SurrogateWarning):  # They would be about made-up values.
        first = _rehearsed(prepared, pubs, one_round, 0)
        if first.shots.expected <= TOLERANCE * first.shots.least:
            return first
        quotes = [first, *(_rehearsed(prepared, pubs, one_round, seed) for seed in (1, 2))]
    return sorted(quotes, key=lambda quote: quote.shots.expected)[1]


def _rehearsed(real: Engine, pubs: list[Pub], one_round: bool, seed: int) -> Quote:
    """Return the quote of one rehearsal. The first round depends on no result, so it is the least."""
    engine = (rehearsal := Rehearsal(real, seed)).engine
    groups = PubCall(engine, pubs, one_round=one_round).groups
    queries = [(group.family, query) for group in groups if (query := group.query(one_round=one_round)).wanted]
    families = list(dict.fromkeys(family for family, _ in queries))
    for family in families:
        rehearsal.make_up(family, terms_of([item for own, query in queries if own is family for item in query.wanted]))
    is_warm = any(family.table.batches for family in real.registry.all()) and real.options.strategy != "zne"
    saved = sum(max(MOST_OVER_ZNE * each.spending.baseline - each.spending.spent, 0) for each in families)
    found = to_the_end(engine.answer(queries))
    sizes = [
        (family, answers.baseline) for (family, _), (answers, _) in zip(queries, found, strict=True) if answers.baseline
    ]
    learning = total_of(engine.context(family).device.noise_learning(family.circuit) for family in families)
    zne, least, expected, most = engine.ledger.zne.plus(learning), Cost(), Cost(), Cost()
    limit: float = MOST_OVER_ZNE * zne.shots + saved
    if is_warm and not all(np.isin(answers.methods, (Method.EXACT, Method.GLOBAL)).all() for answers, _ in found):
        most = with_shots(zne, limit, MOST_OVER_ZNE * zne.jobs + MOST_ROUNDS)
    if rehearsal.rounds:
        least, expected = rehearsal.rounds[0], total_of(rehearsal.rounds).plus(learning)
        # Rows that the family has already decide the first round, and the rehearsal has made those up too.
        least = Cost() if is_warm else with_shots(least, least.shots / MORE_TO_FIT, least.jobs)
        has_targets, strategy = any(query.targets for _, query in queries), real.options.strategy
        most = with_shots(expected, MORE_TO_FIT * expected.shots, expected.jobs)
        if has_targets or not (one_round or strategy == "zne"):
            if has_targets or strategy == "surrogate":  # No promise bounds these.
                limit = max(limit, MOST_GROWTH * expected.shots)
            most = with_shots(
                expected, max(limit, most.shots), MOST_OVER_ZNE * (expected.jobs + zne.jobs) + MOST_ROUNDS
            )
    return quote_of((least, expected, most), zne, runtime_default(engine.prices, sizes))


def runtime_default(prices: Prices | None, baselines: Sequence[tuple[Family, Size]]) -> Cost:
    """Return what Runtime's default estimator takes: the unfolded circuits, and one circuit's shots for the readout."""
    sizes = [
        size._replace(runs=size.runs // size.levels, levels=1, duration=min(family.circuit.durations, default=0.0))
        for family, size in baselines
    ]
    if not sizes:
        return Cost()
    return price(prices, *sizes, max(sizes, key=lambda size: size.shots)._replace(runs=1, duration=0.0))


def quote_of(costs: Sequence[Cost], zne: Cost, default: Cost, note: str = "") -> Quote:
    """Return the report of the least, the expected and the most of some work."""
    shots, circuits, jobs, seconds = (Range(*row) for row in zip(*costs, strict=True))
    return Quote(shots, circuits, jobs, seconds, Price(*zne), Price(*default), note)
