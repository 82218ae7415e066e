"""Measurements of a 100-qubit Ising chain on ibm_brisbane, given to ``from_measurements``.

H. Liao et al., "Machine learning for practical quantum error mitigation". The data are theirs, under Apache-2.0, and
are not part of this project. ``--brisbane`` is a folder with ``values.csv``, whose columns are steps, field, coupling,
qubit, noise_factor, exact, and twirl0 to twirl4. The Clifford point, whose coupling is 0, serves only as a reference.
"""

from __future__ import annotations

import warnings
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qiskit_szne import SurrogateEstimator, SurrogateWarning

from .common import Settings, run_all, show
from .references import MODES

_QUBITS, _FACTORS, _SHOTS = 100, (1, 3), 10_000


class Data(NamedTuple):
    """``twirls`` is ``(steps, qubits, couplings, factors, twirls)``, and ``exact`` has the first three axes."""

    steps: np.ndarray
    qubits: np.ndarray
    couplings: np.ndarray
    field: float
    twirls: np.ndarray
    exact: np.ndarray

    @classmethod
    def read(cls, folder: Path, *, clifford: bool = False) -> Data:
        rows = np.loadtxt(folder / "values.csv", delimiter=",", skiprows=1)
        rows = np.unique(rows[(rows[:, 2] == 0) == clifford], axis=0)
        steps, qubits, couplings = (np.unique(rows[:, column]) for column in (0, 3, 2))
        rows = rows[np.lexsort(rows[:, [4, 2, 3, 0]].T)].reshape(len(steps), len(qubits), len(couplings), 2, -1)
        return cls(steps.astype(int), qubits.astype(int), couplings, rows.flat[1], rows[..., 6:], rows[..., 0, 5])


def circuit(steps: int, field: float) -> QuantumCircuit:
    coupling, chain = Parameter("J"), QuantumCircuit(_QUBITS)
    for _ in range(steps):
        chain.rx(field, range(_QUBITS))
        for qubit in (*range(0, _QUBITS - 1, 2), *range(1, _QUBITS - 1, 2)):
            chain.rzz(-coupling, qubit, qubit + 1)
    return chain


def _given(data: Data, twirl: int | None) -> tuple[list[Any], list[np.ndarray], list[np.ndarray]]:
    """The PUBs, values and stds from all twirls, or from one. For one twirl, only its shot noise is given."""
    evs, stds = data.twirls.mean(axis=-1), data.twirls.std(axis=-1, ddof=1) / np.sqrt(data.twirls.shape[-1])
    if twirl is not None:
        evs, stds = data.twirls[..., twirl], np.full(evs.shape, _SHOTS**-0.5)
    observables = [[SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], _QUBITS)] for qubit in data.qubits]
    return [(circuit(steps, data.field), observables, data.couplings) for steps in data.steps], [*evs], [*stds]


def mitigated(folder: Path, twirl: int | None, references: str = "off") -> np.ndarray:
    """The values, stds and marks at all points but the Clifford one."""
    given = _given(Data.read(folder), twirl)
    clifford = _given(Data.read(folder, clifford=True)._replace(field=np.pi / 2), twirl)
    both = (own + more for own, more in zip(given, clifford, strict=True))
    estimator = SurrogateEstimator.from_measurements(*both, noise_factors=_FACTORS, options={"references": references})
    with warnings.catch_warnings(action="ignore", category=SurrogateWarning):
        results = estimator.run(given[0]).result()
    return np.array([(each.data.evs, each.data.stds, each.metadata["unreliable"]) for each in results]).swapaxes(0, 1)


def main(settings: Settings) -> None:
    if (folder := settings.brisbane) is None:
        print("\nbrisbane: left out; it needs --brisbane FOLDER")
        return
    data, rows = Data.read(folder), []
    cases: dict[str, list[int | None]] = {
        "all data": [None],
        "one twirl of the five": list(range(data.twirls.shape[-1])),
    }
    found = run_all(
        mitigated, [(folder, twirl, mode) for twirls in cases.values() for twirl in twirls for mode in MODES]
    )
    for (name, twirls), mode in product(cases.items(), MODES):
        evs, stds, marks = np.array([found[folder, twirl, mode] for twirl in twirls]).swapaxes(0, 1)
        levels = np.array([data.twirls.mean(axis=-1) if each is None else data.twirls[..., each] for each in twirls])
        rivals = levels[..., 0], 1.5 * levels[..., 0] - 0.5 * levels[..., 1], evs
        errors = [f"{np.sqrt(np.mean((each - data.exact) ** 2)):.3f}" for each in rivals]
        within = np.mean(np.abs(evs - data.exact) <= 2 * stds)
        rows.append([name, mode, *errors, f"{np.sqrt(np.mean(stds**2)):.3f}", f"{within:.1%}", f"{marks.mean():.0%}"])
    show(
        "brisbane: RMSE",
        ["", "references", "unmitigated", "straight line", "ours", "RMS stds", "within 2 stds", "marked"],
        rows,
    )
