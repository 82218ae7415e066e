"""Measuring a family's terms at points and noise levels, with the readout calibrated."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from qiskit import QuantumCircuit

from ..cache import Cache
from ..circuits.correlation import related_pairs
from ..circuits.family import Family
from ..paulis import Group, Term, group_terms, make_term, positions
from .base import Device, Record, Request, Run
from .dispatch import Dispatcher
from .ledger import Cost, check_call_size
from .readout import Calibration
from .samples import Samples
from .splitting import estimate_cost

_CALIBRATION_LIFE = 3600.0
_CALIBRATION_SHOTS = 2
"""Shots per calibration circuit, in units of the shots that the precision stands for."""


class Meter:
    """A device, as the policies see it."""

    def __init__(self, device: Device, dispatcher: Dispatcher) -> None:
        self.device = device
        self.dispatcher = dispatcher
        self.ledger = dispatcher.ledger
        self.calibration = Calibration()
        self.calibration_cost = Cost()
        self._costs: Cache[Cost] = Cache(256)

    def cost(self, runs: int, levels: int, shots: int, reference_shots: int, *, spread: bool = False) -> Cost:
        """What ``runs`` circuits, in sets of ``levels``, would take once the readout is calibrated."""
        arguments = (self.dispatcher.options.max_shots_per_job, runs, levels, shots, reference_shots, spread)
        return self._costs.get(arguments, lambda: estimate_cost(self.device, *arguments))

    def groups(self, terms: tuple[Term, ...]) -> tuple[Group, ...]:
        """The circuits that the device runs to measure ``terms`` once."""
        if self.device.one_term_per_circuit:
            return tuple(Group(term, (term,)) for group in group_terms(terms) for term in group.terms)
        return group_terms(terms)

    def widths(self, terms: tuple[Term, ...]) -> np.ndarray:
        """How many circuits the device runs for each basis of ``terms``."""
        return np.array([len(group.terms) if self.device.one_term_per_circuit else 1 for group in group_terms(terms)])

    def cost_to_calibrate(self, family: Family, terms: tuple[Term, ...], reference_shots: int) -> Cost:
        qubits = {family.layout[q] for group in group_terms(terms) for q in group.qubits}
        if not self._uncalibrated(sorted(qubits), reference_shots):
            return Cost()
        return self.cost(2, 2, _calibration_shots(reference_shots), reference_shots)

    def require(self, shots: int) -> None:
        """Refuse work of several rounds before the first. With a store they may be paid for already."""
        if self.device.draws_shots:
            check_call_size(shots)
        if not self.dispatcher.journal.may_hold_results:
            self.ledger.require(shots)

    def measure(
        self,
        family: Family,
        terms: tuple[Term, ...],
        points: np.ndarray,
        shots: int,
        reference_shots: int,
        wanted: np.ndarray | None = None,
    ) -> Samples:
        """Measure ``terms`` at ``points``.

        Args:
            wanted: ``(points, bases, levels)`` marks the circuits to run, for an answer; these come with
                covariances. Without it every circuit is run, for training.
        """
        groups, levels = self.groups(terms), len(family.factors)
        wanted = None if wanted is None else np.repeat(wanted, self.widths(terms), axis=1)
        shape = (len(points), len(groups), levels)
        places = np.argwhere(np.ones(shape, bool) if wanted is None else wanted).tolist()
        request = Request(
            family.key,
            family.circuits,
            family.layout,
            groups,
            [Run(level, group, points[point]) for point, group, level in places],
            shots,
            reference_shots,
            output="moments" if wanted is None else "covariance",
            spread=wanted is None,
            related=None if self.device.gives_bits else partial(related_pairs, family),
        )
        records, readout = self.run(request)
        columns = [positions(group.terms, terms) for group in groups]
        means = np.full((len(points), levels, len(terms)), np.nan)
        variances = means.copy()
        covariances: dict[tuple[int, int, int], np.ndarray | None] = {}
        for (point, group, level), record in zip(places, records, strict=True):
            means[point, level, columns[group]] = record["means"]
            variances[point, level, columns[group]] = record["variances"]
            if "covariance" in record or "unknown_covariance" in record:
                covariances[point, level, group] = record.get("covariance")
        share = 0.0 if self.device.calibrates else 1 / len({point for point, _, _ in places})
        return Samples(terms, means, variances, columns, covariances, readout, share)

    def run(self, request: Request) -> tuple[list[Record], np.ndarray]:
        """The request's records, and ``(2, qubits)`` readout variances on the user's qubits."""
        logical = sorted({q for group in request.groups for q in group.qubits})
        physical = [request.layout[q] for q in logical]
        width = request.templates[0].num_qubits

        def refreshed(current: Request) -> Request:
            oldest = time.time() - _CALIBRATION_LIFE
            # A loop, because a resumed run first meets the calibrations of the runs before it.
            while self.device.calibrates and any(self.calibration.qubits[q].taken_at < oldest for q in physical):
                self._calibrate(physical, width, request.reference_shots)
            return replace(current, calibration=self.calibration if self.device.calibrates else None)

        if qubits := self._uncalibrated(physical, request.reference_shots):
            work = self.cost(len(request.runs), 1, request.shots, request.reference_shots)
            self.require(work.shots + 2 * _calibration_shots(request.reference_shots))
            self._calibrate(qubits, width, request.reference_shots)
        if self.device.calibrates:
            request = replace(request, calibration=self.calibration)
        records = self.dispatcher.run(self.device, request, refreshed)
        readout = np.zeros((2, len(request.layout)))
        readout[:, logical] = self.device.readout_variances(physical, request)
        return records, readout

    def _uncalibrated(self, qubits: Sequence[int], reference_shots: int) -> list[int]:
        if not self.device.calibrates:
            return []
        known = self.calibration.qubits
        return [q for q in qubits if q not in known or known[q].shots < reference_shots]

    def _calibrate(self, qubits: Sequence[int], width: int, reference_shots: int) -> None:
        zeros, ones = QuantumCircuit(width), QuantumCircuit(width)
        for qubit in qubits:
            for item in self.device.gates.on("x", ones.qubits[qubit]):
                ones._append(item)
        count, shots = len(qubits), _calibration_shots(reference_shots)
        group = Group(make_term("Z" * count, range(count)), tuple(make_term("Z", [i]) for i in range(count)))
        runs = [Run(template, 0, np.zeros(0)) for template in (0, 1)]
        request = Request(f"readout {qubits}", [zeros, ones], qubits, [group], runs, shots, reference_shots)
        records = self.dispatcher.run(self.device, request)
        self.calibration_cost = self.calibration_cost.plus(self.cost(2, 2, shots, reference_shots))
        means, variances = (np.array([record[name] for record in records]) for name in ("means", "variances"))
        taken_at = min(float(record["taken_at"]) for record in records)
        self.calibration = self.calibration.updated(qubits, means, variances, shots, taken_at)


def _calibration_shots(reference_shots: int) -> int:
    return max(_CALIBRATION_SHOTS * reference_shots, 256)
