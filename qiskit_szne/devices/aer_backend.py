"""Aer, and the fake backends that hand their jobs to it. Importing this module imports Aer."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, groupby
from operator import itemgetter
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, Parameter, QuantumCircuit
from qiskit.circuit.library import RZGate

from ..circuits.angles import affine, evaluate
from ..circuits.rotations import AXES
from .aer_noise import CutNoise, Footprint, can_cut
from .requests import Record, Request, Run, Slice
from .sampler import BackendDevice
from .simulation import has_stock_run, is_stock, simulated_gates
from .submitted import Submitted

Binds = dict[Parameter, np.ndarray]
Counts = dict[Any, int]

_BOUND_BY_AER = frozenset({*AXES, "u", "u1", "u2", "u3", "r"})
"""Aer binds the angles of these gates correctly. It ignores values for controlled gates such as ``cry`` and ``cp``."""


@dataclass(eq=False)
class AerBackendDevice(BackendDevice):
    """A device that sends Aer one circuit for all points of a noise level and basis, and only the noise they meet.

    A circuit that a job repeats is simulated once, with the shots of all its repeats.
    """

    _serialised: dict[str, Any] = field(default_factory=dict, init=False)

    @cached_property
    def _noise(self) -> Any:
        """The noise model in force. A fake backend's own model is among its options from the first job on."""
        return self.simulation.noise if self.simulation.modelled else self.backend.options.noise_model

    def submit(self, parts: Sequence[Slice], seed: int | None, stretch: range | None = None) -> Submitted:
        """Start one job. Aer takes one number of shots at a time, so it gets a job for each number of repeats."""
        distinct = [each for part in parts for each in self._without_repeats(part)]
        slices, noise = [part for part, _ in distinct], self._noise_for(parts)
        jobs, start = list[tuple[Submitted, int, int]](), 0
        for repeats, alike in groupby(distinct, itemgetter(1)):
            end = start + sum(len(part.runs) for part, _ in alike)
            own = range(start, end) if stretch is None else range(max(start, stretch.start), min(end, stretch.stop))
            if own:
                shots = repeats * parts[0].request.shots
                jobs.append((self._simulate(slices, seed, own, shots, noise), repeats, own.start))
            start = end

        def result() -> list[Counts]:
            return [
                each
                for job, repeats, first in jobs
                for place, counts in enumerate(job.result(), first)
                for each in _dealt(counts, repeats, None if seed is None else (seed, place))
            ]

        return Submitted(
            result, lambda: [job.cancel() for job, *_ in jobs], ended=lambda: all(job.ended() for job, *_ in jobs)
        )

    @cached_property
    def _is_plain(self) -> bool:
        """Whether circuits and noise may be sent in the form that Aer takes quickest."""
        stock = self.gates.translator is None and has_stock_run(self.backend)
        return stock and (self._noise is None or can_cut(self._noise))

    def _repeats(self, part: Slice) -> list[list[int]]:
        """Return the indices of the runs that are the same circuit, in the order in which they are simulated.

        A subclass of the user's may count or limit the circuits that it is sent, so it gets every one.
        """
        request, alike = part.request, defaultdict(list)
        merges = is_stock(self.backend) and self._is_plain and not (request.twirled or self.shots_per_circuit)
        for i, run in enumerate(part.runs):
            alike[(_circuit_of(request, run), run.values.tobytes()) if merges else i].append(i)
        return sorted(alike.values(), key=lambda own: (len(own), _circuit_of(request, part.runs[own[0]])))

    def _without_repeats(self, part: Slice) -> Iterator[tuple[Slice, int]]:
        """Yield the distinct runs as slices, each with the number of times that its runs occur."""
        for repeats, alike in groupby(self._repeats(part), len):
            yield Slice(part.request, [part.runs[own[0]] for own in alike]), repeats

    def _noise_for(self, parts: Sequence[Slice]) -> CutNoise | None:
        if self._noise is None or not self._is_plain:
            return None
        footprint = Footprint()
        for request, _ in parts:
            footprint.add(chain(request.templates, *request.variants), request.qubits)
        return CutNoise(self._noise, footprint, self._serialised)

    def _simulate(
        self, parts: Sequence[Slice], seed: int | None, stretch: range, shots: int, noise: CutNoise | None
    ) -> Submitted:
        if not self._is_plain:
            return super().submit(parts, seed, stretch)
        shared = [each for part, first in self._stretch_of(parts, stretch) for each in self._shared(part, seed, first)]
        circuits, binds = map(list, zip(*shared, strict=True))
        options = self._run_options(seed, stretch)
        if noise is not None:
            circuits = list(map(noise.with_relaxation, circuits))
            options |= noise.run_options(shots, self.simulation.method)
        if any(binds):
            options["parameter_binds"] = binds
        return self._counted(self.backend.run(circuits, shots=shots, **options))

    def _shared(self, part: Slice, seed: int | None, first: int) -> Iterator[tuple[QuantumCircuit, Binds]]:
        """Yield circuits and their parameter values. Runs that differ only in their point share one, unless twirled."""
        request, versions = part.request, [part.request.templates, *part.request.variants]
        turns = "rz" in simulated_gates(self.simulation.method)
        if request.twirled or not (turns and all(map(_can_bind, request.templates))):
            yield from ((circuit, {}) for circuit in self._bound(part, seed, first))
            return
        for (version, level), runs in groupby(part.runs, lambda run: _circuit_of(request, run)[:2]):
            members = list(runs)
            template, angles = _with_plain_angles(versions[version][level], request.qubits[0])
            values = evaluate(list(angles.values()), np.array([run.values for run in members]))
            groups = np.array([run.group for run in members])
            for group in np.unique(groups):
                circuit = self._with_measurement(request, template, members[0]._replace(group=group))
                yield circuit, dict(zip(angles, values[groups == group].T, strict=True))

    def read(self, result: Any, start: int, part: Slice) -> list[Record]:
        order = [i for own in self._repeats(part) for i in own]
        found = super().read(result, start, Slice(part.request, [part.runs[i] for i in order]))
        records = dict(zip(order, found, strict=True))
        return [records[i] for i in range(len(records))]


