"""How much noise a circuit meets, by the errors that its device lists. It chooses settings, and never a value."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from ..extrapolation.relaxation import NEGLIGIBLE_RELAXATION
from ..paulis import Term, support
from .native_gates import PASSIVE, NativeGates
from .noise_map import located, noise_key
from .preparation import Prepared
from .timeline import seconds_of

_OVERLAP = 0.75
"""Of the sum over a term's qubits. A gate between two of them is counted on both, and acts once."""
_COHERENT = 1e-3
"""Radians of coherent error summed over a qubit's gates. Less moves no value by a tenth of the usual precision."""


class ErrorBudget:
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
        return any(
            coherent > _COHERENT or relaxed > NEGLIGIBLE_RELAXATION for _, coherent, relaxed in self._sums.values()
        )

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


def untwirled_relaxation(prepared: Prepared, gates: NativeGates, twirled: bool) -> np.ndarray:
    """For each of the user's qubits, the relaxation that drives its terms to a limit other than zero, as an exponent.

    It is the most that any qubit has met which can affect that one, and 0 where that is too little to matter.
    Twirling turns a gate's relaxation into a decay to zero, but leaves delays as they are.
    """
    own: dict[int, np.ndarray] = {}
    reach: dict[int, float] = defaultdict(float)
    for item, qubits in located(prepared.circuit) if gates.errors is not None else ():
        if item.name == "barrier" or (item.name == "delay" and qubits[0] not in own):  # the ground state stays as it is
            continue
        error, wide = gates.errors and gates.errors.of(noise_key(item), qubits), len(qubits) > 1
        amount = -np.log(max(1 - error.relaxation, 1e-3)) if error else 0.0
        if item.name == "delay" and gates.errors is not None:
            amount += seconds_of(item, qubits, gates.target) * gates.errors.relaxation_rate(qubits[0])
        elif gates.layer_twirling or (twirled and wide):
            amount = 0.0
        for qubit in qubits:
            own.setdefault(qubit, np.zeros(2))[int(wide)] += amount
        # Two-qubit gates are judged apart, as they are when twirling is turned on.
        met = (own[qubit].sum() for qubit in qubits if own[qubit].max() > NEGLIGIBLE_RELAXATION)
        reach.update(dict.fromkeys(qubits, max(*(reach[qubit] for qubit in qubits), *met, 0.0)))
    return np.array([reach[qubit] for qubit in prepared.layout])
