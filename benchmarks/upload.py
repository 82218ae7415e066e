"""What it takes to get one point ready for IBM's service, against Runtime's own ZNE. Nothing is simulated."""

from __future__ import annotations

import json
import multiprocessing
import sys
import time
from contextlib import suppress
from unittest import mock

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import Executor, Session
from qiskit_ibm_runtime.executor_estimator import EstimatorV2
from qiskit_ibm_runtime.fake_provider import FakeFez
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

from qiskit_szne import SurrogateEstimator
from qiskit_szne.devices import templates
from qiskit_szne.devices.local_mode import LocalMode
from qiskit_szne.execution import rounds

from .common import Settings, show


def paulis() -> tuple[QuantumCircuit, SparsePauliOp]:
    rng = np.random.default_rng(0)
    return efficient_su2(6, reps=2), SparsePauliOp(["".join(rng.choice(list("IXYZ"), 6)) for _ in range(30)])


def trotter(qubits: int = 100, steps: int = 5) -> tuple[QuantumCircuit, SparsePauliOp]:
    x, circuit = ParameterVector("x", 2), QuantumCircuit(qubits)
    for _ in range(steps):
        circuit.rx(x[0], range(qubits))
        for first in (0, 1):
            circuit.rzz(x[1], range(first, qubits - 1, 2), range(first + 1, qubits, 2))
    terms = [("ZZ", [q, q + 1], 1) for q in range(qubits - 1)] + [("X", [q], 1) for q in range(qubits)]
    return circuit, SparsePauliOp.from_sparse_list(terms, qubits)


CASES = {"6 qubits, 30 Paulis": paulis, "100 qubits, 5 Trotter steps": trotter}
PUBLIC_BUILDER = "ours, zne, through samplomatic.build"
METHODS = {
    "Runtime, resilience level 2": lambda session: EstimatorV2(session, {"resilience_level": 2}),
    "ours, zne": lambda session: SurrogateEstimator(session, {"strategy": "zne"}),
    "ours, default": SurrogateEstimator,
    PUBLIC_BUILDER: lambda session: SurrogateEstimator(session, {"strategy": "zne"}),
}


class Encoded(Exception):
    """Ends the call at the point where its job would be sent."""


def peak_megabytes() -> float:
    import resource  # not on Windows, where the other suites still run

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def run_method(case: str, method: str) -> list[str]:
    backend, (circuit, observable), sizes = FakeFez(), CASES[case](), []
    isa = transpile(circuit, backend, optimization_level=1, seed_transpiler=1)
    pub = isa, observable.apply_layout(isa.layout), np.linspace(0.1, 0.9, isa.num_parameters)

    def encode(executor: Executor, program: object, dry_run: bool = False) -> None:
        encoder = QUANTUM_PROGRAM_PARAMS_CONVERTERS[executor._SCHEMA_VERSION].encoder
        sizes.append(len(json.dumps(encoder(program, executor.options).model_dump(mode="json"))))
        raise Encoded

    if method == PUBLIC_BUILDER:  # the process ends with this case
        templates.can_assemble = lambda boxed: False
    started = time.process_time()
    with (
        mock.patch.object(Executor, "run", encode),
        # A real device needs no simulator, nor a circuit that fits into this computer's memory.
        mock.patch.object(LocalMode, "simulator_for", return_value=backend),
        mock.patch.object(rounds, "check_width"),
        suppress(Encoded),
    ):
        METHODS[method](Session(backend=backend)).run([pub]).result()
    seconds, megabytes = time.process_time() - started, peak_megabytes()
    return [case, method, f"{sizes[0] / 1e6:.2f}", f"{seconds:.1f}", f"{megabytes:.0f}"]


def main(settings: Settings) -> None:
    """Each in a new process, so that the peak of memory is its own."""
    tasks = [(case, method) for case in settings.chosen(CASES) for method in METHODS]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.starmap(run_method, tasks[2:3] if settings.quick else tasks, chunksize=1)
    show("upload: one point on FakeFez", ["case", "method", "upload (MB)", "CPU (s)", "peak memory (MB)"], rows)
