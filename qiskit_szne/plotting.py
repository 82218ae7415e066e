"""Pictures, which need the ``plot`` extra. None of them spends a shot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from qiskit.primitives import PubResult
from scipy.interpolate import CubicSpline
from scipy.optimize import OptimizeResult

from .estimator import SurrogateEstimator
from .reports import TrainingReport, Usage

__all__ = ["plot_convergence", "plot_extrapolation", "plot_landscape", "plot_shots", "plot_validation"]

_OURS, _MEASURED, _GREY = "#0072b2", "#d55e00", "#555555"


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(6, 3.8), layout="constrained")[1] if ax is None else ax


def _figure(ax: Axes) -> Figure:
    return cast(Figure, ax.get_figure(root=True))


def plot_extrapolation(result: PubResult, index: Any = (), *, ax: Axes | None = None) -> Figure:
    """Plot one value's noise levels, measured or predicted, its value at zero noise, and the band of curves between.

    If it has references, their bias is drawn at zero noise, and an inset shows what they gave over what they should.

    Args:
        result: One PUB's result.
        index: The position of the value, if there are several.
        ax: The axes to draw on; a new figure's by default.

    Returns:
        The figure.

    Raises:
        ValueError: If ``index`` does not pick one value.

    Example:
        >>> from qiskit_szne.plotting import plot_extrapolation
        >>> figure = plot_extrapolation(estimator.run([(circuit, "XX", [np.pi / 6])]).result()[0])
    """
    data = result.data
    index = (0,) * data.evs.ndim if data.evs.size == 1 and index == () else index
    if np.ndim(data.evs[index]):
        raise ValueError(f"index must pick one value of a result with shape {data.evs.shape}, got {index!r}.")
    ax, factors = _axes(ax), np.array(result.metadata["noise_factors"])
    values, errors = data.evs_noise_factors[index], data.stds_noise_factors[index]
    measured = result.metadata["measured"][index]
    grid = np.linspace(0, factors[-1], 101)
    bias, corrected = (np.asarray(result.metadata.get(name, 0 * data.evs))[index] for name in ("bias", "corrected"))
    extrapolated = float(data.evs[index] + bias * corrected)
    middle, width = _plausible(grid, factors, values, errors, extrapolated, float(data.stds[index]))
    ax.plot(grid, middle, color=_GREY, linestyle=":", linewidth=1)
    for marks, label, shape, color, face in (
        (measured, "measured", "o", _MEASURED, _MEASURED),
        (~measured, "predicted", "s", _OURS, "white"),
    ):
        if marks.any():
            ax.errorbar(
                factors[marks], values[marks], errors[marks], fmt=shape, c=color, mfc=face, capsize=4, label=label
            )
    label = f"zero noise: {data.evs[index]:.4g} ± {data.stds[index]:.2g}"
    ax.errorbar([0], [data.evs[index]], [data.stds[index]], fmt="D", color="black", capsize=4, label=label)
    if abs(bias) > data.stds[index] / 10:
        other, label = (extrapolated, "before correction") if corrected else (extrapolated - bias, "without its bias")
        ax.errorbar([0], [other], fmt="D", color=_GREY, mfc="white", label=f"{label}: {other:.4g}")
    ax.set(xlabel="noise factor", ylabel="expectation value")
    ax.set_xticks([0, *factors], [f"{factor:.3g}" for factor in (0, *factors)])
    band = ax.fill_between(grid, middle - 2 * width, middle + 2 * width, color=_GREY, alpha=0.2, linewidth=0)
    handles, labels = ax.get_legend_handles_labels()
    references, falls = result.metadata.get("references", {}), extrapolated > values[-1]
    place = ("upper right" if falls else "lower right") if references.get("terms") else "best"
    ax.legend([*handles, band], [*labels, "plausible curves (2 stds)"], loc=place)
    if references.get("terms"):
        _draw_references(ax.inset_axes((0.12, 0.05 if falls else 0.68, 0.28, 0.24)), references)
    if np.any(result.metadata.get("unreliable", np.zeros(data.evs.shape))[index]):
        ax.set_title("marked as unreliable", color=_MEASURED)
    return _figure(ax)


def _draw_references(ax: Axes, references: dict[str, Any]) -> None:
    ratios = np.divide(references["evs"], references["expected"])
    ax.errorbar(np.arange(len(ratios)), ratios, references["stds"], fmt=".", color=_MEASURED, elinewidth=0.7)
    ax.axhline(1, color="black", linewidth=0.7)
    ax.set(xticks=[], xlim=(-1, len(ratios)))
    ax.set_title("references / exact", fontsize=8, pad=2)
    ax.tick_params(labelsize=7)


def _plausible(
    grid: np.ndarray, factors: np.ndarray, values: np.ndarray, errors: np.ndarray, zero: float, std: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return a smooth curve through the zero-noise value and the levels, and its deviation from theirs."""
    knots, first = np.unique(np.append(0, factors), return_index=True)
    basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(grid)
    return basis @ np.append(zero, values)[first], np.sqrt(basis**2 @ np.append(std, errors)[first] ** 2)


