"""Reading the parameter bounds for training and for minimisation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit import QuantumCircuit


def _pairs(bounds: Any, circuit: QuantumCircuit) -> tuple[Any, np.ndarray]:
    """Return the (low, high) pairs in the order of ``circuit.parameters``, and which parameters have one."""
    names = [parameter.name for parameter in circuit.parameters]
    if not isinstance(bounds, Mapping):
        return np.column_stack([bounds.lb, bounds.ub]) if hasattr(bounds, "lb") else bounds, np.ones(len(names), bool)
    by_name = {getattr(key, "name", key): pair for key, pair in bounds.items()}
    if foreign := by_name.keys() - set(names):
        raise ValueError(f"bounds must name parameters of the circuit, {names}, got {sorted(map(str, foreign))}.")
    return [by_name.get(name, (0, 1)) for name in names], np.array([name in by_name for name in names], dtype=bool)


def read_limits(bounds: Any, circuit: QuantumCircuit) -> np.ndarray:
    """Return ``(parameters, 2)`` bounds by SciPy's rules: None or infinity is an open end; equal ends fix a value."""
    open_, count = np.array([-np.inf, np.inf]), circuit.num_parameters
    pairs, given = _pairs((None, None) if bounds is None else bounds, circuit)
    try:
        ends = np.asarray(pairs, dtype=object)
        array = np.broadcast_to(np.where(ends == None, open_, ends).astype(float), (count, 2))  # noqa: E711
        usable = ends.shape[-1:] == (2,) and (array[:, 0] <= array[:, 1]).all() and (array != -open_).all()
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise ValueError(
            f"bounds must be one (low, high) pair with low <= high, one such pair for each of the {count} "
            f"parameters, or a dict of them, got {bounds!r}. None leaves an end open."
        )
    return np.where(given[:, None], array, open_)


def read_bounds(bounds: Any, circuit: QuantumCircuit) -> np.ndarray | None:
    """Return ``(parameters, 2)`` bounds ordered as ``circuit.parameters``, NaN where missing; None if not given."""
    if bounds is None:
        return None
    pairs, given = _pairs(bounds, circuit)
    try:
        array = np.broadcast_to(np.asarray(pairs, dtype=float), (len(given), 2))
        usable = np.shape(pairs)[-1:] == (2,) and np.isfinite(array).all() and (array[:, 0] < array[:, 1]).all()
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise ValueError(
            f"bounds must be one finite (low, high) pair with low < high, one such pair for each of the "
            f"{len(given)} parameters, or a dict of them, got {bounds!r}."
        )
    return np.where(given[:, None], array, np.nan)
