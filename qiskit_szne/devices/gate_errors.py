"""What a target or a noise model says about the error of each gate."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit.quantum_info import PTM

from ..circuits.native import GateError
from ..circuits.noise_map import Qubits
from .simulation import Simulation


class GateErrors:
    """From the simulator's noise model if there is one, and otherwise from the target."""

    def __init__(self, target: Any, simulation: Simulation) -> None:
        self._target, self._simulation = target, simulation
        self._known: dict[Any, GateError | None] = {}

    def of(self, key: str, qubits: Qubits) -> GateError | None:
        if len(qubits) > 2:
            return None
        if not self._simulation.modelled:
            if (key, qubits) not in self._known:
                self._known[key, qubits] = self._listed(key, qubits)
            return self._known[key, qubits]
        if (error := self._simulation.error_of(key, qubits)) is None or error.num_qubits != len(qubits):
            return None
        if error.id not in self._known:
            self._known[error.id] = _of_channel(PTM(error.to_quantumchannel()).data.real, len(qubits))
        return self._known[error.id]

    def _listed(self, name: str, qubits: Qubits) -> GateError | None:
        target = self._target
        entry = target[name].get(qubits) if name in target else None
        if entry is None or not (infidelity := entry.error):
            return None
        decay = -np.log(max(1 - infidelity / (1 - 0.5 ** len(qubits)), 1e-3))
        lives = [getattr(target.qubit_properties[q], "t1", None) for q in qubits] if target.qubit_properties else []
        relaxation = max(((entry.duration or 0) / life for life in lives if life), default=0.0)
        return GateError(decay, (decay,) * len(qubits), 0.0, relaxation)


def _of_channel(ptm: np.ndarray, width: int) -> GateError:
    """A turn shows in the antisymmetric part of the Pauli transfer matrix, and relaxation in its first column.

    Relaxation of one qubit also fills the triangle below the diagonal; a turn fills both alike.
    """
    rates = -np.log(np.clip(np.abs(ptm.diagonal()), 1e-3, 1))
    alone = tuple(float(rates[np.arange(1, 4) * 4**qubit].mean()) for qubit in range(width))
    both = np.minimum(np.abs(ptm), np.abs(ptm.T))
    np.fill_diagonal(both, 0)
    return GateError(float(rates[1:].mean()), alone, float(both.max()), float(np.abs(ptm[1:, 0]).max()))
