"""A circuit made ready for one device, at every noise level."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from qiskit.circuit import ParameterExpression, ParameterVector, QuantumCircuit

from ..cache import Cache
from ..paulis import Term
from ..seeding import digest
from ..surrogates.features import Angle
from .angles import affine, evaluate
from .correlation import related_pairs
from .fingerprint import fingerprint
from .folding import fold
from .native import NativeGates
from .paths import Cone, light_cone
from .preparation import Prepared
from .rotations import AXES, RotationForm

RZZ_LIMIT = math.pi / 2


class FoldedCircuit:
    """A prepared circuit with its folded copies. Folding happens once, with parameters unbound."""

    def __init__(
        self, prepared: Prepared, gates: NativeGates, factors: Sequence[float], method: str, seed: int
    ) -> None:
        self.prepared = prepared
        self.layout = prepared.layout
        self.circuits, self.factors = fold(prepared.circuit, factors, method, gates, seed)
        if gates.has_topology:
            for circuit in self.circuits:
                if problem := gates.first_unsupported(circuit):
                    raise ValueError(
                        f"Folded circuits must be native to the device, but one needs {problem}. "
                        "Transpile the circuit to gates whose inverses the device has."
                    )
        limited = [item.params[0] for item in prepared.circuit.data if gates.bounds_rzz and item.name == "rzz"]
        self.rzz_angles = list(dict.fromkeys(affine(value) or value for value in limited))
        self._cones: dict[Term, Cone | None] = {}
        self._pairs: Cache[list[tuple[int, int]] | None] = Cache(1024)

    @cached_property
    def key(self) -> str:
        """Names what really runs: the folded circuits, their qubits and their parameters."""
        marks = map(fingerprint, self.circuits)
        indices = [parameter.index for parameter in self.prepared.circuit.parameters]
        return digest(self.layout, indices, [(mark.key, mark.order) for mark in marks])

    @cached_property
    def form(self) -> RotationForm:
        return RotationForm(self.prepared.circuit)

    def cone(self, term: Term) -> Cone | None:
        """The light cone of a term on the user's qubits; None if it is too large to list."""
        if term not in self._cones:
            self._cones[term] = light_cone(self.form, self.form.pull_back(term, self.layout))
        return self._cones[term]

    def related_pairs(self, terms: tuple[Term, ...]) -> list[tuple[int, int]] | None:
        """The pairs of a basis's terms whose shot noise may be correlated; None if there are too many to measure."""
        return self._pairs.get(
            terms, lambda: related_pairs(terms, lambda t: None if self.form.opaque else self.cone(t))
        )

    def _allows(self, points: np.ndarray) -> np.ndarray:
        """Which points keep every ``rzz`` angle in the device's range."""
        angles = evaluate(self.rzz_angles, points)
        return np.all((angles >= 0) & (angles <= RZZ_LIMIT + 1e-10), axis=1)

    def check(self, points: np.ndarray) -> None:
        """Raise unless the device can run the circuit at all of ``points``."""
        if self.rzz_angles and not (allowed := self._allows(points)).all():
            angles = evaluate(self.rzz_angles, points[~allowed][:1])[0]
            worst = angles[np.argmax(np.abs(angles - RZZ_LIMIT / 2))]
            raise ValueError(
                f"This device takes rzz angles in [0, π/2] only, got {worst:.6g}. Keep the parameters in "
                "range, or transpile the circuit without fractional gates."
            )
        if self._curved and not np.isfinite(evaluate(self._curved, points)).all():
            raise ValueError(
                "Gate angles must be finite real numbers, but at these parameter values one of "
                f"{', '.join(map(str, self._curved[:3]))} is not. Keep the values inside its domain."
            )

    @cached_property
    def _curved(self) -> list[ParameterExpression]:
        values = (value for item in self.prepared.circuit.data for value in item.params)
        expressions = {str(value): value for value in values if isinstance(value, ParameterExpression)}
        return [value for value in expressions.values() if affine(value) is None]

    def untied(self, level: int) -> tuple[QuantumCircuit, list[Angle]]:
        """A level's circuit with a parameter of its own in every rotation, and the angles that tie them."""
        source = self.circuits[level]
        vector = ParameterVector("x", sum(item.is_parameterized() for item in source.data))
        circuit = source.copy_empty_like()
        ties: list[Angle] = []
        for item in source.data:
            if item.is_parameterized():
                angle = affine(item.params[0])
                if item.name not in AXES or angle is None or (item.name == "rzz" and self.rzz_angles):
                    raise ValueError(
                        "The kernel surrogate needs parameters in Pauli rotations that take any angle, but "
                        f"the circuit has one in '{item.name}'. Decompose that gate, or use the default surrogate."
                    )
                item = item.replace(operation=item.operation.base_class(vector[len(ties)]))
                ties.append(angle)
            circuit._append(item)
        return circuit, ties
