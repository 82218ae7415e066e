"""What to write here, for what users of Runtime's and Qiskit's estimators type."""

from __future__ import annotations

import dis
from numbers import Real
from types import FrameType
from typing import Any

_RUNTIME = (
    "dynamical_decoupling",
    "environment",
    "execution",
    "max_execution_time",
    "resilience",
    "resilience_level",
    "simulator",
)
SETTABLE = ("default_precision", "max_shots", "max_qpu_seconds")


def instead_of(name: str, value: Any) -> str | None:
    """Return what to write for a name that another estimator has and this one does not."""
    if name in ("default_shots", "shots"):
        shots = value if isinstance(value, Real) else "shots"
        return f"Shots are asked for as a precision: estimator.default_precision = {shots} ** -0.5."
    if name in _RUNTIME:
        return f"Runtime's options go under 'runtime': SurrogateEstimator(mode, {{'runtime': {{'{name}': ...}}}})."
    if name in ("backend", "session", "estimator", "sampler"):
        return f"The {name} is the first argument, mode: SurrogateEstimator(mode={name})."
    if name == "update":
        return how_to_set("default_precision", ..., known=True)
    return {"seed_simulator": "Use the option 'seed'.", "precision": "Use the option 'default_precision'."}.get(name)


def how_to_twirl(name: str) -> str:
    """Return what to write in place of an assignment to one of Runtime's twirling options."""
    own = "Gates are twirled by default, and SurrogateEstimator(mode, {'twirling': True}) or False decides it. "
    runtimes = f"SurrogateEstimator(mode, {{'runtime': {{'twirling': {{'{name}': ...}}}}}})"
    return own * (name == "enable_gates") + f"Runtime's options go under 'runtime': {runtimes}."


def sets_attribute_next(frame: FrameType) -> bool:
    """Return whether ``frame`` is about to set an attribute on the value that it is now reading.

    The ``twirling`` option is a plain True, False or None, so the value itself cannot explain such an assignment.
    """
    following = (step for step in dis.get_instructions(frame.f_code) if step.offset > frame.f_lasti)
    return next((step.opname for step in following if step.opname != "EXTENDED_ARG"), None) == "STORE_ATTR"


def how_to_set(name: str, value: Any, known: bool) -> str:
    """Return what to write in place of an assignment to an option, which may be dotted."""
    shown = repr(value) if isinstance(value, Real | str | tuple | list) else "..."
    if name in SETTABLE:
        return f"Write estimator.{name} = {shown}."
    if not known:
        return instead_of(name, value) or "There is no such option."
    for part in reversed(name.split(".")):
        shown = f"{{'{part}': {shown}}}"
    return f"Give it when you make the estimator: SurrogateEstimator(mode, {shown})."
