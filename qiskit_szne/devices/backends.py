"""What can be learnt about a backend without running anything on it."""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import Any

from qiskit.providers import BackendV2


def is_instance(value: Any, module: str, *names: str) -> bool:
    """``isinstance`` that imports nothing: no object can be of a class whose module is not loaded."""
    loaded = sys.modules.get(module)
    classes = [getattr(loaded, name, None) for name in names]
    return any(isinstance(cls, type) and isinstance(value, cls) for cls in classes)


def is_backend_primitive(primitive: Any) -> bool:
    return is_instance(primitive, "qiskit.primitives", "BackendSamplerV2", "BackendEstimatorV2")


def is_runtime_primitive(primitive: Any) -> bool:
    return is_instance(primitive, "qiskit_ibm_runtime", "EstimatorV2", "SamplerV2")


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


def readout_error(backend: Any, qubit: int) -> float:
    """The target's probability of misreading ``qubit``."""
    if backend is None or "measure" not in backend.target:
        return 0.0
    return getattr(backend.target["measure"].get((qubit,)), "error", None) or 0.0


def calibration_time(backend: Any, *, refresh: bool = False) -> float | None:
    """``refresh`` asks IBM's service anew; if that fails, the last answer stands."""
    properties = getattr(backend, "properties", None)
    if not callable(properties):
        return None
    if refresh and is_instance(backend, "qiskit_ibm_runtime", "IBMBackend"):
        with suppress(Exception):
            properties(refresh=True)
    date = getattr(properties(), "last_update_date", None)
    return None if date is None else float(date.timestamp())
