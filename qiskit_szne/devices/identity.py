"""A backend's gates, readout and signature, given what the user has attached to it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..circuits.native_gates import NativeGates
from ..circuits.translation import Translator
from ..seeding import digest
from .backends import is_ibm, is_simulator, readout_error
from .simulation import Simulation, is_aer, noise_hashes


def native_gates(backend: Any, simulation: Simulation, *, through_runtime: bool) -> NativeGates:
    if backend is None:
        return NativeGates()
    target = backend.target  # Aer builds it anew at each look
    gates = NativeGates(target, simulation.noise_map(), boxed=through_runtime)
    if gates.has_topology and (through_runtime or is_ibm(backend)):
        bounded = is_ibm(backend) or target.has_angle_bounds()
        return replace(gates, bounds_rzz=bounded and "rzz" in target)
    own_rules = gates.has_topology or not (through_runtime or is_aer(backend))
    if own_rules and (translator := Translator.of(target)) is not None:
        return replace(gates, target=translator.plain, translator=translator)
    if gates.has_topology or not is_aer(backend):
        return gates
    if simulation.per_run or simulation.method != backend.options.method:
        from qiskit_aer import AerSimulator

        # Aer narrows a target to the basis of the noise model that its own options hold.
        twin = AerSimulator(method=simulation.method, noise_model=simulation.noise, coupling_map=gates.coupling)
        return NativeGates(twin.target, gates.noise, boxed=through_runtime)
    return gates


def has_readout_error(backend: Any, simulation: Simulation) -> bool:
    if simulation.modelled:
        return simulation.noise is not None and "measure" in simulation.noise.noise_instructions
    return backend is not None and any(readout_error(backend, q) for q in range(backend.num_qubits or 0))


def describe(backend: Any, simulation: Simulation) -> str:
    """Return a hash of a backend. Hardware is known by its name, and a simulator also by the noise it was given."""
    if backend is None:
        return ""
    parts: list[Any] = [backend.name]
    if is_simulator(backend):
        target = backend.target
        if NativeGates(target).has_topology:
            for name in sorted(target.operation_names):
                parts.append([(qubits, getattr(entry, "error", None)) for qubits, entry in target[name].items()])
        if simulation.noise is not None:
            parts += noise_hashes(simulation.noise)
        if simulation.modelled and not is_aer(backend):
            parts.append("the user's noise, not its own")
        parts += sorted(simulation.approximations.items())
    return digest(*parts)
