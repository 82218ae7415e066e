"""A processor with the errors that a target lists, simulated for many sets of parameter values at once.

Gates have the relaxation of their duration, and depolarising noise up to their listed error, as in Aer's device
models. Circuits are scheduled as late as possible, and qubits relax while they wait. Every rate drifts.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import cache
from typing import NamedTuple

import numpy as np
import rustworkx
from qiskit.circuit import CircuitInstruction, QuantumCircuit
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from qiskit_szne.circuits.noise_map import Qubits, located
from qiskit_szne.testing.transfer import Program, gate_matrices

from .trajectories import shots_of

DRIFT = 0.1
"""The standard deviation of the logarithm of each rate, about its listed value."""
DRIFT_TIME = 4 * 3600
"""The seconds in which a rate forgets its past, by a factor of e."""
_MISREAD_ONES = 1.5
"""A one is misread so many times as often as the listed mean, as it can decay during the readout."""
_MOST_DENSE = 9
"""Up to this many joined qubits are simulated by transfer matrices. With more, a state vector a shot is quicker."""

Params = tuple[float, ...] | None
"""A gate's angles, or None if they are unbound."""
ExtraNoise = Callable[[str, Qubits], np.ndarray | None]
"""The Pauli transfer matrix of what follows a gate beside its listed error, if anything does."""


class Scheduled(NamedTuple):
    """An instruction, and the seconds that each of its qubits has waited before it."""

    item: CircuitInstruction
    qubits: Qubits
    waits: tuple[float, ...]


def schedule(circuit: QuantumCircuit, target: Target) -> tuple[list[Scheduled], float]:
    """The gates and measurements in order, and the seconds of the whole. A qubit waits only after its first gate."""
    left, starts = dict.fromkeys(range(circuit.num_qubits), 0.0), []
    for item, qubits in reversed(list(located(circuit))):  # Times count back from the end.
        end = max(left[qubit] for qubit in qubits)
        start = end + _duration(item, qubits, target)
        left |= dict.fromkeys(qubits, start)
        if item.name not in ("barrier", "delay"):
            starts.append((item, qubits, start, end))
    free, steps = dict[int, float](), []
    for item, qubits, start, end in reversed(starts):
        steps.append(Scheduled(item, qubits, tuple(round(free.get(qubit, start) - start, 13) for qubit in qubits)))
        free |= dict.fromkeys(qubits, end)
    return steps, max(left.values())


def _duration(item: CircuitInstruction, qubits: Qubits, target: Target) -> float:
    if item.name == "barrier":
        return 0.0
    if item.name == "delay":
        delay = item.operation
        return delay.duration * target.dt if delay.unit == "dt" else apply_prefix(delay.duration, delay.unit)
    if item.name not in target or qubits not in target[item.name]:
        raise ValueError(f"The target must have every instruction, but lacks {item.name} on {qubits}. Transpile first.")
    return target[item.name][qubits].duration or 0.0


