"""A device with a backend's own gate errors, at any width, for circuits with short light cones."""

from __future__ import annotations

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from ..circuits.noise_map import Qubits
from ..paulis import Term
from .model_device import ModelEstimator
from .propagation import propagated_values

_NEGLIGIBLE = 1e-7
"""Pauli paths of a smaller weight are dropped. That moves a value by about 1e-5 at most on a folded lattice circuit,
which is far below the finest usual precision."""


class LocalDepolarizingEstimator(ModelEstimator):
    """An estimator with depolarising noise after each gate, at the error that the backend's target lists for it.

    Each term is propagated backwards through the circuit that was sent, as a sum of Pauli paths, and then gets
    binomial shot noise, independently of the others. There is no readout error, and no noise on idle qubits.
    A term that has over a million paths at once raises a ``ValueError``. Global folds widen a term's light cone, so
    a deep circuit is far quicker with ``{"folding": {"method": "local"}}``.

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

    _is_steady = True

    def __init__(self, backend: BackendV2, *, seed: int | None = None) -> None:
        if not isinstance(backend, BackendV2):
            raise TypeError(f"backend must be a BackendV2 that lists gate errors, such as FakeFez(), got {backend!r}.")
        self.backend, self._seed = backend, np.random.default_rng(seed)

    def _noisy(
        self, circuit: QuantumCircuit, terms: tuple[Term, ...], points: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return propagated_values(circuit, terms, points, error_of=self._error_of, negligible=_NEGLIGIBLE)

    def _error_of(self, name: str, qubits: Qubits) -> float:
        target = self.backend.target
        if name in ("measure", "reset") or not target.instruction_supported(name, qubits):
            raise ValueError(
                f"Gates must be native to {self.backend.name}, got '{name}' on qubits {qubits}. "
                "Transpile the circuit for it."
            )
        return getattr(target[name].get(qubits), "error", None) or 0.0
