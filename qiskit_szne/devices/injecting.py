"""Probabilistic error amplification: the Executor adds each layer's noise again. Importing this imports Runtime."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import qiskit_ibm_runtime as ibm
from qiskit import QuantumCircuit

from ..circuits.boxing import Layer
from ..circuits.gate_layers import LayerKey, gate_layers
from ..options import PeaOptions
from ..paulis import Group
from . import noise_maps
from .backends import calibration_time
from .base import Device
from .executor import ExecutorDevice, Template
from .noise_maps import NoiseMaps
from .requests import Record, Request, Run, Slice
from .submitted import Submitted

_BASES = 9
"""Runtime's noise learner measures a layer in this many bases, on a lattice without triangles such as IBM's."""


@dataclass(eq=False)
class InjectingDevice(ExecutorDevice):
    """An Executor device that injects noise. Unless the user gives maps, it learns them anew for each calibration."""

    pea: PeaOptions = PeaOptions()

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.options.resilience.layer_noise_model if self.pea.noise_maps is None else self.pea.noise_maps
        if given is None and self.in_local_mode:
            raise ValueError(
                "amplifier='pea' needs pea.noise_maps on a simulator, as Runtime's noise learner has no local mode. "
                "Pass the maps, or leave the amplifier at 'folding'."
            )
        noise_maps.check_pairs(given or ())
        self._maps, self._learns = NoiseMaps(given or ()), given is None
        self._learnt_for: float | None = None
        self.has_noise_maps |= not self._learns
        self.settings["pea"] = "learnt" if self._learns else self._maps.hash

    def inherit(self, earlier: Device) -> None:
        if isinstance(earlier, InjectingDevice):
            self._maps, self._learnt_for = earlier._maps, earlier._learnt_for

    def _lacking(self, circuits: Sequence[QuantumCircuit]) -> list[Layer]:
        """Return the gate layers with no noise map, each on all qubits that its circuit's gate layers act on."""
        found: dict[LayerKey, Layer] = {}
        for circuit in circuits:
            cut = [gate_layer for gate_layer in gate_layers(circuit)[0] if gate_layer.gates]
            busy = tuple(sorted({qubit for gate_layer in cut for step in gate_layer.gates for qubit in step.qubits}))
            found |= {key: Layer(key, busy) for key in dict.fromkeys(gate_layer.key for gate_layer in cut)}
        return [layer for layer in found.values() if self._maps.of(layer) is None]

    def check_amplifiable(self, circuit: QuantumCircuit) -> None:
        for layer in self._lacking([circuit]):
            gates = ", ".join(f"{name}{qubits}" for name, qubits in sorted(layer.key))
            if not self._learns:
                raise ValueError(
                    f"pea.noise_maps must have a map for every layer of the circuit, but has none for {gates}. "
                    "Pass the transpiled circuit whose layers the maps were made for."
                )
            if any(name == "rzz" for name, _ in layer.key):
                raise ValueError(
                    f"Runtime learns the noise of Clifford gates only, but the circuit has the layer {gates}. "
                    "Transpile it without fractional gates, or pass pea.noise_maps."
                )

    def noise_to_learn(self, circuits: Sequence[QuantumCircuit]) -> Request | None:
        if not self._learns:
            return None
        if (calibrated_at := calibration_time(self.backend)) != self._learnt_for:
            self._maps, self._learnt_for = NoiseMaps(), calibrated_at
        if not (layers := self._lacking(circuits)):
            return None
        pea, boxes = self.pea, [noise_maps.to_learn(layer, self.backend.num_qubits) for layer in layers]
        name = f"noise {[layer.ref for layer in layers]} {calibrated_at} {pea.twirls} {pea.depths}"
        runs = [Run(i, 0, np.zeros(0)) for i in range(len(layers))]
        shots = self._learning_shots
        return Request(name, boxes, (), [Group((0, 0), ())], runs, shots, shots, output="noise")

    @property
    def _learning_shots(self) -> int:
        return _BASES * len(self.pea.depths) * self.pea.twirls * self.pea.shots

    def shots_per_set(self, shots: int) -> int:
        return self.pea.shots if shots == self._learning_shots else shots

    def learn_noise(self, request: Request, records: Sequence[Record]) -> None:
        for circuit, record in zip(request.templates, records, strict=True):
            self._maps.add(noise_maps.layer_of(circuit.data[0]), noise_maps.from_record(record))

    def _arguments(self, request: Request, template: Template, rows: Sequence[Run]) -> dict[str, Any]:
        arguments = super()._arguments(request, template, rows)
        for layer in (layer for layer in template.layers if layer.key and request.injected):
            arguments[f"pauli_lindblad_maps.{layer.ref}"] = self._maps.of(layer)
            arguments[f"noise_scales.{layer.ref}"] = np.array([request.injected[run.template] for run in rows])[:, None]
        return arguments

    def upload(self, part: Slice) -> float:
        return 0 if part.request.output == "noise" else super().upload(part)

    def entries(self, part: Slice) -> int:
        return len(part.runs) if part.request.output == "noise" else super().entries(part)

    def submit(self, parts: Sequence[Slice], seed: int | None) -> Submitted:
        if parts[0].request.output != "noise":
            return super().submit(parts, seed)
        options = self.runner.options.model_dump(include={"environment", "execution", "max_execution_time"})
        options |= {"num_randomizations": self.pea.twirls, "shots_per_randomization": self.pea.shots}
        learner = ibm.NoiseLearnerV3(self.session or self.backend, options | {"layer_pair_depths": self.pea.depths})
        layers = [request.templates[run.template].data[0] for request, runs in parts for run in runs]
        return self._submitted(learner.run(layers))

    def read(self, result: Any, start: int, part: Slice) -> list[Record]:
        if part.request.output != "noise":
            return super().read(result, start, part)
        return [noise_maps.to_record(result[start + i].to_pauli_lindblad_map()) for i in range(len(part.runs))]
