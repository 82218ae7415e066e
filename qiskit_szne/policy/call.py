"""The interface of a route, which is one way of answering values, and what a route is told of its call.

A route is a generator function. It is given the call and the values that are still open. It yields each thing that
it needs measured, is sent the result, and returns its answers with the values that it leaves.
It never sees a device. To add one, write such a function and list it in ``policy/strategies.py``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..execution.ledger import Account, Cost
from ..execution.needs import Steps
from ..execution.prices import Prices
from ..options import SurrogateOptions
from ..surrogates.trained import GlobalSurrogate
from ..worker import Sequel
from .answers import Answer
from .family import Family
from .query import Item, Query, price_of, terms_of

_RESERVE = 1.05
"""This multiple of ZNE's price is kept back from learning, so that the call can still be measured after rounding."""
AT_STAKE = 0.25
"""This share of what a cap would leave conventional ZNE may be spent beyond ZNE's shots. Uneven levels alone save about
half of each later call, so that is won back halfway to the cap even if nothing is learnt."""


@dataclass
class Context:
    """The family, options, prices and account that any work on a family needs. ``prices`` is None offline.

    ``shares_jobs`` says that other families are measured in the same rounds.
    """

    family: Family
    options: SurrogateOptions
    prices: Prices | None
    account: Account
    shares_jobs: bool = field(default=False, kw_only=True)

    @property
    def device(self) -> Prices:
        """The device's prices. Reading them offline raises a ``RuntimeError``."""
        if self.prices is None:
            raise RuntimeError("There is no device.")
        return self.prices


class FailedLevels(NamedTuple):
    """Values of which a surrogate has given the share of its valid levels. ``levels`` marks the others.

    ``weights`` are the surrogate's ``(levels, terms)`` weights of extrapolation.
    """

    item: Item
    levels: np.ndarray
    weights: np.ndarray
    surrogate: GlobalSurrogate


class Pending(NamedTuple):
    """The values that are still open.

    Attributes:
        unknown: Values with no valid global surrogate, or where it is too uncertain.
        outside: Values beyond the bounds of training.
        partial: Values whose valid levels are predicted, and whose others are still to be measured.
    """

    unknown: list[Item]
    outside: list[Item]
    partial: list[FailedLevels]

    @property
    def sequel(self) -> Sequel:
        """Whether more is to be measured once the unknown values have been."""
        return Sequel.SURE if self.outside or self.partial else Sequel.NONE


class Reply(NamedTuple):
    """What a route has answered, and the values that it has ``left``."""

    answers: list[Answer]
    left: Pending


@dataclass
class Call(Context):
    """One query being answered.

    Attributes:
        price: What conventional ZNE would cost for the query.
        limit: The most shots that the call may spend, which under ``"auto"`` keeps the family within twice ZNE's.
        as_before: A function that takes a figure which depends on the caps to the one that the first run had.
    """

    query: Query
    price: Cost
    limit: float = math.inf
    as_before: Callable[[float], float] = float

    @property
    def online(self) -> bool:
        return self.prices is not None and not self.prices.closed

    @property
    def allowance(self) -> float:
        """The shots that may still go to learning."""
        return self.limit - self.account.charged - _RESERVE * self.price.shots

    @property
    def stake(self) -> float:
        """The shots that may still be spent, counting any for the sake of later calls."""
        return min(self.allowance, self._credit - self.account.charged)

    @cached_property
    def _credit(self) -> float:
        """A cap that conventional ZNE fits must do, so spending keeps near ZNE's as the end of the cap comes near."""
        spare, spending = self.device.beyond_zne(self.account, self.family.circuit, self.price), self.family.spending
        return self.as_before(spending.baseline + self.price.shots - spending.spent + AT_STAKE * spare)

    @property
    def ceiling(self) -> float:
        """The most shots that the call may take with its references, apart from readout calibrations.

        A check saves nothing later. So under a cap it may pass ZNE's shots by no more than one call can make up for.
        """
        if self.options.strategy != "auto" or self.query.targets:
            return math.inf
        limit = self.limit - (_RESERVE - 1) * self.price.shots
        spending, circuit, ledger = self.family.spending, self.family.circuit, self.account.ledger
        if self.options.references == "correct" or (ledger.max_shots is None and ledger.max_seconds is None):
            return limit
        calibration = self.device.calibration(circuit, terms_of(self.query.wanted), self.query.shots)
        spare = self.device.beyond_zne(self.account, circuit, self.price.plus(calibration))
        stake = AT_STAKE * min(spare, self.price.shots) if spare < math.inf else spare
        saved = -ledger.overdrawn or max(spending.baseline - spending.spent, 0)
        return min(limit, self.price.shots + saved + stake)

    @property
    def shots_left(self) -> float:
        """The shots that the caps on shots and on time still allow."""
        return self.as_before(self.device.shots_left(self.account, self.family.circuit))

    def affords(self, cost: Cost) -> bool:
        return bool(self.as_before(self.account.affords(cost)))

    def can_afford_twice(self, pending: Pending) -> bool:
        """Return whether the call's limit leaves room to measure the open values twice over."""
        room, items = self.limit - self.account.charged + 1, pending.unknown + pending.outside
        if room >= 2 * self.price.shots:
            return True
        items += [each.item for each in pending.partial]
        return room >= 2 * price_of(self.query, items, self.family, self.prices).shots


Route = Callable[[Call, Pending], Steps[Reply]]
Solver = Callable[[Query], Steps[list[Answer]]]
"""A function that passes a query through the routes."""
