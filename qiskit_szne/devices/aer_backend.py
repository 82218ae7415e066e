"""Aer, and the fake backends that hand their jobs to it. Importing this module imports Aer."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, groupby
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, Parameter, QuantumCircuit
from qiskit.circuit.library import RZGate

from ..circuits.angles import affine, evaluate
from ..circuits.rotations import AXES
from .aer_noise import CutNoise, Footprint, can_cut
from .requests import Record, Request, Run, Slice
from .sampler import BackendDevice
from .simulation import has_stock_run, simulated_gates
from .submitted import Submitted

Binds = dict[Parameter, np.ndarray]

_BOUND_BY_AER = frozenset({*AXES, "u", "u1", "u2", "u3", "r"})
"""Aer binds the angles of these gates correctly. It ignores values for controlled gates such as ``cry`` and ``cp``."""


@dataclass(eq=False)
class AerBackendDevice(BackendDevice):
    """A device that sends Aer one circuit for all points of a noise level and basis, and only the noise they meet."""

    _serialised: dict[str, Any] = field(default_factory=dict, init=False)

    @cached_property
    def _noise(self) -> Any:
        """The noise model in force. A fake backend's own model is among its options from the first job on."""
        return self.simulation.noise if self.simulation.modelled else self.backend.options.noise_model

    def submit(self, parts: Sequence[Slice], seed: int | None, stretch: range | None = None) -> Submitted:
        parts = list(map(_in_order, parts))
        plain = self.gates.translator is None and has_stock_run(self.backend)
        if not plain or not (self._noise is None or can_cut(self._noise)):
            return super().submit(parts, seed, stretch)
        shared = [each for part, first in self._stretch_of(parts, stretch) for each in self._shared(part, seed, first)]
        circuits, binds = map(list, zip(*shared, strict=True))
        shots, options = parts[0].request.shots, self._run_options(seed, stretch)
        if self._noise is not None:
            footprint = Footprint()
            for request, _ in parts:
                footprint.add(chain(request.templates, *request.variants), request.qubits)
            noise = CutNoise(self._noise, footprint, self._serialised)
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
                circuit, own = self._with_measurement(request, template, request.groups[group]), values[groups == group]
                yield circuit, dict(zip(angles, own.T, strict=True))

    def read(self, result: Any, start: int, part: Slice) -> list[Record]:
        records = dict(zip(_order(part), super().read(result, start, _in_order(part)), strict=True))
        return [records[i] for i in range(len(records))]


def _circuit_of(request: Request, run: Run) -> tuple[int, int, int]:
    return run.copy % (1 + len(request.variants)), run.template, run.group


def _order(part: Slice) -> list[int]:
    """Return the order in which the runs are simulated, which puts those of one circuit next to each other."""
    return sorted(range(len(part.runs)), key=lambda i: _circuit_of(part.request, part.runs[i]))


def _in_order(part: Slice) -> Slice:
    return Slice(part.request, [part.runs[i] for i in _order(part)])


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
