"""What measuring would cost, before there is a plan."""

from __future__ import annotations

import numpy as np

from ..cache import Cache
from ..circuits.folded import FoldedCircuit
from ..devices.base import Provenance
from ..paulis import Term, group_terms, measured_qubits
from .ledger import Cost
from .needs import circuits_per_basis
from .readout import calibration_shots
from .runner import Runner
from .splitting import estimate_cost


class Prices:
    """All that routes and trainers may know of a device: its prices, its name and whether it is open."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self._device = runner, runner.device
        self._costs: Cache[Cost] = Cache(256)
        self.require = runner.require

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

    def provenance(self) -> Provenance:
        return self._device.provenance()

    def circuits(self, terms: tuple[Term, ...], repeats: int | np.ndarray = 1) -> int:
        """How many circuits measure ``terms`` so many times; ``repeats`` may differ from basis to basis."""
        return int((circuits_per_basis(self._device, terms) * repeats).sum())

    def cost(self, circuits: int, levels: int, shots: int, reference_shots: int, *, spread: bool = False) -> Cost:
        """What circuits, in sets of ``levels``, would take once the readout is calibrated."""
        arguments = (self._runner.dispatcher.job_limit, circuits, levels, shots, reference_shots, spread)
        return self._costs.get(
            (*arguments, self._device.price_changes), lambda: estimate_cost(self._device, *arguments)
        )

    def calibration(self, circuit: FoldedCircuit, terms: tuple[Term, ...], shots: int, *, anew: bool = False) -> Cost:
        """What it takes to calibrate the readout for ``terms``, at the precision that ``shots`` stand for."""
        qubits = [circuit.layout[q] for q in measured_qubits(group_terms(terms))]
        if not self._device.calibrates or not (anew or self._runner.calibration.lacks(qubits, shots)):
            return Cost()
        return self.cost(2, 2, calibration_shots(shots), shots)
