"""The families that an estimator has met, each prepared once for its device."""

from __future__ import annotations

import threading
import warnings
from datetime import UTC, datetime
from typing import Any

from qiskit import QuantumCircuit

from ..cache import Cache
from ..circuits.family import Family
from ..circuits.fingerprint import fingerprint
from ..circuits.keeping_noise import warn_of_missing_noise
from ..circuits.preparation import Prepared, from_record, prepare, to_record
from ..devices.base import Device, Provenance
from ..errors import NoDeviceError, SurrogateWarning
from ..extrapolation import check_extrapolator
from ..options import SurrogateOptions
from ..seeding import derive_seed, digest
from ..storage.store import Store
from .state import FamilyState

MAX_FAMILIES = 128
"""Beyond it the least recently used are dropped, those with nothing learnt first, and never a trained one."""
_SETTINGS_KEPT = 16
"""How many earlier settings of a simulator keep what was learnt under them: a usual sweep of the noise."""


class Registry:
    """Finds a circuit's family. It is used on callers' threads, so that bad input is refused at once."""

    def __init__(self, options: SurrogateOptions, store: Store | None, seed: int) -> None:
        self.options, self.store, self.seed = options, store, seed
        self.device: Device | None = None
        self.states: dict[str, FamilyState] = {}
        self.lock = threading.RLock()
        self._set_aside: Cache[dict[str, FamilyState]] = Cache(_SETTINGS_KEPT)

    def find(self, circuit: QuantumCircuit) -> tuple[FamilyState, list[int]]:
        """The family, and where each of its parameters stands in ``circuit.parameters``."""
        mark = fingerprint(circuit)
        with self.lock:
            state = self.states.get(mark.key)
            if self.device is not None and (state is None or state.family is None):
                state = self._prepare(circuit, mark.key, mark.order, state, self.device)
            if state is None:
                raise NoDeviceError(
                    f"This circuit is none of the {len(self.states)} in the loaded model, and there is no device "
                    "to measure it on. Pass a mode to SurrogateEstimator.load."
                )
            self.states.pop(mark.key, None)
            self.states[mark.key], state.order = state, mark.order
            if len(self.states) > MAX_FAMILIES:
                idle = [other for other in self.states.values() if not other.studies and other is not state]
                if idle:
                    del self.states[min(idle, key=lambda other: bool(other.tracks)).key]
        return state, mark.order

    def _prepare(
        self, circuit: QuantumCircuit, key: str, order: list[int], state: FamilyState | None, device: Device
    ) -> FamilyState:
        seed = derive_seed(self.seed, "family", key) if state is None else state.seed
        name = f"circuit {digest(device.signature, seed, key)}" if self.store else ""

        def revived(record: dict[str, Any] | None) -> Prepared | None:
            prepared = None if record is None else from_record(record, len(order))
            return prepared if prepared and device.gates.first_unsupported(prepared.circuit) is None else None

        record = (state.record if state else None) or (self.store.fact(name) if self.store else None)
        if (prepared := revived(record)) is None:
            prepared = prepare(circuit, order, device.gates, seed)
            if state is not None and prepared.transpiled:  # its angles may come out in another order
                state.forget_path()
            record = to_record(prepared) if prepared.transpiled else None
            if record and self.store and revived(kept := self.store.settle(name, record)):
                record = kept  # another process may have come first
            # From the record even now, so that a restart or a loaded model runs identical expressions.
            prepared = revived(record) or prepared
        family = Family(prepared, device.gates, self.options.noise_factors, self.options.folding.method, seed)
        warn_of_missing_noise(circuit, prepared.circuit, device.gates)
        if family.factors[0] < family.factors[-1]:
            check_extrapolator(self.options.extrapolator, family.factors.tolist())
        if state is None:
            state = FamilyState(key, len(order), seed, family.factors)
        elif state.studies and list(state.factors) != list(family.factors):
            raise ValueError(
                f"A model holds for the noise factors it was trained at, {state.factors.tolist()}, but this "
                f"device folds the circuit to {family.factors.tolist()}. Train a new estimator for it."
            )
        state.family, state.factors, state.record = family, family.factors, record
        return state

    def switch(self, device: Device, keep: str | None) -> bool:
        """Use ``device``, which is the present one with other settings, and only what was learnt under those.

        The family ``keep`` is carried over, to be validated. Returns whether anything learnt was set aside.
        """
        with self.lock:
            old, states, self.device = self.device, self.states, device
            for state in states.values():
                state.family = None
            if old is None or old.signature == device.signature:
                return False
            self.states = self._set_aside.pop(device.signature, {})
            if keep in states and not (keep in self.states and self.states[keep].studies):
                self.states[keep] = state = states.pop(keep)
                state.forget_path()
                state.notes.clear()
            if learnt := {key: state for key, state in states.items() if state.studies or state.tracks}:
                self._set_aside.get(old.signature, lambda: learnt)
            return any(state.studies or state.answers_locally for state in learnt.values())

    def attach(self, device: Device) -> None:
        """Use ``device`` from now on, and warn if what was learnt came from another, or an older calibration."""
        with self.lock:
            learnt = [state for state in self.states.values() if state.studies or state.provenance]
            now = device.provenance() if learnt else None
            origins = {trained.provenance for state in learnt for trained in state.surrogates}
            origins |= {state.provenance for state in learnt if state.provenance}
            for state in self.states.values():
                if self.device is None or self.device.signature != device.signature:
                    state.family = None
                    state.notes.clear()
                if now and state.provenance and state.provenance.signature != now.signature:
                    state.forget_path()
            self.device = device
        for message in sorted({_mismatch(origin, now) for origin in origins if now} - {""}):
            warnings.warn(f"{message} Check it with estimator.validate(circuit).", SurrogateWarning, stacklevel=4)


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
