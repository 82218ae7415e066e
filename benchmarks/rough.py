"""A processor with what real ones have beyond their listed errors: coherent gate errors, and a quick common drift.

Its qubits also relax while a gate turns them, rather than after it.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from qiskit.quantum_info import pauli_basis
from qiskit.transpiler import Target
from scipy.linalg import expm, schur

from qiskit_szne.circuits.expansion import STANDARD
from qiskit_szne.circuits.noise_map import Qubits

from .processor import DRIFT, Params, Processor

COHERENT = 0.1
"""The root mean square, in radians, of the turn that follows a two-qubit gate. With it one twirl of a deep chain
scatters by about 0.08, as on ibm_brisbane."""
COMMON_DRIFT = 0.1
"""The standard deviation of the logarithm of a factor that all rates share. With it a value that noise has taken from
1 to 0.58 moves by about 0.05 in six hours, as one did on ibm_brussels."""
COMMON_DRIFT_TIME = 3600
"""The seconds in which that factor forgets its past, so that the same value moves by about 0.03 in half an hour."""


class RoughProcessor(Processor):
    """Each pair of qubits has a turn of its own about a random two-qubit axis, of about ``coherent`` radians.

    The turn counts towards the gate's listed error, and drifts with it. ``drift`` scales the common drift too. A gate
    with an unbound angle still relaxes afterwards, as its noise must not depend on that angle.
    """

    def __init__(self, target: Target, seed: int, *, coherent: float = COHERENT, **noise: Any) -> None:
        super().__init__(target, seed, **noise)
        axes, self._swaying = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(5)[3:])
        pairs = sorted({qubits for _, qubits in self._place if len(qubits) == 2})
        self._turns = dict(zip(pairs, axes.normal(0, coherent / np.sqrt(15), (len(pairs), 15)), strict=True))
        self._common = self._swaying.normal()

    def wait(self, seconds: float) -> None:
        super().wait(seconds)
        kept = np.exp(-seconds / COMMON_DRIFT_TIME)
        self._common = kept * self._common + np.sqrt(1 - kept**2) * self._swaying.normal()

    def factor(self, name: str, qubits: Qubits) -> float:
        return super().factor(name, qubits) * float(np.exp(self._drift / DRIFT * COMMON_DRIFT * self._common))

    def turn(self, name: str, qubits: Qubits) -> np.ndarray:
        """The Hamiltonian that acts for a unit of time after a two-qubit gate."""
        angles = self._turns[qubits] * np.sqrt(self.factor(name, qubits))
        return np.tensordot(angles / 2, _paulis(2)[1:], 1)

    def _physical_noise(self, name: str, qubits: Qubits, params: Params) -> np.ndarray:
        seconds = self.target[name][qubits].duration
        if params is None or not seconds:
            noise = super()._physical_noise(name, qubits, params)
        else:
            drive, damping = _drive(name, params), np.zeros((1, 1))
            for qubit in qubits:
                decay, dephasing = self._decays(qubit, seconds)
                own = -np.diag([0, decay / 2 + dephasing, decay / 2 + dephasing, decay])
                own[3, 0] = decay
                damping = np.kron(own, np.eye(len(damping))) + np.kron(np.eye(4), damping)
            noise = expm(drive + damping) @ expm(-drive)
        return expm(_generator(self.turn(name, qubits))) @ noise if len(qubits) == 2 else noise


@cache
def _paulis(width: int) -> np.ndarray:
    return pauli_basis(width).to_matrix(array=True)


def _generator(hamiltonian: np.ndarray) -> np.ndarray:
    """The logarithm of the transfer matrix of a Hamiltonian's evolution for a unit of time."""
    paulis = _paulis(len(hamiltonian) // 2)
    return np.einsum("aij,bji->ab", paulis, hamiltonian @ paulis - paulis @ hamiltonian).imag / len(hamiltonian)


@cache
def _drive(name: str, params: tuple[float, ...]) -> np.ndarray:
    """The generator of a gate that a constant Hamiltonian makes, with no phase turning by more than a half turn."""
    diagonal, vectors = schur(STANDARD[name].base_class(*params).to_matrix(), output="complex")
    phases = np.angle(np.diag(diagonal).round(12) + 0j)  # Rounding gives all eigenvalues of -1 the same phase.
    return _generator(-(vectors * phases) @ vectors.conj().T)
