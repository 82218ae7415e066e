"""Training the kernel surrogate: classical shadows of the folded circuits, with every rotation set freely."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit

from ..devices.base import Request, Run
from ..devices.ledger import Cost
from ..paulis import Group, make_term
from ..surrogates.features import Angle
from ..surrogates.kernel import HeldOutShadows, KernelModel, Shadows
from .trainer import Trainer

_CHECK_BASES = 32
_MAX_BITS = 1 << 28


@dataclass
class ShadowTrainer(Trainer):
    """One round of shadows for the model, and one of the real circuit to validate it."""

    @cached_property
    def _untied(self) -> list[tuple[QuantumCircuit, list[Angle]]]:
        return [self.state.ready.untied(level) for level in range(len(self.state.factors))]

    @cached_property
    def _sizes(self) -> list[tuple[int, int, int]]:
        """Points, bases per point and shots per basis: for training, then for the check."""
        snapshots = self.options.training.shots or 500
        bases = min(self.options.surrogate.bases, snapshots)
        sizes = [
            (self.options.training.points or 1000, bases, math.ceil(snapshots / bases)),
            (self.options.validation.points or 32, _CHECK_BASES, math.ceil(snapshots / _CHECK_BASES)),
        ]
        bits = sum(map(math.prod, sizes)) * len(self.state.factors) * len(self.state.ready.layout)
        if bits > _MAX_BITS:
            raise ValueError(
                f"The kernel surrogate keeps {_MAX_BITS:,} outcomes at most, but points × snapshots × factors × "
                f"qubits is {bits:,}. Lower training.points or training.shots."
            )
        return sizes

    def _cost(self, points: int, bases: int, shots: int) -> Cost:
        levels = len(self._untied)
        return self.meter.cost(points * bases * levels, levels, shots, self.shots, spread=True)

    def check_cost(self) -> Cost:
        return self._cost(*self._sizes[1])

    def costs(self) -> tuple[Cost, Cost, Cost]:
        total = self._cost(*self._sizes[0]).plus(self.check_cost())
        return total, total, total

    def run(self, allowance: float = math.inf) -> None:
        if self.costs()[0].shots > allowance:
            return
        model, readout = self.state.notes.get(("shadows", id(self.study)), self._learn)
        name = self.options.extrapolator if isinstance(self.options.extrapolator, str) else "auto"
        self.adopt(model, self.hold_out(self.rng("check")), name, readout)
        self.study.finished_at = 0.0  # its size does not depend on the precision

    def _learn(self) -> tuple[KernelModel, np.ndarray]:
        rng, (points, bases, shots) = self.rng("training"), self._sizes[0]
        inputs = [rng.uniform(-np.pi, np.pi, (points, len(ties))) for _, ties in self._untied]
        shadows, readout = self._shadows("untied", [c for c, _ in self._untied], inputs, bases, shots, rng)
        ties = [ties for _, ties in self._untied]
        return KernelModel(inputs, ties, shadows, self.options.surrogate.truncation), readout

    def hold_out(self, rng: np.random.Generator) -> HeldOutShadows:
        count, bases, shots = self._sizes[1]
        points, circuits = self.draw(count, rng), self.state.ready.circuits
        return HeldOutShadows(points, self._shadows("tied", circuits, [points] * len(circuits), bases, shots, rng)[0])

    def _shadows(
        self,
        kind: str,
        circuits: Sequence[QuantumCircuit],
        inputs: Sequence[np.ndarray],
        bases: int,
        shots: int,
        rng: np.random.Generator,
    ) -> tuple[Shadows, np.ndarray]:
        family = self.state.ready
        levels, points, qubits = len(circuits), len(inputs[0]), len(family.layout)
        choices = rng.integers(3, size=(points, bases, qubits), dtype=np.uint8)
        distinct, which = np.unique(choices.reshape(-1, qubits), axis=0, return_inverse=True)
        settings = [make_term("".join("XYZ"[axis] for axis in row), range(qubits)) for row in distinct]
        runs = [
            Run(level, group, inputs[level][i // bases])
            for i, group in enumerate(which.ravel().tolist())
            for level in range(levels)
        ]
        groups = [Group(setting, (setting,)) for setting in settings]
        name = f"{family.key} {kind}"
        request = Request(name, circuits, family.layout, groups, runs, shots, self.shots, "bits", spread=True)
        records, readout = self.meter.run(request)
        bits = np.array([record["bits"] for record in records]).reshape(points, bases, levels, -1, qubits)
        signs = np.tile([[1.0], [-1.0]], qubits)
        if self.meter.device.calibrates:
            signs = self.meter.calibration.signs(family.layout)
        return Shadows(np.array([choices] * levels), bits.transpose(2, 0, 1, 3, 4).copy(), signs), readout
