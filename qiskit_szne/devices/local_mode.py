"""The simulator on which Runtime's local mode runs a program. Importing this module imports Aer.

Left to itself, local mode builds the noise of a whole fake backend for every job, and serialises it for every item.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from ..cache import Cache
from .aer_noise import CutNoise, Footprint, can_cut
from .simulation import has_stock_run


class LocalMode:
    """A maker of simulators for local mode, which keeps the noise of the qubits in use from one job to the next."""

    def __init__(self) -> None:
        self._serialised: dict[str, Any] = {}
        self._models: Cache[tuple[NoiseModel, dict[str, Any]]] = Cache(16)

    def simulator_for(self, program: Any, backend: Any, *, keep_method: bool) -> Any:
        """Return the simulator that local mode would make of ``backend``, with only the noise ``program`` can meet.

        The relaxation during delays is written into the program's circuits.
        """
        footprint, options = Footprint(), dict[str, Any]()
        for item in program.items:
            footprint.add([item.circuit])
        if isinstance(backend, AerSimulator):
            options, whole, serialised = dict(backend.options.items()), backend.options.noise_model, self._serialised
            if not (has_stock_run(backend) and can_cut(whole)):
                return backend
        else:
            whole, serialised = self._listed_noise(backend.target, footprint)
        noise, method = CutNoise(whole, footprint, serialised), options.get("method", "automatic")
        for item in program.items:
            item.circuit = noise.with_relaxation(item.circuit)
        options |= {"noise_model": noise} if keep_method else noise.run_options(program.shots, method)
        return AerSimulator(**options)

    def _listed_noise(self, target: Target, footprint: Footprint) -> tuple[NoiseModel, dict[str, Any]]:
        """Return Aer's noise model for the used part of a target, and its wire-format cache. New figures rebuild it."""
        reached = sorted(footprint.joined | {(qubit,) for qubit in footprint.qubits})
        listed = {
            name: {qubits: target[name][qubits] for qubits in reached if target[name].get(qubits) is not None}
            for name in sorted(target.operation_names)
        }
        times = [target.qubit_properties[qubit] for qubit in sorted(footprint.qubits) if target.qubit_properties]
        figures = (
            *((name, qubits, each.error, each.duration) for name in listed for qubits, each in listed[name].items()),
            *(each and (each.t1, each.t2) for each in times),
        )

        def build() -> tuple[NoiseModel, dict[str, Any]]:
            part = Target(num_qubits=target.num_qubits, dt=target.dt, qubit_properties=target.qubit_properties)
            for name in (name for name in listed if listed[name]):
                part.add_instruction(target.operation_from_name(name), listed[name], name=name)
            backend = SimpleNamespace(version=2, target=part, dt=part.dt, operation_names=list(target.operation_names))
            return NoiseModel.from_backend(backend), {}

        return self._models.get(figures, build)
