"""Biases that no noise level shows, and what each setting of ``references`` makes of them."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from qiskit import transpile
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import RXGate, efficient_su2
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import NoiseModel, coherent_unitary_error, depolarizing_error

from qiskit_szne import SurrogateEstimator, SurrogateWarning
from qiskit_szne.paulis import Term, support
from qiskit_szne.testing import DensityMatrixSimulator, noisy_simulator
from qiskit_szne.testing.model_device import ModelEstimator
from qiskit_szne.testing.propagation import propagated_values

from . import quenches
from .common import Outcome, Settings, pooled_mse, run_all, show
from .fermions import FermionChain
from .stand_in import stand_in

MODES = ("off", "check", "correct")
_HYDROGEN = {
    "IIII": -0.090579,
    "IIIZ IZII": 0.172184,
    "IIZI ZIII": -0.225753,
    "IIZZ ZZII": 0.120913,
    "ZIIZ IZZI": 0.166145,
    "IZIZ": 0.168928,
    "ZIZI": 0.174643,
    "XXXX XXYY YYXX YYYY": 0.045233,
}


class Unlisted(ModelEstimator):
    """An estimator whose two-qubit gates depolarise by ``error``, and that does not say so, nor what else is wrong.

    Each qubit starts in 1 with the chance ``preparation``, and is misread with the chance ``readout``. Every
    parameter is too large by ``offset``.
    """

    _is_steady = True

    def __init__(
        self, error: float = 0.01, *, preparation: float = 0.0, readout: float = 0.0, offset: float = 0.0
    ) -> None:
        self.error, self.preparation, self.readout, self.offset = error, preparation, readout, offset
        self._seed = np.random.default_rng()

    def _noisy(
        self, circuit: QuantumCircuit, terms: tuple[Term, ...], points: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        started = circuit.copy_empty_like()
        started.id(started.qubits)
        errors = {"id": self.preparation}
        values = propagated_values(
            started.compose(circuit),
            terms,
            points + self.offset,
            error_of=lambda name, qubits: errors.get(name, self.error * (len(qubits) > 1)),
        )
        return values * (1 - 2 * self.readout) ** np.array([len(support(term)) for term in terms])


def cascade(flips: bool = False) -> QuantumCircuit:
    """``ry`` and three CX. With ``flips`` it is the double excitation of H₂."""
    circuit = QuantumCircuit(4)
    circuit.ry(Parameter("θ"), 0)
    circuit.cx([0, 1, 2], [1, 2, 3])
    if flips:
        circuit.x([0, 2])
    return circuit


def hydrogen() -> SparsePauliOp:
    return SparsePauliOp.from_list([(label, value) for same, value in _HYDROGEN.items() for label in same.split()])


def in_ibm_gates(error: float = 0.01, turn: float = 0.0) -> DensityMatrixSimulator:
    """A device whose CX depolarises both qubits together, which leaves folding no bias. ``sx`` turns too far."""
    model = NoiseModel(basis_gates=["rz", "sx", "x", "cx"])
    model.add_all_qubit_quantum_error(depolarizing_error(error, 2), "cx")
    if turn:
        model.add_all_qubit_quantum_error(coherent_unitary_error(RXGate(turn).to_matrix()), "sx")
    return DensityMatrixSimulator(noise_model=model)


def on_each_qubit(depolarizing: tuple[float, float], **noise: Any) -> DensityMatrixSimulator:
    return DensityMatrixSimulator(noise_model=noisy_simulator(depolarizing=depolarizing, **noise).options.noise_model)


Program = Callable[[SurrogateEstimator, int], tuple[list[Any], list[np.ndarray]]]
"""From an estimator and a seed to its results, and their noise-free values."""


def _call(make: Callable[[int], list[Any]]) -> Program:
    def program(estimator: SurrogateEstimator, seed: int) -> tuple[list[Any], list[np.ndarray]]:
        exact = StatevectorEstimator().run(pubs := make(seed)).result()
        return list(estimator.run(pubs).result()), [each.data.evs for each in exact]

    return program


def _minimum(estimator: SurrogateEstimator, seed: int) -> tuple[list[Any], list[np.ndarray]]:
    found = estimator.minimize(cascade(True), hydrogen(), x0=[0.0])
    return [found.estimate], [StatevectorEstimator().run([(cascade(True), hydrogen(), found.x)]).result()[0].data.evs]


def _quench(estimator: SurrogateEstimator, seed: int) -> tuple[list[Any], list[np.ndarray]]:
    quench = cache(quenches.ising_depths)(50, 12, 0.3, 0.3)
    return quench.run(estimator), list(quench.exact)


class Misread(FermionChain):
    """A chain whose values are too small by 6%, as they are under a readout error of 3%."""

    def _noisy(self, *arguments: Any) -> np.ndarray:
        return 0.94 * super()._noisy(*arguments)


def _ansatz(seed: int) -> list[Any]:
    circuit = transpile(efficient_su2(4, reps=2), basis_gates=["rz", "sx", "x", "cx"], optimization_level=1)
    terms = [("ZZ", [q, q + 1], -1.0) for q in range(3)] + [("X", [q], -1.0) for q in range(4)]
    points = np.random.default_rng(seed).normal(0, 0.4, circuit.num_parameters) + np.zeros((8, 1))
    points += np.random.default_rng((seed, 1)).normal(0, 0.1, points.shape)
    return [(circuit, SparsePauliOp.from_sparse_list(terms, 4), points)]


class Case(NamedTuple):
    program: Program
    device: Callable[[int], AbstractContextManager[Any]]
    precision: float = 1 / 64


def _on(make: Callable[..., Any], *arguments: Any, **keywords: Any) -> Callable[[int], AbstractContextManager[Any]]:
    return lambda seed: nullcontext(make(*arguments, **keywords))


_POINT = _call(lambda seed: [(cascade(), "XXXX", [1.0])])
_SWEEP = _call(lambda seed: [(cascade(), "XXXX", np.linspace(0.2, 3, 40))])
CASES = {
    "ry and three CX, 1.2% on each qubit": Case(_POINT, _on(on_each_qubit, (0, 0.012)), 0.003),
    "the H₂ guide": Case(_minimum, _on(on_each_qubit, (0.001, 0.005)), 0.002),
    "ansatz, 1.2% on each qubit": Case(_call(_ansatz), _on(on_each_qubit, (0.001, 0.012)), 0.005),
    "state preparation, 1%": Case(_call(_ansatz), _on(Unlisted, preparation=0.01), 0.005),
    "wrapped, readout 2%": Case(_POINT, _on(Unlisted, readout=0.02)),
    "wrapped, readout 0.5%, a sweep": Case(_SWEEP, _on(Unlisted, readout=0.005)),
    "wrapped, readout 3%, 50 sites, 12 depths": Case(_quench, _on(Misread, 50)),
    "sx over-rotated by 0.03": Case(_call(_ansatz), _on(in_ibm_gates, turn=0.03), 0.005),
    "every angle off by 0.03": Case(_call(_ansatz), _on(Unlisted, offset=0.03), 0.005),
    "no bias: one point": Case(_POINT, _on(in_ibm_gates, 0.02)),
    "no bias: a sweep": Case(_SWEEP, _on(in_ibm_gates, 0.02)),
    "no bias: ansatz": Case(_call(_ansatz), _on(in_ibm_gates, 0.02), 0.005),
    "no bias: 50 sites, 12 depths": Case(_quench, _on(FermionChain, 50)),
    "the stand-in: ansatz": Case(_call(_ansatz), stand_in),
    "the rough stand-in: ansatz": Case(_call(_ansatz), partial(stand_in, rough=True)),
}
_SLOW = ("sites", "stand-in")


def run_mode(name: str, mode: str, seed: int) -> tuple[Outcome, np.ndarray]:
    """Return a run's outcome, and which of its values are marked."""
    case = CASES[name]
    with case.device(seed) as device, warnings.catch_warnings(action="ignore", category=SurrogateWarning):
        estimator = SurrogateEstimator(device, {"references": mode, "seed": seed, "default_precision": case.precision})
        results, exact = case.program(estimator, seed)
    errors = np.concatenate([np.ravel(each.data.evs - own) for each, own in zip(results, exact, strict=True)])
    stds = np.concatenate([each.data.stds.ravel() for each in results])
    marks, usage = np.concatenate([each.metadata["unreliable"].ravel() for each in results]), estimator.usage
    return Outcome(errors, stds, usage.shots, jobs=usage.jobs, marked=float(marks.any())), marks


