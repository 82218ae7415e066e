"""A circuit's family: its structure, whatever the object and the names of its parameters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.circuit import AnnotatedOperation, Parameter, ParameterExpression, QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import Clifford

from ..seeding import digest


@dataclass(frozen=True)
class Fingerprint:
    """``key`` names the family. Its parameter i is ``circuit.parameters[order[i]]``."""

    key: str
    order: list[int]


def fingerprint(circuit: QuantumCircuit) -> Fingerprint:
    """Read the whole circuit, every time, so that a change in place is never missed.

    Parameters are numbered as they first appear.
    """
    parameters = list(circuit.parameters)
    walk = _Walk({parameter: i for i, parameter in enumerate(parameters)})
    structure = walk.circuit(circuit)
    while structure and structure[-1][1] in ("measure", "barrier"):  # they are dropped before running
        structure.pop()
    order = [walk.position[parameter] for parameter in walk.number]
    order += sorted(set(range(len(parameters))) - set(order))
    return Fingerprint(digest(circuit.num_qubits, len(parameters), structure), order)


class _Walk:
    def __init__(self, position: dict[Parameter, int]) -> None:
        self.position = position
        self.number: dict[Parameter, int] = {}
        self._texts: dict[tuple[str, frozenset[Parameter]], str] = {}

    def circuit(self, circuit: QuantumCircuit) -> list[Any]:
        index = {qubit: i for i, qubit in enumerate(circuit.qubits)}
        rows = []
        for item in circuit.data:
            row: list[Any] = [[index[qubit] for qubit in item.qubits]]
            if item.is_standard_gate():
                row += [item.name, item.label, *map(self._value, item.params)]
            elif item.is_control_flow():
                raise ValueError(
                    f"Control flow cannot be folded, and the circuit has a '{item.name}'. Unroll or remove it."
                )
            else:
                row += self._operation(item.operation)
            rows.append(row)
        return rows

    def _operation(self, operation: Any) -> list[Any]:
        if isinstance(operation, AnnotatedOperation):
            return [repr(operation.modifiers), *self._operation(operation.base_op)]
        if isinstance(operation, Clifford):
            return ["clifford", digest(operation.tableau)]
        if isinstance(operation, PauliEvolutionGate):
            operators = operation.operator if isinstance(operation.operator, list) else [operation.operator]
            terms = [[(p, list(q), self._value(c)) for p, q, c in op.to_sparse_list()] for op in operators]
            settings = {k: v for k, v in vars(operation.synthesis).items() if isinstance(v, int | float | str)}
            return [terms, type(operation.synthesis).__name__, settings, self._value(operation.params[0])]
        if operation.name in ("unitary", "initialize", "state_preparation") and operation.params:
            return [operation.name, operation.label, *map(self._value, operation.params)]
        # Qiskit numbers the names of unnamed subcircuits per process, so a defined gate counts by its body.
        if (definition := getattr(operation, "definition", None)) is not None:
            return [self.circuit(definition)]
        return [operation.name, getattr(operation, "unit", None), *map(self._value, operation.params)]

    def _value(self, value: Any) -> Any:
        if isinstance(value, Parameter):
            return f"p{self.number.setdefault(value, len(self.number))}"
        if isinstance(value, ParameterExpression):
            return self._expression(value) if value.parameters else self._value(value.numeric())
        if isinstance(value, str):
            return repr(value)
        array = np.asarray(value, dtype=complex) if not isinstance(value, float) else np.float64(value)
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
