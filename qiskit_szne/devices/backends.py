"""What can be learnt about a backend without running anything on it."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from qiskit.providers import BackendV2

from ..circuits.native import NativeGates
from ..seeding import digest

_MAX_HASHED_NOISE_QUBITS = 32


def is_instance(value: Any, module: str, *names: str) -> bool:
    """``isinstance`` that imports nothing: no object can be of a class whose module is not loaded."""
    loaded = sys.modules.get(module)
    classes = [getattr(loaded, name, None) for name in names]
    return any(isinstance(cls, type) and isinstance(value, cls) for cls in classes)


def backend_behind(primitive: Any) -> BackendV2 | None:
    """The backend of a primitive. Qiskit's have it as a property, Runtime's as a method, Aer's privately."""
    for name in ("backend", "_backend"):
        backend = getattr(primitive, name, None)
        backend = backend() if callable(backend) else backend
        if isinstance(backend, BackendV2):
            return backend
    return None


def is_simulator(backend: Any) -> bool:
    seeded = hasattr(getattr(backend, "options", None), "seed_simulator")
    return seeded and not is_instance(backend, "qiskit_ibm_runtime", "IBMBackend")


def _noise_model(backend: Any) -> Any:
    # Fake backends build theirs at the first run, from the target; only Aer's own is the user's choice.
    return backend.options.noise_model if is_instance(backend, "qiskit_aer", "AerSimulator") else None


def native_gates(backend: Any, *, merges: bool = False) -> NativeGates:
    if backend is None:
        return NativeGates()
    noise = _noise_model(backend)
    noisy = None if noise is None or noise.is_ideal() else frozenset(noise.noise_instructions)
    return NativeGates(backend.target, noisy, merges)


def readout_error(backend: Any, qubit: int) -> float:
    """The target's probability of misreading ``qubit``."""
    if backend is None or "measure" not in backend.target:
        return 0.0
    return getattr(backend.target["measure"].get((qubit,)), "error", None) or 0.0


def has_readout_error(backend: Any) -> bool:
    if is_instance(backend, "qiskit_aer", "AerSimulator"):
        noise = _noise_model(backend)
        return noise is not None and "measure" in noise.noise_instructions
    return backend is not None and any(readout_error(backend, q) for q in range(backend.num_qubits or 0))


def calibration_time(backend: Any) -> float | None:
    properties = getattr(backend, "properties", None)
    date = getattr(properties(), "last_update_date", None) if callable(properties) else None
    return None if date is None else float(date.timestamp())


def describe(backend: Any) -> str:
    """A hash of a backend. Hardware is known by its name; a simulator also by the noise it was given."""
    if backend is None:
        return ""
    parts: list[Any] = [backend.name]
    if is_simulator(backend):
        target, noise = backend.target, _noise_model(backend)
        if native_gates(backend).has_topology:
            for name in sorted(target.operation_names):
                parts.append([(qubits, getattr(entry, "error", None)) for qubits, entry in target[name].items()])
        if noise is not None and len(noise.noise_qubits) <= _MAX_HASHED_NOISE_QUBITS:
            parts += sorted(_canonical(error) for error in noise.to_dict()["errors"])
    return digest(*parts)


def _canonical(value: Any) -> str:
    """A hash of part of a noise model, without the random ids that Aer gives its errors."""
    if isinstance(value, dict):
        return digest(*((key, _canonical(item)) for key, item in sorted(value.items()) if key != "id"))
    if isinstance(value, list | tuple):
        return digest(*map(_canonical, value))
    return digest(np.round(value, 12) + 0.0) if isinstance(value, np.ndarray) else str(value)
