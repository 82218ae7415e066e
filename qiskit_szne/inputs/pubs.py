"""Reading PUBs in any of Qiskit's forms."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives.containers.bindings_array import BindingsArray
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.primitives.containers.sampler_pub import SamplerPub

from ..options import check_precision
from ..paulis import Observable
from .observables import read_observables
from .targets import spread_targets


@dataclass(frozen=True)
class Pub:
    """One PUB. ``points`` is ``(count, parameters)``, in the order of ``circuit.parameters``.

    ``targets`` has an error bar for each observable, if those take the place of the precision.
    """

    circuit: QuantumCircuit
    observables: list[Observable]
    observables_shape: tuple[int, ...]
    points: np.ndarray
    points_shape: tuple[int, ...]
    shape: tuple[int, ...]
    precision: float
    has_precision: bool = False
    targets: np.ndarray | None = None

    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each value in flat order, the index of its point and the index of its observable."""
        return _spread(self.points_shape, self.shape), _spread(self.observables_shape, self.shape)


def _spread(own: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    index = np.arange(math.prod(own))
    return index if own == shape else np.broadcast_to(index.reshape(own), shape).ravel()


def check_circuit(circuit: Any) -> QuantumCircuit:
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"The circuit must be a QuantumCircuit, got {type(circuit).__name__}.")
    return circuit


def read_pub(pub: Any, precision: float) -> Pub:
    """Check a PUB and return it as a :class:`Pub`. ``precision`` applies if the PUB has none of its own."""
    if isinstance(pub, EstimatorPub):
        pub = (pub.circuit, pub.observables, pub.parameter_values, pub.precision)
    if _is_for_a_sampler(pub):
        raise ValueError(
            "An estimator's PUB must have observables, but this one has none, as a sampler's has. QAOA and "
            "SamplingVQE need a sampler; to mitigate a QAOA circuit use VQE(estimator, qaoa_ansatz(cost), optimizer)."
        )
    if isinstance(pub, QuantumCircuit | str) or not isinstance(pub, Sequence) or not 2 <= len(pub) <= 4:
        raise ValueError(
            f"A PUB must be (circuit, observables[, values[, precision]]), got a {type(pub).__name__}. "
            "Wrap a single PUB in a list: estimator.run([(circuit, observables, values)])."
        )
    circuit, given, values, own = (*pub, None, None)[:4]
    observables, observables_shape = read_observables(given, check_circuit(circuit).num_qubits)
    points = _read_values(values, circuit)
    points_shape = points.shape[:-1]
    try:
        shape = np.broadcast_shapes(observables_shape, points_shape)
    except ValueError:
        raise ValueError(
            f"The observables and the parameter values must broadcast, got shapes {observables_shape} and "
            f"{points_shape}. For every observable at every point, nest the observables: [[a], [b]]."
        ) from None
    points = points.reshape(math.prod(points_shape), points.shape[-1])
    precision = precision if own is None else check_precision(own)
    return Pub(circuit, observables, observables_shape, points, points_shape, shape, precision, own is not None)


def read_pubs(pubs: Iterable[Any], precision: float, target: Any) -> list[Pub]:
    """Return the checked PUBs. Those with no precision of their own get ``precision``, and the ``target`` if any."""
    read = [read_pub(pub, precision) for pub in pubs]
    if target is None:
        return read
    targets = spread_targets(target, [len(pub.observables) for pub in read])
    return [pub if pub.has_precision else replace(pub, targets=own) for pub, own in zip(read, targets, strict=True)]


def _is_for_a_sampler(pub: Any) -> bool:
    if isinstance(pub, SamplerPub | QuantumCircuit):
        return isinstance(pub, SamplerPub) or "measure" in pub.count_ops()
    if not isinstance(pub, tuple | list) or not pub or not isinstance(pub[0], QuantumCircuit):
        return False
    second = pub[1] if len(pub) > 1 else None
    while isinstance(second, list | tuple) and second:
        second = second[0]
    if isinstance(second, np.ndarray):
        return second.dtype.kind in "fi" and second.size > 0
    return second is None or isinstance(second, Real)


def _read_values(values: Any, circuit: QuantumCircuit) -> np.ndarray:
    count = circuit.num_parameters
    if isinstance(values, BindingsArray | Mapping):
        bindings = BindingsArray.coerce(values)
        names = [name for group in bindings.data for name in group]
        if sorted(names) != sorted(parameter.name for parameter in circuit.parameters):
            raise ValueError(
                f"Parameter values must name the circuit's parameters {[p.name for p in circuit.parameters]}, "
                f"each once, got {names}."
            )
        values = bindings.as_array(circuit.parameters)
    array = np.asarray(() if values is None else values)
    if array.dtype.kind not in "fiub":
        if array.dtype.kind == "c" and array.imag.any():
            raise TypeError(f"Parameter values must be real, got {array[array.imag != 0].flat[0]}.")
        try:
            array = (array.real if array.dtype.kind == "c" else array).astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"Parameter values must be real numbers: {error}") from None
    if count == 1 and values is not None and array.shape[-1:] != (1,):  # as in Qiskit, the last axis may be left out
        array = array[..., None]
    if array.shape[-1:] != (count,):
        raise ValueError(
            f"The last axis of the parameter values must hold the circuit's {count} parameters, "
            f"got {'none' if values is None else f'shape {array.shape}'}."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"Parameter values must be finite, got {array[~np.isfinite(array)][0]}.")
    return array.astype(float)
