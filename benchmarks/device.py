"""``efficient_su2(4, reps=2)`` near its optimum on ``FakeManilaV2``, against Runtime's estimator and Mitiq."""

from __future__ import annotations

from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BackendEstimatorV2
from qiskit_ibm_runtime import EstimatorV2, Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.optimize import minimize

from qiskit_szne import SurrogateEstimator

from .common import Outcome, Settings, costs, coverage, pooled_mse, run_all, show, usual_seconds
from .workloads import su2

SHOTS = 4096
SWEEP = (256, 1024, SHOTS, 16384)
PROBLEM = su2(4, 2)
PEER = "Runtime, resilience level 2"
PER_SHOT = 262e-6
"""Seconds for every method: the repetition delay, the readout and the mean length of the folded circuits."""


@cache
def optimum() -> np.ndarray:
    start = np.random.default_rng(0).uniform(-1, 1, PROBLEM.circuit.num_parameters)
    shifts = np.pi / 2 * np.eye(len(start))

    def slopes(x: np.ndarray) -> np.ndarray:
        return (PROBLEM.exact(x + shifts) - PROBLEM.exact(x - shifts)) / 2

    return minimize(PROBLEM.exact, start, jac=slopes, options={"maxiter": 40}).x


def _runtime(level: int, isa: QuantumCircuit, points: np.ndarray, seed: int, each: int) -> tuple:
    """Unseeded, since a seed would give every noise factor the same shots. One job holds all the points.

    That spares Runtime a readout calibration per call, which is to its advantage in the count.
    """
    job = EstimatorV2(FakeManilaV2(), {"resilience_level": level}).run(
        [(isa, PROBLEM.observable.apply_layout(isa.layout), points)], precision=each**-0.5
    )
    data = job.result()[0].data
    sets = sum(item.size() for item in job.inputs.items)  # each twirl is a circuit, as it is in our count
    return data.evs, data.stds, job.inputs.shots * sets, sets, 1


def _mitiq(corrected: bool, isa: QuantumCircuit, points: np.ndarray, seed: int, each: int) -> tuple:
    """``execute_with_zne`` at factors 1, 3, 5 with its default extrapolation. It has no readout mitigation.

    If ``corrected``, each term is scaled up by the readout errors that the device lists, which costs no shot.
    """
    from mitiq.zne import execute_with_zne, inference, scaling

    backend, rng, runs = FakeManilaV2(), np.random.default_rng(seed), []
    estimator = BackendEstimatorV2(backend=backend, options={"default_precision": each**-0.5})
    layout, observable = isa.layout.final_index_layout(), PROBLEM.observable.copy()
    if corrected:
        kept = [1 - 2 * backend.target["measure"][qubit,].error for qubit in layout]
        observable.coeffs /= np.where(observable.paulis.x | observable.paulis.z, kept, 1).prod(axis=1)

    def execute(circuit: QuantumCircuit) -> float:
        native = transpile(circuit, backend, initial_layout=layout, optimization_level=0)
        estimator.options.seed_simulator = int(rng.integers(2**31))
        runs.append(native)
        return float(estimator.run([(native, observable.apply_layout(native.layout))]).result()[0].data.evs)

    evs = [
        execute_with_zne(
            PROBLEM.circuit.assign_parameters(point),
            execute,
            factory=inference.RichardsonFactory([1, 3, 5]),
            scale_noise=scaling.fold_global,
        )
        for point in points
    ]
    return np.array(evs), None, len(runs) * PROBLEM.bases * each, len(runs) * PROBLEM.bases, len(runs)


def _ours(strategy: str, session: bool, isa: QuantumCircuit, points: np.ndarray, seed: int, each: int) -> tuple:
    mode = Session(backend=FakeManilaV2()) if session else FakeManilaV2()
    estimator = SurrogateEstimator(mode, {"strategy": strategy, "seed": seed, "default_precision": each**-0.5})
    observable = PROBLEM.observable.apply_layout(isa.layout)
    data = [estimator.run([(isa, observable, point)]).result()[0].data for point in points]
    evs, stds = np.array([(each.evs, each.stds) for each in data]).T
    return evs, stds, estimator.usage.shots, estimator.usage.circuits, estimator.usage.jobs


