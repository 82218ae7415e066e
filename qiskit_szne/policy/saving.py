"""What a saved model holds. The names and fields of the classes below are part of the file format."""

from __future__ import annotations

import os
from dataclasses import asdict, astuple, replace
from functools import partial
from typing import Any

from ..devices.base import Provenance
from ..devices.ledger import Cost
from ..devices.readout import Calibration, QubitReadout
from ..extrapolation import Extrapolation, name_of
from ..options import SurrogateOptions
from ..paulis import Observable
from ..storage import archive
from ..surrogates.dataset import Dataset
from ..surrogates.domain import Domain
from ..surrogates.kernel import HeldOutShadows, KernelModel, Shadows
from ..surrogates.local import Memory, Track
from ..surrogates.ridge import Block, RidgeModel
from ..surrogates.validation import Validation
from .engine import Engine
from .state import DecayPool, Demand, FamilyState, Study
from .trained import Trained

_CLASSES: dict[str, type] = {
    "family": FamilyState,
    "study": Study,
    "trained": Trained,
    "observable": Observable,
    "domain": Domain,
    "provenance": Provenance,
    "dataset": Dataset,
    "ridge": RidgeModel,
    "block": Block,
    "validation": Validation,
    "extrapolation": Extrapolation,
    "kernel": KernelModel,
    "shadows": Shadows,
    "held-out shadows": HeldOutShadows,
    "track": Track,
    "memory": Memory,
    "decay pool": DecayPool,
}
_FIXED = ("noise_factors", "folding", "surrogate", "extrapolator")
"""Options that a model depends on, and that loading therefore cannot change."""


def save(engine: Engine, path: str | os.PathLike[str]) -> None:
    archive.write(path, archive.pack(_content(engine), _CLASSES))


def _content(engine: Engine) -> dict[str, Any]:
    options = engine.options
    training = options.training
    if callable(training.distribution):
        training = replace(training, distribution="uniform")
    settings = {
        "default_precision": options.default_precision,
        "noise_factors": options.noise_factors,
        "extrapolator": name_of(options.extrapolator),
        "strategy": options.strategy,
        "seed": options.seed,
        "max_shots_per_job": options.max_shots_per_job,
        "folding": asdict(options.folding),
        "surrogate": asdict(options.surrogate),
        "training": asdict(training),
        "validation": asdict(options.validation),
    }
    with engine.registry.lock:
        families = [state for state in engine.registry.states.values() if state.studies or state.tracks]
    return {
        "options": settings,
        "uses_factory": not isinstance(options.extrapolator, str),
        "rounds": engine.dispatcher.rounds,
        "families": families,
    }


_COUNTERS = ("spent", "baseline", "since_check", "check_interval", "since_validation", "asked_to_train")


def snapshot(engine: Engine) -> bytes:
    """A saved model with every family and the progress of the run, so that a copy goes on as the original would."""
    ledger, meter, dispatcher = engine.ledger, engine.meter, engine.dispatcher
    with engine.registry.lock:
        families = list(engine.registry.states.values())
    progress = {
        "seed": engine.registry.seed,
        "seeded": engine.seeded,
        "usage": [list(ledger.ran), ledger.reused_shots, list(ledger.zne), ledger.evaluations, ledger.history],
        "requests": dict(dispatcher.journal.finished),
        "calibration": {q: astuple(entry) for q, entry in meter.calibration.qubits.items()} if meter else {},
        "counters": [{name: getattr(state, name) for name in _COUNTERS} for state in families],
        "demands": [{key: astuple(demand) for key, demand in state.demands.items()} for state in families],
    }
    return archive.pack(_content(engine) | {"families": families, "progress": progress}, _CLASSES)


def restore(data: bytes, unsaved: dict[str, Any]) -> tuple[Engine, Calibration]:
    """The inverse of :func:`snapshot`, with no device yet. ``unsaved`` is as from :func:`unsaved_options`."""
    content = archive.read(data, _CLASSES, dict)
    progress = content["progress"]
    engine = Engine(SurrogateOptions(**content["options"] | unsaved), progress["seed"])
    engine.seeded, engine.dispatcher.rounds, ledger = progress["seeded"], content["rounds"], engine.ledger
    ran, ledger.reused_shots, zne, ledger.evaluations, ledger.history = progress["usage"]
    ledger.ran, ledger.zne = Cost(*ran), Cost(*zne)
    engine.dispatcher.journal.finished.update(progress["requests"])
    for state, counters, demands in zip(content["families"], progress["counters"], progress["demands"], strict=True):
        vars(state).update(counters)
        for key, demand in demands.items():
            state.demands.get(key, partial(Demand, *demand))
        engine.registry.states[state.key] = state
    engine.branch()
    return engine, Calibration({qubit: QubitReadout(*entry) for qubit, entry in progress["calibration"].items()})


def unsaved_options(engine: Engine) -> dict[str, Any]:
    """Those that a file does not hold, apart from the executor."""
    options, store = engine.options, engine.registry.store
    unsaved = {name: getattr(options, name) for name in ("max_shots", "readout_mitigation", "runtime", "extrapolator")}
    return unsaved | {"store": store and store.folder, "training": dict(vars(options.training))}


def load(path: str | os.PathLike[str], overrides: dict[str, Any]) -> Engine:
    """An engine with no device. ``overrides`` supplies what a file does not hold: cap, store, factory."""

    def unpack(content: Any) -> tuple[SurrogateOptions, str | None, int, dict[str, FamilyState]]:
        factory = content["options"].pop("extrapolator") if content["uses_factory"] else None
        states = {state.key: state for state in content["families"]}
        return SurrogateOptions(**content["options"]), factory, int(content["rounds"]), states

    saved, factory, rounds, states = archive.read(path, _CLASSES, unpack)
    if factory is not None and name_of(overrides.get("extrapolator", "")) != factory:
        raise ValueError(
            f"A Mitiq factory is code and is not saved, but '{path}' was made with a {factory}. "
            "Pass it again: load(path, options={'extrapolator': factory})."
        )
    options = saved.updated(overrides)
    for name in _FIXED:
        if getattr(options, name) != getattr(saved, name) and not (name == "extrapolator" and factory):
            raise ValueError(
                f"A model keeps the {name} it was trained with, {getattr(saved, name)!r}, "
                f"got {getattr(options, name)!r}. Leave that option out, or train a new estimator."
            )
    engine = Engine(options, options.seed)
    engine.registry.states, engine.dispatcher.rounds = states, rounds
    return engine
