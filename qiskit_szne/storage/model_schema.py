"""What a saved model holds. This is the file format; no class elsewhere is.

To change it, raise ``VERSION``, add a migration from the version before, and add fixtures with
``python -m tests.storage.make_fixtures``. ``engine/saving.py`` translates between these records and live objects.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

VERSION = 4
"""This is the format version of the files that this release writes."""

FIELDS: dict[str, tuple[str, ...]] = {
    "family": (
        "key", "num_parameters", "seed", "factors", "record", "amplification", "outline", "marks", "table", "analysis",
        "studies", "unasked", "tracks", "pool", "spreads", "log", "layers", "references", "slots",
    ),
    # The log is a list of calls, each with the figures of the values that it returned.
    "call": ("precision", "factors", "forms", "observables", "points", "cells", "figures", "made_at"),
    # The table is a list of batches, each of which holds the rows of one round.
    "batch": ("terms", "samples", "purpose", "readout", "provenance", "taken_at", "shots", "angles", "known"),
    # The references are a list of rounds, each with arrays over its readings.
    "readings": (
        "terms", "circuits", "paths", "shares", "expected", "limits", "variances", "readout", "foretold", "shots",
        "taken_at", "calibrated_at",
    ),
    "analysis": ("angles", "features", "set_of", "kernels", "shifts"),
    "amplification": ("factors", "method", "released", "rotated", "twirled", "rate"),
    "provenance": ("backend", "signature", "calibrated_at"),
    "observable": ("terms", "coeffs", "constant"),
    # Among global surrogates, a "study" is a training run, and "trained" is its validated surrogate.
    "study": ("observables", "domain", "provenance", "rounds", "finished_at", "trained"),
    "trained": (
        "model", "held_out", "extrapolation", "factors", "observables", "domain", "precision", "threshold", "demoted",
        "readout", "provenance", "trained_at",
    ),
    "domain": ("lows", "highs", "periodic"),
    "samples": ("points", "means", "variances", "shots", "correlations"),
    "ridge": ("terms", "data", "features", "prior", "penalty"),
    "features": ("blocks", "shifts", "floor"),
    "block": ("columns", "monomials"),
    "level prior": ("factors", "rates", "spreads", "slack", "rate_stds", "bends"),
    "validation": ("predictions", "uncertainty", "residuals", "scatter", "noise"),
    "extrapolation": (
        "weights", "rates", "rate_stds", "forms", "bias", "doubt", "scattered", "scatter", "size", "crossing", "bends",
    ),
    "kernel": ("inputs", "ties", "shadows", "truncation"),
    "shadows": ("bases", "bits", "signs"),
    "held-out shadows": ("points", "shadows"),
    # A "track" holds the samples that calls bought for one observable, in a model of version 3 or before.
    "track": ("shares", "powers", "samples", "angles", "blocks", "readout", "provenance", "observable"),
    "decay pool": ("rows",),
    "spreads": ("own", "usual", "shots"),
    "layers": ("key", "depth", "angles", "repeated", "qubits", "load"),
    "outline": ("key", "angles", "inferred"),
}  # fmt: skip


@dataclass(frozen=True)
class Record:
    """A saved object. Its fields hold numbers, strings, arrays, other records, and lists, tuples and dicts of those."""

    kind: str
    fields: dict[str, Any]

    def checked(self) -> Record:
        if self.fields.keys() != set(FIELDS[self.kind]):
            raise ValueError(f"a {self.kind} must have the fields {FIELDS[self.kind]}, got {tuple(self.fields)}")
        return self


def _to_version_2(record: Record) -> Record:
    """Return a record of version 1 as one of version 2.

    Version 1 has no uncertainties of the extrapolation, no largest values, and one way to fold for all families.
    All its bases and levels had equal shots.
    """
    fields = record.fields
    if record.kind == "extrapolation":
        fields = fields | dict.fromkeys(FIELDS["extrapolation"][4:9], np.zeros(len(fields["rates"])))
    elif record.kind == "decay pool":
        fields = {"rows": {term: _padded(row) for term, row in fields["rows"].items()}}
    elif record.kind == "dataset":
        fields = fields | {"shares": None}
    elif record.kind == "track":
        fields = fields | {"vouched": False}
    elif record.kind == "memory":
        fields = fields | {"shots": np.tile(fields["shots"][:, None], fields["means"].shape[1])}
    elif record.kind == "family":
        fields = fields | {"amplification": None, "spreads": {}, "outline": None}
    return Record(record.kind, fields)


def _padded(row: np.ndarray) -> np.ndarray:
    levels = math.isqrt(len(row) - 2)
    return np.concatenate([row, np.zeros(levels), np.ones(levels)])


def _to_version_3(record: Record) -> Record:
    """Return a record of version 2 as one of version 3, which holds samples in one form and no fitted weights.

    A ridge's prior is left as None, for ``engine/saving.py`` to work out from the samples.
    """
    kind, fields = record.kind, dict(record.fields)
    if kind == "dataset":
        shots = fields["shots"][:, None, None] * (1 if fields["shares"] is None else fields["shares"])
        return _samples(fields["points"], fields["means"], fields["variances"], shots)
    if kind == "block":
        del fields["weights"]
    elif kind == "ridge":
        fields |= {
            "features": Record("features", {name: fields.pop(name) for name in FIELDS["features"]}),
            "prior": None,
        }
    elif kind == "trained" and isinstance(fields["extrapolation"], str):
        fields["extrapolation"] = fields["extrapolation"].removeprefix("0.1.0 ")
    elif kind == "family":
        tracks = {key: track.fields for key, track in fields["tracks"].items() if track.fields["full"] is not None}
        fields["tracks"] = {
            key: _merged(track, fields["angles"], fields["num_parameters"]) for key, track in tracks.items()
        }
    return Record(kind, fields)


def _samples(points: np.ndarray, means: np.ndarray, variances: np.ndarray, shots: np.ndarray) -> Record:
    arrays = points, means, variances, shots * ~np.isnan(means), None
    return Record("samples", dict(zip(FIELDS["samples"], arrays, strict=True)))


def _merged(track: dict[str, Any], forms: list[Any] | None, parameters: int) -> Record:
    """Return a track whose lowest levels and full measurements, which version 2 kept by gate angles, are one."""
    lowest, full = track["lowest"].fields, track["full"].fields
    alone = np.ones(len(lowest["angles"]), dtype=bool)
    for angles, means in zip(full["angles"], full["means"], strict=True):
        (same,) = np.nonzero((lowest["angles"] == angles).all(axis=1) & alone)
        if len(same):
            alone[same[np.abs(lowest["means"][same, 0] - means[0]).sum(axis=1).argmin()]] = False
    padding = (0, 0), (0, full["means"].shape[1] - 1), (0, 0)
    means, variances, shots = (
        np.concatenate(
            [np.pad(np.atleast_3d(lowest[name])[alone], padding, constant_values=fill), np.atleast_3d(full[name])]
        )
        for name, fill in (("means", np.nan), ("variances", np.nan), ("shots", 0))
    )
    angles = np.vstack([lowest["angles"][alone], full["angles"]])
    points = np.full((len(angles), parameters), np.nan)
    if forms is not None:
        slopes = np.array([[dict(own).get(index, 0.0) for index in range(parameters)] for own, _ in forms])
        points = np.linalg.lstsq(slopes, (angles - [offset for _, offset in forms]).T)[0].T
    kept = {name: track[name] for name in ("shares", "powers", "vouched")}
    return Record(
        "track", kept | {"samples": _samples(points, means, variances, shots), "angles": angles, "blocks": None}
    )


def _to_version_4(record: Record) -> Record:
    """Return a record of version 3 as one of version 4, which has one table of samples and says what is marked."""
    if record.kind == "extrapolation":
        levels, terms = record.fields["weights"].shape
        return Record(record.kind, record.fields | {"crossing": np.zeros(terms), "bends": np.ones((levels, terms))})
    if record.kind == "level prior":
        levels, terms = len(record.fields["factors"]), len(record.fields["rates"])
        return Record(record.kind, record.fields | {"rate_stds": np.zeros(terms), "bends": np.ones((levels, terms))})
    if record.kind != "family":
        return record
    fields, table = dict(record.fields), list[Record]()
    readout, provenance = fields.pop("readout"), fields.pop("provenance")
    # Studies come newest first, and one that went on from another begins with that one's rows.
    for study in (each.fields for each in fields["studies"]):
        data, own, trained = study.pop("data"), study.pop("readout"), study["trained"]
        if data is not None and not (trained and trained.fields["demoted"].any()):
            terms = tuple(sorted({term for each in study["observables"] for term in each.fields["terms"]}))
            values = (
                terms,
                data,
                "training",
                own,
                study["provenance"],
                trained.fields["trained_at"] if trained else math.nan,
            )
            if not any(
                np.array_equal(data.fields["points"][0], b.fields["samples"].fields["points"][0]) for b in table
            ):
                table.insert(0, Record("batch", dict(zip(FIELDS["batch"], (*values, 0, None, {}), strict=True))))
    more = {"readout": np.zeros((2, 0)) if readout is None else readout, "provenance": provenance, "observable": None}
    fields["tracks"] = {
        key: Record("track", {name: track.fields[name] for name in FIELDS["track"][:5]} | more)
        for key, track in fields["tracks"].items()
        if len(track.fields["angles"])
    }
    analysis = Record(
        "analysis", {"angles": fields.pop("angles"), "features": [], "set_of": {}, "kernels": {}, "shifts": {}}
    )
    fields |= {"marks": {}, "unasked": False, "log": [], "layers": None, "references": [], "slots": []}
    return Record("family", fields | {"table": table, "analysis": analysis})


MIGRATIONS: dict[int, Callable[[Record], Record]] = {1: _to_version_2, 2: _to_version_3, 3: _to_version_4}
"""This maps each version to a function that takes any of its records to the next. Inner records are migrated first."""


def migrated(record: Record, version: int) -> Record:
    for step in range(version, VERSION):
        record = MIGRATIONS[step](record)
    return record
