"""Reading the measurements that a user brings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .pubs import Pub

_LEAST_STD = 1e-6
"""A measurement counts as this uncertain if all of its PUB claim to be exact. Rounding errors stay far below that."""


def read_measurements(pubs: Sequence[Pub], evs: Any, stds: Any, levels: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``(values, levels)`` means and variances of the Pauli terms, flattened in the order of the PUBs."""
    for name, arrays in (("evs", evs), ("stds", stds)):
        if not isinstance(arrays, Sequence | np.ndarray) or isinstance(arrays, str) or not np.iterable(arrays):
            raise TypeError(f"{name} must be a list with one array for each PUB, got {type(arrays).__name__}.")
        if len(arrays) != len(pubs):
            raise ValueError(
                f"{name} must have one array for each of the {len(pubs)} PUB(s), got {len(arrays)}. "
                f"For a single PUB, write [{name}]."
            )
    if not any(observable.terms and len(pub.points) for pub in pubs for observable in pub.observables):
        raise ValueError("from_measurements needs the measurement of at least one Pauli observable, got none.")
    found = [_of_pub(number, pub, evs[number], stds[number], levels) for number, pub in enumerate(pubs)]
    return np.vstack([means for means, _ in found]), np.vstack([variances for _, variances in found])


def _of_pub(number: int, pub: Pub, evs: Any, stds: Any, levels: int) -> tuple[np.ndarray, np.ndarray]:
    for place, observable in enumerate(pub.observables):
        if len(observable.terms) > 1:
            raise ValueError(
                f"Each observable must be a single Pauli, but observable {place} of PUB {number} is a sum of "
                f"{len(observable.terms)}, whose terms decay differently. Pass each term's own measurements; run can "
                "then be asked for the sum."
            )
    values, errors = (
        _array(f"{name}[{number}]", each, (*pub.shape, levels)) for name, each in (("evs", evs), ("stds", stds))
    )
    if (errors < 0).any():
        raise ValueError(f"stds[{number}] must not be negative, got {errors.min():g} at {_first(errors < 0)}.")
    pairs = np.array([(each.coeffs[0] if each.terms else 1, each.constant) for each in pub.observables]).reshape(-1, 2)
    coeffs, constants = pairs[pub.indices()[1]].T[:, :, None]
    means, errors = (values.reshape(-1, levels) - constants) / coeffs, errors.reshape(-1, levels) / np.abs(coeffs)
    # Shots that all agree show a deviation of zero, but the value is no surer for that than the surest of the others.
    least = errors[errors > 0].min() if errors.any() else 0.0
    return means, np.maximum(errors, max(least, _LEAST_STD)) ** 2


def _array(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.real_if_close(np.asarray(value))
        array = array.astype(float, casting="unsafe" if array.dtype.kind == "O" else "same_kind")
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of real numbers, got {value!r:.60}.") from None
    if array.shape != shape:
        raise ValueError(
            f"{name} must have the PUB's shape and a last axis over the noise factors, {shape}, got {array.shape}. "
            "Runtime's evs_noise_factors and stds_noise_factors have that shape."
        )
    if not (finite := np.isfinite(array)).all():
        raise ValueError(
            f"{name} must be finite, got {array[~finite][0]} at {_first(~finite)}. Leave that value out of its PUB."
        )
    return array


def _first(mask: np.ndarray) -> str:
    return f"index {tuple(np.argwhere(mask)[0].tolist())}"
