"""Readout mitigation, one qubit at a time.

A qubit whose Z has the value z reads ``scale * z + offset`` on average. Undoing that in every shot gives
unbiased terms of any weight, with their covariance, as long as the qubits' errors are independent.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

_MIN_SCALE = 0.1


@dataclass(frozen=True)
class QubitReadout:
    scale: float
    offset: float
    variance: float
    """Of ``scale``, and equally of ``offset``."""
    shots: int
    taken_at: float


@dataclass(frozen=True)
class Calibration:
    """The readout of each calibrated qubit, by its number on the device."""

    qubits: dict[int, QubitReadout] = field(default_factory=dict)

    def updated(
        self, qubits: Sequence[int], means: np.ndarray, variances: np.ndarray, shots: int, taken_at: float
    ) -> Calibration:
        """With ``(2, qubits)`` values of Z added, measured on all zeros and on all ones."""
        entries = dict(self.qubits)
        for qubit, (zero, one), variance in zip(qubits, means.T, variances.sum(axis=0) / 4, strict=True):
            if zero - one < 2 * _MIN_SCALE:
                raise RuntimeError(
                    f"Readout mitigation needs qubits that tell 0 from 1, but qubit {qubit} reads "
                    f"<Z> = {zero:.2f} and {one:.2f}. Avoid that qubit, or set readout_mitigation=False."
                )
            entries[qubit] = QubitReadout((zero - one) / 2, (zero + one) / 2, variance, shots, taken_at)
        return Calibration(entries)

    def without(self, qubits: Collection[int]) -> Calibration:
        return Calibration({qubit: entry for qubit, entry in self.qubits.items() if qubit not in qubits})

    def signs(self, qubits: Sequence[int]) -> np.ndarray:
        """``(2, qubits)`` corrected values of the outcomes 0 and 1."""
        scale, offset = np.array([(self.qubits[q].scale, self.qubits[q].offset) for q in qubits]).T
        return (np.array([[1.0], [-1.0]]) - offset) / scale

    def variances(self, qubits: Sequence[int]) -> np.ndarray:
        """``(2, qubits)`` variances of the corrected Z's scale and offset."""
        return np.tile([self.qubits[q].variance / self.qubits[q].scale ** 2 for q in qubits], (2, 1))
