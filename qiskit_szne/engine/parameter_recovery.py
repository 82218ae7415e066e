"""Parameter recovery: treating circuits that were bound before the call as points of a family with parameters."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ..cache import Cache
from ..circuits.expansion import NeedsValues
from ..circuits.outline import Outline, Skeleton
from ..circuits.preparation import needs_any_angle
from ..circuits.ties import Ties
from ..policy.family import Family
from .registry import MAX_FAMILIES, Registry

_EAGER = 64
"""Up to this many circuits, each is searched for further ties. Later searches wait until the count has doubled."""


class Recovered(NamedTuple):
    """A circuit's family and its point there. ``before`` is the family that this one takes over from."""

    family: Family
    point: np.ndarray
    before: Family | None = None


class ParameterRecovery:
    """The matcher of bound circuits to families that have the same gates and, at some point, the same angles."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._ties: Cache[Ties] = Cache(MAX_FAMILIES)

    def recover(self, circuits: Mapping[int, QuantumCircuit]) -> dict[int, Recovered]:
        """Return the family and point of a call's bound circuits. Those that are left out are families of their own."""
        alike: dict[str, dict[int, Skeleton]] = defaultdict(dict)
        has_given = any(family.is_given and not family.num_parameters for family in self._registry.all())
        for name, circuit in circuits.items():
            if has_given and (own := self._registry.alone(circuit)) and own.is_given:
                continue
            if (skeleton := self._registry.skeleton(circuit)).angles:
                alike[skeleton.key][name] = skeleton
        with self._registry.lock:
            found = {name: each for key, some in alike.items() for name, each in self._recover(key, some).items()}
            return self._as_logged(circuits, alike, found) if self._registry.device is None else found

    def _as_logged(
        self,
        circuits: Mapping[int, QuantumCircuit],
        alike: Mapping[str, dict[int, Skeleton]],
        found: dict[int, Recovered],
    ) -> dict[int, Recovered]:
        """Give each circuit to the family that answered it last. That may be its own, or one since replaced."""
        registry, nowhere = self._registry, np.zeros(0)
        for key, skeletons in alike.items():
            names = [name for name in skeletons if name in found]
            own = [registry.alone(circuits[name]) for name in names]
            times = [-math.inf if family is None else family.log.latest(nowhere) for family in own]
            best: list[Recovered | None] = [
                None if t > -math.inf else found[n] for n, t in zip(names, times, strict=True)
            ]
            for family, outline in registry.outlined(key) if names else ():
                points, fits = outline.locate(np.array([skeletons[name].angles for name in names], dtype=float))
                for i in np.flatnonzero(fits):
                    if (time := family.log.latest(points[i])) > times[i]:
                        best[i], times[i] = Recovered(family, points[i]), time
            found = {name: each for name, each in (found | dict(zip(names, best, strict=True))).items() if each}
        return found

    def _recover(self, key: str, skeletons: dict[int, Skeleton]) -> dict[int, Recovered]:
        names, skeleton = np.array(list(skeletons)), next(iter(skeletons.values()))
        values = np.array([each.angles for each in skeletons.values()], dtype=complex)
        if values.imag.any() or not np.isfinite(angles := values.real).all():
            return {}  # the user hears of it when the circuit is read as it is
        found, current = dict[int, Recovered](), None
        for family, outline in self._registry.outlined(key):
            if (
                outline.inferred
                and not (family.training.surrogates or family.is_given)
                and self._registry.device is not None
            ):
                current = current or family
                continue
            points, fits = outline.locate(angles)
            if fits.any():
                self._registry.revive(family, skeleton)
                found |= {
                    name: Recovered(family, point)
                    for name, point in zip(names[fits].tolist(), points[fits], strict=True)
                }
                names, angles = names[~fits], angles[~fits]
        if not len(names) or self._registry.device is None:
            return found
        joined = self._inferred(skeleton, angles, current)
        if joined is not None and joined.outline is not None:
            before, (points, fits) = None if joined is current else current, joined.outline.locate(angles)
            pairs = zip(names[fits].tolist(), points[fits], strict=True)
            found |= {name: Recovered(joined, point, before) for name, point in pairs}
        return found

    def _inferred(self, skeleton: Skeleton, angles: np.ndarray, current: Family | None) -> Family | None:
        """Return ``current`` while it fits these circuits with no parameter too many; else a new family, or None."""
        ties = self._ties.get(skeleton.key, partial(Ties, angles[0]))
        seen = ties.count
        for row in angles:
            ties.see(row)
        holds = current is not None and current.outline is not None and current.outline.locate(angles)[1].all()
        outline = None
        if ties.count > 1 and (not holds or seen < _EAGER or seen.bit_length() < ties.count.bit_length()):
            tries = (Outline(skeleton.key, ties.angles(tied=tied), True) for tied in (True, False))
            outline = next((each for each in tries if each.locate(angles)[1].all()), None)
        tighter = current is not None and outline is not None and len(outline.parameters) < current.num_parameters
        if holds and current is not None and (current.training.runs or not tighter):
            return self._registry.revive(current, skeleton)
        return None if outline is None else self._adopt(skeleton, outline, current)

    def _adopt(self, skeleton: Skeleton, outline: Outline, current: Family | None) -> Family | None:
        registry = self._registry
        circuit = skeleton.with_angles(outline.angles, len(outline.parameters))
        gates = registry.device and registry.device.gates
        if gates and needs_any_angle(circuit, gates) and not needs_any_angle(skeleton.circuit, gates):
            return None  # with parameters it would take more gates than it does as it is
        try:
            family, _ = registry.find(circuit, inferred=True)
        except (NeedsValues, ValueError):  # it may still run as it is, and if not, the user hears why then
            return None
        if current is not None and current is not family:
            registry.retire(current)
        return family
