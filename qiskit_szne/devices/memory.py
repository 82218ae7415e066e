"""One clear message for a circuit that is too wide for Aer's memory."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from typing import Any

from qiskit import QuantumCircuit

from ..circuits.noise_map import located
from .backends import is_backend_primitive, is_runtime_primitive
from .base import Device
from .requests import Request
from .simulation import has_stock_run, is_aer, runs_on_aer
from .submitted import CircuitsFailed


def check_width(request: Request, device: Device) -> None:
    """Raise if a fake backend is sure to run out of memory, which it would say only after building all its noise.

    Aer simulates the light cone of the measured qubits. It needs a statevector if one of them has T2 above T1, as
    such relaxation is no mixture of Clifford operations.
    """
    runner, backend, simulation = device.runner, device.backend, device.simulation
    local = device.in_local_mode if is_runtime_primitive(runner) else runner is backend or is_backend_primitive(runner)
    if not (local and runs_on_aer(backend) and has_stock_run(backend)):
        return
    if simulation.modelled or simulation.method != "automatic":
        return
    circuit, listed = request.templates[-1], enumerate(backend.target.qubit_properties or ())
    if circuit.num_qubits <= _most_qubits() or len(_light_cone(circuit, request.qubits)) <= _most_qubits():
        return
    beyond_clifford = {qubit for qubit, each in listed if each and (each.t2 or 0) > (each.t1 or 0)}
    for group in request.groups:
        cone = _light_cone(circuit, (request.layout[qubit] for qubit in group.qubits))
        if len(cone) > _most_qubits() and cone & beyond_clifford:
            raise _too_wide(backend, f"this one has {len(cone)}")


def explained(error: Exception, backend: Any) -> Exception:
    """Return ``error``, or a clearer one if Aer ran out of memory with a method that holds the whole state."""
    text = str(error)
    if runs_on_aer(backend) and "Insufficient memory" in text and "matrix_product_state" not in text:
        return _too_wide(backend, "Aer found too little memory for this one")
    return error


def _too_wide(backend: Any, found: str) -> Exception:
    line = "backend.set_options(" if is_aer(backend) else "backend = AerSimulator.from_backend(backend, "
    return CircuitsFailed(
        f"A circuit may have about {_most_qubits()} active qubits as a statevector in this computer's memory, and "
        f"half as many as a density matrix, but {found}. If it is shallow, simulate it as a matrix product state: "
        f'{line}method="matrix_product_state")'
    )


@cache
def _most_qubits() -> int:
    from qiskit_aer import AerSimulator

    return int(AerSimulator(method="statevector").num_qubits)


def _light_cone(circuit: QuantumCircuit, measured: Iterable[int]) -> set[int]:
    cone = set(measured)
    for item, qubits in reversed(list(located(circuit))):
        if item.name != "barrier" and not cone.isdisjoint(qubits):
            cone.update(qubits)
    return cone
