"""When a call should pay for training: once it, or the calls before it, cost what training costs."""

from __future__ import annotations

from ..devices.meter import Meter
from ..options import SurrogateOptions
from ..paulis import hash_terms
from .predicting import Remainder
from .query import Item, Query, price_of, terms_of
from .ridge_training import RidgeTrainer
from .schedule import LEAST_CALLS
from .state import Demand, FamilyState
from .studies import TRAINED, find_trainer, is_settled, run_training


def worth_training(state: FamilyState, left: Remainder, precision: float) -> list[Item]:
    """The values that training might come to answer."""
    improvable = [study.trained for study in state.studies if not is_settled(study, precision)]
    return left.unknown + [item for item, found in left.partial if any(t in improvable for t in found.surrogates)]


def demand_for(state: FamilyState, items: list[Item]) -> Demand:
    return state.demands.get(hash_terms(terms_of(items)), Demand)


def consider_training(
    state: FamilyState, meter: Meter, options: SurrogateOptions, query: Query, items: list[Item], allowance: float
) -> str | None:
    """Train within ``allowance`` shots, or return the reason not to."""
    auto, levels, terms = options.strategy == "auto", len(state.factors), terms_of(items)
    demand, price = demand_for(state, items), price_of(query, items, levels, meter).shots
    if auto and max(price, demand.spent) < LEAST_CALLS * len(meter.groups(terms)) * levels * query.shots:
        return "the calls so far have cost less than any training would"
    try:
        trainer = find_trainer(state, meter, options, [item.observable for item in items], query.precision)
        if isinstance(trainer, str):
            return "the global surrogate is not accurate enough here" if trainer == TRAINED else trainer
        expected = trainer.costs()[1].shots
    except ValueError as error:  # settings that only the user can mend; measuring still works
        if not auto:
            raise
        return str(error)
    if auto:
        past: float = demand.spent
        if isinstance(trainer, RidgeTrainer) and not trainer.plan.reliable:
            # A gamble is taken only if as many calls again, at today's rate, would repay it.
            past = min(past, demand.rate * demand.points)
        calibration = meter.cost_to_calibrate(state.ready, trainer.terms, query.shots).shots
        allowance = min(allowance, meter.ledger.left - calibration)
        if expected > min(max(price, past), allowance):
            return f"training would take about {expected:,} shots, more than it would save so far"
    run_training(trainer, allowance)
    demand.spent = 0
    return None
