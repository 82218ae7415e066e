"""Time and memory of the classical work, beside Qiskit's simulators in the same run."""

from __future__ import annotations

import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable
from itertools import combinations
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit.primitives import BaseEstimatorV2, DataBin, PrimitiveResult, PubResult, StatevectorEstimator
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import SparsePauliOp, random_pauli_list
from qiskit_ibm_runtime.fake_provider import FakeFez
from scipy.optimize import minimize

from qiskit_szne import SurrogateEstimator, SurrogateWarning
from qiskit_szne.testing import GlobalDepolarizingEstimator, noisy_simulator

from . import workloads
from .common import Settings, show
from .workloads import Problem


def _seconds(action: Callable[[], Any], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def _megabytes(action: Callable[[], Any]) -> float:
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _call(estimator: BaseEstimatorV2, problem: Problem, points: np.ndarray) -> Callable[[], Any]:
    return lambda: estimator.run([(problem.circuit, problem.observable, points)]).result()


class _Done:
    def __init__(self, result: Any) -> None:
        self.result = lambda: result


class _ClosedFormChain(BaseEstimatorV2):
    """The Ising chain under global noise, from its closed form: a device of any width that keeps its own time."""

    def __init__(self, qubits: int) -> None:
        self.qubits, self.seconds, self.rng = qubits, 0, np.random.default_rng(0)

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> _Done:
        start = time.perf_counter()
        results = [self._estimate(EstimatorPub(pub[0], pub[1], validate=False), pub[2], precision) for pub in pubs]
        self.seconds += time.perf_counter() - start
        return _Done(PrimitiveResult(results))

    def _estimate(self, pub: EstimatorPub, values: np.ndarray, precision: float) -> PubResult:
        supports = [np.asarray(term.indices) for term in pub.observables.sparse_observables_array()]
        at_end = np.array([qubits[0] == 0 or qubits[-1] == self.qubits - 1 for qubits in supports])
        a, b = 2 * values[..., 0], 2 * values[..., 1]
        exact = np.where(at_end, np.cos(a), np.cos(a) ** 2)
        if len(supports[0]) == 2:
            exact = np.sin(2 * b) * np.sin(a) * np.where(at_end, (1 + np.cos(a)) / 2, np.cos(a))
        damped = exact * 0.95 ** (pub.circuit.count_ops()["rzz"] / (self.qubits - 1))
        shots = round(precision**-2)
        evs = 2 * self.rng.binomial(shots, (1 + damped) / 2) / shots - 1
        return PubResult(DataBin(evs=evs, stds=np.sqrt((1 - evs**2) / shots), shape=evs.shape))


def _answers(quick: bool) -> list[tuple[str, str]]:
    qubits = 3 if quick else 8
    problem, rng = workloads.ising(qubits), np.random.default_rng(0)
    backend, busy = noisy_simulator(), []
    run = backend.run

    def timed_run(*args: Any, **kwargs: Any) -> Any:
        start = time.perf_counter()
        job = run(*args, **kwargs)
        job.result()
        busy.append(time.perf_counter() - start)
        return job

    backend.run = timed_run
    estimator = SurrogateEstimator(backend, {"seed": 0})
    SurrogateEstimator(noisy_simulator()).plan(problem.circuit, problem.observable)  # imports Mitiq, once per process
    wall = _seconds(lambda: estimator.train(problem.circuit, problem.observable))
    rows = [(f"our share of training on Aer, {qubits} qubits", f"{1 - sum(busy) / wall:.1%} of {wall:.1f} s")]
    for count, repeats in ((1, 10), (100, 1)) if quick else ((1, 200), (2000, 3)):
        points = rng.uniform(-np.pi, np.pi, (count, 2)).squeeze()
        theirs = _seconds(_call(StatevectorEstimator(), problem, points), repeats)
        ours = _seconds(_call(estimator, problem, points), repeats + 4)
        rows.append(
            (
                f"{count:,} point(s), {qubits} qubits",
                f"{ours * 1e3:.2f} ms; StatevectorEstimator {theirs * 1e3:,.2f} ms: {theirs / ours:,.1f}×",
            )
        )
    for count in (10**4, 10**5) if quick else (10**5, 10**6):
        call = _call(estimator, problem, rng.uniform(-np.pi, np.pi, (count, 2)))
        rows.append((f"{count:,} points", f"{_seconds(call):.2f} s, {_megabytes(call):.0f} MB with the result"))
    return rows


def _hundred_qubits(qubits: int) -> list[tuple[str, str]]:
    problem = workloads.ising(qubits)
    estimator = SurrogateEstimator(GlobalDepolarizingEstimator(problem.circuit), {"seed": 0, "default_precision": 1e-3})
    estimator.train(problem.circuit, problem.observable)
    point = np.array([0.1, 0.3])
    ours, theirs = (
        _seconds(_call(estimator, problem, point), 50),
        _seconds(_call(workloads.mps_estimator(), problem, point), 5),
    )
    found = minimize(lambda x: float(_call(estimator, problem, x)()[0].data.evs), point, method="COBYLA", tol=1e-5)
    return [
        (
            f"1 point, {qubits} qubits",
            f"{ours * 1e3:.2f} ms; Aer's MPS estimator {theirs * 1e3:.0f} ms: {ours / theirs:.1%}",
        ),
        (f"VQE, {qubits} qubits", f"ends at {found.fun:.4f}; noise-free there {problem.exact(found.x):.4f}"),
    ]


def _scaling(qubits: int) -> tuple[str, str]:
    problem = workloads.ising(qubits)

    def train() -> float:
        device = _ClosedFormChain(qubits)
        estimator = SurrogateEstimator(device, {"seed": 0, "default_precision": 1e-3, "strategy": "surrogate"})
        return _seconds(_call(estimator, problem, np.zeros(2))) - device.seconds

    return f"analysis and fit, {qubits:,} qubits", f"{train():.2f} s, {_megabytes(train):.0f} MB"


def _explosion() -> tuple[str, str]:
    estimator, circuit = SurrogateEstimator(noisy_simulator()), efficient_su2(20, reps=10)
    seconds = _seconds(lambda: estimator.plan(circuit, workloads.chain(20, ZZ=1, X=1)))
    return "giving up on 20 qubits, 440 parameters", f"{seconds:.2f} s"


def _large_calls(quick: bool) -> list[tuple[str, str]]:
    """Time one call of a new estimator, together with the model device that answers it."""
    rng, rows = np.random.default_rng(0), []

    def seconds(circuit: QuantumCircuit, observable: SparsePauliOp, points: np.ndarray) -> str:
        estimator = SurrogateEstimator(GlobalDepolarizingEstimator(circuit, 0.02), {"seed": 0})
        return f"{_seconds(lambda: estimator.run([(circuit, observable, points)]).result()):.1f} s"

    counts, sizes = ((20, 40), (30,)) if quick else ((1000, 2000, 20_000), (3000, 10_000))
    for name, circuit in (("ridge", real_amplitudes(5, reps=3)), ("too rich", efficient_su2(2, reps=4))):
        chain = workloads.chain(circuit.num_qubits, ZZ=-1, X=-1)
        times = [seconds(circuit, chain, rng.uniform(-0.8, 0.8, (count, 20))) for count in counts]
        rows.append((f"{', '.join(f'{n:,}' for n in counts)} points of 20 parameters; {name}", ", ".join(times)))
    sums = (SparsePauliOp(random_pauli_list(8, size, 1, phase=False), rng.normal(size=size)) for size in sizes)
    times = [seconds(real_amplitudes(8, reps=1), each, rng.uniform(0.2, 0.4, 16)) for each in sums]
    return [*rows, (f"one point of {', '.join(f'{n:,}' for n in sizes)} terms on 8 qubits", ", ".join(times))]


def _trotter(qubits: int, steps: int, field: Parameter) -> QuantumCircuit:
    circuit = QuantumCircuit(qubits)
    for _ in range(steps):
        circuit.rx(field, range(qubits))
        for start in (0, 1):
            circuit.rzz(-0.4, range(start, qubits - 1, 2), range(start + 1, qubits, 2))
    return circuit


def _time_evolution(quick: bool) -> list[tuple[str, str]]:
    spins, deepest, qubits, steps = (3, 3, 10, 2) if quick else (6, 15, 100, 20)
    field, sites = Parameter("h"), [*combinations(range(spins), 1), *combinations(range(spins), 2)]
    observables = [[SparsePauliOp.from_sparse_list([("Z" * len(on), on, 1)], spins)] for on in sites]
    fields = np.linspace(0.1, 1.3, 13)[:, None]
    pubs = [(_trotter(spins, depth, field), observables, fields) for depth in range(1, deepest + 1, 2)]

    def answer(strategy: str) -> float:
        estimator = SurrogateEstimator(noisy_simulator(), {"seed": 0, "strategy": strategy})
        return _seconds(lambda: estimator.run(pubs).result())

    estimator, circuit = SurrogateEstimator(FakeFez(), {"seed": 0}), _trotter(qubits, steps, field)
    magnets = [SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], qubits) for qubit in range(qubits)]
    with warnings.catch_warnings(action="ignore", category=SurrogateWarning):
        ours, zne, plan = answer("auto"), answer("zne"), _seconds(lambda: estimator.plan(circuit, magnets))
    case = f"{spins} spins, {len(pubs)} depths up to {deepest}, 13 fields and {len(sites)} observables, with Aer's time"
    return [
        (case, f"{ours:.1f} s; ZNE {zne:.1f} s"),
        (f"plan, {qubits} qubits and {steps} steps on FakeFez", f"{plan:.1f} s"),
    ]


def main(settings: Settings) -> None:
    small, large = (10, 100) if settings.quick else (100, 1000)
    rows = [*_answers(settings.quick), *_hundred_qubits(small), _scaling(small), _scaling(large), _explosion()]
    rows += [*_large_calls(settings.quick), *_time_evolution(settings.quick)]
    show("speed", ["what", "measured"], rows)
