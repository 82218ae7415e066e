"""A simulator that gives out its states, so that one simulation serves all bases of a point."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit, Qubit
from qiskit.quantum_info import SuperOp
from qiskit_aer.library import SaveDensityMatrix

from ..cache import Cache
from ..circuits.folding import folded_basis_change
from ..circuits.noise_map import noise_key
from ..devices.aer_backend import AerBackendDevice
from ..devices.outcomes import Outcomes, summarise
from ..devices.requests import Record, Request, Run, Slice
from ..devices.submitted import CircuitsFailed, Submitted
from ..paulis import letters, support
from .transfer import PAULIS, Program, in_paulis

_MOST_ENTRIES = 1 << 22
"""The states held at once have at most this many numbers, which take 32 MB, or 64 MB if they are complex."""


def distributions(state: np.ndarray, effects: np.ndarray, settings: np.ndarray) -> np.ndarray:
    """Return the ``(settings, outcomes)`` probabilities, with qubit 0 as the lowest bit of an outcome.

    Args:
        state: The state's Pauli coefficients, flat, with qubit 0 as the last axis.
        effects: ``(qubits, 3, 2, 4)`` by basis and outcome: the weights of a qubit's I, X, Y and Z.
        settings: ``(settings, qubits)`` with 0, 1, 2 for X, Y, Z.
    """
    if len(settings) > (size := max(_MOST_ENTRIES >> len(effects), 1)):
        parts = (settings[start : start + size] for start in range(0, len(settings), size))
        return np.concatenate([distributions(state, effects, part) for part in parts])
    # Settings that agree on the qubits measured so far share that work.
    branches, branch = state[None], np.zeros(len(settings), dtype=int)
    for qubit in reversed(range(len(effects))):
        codes, branch = np.unique(3 * branch + settings[:, qubit], return_inverse=True)
        blocks = branches.reshape(len(branches), 4, -1)[codes // 3]
        branches = blocks.mT @ effects[qubit, codes % 3].mT  # the outcome becomes the last axis
    chances = np.maximum(branches.reshape(len(branches), -1), 0)
    return (chances / chances.sum(axis=1, keepdims=True))[branch]


def density_matrices(
    simulator: Any, circuit: QuantumCircuit, qubits: Sequence[int], points: np.ndarray, **options: Any
) -> Iterator[np.ndarray]:
    """Yield Aer's density matrix of ``qubits`` at each of the ``points``."""
    probe, size = circuit.copy(), max(_MOST_ENTRIES >> 2 * len(qubits), 1)
    probe.append(SaveDensityMatrix(len(qubits)), qubits)
    for start in range(0, len(points), size):
        bound = [probe.assign_parameters(point) for point in points[start : start + size]]
        result = simulator.run(bound, shots=1, **options).result()
        if not result.success:
            raise CircuitsFailed(f"The backend's job failed: {result.status}")
        yield from (np.asarray(result.data(i)["density_matrix"]) for i in range(len(bound)))


