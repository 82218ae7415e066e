"""Values that cannot be trusted: what the device's listed errors foretell, and the warning that comes with a mark."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..circuits.folded import FoldedCircuit
from ..devices.base import Device
from ..errors import warn
from ..extrapolation.decay import NO_SIGNAL
from ..extrapolation.uncertainty import Fault
from ..paulis import Observable, Term, all_terms, support
from ..policy.answers import Answers
from ..policy.family import Family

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
}

Finding = tuple[dict[Term, tuple[int, float]], str]
"""The fault and the error of each term that is affected, and what to tell the user of the cause and the cure."""


def warn_of_faults(found: list[Answers]) -> None:
    for fault, advice in _ADVICE.items():
        if any((answers.uncertainty[:, 2] == fault).any() for answers in found):
            message = f"Some values cannot be trusted, and are marked in metadata['unreliable']: {advice}"
            warn(message)
            return


def foresee(family: Family, observables: Sequence[Observable], device: Device | None) -> None:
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
        "Pass its backend as the mode, or accept that with readout_mitigation=False."
    )


def apply_marks(family: Family, observable: Observable, answers: Answers, rows: np.ndarray) -> None:
    """Mark the observable's values if one of its terms is marked, and add what those terms may be off by.

    Values that are not extrapolated keep their error bars, which are about the device's own value.
    """
    pairs = zip(observable.terms, observable.coeffs, strict=True)
    if found := [(*family.marks[term], abs(coeff)) for term, coeff in pairs if term in family.marks]:
        faults, errors, sizes = np.array(found).T
        answers.uncertainty[rows, 1] += (errors @ sizes) ** 2 * (len(family.factors) > 1)
        answers.uncertainty[rows, 2] = faults[np.argmax(errors * sizes)]
