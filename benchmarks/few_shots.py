"""The strongest simple rivals of ``minimize``: unmitigated gradient descent and NFT at few shots per circuit.

Each is tuned for every problem and budget, on other seeds and a noise-free model of the shots. The winners then run
with real shots on the noisy device, and pay for one call of conventional ZNE.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from qiskit_szne import SurrogateEstimator
from qiskit_szne.testing.state_sampling import distributions

from .rivals import ZNE_CALL, device_for, problem_of, start_of
from .workloads import Problem

Energies = Callable[[np.ndarray, float], np.ndarray]
"""From ``(points, parameters)`` and the shots of each point to noisy energies."""
_TUNING_SEEDS = range(100, 111)


class Rival(NamedTuple):
    """Gradient descent with momentum and a falling step; or, with no ``rate``, so many sweeps of NFT."""

    steps: int
    rate: float = 0.0
    momentum: float = 0.0
    shift: float = np.pi / 2

    def run(self, energies: Energies, starts: np.ndarray, shots: float) -> np.ndarray:
        """From each of ``(runs, parameters)`` starts, with ``shots`` for each."""
        points, (runs, count) = starts.copy(), starts.shape
        shifts, velocity = self.shift * np.array([np.eye(count), -np.eye(count)]), 0.0
        for step in range(self.steps if self.rate else 0):
            values = energies((points[:, None, None] + shifts).reshape(-1, count), shots / self.steps / count / 2)
            slopes = -np.diff(values.reshape(runs, 2, count), axis=1)[:, 0] / 2 / np.sin(self.shift)
            velocity = self.momentum * velocity - self.rate * (1 - step / self.steps) * slopes
            points += velocity
        for step in range(0 if self.rate else self.steps * count):
            thirds = 2 * np.pi / 3 * np.arange(3)
            trials = points[:, None] + np.outer(thirds, np.eye(count)[step % count])
            values = energies(trials.reshape(-1, count), shots / self.steps / count / 3).reshape(runs, 3)
            points[:, step % count] += np.angle(-values @ np.exp(1j * thirds))
        return points


def _bases(problem: Problem) -> tuple[list[SparsePauliOp], np.ndarray]:
    """Qiskit's groups, and their shares of the shots: in proportion to their sizes."""
    observable = problem.observable
    groups = observable[(observable.paulis.x | observable.paulis.z).any(axis=1)].group_commuting(qubit_wise=True)
    sizes = np.array([np.linalg.norm(group.coeffs) for group in groups])
    return groups, sizes / sizes.sum()


def tuned(name: str, budget: int, quick: bool) -> list[Rival]:
    """The best by the mean and by the median, of 20 settings of the descent and two of NFT.

    Shared parameters take three finite differences for each setting, and no NFT.
    """
    problem, rng = problem_of(name), np.random.default_rng(0)
    exact, count = problem.exact, problem.circuit.num_parameters
    spread = sum(np.linalg.norm(group.coeffs) for group in _bases(problem)[0]) * (0.4 if "LiH" in name else 0.8)
    shared = sum(item.is_parameterized() for item in problem.circuit.decompose().data) > count
    scale = (4 if "LiH" in name else 1) / (4 if shared else 1)
    grid = product((30, 60), (0.04, 0.1, 0.25, 0.6, 1.5), (0.5, 0.85), (0.15, 0.3, 0.6) if shared else (np.pi / 2,))
    rivals = [Rival(steps, scale * rate * (1 - momentum) * 2, momentum, shift) for steps, rate, momentum, shift in grid]
    rivals += [] if shared else [Rival(4), Rival(16)]
    starts = np.array([start_of(name, count, seed) for seed in _TUNING_SEEDS])

    def energies(points: np.ndarray, shots: float) -> np.ndarray:
        return exact(points) + spread / np.sqrt(shots) * rng.normal(size=len(points))

    shots = budget - ZNE_CALL * problem.bases
    ends = np.array([exact(rival.run(energies, starts, shots)) for rival in rivals[: 2 if quick else None]])
    return [rivals[average(ends, axis=1).argmin()] for average in (np.mean, np.median)]


def on_device(name: str, rival: Rival, seed: int, budget: int) -> float:
    """The noise-free energy where it ends. Shots are drawn as ``DensityMatrixSimulator`` draws them."""
    problem, rng = problem_of(name), np.random.default_rng(seed)
    engine = SurrogateEstimator(device_for(name), {"seed": seed})._engine
    (family, order), (groups, shares), qubits = (
        engine.registry.find(problem.circuit),
        _bases(problem),
        problem.circuit.qubits,
    )
    layout = list(family.circuit.layout)
    effects = np.array([engine.device._effects_on(qubit, 0) for qubit in layout])
    x, z = (np.array([getattr(group.paulis, part).any(axis=0) for group in groups]) for part in "xz")
    settings, outcomes = np.where(x, z, 2), np.arange(1 << len(qubits))[:, None]
    masks = [(group.paulis.x | group.paulis.z) @ (1 << np.arange(len(qubits))) for group in groups]
    values = np.array(
        [(-1.0) ** np.bitwise_count(outcomes & m) @ g.coeffs.real for m, g in zip(masks, groups, strict=True)]
    )

    def energies(points: np.ndarray, shots: float) -> np.ndarray:
        each, found = np.maximum(np.round(shots * shares), 1).astype(int), []
        for state in engine.device._states(family.circuit.circuits[0], layout, points[:, order]):
            counts = rng.multinomial(each, distributions(state, effects, settings))
            found.append(((counts * values).sum(axis=1) / each).sum())
        return np.array(found)

    start = start_of(name, problem.circuit.num_parameters, seed)
    return float(problem.exact(rival.run(energies, start[None], budget - ZNE_CALL * problem.bases)[0]))
