"""A family's local surrogates. The route of that name owns them."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ..circuits.folded import FoldedCircuit
from ..paulis import Observable
from ..shots.samples import Provenance
from ..surrogates.drift import SpotChecks
from ..surrogates.features import Angle
from ..surrogates.local import LocalSurrogate

MAX_OBSERVABLES = 64
"""Each has a forecast of its own at every point, so with many more, measuring is quicker."""
_CONE_WORK = 300_000
"""Terms × rotations whose light cones can be listed in about a second."""
_LEAST_REACH = 0.01
"""Noise lets an angle outside every cone act a little, so the kernel leaves none out altogether."""


@dataclass
class LocalSurrogates:
    """What is known near the points measured lately.

    Attributes:
        angles: The gate angles that they refer to, if all are affine.
        by_observable: Least recently used first.
        readout: Variances of the readout calibration behind them.
        provenance: The device behind them.
    """

    angles: list[Angle] | None = None
    by_observable: dict[str, LocalSurrogate] = field(default_factory=dict)
    readout: np.ndarray | None = None
    provenance: Provenance | None = None
    checks: SpotChecks = field(default_factory=SpotChecks)

    @property
    def can_forecast(self) -> bool:
        return any(surrogate.can_forecast for surrogate in self.by_observable.values())

    def find(self, observable: Observable, circuit: FoldedCircuit | None) -> LocalSurrogate | None:
        """The observable's surrogate; a new one if there is a circuit to shape it by."""
        known = self.by_observable.pop(observable.key, None)
        if known is None and circuit is not None:
            known = _new_surrogate(circuit, observable)
        if known is not None:
            self.by_observable[observable.key] = known
        if len(self.by_observable) > MAX_OBSERVABLES:
            del self.by_observable[next(iter(self.by_observable))]
        return known

    def clear(self) -> None:
        self.by_observable, self.angles, self.provenance = {}, None, None


def _new_surrogate(circuit: FoldedCircuit, observable: Observable) -> LocalSurrogate:
    """Its kernel weighs each angle by how much of the observable it can reach."""
    form, coeffs = circuit.form, observable.coeffs
    everything = Counter(rotation.angle for rotation in form.rotations if rotation.angle is not None)
    mean, most = np.zeros((2, len(form.angles)))
    # Cones of a large circuit are slow to list; one too wide only costs shots.
    small = len(coeffs) * len(form.rotations) <= _CONE_WORK or len(form.rotations) <= 4 * len(circuit.layout)
    for term, share in zip(observable.terms, coeffs**2 / (coeffs @ coeffs), strict=True):
        cone = circuit.cone(term) if small else None
        counts = everything if cone is None else cone.counts
        numbers, values = list(counts), np.array(list(counts.values()))
        mean[numbers] += share * values
        most[numbers] = np.maximum(most[numbers], values)
    most = np.maximum(most, 1)
    return LocalSurrogate(np.maximum(0.5 * mean / most, _LEAST_REACH), most.astype(int))