class Processor:
    """``drift`` is the size of the drift, and ``extra`` the noise that the target does not list."""

    def __init__(self, target: Target, seed: int, *, drift: float = DRIFT, extra: ExtraNoise | None = None) -> None:
        self.target, self._drift, self._extra = target, drift, extra
        self._rng, self._wandering = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(2))
        # Every rate has its place from the start, so that one seed gives all methods the same device.
        rates = [(name, qubits) for name in sorted(target) for qubits in sorted(filter(None, target[name]))]
        rates += [(name, (qubit,)) for name in ("T1", "dephasing") for qubit in range(target.num_qubits)]
        self._place = {rate: i for i, rate in enumerate(rates)}
        self._logs = self._wandering.normal(size=len(rates))
        self._known: dict[Hashable, np.ndarray] = {}

    def wait(self, seconds: float) -> None:
        """Let the rates drift, each as an Ornstein-Uhlenbeck process of its logarithm."""
        kept = np.exp(-seconds / DRIFT_TIME)
        self._logs = kept * self._logs + np.sqrt(1 - kept**2) * self._wandering.normal(size=len(self._logs))
        self._known.clear()

    def factor(self, name: str, qubits: Qubits) -> float:
        """A rate now, over its listed value."""
        return float(np.exp(self._drift * self._logs[self._place[name, qubits]]))

    def _error(self, name: str, qubits: Qubits) -> float:
        return (self.target[name][qubits].error or 0.0) * self.factor(name, qubits)

    def _decays(self, qubit: int, seconds: float) -> tuple[float, float]:
        """The exponents of a qubit's decay and of its pure dephasing in this time."""
        listed = self.target.qubit_properties[qubit]
        decay = seconds / listed.t1 * self.factor("T1", (qubit,))
        dephasing = seconds * max(1 / listed.t2 - 0.5 / listed.t1, 0) * self.factor("dephasing", (qubit,))
        return decay, dephasing

    def _relaxation(self, qubit: int, seconds: float) -> np.ndarray:
        decay, dephasing = self._decays(qubit, seconds)
        across, along = np.exp(-decay / 2 - dephasing), np.exp(-decay)
        return np.array([[1, 0, 0, 0], [0, across, 0, 0], [0, 0, across, 0], [1 - along, 0, 0, along]])

    def _physical_noise(self, name: str, qubits: Qubits, params: Params) -> np.ndarray:
        """The transfer matrix of a gate's noise of known cause, which depolarising makes up to the listed error."""
        noise = np.eye(1)
        for qubit in qubits:
            noise = np.kron(self._relaxation(qubit, self.target[name][qubits].duration or 0.0), noise)
        return noise

    def _noise(self, name: str, qubits: Qubits, params: Params) -> np.ndarray:
        """The transfer matrix of all that follows a gate."""
        noise, size = self._physical_noise(name, qubits, params), 2 ** len(qubits)
        # The process fidelity is the trace over size², and the listed error is size / (size + 1) of what it lacks.
        trace = size**2 * (1 - self._error(name, qubits) * (size + 1) / size)
        noise[:, 1:] *= np.clip((trace - 1) / (np.trace(noise) - 1), 0, 1)
        extra = self._extra and self._extra(name, qubits)
        return noise if extra is None else extra @ noise

    def _matrices(self, step: Scheduled) -> np.ndarray:
        """Those of the wait before a gate, the gate and its noise, in one."""
        item, qubits, waits = step
        key = item.name, qubits, waits, None if item.is_parameterized() else tuple(item.params)
        if key not in self._known:
            waiting = np.eye(1)
            for qubit, seconds in zip(qubits, waits, strict=True):
                waiting = np.kron(self._relaxation(qubit, seconds), waiting)
            if item.name == "measure":
                self._known[key] = waiting
            else:
                self._known[key] = self._noise(item.name, qubits, key[-1]) @ _ideal(item.name, key[-1]) @ waiting
        return self._known[key]

    def run(self, circuit: QuantumCircuit, values: np.ndarray, shots: int) -> tuple[np.ndarray, float]:
        """``(sets, shots, clbits)`` outcomes for ``(sets, parameters)`` values, and the seconds of one shot's circuit.

        Each parameter must be a gate's whole angle, as in a samplex's template. Measurements must come last.
        """
        steps, seconds = schedule(circuit, self.target)
        place = {parameter: i for i, parameter in enumerate(circuit.parameters)}
        bits = np.zeros((len(values), shots, circuit.num_clbits), dtype=bool)
        for part in _independent_parts(steps, circuit.num_qubits):
            read = {step.qubits[0]: circuit.find_bit(step.item.clbits[0]).index for step in part if step.item.clbits}
            if read:
                angles = [(((place[s.item.params[0]], 1.0),), 0.0) for s in part if s.item.is_parameterized()]
                program = Program([(step.qubits, self._matrices(step)) for step in part], angles, list(read))
                is_wide = len({qubit for step in part for qubit in step.qubits}) > _MOST_DENSE
                bits[:, :, list(read.values())] = (self._followed if is_wide else self._drawn)(program, values, shots)
        return bits, seconds

    def _misreadings(self, qubit: int) -> tuple[float, float]:
        """The chances that a zero and that a one is misread."""
        error = min(self._error("measure", (qubit,)), 0.5)
        return (2 - _MISREAD_ONES) * error, _MISREAD_ONES * error

    def _followed(self, program: Program, values: np.ndarray, shots: int) -> np.ndarray:
        bits = shots_of(program, values, shots, self._rng)
        zeros, ones = np.transpose([self._misreadings(qubit) for qubit in program.kept])
        return bits ^ (self._rng.random(bits.shape) < np.where(bits, ones, zeros))

    def _drawn(self, program: Program, values: np.ndarray, shots: int) -> np.ndarray:
        chances = np.array(list(program.states(values)))
        for qubit in reversed(program.kept):
            zeros, ones = self._misreadings(qubit)
            reading = np.array([[1 - zeros, ones], [zeros, 1 - ones]]) @ np.array([[1, 0, 0, 1], [1, 0, 0, -1]]) / 2
            chances = (chances.reshape(len(values), 4, -1).mT @ reading.T).reshape(len(values), -1)
        edges = np.maximum(chances, 0).cumsum(axis=1)
        draws = self._rng.random((len(values), shots)) * edges[:, -1:]
        outcomes = np.array(list(map(np.searchsorted, edges, draws)))
        return outcomes[:, :, None] >> np.arange(len(program.kept)) & 1


@cache
def _ideal(name: str, params: Params) -> np.ndarray:
    return gate_matrices(name, params)


def _independent_parts(steps: list[Scheduled], width: int) -> list[list[Scheduled]]:
    """The steps of each set of qubits that gates join. Runtime's estimator measures a device's idle qubits too."""
    graph, parts, measured = rustworkx.PyGraph(), defaultdict(list), set()
    graph.add_nodes_from(range(width))
    graph.add_edges_from_no_data(list({step.qubits for step in steps if len(step.qubits) == 2}))
    part_of = {qubit: i for i, qubits in enumerate(rustworkx.connected_components(graph)) for qubit in qubits}
    for step in steps:
        if step.item.name == "reset" or measured.intersection(step.qubits):
            raise ValueError(f"Measurements must come last, with no resets, got {step.item.name} on {step.qubits}.")
        measured.update(step.qubits if step.item.clbits else ())
        parts[part_of[step.qubits[0]]].append(step)
    return list(parts.values())
