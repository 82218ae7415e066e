"""A simulator that works out a circuit's state once, and draws all of its measurement bases from that."""

from __future__ import annotations

from typing import Any

from qiskit_aer import AerSimulator

from ..devices.resolve import backend_device
from .state_sampling import StateSamplingDevice


class DensityMatrixSimulator(AerSimulator):
    """Aer's density-matrix method, made quick for Hamiltonians with many bases and for classical shadows.

    As the mode of a ``SurrogateEstimator`` it simulates each point and noise level once, and draws the shots of
    every basis from that state, with the noise of the basis change and of the readout. The shots follow the
    distribution of separate circuits, and are counted as those. Twirled circuits all differ, so they are run one by
    one, as is any circuit that other code sends.

    It takes ``AerSimulator``'s arguments, and ``from_backend`` works too.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        if (method := options.setdefault("method", "density_matrix")) != "density_matrix":
            raise ValueError(f"method must be 'density_matrix' here, got {method!r}. Use AerSimulator for another.")
        super().__init__(*arguments, **options)


backend_device.register(DensityMatrixSimulator, lambda backend: StateSamplingDevice)
