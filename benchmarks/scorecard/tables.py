"""The figures of a scorecard, their standard errors, and the comparison of two scorecards."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..common import show

Runs = dict[str, Any]
"""Each recorded quantity, by seed."""

_RATIOS = {
    "shots": "shots",
    "jobs": "jobs",
    "qpu_seconds": "QPU s",
    "error": "RMSE / ZNE's",
    "stds": "stds",
    "cpu_seconds": "CPU s",
}


def summary(runs: Runs) -> dict[str, float]:
    """The means over the seeds. ``error`` is the pooled RMSE over that of ZNE, and ``energy`` is a median."""
    found = {field: np.mean(runs[field]) for field in ("shots", "jobs", "qpu_seconds", "coverage", "cpu_seconds")}
    found["error"] = np.sqrt(np.mean(runs["mse"]) / np.mean(runs["zne_mse"]))
    found["stds"] = np.sqrt(np.mean(runs["variance"]))
    found |= {"energy": np.median(runs["energy"])} if "energy" in runs else {}
    return {field: float(f"{value:.7g}") for field, value in found.items()}


def _relative_error(figure: Callable[..., float], *rows: Runs) -> float:
    """By the jackknife. Several rows lose the same seed together, as a seed fixes the start and the device in each."""
    count = min(len(runs["shots"]) for runs in rows)
    if count < 2:
        return float("nan")
    without = [[{name: np.delete(each, i) for name, each in runs.items()} for runs in rows] for i in range(count)]
    return float(np.std([np.log(figure(*map(summary, left))) for left in without]) * np.sqrt(count - 1))


def change(old: Runs, new: Runs, field: str) -> tuple[float, float]:
    """The new figure over the old, and the standard error of its logarithm, from the seeds that both have."""
    count = min(len(old["shots"]), len(new["shots"]))
    old, new = ({name: each[:count] for name, each in runs.items()} for runs in (old, new))

    def ratio(before: dict[str, float], after: dict[str, float]) -> float:
        return after[field] / before[field]

    return ratio(summary(old), summary(new)), _relative_error(ratio, old, new)


def _label(name: str, row: dict[str, Any]) -> str:
    return name + " †" * row["held_out"]


def show_scores(card: dict[str, Any]) -> None:
    table = []
    for name, row in card["workloads"].items():
        shots, error = (_relative_error(lambda found, f=f: found[f], row["runs"]) for f in ("shots", "error"))
        costs = [f"{row['shots']:,.0f} ± {shots:.0%}", f"{row['jobs']:,.0f}", f"{row['qpu_seconds']:,.0f}"]
        quality = [f"{row['error']:.2f} ± {error:.0%}", f"{row['coverage']:.0%}", _energy(row)]
        table.append([_label(name, row), len(row["runs"]["shots"]), *costs, *quality, f"{row['cpu_seconds']:.1f}"])
    header = ["workload", "seeds", "shots", "jobs", "QPU s", "RMSE / ZNE's", "within 2 stds", "energy", "CPU s"]
    show("score: means of the seeds, with standard errors; † is held out", header, table)


def _energy(row: dict[str, Any]) -> str:
    return f"{row['energy']:.3f}" if "energy" in row else ""


def _cell(ratio: float, error: float) -> str:
    return f"{ratio:.2f} ± {ratio * error:.2f}" + " *" * bool(abs(np.log(ratio)) > max(2 * error, 0.005))


def show_comparison(old: dict[str, Any], new: dict[str, Any]) -> None:
    before, after = old["workloads"], new["workloads"]
    names, table = [name for name in after if name in before], []
    changes = {name: [change(before[name]["runs"], after[name]["runs"], field) for field in _RATIOS] for name in names}
    for name in names:
        pair = before[name], after[name]
        rest = [" → ".join(f"{row['coverage']:.0%}" for row in pair), " → ".join(filter(None, map(_energy, pair)))]
        table.append([_label(name, after[name]), *(_cell(*each) for each in changes[name]), *rest])
    for label, some in {"geometric mean": names, "of the held out": [n for n in names if after[n]["held_out"]]}.items():
        if some:
            ratios, errors = np.array([changes[name] for name in some]).T
            means = np.exp(np.log(ratios).mean(axis=1)), np.linalg.norm(errors, axis=1) / len(some)
            table.append([label, *map(_cell, *means), "", ""])
    header = ["workload", *_RATIOS.values(), "within 2 stds", "energy"]
    show("score: new over old; * is beyond two standard errors, † is held out", header, table)
    if alone := sorted(before.keys() ^ after.keys()):
        print(f"\nOnly in one of the files: {'; '.join(alone)}")
