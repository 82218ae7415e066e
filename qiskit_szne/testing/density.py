"""A simulator that works out a circuit's state once, and draws all of its measurement bases from that."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveDensityMatrix

_MOST_ENTRIES = 1 << 22
"""Of the density matrices of one simulation: 64 MB."""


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

    def _final_states(
        self, circuit: QuantumCircuit, qubits: Sequence[int], points: np.ndarray, **options: Any
    ) -> Iterator[np.ndarray]:
        """The density matrix of ``qubits`` at each of the ``points``."""
        probe, size = circuit.copy(), max(_MOST_ENTRIES >> 2 * len(qubits), 1)
        probe.append(SaveDensityMatrix(len(qubits)), qubits)
        for start in range(0, len(points), size):
            bound = [probe.assign_parameters(point) for point in points[start : start + size]]
            result = self.run(bound, shots=1, **options).result()
            if not result.success:
                raise RuntimeError(f"The backend's job failed: {result.status}")
            yield from (np.asarray(result.data(i)["density_matrix"]) for i in range(len(bound)))
