"""``efficient_su2(4, reps=2)`` near its optimum on the stand-in device, against Runtime's estimator and Mitiq."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime.executor_estimator import EstimatorV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.optimize import minimize

from qiskit_szne import SurrogateEstimator

from .common import Outcome, Settings, costs, coverage, pooled_mse, rmse_with_error, run_all, show
from .stand_in import stand_in
from .workloads import su2

SHOTS = 4096
SWEEP = (256, 1024, SHOTS, 16384)
PROBLEM = su2(4, 2)
PEER = "Runtime, resilience level 2"
_SWEEP_SEEDS = 2
"""So many seeds serve for the other points of the picture."""

Answer = Callable[[np.ndarray], tuple[float, float]]
"""From a point to its value and standard deviation."""


@cache
def optimum() -> np.ndarray:
    start = np.random.default_rng(0).uniform(-1, 1, PROBLEM.circuit.num_parameters)
    shifts = np.pi / 2 * np.eye(len(start))

    def slopes(x: np.ndarray) -> np.ndarray:
        return (PROBLEM.exact(x + shifts) - PROBLEM.exact(x - shifts)) / 2

    return minimize(PROBLEM.exact, start, jac=slopes, options={"maxiter": 40}).x


def near_optimum(seed: int, count: int) -> np.ndarray:
    return optimum() + np.random.default_rng(seed).normal(0, 0.15, (count, len(optimum())))


@cache
def transpiled() -> QuantumCircuit:
    return transpile(PROBLEM.circuit, FakeManilaV2(), optimization_level=2, seed_transpiler=0)


def _through(estimator: Any, each: int) -> Answer:
    observable = PROBLEM.observable.apply_layout(transpiled().layout)

    def answer(point: np.ndarray) -> tuple[float, float]:
        data = estimator.run([(transpiled(), observable, point)], precision=each**-0.5).result()[0].data
        return float(data.evs), float(data.stds)

    return answer


def _runtime(level: int, session: Any, seed: int, each: int) -> Answer:
    return _through(EstimatorV2(session, {"resilience_level": level}), each)


def _ours(strategy: str, session: Any, seed: int, each: int) -> Answer:
    return _through(SurrogateEstimator(session, {"strategy": strategy, "seed": seed}), each)


def _mitiq(session: Any, seed: int, each: int) -> Answer:
    """Mitiq's global folds and exponential fit, with Runtime's twirling and readout mitigation, in one job a point."""
    from mitiq.zne import inference, scaling

    estimator = EstimatorV2(session, {"resilience_level": 1, "twirling": {"enable_gates": True}})
    layout, factors = transpiled().layout.initial_index_layout(filter_ancillas=True), [1, 3, 5]

    def answer(point: np.ndarray) -> tuple[float, float]:
        folded = [scaling.fold_global(PROBLEM.circuit.assign_parameters(point), factor) for factor in factors]
        native = transpile(folded, estimator.backend(), initial_layout=layout, optimization_level=0)
        pubs = [(circuit, PROBLEM.observable.apply_layout(circuit.layout)) for circuit in native]
        levels = [float(result.data.evs) for result in estimator.run(pubs, precision=each**-0.5).result()]
        return inference.ExpFactory.extrapolate(factors, levels, asymptote=0.0), np.nan

    return answer


METHODS = {
    "Runtime, resilience level 0": partial(_runtime, 0),
    PEER: partial(_runtime, 2),
    "Mitiq on Runtime's level 1": _mitiq,
    "ours, zne": partial(_ours, "zne"),
    "ours, default": partial(_ours, "auto"),
}
DRAWN = {PEER: "#d55e00", "Mitiq on Runtime's level 1": "#e69f00", "ours, zne": "#555555", "ours, default": "#0072b2"}


def run_method(name: str, seed: int, calls: int, each: int) -> Outcome:
    """With ``each`` shots per circuit. The rivals' calls all cost the same, so a quarter is run and the cost scaled."""
    points = near_optimum(seed, calls)[: calls if "ours" in name else max(2, calls // 4)]
    with stand_in(seed) as session:
        evs, stds = np.array(list(map(METHODS[name](session, seed, each), points))).T
    service, scale = session.service, calls / len(points)
    cost = (scale * count for count in (service.shots, service.sets, service.job_count))
    stds = None if np.isnan(stds).all() else stds
    return Outcome(evs - PROBLEM.exact(points), stds, *cost, seconds=scale * service.seconds)


def plot(sweeps: dict[str, list[list[Outcome]]], calls: int, path: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.9), layout="constrained", sharey=True)
    for ax, cost, label in zip(axes, ("shots", "seconds"), ("shots", "QPU seconds"), strict=True):
        for name, sweep in sweeps.items():
            spent = [np.mean([getattr(outcome, cost) for outcome in outcomes]) for outcomes in sweep]
            ax.loglog(spent, [pooled_mse(outcomes) ** 0.5 for outcomes in sweep], "o-", color=DRAWN[name], label=name)
        ax.set_xlabel(f"{label} for {calls} calls")
        ax.grid(alpha=0.25)
    axes[0].set_ylabel("error of the energy (RMSE)")
    axes[0].set_yticks(ticks := [0.03, 0.05, 0.1, 0.2, 0.3], map(str, ticks))
    axes[0].set_yticks([], minor=True)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle("A 24-parameter ansatz on a simulated, drifting ibmq_manila; lower left is better")
    figure.savefig(path, dpi=90)
    print(f"\nWrote {path}")


def main(settings: Settings) -> None:
    calls, sweep = (2, [SHOTS]) if settings.quick else (200, SWEEP)
    names, tasks = settings.chosen(METHODS), {}
    for name in names:
        for each in sweep if name in DRAWN else [SHOTS]:
            seeds = settings.seeds if each == SHOTS else settings.seeds[:_SWEEP_SEEDS]
            tasks[name, each] = [(name, seed, calls, each) for seed in seeds]
    results = run_all(run_method, [task for group in reversed(tasks.values()) for task in group])
    runs = {key: [results[task] for task in group] for key, group in tasks.items()}
    means = {name: np.mean([(o.shots, o.seconds) for o in runs[name, SHOTS]], axis=0) for name in names}
    peer = means.get(PEER, np.nan)
    rows = [
        [
            name,
            *costs(runs[name, SHOTS]),
            f"{means[name][1]:,.0f}",
            *(f"{saving:.1f}×" for saving in peer / means[name]),
            "{:.3f} ± {:.3f}".format(*rmse_with_error(runs[name, SHOTS])),
            coverage(runs[name, SHOTS]),
        ]
        for name in names
    ]
    header = ["method", "shots", "circuits", "jobs", "QPU s", "saving in shots", "in seconds", "RMSE", "within 2 stds"]
    show(f"device: {calls} calls, mean of {len(settings.seeds)} seeds", header, rows)
    if drawn := [name for name in names if name in DRAWN]:
        plot({name: [runs[name, each] for each in sweep] for name in drawn}, calls, settings.output / "device.png")
