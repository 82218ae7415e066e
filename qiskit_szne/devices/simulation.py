"""What the user has attached to a local simulator, on the backend itself or in a primitive's ``run_options``."""

from __future__ import annotations

import copy
import operator
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from ..circuits.noise_map import NoiseMap
from ..seeding import digest
from .backends import is_backend_primitive, is_instance, is_runtime_primitive, is_simulator, readout_error

_APPROXIMATIONS = {
    "matrix_product_state_max_bond_dimension": None,
    "matrix_product_state_truncation_threshold": 1e-16,
    "extended_stabilizer_approximation_error": 0.05,
}
"""These options of Aer change the data. They are listed with their defaults."""

_verdicts: weakref.WeakKeyDictionary[Any, tuple[list[Any], bool]] = weakref.WeakKeyDictionary()
"""This maps a fake backend to the parts of the noise model that it last held, and whether it built that itself."""


@dataclass(frozen=True, eq=False)
class Simulation:
    """A snapshot of a simulator's noise and method, which later changes to the simulator leave as it is.

    Attributes:
        noise: The user's noise model. None if there is none, or if a fake backend runs its own.
        modelled: Whether ``noise`` is all the noise there is.
        per_run: Whether the noise comes from ``run_options``, so that the backend's target knows nothing of it.
        approximations: The options that make the simulation approximate, where they differ from Aer's defaults.
    """

    noise: Any = None
    modelled: bool = False
    per_run: bool = False
    method: str = "automatic"
    approximations: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, runner: Any, backend: Any, *, snapshot: bool = True) -> Simulation:
        if not is_simulator(backend) or not hasattr(backend.options, "noise_model"):
            return cls()
        given = run_options(runner)

        def option(name: str, default: Any) -> Any:
            return given.get(name, getattr(backend.options, name, default))

        per_run = "noise_model" in given
        # Runtime's local mode builds a fake backend's noise anew, whatever its options hold.
        modelled = per_run or is_aer(backend) or (not is_runtime_primitive(runner) and _has_users_noise(backend))
        noise = option("noise_model", None) if modelled else None
        approximations = {
            name: value for name, usual in _APPROXIMATIONS.items() if (value := option(name, usual)) != usual
        }
        return cls(
            _copied(noise) if snapshot else noise, modelled, per_run, option("method", "automatic"), approximations
        )

    def holds_for(self, runner: Any, backend: Any) -> bool:
        """Return whether the simulator still matches this snapshot. This is quick enough to ask at every call."""
        now = Simulation.of(runner, backend, snapshot=False)
        same = (now.modelled, now.method, now.approximations) == (self.modelled, self.method, self.approximations)
        return same and _identical(_parts(now.noise), _parts(self.noise))

    def readout_error(self, backend: Any, qubit: int) -> float:
        """Return the mean probability of misreading ``qubit``, by the user's noise model or else by the target."""
        if not self.modelled:
            return readout_error(backend, qubit)
        return float(1 - np.trace(self.confusion(qubit)) / 2)

    def confusion(self, qubit: int) -> np.ndarray:
        """Return the noise model's confusion matrix for ``qubit``: row i holds the readout probabilities of state i."""
        noise = self.noise
        error = noise and noise._local_readout_errors.get((qubit,), noise._default_readout_error)
        return np.eye(2) if error is None else np.asarray(error.probabilities)

    @property
    def has_gate_noise(self) -> bool:
        noise = self.noise
        return noise is not None and bool(set(noise.noise_instructions) - {"measure"} or noise._custom_noise_passes)

    def error_of(self, key: str, qubits: tuple[int, ...]) -> Any:
        if self.noise is None:
            return None
        return self.noise._local_quantum_errors.get(key, {}).get(qubits, self.noise._default_quantum_errors.get(key))

    def noise_map(self) -> NoiseMap | None:
        noise = self.noise
        if noise is None or noise.is_ideal():
            return None
        local = {key: frozenset(errors) for key, errors in noise._local_quantum_errors.items()}
        everywhere = frozenset(key for key in noise._default_quantum_errors if isinstance(key, str))
        return NoiseMap(everywhere, local, simulated_gates(self.method))


def is_aer(backend: Any) -> bool:
    return is_instance(backend, "qiskit_aer.backends.aerbackend", "AerBackend")


