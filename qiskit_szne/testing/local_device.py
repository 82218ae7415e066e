"""A device with a backend's own gate errors, at any width, for circuits with short light cones."""

from __future__ import annotations

from collections import defaultdict
from functools import cache, lru_cache
from typing import Any

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.providers import BackendV2

from ..circuits.angles import affine, evaluate
from ..circuits.noise_map import Qubits, located
from ..circuits.rotations import AXES
from ..paulis import Term, letters, support
from .model_device import ModelEstimator
from .transfer import gate_matrices

_NEGLIGIBLE = 1e-7
"""Pauli paths of a smaller weight are dropped. A million of them would not add up to the finest usual precision."""
_MOST_PATHS = 20_000
"""A term may have at most this many Pauli paths at once, at which it takes about a minute."""

Images = list[list[tuple[int, Any]]]
"""A table of the Paulis that each Pauli on a gate's qubits comes from, with weights: numbers, or one for each point."""


class LocalDepolarizingEstimator(ModelEstimator):
    """An estimator with depolarising noise after each gate, at the error that the backend's target lists for it.

    Each term is propagated backwards through the circuit that was sent, as a sum of Pauli paths, and then gets
    binomial shot noise, independently of the others. There is no readout error, and no noise on idle qubits.

    Args:
        backend: A backend such as ``FakeFez()``. Circuits must be transpiled for it, as ``SurrogateEstimator`` does.
        seed: The seed for the shots.

    Raises:
        TypeError: If ``backend`` is no ``BackendV2``.

    Example:
        >>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
        >>> from qiskit_szne.testing import LocalDepolarizingEstimator
        >>> estimator = SurrogateEstimator(LocalDepolarizingEstimator(FakeManilaV2()), {"seed": 1})
        >>> print(estimator.run([(circuit, "XX", [np.pi / 6])]).result()[0].data.evs.round(1))
        0.5
    """

    def __init__(self, backend: BackendV2, *, seed: int | None = None) -> None:
        if not isinstance(backend, BackendV2):
            raise TypeError(f"backend must be a BackendV2 that lists gate errors, such as FakeFez(), got {backend!r}.")
        self.backend, self._seed = backend, np.random.default_rng(seed)

    def _noisy(
        self, circuit: QuantumCircuit, terms: tuple[Term, ...], points: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        gates: list[tuple[Qubits, int, Images, float]] = []
        circuit = circuit.assign_parameters(ParameterVector("point", circuit.num_parameters))
        for item, qubits in located(circuit):
            if item.name in ("barrier", "delay"):
                continue
            if not (item.is_standard_gate() and self.backend.target.instruction_supported(item.name, qubits)):
                raise ValueError(
                    f"Gates must be native to {self.backend.name}, got '{item.name}' on qubits {qubits}. "
                    "Transpile the circuit for it."
                )
            error = getattr(self.backend.target[item.name].get(qubits), "error", None) or 0.0
            kept = max(1 - error / (1 - 0.5 ** len(qubits)), 0.0)
            if not item.is_parameterized():
                images = _fixed(item.name, tuple(map(float, item.params)))
            elif item.name in AXES:
                images = _turning(item.name, evaluate([affine(item.params[0]) or item.params[0]], points)[:, 0])
            else:
                raise ValueError(f"Parameters must be in Pauli rotations, got one in '{item.name}'. Bind it first.")
            gates.append((qubits, sum(3 << 2 * q for q in qubits), images, kept))
        return np.array([_value(term, gates) + np.zeros(len(points)) for term in terms]).reshape(-1, len(points)).T


def _value(term: Term, gates: list[tuple[Qubits, int, Images, float]]) -> Any:
    """Return a term's noisy value by Pauli propagation. A Pauli has one base-4 digit per qubit: I, X, Y, Z."""
    start = sum("IXYZ".index(letter) << 2 * q for letter, q in zip(letters(term), support(term), strict=True))
    paths: dict[int, Any] = {start: 1.0}
    reached = start
    for qubits, mask, images, kept in reversed(gates):
        if not reached & mask:
            continue
        earlier: dict[int, Any] = defaultdict(float)
        for pauli, weight in paths.items():
            local = sum((pauli >> 2 * q & 3) << 2 * i for i, q in enumerate(qubits))
            for source, factor in images[local]:
                moved = pauli & ~mask | sum((source >> 2 * i & 3) << 2 * q for i, q in enumerate(qubits))
                earlier[moved] = earlier[moved] + weight * (factor * kept if local else factor)
        branched = any(len(row) > 1 for row in images)
        paths = {p: w for p, w in earlier.items() if np.abs(w).max() > _NEGLIGIBLE} if branched else earlier
        if len(paths) > _MOST_PATHS:
            raise ValueError(f"A term may have {_MOST_PATHS:,} Pauli paths, and one here has more. Use Aer for it.")
        reached = 0
        for pauli in paths:
            reached |= pauli
    low = int("01" * (reached.bit_length() // 2 + 1), 2)
    return sum(weight for pauli, weight in paths.items() if not (pauli ^ pauli >> 1) & low)


@lru_cache(maxsize=4096)
def _fixed(name: str, params: tuple[float, ...]) -> Images:
    return [[(int(i), float(row[i])) for i in np.flatnonzero(row)] for row in gate_matrices(name, params).round(14)]


@cache
def _parts(name: str) -> np.ndarray:
    """Return the three parts of a rotation's transfer matrix, which go with 1 and its angle's cosine and sine."""
    return gate_matrices(name, None).round(14)


def _turning(name: str, angles: np.ndarray) -> Images:
    parts, waves = _parts(name), np.array([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    return [[(int(i), row[:, i] @ waves) for i in np.flatnonzero(row.any(axis=0))] for row in parts.transpose(1, 0, 2)]
