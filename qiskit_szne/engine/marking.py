"""What the user is told about values: what the listed errors foretell, marks, missed targets and repeated points."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..cache import Cache
from ..circuits.folded import FoldedCircuit
from ..devices.base import Device
from ..errors import warn
from ..extrapolation.decay import NO_SIGNAL
from ..extrapolation.uncertainty import Fault
from ..options import SurrogateOptions
from ..paulis import Observable, Term, all_terms, support
from ..policy.answers import Answers, Method
from ..policy.error_bars import Values
from ..policy.family import Family
from ..policy.query import Query
from ..policy.targets import MET
from ..policy.tiny_steps import TINY

_ADVICE = {
    Fault.DEAD: "they depend on a coupler or qubit that the device lists as dead. Place the circuit elsewhere.",
    Fault.READOUT: "the wrapped estimator leaves its readout error in them. Pass its backend as the mode.",
    Fault.CONTRADICTED: "their noise levels follow no curve, as happens under coherent errors, so they are hardly "
    "mitigated. Try twirling=True with a backend or sampler as the mode, or smaller noise_factors.",
    Fault.CROSSING: "their noise levels change sign, which no decay does and no listed relaxation explains. "
    "Try twirling=True with a backend or sampler as the mode.",
    Fault.LOST: "noise has taken most of their signal before any folding, so they may be off by more than stds. "
    "Try a shallower circuit, better qubits, or terms on fewer qubits; more shots will not mend it.",
    Fault.UNDETERMINED: "their noise levels fit curves that end almost anywhere in the observable's range. "
    "Try smaller noise_factors or a shallower circuit.",
    Fault.BIASED: "the circuit's references, or the listed errors, show a bias that extrapolation leaves in them. It "
    "is in stds and in metadata['bias']. Pass references='correct' to take it out, unless the circuit is Clifford.",
}

_REPEATS = 10
"""So many repeats of a point are warned of. The usual standard error of their mean is then three times too small."""

Finding = tuple[dict[Term, tuple[int, float]], str]
"""The fault and the error of each term that is affected, and what to tell the user of the cause and the cure."""


def warn_of_faults(found: list[Values]) -> None:
    for fault, advice in _ADVICE.items():
        if any((values.faults == fault).any() for values in found):
            message = f"Some values cannot be trusted, and are marked in metadata['unreliable']: {advice}"
            warn(message)
            return


def warn_of_missed_targets(targets: np.ndarray, values: Values, *, online: bool) -> None:
    """Say why error bars are wider than their ``targets``, if any are."""
    if not (missed := (values.stds > MET * targets) & (values.faults == Fault.NONE)).any():
        return
    worst = int(np.argmax(missed * values.stds / targets))
    model = math.sqrt(values.stds[worst] ** 2 - values.statistical[worst] ** 2)
    cause = (
        "More shots did not narrow it, or the budget has no room for them."
        if online
        else "There is no device to take more shots on."
    )
    if values.hidden[worst] > max(model**2 / 2, (MET**2 - 1) * targets[worst] ** 2):
        cause = (
            f"The references put {math.sqrt(values.hidden[worst]):.2g} of that down to a bias that no noise level "
            "shows. Ask for a wider error bar, or see metadata['bias'] and references='correct'."
        )
    elif model > targets[worst] / MET:
        cause = (
            f"The extrapolation's own uncertainty of {model:.2g} rules it out, so no more shots were spent. "
            "Ask for a wider error bar, or try a shallower circuit or better qubits."
        )
    warn(
        f"{missed.sum():,} of {len(targets):,} value(s) miss their target_std, at worst with {values.stds[worst]:.2g} "
        f"for {targets[worst]:.2g}. {cause}"
    )


class RepeatedPoints:
    """A count of how often the latest queries were answered by a surrogate, to warn once of averaging repeats."""

    def __init__(self) -> None:
        self._counts, self._has_warned = Cache[list[float]](_REPEATS**2), False
        self._last = np.zeros((0, 0))

    def note(self, family: Family, query: Query, answers: Answers) -> None:
        if self._has_warned or not ((answers.methods != Method.ZNE) & (answers.methods != Method.EXACT)).any():
            return
        # A sum of its angles with incommensurate weights names a point, which is quick for a million of them.
        names = np.unique((query.points * np.sqrt(np.pi + np.arange(query.points.shape[1]))).sum(axis=1))
        last, self._last = self._last, query.points
        # A descent that settles creeps up on its last points, and nobody averages those.
        has_crept = last.shape == query.points.shape and 0 < np.abs(last - query.points).max(initial=0) <= TINY
        key = hash((family.key, *(item.observable.key for item in query.wanted), names.tobytes()))
        count = self._counts.get(key, lambda: [-math.inf if has_crept else 0.0])
        count[0] += max(len(item.rows) / len(names) for item in query.wanted)
        if count[0] >= _REPEATS:
            self._has_warned = True
            warn(
                f"The same point has been asked for {count[0]:.0f} times. Such values rest on the same samples, so "
                "their mean is no better than one of them, and their scatter is not their error. For a smaller error "
                "bar pass target_std, and for the error of a mean use job.covariance()."
            )


def foresee(
    family: Family, observables: Sequence[Observable], device: Device | None, options: SurrogateOptions
) -> None:
    """Mark the terms that the device's listed errors rule out, and warn of them. Call it before anything is paid."""
    circuit = family.preparation.circuit
    if device is None or circuit is None or not observables:
        return
    if not (circuit.dead_reach or device.keeps_readout_error or circuit.error_budget.total > NO_SIGNAL):
        return
    terms = all_terms(observables)
    left = terms
    for find in (_dead, _without_signal, _misread):
        marks, cause = find(circuit, left, device)
        if marks:
            family.marks, left = family.marks | marks, tuple(term for term in left if term not in marks)
        if marks and not (find is _misread and options.references == "correct"):
            message = f"{len(marks):,} of {len(terms):,} Pauli term(s) cannot be trusted, and their values will be"
            warn(f"{message} marked in metadata['unreliable']: {cause}")


