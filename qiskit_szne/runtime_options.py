"""What the options of Runtime's estimator mean here: each is passed on, translated to one of ours, or refused."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from .errors import warn
from .options import SurrogateOptions, coerce_options, precision_for

_PASSED_ON = (
    "dynamical_decoupling.", "environment.", "execution.", "experimental", "max_execution_time", "simulator.",
    "twirling.enable_gates", "twirling.enable_measure", "twirling.group", "twirling.num_randomizations",
    "twirling.shots_per_randomization", "twirling.strategy", "resilience.measure_mitigation",
    "resilience.measure_noise_learning.num_randomizations", "resilience.layer_noise_model",
    "resilience.zne_mitigation", "resilience_level",
)  # fmt: skip
"""The options that begin so go to Runtime's Executor, or set up the twirls and calibrations that are sent to it."""
_TRANSLATED = (
    "default_precision", "default_shots",
    "resilience.zne.amplifier", "resilience.zne.extrapolator", "resilience.zne.noise_factors",
)  # fmt: skip
EVALUATION_POINTS = "resilience.zne.extrapolated_noise_factors"
"""This option shapes a field that only the results of ``qiskit_szne.runtime`` have."""

Leaves = dict[str, Any]
"""Options by their dotted names."""


class ThroughRuntime(dict[str, Any]):
    """Runtime's options for a mode that is to run through Runtime whatever kind of backend it is."""


def given_leaves(options: Any) -> Leaves:
    """Return the options of a Runtime model that were set, or changed in place. Raise for any that is refused."""
    found: Leaves = {}
    for name, value, default, was_set in _walk(options, ""):
        if name.startswith((*_PASSED_ON, *_TRANSLATED)):
            found |= {name: value} if was_set or value != default else {}
        elif name == EVALUATION_POINTS:
            found |= {name: value} if value != default else {}
        elif value != default:
            why = "this library does not run PEC" if ".pec" in name else "this release does not know it"
            raise ValueError(
                f"Runtime's option {name}={value!r} cannot be honoured, as {why}. Leave it out, or wrap Runtime's own "
                "estimator: SurrogateEstimator(EstimatorV2(mode, options), {'noise_factors': (1,)})."
            )
    return found


