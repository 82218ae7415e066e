"""Runtime's tree of options with ours beside them, and the frozen options that it stands for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from typing import Any, Literal

from qiskit_ibm_runtime import options_models

from ..devices.runtime_settings import without_unset
from ..options import SurrogateOptions, coerce_options
from ..runtime_options import ThroughRuntime, given_leaves, passed_on, translated


class EstimatorOptions(options_models.EstimatorOptions):
    """Runtime's options, which can be set one by one or with ``update``. A change holds from the next call on.

    Args:
        resilience_level: It is 2 here, so that ZNE is on. At 0 and 1 values are learnt, but not extrapolated.
        strategy, seed, store, max_shots, max_qpu_seconds, max_shots_per_job, max_shots_per_circuit, executor: As in
            :class:`~.SurrogateOptions`. None leaves one at its default.
        noise_factors, extrapolator, amplifier, folding, pea, surrogate, training, validation, readout_mitigation: The
            same.
        target_std: The same. It takes the place of ``default_shots`` and ``default_precision``.

    Raises:
        ValueError: If a name is unknown, or one of Runtime's options is out of range. Ours are checked when used.

    Example:
        >>> from qiskit_szne.runtime import EstimatorOptions
        >>> options = EstimatorOptions(default_shots=1000, max_qpu_seconds=60)
        >>> options.update(twirling={"num_randomizations": 8})
        >>> options.twirling.num_randomizations
        8
    """

    resilience_level: Literal[0, 1, 2] = 2

    strategy: Any = None
    seed: Any = None
    store: Any = None
    max_shots: Any = None
    max_qpu_seconds: Any = None
    max_shots_per_job: Any = None
    max_shots_per_circuit: Any = None
    noise_factors: Any = None
    extrapolator: Any = None
    amplifier: Any = None
    folding: Any = None
    pea: Any = None
    surrogate: Any = None
    training: Any = None
    validation: Any = None
    readout_mitigation: Any = None
    executor: Any = None
    target_std: Any = None


OWN = tuple(name for name in EstimatorOptions.model_fields if name not in options_models.EstimatorOptions.model_fields)


def coerce(options: Any) -> EstimatorOptions:
    """Return the options of ``qiskit_szne.runtime`` from themselves, a dict, Runtime's of either kind, or None."""
    if isinstance(options, EstimatorOptions):
        return options
    if isinstance(options, options_models.EstimatorOptions):
        coerced = EstimatorOptions(**{name: value for name, value in options if name != "resilience_level"})
        coerced.model_fields_set.intersection_update(options.model_fields_set)
        if "resilience_level" in options.model_fields_set:
            coerced.resilience_level = options.resilience_level
        return coerced
    if is_dataclass(options) and not isinstance(options, type) and hasattr(options, "resilience_level"):
        return EstimatorOptions(**_pruned(without_unset(asdict(options))))
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options must be a dict or EstimatorOptions, got {type(options).__name__}.")
    return EstimatorOptions(**(options or {}))


def _pruned(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options of Runtime's older dataclass without its private fields and those that are empty."""
    own = {name: _pruned(value) if isinstance(value, Mapping) else value for name, value in options.items()}
    return {name: value for name, value in own.items() if name[0] != "_" and value not in (None, {})}


def extrapolates(options: EstimatorOptions) -> bool:
    wanted = options.resilience.zne_mitigation
    return bool(options.resilience_level == 2 if wanted is None else wanted)


def frozen(options: EstimatorOptions) -> SurrogateOptions:
    """Return the options of a ``SurrogateEstimator`` that does what these say."""
    leaves = given_leaves(options)
    own = {name: value for name in OWN if (value := getattr(options, name)) is not None}
    if not extrapolates(options):
        leaves = {name: value for name, value in leaves.items() if not name.startswith("resilience.zne.")}
        own = {name: value for name, value in own.items() if name not in ("extrapolator", "amplifier", "pea")}
        own["noise_factors"] = (1,)
    own = translated(leaves, own)
    if options.twirling.enable_gates is None:
        leaves["twirling.enable_gates"] = options.resilience_level == 2 or own.get("amplifier") == "pea"
    if options.simulator.seed_simulator is not None:
        own.setdefault("seed", options.simulator.seed_simulator)
    runtime = ThroughRuntime(passed_on(leaves | {"resilience_level": options.resilience_level}))
    return coerce_options(SurrogateOptions, own | {"runtime": runtime})
