"""Measurements from a 127-qubit IBM device, replayed through the estimator.

Y. Kim et al., "Evidence for the utility of quantum computing before fault tolerance", Nature 618 (2023). The data are
theirs, under CC BY-SA 4.0, and are not part of this project: pass their ``data`` folder as ``--kim``.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, DataBin, PrimitiveResult, PubResult
from qiskit.quantum_info import SparsePauliOp

from qiskit_szne import SurrogateEstimator, SurrogateWarning

from .common import Settings, show

FACTORS = (1, 1.2, 1.6)
GATES = 10
"""Of the stand-in circuit, so that folding achieves those factors exactly."""


class Figure(NamedTuple):
    """``values`` and ``stds`` are ``(points, terms, factors)``; ``exact`` and ``authors`` are ``(points, terms)``."""

    values: np.ndarray
    stds: np.ndarray
    exact: np.ndarray
    authors: np.ndarray


class Recording(BaseEstimatorV2):
    """Reads the factor from the circuit's gate count, the point from its angle and the term from the observable."""

    def __init__(self, figure: Figure) -> None:
        self.figure = figure

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> Any:
        results = []
        for circuit, observables, points in pubs:
            level = FACTORS.index(circuit.count_ops()["cx"] / GATES)
            qubits = [list(each.indices) for each in observables.sparse_observables_array()]
            at = (points[:, 0].astype(int), [on[0] for on in qubits], level)
            other = (at[0], [on[-1] for on in qubits], level)
            # Products of two terms are asked for their covariance, which was not recorded.
            evs = self.figure.values[at] * np.where([len(on) > 1 for on in qubits], self.figure.values[other], 1)
            results.append(PubResult(DataBin(evs=evs, stds=self.figure.stds[at], shape=evs.shape)))
        return SimpleNamespace(result=lambda: PrimitiveResult(results))


def _read(folder: Path, name: str) -> np.ndarray:
    return np.loadtxt(folder / f"{name}.txt", delimiter=",", ndmin=2)


def _authors(fits: np.ndarray, raw: np.ndarray) -> np.ndarray:
    """The exponential fit if its uncertainty is under 0.5, else the linear one likewise, else the raw value."""
    return np.where(fits[..., 1, 1] < 0.5, fits[..., 1, 0], np.where(fits[..., 0, 1] < 0.5, fits[..., 0, 0], raw))


def _sweep(folder: Path, name: str) -> Figure:
    rows, exact = _read(folder, f"{name}_experiment_unmit"), _read(folder, f"{name}_exact")
    values, stds = rows[:, None, 1:], _read(folder, f"{name}_bootstrap_unmit")[:, 1:].reshape(-1, 1, 3, 100).std(axis=3)
    fits = _read(folder, f"{name}_experiment_mit")[:, 1:].reshape(-1, 1, 2, 2)
    truth = np.interp(rows[:, :1], *exact[np.argsort(exact[:, 0])].T)
    return Figure(values, stds, truth, _authors(fits, values[..., 0]))


def _depths(folder: Path) -> list[Figure]:
    values = _read(folder, "fig2bc_experiment_unmit").reshape(5, 1, 127, 3)
    stds = _read(folder, "fig2bc_bootstrap_unmit").reshape(5, 1, 127, 3, 100).std(axis=4)
    authors = _authors(_read(folder, "fig2bc_experiment_mit").reshape(5, 1, 127, 2, 2), values[..., 0])
    return [Figure(*parts, np.ones((1, 127)), theirs) for *parts, theirs in zip(values, stds, authors, strict=True)]


def mitigated(figure: Figure) -> np.ndarray:
    """``(3, points, terms + 1)`` values, stds and marks. The last column is the mean of the terms."""
    points, terms = figure.exact.shape
    circuit = QuantumCircuit(max(terms, 2))
    circuit.rx(Parameter("point"), 0)
    circuit.cx([0] * GATES, [1] * GATES)
    each = [SparsePauliOp.from_sparse_list([("Z", [q], 1)], circuit.num_qubits) for q in range(terms)]
    options = {"strategy": "zne", "noise_factors": FACTORS, "default_precision": 0.003}
    pub = (circuit, [*each, sum(each) / terms], np.arange(points).reshape(-1, 1, 1))
    with warnings.catch_warnings(action="ignore", category=SurrogateWarning):
        result = SurrogateEstimator(Recording(figure), options).run([pub]).result()[0]
    return np.array([result.data.evs, result.data.stds, result.metadata["unreliable"]])


def main(settings: Settings) -> None:
    if settings.kim is None:
        print("\nkim: left out; it needs --kim FOLDER")
        return
    depths, rows = _depths(settings.kim), []
    cases = [("2c, each qubit", depths, False), ("2c, their mean", depths, True)]
    cases += [(name, [_sweep(settings.kim, f"fig{name}")], False) for name in ("3b", "3c")]
    for name, figures, mean in cases:
        evs, stds, marks = np.concatenate([mitigated(figure) for figure in figures], axis=1)[
            :, :, -1 if mean else slice(-1)
        ]
        values, _, exact, authors = (np.concatenate(part) for part in zip(*figures, strict=True))
        raw, exact, authors = (each.mean(axis=1) if mean else each for each in (values[..., 0], exact, authors))
        errors = [f"{np.abs(each - exact).mean():.3f}" for each in (raw, authors, evs)]
        rows.append(
            [
                name,
                *errors,
                f"{stds.mean():.3f}",
                f"{np.mean(np.abs(evs - exact) <= 2 * stds):.0%}",
                f"{marks.mean():.0%}",
            ]
        )
    show(
        "kim: mean absolute error",
        ["figure", "unmitigated", "authors", "ours", "stds", "within 2 stds", "marked"],
        rows,
    )
