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

VERSION = 2
"""This is the format version of the files that this release writes."""

FIELDS: dict[str, tuple[str, ...]] = {
    "family": (
        "key", "num_parameters", "seed", "factors", "record", "angles", "studies", "tracks", "pool", "readout",
        "provenance", "amplification", "spreads", "outline",
    ),
    "amplification": ("factors", "method", "released", "rotated", "twirled", "rate"),
    "provenance": ("backend", "signature", "calibrated_at"),
    "observable": ("terms", "coeffs", "constant"),
    # Among global surrogates, a "study" is a training run, and "trained" is its validated surrogate.
    "study": ("observables", "domain", "provenance", "data", "readout", "rounds", "finished_at", "trained"),
    "trained": (
        "model", "held_out", "extrapolation", "factors", "observables", "domain", "precision", "threshold", "demoted",
        "readout", "provenance", "trained_at",
    ),
    "domain": ("lows", "highs", "periodic"),
    "dataset": ("points", "means", "variances", "shots", "repeats", "shares"),
    "ridge": ("terms", "data", "blocks", "shifts", "floor", "penalty"),
    "block": ("columns", "monomials", "weights"),
    "validation": ("predictions", "uncertainty", "residuals", "scatter", "noise"),
    "extrapolation": ("weights", "rates", "rate_stds", "forms", "bias", "doubt", "scattered", "scatter", "size"),
    "kernel": ("inputs", "ties", "shadows", "truncation"),
    "shadows": ("bases", "bits", "signs"),
    "held-out shadows": ("points", "shadows"),
    # A "track" is the local surrogate of one observable, and a "memory" holds its observations.
    "track": ("shares", "powers", "lowest", "full", "vouched"),
    "memory": ("angles", "means", "variances", "shots"),
    "decay pool": ("rows",),
    "spreads": ("own", "usual", "shots"),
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
        fields = fields | dict.fromkeys(FIELDS["extrapolation"][4:], np.zeros(len(fields["rates"])))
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


MIGRATIONS: dict[int, Callable[[Record], Record]] = {1: _to_version_2}
"""This maps each version to a function that takes any of its records to the next. Inner records are migrated first."""


def migrated(record: Record, version: int) -> Record:
    for step in range(version, VERSION):
        record = MIGRATIONS[step](record)
    return record.checked()
