"""The 100-qubit Ising ansatz under local noise: FakeFez's own gate errors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from qiskit import transpile
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_szne import SurrogateEstimator
from qiskit_szne.testing import LocalDepolarizingEstimator

from .common import Outcome, Settings, coverage, pooled_mse, pooled_stds, run_all, show
from .workloads import ising

CALLS = 500
MEASURED_POINTS = 40


def run_method(strategy: str, seed: int, qubits: int) -> tuple[Outcome, Outcome]:
    """The method's outcome, and that of its lowest level. Conventional ZNE's cost is scaled up from a few points."""
    problem, backend = ising(qubits), FakeFez()
    # Level 3 finds a line of qubits that avoids the device's broken couplers.
    circuit = transpile(problem.circuit, backend, optimization_level=3, seed_transpiler=0)
    points = np.random.default_rng(seed).uniform(-np.pi, np.pi, (CALLS, 2))[
        : MEASURED_POINTS if strategy == "zne" else None
    ]
    estimator = SurrogateEstimator(LocalDepolarizingEstimator(backend), {"strategy": strategy, "seed": seed})
    data = estimator.run([(circuit, problem.observable.apply_layout(circuit.layout), points)]).result()[0].data
    outcome = Outcome(data.evs - problem.exact(points), data.stds, estimator.usage.shots * CALLS / len(points))
    return outcome, replace(
        outcome, errors=data.evs_noise_factors[:, 0] - problem.exact(points), stds=None, shots=outcome.shots / 3
    )


def main(settings: Settings) -> None:
    qubits = 6 if settings.quick else 100
    results = run_all(run_method, [(strategy, seed, qubits) for strategy in ("auto", "zne") for seed in settings.seeds])
    methods = {"unmitigated": ("zne", 1), "zne": ("zne", 0), "default": ("auto", 0)}
    runs = {
        name: [results[strategy, seed, qubits][which] for seed in settings.seeds]
        for name, (strategy, which) in methods.items()
    }
    rows = []
    for name, outcomes in runs.items():
        shots = np.mean([outcome.shots for outcome in outcomes])
        accuracy = [f"{pooled_mse(outcomes) ** 0.5:.3f}", pooled_stds(outcomes), coverage(outcomes)]
        rows.append([name, f"{shots:,.0f}", f"{runs['zne'][0].shots / shots:.1f}×", *accuracy])
    header = ["method", "shots", "saving", "RMSE", "stds", "within 2 stds"]
    show(f"wide: {qubits} qubits, {CALLS} points, {len(settings.seeds)} seeds", header, rows)
