"""Expansion of custom operations into their definitions.

Transpilers and devices recognise a gate by its name, so only Qiskit's own classes may reach them unexpanded.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import (
    AnnotatedOperation,
    Barrier,
    Delay,
    Gate,
    Instruction,
    Measure,
    ParameterExpression,
    Reset,
)
from qiskit.circuit.library import PauliEvolutionGate, UnitaryGate, get_standard_gate_name_mapping
from qiskit.quantum_info import Operator
from qiskit.synthesis import LieTrotter, MatrixExponential, SuzukiTrotter

STANDARD = get_standard_gate_name_mapping()
_LIBRARY = ("qiskit.circuit.library", "qiskit.quantum_info", "qiskit_aer")


class NeedsValues(Exception):
    """The circuit has a gate that can be written out only once its parameters have values."""


def is_parametrised(operation: Any) -> bool:
    values = getattr(operation, "params", ())
    return any(isinstance(value, ParameterExpression) and value.parameters for value in values)


def definition_of(operation: Any) -> QuantumCircuit | None:
    """Return the definition, or None. Qiskit caches it, so a random synthesis is drawn once for each gate."""
    try:
        return getattr(operation, "definition", None)
    except Exception as error:
        if is_parametrised(operation):
            raise NeedsValues(operation.name) from error
        raise ValueError(f"Every gate must have a definition, but that of '{operation.name}' fails: {error}") from error


def is_plain_evolution(operation: PauliEvolutionGate) -> bool:
    """Return whether the gate is fully described by its terms, its time and the plain settings of its synthesis."""
    synthesis, operator = operation.synthesis, operation.operator
    settings = vars(synthesis)
    # From second order on, a list of one operator is split differently from the operator itself.
    ambiguous = isinstance(operator, list) and len(operator) == 1 and settings.get("order", 1) != 1
    return (
        type(operation) is PauliEvolutionGate
        and type(synthesis) in (LieTrotter, SuzukiTrotter, MatrixExponential)
        and all(isinstance(value, int | float | str | None) for value in settings.values())
        and not ambiguous
    )


def is_library(operation: Any) -> bool:
    """Return whether the operation is one of Qiskit's own, and holds nothing of the user's."""
    if isinstance(operation, AnnotatedOperation):
        return is_library(operation.base_op)
    if isinstance(operation, PauliEvolutionGate):
        return is_plain_evolution(operation)
    if isinstance(operation, Barrier | Delay | Measure | Reset):
        return True
    if operation.name in STANDARD and not isinstance(operation, STANDARD[operation.name].base_class):
        return False
    base = getattr(operation, "base_gate", None)
    return getattr(operation, "base_class", type(operation)).__module__.startswith(_LIBRARY) and (
        base is None or is_library(base)
    )


def is_container(operation: Any) -> bool:
    """Return whether the operation is only a named subcircuit, with no class of its own."""
    return type(operation) in (Gate, Instruction)


def _probe(value: Any, parameters: list[Any]) -> Any:
    """Return ``value`` at parameter values that are in no special relation to each other or to π."""
    if not isinstance(value, ParameterExpression):
        return value
    return value.bind({p: 0.37 + 0.211 * np.sqrt(2 + parameters.index(p)) for p in value.parameters}).numeric()


def _probed(operation: Any) -> tuple[list[Any], list[Any]]:
    """Return the operation's parameters, and its ``params`` with probe values put in for them."""
    expressions = [value for value in operation.params if isinstance(value, ParameterExpression)]
    parameters = list(dict.fromkeys(p for value in expressions for p in sorted(value.parameters, key=str)))
    return parameters, [_probe(value, parameters) for value in operation.params]


def matrix_of(operation: Any, values: list[Any] | None = None) -> np.ndarray | None:
    """Return the matrix that a gate's class gives for ``values`` or for the gate's own, or None if it gives none."""
    if not hasattr(operation, "__array__"):
        return None
    try:
        bound = copy.copy(operation)
        if values or is_parametrised(operation):
            bound.params = values or _probed(operation)[1]
        return np.asarray(bound.to_matrix(), dtype=complex)
    except Exception:  # the user's own code, at values that it may not take
        return None


def acts_like(operation: Any, namesake: Any) -> bool:
    """Return whether all that is known of ``operation`` agrees with ``namesake``, the gate whose name it bears."""
    if (operation.num_qubits, len(operation.params)) != (namesake.num_qubits, len(namesake.params)):
        return False
    parameters, values = _probed(operation)
    body, theirs = definition_of(operation), matrix_of(namesake, values)
    if theirs is None:
        return namesake.name not in STANDARD or body is None
    if body is None:
        ours = matrix_of(operation)
        return ours is None or bool(Operator(ours).equiv(theirs))
    try:
        bound = body.assign_parameters({p: _probe(p, parameters) for p in body.parameters})
        return bool(Operator(expand(bound)).equiv(theirs))
    except Exception:  # a body that is not unitary
        return False


def expand(circuit: QuantumCircuit, keep: Callable[[Any], bool] = lambda operation: False) -> QuantumCircuit:
    """Return a copy with each operation that is not Qiskit's own replaced by its body, unless ``keep`` accepts it."""
    result = circuit.copy_empty_like()
    for item in circuit.data:
        stays = item.is_standard_gate() or is_library(item.operation) or keep(item.operation)
        if stays or (body := _body(item.operation, keep)) is None:
            result._append(item)
        else:
            result.compose(body, item.qubits, item.clbits, inplace=True)
    return result


def _body(operation: Any, keep: Callable[[Any], bool]) -> QuantumCircuit | None:
    body = QuantumCircuit(operation.num_qubits)
    if isinstance(operation, AnnotatedOperation):
        if (inner := _body(operation.base_op, lambda operation: False)) is None:
            return None
        base = Gate("body", inner.num_qubits, list(inner.parameters))
        base.definition = inner
        body.append(AnnotatedOperation(base, operation.modifiers), body.qubits)
        return in_standard_gates(body)
    if (definition := definition_of(operation)) is not None:
        return expand(definition, keep)
    if hasattr(operation, "__array__") and is_parametrised(operation):
        raise NeedsValues(operation.name)
    if (matrix := matrix_of(operation)) is None:
        return None
    body.append(UnitaryGate(matrix, label=operation.label), body.qubits)
    return body


def in_standard_gates(circuit: QuantumCircuit) -> QuantumCircuit:
    """Write out Qiskit's composite operations in an expanded circuit as standard gates, with no optimisation."""
    if all(item.name in STANDARD or item.name == "barrier" for item in circuit.data):
        return circuit
    try:
        return transpile(circuit, basis_gates=list(STANDARD), optimization_level=0, qubits_initially_zero=False)
    except Exception as error:
        check_needs_no_values(circuit, error)
        raise ValueError(f"Every gate must have a definition, but writing them out failed: {error}") from error


def check_needs_no_values(circuit: QuantumCircuit, error: Exception) -> None:
    """Raise :class:`NeedsValues` if unbound parameters may be why the transpiler failed with ``error``."""
    for item in circuit.data:
        if not item.is_standard_gate() and is_parametrised(item.operation):
            raise NeedsValues(item.name) from error
