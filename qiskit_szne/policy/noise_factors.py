"""Choosing a family's noise factors, where the user left them open: from the device's errors, then from data."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from ..circuits.folded import method_for
from ..extrapolation.decay import DecayData, pooled_rates
from ..extrapolation.noise_factors import ODD, factors_for, mismatched
from ..extrapolation.significance import ALARM, surprise
from ..paulis import Term
from .call import Context

logger = logging.getLogger(__name__)

_MOST_CHANGES = 3
"""Data change the factors at most this often. Each change clears the table, so an optimiser that wanders
between rates must not cause changes for ever."""


class Refolded(Exception):
    """The noise factors have changed in the middle of some work, which has to begin again."""


def may_tune(context: Context) -> bool:
    """Return whether the factors may change. Paper surrogates, Mitiq factories and anything trained fix them."""
    options, family = context.options, context.family
    open_ = options.strategy != "zne" and not options.has_noise_factors and isinstance(options.extrapolator, str)
    usable = family.preparation.circuit is not None and family.circuit.entanglers > 0
    alone = family.spending.open_calls <= 1  # another call of a batch may be out with the present factors
    return open_ and usable and alone and options.surrogate.kind == "auto" and not family.training.surrogates


def tune_to_errors(context: Context, terms: tuple[Term, ...]) -> None:
    """Choose the noise factors from the device's listed errors, if the family has not been measured yet."""
    family = context.family
    if not (family.preparation.amplification.rate or family.decay.rows or family.has_learnt):
        _adopt(context, terms, family.circuit.expected_rate(terms))


def tune_to_data(context: Context, terms: tuple[Term, ...], data: DecayData | None = None) -> bool:
    """Suit the noise factors to ``data``, or to the family's recent measurements, and return whether they changed."""
    family, factors = context.family, context.family.factors
    data = family.decay.data(terms, len(factors)) if data is None else data
    signal = np.maximum(data.gram[:, 0, 0] - data.count - 2 * np.sqrt(2 * data.count), 0)
    if surprise(signal.sum()) < ALARM:  # Data with no clear signal say nothing about the rate.
        return False
    rates, stds = pooled_rates(factors, data, family.circuit.expected_rate(terms))
    rate, std = (float(np.average(each, weights=signal)) for each in (rates, stds))
    return tune_to_rate(context, terms, rate, std)


def tune_to_rate(context: Context, terms: tuple[Term, ...], rate: float, std: float) -> bool:
    """Suit the noise factors to a measured rate of decay with error ``std``, and return whether they changed."""
    family = context.family
    off = mismatched(family.factors[-1] - 1, rate - std, rate + std, family.circuit.error_budget.gates_per_term(terms))
    if off and family.preparation.changes < _MOST_CHANGES and _adopt(context, terms, rate):
        family.preparation.changes += 1
        return True
    family.preparation.amplification = replace(family.preparation.amplification, rate=rate)
    return False


def _adopt(context: Context, terms: tuple[Term, ...], rate: float) -> bool:
    family, preparation = context.family, context.family.preparation
    factors = factors_for(rate, family.circuit.error_budget.gates_per_term(terms), family.circuit.entanglers)
    before = preparation.amplification
    preparation.amplification = replace(before, rate=rate)
    if factors == before.factors:
        return False
    method = method_for(family.circuit.prepared.tape, family.circuit.gates, context.options)
    # A global fold puts all of a partial fold at the circuit's end, where noise affects a term least.
    method = "local" if method == "global" and factors != ODD else method
    preparation.refold(
        replace(before, factors=factors, method=method, rotated=factors != ODD, released=False, rate=rate)
    )
    family.forget_recent()
    family.training.runs.clear()
    logger.info("Terms decay at a rate of about %.2f; the noise factors are now %s.", rate, family.factors)
    return True
