"""The samples of a store that this run has not asked for. Whichever release wrote them, they are read as data."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..circuits.folded import FoldedCircuit
from ..devices.requests import Record, Request, Run
from ..paulis import Group, Term, make_term
from ..seeding import digest
from ..shots.grouping import Grouping
from ..shots.measurement import Measurement
from ..storage.store import Description, Store
from .needs import Expectations
from .readout import Calibration
from .runner import Runner
from .splitting import join_units

_UNDESCRIBED = 8
"""A request is recognised although up to this many identical ones before it have no description."""


@dataclass(eq=False)
class StoredRound:
    """The samples of one stored request, with those of any top-up pooled in.

    Attributes:
        chosen: Whether training or a search chose the points, and not the caller.
        reference_shots: The shots that the precision stood for.
        shots, duration: What it has cost, and the mean seconds of its gates.
    """

    samples: Measurement
    chosen: bool
    reference_shots: int
    shots: int
    duration: float


def has_any(description: Description, terms: Collection[Term]) -> bool:
    """Return whether a stored request measures the expectation value of any of the terms."""
    groups = description.details["terms"] if description.details["kind"] in ("expectation", "reference") else ()
    return any(make_term(*term) in terms for group in groups for term in group)


class Importer:
    """The reader of some requests of one folded circuit on one device, which it turns into ``rounds``, oldest first.

    A request counts only if its description gives its hash again for this device, noise, seed and circuit. It is then
    not replayed as well. The rounds begin with some ``earlier`` ones.
    """

    def __init__(
        self,
        runner: Runner,
        store: Store,
        circuit: FoldedCircuit,
        keys: Collection[str],
        earlier: Sequence[StoredRound],
    ) -> None:
        self._runner, self._circuit, finished = runner, circuit, runner.dispatcher.journal.finished
        self.rounds = list(earlier)
        calibration = Calibration()
        for key, description in store.with_calibrations(runner.device.signature, keys):
            calibrates = description.details["kind"] == "readout"
            if not (calibrates or description.details["circuits"] == circuit.key) or not (
                records := store.read(key)[0]
            ):
                continue
            request = self._request(description)
            if calibrates and len(records) == len(request.runs):
                levels = ([records[i] for i, run in enumerate(request.runs) if run.template == t] for t in (0, 1))
                calibration = calibration.updated(request, [join_units(each, request.shots, False) for each in levels])
            for output in () if calibrates else ("covariance", "moments"):
                own = replace(request, output=output, training=output == "moments")
                content = runner.dispatcher.content(runner.device, own)
                first = finished[content]
                numbers = (n for n in range(first, first + _UNDESCRIBED + 1) if digest(content, n) == key)
                if (number := next(numbers, None)) is not None:
                    finished[content] = number + 1
                    shots = sum(int(record["paid"]) for record in records.values())
                    rest = own.training, own.reference_shots, shots, own.duration(own.runs)
                    stored = StoredRound(self._measurement(own, records, calibration), *rest)
                    is_reference = description.details["kind"] == "reference"  # Those never top each other up.
                    self.rounds = [*self.rounds, stored] if is_reference else with_round(self.rounds, stored)

    def _request(self, description: Description) -> Request:
        details, arrays = description.details, description.arrays
        groups = [Group.of(make_term(*term) for term in group) for group in details["terms"]]
        points = np.split(arrays["points"], arrays["point_ends"][:-1])
        runs = [Run(level, group, points[point], copy) for level, group, copy, point in arrays["runs"].tolist()]
        blank = Expectations(self._circuit, (), np.zeros(0), 0, details["reference_shots"])
        return replace(blank.request(groups, runs, details["shots"]), layout=details["layout"])

    def _measurement(self, request: Request, records: dict[int, Record], calibration: Calibration) -> Measurement:
        """Return the runs as rows. A new row begins where the point changes, or where its runs start over."""
        finished = replace(request, runs=[request.runs[i] for i in sorted(records)])
        mended = self._runner.device.mended(finished, [records[i] for i in sorted(records)])
        points, places, pieces = list[np.ndarray](), list[tuple[int, ...]](), dict[tuple[int, int, int], list[Record]]()
        for run, record in zip(finished.runs, mended, strict=True):
            place = run.template, run.group, run.copy
            if not points or not np.array_equal(points[-1], run.values) or place == places[0]:
                points, places = [*points, run.values], [place]
            pieces.setdefault((len(points) - 1, run.template, run.group), []).append(record)
        shots = np.zeros((len(points), len(self._circuit.factors), len(request.groups)))
        for cell, own in pieces.items():
            shots[cell] = request.shots * len(own)
        terms = tuple(sorted({term for group in request.groups for term in group.terms}))
        joined = {cell: join_units(own, request.shots, request.twirled) for cell, own in pieces.items()}
        known = not calibration.lacks(request.qubits, 0)
        readout = self._runner.readout_variances(request, calibration if known else Calibration())
        measured = Measurement.of_records(
            np.array(points), Grouping(terms, tuple(request.groups)), shots, joined, readout
        )
        return replace(measured, taken_at=max(float(record["taken_at"]) for record in records.values()))


def with_round(rounds: list[StoredRound], new: StoredRound) -> list[StoredRound]:
    """Return the rounds with a further one or, if that only tops up the last, with the two pooled."""
    last, samples = rounds[-1] if rounds and not new.chosen else None, new.samples
    if last and not samples.shots[:, 0].all() and last.samples.terms == samples.terms:
        rows = last.samples.rows_at(samples.points)
        if rows is not None and np.array_equal(last.samples.grouping.term_of, samples.grouping.term_of):
            spread = np.full(len(last.samples), -1)
            spread[rows] = np.arange(len(rows))
            both = last.samples.pooled(replace(samples.rows(spread), points=last.samples.points))
            return [*rounds[:-1], replace(last, samples=both, shots=last.shots + new.shots)]
    return [*rounds, new]
