"""What can be learnt about a backend without running anything on it."""

from __future__ import annotations

import math
import sys
from contextlib import suppress
from numbers import Real
from typing import Any

from qiskit.providers import BackendV2

_AER_MAX_SHOTS = 10**6
"""Every Aer simulator states this shot limit, but does not enforce it."""


def is_instance(value: Any, module: str, *names: str) -> bool:
    """Test ``isinstance`` without importing: no object can be of a class whose module is not loaded."""
    loaded = sys.modules.get(module)
    classes = [getattr(loaded, name, None) for name in names]
    return any(isinstance(cls, type) and isinstance(value, cls) for cls in classes)


def is_backend_primitive(primitive: Any) -> bool:
    return is_instance(primitive, "qiskit.primitives", "BackendSamplerV2", "BackendEstimatorV2")


def is_runtime_primitive(primitive: Any) -> bool:
    client_side = {"executor": "Executor", "executor_estimator": "EstimatorV2", "executor_sampler": "SamplerV2"}
    found = (is_instance(primitive, f"qiskit_ibm_runtime.{module}", name) for module, name in client_side.items())
    return any(found) or is_server_side(primitive)


def is_server_side(primitive: Any) -> bool:
    """Return whether ``primitive`` is one of Runtime's deprecated server-side primitives."""
    return is_instance(primitive, "qiskit_ibm_runtime.base_primitive", "BasePrimitiveV2")


def is_ibm(backend: Any) -> bool:
    fake = is_instance(backend, "qiskit_ibm_runtime.fake_provider.fake_backend", "FakeBackendV2")
    return fake or is_instance(backend, "qiskit_ibm_runtime", "IBMBackend")


def backend_behind(primitive: Any) -> BackendV2 | None:
    """Return a primitive's backend, or None. Qiskit's have it as a property, Runtime's as a method, Aer's privately."""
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
    """Return the probability of misreading ``qubit`` that the target lists, or 0 if it lists none."""
    if backend is None or "measure" not in backend.target:
        return 0.0
    return getattr(backend.target["measure"].get((qubit,)), "error", None) or 0.0


def most_shots(backend: Any) -> int | None:
    """Return a backend's limit on shots per circuit, or None. IBM and Aer state a figure that they do not enforce."""
    if backend is None or is_ibm(backend):
        return None
    limits = [getattr(backend, "max_shots", None)]
    if isinstance(allowed := getattr(backend.options, "validator", {}).get("shots"), tuple):
        limits.append(allowed[1])
    if callable(configuration := getattr(backend, "configuration", None)):
        stated = getattr(configuration(), "max_shots", None)
        if stated != _AER_MAX_SHOTS or not is_simulator(backend):
            limits.append(stated)
    numbers = [float(limit) for limit in limits if isinstance(limit, Real)]
    return min((int(limit) for limit in numbers if 1 <= limit < math.inf), default=None)


def calibration_time(backend: Any, *, refresh: bool = False) -> float | None:
    """Return the timestamp of the backend's last calibration, or None if it has none.

    ``refresh`` asks IBM's service again; if that fails, the last answer stands.
    """
    properties = getattr(backend, "properties", None)
    if not callable(properties):
        return None
    if refresh and is_instance(backend, "qiskit_ibm_runtime", "IBMBackend"):
        with suppress(Exception):
            properties(refresh=True)
    date = getattr(properties(), "last_update_date", None)
    return None if date is None else float(date.timestamp())


def is_own_estimator(estimator: Any) -> bool:
    return is_instance(estimator, "qiskit_szne", "SurrogateEstimator")
