"""``python -m qiskit_szne check BACKEND``: small workloads with known answers, and a report of how a device did."""

from __future__ import annotations

import warnings
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.primitives import PubResult, StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from tabulate import tabulate

from .engine.reference_report import joined_reports
from .errors import SurrogateWarning
from .estimator import SurrogateEstimator
from .reports import Quote, Usage
from .storage.store_schema import RELEASE

CAP = 60.0
"""The run takes at most this many QPU seconds, which is a tenth of what IBM's Open Plan gives in a month."""

Pubs = list[tuple[Any, ...]]


def find_backend(name: str) -> Any:
    """Return the backend of the saved IBM account, or Runtime's fake one for a name such as ``fake_fez``."""
    import qiskit_ibm_runtime as ibm
    from qiskit.exceptions import QiskitError
    from qiskit_ibm_runtime import fake_provider

    if name.startswith("fake_"):
        fakes = {getattr(each, "backend_name", None): each for each in vars(fake_provider).values()}
        if name not in fakes:
            raise ValueError(f"A fake backend must be one of Runtime's, got '{name}'. Try fake_fez.")
        return fakes[name]()
    try:
        return ibm.QiskitRuntimeService().backend(name)
    except QiskitError as error:
        raise ValueError(
            f"The backend must be one of your saved IBM account, but looking for '{name}' failed: {error} "
            "Save an account with QiskitRuntimeService.save_account, or rehearse on fake_fez."
        ) from error


def workloads() -> dict[str, Pubs]:
    """Return the PUBs of each workload. They have four qubits, so a statevector gives their answers."""
    ghz, chain = QuantumCircuit(4), QuantumCircuit(4)
    ghz.ry(Parameter("θ"), 0)
    ghz.cx([0, 1, 2], [1, 2, 3])
    sites = [SparsePauliOp.from_sparse_list([("Z", [site], 1)], 4) for site in range(4)]
    bonds = SparsePauliOp.from_sparse_list([("ZZ", [site, site + 1], -1) for site in range(3)], 4)
    field = SparsePauliOp.from_sparse_list([("X", [site], -1) for site in range(4)], 4)
    quench: Pubs = []
    for _ in range(5):
        chain.rx(0.3, range(4))
        chain.rzz(-0.4, [0, 2, 1], [1, 3, 2])
        quench.append((chain.copy(), sites))
    ansatz = QuantumCircuit(4)
    ansatz.h(range(4))
    ansatz.rzz(-0.6, [0, 2, 1], [1, 3, 2])
    ansatz.rx(-0.65, range(4))
    return {
        "GHZ state, 8 angles": [(ghz, "XXXX", np.linspace(0.2, 3, 8))],
        "Ising quench, 5 depths": quench,
        "Ising energy": [(ansatz, bonds + field)],
    }


def priced(mode: Any, pubs: Pubs, seed: int) -> tuple[float, Quote]:
    """Return a precision at which even conventional ZNE would fit the cap with room to spare, and the run's price."""
    estimator, shots = SurrogateEstimator(mode, {"seed": seed}), 4096
    while (quote := estimator.plan(pubs, precision=shots**-0.5)).zne.qpu_seconds > 0.8 * CAP and shots > 64:
        shots //= 2
    return shots**-0.5, quote


