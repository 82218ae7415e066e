"""Error bars of a trained surrogate, on a device whose landscape has a part that the circuit does not foretell."""

from __future__ import annotations

import copy
from collections.abc import Callable
from unittest import mock

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

from qiskit_szne import SurrogateEstimator
from qiskit_szne.paulis import Term, letters, support
from qiskit_szne.surrogates.prediction import RidgePredictor
from qiskit_szne.testing import GlobalDepolarizingEstimator

from .common import Outcome, Settings, coverage, run_all, show
from .statevector import noise_free
from .workloads import amplitudes, ising

_CONTRAST = 0.9
_SIZES = (0.01, 0.02, 0.03, 0.06)
SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "slow wave": lambda angles: np.sin(3 * angles[:, 0] + 1),
    "fast wave": lambda angles: np.sin(5 * angles[:, 0] + 2 * angles[:, -1]),
    "bump": lambda angles: 2 * np.exp(6 * (np.cos(angles[:, 0] - 1) - 1)),
}


def _problem(name: str) -> tuple[QuantumCircuit, SparsePauliOp, int]:
    """The circuit, the observable, and each gate's angle over its parameter."""
    if name == "one angle":
        circuit = QuantumCircuit(2)
        circuit.ry(Parameter("a"), 0)
        circuit.cx(0, 1)
        return circuit, SparsePauliOp("XX"), 1
    problem, slope = {"Ising, 2 angles": (ising(3), 2), "real_amplitudes, 6 angles": (amplitudes(3, 1), 1)}[name]
    return problem.circuit, problem.observable, slope


class DistortedDevice(GlobalDepolarizingEstimator):
    """Each term reads 0.9 × 0.95^λ × (its value + ``extra(points)``)."""

    def __init__(self, circuit: QuantumCircuit, extra: Callable[[np.ndarray], np.ndarray], seed: int) -> None:
        super().__init__(circuit, seed=seed)
        self._circuit, self._extra = circuit, extra
        self._values: dict[Term, Callable[[np.ndarray], np.ndarray]] = {}

    def _noise_free(self, circuit: QuantumCircuit, terms: tuple[Term, ...], points: np.ndarray) -> np.ndarray:
        for term in set(terms) - self._values.keys():
            pauli = SparsePauliOp.from_sparse_list([(letters(term), support(term), 1)], circuit.num_qubits)
            self._values[term] = noise_free(self._circuit, pauli)
        return _CONTRAST * (np.array([self._values[term](points) for term in terms]) + self._extra(points)).T


def with_and_without(name: str, shape: str, size: float, seed: int) -> tuple[Outcome, Outcome]:
    """The answers at 200 points, and the same answers with the residual left out of their error bars.

    The extra part is common to all terms. In their sum it has the amplitude ``size``, beside coefficients of norm 1.
    """
    circuit, observable, slope = _problem(name)
    coeffs = observable.coeffs.real

    def extra(points: np.ndarray) -> np.ndarray:
        return size * np.linalg.norm(coeffs) / coeffs.sum() * SHAPES[shape](slope * points)

    points = np.random.default_rng(seed).uniform(-np.pi, np.pi, (200, circuit.num_parameters))
    truth = _CONTRAST * (noise_free(circuit, observable)(points) + coeffs.sum() * extra(points))

    estimator = SurrogateEstimator(DistortedDevice(circuit, extra, seed), {"seed": seed, "references": "off"})
    estimator.train(circuit, observable)

    def answers(twin: SurrogateEstimator) -> Outcome:
        data = twin.run([(circuit, observable, points)]).result()[0].data
        return Outcome(data.evs - truth, data.stds, twin.usage.shots)

    with mock.patch.object(RidgePredictor, "misfit", property(lambda predictor: predictor.floor)):
        without = answers(copy.deepcopy(estimator))
    return answers(estimator), without


def main(settings: Settings) -> None:
    names = settings.chosen(["one angle", "Ising, 2 angles", "real_amplitudes, 6 angles"][: 1 if settings.quick else 3])
    cases = [("slow wave", 0.0), *((shape, size) for shape in SHAPES for size in _SIZES)]
    found = run_all(
        with_and_without, [(name, *case, seed) for name in names for case in cases for seed in settings.seeds]
    )

    def pooled(name: str, shape: str, size: float) -> list[tuple[Outcome, ...]]:
        return list(zip(*(found[name, shape, size, seed] for seed in settings.seeds), strict=True))[::-1]

    rows = []
    for name in names:
        without, both = (np.mean([each.stds for each in side]) for side in pooled(name, *cases[0]))
        for shape in SHAPES:
            cells = [" → ".join(map(coverage, pooled(name, shape, size))) for size in _SIZES]
            rows.append([name, f"{both / without - 1:.0%}", shape, *cells])
    header = ["circuit", "stds grows with no extra part", "extra part", *map(str, _SIZES)]
    show(f"misfit: within 2 stds, without → with the residual; {len(settings.seeds)} seeds", header, rows)
