"""The price that ``plan`` gives for each of the scorecard's single calls, against the bill."""

from __future__ import annotations

import time
import warnings
from functools import partial
from typing import cast

import numpy as np

from qiskit_szne import SurrogateWarning

from .common import Settings, run_all, show
from .scorecard.callers import Client, first_calls, one_call, search
from .scorecard.rows import ROWS, Row


def priced(name: str, seed: int) -> list[float]:
    """The bill over the expected shots and seconds, whether it is within the ranges, and the plan's CPU seconds."""
    row, program = ROWS[name], cast(partial[None], ROWS[name].program)
    with (
        row.device(problem := row.problem(), seed) as mode,
        warnings.catch_warnings(action="ignore", category=SurrogateWarning),
    ):
        client, pair = Client(problem, mode, row.options, seed), (problem.circuit, problem.observable)
        estimator, start = client.estimator, time.process_time()
        if program.func is search:
            arguments, shots = (*pair, client.uniform(1, program.args[1])[0]), program.args[0]
            quote, seconds = estimator.plan_minimize(*arguments, shots=shots), time.process_time() - start
            estimator.minimize(*arguments, shots=shots)
        else:
            pubs = [(*pair, program.args[0](client)[: None if program.func is one_call else 1])]
            quote, seconds = estimator.plan(pubs), time.process_time() - start
            estimator.run(pubs).result()
        usage = estimator.usage
    pairs = (quote.shots, usage.shots), (quote.qpu_seconds, usage.qpu_seconds), (quote.jobs, usage.jobs)
    within = all(own.least <= bill <= own.most for own, bill in pairs)
    return [*(bill / own.expected for own, bill in pairs[:2]), within, seconds]


def main(settings: Settings) -> None:
    single = [
        name
        for name, row in ROWS.items()
        if isinstance(row, Row) and cast(partial[None], row.program).func in (one_call, first_calls, search)
    ]
    names = settings.chosen(single)[-1 if settings.quick else 0 :]
    found, rows = run_all(priced, [(name, seed) for name in names for seed in settings.seeds]), []
    for name in names:
        shots, seconds, within, cpu = np.transpose([found[name, seed] for seed in settings.seeds])
        spans = (f"{each.min():.2f} to {each.max():.2f}" for each in (shots, seconds))
        rows.append([name, *spans, f"{within.mean():.0%}", f"{cpu.mean():.1f}"])
    show("The bill over the expected figure", ["call", "shots", "QPU seconds", "within the range", "CPU seconds"], rows)
