"""A device with global depolarising noise, at any width that a matrix product state can hold."""

from __future__ import annotations

import math

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveExpectationValue

from ..paulis import Term, letters, support
from .model_device import ModelEstimator


def _entanglers(circuit: QuantumCircuit) -> int:
    return sum(len(item.qubits) > 1 and item.name != "barrier" for item in circuit.data)


class GlobalDepolarizingEstimator(ModelEstimator):
    """An estimator that scales each Pauli term by ``(1 - rate)^λ`` and draws independent binomial shot noise for it.

    Aer cannot apply this channel to many qubits. So the noise-free value of the circuit that was sent comes
    from Aer's MPS method, and λ is its count of two-qubit gates over that of ``circuit``. Such noise only
    rescales the landscape, which is the easiest case for any surrogate.

    Args:
        circuit: The unfolded circuit, in standard gates on one or two qubits.
        rate: The depolarising probability at λ = 1.
        coherent: In each execution every parameter is off by an amount drawn from ``±coherent × λ``.
        seed: The seed for the shots and the offsets.

    Raises:
        ValueError: If the circuit has no two-qubit gates, or a number is out of range.

    Example:
        >>> from qiskit_szne.testing import GlobalDepolarizingEstimator
        >>> device = GlobalDepolarizingEstimator(circuit, rate=0.5, seed=1)
        >>> print(device.run([(circuit, "XX", [np.pi / 2])]).result()[0].data.evs.round(1))
        0.5
    """

    def __init__(
        self, circuit: QuantumCircuit, rate: float = 0.05, *, coherent: float = 0.0, seed: int | None = None
    ) -> None:
        if not _entanglers(circuit):
            raise ValueError("The circuit must have two-qubit gates, as λ is read from their count; it has none.")
        if not 0 <= rate < 1 or not 0 <= coherent < math.inf:
            raise ValueError(f"rate must be in [0, 1) and coherent at least 0, got {rate!r} and {coherent!r}.")
        self.rate, self.coherent = float(rate), float(coherent)
        self.base_gates = float(_entanglers(circuit))
        self._seed = np.random.default_rng(seed)

    def _noisy(
        self, circuit: QuantumCircuit, terms: tuple[Term, ...], points: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        factor = _entanglers(circuit) / self.base_gates
        points = points + rng.uniform(-1, 1, points.shape) * self.coherent * factor
        distinct, which = np.unique(points, axis=0, return_inverse=True) if points.size else (points, slice(None))
        return self._noise_free(circuit, terms, distinct)[which] * (1 - self.rate) ** factor

    def _noise_free(self, circuit: QuantumCircuit, terms: tuple[Term, ...], points: np.ndarray) -> np.ndarray:
        """Return the noise-free expectation values, with shape ``(points, terms)``."""
        if not terms or not len(points):
            return np.zeros((len(points), len(terms)))
        probe = circuit.copy_empty_like()
        for item in circuit.data:
            if item.name != "barrier":
                probe._append(item)
        for i, term in enumerate(terms):
            probe.append(SaveExpectationValue(Pauli(letters(term)[::-1]), label=str(i)), support(term))
        simulator = AerSimulator(method="matrix_product_state")
        result = simulator.run([probe.assign_parameters(point) for point in points], shots=1).result()
        return np.array([[data[str(i)] for i in range(len(terms))] for data in map(result.data, range(len(points)))])
