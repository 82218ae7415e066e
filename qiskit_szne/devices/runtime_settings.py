"""The options of Runtime's primitives, in one form whichever kind of primitive holds them."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from .backends import is_runtime_primitive, is_server_side

DATA_OPTIONS = ("twirling", "dynamical_decoupling", "execution")
"""These groups of options change what a primitive measures, as does an estimator's ``resilience``."""

_HASHED: dict[str, Any] = {
    "execution": {"init_qubits": True, "rep_delay": None, "scheduler_timing": False, "stretch_values": False},
    "twirling": {
        "enable_gates": None,
        "enable_measure": None,
        "group": "pauli",
        "num_randomizations": "auto",
        "shots_per_randomization": "auto",
        "strategy": "active-accum",
    },
    "dynamical_decoupling": {
        "enable": False,
        "sequence_type": "XX",
        "extra_slack_distribution": "middle",
        "scheduling_method": "alap",
        "skip_reset_qubits": False,
    },
    "resilience": {
        "measure_mitigation": None,
        "measure_noise_learning": {"num_randomizations": "auto"},
        "pec_mitigation": False,
        "pec": {"max_overhead": 100, "noise_gain": "auto"},
        "zne_mitigation": False,
        "zne": {
            "amplifier": "gate_folding",
            "noise_factors": "auto",
            "extrapolator": ("exponential", "linear"),
            "extrapolated_noise_factors": "auto",
        },
    },
}
"""These options enter a device's signature, and are listed with their defaults in Runtime 0.52. The signature is a key
in users' files, so neither this list nor its order may ever change."""
_HASHED_FOR_SAMPLERS = {
    "dynamical_decoupling": _HASHED["dynamical_decoupling"],
    "execution": _HASHED["execution"] | {"meas_type": "classified"},
    "twirling": _HASHED["twirling"],
}


def hashed_options(options: Any) -> dict[str, Any]:
    """Return a client-side estimator's or sampler's options that change its data, alike in every Runtime release."""
    listed = _HASHED if hasattr(options, "resilience") else _HASHED_FOR_SAMPLERS
    without = {"resilience": {"layer_noise_model"}}
    given, changed = (
        options.model_dump(include=set(listed), exclude=without, exclude_defaults=b) for b in (False, True)
    )
    return _as_listed(listed, given, changed)


def _as_listed(listed: Mapping[str, Any], given: Mapping[str, Any], changed: Mapping[str, Any]) -> dict[str, Any]:
    """Return the ``listed`` options. One that Runtime has dropped keeps its default; a new one counts if changed."""
    found = {}
    for name, default in listed.items():
        nested = isinstance(default, dict)
        found[name] = (
            _as_listed(default, given.get(name, {}), changed.get(name, {})) if nested else given.get(name, default)
        )
    return found | {name: changed[name] for name in sorted(changed.keys() - listed.keys()) if changed[name] != {}}


def without_counts(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options without the numbers of twirls and of their shots, which change no expectation value."""
    return {
        name: without_counts(value) if isinstance(value, Mapping) else value
        for name, value in options.items()
        if name not in ("num_randomizations", "shots_per_randomization")
    }


def with_option(primitive: Any, name: str, value: Any) -> Any:
    """Return a copy of a Runtime primitive with one option changed. The original may be the user's."""
    twin, options = copy.copy(primitive), copy.copy(primitive.options)
    setattr(options, name, value)
    setattr(twin, "_options" if is_server_side(primitive) else "options", options)
    return twin


def given_options(primitive: Any) -> dict[str, Any] | None:
    """Return a primitive's options as nested dicts without noise maps, or None if it is not a Runtime primitive."""
    if is_server_side(primitive):
        return without_unset(asdict(primitive.options))
    if not is_runtime_primitive(primitive):
        return None
    return primitive.options.model_dump(exclude=dict.fromkeys(("resilience", "simulator"), {"layer_noise_model"}))


def without_unset(options: Mapping[str, Any]) -> dict[str, Any]:
    kept = {
        name: without_unset(value) if isinstance(value, Mapping) else value
        for name, value in options.items()
        if type(value).__name__ != "UnsetType" and name != "noise_model"
    }
    if "layer_noise_model" in kept:
        kept["layer_noise_model"] = kept["layer_noise_model"] is not None
    return kept


def twirled_shots(shots: int, twirling: Mapping[str, Any]) -> tuple[int, int]:
    """Return how many twirls Runtime makes of a circuit that is given ``shots``, and the shots of each."""
    if not (twirling.get("enable_gates") or twirling.get("enable_measure")):
        return 1, shots
    from qiskit_ibm_runtime.executor.calculate_twirling_shots import calculate_twirling_shots

    count, each = (twirling.get(name, "auto") for name in ("num_randomizations", "shots_per_randomization"))
    return calculate_twirling_shots(shots, count, each)
