"""An engine as bytes: a saved model with every family and the run's progress, so that a copy goes on alike."""

from __future__ import annotations

from dataclasses import astuple
from typing import Any

from ..execution.ledger import Cost
from ..execution.readout import Calibration, QubitReadout
from ..options import SurrogateOptions
from ..policy.family import Family
from ..storage import archive
from .engine import Engine
from .saving import content_of, from_record, saved_options, to_record, upgrade

_COUNTERS = {
    "spent": lambda family: (family.spending, "spent"),
    "baseline": lambda family: (family.spending, "baseline"),
    "since_check": lambda family: (family.checks, "since"),
    "check_interval": lambda family: (family.checks, "interval"),
    "since_probe": lambda family: (family.checks, "since_probe"),
    "drift_sums": lambda family: (family.checks, "sums"),
    "trail": lambda family: (family.trail, "points"),
    "asked": lambda family: (family.trail, "count"),
    "takes_gradients": lambda family: (family.trail, "takes_gradients"),
    "checked_work": lambda family: (family.references, "work"),
    "references_sent": lambda family: (family.references, "sent"),
    "factor_changes": lambda family: (family.preparation, "changes"),
    "since_validation": lambda family: (family.training, "since_validation"),
    "asked_to_train": lambda family: (family.training, "requested"),
    "trained_unasked": lambda family: (family.training, "unasked"),
}
"""This maps a counter's name in a pickle to a function that finds the object that holds it, and its attribute."""
_UNSAVED = (
    "max_shots", "max_qpu_seconds", "max_shots_per_circuit", "readout_mitigation", "runtime", "extrapolator", "pea",
)  # fmt: skip


def snapshot(engine: Engine) -> bytes:
    ledger, families = engine.ledger, engine.registry.all()
    readout = engine.runner.calibration.qubits if engine.runner else {}
    progress = {
        "seed": engine.registry.seed,
        "seeded": engine.seeded,
        "minimizations": engine.minimizations,
        "references": ledger.references,
        "usage": [list(ledger.ran), ledger.reused_shots, list(ledger.zne), ledger.evaluations, ledger.history],
        "seconds": [ledger.reused_seconds, ledger.bill.seconds, ledger.bill.excess],
        "minimized": [list(ledger.minimize_spent), list(ledger.minimize_zne), ledger.final_estimates],
        "requests": dict(engine.dispatcher.journal.finished),
        "calibration": {q: astuple(entry) for q, entry in readout.items()},
        "counters": [{name: getattr(*find(family)) for name, find in _COUNTERS.items()} for family in families],
    }
    return archive.pack(content_of(engine, families) | {"progress": progress}, to_record)


def restore(data: bytes, unsaved: dict[str, Any]) -> tuple[Engine, Calibration]:
    """Return a :func:`snapshot`'s engine, without a device, and calibration. ``unsaved`` is :func:`unsaved_options`."""
    content = archive.read(data, from_record, dict)
    progress = content["progress"]
    engine = Engine(SurrogateOptions(**saved_options(content) | unsaved), progress["seed"])
    upgrade(content["families"], engine.options)
    engine.seeded, engine.dispatcher.requests, ledger = progress["seeded"], content["rounds"], engine.ledger
    ran, ledger.reused_shots, zne, ledger.evaluations, ledger.history = progress["usage"]
    ledger.ran, ledger.zne = Cost(*ran), Cost(*zne)
    ledger.reused_seconds, ledger.bill.seconds, ledger.bill.excess = progress.get("seconds", (0.0, None, 0.0))
    minimized, zne, ledger.final_estimates = progress.get("minimized", ((), (), 0))
    ledger.minimize_spent, ledger.minimize_zne = Cost(*minimized), Cost(*zne)
    engine.minimizations, ledger.references = progress.get("minimizations", 0), progress.get("references", 0)
    engine.dispatcher.journal.finished.update(progress["requests"])
    family: Family
    for family, counters in zip(content["families"], progress["counters"], strict=True):
        for name, value in counters.items():
            setattr(*_COUNTERS[name](family), value)
        engine.registry.families[family.key] = family
    engine.registry.retired = {family.key: family for family in content.get("retired", ())}
    engine.branch()
    return engine, Calibration({qubit: QubitReadout(*entry) for qubit, entry in progress["calibration"].items()})


def unsaved_options(engine: Engine) -> dict[str, Any]:
    """Return the options that a file does not hold, apart from the executor."""
    options, store = engine.options, engine.registry.store
    unsaved = {name: getattr(options, name) for name in _UNSAVED}
    return unsaved | {"store": store and store.folder, "training": dict(vars(options.training))}
