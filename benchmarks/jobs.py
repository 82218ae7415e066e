"""How many jobs a caller's values take, and whether an optimiser ends as low on them as on conventional ZNE."""

from __future__ import annotations

from contextlib import nullcontext
from functools import partial

import numpy as np

from . import device, workloads
from .common import Outcome, Settings, costs, coverage, pooled_mse, run_all, show
from .scorecard.callers import Client, call_by_call, one_call, optimiser, uniform
from .stand_in import stand_in

_SU2 = partial(workloads.su2, 4, 2)
_OPTIMISER_SEEDS = 5
"""The optimisers run on this many times the suite's seeds, as where they end scatters widely."""

ON_THE_STAND_IN = {
    "200 calls near an optimum (24)": (_SU2, lambda n: partial(call_by_call, partial(_near, n // 2))),
    "the same points in one call (24)": (_SU2, lambda n: partial(one_call, partial(_near, n // 2))),
    "SPSA, 400 values (16)": (partial(workloads.amplitudes, 4, 3), lambda n: partial(optimiser, "spsa", n, 1)),
    "SPSA, 400 values (24)": (_SU2, lambda n: partial(optimiser, "spsa", n, 1)),
    "40 calls at random points (24)": (_SU2, lambda n: partial(call_by_call, uniform(n // 10))),
}
OPTIMISERS = {
    "COBYLA (12)": (partial(workloads.amplitudes, 4, 2), lambda n: partial(optimiser, "cobyla", n, 1)),
    "SPSA (16)": (partial(workloads.amplitudes, 4, 3), lambda n: partial(optimiser, "spsa", n, 1)),
    "gradient descent (24)": (_SU2, lambda n: partial(optimiser, "descent", n, 1)),
}


def _near(count: int, client: Client) -> np.ndarray:
    return device.near_optimum(client.seed, count)


def run_case(name: str, strategy: str, seed: int, values: int) -> tuple[Outcome, tuple[float, ...], float]:
    """The outcome, conventional ZNE's shots and seconds for the same calls, and the energy where an optimiser ends."""
    make, program = (ON_THE_STAND_IN | OPTIMISERS)[name]
    with stand_in(seed) if name in ON_THE_STAND_IN else nullcontext(workloads.vqe_device()) as mode:
        program(values)(client := Client(make(), mode, {"strategy": strategy}, seed))
    points, evs, stds = map(np.concatenate, zip(*client.answers, strict=True))
    usage, exact = client.estimator.usage, client.problem.exact
    outcome = Outcome(evs - exact(points), stds, usage.shots, usage.circuits, usage.jobs, seconds=usage.qpu_seconds)
    return outcome, (usage.zne_shots, usage.zne_qpu_seconds), np.nan if client.end is None else float(exact(client.end))


def _count_jobs(settings: Settings, values: int) -> None:
    names, rows = settings.chosen(list(ON_THE_STAND_IN)[: 1 if settings.quick else None]), []
    results = run_all(run_case, [(name, "auto", seed, values) for name in names for seed in settings.seeds])
    for name in names:
        runs, usual, _ = zip(*(results[name, "auto", seed, values] for seed in settings.seeds), strict=True)
        spent = np.mean([(run.shots, run.seconds) for run in runs], axis=0)
        savings = [f"{ratio:.1f}×" for ratio in np.mean(usual, axis=0) / spent]
        jobs = f"{costs(runs)[2]} ({max(run.jobs for run in runs)})"
        rows.append(
            [name, costs(runs)[0], jobs, f"{spent[1]:.0f}", *savings, f"{pooled_mse(runs) ** 0.5:.3f}", coverage(runs)]
        )
    header = ["calls (parameters)", "shots", "jobs (most)", "QPU s", "saving", "in seconds", "RMSE", "within 2 stds"]
    show(f"jobs: on the stand-in, mean of {len(settings.seeds)} seeds", header, rows)


def _compare_ends(settings: Settings, values: int) -> None:
    names, rows = settings.chosen(list(OPTIMISERS)[2 if settings.quick else 0 :]), []
    seeds = range(2 if settings.quick else _OPTIMISER_SEEDS * len(settings.seeds))
    results = run_all(
        run_case, [(name, how, seed, values) for name in names for how in ("auto", "zne") for seed in seeds]
    )
    for name in names:
        (ours, _, ends), (usual, _, usual_ends) = (
            zip(*(results[name, how, seed, values] for seed in seeds), strict=True) for how in ("auto", "zne")
        )
        gaps = np.subtract(ends, usual_ends)
        energies = [
            f"{np.mean(ends):.3f} / {np.mean(usual_ends):.3f}",
            f"{gaps.mean():+.3f} ± {gaps.std(ddof=1) / len(gaps) ** 0.5:.3f}",
        ]
        errors = " / ".join(f"{pooled_mse(each) ** 0.5:.3f}" for each in (ours, usual))
        rows.append([name, *energies, " / ".join(costs(each)[2] for each in (ours, usual)), errors, coverage(ours)])
    header = [
        "optimiser (parameters)",
        "ends at / on ZNE",
        "difference",
        "jobs / ZNE's",
        "RMSE / ZNE's",
        "within 2 stds",
    ]
    show(f"jobs: where optimisers end, mean of {len(seeds)} seeds", header, rows)


def main(settings: Settings) -> None:
    values = 12 if settings.quick else 400
    _count_jobs(settings, values)
    _compare_ends(settings, values)