def main(settings: Settings) -> None:
    names, rows = settings.chosen(list(CASES)[:1] if settings.quick else CASES), []
    seeds = {name: settings.seeds[: -(-len(settings.seeds) // 8 ** any(w in name for w in _SLOW))] for name in names}
    results = run_all(run_mode, [(name, mode, seed) for name in names for mode in MODES for seed in seeds[name]])
    for name, mode in ((name, mode) for name in names for mode in MODES):
        outcomes, marks = zip(*(results[name, mode, seed] for seed in seeds[name]), strict=True)
        errors, stds = (np.array([getattr(each, field) for each in outcomes]) for field in ("errors", "stds"))
        shots, jobs, warned = np.mean([(each.shots, each.jobs, each.marked) for each in outcomes], axis=0)
        figures = f"{pooled_mse(outcomes) ** 0.5:.4f}", f"{stds.mean():.4f}"
        covered = np.mean((np.abs(errors) <= 2 * stds) | np.array(marks))
        rows.append(
            [name * (mode == "off"), mode, f"{shots:,.0f}", f"{jobs:.1f}", *figures, f"{covered:.0%}", f"{warned:.0%}"]
        )
    header = ["case", "references", "shots", "jobs", "RMSE", "mean stds", "within 2 stds, or marked", "runs that warn"]
    show(f"references: {len(settings.seeds)} seeds", header, rows)
