"""Running the scorecard, and its file."""

from __future__ import annotations

import json
import time
import warnings
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from qiskit_szne import SurrogateEstimator, SurrogateWarning, __version__

from ..common import Settings, run_all
from ..evolution import Case, measure
from ..quenches import Quench
from ..workloads import Problem
from .callers import Client
from .rows import HELD_OUT, ROWS, Row, SeriesRow
from .tables import show_comparison, show_scores, summary

_PACKAGES = ("qiskit", "qiskit-aer", "qiskit-ibm-runtime", "numpy")
_QUICK = ("train, the paper's kernel at every level", "lopsided: minimize, Heisenberg")


@cache
def _problem(name: str) -> Any:
    """Made once in each process. Importing Mitiq here keeps that out of the first run's CPU time."""
    import mitiq  # noqa: F401

    return row.case.make() if isinstance(row := ROWS[name], SeriesRow) else row.problem()


def run_seed(name: str, seed: int) -> dict[str, float]:
    """What one run cost, and how good its answers were. The CPU time includes the simulator's."""
    row, problem = ROWS[name], _problem(name)
    found = _of_series(row.case, problem, seed) if isinstance(row, SeriesRow) else _of_program(row, problem, seed)
    return {field: float(f"{value:.7g}") for field, value in found.items()}


def _of_series(case: Case, quench: Quench, seed: int) -> dict[str, float]:
    zne, start = measure(case, quench, "zne", seed)[0], time.process_time()
    ours = measure(case, quench, "auto", seed)[0]
    costs = {"shots": ours.shots, "jobs": ours.jobs, "qpu_seconds": ours.seconds}
    return costs | _quality(ours.errors, ours.stds, zne.errors) | {"cpu_seconds": time.process_time() - start}


def _quality(errors: np.ndarray, stds: Any, zne_errors: np.ndarray) -> dict[str, Any]:
    squares = {"mse": errors, "zne_mse": zne_errors, "variance": stds}
    return {name: np.mean(each**2) for name, each in squares.items()} | {"coverage": np.mean(abs(errors) <= 2 * stds)}


def _of_program(row: Row, problem: Problem, seed: int) -> dict[str, float]:
    with row.device(problem, seed) as mode, warnings.catch_warnings(action="ignore", category=SurrogateWarning):
        start = time.process_time()
        row.program(client := Client(problem, mode, row.options, seed))
        cpu = time.process_time() - start
        points, evs, stds = map(np.concatenate, zip(*client.answers, strict=True))
        some = points[np.linspace(0, len(points) - 1, row.references).round().astype(int)]
        # An estimator answers equal points of a call once, so these are moved apart by far too little to matter.
        some = some + 1e-7 * np.arange(len(some))[:, None]
        options = {name: value for name, value in row.options.items() if name == "default_precision"}
        conventional = SurrogateEstimator(mode, options | {"strategy": "zne", "seed": 10**6 + seed})
        reference = conventional.run([(problem.circuit, problem.observable, some)]).result()[0].data.evs
    errors, usage = evs - problem.exact(points), [estimator.usage for estimator in client.estimators]
    return {
        **{field: sum(getattr(each, field) for each in usage) for field in ("shots", "jobs", "qpu_seconds")},
        **_quality(errors, stds, reference - problem.exact(some)),
        "cpu_seconds": cpu,
        **({} if client.end is None else {"energy": problem.exact(client.end)}),
    }


def score(settings: Settings, seeds: int | None) -> dict[str, Any]:
    """Each workload with its figures, and under ``runs`` a list by seed of what they are made from."""
    counts = {name: seeds or (2 if settings.quick else ROWS[name].seeds) for name in ROWS}
    names = settings.chosen(_QUICK if settings.quick else ROWS)
    results, rows = run_all(run_seed, [(name, seed) for name in names for seed in range(counts[name])]), {}
    for name in names:
        runs = {field: [results[name, seed][field] for seed in range(counts[name])] for field in results[name, 0]}
        rows[name] = {"held_out": name in HELD_OUT, **summary(runs), "runs": runs}
    # An editable install's metadata can be older than the code that ran.
    versions = {"qiskit-szne": __version__} | {package: version(package) for package in _PACKAGES}
    return {"versions": versions, "workloads": rows}


def write(scores: dict[str, Any], path: Path) -> None:
    """As JSON with a line for each workload, so that a diff shows which have changed."""
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(row)}" for name, row in scores["workloads"].items())
    path.write_text(f'{{"versions": {json.dumps(scores["versions"])}, "workloads": {{\n{lines}\n}}}}\n')


def main(settings: Settings, seeds: int | None, files: list[Path]) -> None:
    """With two ``files`` it compares those. Otherwise it runs, and compares the result with any file given."""
    cards = [json.loads(path.read_text()) for path in files]
    if len(cards) < 2:
        cards.append(score(settings, seeds))
        write(cards[-1], path := settings.output / "score.json")
        show_scores(cards[-1])
        print(f"\nWrote {path}")
    if len(cards) == 2:
        show_comparison(*cards)
