"""The options of Runtime's primitives, in one form whichever kind of primitive holds them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from .backends import is_runtime_primitive, is_server_side

DATA_OPTIONS = ("twirling", "dynamical_decoupling", "execution")
"""The groups of options that change what a primitive measures, beside an estimator's resilience."""


def given_options(primitive: Any) -> dict[str, Any] | None:
    """As nested dicts, without noise maps; None if it is not Runtime's."""
    if is_server_side(primitive):
        return _without_unset(asdict(primitive.options))
    if not is_runtime_primitive(primitive):
        return None
    return primitive.options.model_dump(exclude=dict.fromkeys(("resilience", "simulator"), {"layer_noise_model"}))


def _without_unset(options: Mapping[str, Any]) -> dict[str, Any]:
    kept = {
        name: _without_unset(value) if isinstance(value, Mapping) else value
        for name, value in options.items()
        if type(value).__name__ != "UnsetType" and name != "noise_model"
    }
    if "layer_noise_model" in kept:
        kept["layer_noise_model"] = kept["layer_noise_model"] is not None
    return kept


def twirled_shots(shots: int, twirling: Mapping[str, Any]) -> tuple[int, int]:
    """The twirls that Runtime makes of a circuit that is given ``shots``, and the shots of each."""
    if not (twirling.get("enable_gates") or twirling.get("enable_measure")):
        return 1, shots
    from qiskit_ibm_runtime.executor.calculate_twirling_shots import calculate_twirling_shots

    count, each = (twirling.get(name, "auto") for name in ("num_randomizations", "shots_per_randomization"))
    return calculate_twirling_shots(shots, count, each)
