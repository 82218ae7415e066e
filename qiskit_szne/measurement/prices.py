"""What measuring would cost, before there is a plan."""

from __future__ import annotations

import time

import numpy as np

from ..cache import Cache
from ..circuits.folded import FoldedCircuit
from ..devices.backends import calibration_time
from ..devices.base import Provenance
from ..paulis import Term, group_terms, measured_qubits
from .ledger import Cost
from .needs import circuits_per_basis
from .readout import calibration_shots
from .runner import Runner
from .splitting import estimate_cost

_QUICK = 0.02
"""Seconds. A backend that tells its calibration faster is asked at every call."""
_PATIENCE = 60.0
"""Seconds between questions otherwise. Devices are calibrated hourly at most."""


class Prices:
    """All that routes and trainers may know of a device: its prices, its name and whether it is open."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self._device = runner, runner.device
        self._costs: Cache[Cost] = Cache(256)
        self.require = runner.require
        self._asked_at = self._patience = 0.0
        self._calibrated_at: float | None = None

    @property
    def closed(self) -> bool:
        return self._device.closed

    @property
    def replays(self) -> bool:
        """Whether results may come from an earlier run, at no cost."""
        return self._runner.dispatcher.journal.may_hold_results

    @property
    def stores(self) -> bool:
        return self._runner.dispatcher.journal.store is not None

    def calibrated_at(self) -> float | None:
        """When the device was last calibrated. Asking is slow on a large or remote one, so that is done sparingly."""
        now = time.time()
        if not 0 <= now - self._asked_at < self._patience:
            started, backend = time.thread_time(), self._device.backend
            remote = self._device.service is not None
            self._calibrated_at = calibration_time(backend, refresh=remote)
            slow = remote or time.thread_time() - started > _QUICK
            self._asked_at, self._patience = now, _PATIENCE * slow
        return self._calibrated_at

    def provenance(self) -> Provenance:
        return self._device.provenance()

    def circuits(self, terms: tuple[Term, ...], repeats: int | np.ndarray = 1) -> int:
        """How many circuits measure ``terms`` so many times; ``repeats`` may differ from basis to basis."""
        return int((circuits_per_basis(self._device, terms) * repeats).sum())

    def cost(
        self,
        of: FoldedCircuit | None,
        circuits: int,
        levels: int,
        shots: int,
        reference_shots: int,
        *,
        spread: bool = False,
    ) -> Cost:
        """What circuits in sets of ``levels``, with the copies that ``of`` runs, would take without calibration."""
        copies = 1 if of is None else of.copies(shots, reference_shots)
        arguments = (self._runner.dispatcher.job_limit, circuits, levels, shots, reference_shots, spread, copies)
        return self._costs.get(
            (*arguments, self._device.price_changes), lambda: estimate_cost(self._device, *arguments)
        )

    def calibration(self, circuit: FoldedCircuit, terms: tuple[Term, ...], shots: int, *, anew: bool = False) -> Cost:
        """What it takes to calibrate the readout for ``terms``, at the precision that ``shots`` stand for."""
        qubits = [circuit.layout[q] for q in measured_qubits(group_terms(terms))]
        if not self._device.calibrates or not (anew or self._runner.calibration.lacks(qubits, shots)):
            return Cost()
        return self.cost(None, 2, 2, calibration_shots(shots), shots)
