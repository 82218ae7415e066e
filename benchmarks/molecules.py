"""LiH along an optimiser's path, and single first calls: what uneven shots give, and what the surrogates add."""

from __future__ import annotations

from unittest import mock

import numpy as np

from qiskit_szne import SurrogateEstimator
from qiskit_szne.policy.strategies import ROUTES

from . import workloads
from .common import Outcome, Settings, costs, coverage, pooled_mse, run_all, show
from .vqe import cobyla, spsa

CASES = {
    "LiH 4q": lambda: workloads.lithium_hydride(4),
    "LiH 8q": lambda: workloads.lithium_hydride(8),
    "Ising chain 6q": lambda: workloads.su2(6, 2),
}
METHODS = ("zne", "zne with uneven shots", "default")
START = 0.1
"""The spread of the first angles about the Hartree-Fock state, and about the size of the optimiser's first steps."""


def estimator_for(method: str, seed: int) -> SurrogateEstimator:
    return SurrogateEstimator(workloads.vqe_device(), {"strategy": "zne" if method == "zne" else "auto", "seed": seed})


def path(problem: workloads.Problem, optimiser: str, seed: int, calls: int) -> list[np.ndarray]:
    """The calls of an optimiser that runs on the default estimator. Every method then answers these same points."""
    estimator, asked = estimator_for("default", seed + 1000), list[np.ndarray]()

    def energy(points: np.ndarray) -> np.ndarray:
        asked.append(np.atleast_2d(points).copy())
        return estimator.run([(problem.circuit, problem.observable, points)]).result()[0].data.evs

    start = np.random.default_rng(seed).normal(0, START, problem.circuit.num_parameters)
    if optimiser == "spsa":
        spsa(energy, start, calls, seed)
    else:
        cobyla(energy, start, calls, 3 * START)
    return asked


def answer(problem: workloads.Problem, method: str, seed: int, calls: list[np.ndarray], *, anew: bool) -> Outcome:
    """With ``anew`` every call is the first of a new estimator."""
    estimators = [estimator_for(method, seed * len(calls) + i) for i in range(len(calls) if anew else 1)]
    routes = ROUTES["zne"] if method == METHODS[1] else ROUTES["auto"]
    with mock.patch.dict(ROUTES, auto=routes):
        found = [
            estimators[i * anew].run([(problem.circuit, problem.observable, points)]).result()[0].data
            for i, points in enumerate(calls)
        ]
    evs, stds = np.concatenate([(data.evs, data.stds) for data in found], axis=1)
    usage = [(e.usage.shots, e.usage.circuits, e.usage.jobs, e.usage.qpu_seconds) for e in estimators]
    *cost, seconds = np.mean(usage, axis=0)
    return Outcome(evs - problem.exact(np.concatenate(calls)), stds, *cost, seconds=seconds)


def run_case(name: str, optimiser: str, seed: int, calls: int) -> list[Outcome]:
    problem, anew = CASES[name](), optimiser == "first call"
    if anew:
        spread = START if name.startswith("LiH") else 1.0
        asked = list(np.random.default_rng(seed).normal(0, spread, (calls // 5, 1, problem.circuit.num_parameters)))
    else:
        asked = path(problem, optimiser, seed, calls)
    methods = METHODS[::2] if anew else METHODS  # a first call has no surrogate to turn off
    return [answer(problem, method, seed, asked, anew=anew) for method in methods]


def main(settings: Settings) -> None:
    cases = [(name, optimiser) for name in list(CASES)[:2] for optimiser in ("cobyla", "spsa")]
    cases += [(name, "first call") for name in CASES]
    cases = [case for case in cases[: 1 if settings.quick else None] if settings.only in " ".join(case)]
    calls = 15 if settings.quick else 200
    results = run_all(run_case, [(*case, seed, calls) for case in cases for seed in settings.seeds])
    rows = []
    for case in cases:
        runs = list(zip(*(results[*case, seed, calls] for seed in settings.seeds), strict=True))
        spent = [np.mean([(outcome.shots, outcome.seconds) for outcome in outcomes], axis=0) for outcomes in runs]
        savings = [f"{ratio:.1f}×" for ratio in spent[0] / spent[-1]]
        uneven = f"{spent[0][0] / spent[1][0]:.1f}×"
        jobs = " / ".join(costs(runs[i])[2] for i in (-1, 0))
        errors = " / ".join(f"{1000 * pooled_mse(runs[i]) ** 0.5:.1f}" for i in (-1, 0))
        rows.append([", ".join(case), costs(runs[-1])[0], *savings, uneven, jobs, errors, coverage(runs[-1])])
    header = ["case", "shots", "saving", "in seconds", "by uneven shots alone", "jobs / ZNE's", "RMSE / ZNE's, × 1,000"]
    show(f"molecules: {calls} points, mean of {len(settings.seeds)} seeds", [*header, "within 2 stds"], rows)
