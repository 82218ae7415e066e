"""The bounds of training."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit import QuantumCircuit


def read_bounds(bounds: Any, circuit: QuantumCircuit) -> np.ndarray | None:
    """``(parameters, 2)`` in the order of ``circuit.parameters``, NaN where a parameter has none."""
    if bounds is None:
        return None
    names = [parameter.name for parameter in circuit.parameters]
    given: np.ndarray = np.ones(len(names), dtype=bool)
    pairs: Any
    if isinstance(bounds, Mapping):
        by_name = {getattr(key, "name", key): pair for key, pair in bounds.items()}
        if foreign := by_name.keys() - set(names):
            raise ValueError(f"bounds must name parameters of the circuit, {names}, got {sorted(map(str, foreign))}.")
        given = np.array([name in by_name for name in names], dtype=bool)
        pairs = [by_name.get(name, (0, 1)) for name in names]
    else:
        pairs = np.column_stack([bounds.lb, bounds.ub]) if hasattr(bounds, "lb") else bounds
    try:
        array = np.broadcast_to(np.asarray(pairs, dtype=float), (len(names), 2))
        usable = np.shape(pairs)[-1:] == (2,) and np.isfinite(array).all() and (array[:, 0] < array[:, 1]).all()
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise ValueError(
            f"bounds must be one finite (low, high) pair with low < high, one such pair for each of the "
            f"{len(names)} parameters, or a dict of them, got {bounds!r}."
        )
    return np.where(given[:, None], array, np.nan)
