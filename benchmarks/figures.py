"""The paper's plots, from our own runs."""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from scipy.stats import gaussian_kde

from qiskit_szne import SurrogateEstimator
from qiskit_szne.plotting import plot_shots
from qiskit_szne.testing import GlobalDepolarizingEstimator

from . import workloads
from .common import Settings
from .paper import PAPER


def _estimator(problem: workloads.Problem, rate: float, shots: int, **options: object) -> SurrogateEstimator:
    device = GlobalDepolarizingEstimator(problem.circuit, rate)
    return SurrogateEstimator(device, {"seed": 0, "default_precision": shots**-0.5, **options})


def _training_size(ax: Axes, problem: workloads.Problem, points: np.ndarray, sizes: list[int]) -> None:
    errors = []
    for size in sizes:
        training = {"points": size, "shots": 10**6}
        estimator = _estimator(
            problem, 0.05, 10**6, **PAPER, training=training, validation={"threshold": 1e6, "points": 4}
        )
        estimator.train(problem.circuit, problem.observable)
        result = estimator.run([(problem.circuit, problem.observable, points)]).result()[0]
        factors = np.array(result.metadata["noise_factors"])
        errors.append(
            ((result.data.evs_noise_factors - np.outer(problem.exact(points), 0.95**factors)) ** 2).mean(axis=0)
        )
    ax.loglog(sizes, errors, "o-", label=[f"λ = {factor:.0f}" for factor in factors])
    ax.set(xlabel="training points", ylabel="MSE of the surrogate", title="Error against training size")
    ax.set_xticks(sizes, list(map(str, sizes)))
    ax.set_xticks([], minor=True)
    ax.legend()


def _residuals(ax: Axes, problem: workloads.Problem, points: np.ndarray, extrapolator: str, measured: int) -> None:
    for strategy, label, count in (("zne", "conventional ZNE", measured), ("surrogate", "surrogate", len(points))):
        estimator = _estimator(problem, 0.05, 10**6, strategy=strategy, extrapolator=extrapolator)
        evs = estimator.run([(problem.circuit, problem.observable, points[:count])]).result()[0].data.evs
        residuals = evs - problem.exact(points[:count])
        grid = np.linspace(-1.5, 1.5, 300) * np.abs(residuals).max()
        ax.plot(grid, gaussian_kde(residuals)(grid), label=label)
    ax.set(xlabel="residual", ylabel="density", title=f"Residuals: {extrapolator}")
    ax.locator_params(axis="x", nbins=5)
    ax.legend()


def _fringe(ax: Axes, qubits: int) -> None:
    problem = workloads.ghz(qubits)
    phases = np.linspace(0, 4 * np.pi / qubits, 60)[:, None]
    estimator = _estimator(problem, 0.1, 20_000, strategy="surrogate")
    data = estimator.run([(problem.circuit, problem.observable, phases)]).result()[0].data
    ax.plot(phases, problem.exact(phases), color="black", linewidth=1, label=f"cos({qubits}x)")
    ax.plot(phases, data.evs_noise_factors[:, 0], "--", label="unmitigated")
    ax.plot(phases, data.evs, ".", label="surrogate")
    ax.set(xlabel="phase x", ylabel="parity", title="GHZ fringe")
    ax.legend(loc="lower right")


def main(settings: Settings) -> None:
    qubits = 10 if settings.quick else 100
    problem = workloads.ising(qubits)
    points = np.random.default_rng(0).uniform(-np.pi, np.pi, (500, 2))
    figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
    _training_size(axes[0, 0], problem, points, [4, 8] if settings.quick else [4, 8, 16, 32])
    _fringe(axes[0, 1], qubits)
    estimator = _estimator(problem, 0.05, 10**6)
    for point in points:
        estimator.run([(problem.circuit, problem.observable, point)]).result()
    plot_shots(estimator.usage, ax=axes[0, 2])
    axes[0, 2].set(yscale="log", ylim=(1e6, None), title="Cumulative shots, one point per call")
    for ax, extrapolator in zip(axes[1], ("linear", "quadratic", "auto"), strict=True):
        _residuals(ax, problem, points, extrapolator, 8 if settings.quick else 40)
    figure.suptitle(f"{qubits} qubits under global depolarising noise (Ising chain, except for the fringe)")
    figure.savefig(path := settings.output / "paper.png", dpi=80)
    print(f"\nWrote {path}")
