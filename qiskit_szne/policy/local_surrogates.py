"""A family's local surrogates, one for each observable. The route in ``following.py`` feeds and reads them."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ..circuits.folded import FoldedCircuit
from ..paulis import Observable
from ..shots.samples import Provenance, Samples
from ..surrogates.features import Angle
from ..surrogates.memory import Memory
from ..surrogates.spot_checks import SpotChecks
from ..surrogates.trail import Trail

MAX_OBSERVABLES = 64
"""A family follows at most this many observables, and shares out shots for as many. More are quicker to measure."""
_CONE_WORK = 300_000
"""Light cones are listed up to this product of terms and rotations, which takes about a second."""
_LEAST_REACH = 0.01
"""Every angle has at least this weight in the kernel, as noise lets one outside every light cone act a little."""


@dataclass
class LocalSurrogates:
    """A family's local surrogates, which hold what is known near the points measured lately.

    Attributes:
        angles: The gate angles that the surrogates refer to, if all are affine.
        by_observable: The surrogates by their observable's key, least recently used first.
        readout: Variances of the readout calibration behind their data.
        provenance: The device that their data came from.
        recalled: The shots and the point of each sample that was taken from an earlier release's store.
        trail: The points that the caller has asked for lately.
    """

    angles: list[Angle] | None = None
    by_observable: dict[str, Memory] = field(default_factory=dict)
    readout: np.ndarray | None = None
    provenance: Provenance | None = None
    recalled: set[tuple[int, bytes]] = field(default_factory=set)
    checks: SpotChecks = field(default_factory=SpotChecks)
    trail: Trail = field(default_factory=Trail)

    @property
    def can_forecast(self) -> bool:
        return any(surrogate.can_forecast for surrogate in self.by_observable.values())

    def find(self, observable: Observable, circuit: FoldedCircuit | None, parameters: int) -> Memory | None:
        """Return the observable's surrogate, making one from ``circuit`` if needed; None if there is neither."""
        known = self.by_observable.pop(observable.key, None)
        if known is None and circuit is not None:
            known = _new_surrogate(circuit, observable, parameters)
        if known is not None:
            self.by_observable[observable.key] = known
        if len(self.by_observable) > MAX_OBSERVABLES:
            del self.by_observable[next(iter(self.by_observable))]
        return known

    def clear(self) -> None:
        self.by_observable, self.angles, self.provenance = {}, None, None


def _new_surrogate(circuit: FoldedCircuit, observable: Observable, parameters: int) -> Memory:
    """Return an empty surrogate whose kernel weighs each angle by how much of the observable it can reach."""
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
    samples = Samples.empty(parameters, len(circuit.factors), len(coeffs))
    return Memory(np.maximum(0.5 * mean / most, _LEAST_REACH), most.astype(int), samples, np.zeros((0, len(most))))
