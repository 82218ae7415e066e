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
    distribution of separate circuits, and are counted as those. Twirled circuits, those with measurements of their
    own, and any that other code sends are run one by one. A state of n active qubits takes 16 × 4ⁿ bytes, which
    suits up to about 12. It is quickest up to 9.

    Args:
        arguments, options: Those of ``AerSimulator``. Its ``from_backend`` works too.

    Raises:
        ValueError: If another ``method`` is given.

    Example:
        >>> from qiskit_szne.testing import DensityMatrixSimulator
        >>> estimator = SurrogateEstimator(DensityMatrixSimulator(noise_model=backend.options.noise_model), {"seed": 1})
        >>> print(estimator.run([(circuit, "XX", [np.pi / 6])]).result()[0].data.evs.round(1))
        0.5
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        if (method := options.setdefault("method", "density_matrix")) != "density_matrix":
            raise ValueError(f"method must be 'density_matrix' here, got {method!r}. Use AerSimulator for another.")
        super().__init__(*arguments, **options)


backend_device.register(DensityMatrixSimulator, lambda backend: StateSamplingDevice)
