"""The samples that an earlier release left in the store. It planned other requests, so they are read as data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..circuits.folded import FoldedCircuit
from ..devices.requests import Record, Request, Run
from ..paulis import Group, make_term
from ..seeding import digest
from ..shots.grouping import Grouping
from ..shots.measurement import Measurement
from ..storage.store import Description
from .ledger import Account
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
        requests: The content, the number and the shots of each request in it.
    """

    samples: Measurement
    chosen: bool
    reference_shots: int
    requests: list[tuple[str, int, int]] = field(default_factory=list)


class StoredSamples:
    """The earlier releases' rounds of one folded circuit on one device, oldest first.

    A round counts only if its description gives its hash again for this device, noise, seed and circuit.
    """

    def __init__(self, runner: Runner, family: str, circuit: FoldedCircuit) -> None:
        self._runner, self._circuit, self._journal = runner, circuit, runner.dispatcher.journal
        self._rounds: list[StoredRound] = []
        calibration, seen, store = Calibration(), Counter[str](), self._journal.store
        for key, description in store.of_earlier_releases(runner.device.signature) if store else ():
            details = description.details
            calibrates = details["kind"] == "readout"
            if store is None or not (calibrates or (description.family, details["circuits"]) == (family, circuit.key)):
                continue
            if not (records := store.read(key)[0]):
                continue
            request = self._request(description)
            if calibrates and len(records) == len(request.runs):
                levels = ([records[i] for i, run in enumerate(request.runs) if run.template == t] for t in (0, 1))
                calibration = calibration.updated(request, [join_units(each, request.shots, False) for each in levels])
            for output in () if calibrates else ("covariance", "moments"):
                own = replace(request, output=output, training=output == "moments")
                content = runner.dispatcher.content(runner.device, own)
                numbers = (n for n in range(seen[content] + _UNDESCRIBED + 1) if digest(content, n) == key)
                if (number := next(numbers, None)) is not None:
                    seen[content], shots = number + 1, sum(int(record["paid"]) for record in records.values())
                    self._add(own, self._measurement(own, records, calibration), (content, number, shots))

    def __iter__(self) -> Iterator[StoredRound]:
        """Yield the rounds that this run has neither taken nor replayed."""
        finished = self._journal.finished
        self._rounds = [each for each in self._rounds if each.requests[0][1] >= finished[each.requests[0][0]]]
        return iter(self._rounds)

    def take(self, stored: StoredRound, account: Account) -> Measurement:
        """Return a round's samples, and count them as reused. They are not replayed as well."""
        durations, device = self._circuit.durations, self._runner.device
        for content, number, shots in stored.requests:
            self._journal.finished[content] = max(self._journal.finished[content], number + 1)
            seconds = device.seconds(shots, stored.reference_shots, float(np.mean(durations or 0)), 1)
            account.ledger.reuse(account.upkeep, shots, seconds)
        return stored.samples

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
        return Measurement.of_records(np.array(points), Grouping(terms, tuple(request.groups)), shots, joined, readout)

    def _add(self, request: Request, samples: Measurement, source: tuple[str, int, int]) -> None:
        """Add a request as a round of its own or, if it only topped up the last one, to that."""
        last = self._rounds[-1] if self._rounds and not request.training else None
        if last and not samples.shots[:, 0].all() and last.samples.terms == samples.terms:
            rows = last.samples.rows_at(samples.points)
            if rows is not None and np.array_equal(last.samples.grouping.term_of, samples.grouping.term_of):
                spread = np.full(len(last.samples), -1)
                spread[rows] = np.arange(len(rows))
                last.samples = last.samples.pooled(replace(samples.rows(spread), points=last.samples.points))
                last.requests.append(source)
                return
        self._rounds.append(StoredRound(samples, request.training, request.reference_shots, [source]))
