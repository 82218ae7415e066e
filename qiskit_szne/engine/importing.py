"""Making an engine from the user's own measurements."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
from qiskit.primitives import StatevectorEstimator

from ..circuits.reference_search import clifford_names
from ..errors import SurrogateWarning
from ..inputs.pubs import Pub
from ..options import SurrogateOptions
from ..policy.family import Family, Preparation
from ..policy.given import batches_of, take_given
from ..policy.query import Query, terms_of
from ..policy.readings import keep, keep_clifford_rows
from ..policy.results_log import names_of
from ..shots.samples import MOST_ENTRIES
from .calls import PubCall
from .engine import Engine


def at_factors(options: SurrogateOptions, factors: tuple[float, ...]) -> SurrogateOptions:
    """Return the options with the noise factors of the measurements. They must not name others."""
    if options.has_noise_factors and options.noise_factors != factors:
        raise ValueError(
            f"The options must have the noise factors of the measurements, {factors}, got {options.noise_factors}. "
            "Leave them out of the options."
        )
    return options.updated({"noise_factors": factors})


def from_measurements(options: SurrogateOptions, pubs: list[Pub], means: np.ndarray, variances: np.ndarray) -> Engine:
    """Return an offline engine whose tables hold the ``(values, levels)`` measurements of the PUBs."""
    engine = Engine(options, options.seed)
    # The circuits are analysed as a device that takes any gate would get them. Nothing is run on it.
    reader = Engine(SurrogateOptions(noise_factors=(1,), strategy=options.strategy), engine.registry.seed)
    reader.use(device := reader.resolve(StatevectorEstimator(), quiet=True))
    reader.registry.attach(device)
    with warnings.catch_warnings(action="ignore", category=SurrogateWarning):
        call = PubCall(reader, [replace(pub, precision=1.0) for pub in pubs], one_round=False)
    for group, places in zip(call.groups, call.places(), strict=True):
        if (query := group.query()).wanted:
            _fill(family := group.family, options, query, means[places], variances[places])
            engine.registry.families[family.key] = family
    if options.references != "off":
        _find_references(list(engine.registry.families.values()))
    for family in engine.registry.families.values():
        family.preparation.circuit = None
        family.training.notes.clear()
    return engine


def _fill(family: Family, options: SurrogateOptions, query: Query, means: np.ndarray, variances: np.ndarray) -> None:
    """Put a query's measurements into its family. Those of one term at one point are pooled."""
    terms, row_of = terms_of(query.wanted), dict[bytes, int]()
    rows = np.array([row_of.setdefault(name, len(row_of)) for name in names_of(query.points)])
    column_of = {term: i for i, term in enumerate(terms)}
    _check_size(shape := (len(row_of), len(options.noise_factors), len(terms)))
    sums, weights = np.zeros((2, *shape))
    for observable, at, places in query.wanted:
        column = column_of[observable.terms[0]]
        np.add.at(sums[:, :, column], rows[at], means[places] / variances[places])
        np.add.at(weights[:, :, column], rows[at], 1 / variances[places])
    pooled = np.divide(1, weights, out=np.full(shape, np.nan), where=weights > 0)
    old, points = family.preparation, query.points[np.unique(rows, return_index=True)[1]]
    amplification = replace(old.amplification, factors=options.noise_factors)
    family.preparation = Preparation(np.array(options.noise_factors), amplification, None, old.circuit, old.order)
    take_given(family, batches_of(terms, points, sums * pooled, pooled))


def _find_references(families: list[Family]) -> None:
    """Take the rows at Clifford angles as references, also of the other circuits that have the same gates."""
    alike = defaultdict[Hashable, list[Family]](list)
    for family in families:
        alike[tuple((item.name, qubits) for item, qubits in family.circuit.prepared.tape)].append(family)
    for members in alike.values():
        for family, batch in ((each, batch) for each in members for batch in each.table.batches):
            if (form := family.circuit.clifford).refusal:
                continue
            turns = form.turns_at(points := batch.samples.points)
            if (rows := clifford_names(turns) >= 0).any():
                readings = keep_clifford_rows(family, batch.samples.take(rows), turns[rows], batch.terms, points)
                # To another circuit these rows are none of its own points, so they get names that no point has.
                for other in (each for each in members if each is not family):
                    keep(other, replace(readings, circuits=-2 - readings.circuits, shares=0 * readings.shares))


def _check_size(shape: Sequence[int]) -> None:
    if 3 * np.prod(shape) > MOST_ENTRIES:
        raise ValueError(
            f"A circuit can hold {MOST_ENTRIES // 3:,} measurements, but this one has {shape[0]:,} points, {shape[1]} "
            f"noise factors and {shape[2]:,} Pauli terms. Spread its observables over several estimators."
        )
