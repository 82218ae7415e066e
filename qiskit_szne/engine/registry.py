"""The families that an estimator has met, each prepared once for its device."""

from __future__ import annotations

import threading
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from itertools import islice
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ..cache import Cache
from ..circuits.boxing import active_qubits
from ..circuits.error_budget import ErrorBudget
from ..circuits.expansion import NeedsValues
from ..circuits.fingerprint import Fingerprint, any_angle_key, fingerprint
from ..circuits.folded import Amplification, FoldedCircuit, method_for
from ..circuits.folding_warnings import warn_of_ineffective_folding
from ..circuits.keeping_noise import warn_of_missing_noise
from ..circuits.layers import Layers
from ..circuits.native_gates import NativeGates
from ..circuits.outline import Outline, Skeleton
from ..circuits.padding import without_padding
from ..circuits.preparation import Prepared, from_record, needs_any_angle, prepare, renamed, to_record
from ..devices.base import Device
from ..errors import NoDeviceError, warn
from ..extrapolation.factories import check_extrapolator
from ..options import SurrogateOptions
from ..policy.family import Family, Preparation
from ..policy.given import take_given
from ..policy.series import series_of
from ..seeding import derive_seed, digest
from ..shots.mitigation import Mitigation
from ..shots.references import References
from ..shots.samples import MOST_ENTRIES, Provenance
from ..shots.table import GIVEN, MOST_ROWS
from ..storage.store import Store
from ..surrogates.analysis import Analysis

MAX_FAMILIES = 128
"""Beyond this many families the least recently used go: those with nothing learnt first, and never a trained one
or one that the user's measurements are in."""
_RELATIVES = 4
"""A new family is compared with this many of the latest, since its forerunner, or a sibling, is among them."""
_SAME_FACTORS = 0.01
"""Noise factors count as the given ones within this share. That moves an extrapolation by less than 1% of its reach."""
SETTINGS_KEPT = 16
"""What was learnt is kept for this many earlier settings, which covers a usual sweep of a simulator's noise."""


