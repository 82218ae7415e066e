"""Ever deeper Trotter circuits under a device's noise, against Runtime's estimator and Mitiq."""

from __future__ import annotations

import random
import warnings

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BackendEstimatorV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.executor_estimator import EstimatorV2

from qiskit_szne import SurrogateEstimator, SurrogateWarning

from .common import Outcome, Settings, coverage, pooled_mse, pooled_stds, run_all, show
from .workloads import Problem, ladder, ladder_device

PRECISION = 0.01
SHOTS = 10_000
TWIRLS = 16
"""Mitiq gets so many where the error is coherent, which is as many as this library takes at these shots."""
RUNGS = {
    "1%, 4 steps": (4, 0.01, 0.0, 6),
    "1%, 10 steps": (10, 0.01, 0.0, 6),
    "1%, 20 steps": (20, 0.01, 0.0, 6),
    "1%, 40 steps": (40, 0.01, 0.0, 6),
    "0.5% and coherent, 4 steps": (4, 0.005, 0.12, 6),
    "0.5% and coherent, 10 steps": (10, 0.005, 0.12, 6),
    "1%, 20 steps, sweep of 200": (20, 0.01, 0.0, 200),
}
"""Steps, depolarising rate, coherent angle and points."""


def _native(circuit: QuantumCircuit) -> QuantumCircuit:
    return transpile(circuit, basis_gates=["cx", "rz", "sx", "x"], optimization_level=1, seed_transpiler=0)


def _unmitigated(problem: Problem, device: AerSimulator, points: np.ndarray, seed: int) -> Outcome:
    estimator = BackendEstimatorV2(backend=device, options={"seed_simulator": 10**6 * seed})
    data = estimator.run([(_native(problem.circuit), problem.observable, points)], precision=PRECISION).result()[0].data
    return Outcome(data.evs, None, len(points) * SHOTS)


def _runtime(problem: Problem, device: AerSimulator, points: np.ndarray, seed: int) -> Outcome:
    """Unseeded, since a seed would give every noise factor the same shots."""
    pub = (_native(problem.circuit), problem.observable, points)
    job = EstimatorV2(device, {"resilience_level": 2}).run([pub], precision=PRECISION)
    data = job.result()[0].data
    return Outcome(data.evs, data.stds, job.inputs.shots * sum(item.size() for item in job.inputs.items))


def _mitiq(problem: Problem, device: AerSimulator, points: np.ndarray, seed: int, twirls: int = 0) -> Outcome:
    """Factors 1, 3, 5 and an exponential that decays to zero, which suits this noise better than its default.

    With ``twirls``, each level's shots are shared among so many of Mitiq's Pauli twirls.
    """
    from mitiq.pt import generate_pauli_twirl_variants
    from mitiq.zne import execute_with_zne, inference, scaling

    estimator, rng = BackendEstimatorV2(backend=device), np.random.default_rng(seed)
    random.seed(seed)  # Mitiq draws its twirls from Python's own generator.

    def execute(circuit: QuantumCircuit) -> float:
        estimator.options.seed_simulator = int(rng.integers(2**31))
        variants = generate_pauli_twirl_variants(circuit, twirls) if twirls else [circuit]
        pubs = [(each, problem.observable) for each in transpile(variants, device, optimization_level=0)]
        results = estimator.run(pubs, precision=PRECISION * len(pubs) ** 0.5).result()
        return float(np.mean([result.data.evs for result in results]))

    def mitigated(point: np.ndarray) -> float:
        factory = inference.ExpFactory([1, 3, 5], asymptote=0.0)
        bound = problem.circuit.assign_parameters(point)
        return execute_with_zne(bound, execute, factory=factory, scale_noise=scaling.fold_global)

    return Outcome(np.array([mitigated(point) for point in points]), None, 3 * len(points) * SHOTS)


def _ours(strategy: str, problem: Problem, device: AerSimulator, points: np.ndarray, seed: int) -> Outcome:
    estimator = SurrogateEstimator(device, {"strategy": strategy, "seed": seed, "default_precision": PRECISION})
    with warnings.catch_warnings(action="ignore", category=SurrogateWarning):  # the marks are counted instead
        result = estimator.run([(problem.circuit, problem.observable, points)]).result()[0]
    return Outcome(
        result.data.evs, result.data.stds, estimator.usage.shots, marked=result.metadata["unreliable"].mean()
    )


METHODS = {
    "unmitigated": _unmitigated,
    "Runtime, level 2": _runtime,
    "Mitiq, exponential": _mitiq,
    "ours, zne": lambda *args: _ours("zne", *args),
    "ours, default": lambda *args: _ours("auto", *args),
}


def run_method(rung: str, method: str, seed: int, quick: bool) -> Outcome:
    steps, rate, coherent, count = RUNGS[rung]
    problem, points = ladder(2 if quick else steps), np.linspace(0.1, 0.7, 2 if quick else count)[:, None]
    twirling = {"twirls": 2 if quick else TWIRLS} if coherent and "Mitiq" in method else {}
    found = METHODS[method](problem, ladder_device(rate, coherent), points, seed, **twirling)
    return Outcome(found.errors - problem.exact(points), found.stds, found.shots, marked=found.marked)


def _cell(outcomes: list[Outcome]) -> str:
    bars = "" if outcomes[0].stds is None else f" ({pooled_stds(outcomes)}, {coverage(outcomes)})"
    return f"{pooled_mse(outcomes) ** 0.5:.3f}{bars}"


def main(settings: Settings) -> None:
    """The sweep has one seed, as has Runtime's local mode, which is slow enough to leave out beyond 20 steps."""
    tasks = {}
    for rung in settings.chosen(list(RUNGS)[4:5] if settings.quick else RUNGS):
        sweep = RUNGS[rung][3] > 6
        for method in ("ours, zne", "ours, default") if sweep else METHODS:
            if "Runtime" in method and RUNGS[rung][0] > 20:
                continue
            seeds = settings.seeds[:1] if sweep or "Runtime" in method else settings.seeds
            tasks[rung, method] = [(rung, method, seed, settings.quick) for seed in seeds]
    results = run_all(run_method, [task for group in reversed(tasks.values()) for task in group])
    runs = {key: [results[task] for task in group] for key, group in tasks.items()}
    rows = []
    for rung in dict.fromkeys(rung for rung, _ in runs):
        ours = runs[rung, "ours, default"]
        share = np.mean([outcome.shots for outcome in ours]) / runs[rung, "ours, zne"][0].shots
        cells = [_cell(runs[rung, method]) if (rung, method) in runs else "" for method in METHODS]
        rows.append([rung, *cells, f"{share:.0%}", f"{np.mean([outcome.marked for outcome in ours]):.0%}"])
    show(f"ladder: {len(settings.seeds)} seeds", ["noise, depth", *METHODS, "its share of shots", "marked"], rows)
