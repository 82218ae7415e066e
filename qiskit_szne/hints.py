"""What to write here, for what users of Runtime's and Qiskit's estimators type."""

from __future__ import annotations

from numbers import Real
from typing import Any

_RUNTIME = (
    "default_shots", "dynamical_decoupling", "environment", "execution", "max_execution_time", "resilience",
    "resilience_level", "simulator", "update",
)  # fmt: skip
SETTABLE = ("default_precision", "max_shots", "max_qpu_seconds")


def instead_of(name: str) -> str | None:
    """Return what to write for a name that another estimator has and this one does not."""
    if name in _RUNTIME:
        return "For Runtime's options, use qiskit_szne.runtime.EstimatorV2."
    if name in ("backend", "session", "estimator", "sampler"):
        return f"The {name} is the first argument, mode: SurrogateEstimator(mode={name})."
    return {
        "seed_simulator": "Use the option 'seed'.",
        "precision": "Use the option 'default_precision'.",
        "shots": "Shots are asked for as a precision: estimator.default_precision = shots ** -0.5.",
    }.get(name)


def how_to_set(name: str, value: Any, known: bool) -> str:
    """Return what to write in place of an assignment to an option, which may be dotted."""
    shown = repr(value) if isinstance(value, Real | str | tuple | list) else "..."
    if name in SETTABLE:
        return f"Write estimator.{name} = {shown}."
    if not known:
        return instead_of(name) or "There is no such option."
    for part in reversed(name.split(".")):
        shown = f"{{'{part}': {shown}}}"
    return f"Give it when you make the estimator: SurrogateEstimator(mode, {shown})."
