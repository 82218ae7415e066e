"""Optimisers on ordinary ansätze, with default options and no call to ``train``."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from qiskit_algorithms.optimizers import SPSA
from qiskit_algorithms.utils import algorithm_globals
from scipy.optimize import minimize

from qiskit_szne import SurrogateEstimator

from . import workloads
from .common import Outcome, Settings, costs, coverage, pooled_mse, run_all, show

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
METHODS = ("zne", "auto", "auto, bound")


def run_case(name: str, method: str, seed: int, calls: int) -> Outcome:
    make, optimise = CASES[name]
    problem, answers = make(), []
    estimator = SurrogateEstimator(workloads.vqe_device(), {"strategy": method.split(",")[0], "seed": seed})

    def energy(points: np.ndarray) -> np.ndarray:
        rows = np.atleast_2d(points).copy()
        pubs = [(problem.circuit, problem.observable, rows)]
        if method.endswith("bound"):
            pubs = [(problem.circuit.assign_parameters(row), [problem.observable]) for row in rows]
        evs, stds = np.concatenate([(each.data.evs, each.data.stds) for each in estimator.run(pubs).result()], axis=1)
        answers.append((rows, evs, stds))
        return evs.reshape(np.shape(points)[:-1])

    algorithm_globals.random_seed = seed
    optimise(energy, np.random.default_rng(seed).uniform(-1, 1, problem.circuit.num_parameters), calls)
    points, evs, stds = (np.concatenate(column) for column in zip(*answers, strict=True))
    usage = estimator.usage
    return Outcome(
        evs - problem.exact(points), stds, usage.shots, usage.circuits, usage.jobs, seconds=usage.qpu_seconds
    )


def main(settings: Settings) -> None:
    """Bound circuits have one seed."""
    names = settings.chosen(list(CASES)[4:6] if settings.quick else CASES)
    calls = 20 if settings.quick else 400
    seeds = dict.fromkeys(METHODS, settings.seeds) | {"auto, bound": settings.seeds[:1]}
    tasks = [(name, method, seed, calls) for name in names for method in METHODS for seed in seeds[method]]
    results = run_all(run_case, tasks)
    rows, savings = [], []
    for name in names:
        zne, auto, bound = ([results[name, method, seed, calls] for seed in seeds[method]] for method in METHODS)
        # Per point evaluated, as COBYLA's count differs a little between runs.
        rates = [
            np.mean([np.divide((o.shots, o.seconds), len(o.errors)) for o in each], 0) for each in (zne, auto, bound)
        ]
        savings.append([*rates[0] / rates[1], rates[0][0] / rates[2][0]])
        label = f"{name} ({CASES[name][0]().circuit.num_parameters})"
        jobs = " / ".join(costs(each)[2] for each in (auto, zne))
        errors = " / ".join(f"{pooled_mse(each) ** 0.5:.3f}" for each in (auto, zne))
        rows.append([label, costs(auto)[0], *(f"{ratio:.1f}×" for ratio in savings[-1]), jobs, errors, coverage(auto)])
    rows.append(["geometric mean", "", *(f"{mean:.1f}×" for mean in np.exp(np.log(savings).mean(axis=0)))])
    header = ["case (parameters)", "shots", "saving", "in seconds", "if bound", "jobs / ZNE's", "RMSE / ZNE's"]
    show(f"vqe: {calls} points, mean of {len(settings.seeds)} seeds", [*header, "within 2 stds"], rows)