def check(mode: Any, folder: Path, seed: int, *, asks: bool = True) -> bool:
    """Show the price, run the workloads if the user agrees, and write the report. Return whether it has run."""
    named = workloads()
    pubs = [pub for own in named.values() for pub in own]
    precision, quote = priced(mode, pubs, seed)
    print(f"Workloads: {'; '.join(named)}.\n\n{quote}\n")
    print(f"That is about {quote.qpu_seconds.expected:.0f} QPU seconds, under a cap of {CAP:.0f}.")
    if asks and not _agrees():
        print("Nothing was sent.")
        return False
    print(f"Results are kept in {folder}. If you stop waiting, the same command goes on from there.\n", flush=True)
    estimator = SurrogateEstimator(mode, {"seed": seed, "max_qpu_seconds": CAP, "store": folder})
    with warnings.catch_warnings(record=True, action="always", category=SurrogateWarning) as caught:
        results = iter(estimator.run(pubs, precision=precision).result())
    by_name = {name: [next(results) for _ in own] for name, own in named.items()}
    messages = dict.fromkeys(str(each.message) for each in caught if each.category is SurrogateWarning)
    report = _report(getattr(mode, "name", None) or mode.backend(), named, by_name, quote, estimator.usage, [*messages])
    (path := folder / "report.md").write_text(report, encoding="utf-8")
    print(f"{report}\nWrote {path}")
    return True


def _agrees() -> bool:
    try:
        return input("Run it? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        return False


def _report(
    name: str, named: dict[str, Pubs], results: dict[str, list[PubResult]], quote: Quote, usage: Usage, notes: list[str]
) -> str:
    values = [(each, *_errors(named[each], own)) for each, own in results.items()]
    references = [(each, *_references(own)) for each, own in results.items()]
    billed = "not reported" if usage.reported_qpu_seconds is None else f"{usage.reported_qpu_seconds:.1f}"
    costs = [
        ("expected beforehand", f"{quote.shots.expected:,}", quote.jobs.expected, f"{quote.qpu_seconds.expected:.1f}"),
        ("estimated for what ran", f"{usage.shots:,}", usage.jobs, f"{usage.qpu_seconds:.1f}"),
        ("billed", "", "", billed),
        *[("from an earlier run", f"{usage.reused_shots:,}", "", f"{usage.reused_qpu_seconds:.1f}")]
        * bool(usage.reused_shots),
    ]
    tables = {
        "Errors against the exact values": (
            values,
            ("workload", "RMSE", "unmitigated", "RMS stds", "within 2 stds", "marked"),
        ),
        "References, which should give 1": (references, ("workload", "readings", "gave", "largest bias", "note")),
        "Cost": (costs, ("", "shots", "jobs", "QPU seconds")),
    }
    parts = [f"# qiskit-szne {RELEASE} on {name}, {datetime.now(UTC):%Y-%m-%d %H:%M} UTC"]
    for title, (rows, header) in tables.items():
        parts += [f"## {title}", tabulate(rows, header, tablefmt="github", disable_numparse=True)]
    return "\n\n".join([*parts, *["## Warnings"] * bool(notes), *notes]) + "\n"


def _errors(pubs: Pubs, results: list[PubResult]) -> tuple[str, ...]:
    exact = np.concatenate([np.ravel(each.data.evs) for each in StatevectorEstimator().run(pubs).result()])
    evs, lowest, stds, marks = np.hstack(
        [
            np.reshape([data.evs, data.evs_noise_factors[..., 0], data.stds, each.metadata["unreliable"]], (4, -1))
            for each, data in ((each, each.data) for each in results)
        ]
    )
    sizes = (f"{np.sqrt(np.mean(each**2)):.3f}" for each in (evs - exact, lowest - exact, stds))
    return *sizes, f"{(np.abs(evs - exact) <= 2 * stds).sum()} of {len(evs)}", f"{marks.sum():.0f}"


def _references(results: list[PubResult]) -> tuple[str, ...]:
    """Return the cells of one workload. The depths of a series share their references, so each counts once."""
    report = joined_reports([each.metadata["references"] for each in results])
    note, rows = report["note"], set(zip(report["expected"], report["evs"], report["stds"], strict=True))
    if not rows:
        return "0", "", "", note
    expected, evs, stds = np.array(sorted(rows)).T
    mean, bias = (
        np.average(evs / expected, weights=stds**-2),
        max(np.abs(each.metadata["bias"]).max() for each in results),
    )
    return str(len(rows)), f"{mean:.3f} ± {np.sum(stds**-2) ** -0.5:.3f}", f"{bias:.3f}", note
