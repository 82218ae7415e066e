"""A device with global depolarising noise, at any width that a matrix product state can hold."""

from __future__ import annotations

import math
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BasePrimitiveJob, DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import Pauli
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveExpectationValue

from ..inputs.observables import read_observables
from ..job import SurrogateJob
from ..paulis import Term, all_terms, letters, positions, support


def _entanglers(circuit: QuantumCircuit) -> int:
    return sum(len(item.qubits) > 1 and item.name != "barrier" for item in circuit.data)


class GlobalDepolarizingEstimator(BaseEstimatorV2):
    """Scales every Pauli term by ``(1 - rate)^λ`` and draws binomial shot noise for each, independently.

    Aer cannot apply this channel to many qubits. So the noise-free value of the circuit that was sent comes
    from Aer's MPS method, and λ is its count of two-qubit gates over that of ``circuit``. Such noise only
    rescales the landscape, which is the easiest case for any surrogate.

    Args:
        circuit: The unfolded circuit, in standard gates on one or two qubits.
        rate: The depolarising probability at λ = 1.
        coherent: In each execution every parameter is off by an amount drawn from ``±coherent × λ``.
        seed: For the shots and the offsets.
    """

    default_precision = 1 / 64
    _draws_terms_independently = True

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

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> BasePrimitiveJob:
        coerced = [EstimatorPub.coerce(pub, self.default_precision if precision is None else precision) for pub in pubs]
        if not all(pub.precision for pub in coerced):
            raise ValueError("precision must be above 0 on a device that takes shots, got 0.")
        rng = self._seed
        with ThreadPoolExecutor(1) as worker:
            return SurrogateJob(lambda _: PrimitiveResult([self._estimate(pub, rng) for pub in coerced]), worker)

    def _estimate(self, pub: EstimatorPub, rng: np.random.Generator) -> PubResult:
        circuit, shots = pub.circuit, math.ceil(1 / pub.precision**2)
        factor = _entanglers(circuit) / self.base_gates
        observables, _ = read_observables(pub.observables, circuit.num_qubits)
        terms = all_terms(observables)
        points = pub.parameter_values.as_array(circuit.parameters).reshape(pub.parameter_values.size, -1)
        points = points + rng.uniform(-1, 1, points.shape) * self.coherent * factor
        damped = np.clip(self._noise_free(circuit, terms, points) * (1 - self.rate) ** factor, -1, 1)
        means = 2 * rng.binomial(shots, (1 + damped) / 2) / shots - 1
        table = np.empty((2, len(points), len(observables)))
        for i, observable in enumerate(observables):
            own = means[:, positions(observable.terms, terms)]
            table[0, :, i] = own @ observable.coeffs + observable.constant
            table[1, :, i] = np.sqrt((1 - own**2) @ observable.coeffs**2 / shots)
        point_of = np.arange(len(points)).reshape(pub.parameter_values.shape)
        evs, stds = table[:, point_of, np.arange(len(observables)).reshape(pub.observables.shape)]
        data = DataBin(evs=np.asarray(evs), stds=np.asarray(stds), shape=pub.shape)
        return PubResult(data, {"target_precision": pub.precision, "shots": shots})

    def _noise_free(self, circuit: QuantumCircuit, terms: tuple[Term, ...], points: np.ndarray) -> np.ndarray:
        """``(points, terms)``."""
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
