"""Calls that ended before their caller had the result, kept so that the same call again pays only for the rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from ..execution.cancellation import Cancellation
from ..execution.ledger import Account
from ..execution.work import Work
from ..policy.answers import Answers
from ..policy.family import Family
from ..policy.query import Query
from ..seeding import digest

Queries = Sequence[tuple[Family, Query]]
Answered = list[tuple[Answers, int]]
"""Each query's answers, and the shots that were run for it."""

KEPT = 8
"""At most this many unfinished calls, or minimisations, are kept, because each may hold some tens of MB."""


@dataclass(eq=False)
class Attempt:
    """The work of one call, with what is needed to resume it.

    Attributes:
        unclaimed: The answers and their job's cancellation, if they came after a Ctrl-C or a ``cancel``.
        circuits: The folded circuits of its families when it stopped. It can go on only with the same ones.
    """

    work: Work[Answered]
    accounts: list[Account]
    unclaimed: tuple[Answered, Cancellation] | None = None
    circuits: list[object] = field(default_factory=list)


class Unfinished:
    def __init__(self) -> None:
        self._attempts: dict[str, Attempt] = {}

    def keep(self, queries: Queries, attempt: Attempt) -> None:
        """Keep an attempt for a retry, unless it has paid nothing: a new one may plan better under a higher cap."""
        if not any(account.charged for account in attempt.accounts):
            attempt.work.close()
        elif attempt.work.can_go_on or attempt.unclaimed:
            attempt.circuits = _circuits(queries)
            for account in attempt.accounts:
                account.ledger.reserving.pop(account, None)
            if self._attempts.setdefault(_key(queries), attempt) is not attempt:
                attempt.work.close()
            if len(self._attempts) > KEPT:
                self._attempts.pop(next(iter(self._attempts))).work.close()

    def take(self, queries: Queries) -> Attempt | None:
        """Remove and return the attempt at these very queries, or None if there is none that still holds."""
        if not self._attempts or (attempt := self._attempts.pop(_key(queries), None)) is None:
            return None
        claimed = attempt.unclaimed is not None and attempt.unclaimed[1].delivered
        if claimed or attempt.circuits != _circuits(queries):
            attempt.work.close()
            return None
        return attempt


def _circuits(queries: Queries) -> list[object]:
    return [family.preparation.circuit for family, _ in queries]


def _key(queries: Queries) -> str:
    parts: list[object] = []
    for family, query in queries:
        parts += [family.key, query.precision, query.points, query.one_round, *query.targets.values()]
        parts += [part for item in query.items for part in (item.observable.key, item.points, item.rows)]
    return digest(*parts)
