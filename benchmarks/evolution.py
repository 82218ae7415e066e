"""Series of depths and sweeps at the size that people pay for, against conventional ZNE and Runtime's default.

Runtime's default estimator takes 4,096 shots of each circuit and leaves the gates' noise in. These models have no
readout error, so it is conventional ZNE's lowest level, at a third of its shots.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2, FakeSherbrooke

from qiskit_szne import SurrogateEstimator, SurrogateWarning
from qiskit_szne.testing import LocalDepolarizingEstimator

from . import quenches
from .common import Outcome, Settings, coverage, pooled_mse, run_all, show
from .fermions import FermionChain
from .quenches import Quench
from .stand_in import stand_in

Device = Callable[[Quench, int], AbstractContextManager[Any]]


class Case(NamedTuple):
    make: Callable[[], Quench]
    device: Device
    one_call: bool = True


def chain(error: float = 0.008, dephasing: float = 0.0) -> Device:
    return lambda quench, seed: nullcontext(
        FermionChain(quench.pubs[0][0].num_qubits, error, dephasing=dephasing, seed=seed)
    )


@cache
def heavy_hex() -> Any:
    return FakeSherbrooke()


def listed_errors(quench: Quench, seed: int) -> AbstractContextManager[Any]:
    return nullcontext(LocalDepolarizingEstimator(heavy_hex()))


def rough(quench: Quench, seed: int) -> AbstractContextManager[Any]:
    return stand_in(seed, FakeGuadalupeV2(), rough=True)


CASES = {
    "Ising, 50 sites, 16 depths": Case(partial(quenches.ising_depths, 50, 16, 0.3, 0.3), chain()),
    "the same, a call for each depth": Case(partial(quenches.ising_depths, 50, 16, 0.3, 0.3), chain(), False),
    "the same, angles of 0.6, dephasing": Case(partial(quenches.ising_depths, 50, 16, 0.6, 0.5), chain(dephasing=0.8)),
    "kicked Ising, 50 sites, 16 depths": Case(partial(quenches.ising_depths, 50, 16, 1.2, 0.9), chain()),
    "XY domain wall, 50 sites, 16 depths": Case(partial(quenches.xy_depths, 50, 16, 0.3), chain()),
    "Ising, 72 sites, 40 angles": Case(partial(quenches.ising_fields, 72, [4], 40), chain()),
    "Ising, 50 sites, 8 depths × 13 angles": Case(partial(quenches.ising_fields, 50, range(1, 9), 13), chain()),
    "kicked Ising, heavy hex, 20 angles": Case(lambda: quenches.kicked_lattice(heavy_hex(), [3], 20), listed_errors),
    "rough stand-in: 10 spins, 8 depths": Case(partial(quenches.tilted_field, 10, 8, 0.15), rough),
}
_QUICK = {"Ising, 8 sites, 4 depths": Case(partial(quenches.ising_depths, 8, 4, 0.3, 0.3), chain())}
_DRAWN = Case(partial(quenches.xy_depths, 100, 16, 0.3, 25), chain())


@cache
def _quench(name: str) -> Quench:
    return (CASES | _QUICK)[name].make()


def measure(case: Case, quench: Quench, strategy: str, seed: int) -> tuple[Outcome, Outcome]:
    """Return a strategy's outcome, and that of its lowest level at a third of its shots."""
    with case.device(quench, seed) as mode, warnings.catch_warnings(action="ignore", category=SurrogateWarning):
        estimator = SurrogateEstimator(mode, {"strategy": strategy, "seed": seed})
        results = quench.run(estimator, one_call=case.one_call)
    evs, stds, levels = (np.array([r.data[name] for r in results]) for name in ("evs", "stds", "evs_noise_factors"))
    usage, marked = estimator.usage, float(np.mean([each.metadata["unreliable"] for each in results]))
    whole = Outcome(evs - quench.exact, stds, usage.shots, jobs=usage.jobs, marked=marked, seconds=usage.qpu_seconds)
    return whole, Outcome(levels[..., 0] - quench.exact, None, usage.shots / levels.shape[-1])


def run_method(name: str, strategy: str, seed: int) -> tuple[Outcome, Outcome]:
    return measure((CASES | _QUICK)[name], _quench(name), strategy, seed)


def plot(path: Path) -> None:
    """Draw the light cones of an XY chain: exact, as the device gives them, and mitigated."""
    quench = _DRAWN.make()
    (ours, _), (_, raw) = (measure(_DRAWN, quench, strategy, 0) for strategy in ("auto", "zne"))
    panels = {
        "exact": 0,
        f"unmitigated, {raw.shots:,.0f} shots\nRMSE {raw.mse**0.5:.3f}": raw.errors,
        f"qiskit_szne, {ours.shots:,.0f} shots\nRMSE {ours.mse**0.5:.3f}": ours.errors,
    }
    figure, axes = plt.subplots(1, 3, figsize=(9, 2.9), layout="constrained", sharey=True)
    depths, _, sites = quench.exact.shape
    for ax, (title, errors) in zip(axes, panels.items(), strict=True):
        values = (quench.exact + errors)[:, 0]
        image = ax.pcolormesh(np.arange(sites), np.arange(1, depths + 1), values, cmap="RdBu_r", vmin=-1, vmax=1)
        ax.set(title=title, xlabel="site")
    axes[0].set(ylabel="Trotter steps", yticks=range(4, depths + 1, 4))
    figure.colorbar(image, label="⟨Z⟩")
    figure.savefig(path, dpi=90)
    print(f"\nWrote {path}")


def main(settings: Settings) -> None:
    names, rows = settings.chosen(_QUICK if settings.quick else CASES), []
    tasks = [(name, strategy, seed) for name in names[::-1] for strategy in ("auto", "zne") for seed in settings.seeds]
    results = run_all(run_method, tasks)
    for name in names:
        (ours, _), (zne, raw) = (
            zip(*(results[name, strategy, seed] for seed in settings.seeds), strict=True)
            for strategy in ("auto", "zne")
        )
        shots, jobs, marked = np.mean([(each.shots, each.jobs, each.marked) for each in ours], axis=0)
        savings = [f"{np.mean([each.shots for each in rival]) / shots:.1f}×" for rival in (zne, raw)]
        errors = [f"{pooled_mse(each) ** 0.5:.3f}" for each in (ours, zne, raw)]
        rows.append([name, f"{shots:,.0f}", f"{jobs:.1f}", *savings, *errors, coverage(ours), f"{marked:.0%}"])
    header = ["workload", "shots", "jobs", "saving on ZNE", "on the default", "RMSE", "ZNE's", "the default's"]
    show(f"evolution: mean of {len(settings.seeds)} seeds", [*header, "within 2 stds", "marked"], rows)
    if not (settings.quick or settings.only):
        plot(settings.output / "light-cone.png")
