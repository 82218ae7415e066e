"""The interface of a route, which is one way of answering values, and the state of a call that routes share.

A route is a generator function. It is given the call and the values that are still open. It yields each thing that
it needs measured, is sent the result, writes what it can into ``call.answers``, and returns the values that it leaves.
It never sees a device. To add one, write such a function and list it in ``policy/strategies.py``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from ..execution.ledger import Account, Cost
from ..execution.needs import Steps
from ..execution.prices import Prices
from ..options import SurrogateOptions
from ..surrogates.lookup import SurrogateSet
from ..worker import Sequel
from .family import Family
from .query import Answers, Item, Query, price_of

_RESERVE = 1.05
"""This multiple of ZNE's price is kept back from learning, so that the call can still be measured after rounding."""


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


class Pending(NamedTuple):
    """The values that are still open.

    Attributes:
        unknown: Values with no valid global surrogate, or where it is too uncertain.
        outside: Values beyond the bounds of training.
        partial: Values whose valid levels are predicted, and whose others are still to be measured.
    """

    unknown: list[Item]
    outside: list[Item]
    partial: list[tuple[Item, SurrogateSet]]

    @property
    def sequel(self) -> Sequel:
        """Whether more is to be measured once the unknown values have been."""
        return Sequel.SURE if self.outside or self.partial else Sequel.NONE


@dataclass
class Call(Context):
    """One query being answered.

    Attributes:
        price: What conventional ZNE would cost for the query.
        limit: The most shots that the call may spend, which under ``"auto"`` keeps the family within twice ZNE's.
        reason: Why the call takes the route that it does, for the log.
        invests: Whether its shots go to a ridge surrogate that looks ahead, which is a training of its own.
        afterwards: Callbacks to run once all values are answered.
    """

    query: Query
    answers: Answers
    price: Cost
    limit: float = math.inf
    reason: str = ""
    invests: bool = False
    afterwards: list[Callable[[], None]] = field(default_factory=list)

    @property
    def online(self) -> bool:
        return self.prices is not None and not self.prices.closed

    @property
    def allowance(self) -> float:
        """The shots that may still go to learning."""
        return self.limit - self.account.charged - _RESERVE * self.price.shots

    @property
    def shots_left(self) -> float:
        """The shots that the caps on shots and on time still allow."""
        return self.device.shots_left(self.account, self.family.circuit)

    def can_afford_twice(self, pending: Pending) -> bool:
        """Return whether the call's limit leaves room to measure the open values twice over."""
        room, items = self.limit - self.account.charged + 1, pending.unknown + pending.outside
        if room >= 2 * self.price.shots:
            return True
        items += [item for item, _ in pending.partial]
        return room >= 2 * price_of(self.query, items, self.family, self.prices).shots


Route = Callable[[Call, Pending], Steps[Pending]]
