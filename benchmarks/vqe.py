"""Optimisers on ordinary ansätze, with default options and no call to ``train``."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from qiskit import transpile
from qiskit.primitives import BackendEstimatorV2
from qiskit_algorithms.optimizers import SPSA
from qiskit_algorithms.utils import algorithm_globals
from scipy.optimize import minimize

from qiskit_szne import SurrogateEstimator

from . import workloads
from .common import Outcome, Settings, costs, coverage, pooled_mse, run_all, show, usual_seconds

SHOTS = 4096
Energy = Callable[[np.ndarray], np.ndarray]


def cobyla(energy: Energy, start: np.ndarray, calls: int, step: float = 1.0) -> np.ndarray:
    """Noise makes COBYLA stop early, so it is restarted with a smaller step until the calls are used."""
    point, least = start, step / 10
    while calls > 0:
        options = {"maxiter": max(calls, len(start) + 2), "rhobeg": step}
        result = minimize(lambda x: float(energy(x)), point, method="COBYLA", options=options)
        point, step, calls = result.x, max(step / 2, least), calls - result.nfev
    return point


def spsa(energy: Energy, start: np.ndarray, calls: int, seed: int | None = None) -> np.ndarray:
    if seed is not None:
        algorithm_globals.random_seed = seed
    optimiser = SPSA(maxiter=max((calls - 50) // 2, 5))  # its calibration takes 50
    optimiser.set_max_evals_grouped(50)
    return optimiser.minimize(lambda x: energy(np.squeeze(np.reshape(x, (-1, len(start))))), start).x


def descent(energy: Energy, start: np.ndarray, calls: int) -> np.ndarray:
    """Gradient descent with the parameter-shift rule, for ansätze with one parameter per rotation."""
    point, shifts = start, np.pi / 2 * np.eye(len(start))
    for _ in range(-(-calls // (2 * len(start)))):
        values = energy(np.vstack([point + shifts, point - shifts]))
        point = point - 0.25 * (values[: len(start)] - values[len(start) :]) / 2
    return point


CASES = {
    "ucc-h2 cobyla": (workloads.hydrogen, cobyla),
    "ucc-h2 spsa": (workloads.hydrogen, spsa),
    "qaoa-6q-p2 cobyla": (lambda: workloads.qaoa(2), cobyla),
    "qaoa-6q-p2 spsa": (lambda: workloads.qaoa(2), spsa),
    "real_amplitudes-4q-r2 cobyla": (lambda: workloads.amplitudes(4, 2), cobyla),
    "real_amplitudes-4q-r2 descent": (lambda: workloads.amplitudes(4, 2), descent),
    "real_amplitudes-4q-r3 spsa": (lambda: workloads.amplitudes(4, 3), spsa),
    "real_amplitudes-8q-r1 cobyla": (lambda: workloads.amplitudes(8, 1), cobyla),
    "efficient_su2-4q-r2 descent": (lambda: workloads.su2(4, 2), descent),
    "efficient_su2-6q-r3 cobyla": (lambda: workloads.su2(6, 3), cobyla),
    "efficient_su2-6q-r3 spsa": (lambda: workloads.su2(6, 3), spsa),
}
METHODS = ("unmitigated", "zne", "auto", "auto, bound")


def run_case(name: str, method: str, seed: int, calls: int) -> Outcome:
    make, optimise = CASES[name]
    problem = make()
    backend = workloads.vqe_device()
    circuit = problem.circuit
    if method == "unmitigated":
        estimator, circuit = (BackendEstimatorV2(backend=backend), transpile(circuit, backend, optimization_level=1))
    else:
        estimator = SurrogateEstimator(backend, {"strategy": method.split(",")[0], "seed": seed})
    rng, answers = np.random.default_rng(seed), []

    def energy(points: np.ndarray) -> np.ndarray:
        if method == "unmitigated":
            estimator.options.seed_simulator = int(rng.integers(2**31))
        rows = np.atleast_2d(points).copy()
        pubs = [(circuit, problem.observable, rows)]
        if method.endswith("bound"):
            pubs = [(circuit.assign_parameters(row), [problem.observable]) for row in rows]
        evs, stds = np.concatenate([(each.data.evs, each.data.stds) for each in estimator.run(pubs).result()], axis=1)
        answers.append((rows, evs, stds))
        return evs.reshape(np.shape(points)[:-1])

    algorithm_globals.random_seed = seed
    best = optimise(energy, rng.uniform(-1, 1, circuit.num_parameters), calls)
    points, evs, stds = (np.concatenate(column) for column in zip(*answers, strict=True))
    if method == "unmitigated":
        cost = (len(points) * problem.bases * SHOTS, len(points) * problem.bases, len(answers))
    else:
        cost = (estimator.usage.shots, estimator.usage.circuits, estimator.usage.jobs)
    shots, circuits, jobs = cost
    seconds = usual_seconds(shots, jobs) if method == "unmitigated" else estimator.usage.qpu_seconds
    errors, final = evs - problem.exact(points), float(problem.exact(best))
    return Outcome(errors, stds, shots, circuits, jobs, final, seconds=seconds)


def main(settings: Settings) -> None:
    names = settings.chosen(list(CASES)[4:6] if settings.quick else CASES)
    calls = 20 if settings.quick else 400
    seeds = dict.fromkeys(METHODS, settings.seeds) | {"unmitigated": settings.seeds[:1]}
    tasks = [(name, method, seed, calls) for name in names for method in METHODS for seed in seeds[method]]
    results = run_all(run_case, tasks)
    rows, savings = [], {method: [] for method in METHODS[2:]}
    for name in names:
        runs = {method: [results[name, method, seed, calls] for seed in seeds[method]] for method in METHODS}
        for method, outcomes in runs.items():
            # Per point evaluated, as COBYLA's count differs a little between runs.
            rates = [np.mean([o.shots / len(o.errors) for o in runs[each]]) for each in ("zne", method)]
            times = [np.mean([o.seconds / len(o.errors) for o in runs[each]]) for each in ("zne", method)]
            saving = [f"{rates[0] / rates[1]:.1f}×", f"{times[0] / times[1]:.1f}×"]
            seconds = f"{np.mean([outcome.seconds for outcome in outcomes]):,.0f}"
            finals = [outcome.final for outcome in outcomes]
            label = f"{name} ({CASES[name][0]().circuit.num_parameters})" if method == METHODS[0] else ""
            accuracy = [f"{pooled_mse(outcomes) ** 0.5:.4f}", coverage(outcomes)]
            final = f"{np.mean(finals):.3f}" + (f" ± {np.std(finals, ddof=1):.3f}" if len(finals) > 1 else "")
            rows.append([label, method, *costs(outcomes), seconds, *saving, *accuracy, final])
            savings.get(method, []).append((rates[0] / rates[1], times[0] / times[1]))
    header = [
        "case (parameters)",
        "method",
        "shots",
        "circuits",
        "jobs",
        "QPU s",
        "saving in shots",
        "in seconds",
        "RMSE",
        "within 2 stds",
        "final energy",
    ]
    show(f"vqe: {calls} points, mean of {len(settings.seeds)} seeds", header, rows)
    for method, pairs in savings.items():
        (shots, seconds), (fewest, shortest) = np.exp(np.mean(np.log(pairs), axis=0)), np.min(pairs, axis=0)
        print(f"\n{method}: geometric mean {shots:.1f}× in shots and {seconds:.1f}× in seconds;", end=" ")
        print(f"least {fewest:.1f}× and {shortest:.1f}×.")
