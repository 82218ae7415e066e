"""The key of a circuit's family, which depends on what will run and not on the object or its parameters' names.

Each operation is described by what :mod:`.expansion` runs for it: a standard gate by its name, a few of Qiskit's
classes by the arguments that fix them, and all else by its body. Keys are saved in users' files, so a description is
only ever extended, and only for circuits that it would otherwise confuse.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.circuit import (
    AnnotatedOperation,
    CircuitInstruction,
    InverseModifier,
    Parameter,
    ParameterExpression,
    PowerModifier,
    QuantumCircuit,
)
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import Clifford

from ..seeding import digest
from .expansion import STANDARD, acts_like, definition_of, is_container, is_library, matrix_of
from .noise_map import STATE_SETTERS
from .tape import Tape

_FIXED_BY_PARAMS = ("unitary", "initialize", "state_preparation")


@dataclass(frozen=True)
class Fingerprint:
    """A circuit's identity. ``key`` names its family, whose parameter i is ``circuit.parameters[order[i]]``."""

    key: str
    order: list[int]


def fingerprint(circuit: QuantumCircuit | Tape) -> Fingerprint:
    """Return the circuit's fingerprint, with its parameters numbered as they first appear.

    The whole circuit is read every time, so that a change in place is never missed.
    """
    numbers = circuit.order if isinstance(circuit, Tape) else [*range(len(circuit))]
    each_once = circuit.each_once() if isinstance(circuit, Tape) else circuit
    parameters = list(each_once.parameters)
    walk = _Walk({parameter: i for i, parameter in enumerate(parameters)})
    rows = walk.circuit(each_once)
    texts, count = list(map(repr, rows)), len(_trimmed([rows[number] for number in numbers]))
    structure = _Text(f"[{', '.join(map(texts.__getitem__, numbers[:count]))}]")
    order = [walk.position[parameter] for parameter in walk.number]
    order += sorted(set(range(len(parameters))) - set(order))
    return Fingerprint(digest(each_once.num_qubits, len(parameters), structure), order)


class _Text(str):
    """The ``repr`` of something, which is hashed in its place."""

    def __repr__(self) -> str:
        return str.__str__(self)


def any_angle_key(key: str) -> str:
    """Return the key of the same circuit when it is transpiled again because the device limits ``rzz`` angles."""
    return digest(key, "any angle")


def key_without_angles(circuit: QuantumCircuit, has_angles: Callable[[CircuitInstruction], bool]) -> str:
    """Return a key that ignores the parameters of the instructions that ``has_angles`` marks."""
    rows = _trimmed(
        _Walk({parameter: i for i, parameter in enumerate(circuit.parameters)}, has_angles).circuit(circuit)
    )
    return digest(circuit.num_qubits, rows)


def _trimmed(rows: list[Any]) -> list[Any]:
    while rows and rows[-1][1] in ("measure", "barrier"):  # they are dropped before running
        rows.pop()
    return rows