class Registry:
    """The index of families by circuit. It is used on callers' threads, so that bad input is refused at once."""

    def __init__(self, options: SurrogateOptions, store: Store | None, seed: int) -> None:
        self.options, self.store, self.seed = options, store, seed
        self.device: Device | None = None
        self.families: dict[str, Family] = {}
        self.retired: dict[str, Family] = {}
        """The families that have gone, oldest first, each with no more than its log of results."""
        self.lock = threading.RLock()
        self._set_aside: Cache[dict[str, Family]] = Cache(SETTINGS_KEPT)

    def all(self) -> list[Family]:
        with self.lock:
            return list(self.families.values())

    def find(self, circuit: QuantumCircuit, *, inferred: bool = False) -> tuple[Family, list[int]]:
        """Return the circuit's family, and where each of the family's parameters stands in ``circuit.parameters``.

        The circuit is ``inferred`` if parameter recovery made it from bound ones.
        """
        mark = fingerprint(circuit)
        with self.lock:
            any_angle = self._takes_any_angle(circuit, mark.key)
            mark = replace(mark, key=any_angle_key(mark.key)) if any_angle else mark
            family = self.families.get(mark.key) or self.retired.get(mark.key)
            if self.device is not None and (family is None or family.preparation.circuit is None):
                outline = (family and family.outline) or self._outline(circuit, mark, inferred)
                # Whatever the ties turn out to be, the same bound circuits get the same qubits and folds.
                seed = derive_seed(self.seed, "family", outline.key if outline and inferred else mark.key)
                layers = (family and family.layers) or self._layers(circuit, mark)
                seed, qubits = family.seed if family else seed, self._qubits_of_series(layers)
                family = self._prepare(circuit, mark, family, self.device, any_angle, seed, qubits)
                family.outline = outline
                family.layers = layers and replace(layers, load=max(family.circuit.entanglers, 1) / layers.depth)
            if family is None:
                raise NoDeviceError(
                    f"This circuit is none of the {len(self.families) + len(self.retired)} in the loaded model, and "
                    "there is no device to measure it on. "
                    "Pass a mode to SurrogateEstimator.load, or set `estimator.mode`."
                )
            family.preparation.order = mark.order
            self._keep(family)
        return family, mark.order

    def alone(self, circuit: QuantumCircuit) -> Family | None:
        """Return the family that a bound circuit has to itself, if there is one."""
        key = fingerprint(circuit).key
        return self.families.get(key) or self.retired.get(key)

    def _keep(self, family: Family) -> None:
        self.families.pop(family.key, None)
        self.retired.pop(family.key, None)
        self.families[family.key] = family
        if len(self.families) > MAX_FAMILIES and self.device is not None:
            idle = [
                each for each in self.families.values() if not (each.training.runs or each.is_given or each is family)
            ]
            if idle:
                self.retire(min(idle, key=lambda other: other.has_learnt))

    def retire(self, family: Family) -> None:
        """Drop the family but for its log, to which a call that is under way may still add."""
        self.families.pop(family.key, None)
        self.retired[family.key] = family.only_log()
        if not len(self.retired) % MAX_FAMILIES:  # The latest stay, as far as their figures fit into one large array.
            keys = list(reversed(self.retired))
            sizes = np.cumsum([sum(call.figures.size for call in self.retired[key].log.calls) for key in keys])
            for key in keys[min((sizes <= MOST_ENTRIES).sum(), MOST_ROWS) :]:
                del self.retired[key]

    def skeleton(self, circuit: QuantumCircuit) -> Skeleton:
        return Skeleton.of(circuit, self.device.gates.knows if self.device else lambda operation: False)

    def _outline(self, circuit: QuantumCircuit, mark: Fingerprint, inferred: bool) -> Outline | None:
        """Return the outline by which this circuit is recognised once it is bound, or None if it has none."""
        if not mark.order or self.options.strategy == "zne":
            return None
        skeleton = self.skeleton(circuit)
        angles = Skeleton.of(
            renamed(skeleton.circuit, list(circuit.parameters), mark.order), lambda operation: True
        ).angles
        outline = Outline.of(skeleton.key, angles, inferred)
        return outline if outline and len(outline.parameters) == len(mark.order) else None

    def _layers(self, circuit: QuantumCircuit, mark: Fingerprint) -> Layers | None:
        """Return the circuit's layers, or None where no series is modelled."""
        if self.options.strategy != "auto":
            return None
        # An angle may not be defined at the trial values, or a gate only once it is bound.
        with suppress(TypeError, ValueError, RuntimeError, ZeroDivisionError, NeedsValues):
            flat = circuit if circuit.layout else self.skeleton(circuit).circuit
            flat = flat.decompose("PauliEvolution") if "PauliEvolution" in flat.count_ops() else flat
            return Layers.of(circuit, flat, mark.order)
        return None

    def _qubits_of_series(self, layers: Layers | None) -> tuple[int, ...] | None:
        """Return the qubits that another depth of the series starts on, if this library has placed one."""
        for other in reversed(self.families.values()) if layers and layers.qubits is None else ():
            if layers and other.layers and other.layers.key == layers.key and other.preparation.circuit is not None:
                return other.circuit.prepared.start
        return None

    def series(self, family: Family) -> list[Family]:
        """Return the families that repeat the same layers as this one, itself among them."""
        if (layers := family.layers) is None:
            return []
        alike = [each for each in self.all() if each.layers and each.layers.key == layers.key and each is not family]
        return series_of(family, [family, *reversed(alike)])

    def outlined(self, key: str) -> list[tuple[Family, Outline]]:
        """Return the families with this skeleton: trained ones first, then the user's own, then the latest."""
        families = [*(self.retired.values() if self.device is None else ()), *self.all()]
        found = [(each, each.outline) for each in reversed(families) if each.outline and each.outline.key == key]
        return sorted(found, key=lambda pair: (not pair[0].training.surrogates, pair[1].inferred))

    def revive(self, family: Family, skeleton: Skeleton) -> Family:
        """Prepare and keep a family that was found by its outline, as :meth:`find` does for a circuit's."""
        if self.device is not None and family.preparation.circuit is None and family.outline is not None:
            circuit, order = (
                skeleton.with_angles(family.outline.angles, family.num_parameters),
                family.preparation.order,
            )
            mark = Fingerprint(family.key, list(range(family.num_parameters)))
            self._prepare(circuit, mark, family, self.device, needs_any_angle(circuit, self.device.gates), family.seed)
            family.preparation.order = order or mark.order
        self._keep(family)
        return family

    def relatives(self, family: Family) -> list[Family]:
        """Return the latest other families to learn from; none for conventional ZNE or once ``family`` can predict."""
        if self.options.strategy == "zne" or not family.is_young:
            return []
        with self.lock:
            return list(islice((each for each in reversed(self.families.values()) if each is not family), _RELATIVES))

    @property
    def has_released_store(self) -> bool:
        return self.store is not None and "0.1.0" in self.store.earlier_releases

    @property
    def resumes_release(self) -> bool:
        """Whether this is conventional ZNE on a 0.1.0 store, which replays only with 0.1.0's circuits and weights."""
        return self.options.strategy == "zne" and self.has_released_store

    def _takes_any_angle(self, circuit: QuantumCircuit, key: str) -> bool:
        """Return whether the circuit must suit any ``rzz`` angle, which makes it a family of its own."""
        if circuit.layout is not None or self.resumes_release:
            return False
        if self.device is None:
            return any_angle_key(key) in self.families or any_angle_key(key) in self.retired
        if (family := self.families.get(key)) and (family.preparation.amplification.released or family.is_given):
            return False
        return needs_any_angle(circuit, self.device.gates)

    def _prepare(
        self,
        circuit: QuantumCircuit,
        mark: Fingerprint,
        family: Family | None,
        device: Device,
        any_angle: bool,
        seed: int,
        qubits: tuple[int, ...] | None = None,
    ) -> Family:
        given = [batch for batch in family.table.batches if batch.purpose == GIVEN] if family else []
        prepared, record = self._transpiled(circuit, mark, family, device, seed, any_angle, qubits)
        if device.gates.layer_twirling and device.gates.has_topology:
            prepared = replace(prepared, circuit=without_padding(prepared.circuit, device.gates.target))
        device.check_amplifiable(prepared.circuit)
        gates = self._as_first_listed(prepared, device, digest(device.signature, seed, mark.key))
        amplification = self._amplification(prepared, gates, family, device)
        folded = FoldedCircuit(prepared, gates, amplification, seed, sampled=device.gives_bits)
        foldable = folded.factors[0] < folded.factors[-1]
        if len(folded.factors) > 1:
            warn_of_ineffective_folding(prepared.tape, device.gates, amplification.method, foldable)
        elif device.may_mitigate:
            folded.mitigation = Mitigation()
        warn_of_missing_noise(circuit, prepared.circuit, device.gates)
        if foldable:
            check_extrapolator(self.options.extrapolator, folded.factors.tolist())
        preparation = Preparation(folded.factors, amplification, record, folded)
        if family is None:
            return Family(mark.key, len(mark.order), seed, preparation)
        if family.training.runs and list(family.factors) != list(folded.factors):
            raise ValueError(
                f"A model holds for the noise factors it was trained at, {family.factors.tolist()}, but this "
                f"device folds the circuit to {folded.factors.tolist()}. Train a new estimator for it."
            )
        if given and not np.allclose(folded.factors, family.factors, rtol=_SAME_FACTORS):
            family.table.batches = family.table.batches or given
            raise ValueError(
                f"The measurements were given at the noise factors {family.factors.tolist()}, but this device folds "
                f"the circuit to {folded.factors.round(3).tolist()}. Pass the factors that they really had, or no mode."
            )
        family.preparation = preparation
        if given and not family.is_given:  # They hold for the circuit however it is transpiled.
            take_given(family, given)
        return family

    def _as_first_listed(self, prepared: Prepared, device: Device, name: str) -> NativeGates:
        """Return the device's gates, with the errors that it listed when the store first met this circuit.

        They decide noise factors and shots, so a rerun after a calibration would otherwise ask for other jobs.
        """
        gates = device.gates
        if self.store is None or gates.errors is None or not device.remote:
            return gates
        listing = gates.errors.listing(active_qubits(prepared.tape).union(prepared.layout))
        return replace(gates, errors=gates.errors.as_in(self.store.settle(f"errors {name}", listing)))

    def _amplification(
        self, prepared: Prepared, gates: NativeGates, family: Family | None, device: Device
    ) -> Amplification:
        """Return how to fold and twirl. A family that has learnt keeps its way, as its data holds for no other."""
        only_given = family is not None and family.is_given and family.provenance is None
        if family is not None and (family.has_learnt or family.decay.rows) and not only_given:
            return family.preparation.amplification
        twirled = self.options.twirling
        if twirled is None:
            twirled = device.gives_bits and device.twirls_by_default(ErrorBudget(prepared, gates))
        factors, method = tuple(self.options.noise_factors), method_for(prepared.tape, device.gates, self.options)
        return Amplification(factors, method, self.resumes_release, False, twirled)

    def _transpiled(
        self,
        circuit: QuantumCircuit,
        mark: Fingerprint,
        family: Family | None,
        device: Device,
        seed: int,
        any_angle: bool,
        qubits: tuple[int, ...] | None,
    ) -> tuple[Prepared, dict[str, Any] | None]:
        """Return the circuit of earlier data if the device can run it, or else a new one, and the circuit's record."""
        name = f"circuit {digest(device.signature, seed, mark.key)}" if self.store else ""

        def revived(record: dict[str, Any] | None) -> Prepared | None:
            prepared = None if record is None else from_record(record, len(mark.order))
            return prepared if prepared and device.gates.first_unsupported(prepared.circuit) is None else None

        record = (family.preparation.record if family else None) or (self.store.fact(name) if self.store else None)
        if (prepared := revived(record)) is not None:
            return prepared, record
        # Data and noise maps refer to qubits. Earlier releases left a native circuit on its own, and kept no record.
        stayed = self.store and self.store.earlier_releases and device.gates.first_unsupported(circuit) is None
        place = not (stayed or device.has_noise_maps or (family and (family.provenance or family.training.runs)))
        prepared = prepare(circuit, mark.order, device.gates, seed, any_angle=any_angle, place=place, qubits=qubits)
        if family is not None and prepared.transpiled:  # its angles may come out in another order
            family.forget_recent()
            family.analysis = Analysis()
        record = to_record(prepared) if prepared.transpiled else None
        if record and self.store and revived(kept := self.store.settle(name, record)):
            record = kept  # another process may have come first
        # The circuit is rebuilt from its record even now, so that a restart or loaded model runs identical expressions.
        return replace(revived(record) or prepared, start=prepared.start), record

    def switch(self, device: Device, keep: str | None) -> bool:
        """Use ``device``, which is the present one with other settings, and only what was learnt under those.

        The family ``keep`` is carried over, to be validated. Returns whether anything learnt was set aside.
        """
        with self.lock:
            old, families, self.device = self.device, self.families, device
            for family in families.values():
                family.preparation.circuit = None
            if old is None or old.signature == device.signature:
                return False
            self.families = self._set_aside.pop(device.signature, {})
            if keep in families and not (keep in self.families and self.families[keep].training.runs):
                self.families[keep] = family = families.pop(keep)
                family.forget_recent()
                family.training.notes.clear()
                family.references.work = family.references.sent = 0
            if learnt := {key: family for key, family in families.items() if family.has_learnt}:
                self._set_aside.get(old.signature, lambda: learnt)
            return not all(family.is_young for family in learnt.values())

    def attach(self, device: Device) -> None:
        """Use ``device`` from now on, and warn if what was learnt came from another, or an older calibration."""
        with self.lock:
            families = self.families.values()
            origins = {surrogate.provenance for family in families for surrogate in family.training.surrogates}
            origins |= {origin for family in families if (origin := family.provenance)}
            now = device.provenance() if origins else None
            for family in families:
                if self.device is None or self.device.signature != device.signature:
                    family.preparation.circuit = None
                    family.training.notes.clear()
                    family.training.refusal = ""
                moved = now and family.provenance and family.provenance.signature != now.signature
                if moved or (self.device and self.device.signature != device.signature and not family.has_learnt):
                    family.forget_recent()
                    family.references = References(
                        family.references.rounds * bool(family.training.runs), family.references.slots
                    )
                    family.marks = family.marks if family.training.runs else {}
            self.device = device
        for message in sorted({_mismatch(origin, now) for origin in origins if now} - {""}):
            warn(f"{message} Check it with estimator.validate(circuit).")


def _mismatch(then: Provenance, now: Provenance) -> str:
    if then.backend != now.backend:
        return f"The model was trained on backend '{then.backend}', but is now used with '{now.backend}'."
    if then.calibrated_at is not None and (now.calibrated_at or 0) > then.calibrated_at:
        dates = [
            f"{datetime.fromtimestamp(t or 0, UTC):%Y-%m-%d %H:%M} UTC" for t in (now.calibrated_at, then.calibrated_at)
        ]
        return f"Backend '{now.backend}' has a newer calibration ({dates[0]}) than the model ({dates[1]})."
    if then.signature != now.signature:
        return f"The model was trained on a backend '{then.backend}' with other noise or other settings."
    return ""
