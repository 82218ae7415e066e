"""``efficient_su2(4, reps=2)`` near its optimum on ``FakeManilaV2``, against Runtime's estimator and Mitiq."""

from __future__ import annotations

from functools import cache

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


def _runtime(level: int, isa: QuantumCircuit, points: np.ndarray, seed: int) -> tuple:
    """Unseeded, since a seed would give every noise factor the same shots. One job holds all the points.

    That spares Runtime a readout calibration per call, which is to its advantage in the count.
    """
    job = EstimatorV2(FakeManilaV2(), {"resilience_level": level}).run(
        [(isa, PROBLEM.observable.apply_layout(isa.layout), points)], precision=SHOTS**-0.5
    )
    data = job.result()[0].data
    shots = job.inputs.shots * sum(item.size() for item in job.inputs.items)
    return data.evs, data.stds, shots, shots / SHOTS, 1


def _mitiq(isa: QuantumCircuit, points: np.ndarray, seed: int) -> tuple:
    """``execute_with_zne`` at factors 1, 3, 5 with its default extrapolation. It has no readout mitigation."""
    from mitiq.zne import execute_with_zne, inference, scaling

    backend, rng, runs = FakeManilaV2(), np.random.default_rng(seed), []
    estimator = BackendEstimatorV2(backend=backend)
    layout = isa.layout.final_index_layout()

    def execute(circuit: QuantumCircuit) -> float:
        native = transpile(circuit, backend, initial_layout=layout, optimization_level=0)
        estimator.options.seed_simulator = int(rng.integers(2**31))
        runs.append(native)
        return float(estimator.run([(native, PROBLEM.observable.apply_layout(native.layout))]).result()[0].data.evs)

    evs = [
        execute_with_zne(
            PROBLEM.circuit.assign_parameters(point),
            execute,
            factory=inference.RichardsonFactory([1, 3, 5]),
            scale_noise=scaling.fold_global,
        )
        for point in points
    ]
    return np.array(evs), None, len(runs) * PROBLEM.bases * SHOTS, len(runs) * PROBLEM.bases, len(runs)


def _ours(strategy: str, session: bool, isa: QuantumCircuit, points: np.ndarray, seed: int) -> tuple:
    mode = Session(backend=FakeManilaV2()) if session else FakeManilaV2()
    estimator = SurrogateEstimator(mode, {"strategy": strategy, "seed": seed})
    observable = PROBLEM.observable.apply_layout(isa.layout)
    data = [estimator.run([(isa, observable, point)]).result()[0].data for point in points]
    evs, stds = np.array([(each.evs, each.stds) for each in data]).T
    return evs, stds, estimator.usage.shots, estimator.usage.circuits, estimator.usage.jobs


METHODS = {
    "Runtime, resilience level 0": lambda *args: _runtime(0, *args),
    PEER: lambda *args: _runtime(2, *args),
    "Mitiq execute_with_zne": _mitiq,
    "ours, zne": lambda *args: _ours("zne", False, *args),
    "ours, default": lambda *args: _ours("auto", False, *args),
    "ours, default, in a Session": lambda *args: _ours("auto", True, *args),
}


def run_method(name: str, seed: int, calls: int, share: float) -> Outcome:
    """A method whose every call costs the same runs on a ``share`` of the points, and its cost is scaled up."""
    isa = transpile(PROBLEM.circuit, FakeManilaV2(), optimization_level=1, seed_transpiler=0)
    count = max(2, round(calls * share))
    points = optimum() + np.random.default_rng(seed).normal(0, 0.15, (calls, len(optimum())))[:count]
    evs, stds, shots, circuits, jobs = METHODS[name](isa, points, seed)
    scale = calls / count
    shots, jobs = shots * scale, jobs * scale if jobs > 1 else calls  # an optimiser sends each point as a job
    seconds = usual_seconds(shots, jobs, PER_SHOT)
    return Outcome(evs - PROBLEM.exact(points), stds, shots, circuits * scale, jobs, seconds=seconds)


def main(settings: Settings) -> None:
    calls = 2 if settings.quick else 200
    names = settings.chosen(METHODS)
    tasks = {}
    for name in names:
        seeds = settings.seeds[:1] if "Session" in name else settings.seeds  # local mode takes a second per call
        tasks[name] = [(name, seed, calls, 1.0 if "default" in name else 0.2) for seed in seeds]
    results = run_all(run_method, [task for name in reversed(names) for task in tasks[name]])
    runs = {name: [results[task] for task in tasks[name]] for name in names}
    means = {name: np.mean([(o.shots, o.seconds) for o in outcomes], axis=0) for name, outcomes in runs.items()}
    peer = means.get(PEER, np.nan)
    rows = [
        [
            name,
            *costs(outcomes),
            f"{means[name][1]:,.0f}",
            *(f"{saving:.1f}×" for saving in peer / means[name]),
            f"{pooled_mse(outcomes) ** 0.5:.3f}",
            coverage(outcomes),
        ]
        for name, outcomes in runs.items()
    ]
    header = ["method", "shots", "circuits", "jobs", "QPU s", "saving in shots", "in seconds", "RMSE", "within 2 stds"]
    show(f"device: {calls} calls, mean of {len(settings.seeds)} seeds", header, rows)
