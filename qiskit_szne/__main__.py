"""``python -m qiskit_szne``: a VQE on noisy Aer, unmitigated, by conventional ZNE, surrogates and minimize."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.primitives import BackendEstimatorV2, BaseEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from scipy.optimize import minimize
from tabulate import tabulate

from .errors import ShotLimitError, StorageError
from .estimator import SurrogateEstimator
from .first_run import CAP, check, find_backend
from .testing import noisy_simulator

_QUBITS, _ITERATIONS, _SHOTS = 6, 40, 4096
"""Small enough for half a minute, at the default precision's shots."""
_START = (-0.4, -0.2)
"""The same for every method."""


def _problem() -> tuple[QuantumCircuit, SparsePauliOp]:
    angles, ansatz = ParameterVector("θ", 2), QuantumCircuit(_QUBITS)
    ansatz.h(range(_QUBITS))
    for qubit in range(_QUBITS - 1):
        ansatz.rzz(2 * angles[0], qubit, qubit + 1)
    ansatz.rx(2 * angles[1], range(_QUBITS))
    terms = [("ZZ", [q, q + 1], -0.5) for q in range(_QUBITS - 1)] + [("X", [q], -1.0) for q in range(_QUBITS)]
    return ansatz, SparsePauliOp.from_sparse_list(terms, _QUBITS)


def _vqe(estimator: BaseEstimatorV2, ansatz: QuantumCircuit, hamiltonian: SparsePauliOp) -> tuple[float, float, int]:
    """Gradient descent by central differences: the final energy, its error bar, and the points evaluated."""
    point, shifts = np.array(_START), 0.1 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    for _ in range(_ITERATIONS):
        energies = estimator.run([(ansatz, hamiltonian, point + shifts)]).result()[0].data.evs
        point -= np.array([0.02, 0.1]) * (energies[:2] - energies[2:]) / 0.2
    data = estimator.run([(ansatz, hamiltonian, point)]).result()[0].data
    return float(data.evs), float(data.stds), _ITERATIONS * len(shifts) + 1


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m qiskit_szne", description=__doc__)
    parser.add_argument("--seed", type=int, default=7, help="for the shots of the mitigated runs (default: 7)")
    about = f"run small workloads with known answers on a device, for {CAP:.0f} QPU seconds at most"
    command = parser.add_subparsers(dest="command").add_parser("check", help=about, description=f"Price and {about}.")
    command.add_argument(
        "backend", metavar="BACKEND", help="a device of your saved IBM account, or fake_fez to rehearse"
    )
    command.add_argument("--yes", action="store_true", help="do not ask before spending")
    command.add_argument("--output", type=Path, metavar="FOLDER", help="for the results (default: check-BACKEND)")
    given = parser.parse_args(arguments)
    if given.seed < 0:
        parser.error(f"--seed must be 0 or more, got {given.seed}")
    if given.command is None:
        _demonstrate(given.seed)
        return
    try:
        folder = given.output or Path(f"check-{given.backend}")
        has_run = check(find_backend(given.backend), folder, given.seed, asks=not given.yes)
    except (ValueError, ShotLimitError, StorageError) as error:
        parser.exit(2, f"{error}\n")
    if not has_run:
        parser.exit(1)


def _demonstrate(seed: int) -> None:
    ansatz, hamiltonian = _problem()
    backend, ideal = noisy_simulator(depolarizing=(0.002, 0.015)), StatevectorEstimator()
    print(f"VQE of a {_QUBITS}-qubit transverse-field Ising chain on noisy Aer\n", flush=True)

    best = minimize(lambda x: ideal.run([(ansatz, hamiltonian, x)]).result()[0].data.evs, _START).fun
    rows = [("exact (best of this ansatz)", f"{best:.3f}", "", "0")]
    energy, _, points = _vqe(BackendEstimatorV2(backend=backend), ansatz, hamiltonian)
    shots = points * len(hamiltonian.group_commuting(qubit_wise=True)) * _SHOTS
    rows.append(("unmitigated", f"{energy:.3f}", f"{energy - best:+.3f}", f"{shots:,}"))
    for name, strategy in (("conventional ZNE", "zne"), ("surrogate ZNE", "surrogate")):
        estimator = SurrogateEstimator(backend, {"strategy": strategy, "seed": seed})
        energy, std, _ = _vqe(estimator, ansatz, hamiltonian)
        rows.append((name, f"{energy:.3f} ± {std:.3f}", f"{energy - best:+.3f}", f"{estimator.usage.shots:,}"))
    found = SurrogateEstimator(backend, {"seed": seed}).minimize(ansatz, hamiltonian, _START)
    rows.append(("minimize", f"{found.fun:.3f} ± {found.std:.3f}", f"{found.fun - best:+.3f}", f"{found.shots:,}"))
    print(
        tabulate(
            rows, ("", "energy", "error", "shots"), disable_numparse=True, colalign=("left", "left", "right", "right")
        )
    )
    saving = estimator.usage.saving
    print(f"\nThe surrogate took {saving:.1f}× fewer shots than conventional ZNE; further calls take none.")


if __name__ == "__main__":
    main()