def runs_on_aer(backend: Any) -> bool:
    """Return whether the backend is Aer, or a fake backend that hands its jobs to Aer."""
    return is_aer(backend) or (is_simulator(backend) and hasattr(backend, "_setup_sim"))


def has_stock_run(backend: Any) -> bool:
    """Return whether the backend's ``run`` is Qiskit's own. An override may read the circuits or set the noise."""
    return _is_qiskits(next(cls for cls in type(backend).__mro__ if "run" in vars(cls)))


def is_stock(backend: Any) -> bool:
    """Return whether the backend is of one of Qiskit's own classes, with nothing of the user's in its ``run``."""
    return _is_qiskits(type(backend)) and "run" not in vars(backend)


def _is_qiskits(cls: type) -> bool:
    return cls.__module__.split(".")[0] in ("qiskit", "qiskit_aer", "qiskit_ibm_runtime")


def run_options(runner: Any) -> dict[str, Any]:
    """Return the options that a primitive passes to its backend's ``run``."""
    given = getattr(getattr(runner, "options", None), "run_options", None)
    return given if isinstance(given, dict) else {}


@cache
def simulated_gates(method: str) -> frozenset[str]:
    from qiskit_aer import AerSimulator

    return frozenset(AerSimulator(method=method).configuration().basis_gates)


def noise_hashes(noise: Any) -> list[str]:
    """Return one hash per error of a noise model, the same in every process."""
    return sorted(_canonical(error) for error in noise.to_dict()["errors"])


def _canonical(value: Any) -> str:
    """Return a hash of part of a noise model, without the random ids that Aer gives its errors."""
    if isinstance(value, dict):
        return digest(*((key, _canonical(item)) for key, item in sorted(value.items()) if key != "id"))
    if isinstance(value, list | tuple):
        return digest(*map(_canonical, value))
    return digest(np.round(value, 12) + 0.0) if isinstance(value, np.ndarray) else str(value)


def _parts(noise: Any) -> list[Any]:
    """Return the errors of a noise model. Aer replaces an error to change it, so their identity shows any change."""
    if noise is None:
        return []
    tables = [noise._default_quantum_errors, noise._local_readout_errors, *noise._local_quantum_errors.values()]
    parts = [noise._default_readout_error, *noise._local_quantum_errors, *noise._custom_noise_passes]
    for table in tables:
        parts += [*table, *table.values()]
    return parts


def _identical(left: list[Any], right: list[Any]) -> bool:
    return len(left) == len(right) and all(map(operator.is_, left, right))


def _copied(noise: Any) -> Any:
    """Return a copy of a noise model with tables of its own, which hold the same error objects."""
    if noise is None:
        return None
    twin = copy.copy(noise)
    vars(twin).update(
        {name: value.copy() for name, value in vars(noise).items() if isinstance(value, dict | set | list)}
    )
    twin._local_quantum_errors = {key: dict(errors) for key, errors in noise._local_quantum_errors.items()}
    return twin


def _is_unbuilt(backend: Any) -> bool:
    """Return whether this is a fake backend yet to put its noise model in its options, as it does at its first run."""
    return hasattr(backend, "_setup_sim") and getattr(backend, "sim", getattr(backend, "_sim", None)) is None


def build_own_noise(runner: Any, backend: Any) -> None:
    """Have a fake backend build its noise model now, to know it from the user's. One that the user set stays."""
    runs_on_it = runner is backend or is_backend_primitive(runner)
    if runs_on_it and _is_unbuilt(backend) and hasattr(backend.options, "noise_model"):
        given = backend.options.noise_model
        backend._setup_sim()
        if given is None:
            _verdicts[backend] = _parts(backend.options.noise_model), True
        else:
            backend.set_options(noise_model=given)


def _has_users_noise(backend: Any) -> bool:
    noise = backend.options.noise_model
    if not hasattr(backend, "_setup_sim") or _is_unbuilt(backend):
        return noise is not None
    parts, verdict = _parts(noise), _verdicts.get(backend)
    if verdict is None or not _identical(parts, verdict[0]):
        twin = copy.copy(backend)
        twin._options = copy.copy(backend.options)
        twin.set_options(noise_model=None)
        twin._setup_sim()
        own = twin.options.noise_model
        same = own is noise or (own is not None and noise is not None and noise_hashes(own) == noise_hashes(noise))
        verdict = _verdicts[backend] = parts, same
    return not verdict[1]
