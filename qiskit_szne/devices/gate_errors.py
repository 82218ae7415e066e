"""What a target or a noise model says about the error of each gate."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.quantum_info import PTM

from ..circuits.native_gates import DeadParts, GateError
from ..circuits.noise_map import Qubits
from ..extrapolation.curves import SIGNAL_LOST
from .simulation import Simulation

_matrices: dict[str, np.ndarray] = {}
"""This caches the Pauli transfer matrices of Aer's errors by their ids."""


def transfer_matrix(error: Any) -> np.ndarray:
    """Return the Pauli transfer matrix of an Aer error. It is slow to compute, so it is kept while the error lives."""
    if (found := _matrices.get(error.id)) is None:
        found = _matrices[error.id] = PTM(error.to_quantumchannel()).data.real
        weakref.finalize(error, _matrices.pop, error.id, None)
    return found


class GateErrors:
    """The error of each gate, from the simulator's noise model if there is one, and otherwise from the target."""

    def __init__(self, target: Any, simulation: Simulation, listing: dict[str, Any] | None = None) -> None:
        self._target, self._simulation = target, simulation
        self._kept = {(name, tuple(on)): error for name, on, error in listing["errors"]} if listing else {}
        self._kept_rates = dict(listing["rates"]) if listing else {}
        self._known: dict[Any, GateError | None] = {}

    def _errors(self) -> Iterator[tuple[str, Qubits, float]]:
        """Yield the name, the qubits and the listed error of each operation on one or two qubits."""
        for name in sorted(set(self._target.operation_names) - {"reset", "delay"}):
            for qubits, entry in self._target[name].items():
                if qubits and len(qubits) <= 2:
                    yield name, qubits, float(getattr(entry, "error", None) or 0)

    def listing(self, qubits: set[int]) -> dict[str, Any]:
        return {
            "errors": [(name, on, error) for name, on, error in self._errors() if qubits.issuperset(on)],
            "rates": [(qubit, self.relaxation_rate(qubit)) for qubit in sorted(qubits)],
        }

    def as_in(self, listing: dict[str, Any]) -> GateErrors:
        return GateErrors(self._target, self._simulation, listing)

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
            self._known[error.id] = _of_channel(transfer_matrix(error), len(qubits))
        return self._known[error.id]

    @cached_property
    def dead(self) -> DeadParts:
        """The parts that are listed as dead, now or earlier, unless a simulator's noise model says otherwise.

        IBM lists an error of 1 where a gate's benchmark has failed, and leaves the gate in the target.
        """
        found = set[tuple[str, Qubits]]()
        for name, qubits, error in self._errors():
            if _decay(max(error, self._kept.get((name, qubits), 0)), len(qubits)) <= SIGNAL_LOST:
                continue
            if not self._simulation.modelled or self._modelled_decay(name, qubits) > SIGNAL_LOST:
                found.add((name, qubits))
        alone = [(name, qubits[0]) for name, qubits in found if len(qubits) == 1]
        return DeadParts(
            frozenset(each for each in found if len(each[1]) == 2),
            frozenset(qubit for name, qubit in alone if not name.startswith("measure")),
            frozenset(qubit for name, qubit in alone if name == "measure"),
        )

    def _modelled_decay(self, name: str, qubits: Qubits) -> float:
        if name == "measure":
            return _decay(self._simulation.readout_error(None, qubits[0]), 1)
        return error.decay if (error := self.of(name, qubits)) else 0.0

    def relaxation_rate(self, qubit: int) -> float:
        """Return 1/T1 of a qubit that waits in a delay, or 0 if that is not known or not simulated."""
        if qubit in self._kept_rates:
            return float(self._kept_rates[qubit])
        noise = self._simulation.noise
        if self._simulation.modelled and not (noise and noise._custom_noise_passes):
            return 0.0
        passes = [each for each in noise._custom_noise_passes if hasattr(each, "_t1s")] if noise else []
        listed = self._target.qubit_properties or ()
        lives = passes[0]._t1s if passes else [getattr(each, "t1", None) for each in listed]
        life = lives[qubit] if qubit < len(lives) else None
        return 1 / life if life else 0.0

    def _listed(self, name: str, qubits: Qubits) -> GateError | None:
        target = self._target
        entry = target[name].get(qubits) if name in target else None
        if entry is None or not (infidelity := self._kept.get((name, qubits), entry.error)):
            return None
        decay = _decay(infidelity, len(qubits))
        relaxation = (entry.duration or 0) * max(map(self.relaxation_rate, qubits))
        return GateError(decay, (decay,) * len(qubits), 0.0, relaxation)


def _decay(infidelity: float, width: int) -> float:
    """Return the exponent by which depolarising noise with this listed error damps a Pauli term."""
    return -math.log(max(1 - infidelity / (1 - 0.5**width), 1e-3))


def _of_channel(ptm: np.ndarray, width: int) -> GateError:
    """Return the decay, coherent error and relaxation of a channel, given its Pauli transfer matrix.

    A coherent rotation shows in the antisymmetric part, and relaxation in the first column. Relaxation of one qubit
    also fills the triangle below the diagonal, whereas a rotation fills both triangles alike.
    """
    rates = -np.log(np.clip(np.abs(ptm.diagonal()), 1e-3, 1))
    alone = tuple(float(rates[np.arange(1, 4) * 4**qubit].mean()) for qubit in range(width))
    both = np.minimum(np.abs(ptm), np.abs(ptm.T))
    np.fill_diagonal(both, 0)
    by_pauli = rates.reshape((4,) * width)[np.ix_(*[[0, 1, 3, 2]] * width)].ravel().tolist()
    lopsided = () if np.allclose(rates[1:], rates[1]) else tuple(by_pauli)
    return GateError(float(rates[1:].mean()), alone, float(both.max()), float(np.abs(ptm[1:, 0]).max()), lopsided)
