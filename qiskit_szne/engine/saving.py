"""Translation between live objects and the records of ``storage/model_schema.py``."""

from __future__ import annotations

import os
from dataclasses import asdict, replace
from typing import Any, cast

from ..circuits.folded import Amplification
from ..circuits.layers import Layers
from ..circuits.outline import Outline
from ..extrapolation.curves import Extrapolation
from ..extrapolation.factories import name_of
from ..extrapolation.level_prior import LevelPrior
from ..options import SurrogateOptions, shots_for
from ..paulis import Observable
from ..policy.earlier_models import Track
from ..policy.family import Family, Preparation
from ..policy.results_log import LoggedCall, ResultsLog
from ..shots.recent_decay import DecayPool
from ..shots.references import Readings, References
from ..shots.samples import Provenance, Samples
from ..shots.table import Batch, Table
from ..shots.variances import ShotVariances
from ..storage import archive
from ..storage.model_schema import FIELDS, Record
from ..surrogates.analysis import Analysis
from ..surrogates.check import Validation
from ..surrogates.domain import Domain
from ..surrogates.paper.kernel import HeldOutShadows, KernelModel, Shadows
from ..surrogates.ridge import Block, Features, RidgeModel
from ..surrogates.trained import GlobalSurrogate
from ..surrogates.training_runs import TrainingRun, TrainingRuns
from .engine import Engine

_CLASSES: dict[str, type] = {
    "study": TrainingRun,
    "trained": GlobalSurrogate,
    "amplification": Amplification,
    "observable": Observable,
    "domain": Domain,
    "provenance": Provenance,
    "ridge": RidgeModel,
    "block": Block,
    "validation": Validation,
    "extrapolation": Extrapolation,
    "kernel": KernelModel,
    "shadows": Shadows,
    "held-out shadows": HeldOutShadows,
    "track": Track,
    "batch": Batch,
    "analysis": Analysis,
    "samples": Samples,
    "features": Features,
    "level prior": LevelPrior,
    "decay pool": DecayPool,
    "spreads": ShotVariances,
    "outline": Outline,
    "call": LoggedCall,
    "layers": Layers,
    "readings": Readings,
}
"""These classes have an attribute for each field of their record. Others, such as a family, need a translation."""
_KINDS = {cls: kind for kind, cls in _CLASSES.items()}
_ATTRIBUTES = {
    ("study", "trained"): "surrogate",
    ("extrapolation", "doubt"): "model_error",
}
"""This maps a record's kind and field to the attribute, where their names differ."""
_FIXED = ("noise_factors", "folding", "surrogate", "extrapolator", "amplifier")
"""A model depends on these options, so loading cannot change them."""


def to_record(value: Any) -> Record:
    if not isinstance(value, Family):
        kind = _KINDS[type(value)]
        return Record(kind, {name: getattr(value, _ATTRIBUTES.get((kind, name), name)) for name in FIELDS[kind]})
    fields = {
        "key": value.key,
        "num_parameters": value.num_parameters,
        "seed": value.seed,
        "factors": value.factors,
        "record": value.preparation.record,
        "analysis": value.analysis,
        "table": value.table.batches,
        "unasked": value.training.unasked and not value.training.requested,
        "studies": value.training.runs,
        "tracks": value.tracks,
        "pool": value.decay,
        "amplification": value.preparation.amplification,
        "spreads": value.shot_variances,
        "outline": value.outline,
        "marks": value.marks,
        "log": value.log.calls,
        "layers": value.layers,
        "references": value.references.rounds,
        "slots": value.references.slots,
    }
    return Record("family", fields)


def from_record(record: Record) -> Any:
    kind, fields = record.kind, record.fields
    if kind != "family":
        return _CLASSES[kind](**{_ATTRIBUTES.get((kind, name), name): value for name, value in fields.items()})
    return Family(
        fields["key"],
        fields["num_parameters"],
        fields["seed"],
        Preparation(fields["factors"], fields["amplification"], fields["record"]),
        TrainingRuns(fields["studies"], unasked=fields["unasked"]),
        Table(fields["table"]),
        fields["analysis"],
        tracks=fields["tracks"],
        decay=fields["pool"],
        shot_variances=fields["spreads"],
        outline=fields["outline"],
        marks=fields["marks"],
        log=ResultsLog(fields["log"]),
        layers=fields["layers"],
        references=References(fields["references"], fields["slots"]),
    )


