"""The dissociation curve of H₂ by ``minimize``, on the stand-in with FakeFez."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_szne import SurrogateEstimator

from . import hydrogen
from .common import Settings, run_all, show
from .stand_in import stand_in

LENGTHS = (0.5, 0.6, 0.735, 0.9, 1.1, 1.3, 1.5, 1.8, 2.1, 2.5)
PRECISION = 0.0035


class Curve(NamedTuple):
    errors: np.ndarray
    stds: np.ndarray
    shots: int
    jobs: int
    seconds: float


def curve(shared: bool, seed: int) -> Curve:
    """Each search starts where the last one ended. Unless the estimator is ``shared``, each has a new one."""
    ansatz, start, found, estimators = hydrogen.ansatz(), [0.0], [], []
    with stand_in(seed, FakeFez()) as session:
        for number, length in enumerate(LENGTHS):
            if not (shared and estimators):
                estimators.append(SurrogateEstimator(session, {"seed": 100 * seed + number}))
            energy = hydrogen.hamiltonian(length)
            result = estimators[-1].minimize(ansatz, energy, start, precision=PRECISION)
            found.append((result.fun - np.linalg.eigvalsh(energy.to_matrix())[0], result.std))
            start = result.x
    usage = np.sum([(each.usage.shots, each.usage.jobs, each.usage.qpu_seconds) for each in estimators], axis=0)
    return Curve(*np.transpose(found), round(usage[0]), round(usage[1]), usage[2])


def main(settings: Settings) -> None:
    seeds = settings.seeds
    ways = {"one estimator": True} | ({} if settings.quick else {"an estimator for each length": False})
    found, rows = run_all(curve, [(shared, seed) for shared in ways.values() for seed in seeds]), []
    for name, shared in ways.items():
        errors, stds, shots, jobs, seconds = (
            np.array(each) for each in zip(*(found[shared, s] for s in seeds), strict=True)
        )
        accuracy = f"{1e3 * np.sqrt(np.mean(errors**2)):.2f}", f"{np.mean(np.abs(errors) <= 2 * stds):.0%}"
        rows.append([name, f"{shots.mean():,.0f}", f"{jobs.mean():.0f}", f"{seconds.mean():,.0f}", *accuracy])
    show("H₂ at ten bond lengths", ["", "shots", "jobs", "QPU seconds", "RMSE (mHa)", "within 2 stds"], rows)
