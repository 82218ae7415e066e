"""The workloads of Liao et al.: their figures, our run with their settings, and our default."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qiskit_szne import SurrogateEstimator
from qiskit_szne.testing import GlobalDepolarizingEstimator

from . import workloads
from .common import Outcome, Settings, coverage, pooled_mse, run_all, show
from .workloads import Problem

PAPER = {"noise_factors": (1, 2, 3, 4, 5), "extrapolator": "linear"}
PRINTED = ("paper's settings", "paper's features")
REFERENCE_POINTS = 40


@dataclass(frozen=True)
class Workload:
    """``points`` and ``truncation`` are the paper's training size and Λ; ``quoted`` its saving."""

    make: Callable[[int], Problem]
    device: Callable[[Problem], Any]
    shots: int
    calls: int
    quoted: str
    points: int = 200
    truncation: int = 2
    qubits: int = 100
    hybrid: bool = False


def _global(rate: float, coherent: float = 0.0) -> Callable[[Problem], Any]:
    return lambda problem: GlobalDepolarizingEstimator(problem.circuit, rate, coherent=coherent)


def _hea(hamiltonian: str, **noise: bool) -> Workload:
    return Workload(
        lambda _: workloads.hea6(hamiltonian),
        lambda _: workloads.drawing(**noise),
        shots=40_000,
        calls=500,
        quoted="2.1×",
        qubits=6,
        hybrid=True,
    )


WORKLOADS = {
    "ising100": Workload(workloads.ising, _global(0.05), 10**6, 7500, "37.5×"),
    "ising100 coherent": Workload(workloads.ising, _global(0.05, 0.01), 10**6, 7500, "37.5×"),
    "xy100": Workload(workloads.xy, _global(0.05), 10**6, 7500, "37.5×", truncation=4),
    "xy100 coherent": Workload(workloads.xy, _global(0.05, 0.01), 10**6, 7500, "37.5×", truncation=4),
    "ising6 local DP+TM": Workload(
        lambda _: workloads.ising(6),
        lambda _: workloads.drawing(thermal=True),
        shots=40_000,
        calls=7500,
        quoted="",
        points=20,
        qubits=6,
    ),
    "ghz100": Workload(workloads.ghz, _global(0.1), 20_000, 500, "5×", points=100),
    **{
        f"hea6 {hamiltonian} {name}": _hea(hamiltonian, **noise)
        for hamiltonian in ("ising", "heisenberg")
        for name, noise in (("DP", {}), ("DP+TM", {"thermal": True}), ("DP+TM+CO", {"thermal": True, "coherent": True}))
    },
}


def sized(name: str, quick: bool) -> Workload:
    workload = WORKLOADS[name]
    if not quick:
        return workload
    return replace(workload, calls=20, points=20, qubits=min(workload.qubits, 10), shots=min(workload.shots, 4000))


def test_points(workload: Workload, problem: Problem, seed: int) -> np.ndarray:
    """Uniform over a period; for ``hea6``, those where the noise-free value exceeds 0.5 in size."""
    rng, kept = np.random.default_rng(seed), np.zeros((0, problem.circuit.num_parameters))
    while len(kept) < workload.calls:
        points = rng.uniform(-np.pi, np.pi, (workload.calls, problem.circuit.num_parameters))
        kept = np.vstack([kept, points[np.abs(problem.exact(points)) > 0.5] if workload.hybrid else points])
    return kept[: workload.calls]


def options_for(workload: Workload, method: str, quick: bool) -> dict[str, Any]:
    training = {"points": workload.points, "shots": workload.shots}
    # A threshold that nothing exceeds: the paper's main runs predict every level, unvalidated.
    always = {**PAPER, "training": training, "validation": {"threshold": 1e6, "points": 4}}
    return {
        "default": {},
        "zne": {"strategy": "zne"},
        "paper's settings": always,
        "paper's features": {**always, "surrogate": {"kind": "regression", "truncation": workload.truncation}},
    }[method]


def run_method(name: str, method: str, seed: int, quick: bool) -> Outcome:
    """Where every call is measured, a part of the points gives the error, and the cost is scaled to all."""
    workload = sized(name, quick)
    problem = workload.make(workload.qubits)
    options = {"seed": seed, "default_precision": workload.shots**-0.5, **options_for(workload, method, quick)}
    estimator = SurrogateEstimator(workload.device(problem), options)
    points = test_points(workload, problem, seed)
    trained = estimator.train(problem.circuit, problem.observable)
    if not trained.passed and method != "default":
        points = points[: 4 if quick else REFERENCE_POINTS]
    data = estimator.run([(problem.circuit, problem.observable, points)]).result()[0].data
    shots = trained.shots + (estimator.usage.shots - trained.shots) * workload.calls / len(points)
    return Outcome(data.evs - problem.exact(points), data.stds, shots)


def main(settings: Settings) -> None:
    names = settings.chosen(["ising100 coherent", "ghz100", "hea6 ising DP"] if settings.quick else WORKLOADS)
    tasks: dict[tuple[str, str], list[tuple]] = {}
    for name in names:
        printed = () if WORKLOADS[name].hybrid else PRINTED
        for method in (*printed, "zne", "default"):
            seeds = settings.seeds[:1] if method in printed else settings.seeds
            tasks[name, method] = [(name, method, seed, settings.quick) for seed in seeds]
    results = run_all(run_method, [task for group in tasks.values() for task in group])
    runs, rows = {key: [results[task] for task in group] for key, group in tasks.items()}, []
    for name in names:
        workload, ours = sized(name, settings.quick), runs[name, "default"]
        numerator = workload.calls * 5 * workload.shots * workload.make(workload.qubits).bases
        saving = numerator / np.median([outcome.shots for outcome in ours])
        # ZNE's error is independent from point to point, so its few points per seed are pooled.
        errors = [np.median([outcome.mse for outcome in ours]), pooled_mse(runs[name, "zne"])]
        errors += [runs[name, method][0].mse for method in PRINTED if (name, method) in runs]
        rows.append([name, workload.quoted, f"{saving:,.0f}×", coverage(ours), *(f"{mse:.1e}" for mse in errors)])
    header = ["workload", "quoted saving", "our saving", "within 2 stds", "our MSE", "zne's", *PRINTED]
    show(f"paper: median of {len(settings.seeds)} seeds", header, rows)