def content_of(engine: Engine, families: list[Family]) -> dict[str, Any]:
    """Return what a file holds. Of the engine's other families it has only the logs."""
    options, whole = engine.options, set(families)
    retired = [*engine.registry.retired.values(), *(f.only_log() for f in engine.registry.all() if f not in whole)]
    training = options.training
    if callable(training.distribution):
        training = replace(training, distribution="uniform")
    settings = {
        "default_precision": options.default_precision,
        "extrapolator": name_of(options.extrapolator),
        "strategy": options.strategy,
        "seed": options.seed,
        "max_shots_per_job": options.max_shots_per_job,
        "folding": {"method": str(options.folding.method)},
        "surrogate": asdict(options.surrogate),
        "training": asdict(training),
        "validation": asdict(options.validation),
        "twirling": options.twirling,
        "amplifier": options.amplifier,
        "target_std": options.target_std,
    } | {name: value for name, value in options.given().items() if name in ("noise_factors", "references")}
    return {
        "options": settings,
        "uses_factory": not isinstance(options.extrapolator, str),
        "has_folding_method": options.has_folding_method,
        "rounds": engine.dispatcher.requests,
        "families": families,
        "retired": [family for family in retired if family.log.calls],
    }


def saved_options(content: dict[str, Any]) -> dict[str, Any]:
    """Return the options saved by :func:`content_of`. Earlier files do not say if global folding was asked for."""
    options = dict(content["options"])
    if options["folding"]["method"] == "global" and not content.get("has_folding_method"):
        del options["folding"]
    return options


def upgrade(families: list[Family], options: SurrogateOptions) -> None:
    """Give the families of earlier files what their records could not: their folds, their curves and their prior."""
    for family in families:
        oldest = family.preparation.amplification is None
        if oldest:
            method = str(options.folding.method)
            family.preparation.amplification = Amplification(options.noise_factors, method, released=True)
        for run in family.training.runs:
            if (old := run.surrogate) and isinstance(old.model, RidgeModel) and old.model.prior is None:
                data, fit = old.model.data.pooled_decay, cast(Extrapolation, old.extrapolation)
                if oldest or not fit.size.any():
                    fit = family.extrapolation_of(
                        options.extrapolator, old.model.terms, old.model.data, shots_for(old.precision)
                    )
                prior = LevelPrior.of(old.factors, fit, data)
                run.surrogate = replace(old, model=replace(old.model, prior=prior), extrapolation=fit)


def save(engine: Engine, path: str | os.PathLike[str]) -> None:
    families = [family for family in engine.registry.all() if family.has_learnt]
    archive.write(path, archive.pack(content_of(engine, families), to_record))


def load(path: str | os.PathLike[str], overrides: dict[str, Any]) -> Engine:
    """Load an engine with no device. ``overrides`` supplies what a file does not hold: caps, store and factory."""

    def unpack(content: Any) -> tuple[SurrogateOptions, str | None, int, list[dict[str, Family]]]:
        factory = content["options"].pop("extrapolator") if content["uses_factory"] else None
        families = [{family.key: family for family in content.get(name, ())} for name in ("families", "retired")]
        saved = SurrogateOptions(**saved_options(content))
        upgrade(content["families"], saved)
        return saved, factory, int(content["rounds"]), families

    saved, factory, requests, families = archive.read(path, from_record, unpack)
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
    for family in (family for each in families for family in each.values() if options.references != saved.references):
        family.log = ResultsLog()
    engine = Engine(options, options.seed)
    (engine.registry.families, engine.registry.retired), engine.dispatcher.requests = families, requests
    return engine
