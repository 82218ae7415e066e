"""The one loop: fit the table, buy what the targets lack, check the fresh rows against the fit, and keep them.

A *goal* holds the targets and the candidates. That of ``run`` has a call's points and the next ones, that of ``train``
a box, and that of ``minimize`` the slopes at the best point.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..execution.needs import Steps
from ..extrapolation.decay import DecayData
from ..paulis import Observable
from ..shots.table import Batch
from .call import Context
from .posterior import Posterior, fit
from .recording import note_drift


class Purchase(NamedTuple):
    """The rows of one round.

    Attributes:
        tests: Whether they test the rows before them. The first round of any work does, as the device may have drifted.
        decay: What those that were measured in full show of the decay of the last batch's terms.
        instead_of: An earlier batch that was pooled into them.
    """

    batches: Sequence[Batch]
    tests: bool
    decay: DecayData | None = None
    instead_of: Batch | None = None


Goal = Callable[[Posterior], Steps[Purchase | None]]
"""A function that buys the cheapest round which its targets need, or returns None if they need none."""


def acquire(context: Context, observables: Sequence[Observable], shots: int, goal: Goal) -> Steps[None]:
    """Buy rounds until the goal needs no more. ``shots`` are those of conventional ZNE for each circuit."""
    while (yield from buy_round(context, observables, shots, goal)):
        pass


def buy_round(context: Context, observables: Sequence[Observable], shots: int, goal: Goal) -> Steps[Purchase | None]:
    """Take one turn of the loop, and return what was bought."""
    family, extrapolator = context.family, context.options.extrapolator
    if (purchase := (yield from goal(fit(family, observables, extrapolator, shots)))) is None:
        return None
    # Other calls of a batch may have added rows while this one was out.
    if purchase.tests and not family.checks.passes(
        fit(family, observables, extrapolator, shots).check(purchase.batches)
    ):
        note_drift(context, purchase.batches[-1].taken_at)
    if purchase.decay is not None:
        family.decay.add(purchase.batches[-1].terms, purchase.decay)
    family.table.add(*purchase.batches, instead_of=purchase.instead_of)
    return purchase