def plot_validation(report: TrainingReport, *, ax: Axes | None = None) -> Figure:
    """Plot each noise factor's held-out error against its threshold.

    Args:
        report: What ``train`` or ``validate`` returned.
        ax: The axes to draw on; a new figure's by default.

    Returns:
        The figure.

    Raises:
        ValueError: If nothing was trained.

    Example:
        >>> from qiskit_szne.plotting import plot_validation
        >>> figure = plot_validation(estimator.train(circuit, "XX"))
    """
    if report.trained_at is None:
        raise ValueError(f"The report must come from a trained surrogate, but {report.note}.")
    ax = _axes(ax)
    factors, errors, thresholds, passed = map(np.array, zip(*report.levels, strict=True))
    places = np.arange(len(factors))
    for marks, label, color, hatch in ((passed, "passed", _OURS, ""), (~passed, "failed", _MEASURED, "//")):
        if marks.any():
            bars = ax.bar(places[marks], errors[marks], 0.6, color=color, hatch=hatch, label=label)
            ax.bar_label(bars, [f"{error:.1e}" if error else "within noise" for error in errors[marks]])
    ax.hlines(thresholds, places - 0.45, places + 0.45, color="black", linestyle="--", label="threshold")
    if errors.max() > 20 * thresholds.min():
        ax.set_yscale("symlog", linthresh=thresholds.min())
    ax.margins(y=0.25)
    ax.set_xticks(places, [f"{factor:.3g}" for factor in factors])
    ax.set(xlabel="noise factor", ylabel="held-out mean squared error")
    ax.legend(ncols=3, loc="upper right")
    return _figure(ax)


def plot_landscape(
    estimator: SurrogateEstimator,
    circuit: QuantumCircuit,
    observable: Any,
    point: Sequence[float] | None = None,
    *,
    parameters: Sequence[int] = (0,),
    bounds: Any = (-np.pi, np.pi),
    resolution: int = 101,
    ax: Axes | None = None,
) -> Figure:
    """Plot a slice of the zero-noise landscape, with its uncertainty.

    With no trained surrogate, it shows what the calls so far have learnt. Where neither holds, the slice is blank.

    Args:
        estimator, circuit, observable: The estimator, and what it has learnt about.
        point: The values of the parameters that stay fixed; zeros by default.
        parameters: The one or two that vary, by position in ``circuit.parameters``.
        bounds: Their range, as one ``(low, high)`` pair or a pair for each.
        resolution: The number of points along each.
        ax: The axes to draw on; a new figure's by default.

    Returns:
        The figure.

    Raises:
        ValueError: If ``point`` or ``parameters`` do not suit the circuit, or nothing is known of the slice.

    Example:
        >>> from qiskit_szne.plotting import plot_landscape
        >>> _ = estimator.train(circuit, "XX")
        >>> figure = plot_landscape(estimator, circuit, "XX")
    """
    count = circuit.num_parameters
    if not 1 <= len(set(parameters)) == len(parameters) <= 2 or not all(0 <= i < count for i in parameters):
        raise ValueError(f"parameters must be one or two positions below {count}, got {parameters!r}.")
    if point is not None and np.shape(point) != (count,):
        raise ValueError(f"point must hold the circuit's {count} parameters, got shape {np.shape(point)}.")
    lines = [np.linspace(low, high, resolution) for low, high in np.broadcast_to(bounds, (len(parameters), 2))]
    grids = np.meshgrid(*lines)
    points = np.tile(np.zeros(count) if point is None else np.asarray(point, dtype=float), (grids[0].size, 1))
    points[:, list(parameters)] = np.column_stack([grid.ravel() for grid in grids])
    predicted = estimator._known(circuit, observable, points, estimator.default_precision)
    if predicted is None or np.isnan(predicted.values).all():
        raise ValueError(
            "A landscape needs a surrogate that holds at every noise factor, and an extrapolator given by name. "
            "There is none for this slice: call train first."
        )
    values, stds = predicted.values.reshape(grids[0].shape), predicted.stds.reshape(grids[0].shape)
    ax, names = _axes(ax), [circuit.parameters[i].name for i in parameters]
    figure = _figure(ax)
    if len(parameters) == 1:
        ax.plot(lines[0], values, color=_OURS, linewidth=1, label="zero-noise value")
        ax.fill_between(lines[0], values - 2 * stds, values + 2 * stds, color=_OURS, alpha=0.3, label="± 2 stds")
        ax.set(xlabel=names[0], ylabel="expectation value")
        ax.legend()
    else:
        figure.colorbar(ax.pcolormesh(*lines, values, shading="auto"), ax=ax, label="zero-noise value")
        if np.nanmax(stds) > np.nanmin(stds):
            ax.clabel(ax.contour(*lines, stds, levels=3, colors="white", linewidths=0.7), fontsize=7)
        ax.set(xlabel=names[0], ylabel=names[1], title="white contours: standard deviation")
    return figure


