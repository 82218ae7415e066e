"""Devices that return single shots: backends and samplers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, ClassicalRegister, Measure, QuantumCircuit

from ..circuits.error_budget import ErrorBudget
from ..circuits.twirling import Twirler
from .backends import is_backend_primitive, is_simulator
from .base import Device
from .outcomes import REGISTER, Outcomes, summarise
from .requests import Record, Request, Run, Slice
from .reseeding import is_statevector, run_seeded
from .runtime_settings import twirled_shots
from .simulation import run_options, runs_on_aer
from .submitted import CircuitsFailed, Submitted

_AER_SEED_STEP = 2113
"""Aer seeds each circuit of a job with this much more than the one before."""
_BYTES_PER_GATE = {False: 8, True: 140}
"""Each gate of a bound circuit takes about this many bytes in Runtime's encoding: plain, or boxed for twirling."""


class _Sampling(Device):
    gives_bits = True

    def twirls_by_default(self, error_budget: ErrorBudget) -> bool:
        if self._runtime_options is not None and self._runtime_options["twirling"].get("enable_gates"):
            return False  # Runtime's sampler does it
        simulated = is_simulator(self.backend) or is_statevector(self.runner)
        return error_budget.gains_from_twirling or not simulated

    def _circuits(self, parts: Sequence[Slice], seed: int | None, stretch: range | None = None) -> list[QuantumCircuit]:
        """Return the bound circuits in native gates. A twirl depends on ``seed`` and the circuit's place in its job."""
        bound = (self._bound(part, seed, first) for part, first in self._stretch_of(parts, stretch))
        return [self.gates.translated(circuit) for some in bound for circuit in some]

    @staticmethod
    def _stretch_of(parts: Sequence[Slice], stretch: range | None) -> Iterator[tuple[Slice, int]]:
        """Yield the slices cut to the job's places in ``stretch`` (None for all), each with its first place."""
        start = 0
        for request, runs in parts:
            low, high = (0, len(runs)) if stretch is None else (max(stretch.start - start, 0), stretch.stop - start)
            if high > 0 and low < len(runs):
                yield Slice(request, runs[low:high]), start + low
            start += len(runs)

    def _bound(self, part: Slice, seed: int | None, first: int) -> Iterator[QuantumCircuit]:
        """Yield a bound circuit for each run, which measures only the qubits that its group needs."""
        request, runs = part
        versions = [request.templates, *request.variants]

        @cache
        def measured(version: int, level: int, group: int) -> tuple[QuantumCircuit, list[int]]:
            template = self._with_measurement(
                request, versions[version][level], Run(level, group, np.zeros(0), version)
            )
            return template, [parameter.index for parameter in template.parameters]

        @cache
        def twirler(version: int, level: int) -> Twirler:
            return Twirler(versions[version][level], self.gates)

        for place, run in enumerate(runs, first):
            template, used = measured(version := run.copy % len(versions), run.template, run.group)
            circuit = template.assign_parameters(run.values[used])
            if request.twirled:
                rng = np.random.default_rng(None if seed is None else (seed, place))
                circuit = twirler(version, run.template).twirled(circuit, rng)
            yield circuit

    def _records(self, part: Slice, found: Sequence[Outcomes]) -> list[Record]:
        overruns = [self.note_run(part.request.shots, each.times.sum()) for each in found]
        return [record | overrun for record, overrun in zip(summarise(part, found), overruns, strict=True)]

    def _with_measurement(self, request: Request, template: QuantumCircuit, run: Run) -> QuantumCircuit:
        circuit = self._in_basis(request, template, run)
        qubits = [circuit.qubits[request.layout[q]] for q in request.groups[run.group].qubits]
        register = ClassicalRegister(len(qubits), REGISTER)
        circuit.add_register(register)
        for qubit, clbit in zip(qubits, register, strict=True):
            circuit._append(CircuitInstruction(Measure(), [qubit], [clbit]))
        return circuit