def _walk(model: Any, prefix: str) -> Iterator[tuple[str, Any, Any, bool]]:
    """Yield the name, value and default of each of Runtime's options, and whether it was set."""
    from qiskit_ibm_runtime.options_models import EstimatorOptions

    for name, field in (type(model) if prefix else EstimatorOptions).model_fields.items():
        if hasattr(type(value := getattr(model, name)), "model_fields"):
            yield from _walk(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value, field.get_default(call_default_factory=True), name in model.model_fields_set


def passed_on(leaves: Leaves) -> dict[str, Any]:
    """Return those of the options that are not translated, as nested dicts that share no list with them."""
    nested: dict[str, Any] = {}
    for name, value in leaves.items():
        if name.startswith(_PASSED_ON):
            *groups, last = name.split(".")
            group = nested
            for each in groups:
                group = group.setdefault(each, {})
            group[last] = value.copy() if isinstance(value, list | dict) else value
    return nested


def translated(leaves: Leaves, own: Mapping[str, Any]) -> dict[str, Any]:
    """Return our options ``own`` with those that Runtime's stand for. If both are given, ours hold with a warning."""
    merged = dict(own)
    for theirs, (name, value) in _translations(leaves, own):
        if name not in own:
            merged[name] = value
        elif not _same(name, own[name], value):
            warn(f"The option {name}={own[name]!r} overrides Runtime's {theirs}={leaves[theirs]!r}. Leave one out.")
    return merged


def _same(name: str, own: Any, value: Any) -> bool:
    return bool(
        getattr(coerce_options(SurrogateOptions, {name: own}), name) == getattr(SurrogateOptions(**{name: value}), name)
    )


def _translations(leaves: Leaves, own: Mapping[str, Any]) -> Iterator[tuple[str, tuple[str, Any]]]:
    """Yield each of Runtime's names with the option of ours that it sets."""
    if (shots := leaves.get("default_shots")) == 0:
        raise ValueError("default_shots must be at least 1, got 0. Set it to None to use default_precision.")
    if shots is not None:
        yield "default_shots", ("default_precision", precision_for(shots))
    elif "default_precision" in leaves:
        yield "default_precision", ("default_precision", leaves["default_precision"])
    factors = leaves.get(name := "resilience.zne.noise_factors", "auto")
    if isinstance(factors, str):
        factors = SurrogateOptions.noise_factors
    else:
        yield name, ("noise_factors", tuple(sorted(factors)))
    factors = coerce_options(
        SurrogateOptions, {"noise_factors": own.get("noise_factors", sorted(factors))}
    ).noise_factors
    if (name := "resilience.zne.amplifier") in leaves:
        yield name, _amplifier(leaves[name], factors)
    if (name := "resilience.zne.extrapolator") in leaves:
        yield name, ("extrapolator", _extrapolator(curves_of(leaves[name]), len(factors)))


def _amplifier(name: str, factors: Sequence[float]) -> tuple[str, Any]:
    if name == "pea":
        return "amplifier", "pea"
    if name == "gate_folding":
        return "folding", {"method": "random"}
    if any(factor % 2 != 1 for factor in factors):
        raise ValueError(
            f"resilience.zne.amplifier={name!r} can be honoured only for odd noise factors, got {tuple(factors)}, "
            "since extra folds are spread over the circuit here. Use 'gate_folding'."
        )
    return "folding", {"method": "local"}


def curves_of(extrapolator: str | Sequence[str]) -> tuple[str, ...]:
    return (extrapolator,) if isinstance(extrapolator, str) else tuple(extrapolator)


def degree_of(curve: str) -> int | None:
    """Return the degree of one of Runtime's curves, or None if it is not a polynomial."""
    return 1 if curve == "linear" else int(curve.rpartition("_")[2]) if curve.startswith("polynomial") else None


def _extrapolator(curves: tuple[str, ...], levels: int) -> str:
    """Runtime takes the first curve that fits. A polynomial always does, and for an exponential ``"auto"`` decides."""
    by_degree: dict[int | None, str] = {levels - 1: "richardson", 2: "quadratic", 1: "linear"}
    known = all(curve in ("exponential", "fallback") or (degree_of(curve) or levels) < levels for curve in curves)
    if curves and known and curves[0] == "exponential":
        return "auto" if curves[1:] else "exponential"
    if curves and known and degree_of(curves[0]) in by_degree:
        return by_degree[degree_of(curves[0])]
    raise ValueError(
        f"resilience.zne.extrapolator={curves!r} cannot be honoured with {levels} noise factors. Begin with "
        "'exponential', 'linear', or a polynomial of degree 2 or of one less than the number of factors. Leave out "
        "'double_exponential', and any higher degree."
    )


def with_runtime(options: Any) -> Any:
    """Return the options of a ``SurrogateEstimator`` with those under ``runtime`` translated."""
    own = options.given() if isinstance(options, SurrogateOptions) else options
    if not (isinstance(own, Mapping) and isinstance(runtime := own.get("runtime"), Mapping) and runtime):
        return options
    from qiskit_ibm_runtime.options_models import EstimatorOptions

    leaves = given_leaves(EstimatorOptions(**runtime))
    if EVALUATION_POINTS in leaves:
        raise ValueError(
            f"{EVALUATION_POINTS}={leaves[EVALUATION_POINTS]!r} shapes evs_extrapolated, which the results of a "
            "SurrogateEstimator do not have. Leave it out, or use qiskit_szne.runtime.EstimatorV2."
        )
    return translated(leaves, own)
