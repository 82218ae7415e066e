"""Which of a device's dead couplers and qubits a circuit uses, and which terms their errors can reach."""

from __future__ import annotations

from collections.abc import Sequence

from ..paulis import Term, support
from .native_gates import DeadParts
from .rotations import RotationForm
from .tape import Tape


class DeadReach:
    """The dead parts under a native circuit, whose qubit ``layout[q]`` holds the user's qubit q in the end.

    An error reaches a term only through a chain of ever later rotations, each of which anticommutes with the one
    before. So gates that commute, as a layer of ZZ rotations does, do not carry it along.

    Attributes:
        names: The dead couplers and qubits that the gates run on.
    """

    def __init__(self, tape: Tape, layout: Sequence[int], dead: DeadParts) -> None:
        self._layout, self._unreadable = layout, dead.readouts | dead.qubits
        used = {(item.name, on) for item, on in tape.distinct if dead.spoil(item.name, on)} if any(dead) else set()
        couplers = {tuple(sorted(on)) for _, on in used & dead.couplers}
        qubits = dead.qubits.intersection(qubit for _, on in used for qubit in on)
        self.names = [*(f"coupler {a}-{b}" for a, b in sorted(couplers)), *(f"qubit {q}" for q in sorted(qubits))]
        self._form = RotationForm(tape.circuit, dead.spoil) if used else None
        self._span: dict[tuple[int, int], Term] = {}
        if (form := self._form) is not None:
            for place in range(min(form.errors, default=0), len(form.rotations) + 1):
                for axis in form.errors.get(place, ()):
                    self._add(axis)
                if place < len(form.rotations) and self._meets(axis := form.rotations[place].axis):
                    self._add(axis)

    def __bool__(self) -> bool:
        return bool(self.names) or not self._unreadable.isdisjoint(self._layout)

    def _add(self, axis: Term) -> None:
        """Add a Pauli to the basis of those that carry the error, by elimination over GF(2)."""
        x, z = axis
        while (lead := (x.bit_length(), 0 if x else z.bit_length())) in self._span:
            x, z = x ^ self._span[lead][0], z ^ self._span[lead][1]
        if x or z:
            self._span[lead] = x, z

    def _meets(self, axis: Term) -> bool:
        return any((axis[0] & z ^ axis[1] & x).bit_count() % 2 for x, z in self._span.values())

    def unreadable(self, term: Term) -> set[int]:
        """Return the device's qubits on which the term is measured, but which cannot be read."""
        return {self._layout[qubit] for qubit in support(term)} & self._unreadable

    def through_gates(self, term: Term) -> bool:
        """Return whether the error of a dead gate can change the term."""
        form = self._form
        return form is not None and (form.opaque or self._meets(form.pull_back(term, self._layout)))
