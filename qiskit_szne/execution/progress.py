"""The progress bars of work that takes many rounds, and of long analyses."""

from __future__ import annotations

import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from tqdm import tqdm

from .ledger import Account

T = TypeVar("T")

_DELAY = 2
"""The bar appears after this many seconds, because one that flashes by is only a distraction."""


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def tracked(items: Collection[T], title: str, unit: str) -> Iterable[T]:
    """Return the items, with a bar for the loop over them. It shows when :func:`progress_bar` would."""
    return tqdm(items, desc=title, unit=unit, delay=_DELAY, leave=False) if _is_watched() else items


@contextmanager
def progress_bar(title: str, expected: int, account: Account) -> Iterator[tqdm]:
    """Show a bar of the account's shots. It appears after two seconds, and only in a terminal or a notebook."""
    hidden: dict[str, Any] = {} if _is_watched() else {"disable": True}  # an explicit False would override TQDM_DISABLE
    with tqdm(desc=title, total=expected, unit="shot", unit_scale=True, delay=_DELAY, leave=False, **hidden) as bar:

        def advance(shots: int) -> None:
            bar.total = max(bar.total, bar.n + shots)
            bar.update(shots)

        before, account.on_progress = account.on_progress, advance
        try:
            yield bar
        finally:
            account.on_progress = before
