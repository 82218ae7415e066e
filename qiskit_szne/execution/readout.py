"""Readout mitigation, one qubit at a time.

A qubit whose Z has the value z reads ``scale * z + offset`` on average. Undoing that in every shot gives
unbiased terms of any weight, with their covariance, as long as the qubits' errors are independent.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from qiskit import QuantumCircuit

from ..devices.base import Device
from ..devices.requests import Record, Request, Run
from ..paulis import Group, make_term

_MIN_SCALE = 0.1
"""This is the smallest readout scale allowed. Below it each qubit would multiply a term's variance by over 100."""
LIFE = 3600.0
"""A calibration is stale after this many seconds. IBM, too, measures the readout error about hourly."""
_SHOTS = 2
"""A calibration circuit takes this multiple of the shots that the precision stands for, so it adds little error."""
_LEAST_SHOTS = 256
"""A full calibration takes at least this many shots per circuit, because fewer would often see no error at all."""
SPARE = 4
"""A spare calibration is this many times smaller, which leaves it the size of Runtime's own."""


def calibration_shots(device: Device, reference_shots: int, part: int = 1) -> int:
    usual = max(_SHOTS * reference_shots, _LEAST_SHOTS)
    return device.calibration_shots(reference_shots) or usual // part


def renewal_shots(device: Device, reference_shots: int, wait: float, most: float) -> int:
    """Return the shots per circuit for a renewal that may take ``most`` shots in all, or 0 if that is too few.

    The longer the ``wait`` for a job, the fewer jobs a calibration serves, and the smaller it is made.
    """
    shots = calibration_shots(device, reference_shots, max(round(SPARE * min(wait / LIFE, 1)), 1))
    return shots if 2 * shots <= most else int(most // 2 // _LEAST_SHOTS) * _LEAST_SHOTS


def calibration_request(device: Device, qubits: list[int], work: Request, shots: int) -> Request:
    """Return a calibration for ``work``: all zeros and all ones on the device's ``qubits``, with ``shots`` each."""
    zeros, ones = (QuantumCircuit(max(work.tapes[0].frame.num_qubits, max(qubits) + 1)) for _ in range(2))
    for qubit in qubits:
        for item in device.gates.on("x", ones.qubits[qubit]):
            ones._append(item)
    count = len(qubits)
    group = Group(make_term("Z" * count, range(count)), tuple(make_term("Z", [i]) for i in range(count)))
    runs = [Run(template, 0, np.zeros(0)) for template in (0, 1)]
    return Request(f"readout {qubits}", [zeros, ones], qubits, [group], runs, shots, work.reference_shots)


@dataclass(frozen=True)
class QubitReadout:
    scale: float
    offset: float
    variance: float
    """The variance of ``scale``, which is also that of ``offset``."""
    shots: int
    taken_at: float
    light: bool = False

    def pooled(self, other: QubitReadout, shots: int) -> QubitReadout:
        """Return the shot-weighted average of this calibration and ``other``, which rests on ``shots`` shots."""
        new = shots / (shots + self.shots)
        scale, offset = (a + new * (b - a) for a, b in ((self.scale, other.scale), (self.offset, other.offset)))
        variance = (1 - new) ** 2 * self.variance + new**2 * other.variance
        return QubitReadout(scale, offset, variance, self.shots + shots, self.taken_at)


@dataclass(frozen=True)
class Calibration:
    """The readout of each calibrated qubit, by its number on the device."""

    qubits: dict[int, QubitReadout] = field(default_factory=dict)

    def lacks(self, qubits: Sequence[int], reference_shots: int, *, light: bool = False) -> list[int]:
        """Return the ``qubits`` that are not calibrated, or too coarsely. With ``light``, half a calibration serves."""
        known = self.qubits
        return [q for q in qubits if q not in known or known[q].shots < reference_shots or known[q].light > light]

    def is_stale(self, qubits: Sequence[int], now: float) -> bool:
        return any(self.qubits[q].taken_at < now - LIFE for q in qubits if q in self.qubits)

    def updated(
        self, request: Request, records: Sequence[Record], *, pooled: bool = False, light: bool = False
    ) -> Calibration:
        """Return a copy where a :func:`calibration_request`'s results replace the old, or are ``pooled`` with them."""
        means, variances = (np.array([record[name] for record in records]) for name in ("means", "variances"))
        qubits, taken_at = request.layout, min(float(record["taken_at"]) for record in records)
        shots = max(request.shots, request.reference_shots)  # one of the user's own size serves as well
        entries = dict(self.qubits)
        for qubit, (zero, one), variance in zip(qubits, means.T, variances.sum(axis=0) / 4, strict=True):
            if zero - one < 2 * _MIN_SCALE:
                raise RuntimeError(
                    f"Readout mitigation needs qubits that tell 0 from 1, but qubit {qubit} reads "
                    f"<Z> = {zero:.2f} and {one:.2f}. Avoid that qubit, or set readout_mitigation=False."
                )
            entry = QubitReadout((zero - one) / 2, (zero + one) / 2, variance, shots, taken_at, light)
            entries[qubit] = entries[qubit].pooled(entry, request.shots) if pooled and qubit in entries else entry
        return Calibration(entries)

    def signs(self, qubits: Sequence[int]) -> np.ndarray:
        """Return the ``(2, qubits)`` corrected values of the outcomes 0 and 1."""
        scale, offset = np.array([(self.qubits[q].scale, self.qubits[q].offset) for q in qubits]).T
        return (np.array([[1.0], [-1.0]]) - offset) / scale

    def variances(self, qubits: Sequence[int]) -> np.ndarray:
        """Return the ``(2, qubits)`` variances of the corrected Z's scale and offset."""
        return np.tile([self.qubits[q].variance / self.qubits[q].scale ** 2 for q in qubits], (2, 1))
