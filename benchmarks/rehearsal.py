"""CPU seconds of a rehearsal on a fake backend, beside those of ``BackendEstimatorV2`` on the same backend."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import XGate
from qiskit.primitives import BackendEstimatorV2
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDynamicalDecoupling
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime import Batch, Session
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeGuadalupeV2, FakeManilaV2

from qiskit_szne import SurrogateEstimator
from qiskit_szne.devices.aer_noise import CutNoise, Footprint

from .common import Settings, run_all, show
from .workloads import Problem, amplitudes, su2


def cpu(action: Callable[[], Any]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def _transpiled(problem: Problem, backend: Any) -> tuple[QuantumCircuit, Any]:
    circuit = transpile(problem.circuit, backend, optimization_level=2, seed_transpiler=0)
    return circuit, problem.observable.apply_layout(circuit.layout)


def later_call(way: str, quick: bool) -> float:
    """The median of three calls after the first, each at a point far from the others."""
    backend = FakeManilaV2() if quick else FakeFez()
    circuit, observable = _transpiled(su2(2, 1) if quick else su2(6, 2), backend)
    mode = {"Session": Session, "Batch": Batch}.get(way, lambda backend: backend)(backend)
    estimator = BackendEstimatorV2(backend=backend) if way == "Qiskit" else SurrogateEstimator(mode, {"seed": 0})
    points = np.random.default_rng(0).uniform(-np.pi, np.pi, (4, circuit.num_parameters))
    times = [cpu(lambda x=x: estimator.run([(circuit, observable, x)]).result()) for x in points]
    return float(np.median(times[1:]))


def search(way: str, quick: bool) -> float:
    """``minimize``, or as many shots through Qiskit's estimator, one call of its default precision at a time."""
    backend, problem, shots = FakeManilaV2(), su2(2, 1) if quick else su2(4, 2), 40_000 if quick else 100_000
    circuit, observable = _transpiled(problem, backend)
    if way == "decoupled":
        timing = {"target": backend.target}
        passes = [ALAPScheduleAnalysis(**timing), PadDynamicalDecoupling(dd_sequence=[XGate()] * 2, **timing)]
        circuit = PassManager(passes).run(circuit)
    if way != "Qiskit":
        return cpu(lambda: SurrogateEstimator(backend, {"seed": 0}).minimize(circuit, observable, shots=shots))
    points = np.random.default_rng(0).uniform(-1, 1, (shots // (4096 * problem.bases), circuit.num_parameters))
    estimator = BackendEstimatorV2(backend=backend)
    return cpu(lambda: [estimator.run([(circuit, observable, x)]).result() for x in points])


def too_wide(way: str, quick: bool) -> float:
    """The time until the message."""
    backend = FakeFez()
    pub = (*_transpiled(amplitudes(40, 1), backend), np.full(80, 0.3))
    start = time.process_time()
    with suppress(RuntimeError):
        SurrogateEstimator(backend, {"seed": 0}).run([pub]).result()
        return float("nan")
    return time.process_time() - start


def break_even(qubits: int) -> tuple[float, int]:
    """The shots at which Aer's two methods take equally long, and those from which the density matrix is chosen."""
    backend, footprint = FakeGuadalupeV2(), Footprint()
    circuit = _transpiled(amplitudes(qubits, 2), backend)[0]
    circuit.measure_active()
    footprint.add([circuit])
    noise, count = CutNoise(NoiseModel.from_backend(backend), footprint, {}), max(2, 2 ** (16 - 2 * qubits))
    binds = [{parameter: np.linspace(0.1, 3, count) for parameter in circuit.parameters}]

    def seconds(method: str, shots: int) -> float:
        simulator = AerSimulator(method=method)
        return cpu(lambda: simulator.run([circuit], binds, shots=shots, **noise.run_options(shots, method)).result())

    dense, one, many = seconds("density_matrix", 1), seconds("statevector", 1), seconds("statevector", 65)
    rule = next(shots for shots in range(1, 2**13) if footprint.prefers_density_matrix(shots))
    return max(1 + 64 * (dense - one) / (many - one), 1), rule


def _timed(name: str, way: str, quick: bool) -> float:
    return {"call": later_call, "search": search, "wide": too_wide}[name](way, quick)


def main(settings: Settings) -> None:
    rows = {
        "a 6-qubit call on FakeFez, after the first": ("call", "backend"),
        "the same in a local Session": ("call", "Session"),
        "the same in a local Batch": ("call", "Batch"),
        "minimize on FakeManilaV2, 24 parameters, 100,000 shots": ("search", "backend"),
        "the same after a dynamical decoupling pass": ("search", "decoupled"),
        "40 qubits on FakeFez, until the message": ("wide", "backend"),
    }
    chosen = settings.chosen(list(rows)[:2] if settings.quick else rows)
    tasks = {rows[name] for name in chosen} | {(rows[name][0], "Qiskit") for name in chosen if "40" not in name}
    times = run_all(_timed, [(*task, settings.quick) for task in sorted(tasks)])
    table = []
    for name in chosen:
        theirs = times.get((rows[name][0], "Qiskit", settings.quick))
        table.append([name, f"{times[*rows[name], settings.quick]:.2f}", f"{theirs:.2f}" if theirs else ""])
    show("rehearsal: CPU seconds", ["case", "ours", "BackendEstimatorV2"], table)
    if not settings.quick:
        found = sorted(run_all(break_even, [(qubits,) for qubits in (4, 6, 8, 10)]).items())
        table = [[qubits, f"{measured:.0f}", rule] for (qubits,), (measured, rule) in found]
        show("shots from which a density matrix is quicker", ["qubits", "measured", "our rule"], table)
