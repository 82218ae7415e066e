"""Finding what a primitive's own mitigation adds to the shots, before anything is planned by its prices."""

from __future__ import annotations

import numpy as np

from ..execution.needs import Expectations, Steps
from ..paulis import Term, group_terms
from .call import Context

_PROPORTIONAL = 1.5
"""A run of twice the shots must cost this many times as much. Otherwise most of its price is fixed."""


def find_overhead(context: Context, terms: tuple[Term, ...], point: np.ndarray, shots: int) -> Steps[None]:
    """Price the mitigation of the family's circuit, once.

    A primitive that gives no forecast takes two small runs, whose price then stands for all circuits.
    """
    circuit = context.family.preparation.circuit
    if circuit is None or circuit.mitigation is None or circuit.mitigation.priced or not shots:
        return
    mitigation, prices, account, costs = circuit.mitigation, context.device, context.account, []
    for each in (unit := mitigation.unit(shots), 2 * unit):
        run = Expectations(circuit, group_terms(terms)[0].terms, point[None], each, shots, unit=each, covariances=False)
        if prices.forecasts_overhead:
            mitigation.overhead = prices.overhead(run)
        elif each not in prices.priced_runs:
            prices.priced_runs.add(each)
            before = account.charged
            yield run
            prices.note_run(each, (account.charged - before) / prices.circuits(run.terms))
        costs.append(prices.in_units(circuit, 2, each, shots).shots - prices.in_units(circuit, 1, each, shots).shots)
    mitigation.priced, mitigation.splits = True, costs[1] >= _PROPORTIONAL * costs[0]
