"""``minimize`` against optimisers on conventional ZNE, and against tuned unmitigated ones at its own shots."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import LogLocator
from scipy.optimize import minimize

from qiskit_szne import SurrogateEstimator

from . import few_shots
from .common import Settings, run_all, show
from .rivals import PROBLEMS, ZNE_CALL, Run, device_for, on_zne, problem_of, start_of

CALLS = 400
SAVINGS = (30, 100)
OPTIMISERS = {"COBYLA": "#d55e00", "SPSA": "#e69f00"}


class Ours(NamedTuple):
    """``miss`` is the error of ``fun`` in units of ``std``."""

    run: Run
    seconds: float
    miss: float


def budget_of(name: str, saving: int) -> int:
    return CALLS * ZNE_CALL * problem_of(name).bases // saving


def run_ours(name: str, seed: int, budget: int) -> Ours:
    problem, estimator = problem_of(name), SurrogateEstimator(device_for(name), {"seed": seed})
    start = start_of(name, problem.circuit.num_parameters, seed)
    result = estimator.minimize(problem.circuit, problem.observable, start, shots=budget)
    stages = [*result.history, result]
    energies = problem.exact(np.array([stage.x for stage in stages]))
    run = Run(np.array([stage.shots for stage in stages]), energies, estimator.usage.jobs)
    return Ours(run, estimator.usage.qpu_seconds, (result.fun - energies[-1]) / result.std)


def lowest(name: str, starts: int) -> float:
    """The best that the ansatz reaches without noise, from so many starts."""
    problem = problem_of(name)
    exact, count = problem.exact, problem.circuit.num_parameters

    def with_slopes(x: np.ndarray) -> tuple[float, np.ndarray]:
        values = exact(x + 1e-7 * np.eye(count + 1, count))
        return values[-1], (values[:-1] - values[-1]) / 1e-7

    points = [start_of(name, count, seed) * (1 + seed % 3) for seed in range(starts)]
    return min(minimize(with_slopes, point, jac=True, method="L-BFGS-B").fun for point in points)


def _median_path(runs: list[Run]) -> tuple[np.ndarray, np.ndarray]:
    """A run that has ended stays where it is."""
    shots = np.geomspace(max(run.shots[0] for run in runs), np.median([run.shots[-1] for run in runs]), 24)
    return shots, np.median([np.interp(shots, run.shots, run.energies) for run in runs], axis=0)


class Case(NamedTuple):
    """The runs of one problem, by optimiser or by saving. ``simple`` has the best few-shot rival's final energies."""

    floor: float
    budgets: dict[int, int]
    usual: dict[str, list[Run]]
    ours: dict[int, list[Ours]]
    simple: dict[int, list[float]]

    def excess(self, energies: list[float]) -> float:
        return float(np.median(energies)) - self.floor

    def row(self) -> list[str]:
        cells = [[run.energies[-1] for run in runs] for runs in self.usual.values()]
        for saving in self.ours:
            cells += [self.simple[saving], [each.run.energies[-1] for each in self.ours[saving]]]
        last = self.ours[SAVINGS[-1]]
        jobs = max(each.run.jobs for runs in self.ours.values() for each in runs)
        costs = np.median([(each.run.shots[-1], each.seconds) for each in last], axis=0)
        return [*(f"{1000 * self.excess(cell):,.2f}" for cell in cells), *(f"{c:,.0f}" for c in costs), str(jobs)]

    def draw(self, ax: plt.Axes) -> None:
        for optimiser, runs in self.usual.items():
            shots, energies = _median_path(runs)
            ax.loglog(shots, energies - self.floor, color=OPTIMISERS[optimiser], label=f"{optimiser} on ZNE")
        simple = [self.excess(self.simple[saving]) for saving in self.budgets]
        ax.loglog(self.budgets.values(), simple, "s", color="#555555", label="tuned few-shot rival")
        for saving, runs in self.ours.items():
            shots, energies = _median_path([each.run for each in runs])
            ax.loglog(
                shots, energies - self.floor, color="#0072b2", label="minimize, two budgets" * (saving == SAVINGS[0])
            )
            ax.loglog(shots[-1], self.excess([each.run.energies[-1] for each in runs]), "o", color="#0072b2")
        if (limits := ax.get_ylim())[1] < 30 * limits[0]:
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.yaxis.set_major_formatter("{x:g}")
        ax.tick_params(which="minor", labelleft=False, labelbottom=False)
        ax.grid(alpha=0.25)


def plot(cases: dict[str, Case], columns: int, path: Path) -> None:
    rows = -(-len(cases) // columns)
    figure, axes = plt.subplots(rows, columns, figsize=(3 * columns, 2.4 * rows + 0.9), layout="constrained")
    for ax, (name, case) in zip(np.ravel(axes), cases.items(), strict=False):
        case.draw(ax)
        ax.set_title(name, fontsize="medium")
    figure.legend(*np.ravel(axes)[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supxlabel("shots", fontsize="medium")
    figure.supylabel("energy above the minimum", fontsize="medium")
    figure.savefig(path, dpi=90)
    print(f"\nWrote {path}")


def main(settings: Settings) -> None:
    names, seeds, quick = settings.chosen(["dephasing"] if settings.quick else PROBLEMS), settings.seeds, settings.quick
    calls, starts = (60, 2) if quick else (CALLS, 30)
    budgets = {name: {saving: budget_of(name, saving) for saving in SAVINGS} for name in names}
    sized = [(name, budget) for name in names for budget in budgets[name].values()]
    floors = run_all(lowest, [(name, starts) for name in names])
    tuned = run_all(few_shots.tuned, [(name, budget, quick) for name, budget in sized])
    finalists = {name: {each for b in budgets[name].values() for each in tuned[name, b, quick]} for name in names}
    trials = [(name, rival, seed, b) for name, b in sized for rival in sorted(finalists[name]) for seed in seeds]
    tried = run_all(few_shots.on_device, trials)
    simple = {
        (name, b): min(([tried[name, rival, seed, b] for seed in seeds] for rival in finalists[name]), key=np.median)
        for name, b in sized
    }
    usual = run_all(on_zne, [(name, how, seed, calls) for name in names for how in OPTIMISERS for seed in seeds])
    ours = run_all(run_ours, [(name, seed, budget) for name, budget in sized for seed in seeds])
    cases = {
        name: Case(
            floors[name, starts],
            own,
            {how: [usual[name, how, seed, calls] for seed in seeds] for how in OPTIMISERS},
            {saving: [ours[name, seed, budget] for seed in seeds] for saving, budget in own.items()},
            {saving: simple[name, budget] for saving, budget in own.items()},
        )
        for name, own in budgets.items()
    }
    header = ["problem (parameters)", *OPTIMISERS, *(f"{who}, 1/{s}" for s in SAVINGS for who in ("rival", "ours"))]
    rows = [[f"{name} ({problem_of(name).circuit.num_parameters})", *case.row()] for name, case in cases.items()]
    title = f"minimum: noise-free energy above the lowest, × 1,000; median of {len(seeds)} seeds"
    show(title, [*header, f"our shots at 1/{SAVINGS[-1]}", "QPU s", "most jobs"], rows)
    misses = np.array([each.miss for each in ours.values()])
    print(f"\nfun is within 2 std of the noise-free energy in {np.mean(abs(misses) <= 2):.0%} of {len(misses)} runs.")
    plot(cases, min(len(cases), 5), settings.output / "minimum.png")
