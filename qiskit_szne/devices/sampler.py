"""Devices that return single shots: backends and samplers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, ClassicalRegister, Measure, QuantumCircuit

from ..circuits.exposure import Exposure
from ..circuits.twirling import Twirler
from ..paulis import Group, letters
from .backends import is_backend_primitive, is_simulator
from .base import Device, Record, Request, Run, Submitted
from .reseeding import is_statevector, run_seeded
from .simulation import run_options

_REGISTER = "szne"


class _Sampling(Device):
    gives_bits = True

    def twirls_by_default(self, exposure: Exposure) -> bool:
        if self._runtime_options is not None and self._runtime_options["twirling"]["enable_gates"]:
            return False  # Runtime's sampler does it
        simulated = is_simulator(self.backend) or is_statevector(self.runner)
        return exposure.gains_from_twirling or not simulated

    def _circuits(self, request: Request, runs: Sequence[Run], seed: int | None) -> list[QuantumCircuit]:
        """Bound circuits that measure only the qubits their group needs."""
        versions, rng = [request.templates, *request.variants], np.random.default_rng(seed)

        @cache
        def measured(version: int, level: int, group: int) -> tuple[QuantumCircuit, list[int]]:
            template = self._with_measurement(request, versions[version][level], request.groups[group])
            return template, [parameter.index for parameter in template.parameters]

        @cache
        def twirler(version: int, level: int) -> Twirler:
            return Twirler(versions[version][level], self.gates)

        circuits = []
        for run in runs:
            template, used = measured(version := run.copy % len(versions), run.template, run.group)
            circuit = template.assign_parameters(run.values[used])
            circuits.append(twirler(version, run.template).twirled(circuit, rng) if request.twirled else circuit)
        return circuits

    def _with_measurement(self, request: Request, template: QuantumCircuit, group: Group) -> QuantumCircuit:
        circuit = template.copy()
        qubits = [circuit.qubits[request.layout[q]] for q in group.qubits]
        register = ClassicalRegister(len(qubits), _REGISTER)
        circuit.add_register(register)
        for qubit, letter in zip(qubits, letters(group.basis), strict=True):
            for item in self.gates.on(letter, qubit):
                circuit._append(item)
        for qubit, clbit in zip(qubits, register, strict=True):
            circuit._append(CircuitInstruction(Measure(), [qubit], [clbit]))
        return circuit


class BackendDevice(_Sampling):
    """Any ``BackendV2``."""

    @property
    def reseedable(self) -> bool:
        return is_simulator(self.backend)

    def submit(self, request: Request, runs: Sequence[Run], seed: int | None) -> Submitted:
        options = {"seed_simulator": seed} if self.reseedable and seed is not None else {}
        if self.simulation.modelled and self.outdated:  # a call keeps the noise that was set when it was made
            options["noise_model"] = self.simulation.noise
        job = self.backend.run(self._circuits(request, runs, seed), shots=request.shots, **options)
        return self.attach(job, request, runs)

    def attach(self, job: Any, request: Request, runs: Sequence[Run]) -> Submitted:
        def read(result: Any) -> list[Record]:
            _check_success(result)
            records = []
            for i, run in enumerate(runs):
                counts = result.data(i)["counts"]
                skip, width = (request.templates[run.template].num_clbits, len(request.groups[run.group].qubits))
                size = (width + 7) // 8
                packed = b"".join((_number(key) >> skip).to_bytes(size, "little") for key in counts)
                rows = np.frombuffer(packed, np.uint8).reshape(-1, size)
                outcomes = np.unpackbits(rows, axis=1, count=width, bitorder="little")
                records.append(summarise(request, run, outcomes, np.fromiter(counts.values(), int)))
            return records

        return self._submitted(job, read)


def _check_success(result: Any) -> None:
    if not result.success:
        reasons = [str(each.status) for each in result.results if not each.success and each.status]
        more = f" ({len(reasons)} of {len(result.results)} circuits failed)" if len(reasons) > 1 else ""
        raise RuntimeError(f"The backend's job failed: {reasons[0] if reasons else result.status}{more}")


def _number(key: str | int) -> int:
    return int(key.replace(" ", ""), 16 if key.startswith("0x") else 2) if isinstance(key, str) else key


class SamplerDevice(_Sampling):
    """Any ``BaseSamplerV2``."""

    def submit(self, request: Request, runs: Sequence[Run], seed: int | None) -> Submitted:
        circuits = self._circuits(request, runs, seed)
        try:
            job = run_seeded(self.runner, [(circuit,) for circuit in circuits], seed, shots=request.shots)
        except ValueError:
            # Qiskit's sampler trips over the empty result of a failed circuit, and drops the simulator's reason.
            if is_backend_primitive(self.runner) and is_simulator(self.backend):
                _check_success(self.backend.run(circuits, **run_options(self.runner) | {"shots": 1}).result())
            raise
        return self.attach(job, request, runs)

    def attach(self, job: Any, request: Request, runs: Sequence[Run]) -> Submitted:
        def read(result: Any) -> list[Record]:
            records = []
            for run, pub_result in zip(runs, result, strict=True):
                array = pub_result.data[_REGISTER]
                rows = np.ascontiguousarray(array.array.reshape(array.num_shots, -1)[:, ::-1])
                keys = rows.view(np.uint8 if rows.shape[1] == 1 else f"V{rows.shape[1]}").ravel()
                _, first, counts = np.unique(keys, return_index=True, return_counts=True)
                outcomes = np.unpackbits(rows[first], axis=1, count=array.num_bits, bitorder="little")
                records.append(summarise(request, run, outcomes, counts))
            return records

        return self._submitted(job, read)


def summarise(request: Request, run: Run, outcomes: np.ndarray, counts: np.ndarray) -> Record:
    """A run's record from its ``(distinct outcomes, qubits)`` bits and how often each came."""
    order = np.lexsort(outcomes.T)  # simulators list outcomes in no fixed order
    outcomes, counts = outcomes[order], counts[order]
    if request.output == "bits":
        return {"bits": np.repeat(outcomes, counts, axis=0)}
    group, shots = request.groups[run.group], counts.sum()
    signs = np.array([[1.0], [-1.0]])
    if request.signs is not None:
        signs = np.array([request.signs[request.layout[q]] for q in group.qubits]).T
    table = np.ones((len(counts), len(group.qubits) + 1))
    table[:, :-1] = np.where(outcomes, signs[1], signs[0])
    values = table[:, group.factors[:, 0]]
    for column in group.factors.T[1:]:
        values *= table[:, column]
    means = counts @ values / shots
    centred = (values - means) * np.sqrt(counts / (shots * max(shots - 1, 1)))[:, None]
    # Shots that all agree do not prove a variance of zero.
    variances = np.maximum(np.einsum("ut,ut->t", centred, centred), 1 / shots**2)
    record = {"means": means, "variances": variances}
    if request.output == "covariance":
        record["covariance"] = centred.T @ centred
        np.fill_diagonal(record["covariance"], variances)
    return record
