"""The kernel surrogate of Liao et al. on ``hea6``, at their size: does the hybrid's 2.1× hold?"""

from __future__ import annotations

from typing import Any

import numpy as np

from qiskit_szne import SurrogateEstimator

from .common import Settings, run_all, show
from .paper import PAPER, WORKLOADS, sized, test_points

POINTS, SNAPSHOTS, THRESHOLD = 3000, 500, 0.1
WEIGHTS = np.array([0.8, 0.5, 0.2, -0.1, -0.4])
PAPERS_CHOICE = np.array([False, False, True, True, True])


def run_case(name: str, seed: int, quick: bool) -> list[str]:
    """Both the surrogate's and the measured levels are found at every point, so any hybrid can be formed."""
    workload, size = sized(name, quick), 20 if quick else POINTS
    problem, shots = workload.make(workload.qubits), workload.shots
    tests = test_points(workload, problem, seed)
    held_out = np.random.default_rng(seed + 1).uniform(-np.pi, np.pi, tests.shape)

    def levels(options: dict[str, Any]) -> np.ndarray:
        settings = {"seed": seed, "default_precision": shots**-0.5, **PAPER, **options}
        estimator = SurrogateEstimator(workload.device(problem), settings)
        estimator.train(problem.circuit, problem.observable)
        pub = problem.circuit, problem.observable, np.array([held_out, tests])
        return estimator.run([pub]).result()[0].data.evs_noise_factors

    measured = levels({"strategy": "zne"})
    predicted = levels(
        {
            "surrogate": {"kind": "kernel", "truncation": 2, "bases": SNAPSHOTS},
            "training": {"points": size, "shots": SNAPSHOTS},
            "validation": {"threshold": 1e6, "points": 4},
        }
    )
    errors, exact = np.mean((predicted[0] - measured[0]) ** 2, axis=0), problem.exact(tests)

    def mse(used: np.ndarray) -> str:
        return f"{np.mean((np.where(used, predicted[1], measured[1]) @ WEIGHTS - exact) ** 2):.1e}"

    passed, per_level = errors <= THRESHOLD, len(tests) * shots
    saving = 5 * per_level / (5 * size * SNAPSHOTS + np.sum(~passed) * per_level)
    by_level = [", ".join(f"{each:.2f}" for each in row) for row in (errors, np.mean(measured[0] ** 2, axis=0))]
    return [name, *by_level, f"{saving:.1f}×", mse(passed), mse(PAPERS_CHOICE), mse(np.zeros(5, dtype=bool))]


def main(settings: Settings) -> None:
    names = settings.chosen(name for name, workload in WORKLOADS.items() if workload.hybrid)
    tasks = [(name, settings.seeds[0], settings.quick) for name in (names[:1] if settings.quick else names)]
    header = ["workload", "held-out MSE, λ = 1 to 5", "that of predicting 0", "saving at η = 0.1", "its MSE"]
    header += ["MSE with λ ≥ 3 predicted", "MSE of ZNE"]
    show("kernel: hea6 at the paper's size", header, list(run_all(run_case, tasks).values()))
