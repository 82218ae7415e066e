"""The problems that ``minimize`` is tried on, and the usual way to solve them: COBYLA or SPSA on conventional ZNE."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_szne import SurrogateEstimator
from qiskit_szne.testing import DensityMatrixSimulator

from . import workloads
from .molecules import START
from .vqe import cobyla, spsa

PROBLEMS = {
    "ucc-h2": workloads.hydrogen,
    "qaoa-6q-p2": lambda: workloads.qaoa(2),
    "real_amplitudes-4q-r2": lambda: workloads.amplitudes(4, 2),
    "real_amplitudes-4q-r3": lambda: workloads.amplitudes(4, 3),
    "real_amplitudes-8q-r1": lambda: workloads.amplitudes(8, 1),
    "efficient_su2-4q-r2": lambda: workloads.su2(4, 2),
    "efficient_su2-6q-r3": lambda: workloads.su2(6, 3),
    "LiH 4q": lambda: workloads.lithium_hydride(4),
    "LiH 8q": lambda: workloads.lithium_hydride(8),
    "dephasing": workloads.lopsided,
}
NICOLI = "Nicoli et al."
ZNE_CALL = 3 * 4096
"""Shots for each basis."""
_CHECKPOINTS = (1 / 16, 1 / 8, 1 / 4, 1 / 2)


class Run(NamedTuple):
    """The shots so far and the noise-free energy there, at some stages of one run, and the jobs of all of it."""

    shots: np.ndarray
    energies: np.ndarray
    jobs: int


def problem_of(name: str) -> workloads.Problem:
    return workloads.nicoli() if name == NICOLI else PROBLEMS[name]()


def device_for(name: str) -> DensityMatrixSimulator:
    if name == NICOLI:
        return DensityMatrixSimulator()
    return workloads.lopsided_device() if name == "dephasing" else workloads.vqe_device()


def start_of(name: str, count: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    radius = np.pi if name == NICOLI else 1
    return rng.normal(0, START, count) if name.startswith("LiH") else rng.uniform(-radius, radius, count)


def on_zne(name: str, optimiser: str, seed: int, calls: int) -> Run:
    """Along the way COBYLA stands at its lowest value, and SPSA between its last two points."""
    problem, seen, values = PROBLEMS[name](), [], []
    estimator = SurrogateEstimator(device_for(name), {"strategy": "zne", "seed": seed})

    def energy(points: np.ndarray) -> np.ndarray:
        evs = estimator.run([(problem.circuit, problem.observable, points)]).result()[0].data.evs
        seen.extend(np.atleast_2d(points).copy())
        values.extend(np.atleast_1d(evs))
        return evs

    start, used = start_of(name, problem.circuit.num_parameters, seed), [round(calls * c / 2) * 2 for c in _CHECKPOINTS]
    if optimiser == "SPSA":
        best = spsa(energy, start, calls, seed)
        stages = [(seen[n - 1] + seen[n - 2]) / 2 if n > 50 else start for n in used]
    else:
        best = cobyla(energy, start, calls, 3 * START if name.startswith("LiH") else 1.0)
        stages = [seen[np.argmin(values[: max(n, 1)])] for n in used]
    spent = estimator.usage.shots * np.array([*used, len(seen)]) / len(seen)
    return Run(spent, problem.exact(np.array([*stages, best])), estimator.usage.jobs)