def plot_convergence(result: OptimizeResult, *, ax: Axes | None = None) -> Figure:
    """Plot the value against the shots of ``minimize``: its running estimate, and the fresh one at its end.

    Args:
        result: What ``minimize`` returned.
        ax: The axes to draw on; a new figure's by default.

    Returns:
        The figure.

    Raises:
        TypeError: If ``result`` is anything else.

    Example:
        >>> from qiskit_szne.plotting import plot_convergence
        >>> figure = plot_convergence(estimator.minimize(circuit, "XX"))
    """
    if not isinstance(result, OptimizeResult) or "history" not in result:
        raise TypeError(f"result must be what SurrogateEstimator.minimize returned, got {type(result).__name__}.")
    ax = _axes(ax)
    if result.history:
        shots, values, stds = np.array([(each.shots, each.fun, each.std) for each in result.history]).T
        ax.plot(shots, values, ".-", color=_OURS, linewidth=1, label="running estimate")
        ax.fill_between(shots, values - stds, values + stds, color=_OURS, alpha=0.2, linewidth=0)
    if np.isfinite(result.fun):
        total, label = result.shots + result.reused_shots, f"fresh estimate: {result.fun:.5g} ± {result.std:.2g}"
        ax.errorbar([total], [result.fun], [result.std], fmt="D", color="black", capsize=4, label=label)
    ax.set(xlabel="cumulative shots", ylabel="zero-noise value")
    if ax.has_data():
        ax.legend()
    return _figure(ax)


def plot_shots(usage: Usage, *, ax: Axes | None = None) -> Figure:
    """Plot the cumulative shots, beside those of conventional ZNE on the same calls.

    Args:
        usage: An estimator's ``usage``.
        ax: The axes to draw on; a new figure's by default.

    Returns:
        The figure.

    Raises:
        TypeError: If ``usage`` is anything else.

    Example:
        >>> from qiskit_szne.plotting import plot_shots
        >>> _ = estimator.run([(circuit, "XX", np.linspace(0, 3, 100))]).result()
        >>> figure = plot_shots(estimator.usage)
    """
    if not isinstance(usage, Usage):
        raise TypeError(f"usage must be an estimator's usage, got {type(usage).__name__}. Pass estimator.usage.")
    ax = _axes(ax)
    answered, shots, zne = np.array([(0, 0, 0), *usage.history], dtype=float).T
    rival = "conventional ZNE, without a search" if usage._minimize.shots else "conventional ZNE"
    ax.plot(answered, zne, color=_MEASURED, linestyle="--", label=f"{rival}: {usage.zne_shots:,}")
    ax.plot(answered, shots, color=_OURS, label=f"this estimator: {usage.shots:,}")
    ax.set(xlabel="values answered", ylabel="cumulative shots")
    ax.legend()
    return _figure(ax)
