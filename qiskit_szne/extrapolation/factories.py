"""The ``extrapolator`` option, and Mitiq's factories as its value."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import warn
from .curves import NAMES


def check_extrapolator(extrapolator: Any, factors: Sequence[float]) -> None:
    """Raise unless ``extrapolator`` is known and can work with these noise factors."""
    levels = len(factors)
    rule = f"extrapolator must be one of {', '.join(map(repr, NAMES))} or a Mitiq factory"
    if isinstance(extrapolator, str) and extrapolator not in NAMES:
        raise ValueError(f"{rule}, got {extrapolator!r}.")
    if levels == 1 and extrapolator != "auto":
        raise ValueError(
            f"noise_factors=(1,) leaves nothing to extrapolate, got the extrapolator {name_of(extrapolator)}. "
            "Leave it out, or give more factors."
        )
    if isinstance(extrapolator, str):
        if extrapolator == "quadratic" and levels < 3:
            raise ValueError(f"The quadratic extrapolator needs 3 or more noise_factors, got {levels}.")
        return
    if isinstance(extrapolator, type) or not hasattr(extrapolator, "extrapolate"):
        raise TypeError(f"{rule} such as RichardsonFactory([1, 3, 5]), got {extrapolator!r}.")
    try:
        with warnings.catch_warnings(action="ignore"):
            _reduce(extrapolator, np.array(factors), np.exp(-0.5 * np.array(factors) / factors[-1]))
    except Exception as error:
        raise ValueError(
            f"The extrapolator {name_of(extrapolator)} fails on the {levels} noise_factors {tuple(factors)} "
            f"({error}). Give more or other factors, or another factory."
        ) from error


def warn_of_own_settings(extrapolator: Any, factors: Sequence[float]) -> None:
    """Warn if a factory was set up with other noise factors or its own shots, since only its fit is used."""
    if isinstance(extrapolator, str):
        return
    own = getattr(extrapolator, "_scale_factors", None)
    if own is not None and sorted(map(float, own)) != list(factors):
        unused, fix = f"its own scale factors {tuple(own)}", f"Pass noise_factors={tuple(sorted(own))} to use them"
    elif hasattr(extrapolator, "is_converged"):
        unused, fix = "its adaptive choice of scale factors", "Use an ExpFactory with those factors"
    elif getattr(extrapolator, "_shot_list", None):
        unused, fix = "its shot_list", "Leave that out, and set the precision"
    else:
        return
    warn(
        f"The {name_of(extrapolator)} is applied to equal shots at noise_factors {tuple(factors)}, and not to "
        f"{unused}. {fix}."
    )


def name_of(extrapolator: Any) -> str:
    return extrapolator if isinstance(extrapolator, str) else type(extrapolator).__name__


def _reduce(factory: Any, factors: np.ndarray, values: np.ndarray) -> float:
    # A factory's static `extrapolate` leaves it unchanged; its own settings (order, asymptote) are private.
    settings = dict(getattr(factory, "_options", {}))
    if hasattr(factory, "asymptote"):
        settings.update(asymptote=factory.asymptote, avoid_log=factory.avoid_log)
    return float(factory.extrapolate(factors.tolist(), values.tolist(), **settings))


def apply_factory(factory: Any, factors: np.ndarray, values: np.ndarray, variances: np.ndarray) -> tuple[float, float]:
    """Return a Mitiq factory's result and its variance, from steps of one standard deviation in each level."""
    centre = _reduce(factory, factors, values)
    variance = 0.0
    for step in np.diag(np.sqrt(variances)):
        if step.any():
            variance += sum((_reduce(factory, factors, values + s) - centre) ** 2 for s in (step, -step)) / 2
    if not np.isfinite([centre, variance]).all():
        raise ArithmeticError(f"it returned {centre} ± {variance**0.5}")
    return centre, variance