METHODS = {
    "Runtime, resilience level 0": lambda *args: _runtime(0, *args),
    PEER: lambda *args: _runtime(2, *args),
    "Mitiq": lambda *args: _mitiq(False, *args),
    "Mitiq, readout corrected": lambda *args: _mitiq(True, *args),
    "ours, zne": lambda *args: _ours("zne", False, *args),
    "ours, default": lambda *args: _ours("auto", False, *args),
    "ours, default, in a Session": lambda *args: _ours("auto", True, *args),
}
DRAWN = {PEER: "#d55e00", "Mitiq, readout corrected": "#e69f00", "ours, zne": "#555555", "ours, default": "#0072b2"}


def run_method(name: str, seed: int, calls: int, each: int) -> Outcome:
    """With ``each`` shots per circuit. Where every call costs the same, a fifth is run and the cost scaled up."""
    isa = transpile(PROBLEM.circuit, FakeManilaV2(), optimization_level=1, seed_transpiler=0)
    count = max(2, calls if "default" in name else calls // 5)
    points = optimum() + np.random.default_rng(seed).normal(0, 0.15, (calls, len(optimum())))[:count]
    evs, stds, shots, circuits, jobs = METHODS[name](isa, points, seed, each)
    scale = calls / count
    shots, jobs = shots * scale, jobs * scale if jobs > 1 else calls  # an optimiser sends each point as a job
    seconds = usual_seconds(shots, circuits * scale, jobs, PER_SHOT)
    return Outcome(evs - PROBLEM.exact(points), stds, shots, circuits * scale, jobs, seconds=seconds)


def plot(sweeps: dict[str, list[list[Outcome]]], calls: int, path: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.9), layout="constrained", sharey=True)
    for ax, cost, label in zip(axes, ("shots", "seconds"), ("shots", "QPU seconds (estimated)"), strict=True):
        for name, sweep in sweeps.items():
            spent = [np.mean([getattr(outcome, cost) for outcome in outcomes]) for outcomes in sweep]
            ax.loglog(spent, [pooled_mse(outcomes) ** 0.5 for outcomes in sweep], "o-", color=DRAWN[name], label=name)
        ax.set_xlabel(f"{label} for {calls} calls")
        ax.grid(alpha=0.25)
    axes[0].set_ylabel("error of the energy (RMSE)")
    axes[0].set_yticks(ticks := [0.03, 0.05, 0.1, 0.2, 0.3], map(str, ticks))
    axes[0].set_yticks([], minor=True)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle("A 24-parameter ansatz under the noise of ibmq_manila (simulated); lower left is better")
    figure.savefig(path, dpi=90)
    print(f"\nWrote {path}")


def main(settings: Settings) -> None:
    calls, sweep = (2, [SHOTS]) if settings.quick else (200, SWEEP)
    names, tasks = settings.chosen(METHODS), {}
    for name in names:
        seeds = settings.seeds[:1] if "Session" in name else settings.seeds  # local mode takes a second per call
        for each in sweep if name in DRAWN else [SHOTS]:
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
            f"{pooled_mse(runs[name, SHOTS]) ** 0.5:.3f}",
            coverage(runs[name, SHOTS]),
        ]
        for name in names
    ]
    header = ["method", "shots", "circuits", "jobs", "QPU s", "saving in shots", "in seconds", "RMSE", "within 2 stds"]
    show(f"device: {calls} calls, mean of {len(settings.seeds)} seeds", header, rows)
    if drawn := [name for name in names if name in DRAWN]:
        plot({name: [runs[name, each] for each in sweep] for name in drawn}, calls, settings.output / "device.png")
