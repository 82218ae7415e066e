"""What the benchmarks share: settings, a recording estimator, parallel runs and tables."""

from __future__ import annotations

import multiprocessing
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from tabulate import tabulate
from tqdm import tqdm

T = TypeVar("T")


@dataclass(frozen=True)
class Settings:
    """``quick`` shrinks every workload, to show that it runs; its figures mean little."""

    quick: bool
    seeds: Sequence[int]
    output: Path
    only: str = ""
    kim: Path | None = None
    brisbane: Path | None = None

    def chosen(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if self.only in name]


@dataclass(frozen=True)
class Outcome:
    """One method's answers on one workload, as errors against the noise-free values, and its cost."""

    errors: np.ndarray
    stds: np.ndarray | None
    shots: float
    circuits: float = float("nan")
    jobs: float = float("nan")
    marked: float = 0.0
    seconds: float = float("nan")

    @property
    def mse(self) -> float:
        return float(np.mean(self.errors**2))


def pooled_mse(outcomes: Sequence[Outcome]) -> float:
    return float(np.mean([outcome.mse for outcome in outcomes]))


def rmse_with_error(outcomes: Sequence[Outcome]) -> tuple[float, float]:
    """The pooled RMSE, and its standard error from the scatter between seeds."""
    squares, rmse = [outcome.mse for outcome in outcomes], pooled_mse(outcomes) ** 0.5
    return rmse, float(np.std(squares) / np.sqrt(max(len(squares) - 1, 1)) / 2 / rmse)


def coverage(outcomes: Sequence[Outcome]) -> str:
    """How often the noise-free value lies within two reported standard deviations."""
    hits = [np.mean(np.abs(o.errors) <= 2 * o.stds) for o in outcomes if o.stds is not None]
    return f"{np.mean(hits):.0%}" if hits else ""


def pooled_stds(outcomes: Sequence[Outcome]) -> str:
    squares = [np.mean(outcome.stds**2) for outcome in outcomes if outcome.stds is not None]
    return f"{np.mean(squares) ** 0.5:.3f}" if squares else ""


def costs(outcomes: Sequence[Outcome]) -> list[str]:
    """Mean shots, circuits and jobs."""
    means = np.mean([(outcome.shots, outcome.circuits, outcome.jobs) for outcome in outcomes], axis=0)
    return [f"{mean:,.0f}" for mean in means]


def run_all(function: Callable[..., T], tasks: Sequence[tuple[Any, ...]]) -> dict[tuple[Any, ...], T]:
    """One single-threaded process per core; small circuits gain nothing from Aer's own threads."""
    single = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
    before = os.environ.copy()
    os.environ.update(single)
    try:
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
            futures = {task: pool.submit(function, *task) for task in tasks}
            for _ in tqdm(as_completed(futures.values()), total=len(futures), leave=False, disable=None):
                pass
            return {task: future.result() for task, future in futures.items()}
    finally:
        os.environ.clear()
        os.environ.update(before)


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    print(f"\n### {title}\n\n{tabulate(rows, header, tablefmt='github', disable_numparse=True)}", flush=True)
