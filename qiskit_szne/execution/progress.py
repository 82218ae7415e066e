"""The progress bar of work that takes many rounds."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from .ledger import Account

_DELAY = 2
"""The bar appears after this many seconds, because one that flashes by is only a distraction."""


@contextmanager
def progress_bar(title: str, expected: int, account: Account) -> Iterator[tqdm]:
    """Show a bar of the account's shots. It appears after two seconds, and only in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    hidden = {} if watched else {"disable": True}  # an explicit False would override TQDM_DISABLE
    with tqdm(desc=title, total=expected, unit="shot", unit_scale=True, delay=_DELAY, leave=False, **hidden) as bar:

        def advance(shots: int) -> None:
            bar.total = max(bar.total, bar.n + shots)
            bar.update(shots)

        before, account.on_progress = account.on_progress, advance
        try:
            yield bar
        finally:
            account.on_progress = before
