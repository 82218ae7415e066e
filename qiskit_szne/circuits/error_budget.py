"""The noise that a circuit meets, by its device's listed errors. It is used to choose settings, never a value."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from ..extrapolation.relaxation import NEGLIGIBLE_RELAXATION
from ..paulis import Term, support
from .native_gates import PASSIVE, NativeGates
from .noise_map import noise_key
from .preparation import Prepared
from .timeline import seconds_of

_OVERLAP = 0.75
"""A sum over a term's several qubits is scaled by this, as a gate between two is counted on both but acts once."""
_COHERENT = 1e-3
"""Twirling pays above this coherent error, in radians summed over a qubit's gates.

Less moves no value by a tenth of the usual precision.
"""


class ErrorBudget:
    """The listed errors of a prepared circuit's gates, summed for each qubit. ``total`` is the decay of all."""

    def __init__(self, prepared: Prepared, gates: NativeGates) -> None:
        self._layout, self.total = prepared.layout, 0.0
        self._entanglers: Counter[int] = Counter()
        self._sums: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(3))
        tape, errors = prepared.tape, gates.errors
        listed = [errors and item.name not in PASSIVE and errors.of(noise_key(item), on) for item, on in tape.distinct]
        resets, counts = "reset" in tape.names, Counter(tape.order)
        # Without a reset the order does not matter, so equal gates count together.
        for number, count in ((number, 1) for number in tape.order) if resets else counts.items():
            item, qubits = tape.distinct[number]
            if item.name == "reset":  # The qubit starts anew, and its earlier errors no longer act on it.
                self._sums[qubits[0]][0] = 0
            if len(qubits) > 1 and item.name not in PASSIVE:
                self._entanglers.update(dict.fromkeys(qubits, count))
            if error := listed[number]:
                self.total += count * error.decay
                for qubit, decay in zip(qubits, error.decays, strict=True):
                    pair = len(qubits) == 2
                    self._sums[qubit] += count * np.array([decay, pair * error.coherent, pair * error.relaxation])

    @property
    def gains_from_twirling(self) -> bool:
        return any(
            coherent > _COHERENT or relaxed > NEGLIGIBLE_RELAXATION for _, coherent, relaxed in self._sums.values()
        )

    def _by_term(self, terms: Sequence[Term], by_qubit: Sequence[float], most: float) -> np.ndarray:
        sums = (
            sum(by_qubit[q] for q in qubits) * (_OVERLAP if len(qubits) > 1 else 1) for qubits in map(support, terms)
        )
        return np.array([min(each, most) for each in sums])

    def rates(self, terms: Sequence[Term]) -> np.ndarray:
        """Return each term's rate of decay if it stayed on its qubits, which is 0 if the errors are not known."""
        return self._by_term(terms, [self._sums[q][0] for q in self._layout], self.total)

    def rate(self, terms: Sequence[Term]) -> float:
        """Return the terms' mean rate of decay by :meth:`rates`."""
        return float(self.rates(terms).mean()) if self.total else 0.0

    def gates_per_term(self, terms: Sequence[Term]) -> float:
        """Return the mean number of multi-qubit gates, which are those that folding counts, on a term's qubits."""
        counts = [self._entanglers[q] for q in self._layout]
        return float(self._by_term(terms, counts, self._entanglers.total() / 2).mean())


def untwirled_relaxation(prepared: Prepared, gates: NativeGates, twirled: bool, least: float) -> np.ndarray:
    """Return, for each of the user's qubits, the exponent of the relaxation that drives its terms to a non-zero limit.

    It is the largest relaxation of any qubit that can affect this one, and 0 where none is above ``least``.
    Twirling turns a gate's relaxation into a decay to zero, but leaves delays as they are.
    """
    own: dict[int, np.ndarray] = {}
    reach: dict[int, float] = defaultdict(float)
    acts = gates.errors is not None and (not gates.layer_twirling or "delay" in prepared.tape.names)
    for item, qubits in prepared.tape if acts else ():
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
        # The sum over two-qubit gates is tested separately, as it is in the decision to twirl.
        met = (own[qubit].sum() for qubit in qubits if own[qubit].max() > least)
        reach.update(dict.fromkeys(qubits, max(*(reach[qubit] for qubit in qubits), *met, 0.0)))
    return np.array([reach[qubit] for qubit in prepared.layout])
