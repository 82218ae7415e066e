"""The library's own CPU time and memory for a series of depths through Runtime's Executor. Nothing is simulated."""

from __future__ import annotations

import multiprocessing
import time
import warnings
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime import Executor, Session
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_szne import SurrogateEstimator, SurrogateWarning
from qiskit_szne.devices.executor import ExecutorDevice
from qiskit_szne.devices.local_mode import LocalMode
from qiskit_szne.devices.outcomes import REGISTER
from qiskit_szne.execution import rounds

from .common import Settings, show
from .fermions import every_site
from .stand_in import sampled
from .upload import peak_megabytes, trotter

SIZES = [(100, 20, 100), (50, 20, 50), (100, 10, 100), (100, 20, 50)]
"""Each has so many qubits, depths and observables."""
_DECAY = 0.003
"""Each two-qubit gate on a qubit takes this share of its Z."""


def _ising(qubits: int, steps: int) -> QuantumCircuit:
    return trotter(qubits, steps)[0].assign_parameters([0.3, 0.4])


def _outputs(item: Any, shots: int, qubits: int, factor: float, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return bits whose Z swings with the steps and falls with the gates. With no gates the readout is calibrated."""
    gates, shape = 2 * item.circuit.count_ops().get("cz", 0) / qubits, (*item.shape, shots, item.circuit.num_clbits)
    if gates:
        values = np.cos(gates / factor * np.linspace(0.1, 0.3, shape[-1])) * np.exp(-_DECAY * gates)
        return {REGISTER: rng.random(shape, np.float32) > (1 + values) / 2}
    drawn = sampled(item, rng)
    ones = (np.cos(drawn["parameter_values"][..., None, 1::3]) > 0) ^ ("x" in item.circuit.count_ops())
    return drawn | {REGISTER: np.broadcast_to(ones, shape)}


def run_size(qubits: int, depths: int, observables: int) -> list[str]:
    backend, rng, outside, factors = FakeFez(), np.random.default_rng(0), [], []
    shallowest = transpile(_ising(qubits, 1), backend, optimization_level=1, seed_transpiler=1)
    layout, pubs = shallowest.layout.initial_index_layout(filter_ancillas=True), []
    for steps in range(1, depths + 1):
        isa = transpile(_ising(qubits, steps), backend, initial_layout=layout, optimization_level=1, seed_transpiler=1)
        pubs.append((isa, [each.apply_layout(isa.layout) for each in every_site(qubits)[:observables]]))

    def submit(device: ExecutorDevice, parts: Any, seed: int | None, real: Any = ExecutorDevice.submit) -> Any:
        """Note each item's noise factor, which a program does not hold."""
        factors[:] = [(part.request.factors or [1, 1])[level] for part in parts for level, _ in device._items(part)]
        return real(device, parts, seed)

    def answer(executor: Executor, program: Any, dry_run: bool = False) -> Any:
        started, items = time.process_time(), zip(program.items, factors, strict=True)
        result = [_outputs(item, program.shots, qubits, factor, rng) for item, factor in items]
        outside.append(time.process_time() - started)
        return SimpleNamespace(result=lambda **_: result, job_id=lambda: f"job-{len(outside)}", cancel=lambda: None)

    started = time.process_time()
    with (
        mock.patch.object(Executor, "run", answer),
        mock.patch.object(ExecutorDevice, "submit", submit),
        mock.patch.object(LocalMode, "simulator_for", return_value=backend),
        mock.patch.object(rounds, "check_width"),
        warnings.catch_warnings(action="ignore", category=SurrogateWarning),
    ):
        estimator = SurrogateEstimator(Session(backend=backend), {"seed": 0})
        estimator.run(pubs).result()
    seconds, megabytes = time.process_time() - started - sum(outside), peak_megabytes()
    return [*map(str, (qubits, depths, observables, estimator.usage.jobs)), f"{seconds:.1f}", f"{megabytes:.0f}"]


def main(settings: Settings) -> None:
    """Each in a new process, so that the peak of memory is its own."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.starmap(run_size, [(6, 4, 6)] if settings.quick else SIZES, chunksize=1)
    header = ["qubits", "depths", "observables", "jobs", "CPU (s)", "peak memory (MB)"]
    show("series-cpu: Ising steps on FakeFez", header, rows)
