"""The error of a molecule's ground-state energy per shot, with each term in one basis and in all that measure it."""

from __future__ import annotations

import json
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy.sparse.linalg import eigsh

from qiskit_szne import SurrogateEstimator

from .common import Settings, run_all, show

METHODS = ("one basis a term", "default")
_PRECISION = 1 / 256
"""The precision is so fine that no basis is held at its least shots, as none is in the published figures."""
_SETTLING = 2
"""So many calls show the variances before any is counted."""


class FromState(BaseSamplerV2):
    """A noise-free sampler whose qubits start in ``state``."""

    def __init__(self, state: Statevector, seed: int) -> None:
        self._state, self._rng, self._seen = state, np.random.default_rng(seed), dict[str, np.ndarray]()

    def run(self, pubs: Iterable[Any], *, shots: int | None = None) -> Any:
        result = PrimitiveResult([self._sample(SamplerPub.coerce(pub, shots)) for pub in pubs])
        return SimpleNamespace(result=lambda: result)

    def _sample(self, pub: SamplerPub) -> SamplerPubResult:
        circuit = pub.circuit
        places = [(item.name, circuit.find_bit(item.qubits[0]).index, item.params) for item in circuit.data]
        read = [qubit for name, qubit, _ in places if name == "measure"]
        if (key := repr(places)) not in self._seen:
            self._seen[key] = self._state.evolve(circuit.remove_final_measurements(False)).probabilities(read)
        drawn = self._rng.choice(2 ** len(read), pub.shots, p=self._seen[key])
        bits = BitArray.from_bool_array(drawn[:, None] >> np.arange(len(read)) & 1, order="little")
        return SamplerPubResult(DataBin(**{circuit.cregs[0].name: bits}))


def run_case(name: str, method: str, seed: int, calls: int) -> tuple[float, float]:
    """The error bar scaled to 1,000 shots in all, and the real error over the error bar."""
    terms = json.loads(Path(__file__).with_name("hamiltonians.json").read_text())[name]
    hamiltonian = SparsePauliOp.from_list(terms.items())
    matrix = hamiltonian.to_matrix(sparse=True).real
    (energy,), state = eigsh(matrix, 1, which="SA", v0=np.random.default_rng(0).normal(size=matrix.shape[0]))
    options = {"noise_factors": (1,), "seed": seed}
    estimator = SurrogateEstimator(FromState(Statevector(state[:, 0]), seed), options)
    pub = (QuantumCircuit(hamiltonian.num_qubits), hamiltonian)
    disjoint = mock.patch("qiskit_szne.policy.allocator.overlapping", lambda grouping, sizes: grouping)
    with disjoint if method == METHODS[0] else nullcontext():
        results = [estimator.run([pub], precision=_PRECISION).result()[0] for _ in range(_SETTLING + calls)]
    evs, stds, shots = np.array([(r.data.evs, r.data.stds, r.metadata["shots"]) for r in results[_SETTLING:]]).T
    return float(np.sqrt(np.mean(stds**2 * shots) / 1000)), float(np.sqrt(np.mean(((evs - energy) / stds) ** 2)))


def main(settings: Settings) -> None:
    names, methods = (["LiH"], METHODS[1:]) if settings.quick else (settings.chosen(["water", "LiH"]), METHODS)
    calls = 1 if settings.quick else 10
    results = run_all(run_case, [(name, method, 0, calls) for name in names for method in methods])
    rows = [
        [
            name,
            *(f"{1000 * results[name, m, 0, calls][0]:.0f}" for m in methods),
            f"{results[name, 'default', 0, calls][1]:.2f}",
        ]
        for name in names
    ]
    show(f"bases: mHa at 1,000 shots, from {calls} calls", ["molecule", *methods, "its RMSE / stds"], rows)