def _circuit_of(request: Request, run: Run) -> tuple[int, int, int]:
    return run.copy % (1 + len(request.variants)), run.template, run.group


def _dealt(counts: Counts, runs: int, seed: tuple[int, int] | None) -> list[Counts]:
    """Deal one circuit's shots at random to equal runs, which are then distributed as if each had been simulated."""
    if runs == 1:
        return [counts]
    outcomes, left = sorted(counts), np.array([counts[outcome] for outcome in sorted(counts)])
    rng, each, dealt = np.random.default_rng(seed), left.sum() // runs, []
    for _ in range(runs):
        own = rng.multivariate_hypergeometric(left, each)
        dealt.append({outcomes[i]: int(own[i]) for i in np.flatnonzero(own)})
        left = left - own
    return dealt


def _can_bind(template: QuantumCircuit) -> bool:
    return all(item.is_standard_gate() and item.name in _BOUND_BY_AER for item in template if item.is_parameterized())


def _with_plain_angles(template: QuantumCircuit, qubit: int) -> tuple[QuantumCircuit, dict[Parameter, Any]]:
    """Return the circuit with a parameter for each distinct angle, and those angles. Aer binds expressions slowly.

    A circuit without angles gets a noiseless rotation by zero on ``qubit``.
    """
    circuit, plain = template.copy_empty_like(), dict[Any, Parameter]()
    circuit.global_phase = 0

    def parameter(value: Any) -> Parameter:
        if (angle := affine(value) or value) not in plain:
            plain[angle] = Parameter(f"angle{len(plain)}")
        return plain[angle]

    for item in template.data:
        if item.is_parameterized():
            angles = list(map(parameter, item.params))
            item = CircuitInstruction(item.operation.base_class(*angles, label=item.label), item.qubits)
        circuit._append(item)
    if not plain:  # Aer repeats a circuit once for each value, and would crash on a parameter in the global phase
        circuit.append(RZGate(parameter(0.0), label="noiseless"), [qubit])
    return circuit, {parameter: angle for angle, parameter in plain.items()}
