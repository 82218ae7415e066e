"""A change of options on an estimator that is in use. A new engine takes over the books, and what still holds.

Calls that are under way end on the old engine, with the options that they were made with.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, replace
from typing import Any

from ..circuits.folded import method_for
from ..devices.base import Device
from ..options import SurrogateOptions, shots_for
from ..policy.family import Family
from ..policy.results_log import ResultsLog
from ..seeding import digest
from ..surrogates.ridge import RidgeModel
from .engine import Engine

_OF_THE_DISPATCHER = ("store", "seed", "strategy", "max_shots_per_job", "executor")


def successor(
    old: Engine, options: SurrogateOptions, mode: Any, idle: Callable[[], AbstractContextManager[None]]
) -> Engine:
    """Return the engine for ``options``. ``idle`` is entered only if something that earlier calls use must change."""
    changed = {name for name, value in vars(options).items() if value != getattr(old.options, name)}
    new = Engine(options, options.seed if {"seed", "store"} & changed else old.registry.seed)
    new.seeded, new.shelf = options.seed is not None, old.shelf
    device = None if old.device is None else new.resolve(mode)
    before, after = _circuits(old.options, old.device), _circuits(options, device)
    families = old.registry.families if before == after else old.shelf.pop(after, {}) or _suiting(old, options, device)
    rebuilds = device is not None and old.device is not None and device.signature != old.device.signature
    revalues = bool({"extrapolator", "references"} & changed)
    adapts = bool(families) and (families is not old.registry.families or rebuilds or revalues)
    with idle() if adapts or changed.intersection(_OF_THE_DISPATCHER) else nullcontext():
        _take_over_books(old, new, changed)
        for family in families.values() if adapts else ():
            _adapt(family, options, device)
            family.log = ResultsLog() if revalues else family.log
    if families is old.registry.families:
        new.registry.lock, new.registry.retired = old.registry.lock, old.registry.retired
    elif left := {key: family for key, family in old.registry.families.items() if families.get(key) is not family}:
        old.shelf.get(before, lambda: left)
    new.registry.families, new.registry.device = families, device
    if device is not None and old.runner is not None:
        if not rebuilds:
            device.inherit(old.runner.device)
        alike = device.circuit_signature == old.runner.device.circuit_signature
        new.use(device, old.runner.calibration if alike else None)
    return new


def _take_over_books(old: Engine, new: Engine, changed: set[str]) -> None:
    new.ledger = new.dispatcher.ledger = old.ledger
    new.minimizations, new.last_minimum, new.repeats = old.minimizations, old.last_minimum, old.repeats
    new.dispatcher.requests = old.dispatcher.requests
    if "store" not in changed:  # a new journal would replay this program's own results as if they were fresh
        new.dispatcher.journal = old.dispatcher.journal
    if not changed.intersection(_OF_THE_DISPATCHER):
        new.dispatcher = old.dispatcher


def _circuits(options: SurrogateOptions, device: Device | None) -> tuple[str, str]:
    """Return hashes of what decides a family's data and model: all but its folds, and those."""
    folds = options.noise_factors, options.has_noise_factors, str(options.folding.method), options.has_folding_method
    model = options.amplifier, options.strategy == "zne", asdict(options.surrogate)
    return digest(device and device.circuit_signature, *model), digest(*folds)


def _suiting(old: Engine, options: SurrogateOptions, device: Device | None) -> dict[str, Family]:
    """Return the families that are folded just as the new options say, if only the options on folds have changed."""

    def suits(family: Family) -> bool:
        how, circuit = family.preparation.amplification, family.preparation.circuit
        if how.rotated or how.factors != options.noise_factors:
            return False
        if not (options.has_folding_method or old.options.has_folding_method):
            return True
        wanted = options.amplification if circuit is None else method_for(circuit.prepared.tape, circuit.gates, options)
        methods = {how.method, wanted}
        whole = all(factor % 2 == 1 for factor in how.factors)  # there is then nothing to choose at random
        return len(methods) == 1 or (whole and methods == {"local", "random"})

    alike = _circuits(old.options, old.device)[0] == _circuits(options, device)[0]
    return {family.key: family for family in old.registry.all() if alike and suits(family)}


def _adapt(family: Family, options: SurrogateOptions, device: Device | None) -> None:
    """Extrapolate the family's data as ``options`` say, and have its circuits built again for ``device``."""

    def stamped(provenance: Any) -> Any:
        return replace(provenance, signature=device.signature) if provenance and device else provenance

    name = options.extrapolator
    for run in family.training.runs:
        run.provenance = stamped(run.provenance)
        if (old := run.surrogate) is not None:
            fit: Any = name if isinstance(name, str) else "auto"
            if isinstance(old.model, RidgeModel):
                fit = family.extrapolation_of(name, old.model.terms, old.model.data, shots_for(old.precision))
            run.surrogate = replace(old, extrapolation=fit, provenance=stamped(old.provenance))
    family.table.batches = [replace(batch, provenance=stamped(batch.provenance)) for batch in family.table.batches]
    for cache in (family.decay.fits, family.training.notes, family.table.fits):
        cache.clear()
    family.preparation.circuit = None