def _dead(circuit: FoldedCircuit, terms: tuple[Term, ...], device: Device) -> Finding:
    reach = circuit.dead_reach
    spoilt = {term for term in terms if reach.through_gates(term)}
    unread = {term: qubits for term in terms if (qubits := reach.unreadable(term))}
    read_on = (f"qubit {qubit}" for qubit in sorted(set[int]().union(*unread.values())))
    names = ", ".join(dict.fromkeys([*(reach.names if spoilt else ()), *read_on]))
    return dict.fromkeys([*spoilt, *unread], (int(Fault.DEAD), 1.0)), (
        f"they depend on {names}, which '{device.name}' lists as dead. Pass the circuit untranspiled, or choose a "
        "layout that avoids those. A layout that a store or a loaded model holds stays until you start a new one."
    )


def _without_signal(circuit: FoldedCircuit, terms: tuple[Term, ...], device: Device) -> Finding:
    rates = circuit.error_budget.rates(terms)
    return {terms[i]: (int(Fault.LOST), 1.0) for i in np.flatnonzero(rates > NO_SIGNAL)}, (
        f"by the errors that '{device.name}' lists they decay at a rate of up to {rates.max(initial=0):.1f}, so that "
        "no signal is left before any folding. Try a shallower circuit, better qubits, or terms on fewer qubits."
    )


def _misread(circuit: FoldedCircuit, terms: tuple[Term, ...], device: Device) -> Finding:
    """The error is the share that readout takes of a value of ±1."""
    kept = [1 - 2 * device.simulation.readout_error(device.backend, qubit) for qubit in circuit.layout]
    errors = {term: 1 - math.prod(kept[q] for q in support(term)) for term in terms if device.keeps_readout_error}
    return {term: (int(Fault.READOUT), error) for term, error in errors.items() if error}, (
        f"a {type(device.runner).__name__} is run as it is, and leaves the readout error of '{device.name}' in them. "
        "Pass its backend as the mode, or take it out with references='correct'. "
        "To accept it, pass readout_mitigation=False and references='off'."
    )
