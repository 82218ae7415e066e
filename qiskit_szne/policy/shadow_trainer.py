"""Training the kernel surrogate: classical shadows of the folded circuits, with every rotation set freely."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit

from ..execution.ledger import Cost
from ..execution.needs import Snapshots, Steps
from ..surrogates.check import HELD_OUT_POINTS
from ..surrogates.features import Angle
from ..surrogates.paper.kernel import HeldOutShadows, KernelModel, Shadows
from ..surrogates.trained import GlobalSurrogate
from .trainer import Trainer

_CHECK_BASES = 32
"""Each held-out point takes this many bases. A two-qubit term is seen in a ninth of them, and each half needs some."""
_MAX_BITS = 1 << 28
"""At most this many outcomes are kept. At a byte each, that is 256 MB."""
_POINTS = 1000
"""Training takes this many points by default: a third of the paper's, as each point's bases are separate circuits."""
_SNAPSHOTS = 500
"""Each point takes this many snapshots by default, as in the paper."""


@dataclass
class ShadowTrainer(Trainer):
    """The kernel surrogate's trainer: one round of shadows for the model, one of the real circuit to validate it."""

    @cached_property
    def _untied(self) -> list[tuple[QuantumCircuit, list[Angle]]]:
        return [self.family.circuit.untied(level) for level in range(len(self.family.factors))]

    @cached_property
    def _sizes(self) -> list[tuple[int, int, int]]:
        """The points, bases per point and shots per basis, first for training and then for the check."""
        snapshots = self.options.training.shots or _SNAPSHOTS
        bases = min(self.options.surrogate.bases, snapshots)
        sizes = [
            (self.options.training.points or _POINTS, bases, math.ceil(snapshots / bases)),
            (self.options.validation.points or HELD_OUT_POINTS, _CHECK_BASES, math.ceil(snapshots / _CHECK_BASES)),
        ]
        bits = sum(map(math.prod, sizes)) * len(self.family.factors) * len(self.family.circuit.layout)
        if bits > _MAX_BITS:
            raise ValueError(
                f"The kernel surrogate keeps {_MAX_BITS:,} outcomes at most, but points × snapshots × factors × "
                f"qubits is {bits:,}. Lower training.points or training.shots."
            )
        return sizes

    def _cost(self, points: int, bases: int, shots: int) -> Cost:
        levels = len(self._untied)
        runs = points * bases * levels
        return self.prices.cost(self.family.circuit, runs, levels, shots, self.shots, training=True, whole=True)

    def check_cost(self, old: GlobalSurrogate) -> Cost:
        return self._cost(*self._sizes[1])

    def costs(self) -> tuple[Cost, Cost, Cost]:
        total = self._cost(*self._sizes[0]).plus(self._cost(*self._sizes[1]))
        return total, total, total

    def train(self, allowance: float = math.inf) -> Steps[None]:
        if self.costs()[0].shots > allowance:
            return
        # The shadows are kept at once, so that a check that fails to run does not lose them.
        model, readout = self.run.unchecked = self.run.unchecked or (yield from self._learn())
        name = self.options.extrapolator if isinstance(self.options.extrapolator, str) else "auto"
        self.adopt(model, (yield from self._hold_out(self.rng("check"), recalibrate=False)), name, readout, time.time())
        self.run.unchecked = None
        self.run.finished_at = 0.0  # its size does not depend on the precision

    def _learn(self) -> Steps[tuple[KernelModel, np.ndarray]]:
        rng, (points, bases, shots) = self.rng("training"), self._sizes[0]
        circuits, ties = map(list, zip(*self._untied, strict=True))
        inputs = [rng.uniform(-np.pi, np.pi, (points, len(own))) for own in ties]
        shadows, readout = yield from _shadows(self._snapshots("untied", circuits, inputs, bases, shots, rng))
        return KernelModel(inputs, ties, shadows, self.options.surrogate.truncation), readout

    def hold_out_again(self, old: GlobalSurrogate, rng: np.random.Generator) -> Steps[HeldOutShadows]:
        return self._hold_out(rng, recalibrate=True)

    def _hold_out(self, rng: np.random.Generator, *, recalibrate: bool) -> Steps[HeldOutShadows]:
        count, bases, shots = self._sizes[1]
        points, circuits = self.draw(count, rng), self.family.circuit.circuits
        need = self._snapshots("tied", circuits, [points] * len(circuits), bases, shots, rng)
        shadows, _ = yield from _shadows(replace(need, recalibrate=recalibrate))
        return HeldOutShadows(points, shadows)

    def _snapshots(
        self,
        kind: str,
        circuits: Sequence[QuantumCircuit],
        inputs: Sequence[np.ndarray],
        bases: int,
        shots: int,
        rng: np.random.Generator,
    ) -> Snapshots:
        circuit = self.family.circuit
        choices = rng.integers(3, size=(len(inputs[0]), bases, len(circuit.layout)), dtype=np.uint8)
        return Snapshots(circuit, kind, circuits, inputs, choices, shots, self.shots)


def _shadows(need: Snapshots) -> Steps[tuple[Shadows, np.ndarray]]:
    """Measure the snapshots, and return their shadows and the variances of their readout calibration."""
    bits, outcome = yield need
    return Shadows(np.array([need.bases] * len(bits)), bits, outcome.signs), outcome.readout
