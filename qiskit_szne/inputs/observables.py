"""From the observables that Qiskit accepts to sums of Pauli terms."""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import chain, repeat
from typing import Any

import numpy as np
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.quantum_info import PauliList, SparseObservable, SparsePauliOp

from ..paulis import Observable, Term, make_term

_MAX_PROJECTOR_TERMS = 1 << 14
"""A projector may expand to this many Pauli terms. That is 14 qubits, which takes well under a second."""
_MAX_COEFFICIENT = 1e70
"""No coefficient may be larger: the variance of a variance goes with its fourth power, and must not overflow.
For a like reason the largest may not be below the inverse."""


def read_observables(value: Any, num_qubits: int) -> tuple[list[Observable], tuple[int, ...]]:
    """Return the observables as a flat list, and the shape of their array."""
    if type(value) is SparsePauliOp and value.num_qubits == num_qubits and value.coeffs.dtype == complex:
        arrays = (value.paulis.z, value.paulis.x, value.paulis.phase.astype(np.int8), value.coeffs)
        return [_read_sum(*(array.tobytes() for array in arrays), num_qubits)], ()
    return _read_array(value, num_qubits)


@lru_cache(maxsize=64)
def _read_sum(z: bytes, x: bytes, phases: bytes, coeffs: bytes, num_qubits: int) -> Observable:
    """Read a ``SparsePauliOp``, cached by content, as Qiskit's coercion would take a sixth of a prediction's time."""
    factors = np.frombuffer(coeffs, complex)
    bits = (np.frombuffer(each, bool).reshape(len(factors), num_qubits).copy() for each in (z, x))
    paulis = PauliList.from_symplectic(*bits, np.frombuffer(phases, np.int8).astype(int))
    _check_finite(dict(enumerate(factors)))
    return _read_array(SparsePauliOp(paulis, factors), num_qubits)[0][0]


def _read_array(value: Any, num_qubits: int) -> tuple[list[Observable], tuple[int, ...]]:
    _check_finite(value)
    scales = list[float]()
    array = ObservablesArray.coerce(_enlarged(value, scales))
    observables = []
    for observable, scale in zip(array.sparse_observables_array().ravel(), chain(scales, repeat(1.0)), strict=False):
        if observable.num_qubits != num_qubits:
            raise ValueError(
                f"An observable must have the circuit's {num_qubits} qubits, got {observable.num_qubits}. For a "
                "transpiled circuit use observable.apply_layout(circuit.layout)."
            )
        parts = (observable.coeffs, observable.bit_terms, observable.indices, observable.boundaries)
        coeffs, letters, indices, boundaries = (np.asarray(part) for part in parts)
        _check_sizes(coeffs := coeffs.real / scale)
        observables.append(
            _expand(coeffs.tobytes(), letters.tobytes(), indices.tobytes(), boundaries.astype(np.int64).tobytes())
        )
    return observables, array.shape


def _check_finite(value: Any) -> None:
    """Raise for non-finite or huge coefficients. Call it before Qiskit simplifies, which silently drops a NaN."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        for item in value.flat if isinstance(value, np.ndarray) else value:
            _check_finite(item)
    elif isinstance(value, SparsePauliOp | SparseObservable | dict):
        _check_sizes(_coefficients(value))


def _coefficients(value: SparsePauliOp | SparseObservable | dict[Any, Any]) -> np.ndarray:
    return np.asarray(list(value.values()) if isinstance(value, dict) else value.coeffs)


def _check_sizes(coeffs: np.ndarray) -> None:
    if coeffs.dtype != object and not np.isfinite(coeffs).all():
        raise ValueError(f"An observable's coefficients must be finite, got {coeffs[~np.isfinite(coeffs)][0]}.")
    if coeffs.dtype != object and (largest := np.abs(coeffs).max(initial=0)) > _MAX_COEFFICIENT:
        raise ValueError(
            f"An observable's coefficients must be at most {_MAX_COEFFICIENT:g} in size, got {largest:g}. "
            "Divide it by a constant, and multiply the results by that."
        )


def _enlarged(value: Any, scales: list[float]) -> Any:
    """Return the observables with the small ones scaled up, and add each one's scale to ``scales`` in flat order.

    Qiskit drops coefficients below 10⁻⁸ whatever their unit. After this, that is a share of the largest, which no
    number of shots resolves. The scales are powers of two, so they change no digit.
    """
    if isinstance(value, list | tuple | PauliList) or (isinstance(value, np.ndarray) and value.ndim and value.size):
        return [_enlarged(item, scales) for item in value]
    value = value.item() if isinstance(value, np.ndarray) and value.size else value
    scales.append(scale := _scale_for(value) if isinstance(value, SparsePauliOp | SparseObservable | dict) else 1.0)
    if scale == 1:
        return value
    return {label: scale * coeff for label, coeff in value.items()} if isinstance(value, dict) else scale * value


def _scale_for(value: SparsePauliOp | SparseObservable | dict[Any, Any]) -> float:
    """Return the power of two that takes the largest term other than the identity to 1/2 or more."""
    if (coeffs := _coefficients(value)).dtype.kind not in "fc":
        return 1.0
    if isinstance(value, SparsePauliOp):
        acts = (value.paulis.x | value.paulis.z).any(axis=1)
    elif isinstance(value, SparseObservable):
        acts = np.diff(np.asarray(value.boundaries)) > 0
    else:
        acts = np.array([bool(str(label).strip("I")) for label in value], dtype=bool)
    largest = np.abs(coeffs[acts]).max(initial=0) or np.abs(coeffs).max(initial=0)
    if 0 < largest < 1 / _MAX_COEFFICIENT:
        raise ValueError(
            f"An observable's largest coefficient must be at least {1 / _MAX_COEFFICIENT:g} in size, got {largest:g}. "
            "Multiply it by a constant, and divide the results by that."
        )
    return 2.0 ** max(-math.frexp(largest)[1], 0)


@lru_cache(maxsize=1024)
def _expand(coeffs: bytes, letters: bytes, indices: bytes, boundaries: bytes) -> Observable:
    """Expand an observable into Pauli terms. The cache is keyed by content, so a change in place is read anew."""
    qubits, edges = np.frombuffer(indices, np.uint32).tolist(), np.frombuffer(boundaries, np.int64).tolist()
    total: dict[Term, float] = {}
    for coeff, start, end in zip(np.frombuffer(coeffs).tolist(), edges, edges[1:], strict=False):
        parts = {(0, 0): coeff}
        for code, qubit in zip(letters[start:end], qubits[start:end], strict=True):
            # Qiskit's code: the low two bits name the axis, the high two mark a projector on +1 or on -1.
            x, z = make_term("IZXY"[code & 3], [qubit])
            sign = {0: 1.0, 2: 0.5, 1: -0.5}[code >> 2]
            longer = {(a | x, b | z): sign * value for (a, b), value in parts.items()}
            parts = longer | {term: value / 2 for term, value in parts.items()} if code >> 2 else longer
            if len(parts) > _MAX_PROJECTOR_TERMS:
                raise ValueError(
                    f"A projector on n qubits is 2^n Pauli terms, and {_MAX_PROJECTOR_TERMS:,} is the most; one "
                    f"here spans {end - start} qubits. Use a sampler for so wide a projector."
                )
        for term, value in parts.items():
            total[term] = total.get(term, 0.0) + value
    constant = total.pop((0, 0), 0.0)
    terms = tuple(sorted(term for term, value in total.items() if value))
    return Observable(terms, np.array([total[term] for term in terms]), constant)
