"""The part of a noise model that a job needs, in the form that Aer takes quickest. Importing this module imports Aer.

Aer serialises the whole model for every job, which takes seconds on a large device, and it builds a new error for
every delay of every circuit. Neither changes the distribution of the shots, so both are avoided here.
"""

from __future__ import annotations

import copy
import json
from collections.abc import Iterable
from typing import Any

from qiskit.circuit import CircuitInstruction, Delay, QuantumCircuit
from qiskit.circuit.library import IGate
from qiskit_aer.noise import NoiseModel, RelaxationNoisePass
from qiskit_aer.noise.noise_model import AerJSONEncoder

from ..circuits.noise_map import Qubits, located
from .simulation import simulated_gates

_TRAJECTORY_OVERHEAD = 512
"""This is the overhead of a noisy gate in one shot, counted in amplitudes. The ``rehearsal`` benchmark shows it."""
_MOST_DENSE_QUBITS = 12
"""A density matrix is chosen for at most this many qubits, where it takes 256 MB. Beyond that Aer picks the method."""
_QUICK_DENSITY_MATRIX = {"method": "density_matrix", "fusion_threshold": 4, "runtime_parameter_bind_enable": True}
"""With these options Aer adds the noise once for all points of a circuit. It also fuses gates from five qubits on,
where that halves the time; on four qubits fusing costs more than it saves."""


def can_cut(noise: Any) -> bool:
    """Return whether the model holds only what ``CutNoise`` handles: tables of errors, and relaxation in delays."""
    return type(noise) is NoiseModel and all(
        type(each) is RelaxationNoisePass and each._ops == (Delay,) for each in noise._custom_noise_passes
    )


class Footprint:
    """The qubits that some circuits act on or measure, the sets that they join, and the names of their gates."""

    def __init__(self) -> None:
        self.qubits: set[int] = set()
        self.joined: set[Qubits] = set()
        self.names: set[str] = set()
        self.width = 0

    def add(self, circuits: Iterable[QuantumCircuit], measured: Iterable[int] = ()) -> None:
        """Add circuits that act on the same qubits, as the levels of one family do."""
        own = set(measured)
        for circuit in circuits:
            self.names.update(circuit.count_ops())
            for qubits in {qubits for item, qubits in located(circuit) if item.name not in ("barrier", "delay")}:
                own.update(qubits)
                self.joined.add(qubits)
        self.qubits |= own
        self.width = max(self.width, len(own))

    def prefers_density_matrix(self, shots: int) -> bool:
        """Return whether one density matrix is quicker than a noisy trajectory for each shot.

        Aer's own rule leaves out a trajectory's overhead, and so takes several times as long at a few shots.
        """
        size = 2**self.width
        quicker = self.width <= _MOST_DENSE_QUBITS and size**2 <= shots * (size + _TRAJECTORY_OVERHEAD)
        return quicker and self.names <= simulated_gates("density_matrix") | {"barrier", "measure"}


class CutNoise(NoiseModel):
    """The errors of ``whole`` that circuits of this ``footprint`` can meet, held in Aer's wire format.

    ``serialised`` keeps each error in that format from one job to the next.
    """

    def __init__(self, whole: NoiseModel, footprint: Footprint, serialised: dict[str, Any]) -> None:
        super().__init__(whole.basis_gates)
        self._footprint, self._passes = footprint, whole._custom_noise_passes
        self._waits: dict[tuple[int, float, str], list[IGate]] = {}

        def entry(error: Any, **place: Any) -> dict[str, Any]:
            if error.id not in serialised:
                serialised[error.id] = _wire_format(error)
            return dict(serialised[error.id], **place)

        reached = footprint.joined | {(qubit,) for qubit in footprint.qubits}
        self._gate_errors = [entry(error, operations=[key]) for key, error in whole._default_quantum_errors.items()]
        for key, local in whole._local_quantum_errors.items():
            met = sorted(reached & local.keys())
            self._gate_errors += [entry(local[qubits], operations=[key], gate_qubits=[list(qubits)]) for qubits in met]
        everywhere = whole._default_readout_error
        self._readout_errors = [] if everywhere is None else [_wire_format(everywhere)]
        for qubits, error in whole._local_readout_errors.items():
            if footprint.qubits.issuperset(qubits):
                self._readout_errors.append(_wire_format(error) | {"gate_qubits": [list(qubits)]})

    def __deepcopy__(self, memo: dict[int, Any]) -> CutNoise:
        """Return a copy that shares the cut errors, which never change. Aer adds a circuit's own channels to it."""
        twin = copy.copy(self)
        NoiseModel.__init__(twin, self.basis_gates)
        return twin

    def is_ideal(self) -> bool:
        return not (self._gate_errors or self._readout_errors) and super().is_ideal()

    def to_dict(self, serializable: bool = False) -> dict[str, Any]:
        return {"errors": self._gate_errors + self._readout_errors + super().to_dict(serializable)["errors"]}

    def with_relaxation(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Return the circuit with a labelled identity after each delay, which carries that delay's relaxation."""
        if not self._passes or "delay" not in circuit.count_ops():
            return circuit
        result = circuit.copy_empty_like()
        for item, qubits in located(circuit):
            if item.name != "delay":
                result._append(item)
            elif qubits[0] in self._footprint.qubits:
                result._append(item)
                for gate in self._relaxing(item.operation, qubits[0]):
                    result._append(CircuitInstruction(gate, item.qubits))
        return result

    def _relaxing(self, delay: Delay, qubit: int) -> list[IGate]:
        if (key := (qubit, delay.duration, delay.unit)) not in self._waits:
            self._waits[key] = []
            for error in (error for each in self._passes if (error := each._func(delay, [qubit])) is not None):
                label = f"relaxation {len(self._gate_errors)}"
                self._gate_errors.append(_wire_format(error) | {"operations": [label]})
                self._waits[key].append(IGate(label=label))
        return self._waits[key]

    def run_options(self, shots: int, method: str) -> dict[str, Any]:
        """Return Aer's run options for this noise, with a quicker method if the user has left the choice open."""
        if method == "automatic" and self._gate_errors and self._footprint.prefers_density_matrix(shots):
            method = "density_matrix"
        return {"noise_model": self} | (_QUICK_DENSITY_MATRIX if method == "density_matrix" else {})


def _wire_format(error: Any) -> dict[str, Any]:
    return dict(json.loads(json.dumps(error.to_dict(), cls=AerJSONEncoder)))
