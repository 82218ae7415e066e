"""The scorecard's workloads. To change one makes its older scores useless, so give the new one another name."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
from qiskit import transpile
from qiskit.circuit.library import RZXGate
from qiskit.quantum_info import PTM
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeLimaV2, FakeManilaV2

from qiskit_szne.testing import DensityMatrixSimulator, GlobalDepolarizingEstimator, LocalDepolarizingEstimator

from .. import device, evolution, quenches, workloads
from ..evolution import Case
from ..stand_in import stand_in
from ..workloads import Problem
from . import held_out
from .callers import Client, after_training, call_by_call, first_calls, one_call, optimiser, search, sweep, uniform

Device = Callable[[Problem, int], AbstractContextManager[Any]]
"""From a problem and a seed to the mode that it runs on."""


@dataclass(frozen=True)
class Row:
    """Conventional ZNE answers ``references`` of the same points on the same device, to give its error."""

    problem: Callable[[], Problem]
    device: Device
    program: Callable[[Client], None]
    seeds: int
    references: int
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class SeriesRow:
    """Time evolution with many observables. Conventional ZNE answers all of it."""

    case: Case
    seeds: int


def _on(make: Callable[[], Any]) -> Device:
    once = cache(make)
    return lambda problem, seed: nullcontext(once())


def _stand_in(backend: Callable[[], Any] = FakeManilaV2, **noise: Any) -> Device:
    return lambda problem, seed: stand_in(seed, backend(), **noise)


def _global(rate: float) -> Device:
    return lambda problem, seed: nullcontext(GlobalDepolarizingEstimator(problem.circuit, rate))


def _coherent(name: str, qubits: tuple[int, ...]) -> np.ndarray | None:
    return PTM(RZXGate(0.12)).data.real if name == "cx" else None


def _laid_out(problem: Problem, backend: Any, level: int) -> Problem:
    circuit = transpile(problem.circuit, backend, optimization_level=level, seed_transpiler=0)
    return Problem(circuit, problem.observable.apply_layout(circuit.layout), problem.exact)


def _headline() -> Problem:
    return _laid_out(device.PROBLEM, FakeManilaV2(), 2)


def _near_optimum(client: Client) -> np.ndarray:
    return device.near_optimum(client.seed, 200)


_VQE, _LOPSIDED = _on(workloads.vqe_device), _on(partial(held_out.lopsided_pairs, 0.008))
_KERNEL = {
    "surrogate": {"kind": "kernel", "truncation": 2, "bases": 100},
    "training": {"points": 200, "shots": 100},
    "validation": {"threshold": 100},  # No level fails that, so the row scores the kernel's own answers.
}

TUNING: dict[str, Row | SeriesRow] = {
    "stand-in: 200 calls near an optimum": Row(_headline, _stand_in(), partial(call_by_call, _near_optimum), 5, 50),
    "stand-in: the same points in one call": Row(_headline, _stand_in(), partial(one_call, _near_optimum), 6, 40),
    "stand-in: SPSA, 16 parameters": Row(
        partial(workloads.amplitudes, 4, 3), _stand_in(), partial(optimiser, "spsa", 400, 1), 4, 50
    ),
    "stand-in: deep Ising sweep, coherent error": Row(
        partial(workloads.ladder, 8), _stand_in(extra=_coherent), partial(one_call, sweep(24, 0.1, 0.7)), 8, 24
    ),
    "30 qubits with FakeFez's gate errors": Row(
        lambda: _laid_out(workloads.ising(30), FakeFez(), 3),
        _on(lambda: LocalDepolarizingEstimator(FakeFez())),
        partial(one_call, uniform(500)),
        10,
        30,
    ),
    "COBYLA on bound circuits, H2": Row(
        workloads.hydrogen, _VQE, partial(optimiser, "cobyla", 150, 1, bound=True), 14, 60
    ),
    "SPSA, QAOA": Row(partial(workloads.qaoa, 2), _VQE, partial(optimiser, "spsa", 200, 1), 16, 60),
    "gradient descent, 48 parameters": Row(
        partial(workloads.su2, 6, 3), _VQE, partial(optimiser, "descent", 200, 1), 8, 60
    ),
    "COBYLA, LiH on 4 qubits": Row(
        partial(workloads.lithium_hydride, 4), _VQE, partial(optimiser, "cobyla", 150, 0.15), 10, 40
    ),
    "first calls, LiH on 8 qubits": Row(
        partial(workloads.lithium_hydride, 8), _VQE, partial(first_calls, uniform(10, 0.15)), 16, 20
    ),
    "minimize, 12 parameters": Row(partial(workloads.amplitudes, 4, 2), _VQE, partial(search, 100_000, 1), 50, 20),
    "minimize, Nicoli et al.": Row(
        workloads.nicoli, _on(DensityMatrixSimulator), partial(search, 1_230_000, np.pi), 8, 20
    ),
    "train, 20-qubit Ising, global noise": Row(
        partial(workloads.ising, 20),
        _global(0.05),
        partial(after_training, uniform(100)),
        24,
        10,
        {"default_precision": 1e-3},
    ),
    "train, 100-qubit GHZ, global noise": Row(
        partial(workloads.ghz, 100),
        _global(0.1),
        partial(after_training, uniform(100)),
        24,
        10,
        {"default_precision": 0.007},
    ),
    "train, 24 parameters": Row(
        partial(workloads.hea6, "ising"),
        _on(partial(workloads.drawing, thermal=True)),
        partial(after_training, uniform(200)),
        24,
        40,
        {"default_precision": 0.005},
    ),
    "train, the paper's kernel at every level": Row(
        partial(workloads.amplitudes, 3, 1), _VQE, partial(after_training, uniform(100)), 10, 60, _KERNEL
    ),
    "Ising, 50 sites, 16 depths": SeriesRow(evolution.CASES["Ising, 50 sites, 16 depths"], 3),
    "Ising, 72 sites, 40 angles": SeriesRow(evolution.CASES["Ising, 72 sites, 40 angles"], 3),
    "kicked Ising, heavy hex, 20 angles": SeriesRow(evolution.CASES["kicked Ising, heavy hex, 20 angles"], 2),
    "rough stand-in: 10 spins, 8 depths": SeriesRow(evolution.CASES["rough stand-in: 10 spins, 8 depths"], 2),
}
HELD_OUT: dict[str, Row | SeriesRow] = {
    "stand-in: XY quench": Row(
        partial(held_out.xy_quench, 4, 3), _stand_in(FakeLimaV2), partial(one_call, sweep(40, 0.05, 0.9)), 6, 24
    ),
    "stand-in: gradient descent, brickwork": Row(
        partial(held_out.brickwork, 3, 2), _stand_in(FakeLimaV2), partial(optimiser, "descent", 144, 1), 6, 40
    ),
    "lopsided: COBYLA, brickwork": Row(
        partial(held_out.brickwork, 5, 2), _LOPSIDED, partial(optimiser, "cobyla", 150, 1), 12, 60
    ),
    "lopsided: SPSA, rings": Row(partial(held_out.rings, 5), _LOPSIDED, partial(optimiser, "spsa", 200, 1), 12, 60),
    "lopsided: COBYLA, UCCSD": Row(
        held_out.hubbard_uccsd,
        _on(partial(held_out.lopsided_pairs, 0.0005)),
        partial(optimiser, "cobyla", 60, 0.1),
        12,
        30,
    ),
    "lopsided: first calls, 200 terms": Row(
        held_out.many_terms, _LOPSIDED, partial(first_calls, uniform(10, 1)), 14, 20
    ),
    "lopsided: minimize, Heisenberg": Row(
        partial(held_out.heisenberg_layers, 4, 2), _LOPSIDED, partial(search, 150_000, 0.5), 40, 20
    ),
    "lopsided: 300 points of a weighted QAOA": Row(
        held_out.weighted_ring, _LOPSIDED, partial(one_call, uniform(300, 1)), 80, 40
    ),
    "QAOA, heavy hex, 24 points": SeriesRow(
        Case(lambda: quenches.qaoa_lattice(evolution.heavy_hex(), 1, 24), evolution.listed_errors), 4
    ),
    "XY, 100 sites, 6 depths × 5 couplings, dephasing": SeriesRow(
        Case(partial(quenches.xy_couplings, 100, 6, 5, 7), evolution.chain(0.006, dephasing=0.5)), 2
    ),
}
ROWS = TUNING | HELD_OUT
