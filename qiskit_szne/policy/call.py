"""The interface of a route.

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
"""Of conventional ZNE's price for a call: kept back, with room for rounding, so that it can still be measured."""


@dataclass
class Context:
    """What any work on a family has at hand. ``prices`` is None offline.

    ``shares_jobs`` says that other families are measured in the same rounds.
    """

    family: Family
    options: SurrogateOptions
    prices: Prices | None
    account: Account
    shares_jobs: bool = field(default=False, kw_only=True)

    @property
    def device(self) -> Prices:
        """The prices, where there must be a device."""
        if self.prices is None:
            raise RuntimeError("There is no device.")
        return self.prices


class Pending(NamedTuple):
    """The values that are still open.

    Attributes:
        unknown: Those with no valid global surrogate, or where it is too uncertain.
        outside: Those beyond the bounds of training.
        partial: Those whose valid levels are predicted, and whose others are still to be measured.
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
        price: What conventional ZNE takes for it.
        limit: The most that the promise on cost lets it spend.
        reason: For the log: why it goes the way it does.
        afterwards: Run once all values are answered.
    """

    query: Query
    answers: Answers
    price: Cost
    limit: float = math.inf
    reason: str = ""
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
        """What the caps leave."""
        return self.device.shots_left(self.account, self.family.circuit)

    def can_afford_twice(self, pending: Pending) -> bool:
        """Whether there is room to measure the open values twice over."""
        room, items = self.limit - self.account.charged + 1, pending.unknown + pending.outside
        if room >= 2 * self.price.shots:
            return True
        items += [item for item, _ in pending.partial]
        return room >= 2 * price_of(self.query, items, self.family, self.prices).shots


Route = Callable[[Call, Pending], Steps[Pending]]
