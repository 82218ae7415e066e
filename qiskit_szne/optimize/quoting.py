"""The price of a minimisation before it is made."""

from __future__ import annotations

from collections.abc import Callable

from ..engine.engine import Engine
from ..engine.quoting import quote_of, runtime_default
from ..engine.rehearsal import Rehearsal
from ..execution.ledger import Cost, with_shots
from ..options import shots_for
from ..policy.query import zne_size
from ..reports import Quote
from .descent import Descent
from .exploration import Exploration
from .fresh import FreshEstimate
from .planning import ROUNDS
from .probes import Search
from .problem import Problem
from .run import Minimization

_NOTE = "The rivals' figures are for one value. An optimiser would ask them for many."


def quote_minimum(real: Engine, read: Callable[[Engine], Problem]) -> Quote:
    """Return what the problem that ``read`` gives would take. The most is its budget."""
    engine = Rehearsal(real).engine
    if not (problem := read(engine)).observable.terms:
        return quote_of([Cost()] * 3, Cost(), Cost())
    run = Minimization.of(engine, problem)
    context, setup = run.context(), run.setup
    prices, final = context.device, FreshEstimate(context, problem, setup.start)
    fixed = prices.calibration(setup.circuit, problem.observable.terms, shots_for(problem.precision))
    fixed = fixed.plus(prices.noise_learning(setup.circuit))
    left = (setup.budget - setup.reserve(context)) / setup.markup
    rounds = [] if run.progress.ended else _likely_rounds(run.first_search(context, round(setup.markup * left)), left)
    circuits, unit = ROUNDS * len(setup.circuit.factors), max(setup.objective.least_unit, round(left / ROUNDS**2))
    like, slowest = (
        prices.in_units(setup.circuit, circuits, each, shots_for(problem.precision))
        for each in (unit, setup.objective.least_unit)
    )
    least, most = final.shots()
    expected = min(
        fixed.shots + (least + most) / 2 + final.references().budget(least) + setup.markup * sum(rounds), setup.budget
    )
    costs = (like, least / 2, 1), (like, expected, len(rounds) + 2), (slowest, setup.budget, ROUNDS + 5)
    size = zne_size(final.query, final.query.wanted, context.family, prices)
    zne = prices.of_sizes(size).plus(fixed._replace(jobs=0))
    default = runtime_default(prices, [(context.family, size)])
    return quote_of([with_shots(*each) for each in costs], zne, default, _NOTE)


def _likely_rounds(search: Search, left: float) -> list[float]:
    """Return the shots of each round. Without a given budget a descent is expected to stop halfway."""
    if isinstance(search, Exploration):
        return search.likely_rounds(left)
    count = search.rounds if isinstance(search, Descent) else ROUNDS
    return [left / count / (2 if search.pace.thrifty else 1)] * count
