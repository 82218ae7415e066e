"""Runtime's deprecated estimator, whose mitigation runs on the service."""

from __future__ import annotations

import math

from .runtime import RuntimeEstimatorDevice
from .runtime_settings import DATA_OPTIONS

_CALIBRATION_TWIRLS = 32
"""By default the service calibrates the readout with this many twirls."""
_PEC_OVERHEAD = 100
"""By default the service lets error cancellation multiply the shots by at most this factor."""
_LEARNING = {"max_layers_to_learn": 4, "num_randomizations": 32, "shots_per_randomization": 128}
"""These are the service's defaults for learning the noise of layers, which it does in nine bases at six depths."""


class ServerSideDevice(RuntimeEstimatorDevice):
    """A server-side estimator. PEC and noise learning are priced at their limits, as the service gives no forecast."""

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self._runtime_options or {}
        level = given.get("resilience_level", 1)
        resilience = {"measure_mitigation": level >= 1, "zne_mitigation": level >= 2} | given["resilience"]
        resilience["measure_noise_learning"] = {
            "num_randomizations": _CALIBRATION_TWIRLS,
            **resilience["measure_noise_learning"],
        }
        injects = resilience["zne_mitigation"] and resilience["zne"].get("amplifier") == "pea"
        self._learns = bool(injects or resilience.get("pec_mitigation")) and not resilience.get("layer_noise_model")
        twirling = {"enable_gates": level >= 2, "enable_measure": level >= 1} | given["twirling"]
        twirling["enable_measure"] |= resilience["measure_mitigation"]
        self.settings = {name: given[name] for name in DATA_OPTIONS} | {"twirling": twirling, "resilience": resilience}

    def _randomizations(self, shots: int, reference_shots: int, training: bool) -> tuple[int, int, int]:
        if self.in_local_mode:  # local mode ignores all mitigation
            return 1, shots, 0
        count, each, calibration = super()._randomizations(shots, reference_shots, training)
        if self.settings["resilience"].get("pec_mitigation"):
            count = math.ceil(count * (self.settings["resilience"]["pec"].get("max_overhead") or _PEC_OVERHEAD))
        return count, each, calibration

    @property
    def _levels(self) -> int:
        return 1 if self.in_local_mode else super()._levels

    def job_cost(self, runs: int, shots: int, reference_shots: int, training: bool) -> tuple[int, int]:
        total, circuits = super().job_cost(runs, shots, reference_shots, training)
        if self._learns and not self.in_local_mode:
            given = self.settings["resilience"]["layer_noise_learning"]
            size = math.prod(given.get(name) or usual for name, usual in _LEARNING.items())
            total += 9 * len(given.get("layer_pair_depths", range(6))) * size
        return total, circuits
