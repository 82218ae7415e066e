"""Reading ``target_std``, which has one value or one for each observable."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..options import DEFAULT_PRECISION, SurrogateOptions, check_precision, check_target


def read_goal(options: SurrogateOptions, precision: Any, target_std: Any) -> tuple[float, Any]:
    """Return a call's precision, and its checked ``target_std`` or None. What the call gives overrides the options."""
    if precision is not None and target_std is not None:
        raise ValueError(
            f"target_std takes the place of the precision, but both were given: {target_std!r} and {precision!r}. "
            "Leave one of them out."
        )
    if precision is not None:
        return check_precision(precision), None
    target = options.target_std if target_std is None else check_target(target_std)
    return options.default_precision or DEFAULT_PRECISION * (target is not None), target


def spread_targets(target: Any, counts: Sequence[int]) -> list[np.ndarray]:
    """Return the targets of each PUB, which have so many observables. They are given for all in turn, or for one."""
    flat = np.array(list(_flat(target)))
    if len(flat) == sum(counts):
        return np.split(flat, np.cumsum(counts))[:-1]
    if len(flat) == 1 or set(counts) <= {len(flat)}:
        return [np.broadcast_to(flat, count) for count in counts]
    raise ValueError(
        f"target_std must be one number, or one for each of the {sum(counts)} observable(s) in their order, "
        f"got {len(flat)}."
    )


def _flat(target: Any) -> Iterator[float]:
    if isinstance(target, tuple):
        for each in target:
            yield from _flat(each)
    else:
        yield target