@dataclass(eq=False)
class StateSamplingDevice(AerBackendDevice):
    """The device that runs the requests for a ``DensityMatrixSimulator``."""

    _effects: dict[tuple[int, int], np.ndarray] = field(default_factory=dict, init=False)
    _matrices: Cache[np.ndarray] = field(default_factory=lambda: Cache(4096), init=False)
    _programs: Cache[tuple[QuantumCircuit, Program | None]] = field(default_factory=lambda: Cache(64), init=False)

    @property
    def runs_in_parts(self) -> bool:
        return False

    def draws_bases(self, circuit: QuantumCircuit, twirled: bool) -> bool:
        return not twirled and not circuit.num_clbits and self.gates.translator is None

    def _effects_on(self, qubit: int, folds: int) -> np.ndarray:
        if (qubit, folds) not in self._effects:
            self._effects[qubit, folds] = np.array([self._effect(qubit, letter, folds) for letter in "XYZ"])
        return self._effects[qubit, folds]

    def _effect(self, qubit: int, letter: str, folds: int) -> np.ndarray:
        """Return the ``(2, 4)`` Pauli weights of each outcome, with the basis change, its noise and readout error."""
        steps = []
        for item in folded_basis_change(self.gates, letter, Qubit(), qubit, folds):
            steps += [item.operation, self.simulation.error_of(noise_key(item), (qubit,))]
        channel = SuperOp(np.eye(4))
        for step in (*steps, self.simulation.error_of("measure", (qubit,))):
            channel = channel if step is None else channel.compose(SuperOp(step))
        ideal = channel.data[[0, 3]].reshape(2, 2, 2).mT  # Qiskit stacks a matrix by columns
        return (self.simulation.confusion(qubit).T @ ideal.reshape(2, 4) @ PAULIS).real

    def submit(self, parts: Sequence[Slice], seed: int | None, stretch: range | None = None) -> Submitted:
        drawn = [self.draws_bases(part.request.templates[0], part.request.twirled) for part in parts]
        if not any(drawn):
            return super().submit(parts, seed, stretch)
        others = [part for part, draws in zip(parts, drawn, strict=True) if not draws]
        job = super().submit(others, seed, stretch) if others else Submitted(list, lambda: None)

        def result() -> list[Any]:
            rng, counts, entries = np.random.default_rng(seed), iter(job.result()), list[Any]()
            for part, draws in zip(parts, drawn, strict=True):
                entries += self._drawn(part, rng) if draws else islice(counts, len(part.runs))
            return entries

        return replace(job, result=result)

    def _drawn(self, part: Slice, rng: np.random.Generator) -> list[Any]:
        (request, runs), entries = part, dict[int, Any]()
        versions = [request.templates, *request.variants]
        circuits: dict[tuple[int, int], dict[bytes, list[int]]] = defaultdict(lambda: defaultdict(list))
        for i, run in enumerate(runs):
            circuits[run.copy % len(versions), run.template][run.values.tobytes()].append(i)
        for (version, level), by_point in circuits.items():
            effects = np.array([self._effects_on(q, request.basis_folds(q, level, version)) for q in request.qubits])
            points = np.array([runs[members[0]].values for members in by_point.values()])
            states = self._states(versions[version][level], request.qubits, points)
            for state, members in zip(states, by_point.values(), strict=True):
                draw = _snapshots if request.settings is not None else _counts
                entries |= zip(members, draw(request, [runs[i] for i in members], state, effects, rng), strict=True)
        return [entries[i] for i in range(len(runs))]

    def _states(self, template: QuantumCircuit, qubits: list[int], points: np.ndarray) -> Iterator[np.ndarray]:
        def compiled() -> tuple[QuantumCircuit, Program | None]:  # kept with the template, so that its id stays its own
            return template, Program.of(template, qubits, self.simulation.error_of, self._matrices)

        noise = self.simulation.noise
        if not (noise and noise._custom_noise_passes) and (
            program := self._programs.get((id(template), *qubits), compiled)[1]
        ):
            return program.states(points)
        options = {"noise_model": noise} if self.outdated else {}  # as it was when the call was made
        used = [parameter.index for parameter in template.parameters]
        return map(in_paulis, density_matrices(self.backend, template, qubits, points[:, used], **options))

    def read(self, result: Any, start: int, part: Slice) -> list[Record]:
        if isinstance(result[start], dict):
            return super().read(result, start, part)
        return summarise(part, result[start : start + len(part.runs)])


def _bits(outcomes: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return (outcomes[:, None] >> columns & 1).astype(np.uint8)


def _counts(
    request: Request, runs: list[Run], state: np.ndarray, effects: np.ndarray, rng: np.random.Generator
) -> list[Outcomes]:
    """Draw each run's outcomes from ``state``, and return them with their counts."""
    groups = sorted({run.group for run in runs})
    settings, columns = np.full((len(groups), len(effects)), 2), {}
    for row, group in zip(settings, groups, strict=True):
        basis = request.groups[group].basis
        columns[group] = np.searchsorted(request.measured, support(basis))
        row[columns[group]] = ["XYZ".index(letter) for letter in letters(basis)]
    chances, found = dict(zip(groups, distributions(state, effects, settings), strict=True)), []
    for run in runs:
        counts = rng.multinomial(request.shots, chances[run.group])
        (seen,) = np.nonzero(counts)
        found.append(Outcomes(_bits(seen, columns[run.group]), counts[seen]))
    return found


def _snapshots(
    request: Request, runs: list[Run], state: np.ndarray, effects: np.ndarray, rng: np.random.Generator
) -> list[Outcomes]:
    """Draw each run's shots from ``state`` in order, each in the basis that the request gives it."""
    repeats, done, found = Counter((run.group, run.copy) for run in runs), Counter[tuple[int, int]](), []
    for run in runs:
        own, key = (request.settings or ())[run.group], (run.group, run.copy)
        first = (run.copy * repeats[key] + done[key]) * request.shots
        done[key] += 1
        settings = own.take(np.arange(first, first + request.shots), axis=0, mode="wrap")
        below = distributions(state, effects, settings).cumsum(axis=1)[:, :-1] <= rng.random((request.shots, 1))
        found.append(Outcomes(_bits(below.sum(axis=1), np.arange(len(effects))), np.ones(request.shots, dtype=int)))
    return found