class _Walk:
    def __init__(
        self, position: dict[Parameter, int], skips: Callable[[CircuitInstruction], bool] | None = None
    ) -> None:
        self.position, self._skips = position, skips
        self.number: dict[Parameter, int] = {}
        self._depth = 0
        self._texts: dict[tuple[str, frozenset[Parameter]], str] = {}

    def circuit(self, circuit: QuantumCircuit, *, phased: bool = False, buried: bool = False) -> list[Any]:
        """Return a row that describes each instruction.

        ``phased`` is set under a modifier that makes global phases count, and ``buried`` inside any operation other
        than a plain named subcircuit.
        """
        index = {qubit: i for i, qubit in enumerate(circuit.qubits)}
        rows: list[Any] = []
        for item in circuit.data:
            row: list[Any] = [[index[qubit] for qubit in item.qubits]]
            if self._skips is not None and not self._depth and self._skips(item):
                row += [item.name, item.label] if item.is_standard_gate() else self._evolution(item.operation)
            elif item.is_standard_gate():
                row += [item.name, item.label, *map(self._value, item.params)]
            elif item.is_control_flow():
                raise ValueError(
                    f"Control flow cannot be folded, and the circuit has a '{item.name}'. Unroll or remove it."
                )
            else:
                self._depth += 1
                row += self._operation(item.operation, phased, buried)
                self._depth -= 1
            rows.append(row)
        if phased and circuit.global_phase != 0:
            rows.append(["phase", self._value(circuit.global_phase)])
        return rows

    def _operation(self, operation: Any, phased: bool, buried: bool) -> list[Any]:
        if isinstance(operation, AnnotatedOperation):
            phased = phased or not all(map(_keeps_phase_global, operation.modifiers))
            return [repr(operation.modifiers), *self._operation(operation.base_op, phased, True)]
        if isinstance(operation, Clifford):
            return ["clifford", digest(operation.tableau)]
        if operation.name in STATE_SETTERS:
            return [operation.name, _state(operation.params)]
        library = is_library(operation)
        if library and isinstance(operation, PauliEvolutionGate):
            return [*self._evolution(operation), self._value(operation.params[0])]
        if library and operation.name in _FIXED_BY_PARAMS and operation.params:
            return [operation.name, operation.label, *map(self._value, operation.params)]
        # Qiskit numbers the names of unnamed subcircuits per process, so a defined gate counts by its body.
        if (definition := definition_of(operation)) is not None:
            buried = buried or not is_container(operation)
            body = [self.circuit(definition, phased=phased, buried=buried)]
            # Files of 0.1.0 may hold the standard gate's answers under the plain key of such a gate.
            named = buried and not library and operation.name in STANDARD
            return [*body, "own"] if named and not acts_like(operation, STANDARD[operation.name]) else body
        row = [operation.name, getattr(operation, "unit", None), *map(self._value, operation.params)]
        matrix = None if library else matrix_of(operation)
        return row if matrix is None else [*row, operation.label, digest(matrix)]

    def _evolution(self, operation: PauliEvolutionGate) -> list[Any]:
        """Describe an evolution gate by its terms and its synthesis, leaving out its time."""
        operators = operation.operator if isinstance(operation.operator, list) else [operation.operator]
        terms = [[(p, list(q), self._value(c)) for p, q, c in op.to_sparse_list()] for op in operators]
        settings = {k: v for k, v in vars(operation.synthesis).items() if v is not None}
        return [terms, type(operation.synthesis).__name__, settings]

    def _value(self, value: Any) -> Any:
        if isinstance(value, Parameter):
            return f"p{self.number.setdefault(value, len(self.number))}"
        if isinstance(value, ParameterExpression):
            return self._expression(value) if value.parameters else self._value(value.numeric())
        if isinstance(value, str):
            return repr(value)
        try:
            array = np.asarray(value, dtype=complex) if not isinstance(value, float) else np.float64(value)
        except (TypeError, ValueError):
            raise ValueError(
                f"Gate parameters and delays must be numbers or Parameters, but the circuit has {value!r}. Replace it."
            ) from None
        if not np.isfinite(array).all():
            raise ValueError(f"Gate parameters must be finite, but the circuit has {value!r}.")
        return float(array) if isinstance(value, float) else digest(np.asarray(array))

    def _expression(self, value: ParameterExpression) -> str:
        key = (str(value), frozenset(value.parameters))
        if key not in self._texts:
            for parameter in sorted(key[1], key=lambda p: self.position.get(p, -1)):
                self.number.setdefault(parameter, len(self.number))
            renamed = value.subs({p: Parameter(f"\0p{self.number[p]}") for p in key[1]})
            self._texts[key] = str(renamed)
        return self._texts[key]


def _state(value: Any) -> Any:
    """Describe a state in any of Aer's forms: an array, a dict of labels, or nested lists of tensors."""
    if isinstance(value, list | tuple):
        return list(map(_state, value))
    return repr(value) if isinstance(value, dict) else digest(np.asarray(value, dtype=complex))


def _keeps_phase_global(modifier: Any) -> bool:
    """Return whether a global phase stays so. A control makes it relative; a fractional power takes another root."""
    whole_power = isinstance(modifier, PowerModifier) and isinstance(modifier.power, int | float)
    return isinstance(modifier, InverseModifier) or (whole_power and modifier.power % 1 == 0)
