"""Work of several rounds. It stays where it is if a round fails, so that it can go on without paying again."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from itertools import islice
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from ..errors import PointsRefused
from ..worker import Pausable, Sequel
from .ledger import Account
from .needs import Need, Steps, Wait

T = TypeVar("T")

_SIDE_BY_SIDE = {True: 256, False: 4096}
"""A plan holds this many families at most, or fewer with a store: each locks a file, and 1,024 is a usual limit."""
_AGAIN = object()
"""This is the reply to a need that has to wait for the next round."""


class Ask(NamedTuple):
    """The ``needs`` of one round, each with who pays for it. ``accounts`` also has those that are yet to ask.

    It is the ``only`` round of its call if the user has asked for that, and may end the program once it is out.
    """

    needs: list[tuple[Need, Account]]
    sequel: Sequel
    accounts: list[Account]
    only: bool


Rounds = Generator[Ask, list[Any], T]
"""Work that yields each of its rounds, is sent a reply for each need, and returns a ``T``."""


class Measurer(Protocol):
    def run(self, ask: Ask) -> Pausable[list[Any]]: ...

    def is_refusal(self, error: Exception) -> bool: ...


def side_by_side(
    tasks: Sequence[tuple[Steps[T], Account]],
    sequel: Sequel = Sequel.NONE,
    *,
    stored: bool = False,
    one_round: bool = False,
) -> Rounds[list[T]]:
    """Advance the tasks together. In each round, whatever they all need becomes one plan.

    ``sequel`` says whether the caller has more to measure afterwards. A reply that is an error is raised in its task.
    """
    if one_round and len(tasks) > _SIDE_BY_SIDE[stored]:
        raise ValueError(
            f"A call of one round can hold {_SIDE_BY_SIDE[stored]:,} different circuits, got {len(tasks):,}. "
            "Split it into several such calls, which do not wait for each other."
        )
    results: dict[int, T] = {}
    waiting, accounts = iter(range(len(tasks))), [account for _, account in tasks]
    replies: dict[int, Any] = {}
    needs: dict[int, tuple[Need, Account]] = {}
    paused: dict[int, Wait] = {}

    def advance(i: int, reply: Any) -> None:
        steps, account = tasks[i]
        paused.pop(i, None)
        try:
            step = steps.throw(reply) if isinstance(reply, Exception) else steps.send(reply)
        except StopIteration as end:
            results[i] = end.value
            needs.pop(i, None)
            return
        if isinstance(step, Wait):
            paused[i] = step
            needs.pop(i, None)
        else:
            needs[i] = step, account

    with ExitStack() as stack:
        for steps, _ in tasks:
            stack.enter_context(closing(steps))
        while len(results) < len(tasks):
            replies |= dict.fromkeys(islice(waiting, _SIDE_BY_SIDE[stored] - len(replies) - len(paused)))
            while True:
                for i, reply in replies.items():
                    if reply is not _AGAIN:
                        advance(i, reply)
                replies = dict.fromkeys(i for i, pause in paused.items() if pause.ready() or not needs)
                if not replies:
                    break
            more = Sequel.SURE if len(results) + len(needs) + len(paused) < len(tasks) else sequel
            ask = Ask(list(needs.values()), more, accounts, one_round)
            replies = dict(zip(needs, (yield ask), strict=True)) if needs else {}
    return [results[i] for i in range(len(tasks))]


class Work(Generic[T]):
    """A resumable sequence of rounds, which remembers the round that it is waiting for."""

    def __init__(self, rounds: Rounds[T]) -> None:
        self._rounds = rounds
        self._ask: Ask | None = None

    @property
    def can_go_on(self) -> bool:
        """Whether it has stopped at a round that failed, and not at an error of its own."""
        return self._ask is not None

    def close(self) -> None:
        self._ask = None
        self._rounds.close()

    def advance(self, measurer: Measurer | None) -> Pausable[T]:
        """Run the work to its end, from its start or from the round that failed, and return its result."""
        while True:
            replies: Any = None if self._ask is None else (yield from _replies(self._ask, measurer))
            self._ask = None
            try:
                self._ask = self._rounds.send(replies)
            except StopIteration as end:
                return end.value
            except PointsRefused as refusal:  # nobody had another way, so the caller gets the device's own error
                raise refusal.args[0] from None


def _replies(ask: Ask, measurer: Measurer | None) -> Pausable[list[Any]]:
    """Run one round and return its replies. If the device refuses it, those that chose points of their own are told."""
    if measurer is None:
        raise RuntimeError("A route asked for a measurement, but there is no device.")
    try:
        return (yield from measurer.run(ask))
    except Exception as error:
        chosen = [need.training or need.ahead or need.reference for need, _ in ask.needs]
        if not (measurer.is_refusal(error) and any(chosen)):
            raise
        return [PointsRefused(error) if each else _AGAIN for each in chosen]
