"""How much noise a circuit meets, by the errors that its device lists. It chooses settings, and never a value."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from ..paulis import Term, support
from .native import PASSIVE, NativeGates
from .noise_map import located, noise_key
from .preparation import Prepared

_OVERLAP = 0.75
"""Of the sum over a term's qubits. A gate between two of them is counted on both, and acts once."""
_COHERENT = 1e-3
"""Radians of coherent error summed over a qubit's gates. Less moves no value by a tenth of the usual precision."""
_RELAXED = 0.05
"""Relaxation summed over a qubit's gates. Up to here its shift is linear in the factor, and extrapolates away."""


class Exposure:
    """Sums over the gates on each qubit."""

    def __init__(self, prepared: Prepared, gates: NativeGates) -> None:
        self._layout, self._total = prepared.layout, 0.0
        self._entanglers: Counter[int] = Counter()
        self._sums: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(3))
        for item, qubits in located(prepared.circuit):
            if item.name in PASSIVE:
                continue
            self._entanglers.update(qubits if len(qubits) > 1 else ())
            if gates.errors is not None and (error := gates.errors.of(noise_key(item), qubits)) is not None:
                self._total += error.decay
                for qubit, decay in zip(qubits, error.decays, strict=True):
                    self._sums[qubit] += (decay, *np.multiply((error.coherent, error.relaxation), len(qubits) == 2))

    @property
    def gains_from_twirling(self) -> bool:
        return any(coherent > _COHERENT or relaxed > _RELAXED for _, coherent, relaxed in self._sums.values())

    def _over_terms(self, terms: Sequence[Term], by_qubit: Sequence[float], most: float) -> float:
        sums = (
            sum(by_qubit[q] for q in qubits) * (_OVERLAP if len(qubits) > 1 else 1) for qubits in map(support, terms)
        )
        return float(np.mean([min(each, most) for each in sums]))

    def rate(self, terms: Sequence[Term]) -> float:
        """The terms' mean rate of decay if they stayed on their qubits; 0 if the errors are not known."""
        return self._over_terms(terms, [self._sums[q][0] for q in self._layout], self._total) if self._total else 0.0

    def gates_per_term(self, terms: Sequence[Term]) -> float:
        """The mean number of gates that folding counts, on a term's qubits."""
        return self._over_terms(terms, [self._entanglers[q] for q in self._layout], self._entanglers.total() / 2)