class BackendDevice(_Sampling):
    """A device that takes single shots from any ``BackendV2``."""

    @property
    def reseedable(self) -> bool:
        return is_simulator(self.backend)

    @property
    def runs_in_parts(self) -> bool:
        return runs_on_aer(self.backend)

    def submit(self, parts: Sequence[Slice], seed: int | None, stretch: range | None = None) -> Submitted:
        """Start one job. With ``stretch``, run only the circuits at those places of the job."""
        circuits, options = self._circuits(parts, seed, stretch), self._run_options(seed, stretch)
        return self._counted(self.backend.run(circuits, shots=parts[0].request.shots, **options))

    def _run_options(self, seed: int | None, stretch: range | None) -> dict[str, Any]:
        options: dict[str, Any] = {}
        if self.reseedable and seed is not None:
            options["seed_simulator"] = seed + _AER_SEED_STEP * (stretch.start if stretch else 0)
        if self.simulation.modelled and self.outdated:  # a call keeps the noise that was set when it was made
            options["noise_model"] = self.simulation.noise
        return options

    def _counted(self, job: Any) -> Submitted:
        def counts() -> list[dict[Any, int]]:
            _check_success(result := job.result())
            return [result.data(i)["counts"] for i in range(len(result.results))]

        return replace(self._submitted(job), result=counts)

    def read(self, result: Any, start: int, part: Slice) -> list[Record]:
        request, found = part.request, []
        for i, run in enumerate(part.runs, start):
            skip, width = (request.templates[run.template].num_clbits, len(request.groups[run.group].qubits))
            size = (width + 7) // 8
            # Simulators list their outcomes in no fixed order.
            numbers, times = zip(*sorted((_number(key) >> skip, n) for key, n in result[i].items()), strict=True)
            rows = np.frombuffer(b"".join(n.to_bytes(size, "little") for n in numbers), np.uint8).reshape(-1, size)
            found.append(Outcomes(np.unpackbits(rows, axis=1, count=width, bitorder="little"), np.array(times)))
        return self._records(part, found)


def _check_success(result: Any) -> None:
    if not result.success:
        reasons = [str(each.status) for each in result.results if not each.success and each.status]
        more = f" ({len(reasons)} of {len(result.results)} circuits failed)" if len(reasons) > 1 else ""
        raise CircuitsFailed(f"The backend's job failed: {reasons[0] if reasons else result.status}{more}")


def _number(key: str | int) -> int:
    return int(key.replace(" ", ""), 16 if key.startswith("0x") else 2) if isinstance(key, str) else key


class SamplerDevice(_Sampling):
    """A device that takes single shots from any ``BaseSamplerV2``."""

    def job_cost(self, runs: int, shots: int, reference_shots: int, training: bool) -> tuple[int, int]:
        count, each = twirled_shots(shots, self._twirling)
        return super().job_cost(runs, count * each, reference_shots, training)

    def note_run(self, asked: int, ran: float) -> Record:
        count, each = twirled_shots(asked, self._twirling)
        return super().note_run(count * each, ran)

    def upload(self, part: Slice) -> float:
        if self._runtime_options is None:
            return 0
        gates = sum(len(part.request.templates[run.template]) for run in part.runs)
        return gates * _BYTES_PER_GATE[bool(self._twirling.get("enable_gates"))]

    def submit(self, parts: Sequence[Slice], seed: int | None) -> Submitted:
        circuits = self._circuits(parts, seed)
        try:
            job = run_seeded(self.runner, [(circuit,) for circuit in circuits], seed, shots=parts[0].request.shots)
        except ValueError:
            # Qiskit's sampler trips over the empty result of a failed circuit, and drops the simulator's reason.
            if is_backend_primitive(self.runner) and is_simulator(self.backend):
                _check_success(self.backend.run(circuits, **run_options(self.runner) | {"shots": 1}).result())
            raise
        return self._submitted(job)

    def read(self, result: Any, start: int, part: Slice) -> list[Record]:
        found = []
        for i in range(start, start + len(part.runs)):
            array = result[i].data[REGISTER]
            rows = np.ascontiguousarray(array.array.reshape(array.num_shots, -1)[:, ::-1])
            keys = rows.view(np.uint8 if rows.shape[1] == 1 else f"V{rows.shape[1]}").ravel()
            _, first, counts = np.unique(keys, return_index=True, return_counts=True)
            found.append(Outcomes(np.unpackbits(rows[first], axis=1, count=array.num_bits, bitorder="little"), counts))
        return self._records(part, found)
