"""A result with the fields that Runtime's estimator gives, beside our own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.primitives import DataBin, PrimitiveResult, PubResult
from qiskit_ibm_runtime.results import EstimatorPubResult

from ..inputs.pubs import Pub
from ..options import shots_for
from ..runtime_options import curves_of, degree_of
from ..worker import Pausable

_STEPS = 8
"""An exponential is fitted in this many Gauss-Newton steps from the fit to the logarithms, which is already close."""


def as_runtimes(
    steps: Pausable[PrimitiveResult], pubs: list[Pub], options: dict[str, Any], precision: float
) -> Pausable[PrimitiveResult]:
    """Run a call's steps, and return its result in Runtime's form. ``options`` are those that it was made with."""
    result = yield from steps
    metadata = result.metadata | {
        "options": options,
        "target_precision": precision,
        "shots": shots_for(precision),
        "executor": {"job_ids": result.metadata["job_ids"]},
    }
    zne = options["resilience"]["zne"]
    return PrimitiveResult([_pub_result(own, pub, zne) for own, pub in zip(result, pubs, strict=True)], metadata)


def _pub_result(result: PubResult, pub: Pub, zne: dict[str, Any]) -> EstimatorPubResult:
    data, factors = dict(result.data.items()), result.metadata["noise_factors"]
    data["ensemble_standard_error"] = data["stds_statistical"]
    metadata = result.metadata | {"executor": {"job_ids": result.metadata["job_ids"]}}
    if len(factors) > 1:
        curves, points = curves_of(zne["extrapolator"]), zne["extrapolated_noise_factors"]
        points = (0.0, *factors) if isinstance(points, str) else tuple(points)
        constants = np.array([each.constant for each in pub.observables])[pub.indices()[1]].reshape(-1, 1)
        levels, stds = (data[name].reshape(-1, len(factors)) for name in ("evs_noise_factors", "stds_noise_factors"))
        fits = np.stack([_fit(curve, factors, levels - constants, stds, points) for curve in curves], axis=2)
        shape = (*pub.shape, len(curves), len(points))
        data["ensemble_stds_noise_factors"] = data["stds_noise_factors"]
        data["evs_extrapolated"] = (fits[0] + constants[:, None]).reshape(shape)
        data["stds_extrapolated"] = fits[1].reshape(shape)
        described = {"extrapolators": curves, "noise_factors": factors, "extrapolated_noise_factors": points}
        metadata["resilience"] = {"zne": described}
    return EstimatorPubResult(DataBin(**data, shape=pub.shape), metadata)


def _fit(
    curve: str, factors: Sequence[float], levels: np.ndarray, stds: np.ndarray, points: Sequence[float]
) -> np.ndarray:
    """Fit one curve to each row of ``levels``, and return its ``(2, rows, points)`` values and their shot noise."""
    x, at = np.array(factors, dtype=float), np.array(points, dtype=float)
    if curve == "fallback" or x[0] == x[-1]:
        return np.array([levels, stds])[:, :, np.zeros(len(at), dtype=int)]
    scales = 1 / np.where(stds.all(axis=1, keepdims=True), stds, 1)
    if (degree := degree_of(curve)) is not None:
        weights = np.vander(at, degree + 1) @ _solver(np.vander(x, degree + 1), scales)
        values = np.einsum("rpl,rl->rp", weights, levels)
    else:
        values, weights = _exponential(x, levels, scales, at)
    return np.array([values, np.sqrt(np.einsum("rpl,rl->rp", weights**2, stds**2))])


def _solver(design: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return the ``(rows, unknowns, levels)`` matrices that take each row to its weighted least-squares solution."""
    return np.linalg.pinv(design * scales[:, :, None]) * scales[:, None]


def _exponential(
    x: np.ndarray, levels: np.ndarray, scales: np.ndarray, at: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the fit of a·exp(-bx) at the points, and its ``(rows, points, levels)`` derivatives by the levels."""

    def curve(where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        decay = np.exp(np.clip(-np.outer(rate, where), -100, 100))
        return size[:, None] * decay, np.stack([decay, -size[:, None] * where * decay], axis=2)

    sizes = np.maximum(np.abs(levels), 1e-300)
    slope, offset = np.einsum("rul,rl->ur", _solver(np.vander(x, 2), sizes * scales), np.log(sizes))
    size, rate = np.sign(levels[:, 0]) * np.exp(np.minimum(offset, 100)), -slope
    for _ in range(_STEPS):
        fitted, slopes = curve(x)
        step = np.einsum("rul,rl->ur", solver := _solver(slopes, scales), levels - fitted)
        size, rate = size + step[0], rate + step[1]
    values, slopes = curve(at)
    return values, slopes @ solver
