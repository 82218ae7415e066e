"""Joint error bars: the RMS z of sums of a job's values, with its covariance and with independent errors."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp

from qiskit_szne import SurrogateEstimator
from qiskit_szne.testing import DensityMatrixSimulator, noisy_simulator

from .common import Settings, run_all, show
from .workloads import su2

_TIMES = np.linspace(0, 1.5, 61)
_SITES = [[SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], 4)] for qubit in range(4)]


def _trotter(steps: int = 4) -> QuantumCircuit:
    time, circuit = Parameter("t"), QuantumCircuit(4)
    for _ in range(steps):
        circuit.rzz(-2 * time / steps, range(3), range(1, 4))
        circuit.rx(-2 * time / steps, range(4))
    return circuit


@cache
def _cases() -> dict[str, tuple[list[Any], dict[str, Any]]]:
    mean, rich = SparsePauliOp.sum([each for (each,) in _SITES]) / 4, su2(4, 3)
    start, step = np.random.default_rng(0).uniform(-1, 1, (2, rich.circuit.num_parameters))
    return {
        "the guide's Trotter sweep": ([(_trotter(), mean, _TIMES)], {}),
        "the same by ZNE, 16 points": ([(_trotter(), mean, _TIMES[::4])], {"strategy": "zne"}),
        "Z on every site": ([(_trotter(), _SITES, _TIMES)], {}),
        "a line through 32 parameters": ([(rich.circuit, rich.observable, start + _TIMES[:21, None] * step)], {}),
        "six depths": ([(_trotter(steps), _SITES, np.array([[steps / 4]])) for steps in range(1, 7)], {}),
    }


def _flat(results: Any) -> np.ndarray:
    return np.concatenate([each.data.evs.ravel() for each in results])


def scores(name: str, seed: int) -> np.ndarray:
    """The z of the average, of a fitted scale of the parameters, and of the difference of two neighbours."""
    pubs, options = _cases()[name]
    truth, scaled = (
        _flat(StatevectorEstimator().run([(*pub[:2], scale * pub[2]) for pub in pubs]).result()) for scale in (1, 1.01)
    )
    unit = np.eye(len(truth))
    sums = np.array([unit.mean(axis=0), scaled - truth, unit[len(unit) // 3] - unit[len(unit) // 3 + 1]])
    device = DensityMatrixSimulator(noise_model=noisy_simulator(depolarizing=(0.001, 0.01)).options.noise_model)
    job = SurrogateEstimator(device, options | {"seed": seed}).run(pubs)
    covariance = job.covariance()
    return (
        sums
        @ (_flat(job.result()) - truth)
        / np.sqrt([np.diag(sums @ covariance @ sums.T), sums**2 @ covariance.diagonal()])
    )


def main(settings: Settings) -> None:
    names = settings.chosen(_cases())[: 1 if settings.quick else None]
    found, rows = run_all(scores, [(name, seed) for name in names for seed in settings.seeds]), []
    for name in names:
        joint, apart = np.sqrt(np.mean([found[name, seed] ** 2 for seed in settings.seeds], axis=0))
        rows.append([name, *(f"{own:.2f} ({other:.2f})" for own, other in zip(joint, apart, strict=True))])
    show("RMS z by the covariance (and by independent errors)", ["case", "average", "fitted scale", "difference"], rows)
