"""Running measurement plans on a device, with the readout calibrated."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from ..devices.base import Device
from ..devices.requests import Record, Request
from ..devices.submitted import is_refusal
from ..worker import Pausable, Sequel, to_the_end
from .jobs import Dispatcher
from .ledger import Cost, check_call_size
from .needs import Outcome
from .packing import dry_run
from .plan import MeasurementPlan, Order
from .readout import LIFE, Calibration, calibration_request, calibration_shots, renewal_shots
from .splitting import Size
from .work import Ask, Rounds, Work

T = TypeVar("T")


def drive(runner: Runner | None, rounds: Rounds[T]) -> Pausable[T]:
    """Run the rounds to their end. After an error they are closed."""
    with closing(work := Work(rounds)):
        return (yield from work.advance(runner))


class Runner:
    """A device, and the readout calibration that is in force on it."""

    def __init__(self, device: Device, dispatcher: Dispatcher, calibration: Calibration) -> None:
        self.device, self.dispatcher, self.calibration = device, dispatcher, calibration
        self._calibrations_out = self._rounds_out = 0
        self._wait = 0.0
        """The seconds that the latest paid round took to come back."""

    def check_size(self, cost: Cost) -> None:
        if self.device.draws_shots:
            check_call_size(cost.shots)

    def is_refusal(self, error: Exception) -> bool:
        """Return whether ``error`` means that the device has turned down the circuits themselves."""
        return is_refusal(error, remote=self.device.remote)

    def run(self, ask: Ask) -> Pausable[list[Any]]:
        """Run one round and return the result of each need. Readout calibrations go in the same jobs."""
        plan, ledger = MeasurementPlan.of(ask.needs, self.device), self.dispatcher.ledger
        calibrations = plan.calibrations(
            self.device, self.calibration, spare=self._calibrations_out > 0 and not ask.only
        )
        orders = [*calibrations, *plan.orders]
        self.check_size(dry_run([Size.of(order.request) for order in orders], self.device, self.dispatcher.job_limit))
        parks = self.device.in_batch or (ask.only and self.device.service is not None)
        sequel = max(ask.sequel, *(need.sequel for need, _ in ask.needs)) if parks else Sequel.SURE
        started, jobs = time.time(), ledger.ran.jobs
        self._calibrations_out += len(calibrations)
        self._rounds_out += 1
        try:
            records = yield from self.dispatcher.run(
                self.device, orders, self, sequel, ask.accounts, together=parks and ask.only
            )
        finally:
            self._calibrations_out -= len(calibrations)
            self._rounds_out -= 1
        if self.device.remote and ledger.ran.jobs > jobs:
            self._wait = time.time() - started
        found, results = zip(plan.orders, records[len(calibrations) :], strict=True), []
        for (need, _), size in zip(ask.needs, plan.sizes, strict=True):
            outcomes = [self._outcome(order, own) for order, own in islice(found, size) if own is not None]
            results.append(need.result(self.device, outcomes) if len(outcomes) == size else None)
        return results

    def signs(self, order: Order) -> dict[int, np.ndarray] | None:
        if not self.device.calibrates or order.request.output == "noise":
            return None
        return dict(zip(order.request.qubits, self.calibration.signs(order.request.qubits).T, strict=True))

    def renewal_size(self, orders: Sequence[Order]) -> int:
        """Return the shots per circuit of a renewal, or 0 if the calibration will outlast a wait like the last."""
        work = [order for order in orders if not order.calibrates]
        coming = {qubit for order in orders if order.calibrates for qubit in order.request.qubits}
        qubits = [qubit for order in work for qubit in order.request.qubits if qubit not in coming]
        if not self.calibration.is_stale(qubits, time.time() + self._wait):
            return 0
        wait = LIFE if self._rounds_out > 1 else self._wait  # in a batch, each call that is out has one of its own
        shots = max(order.request.reference_shots for order in work)
        return renewal_shots(self.device, shots, wait, work[0].account.upkeep_limit - work[0].account.upkeep.charged)

    def renewal(self, orders: Sequence[Order], shots: int, name: str) -> Order:
        qubits = sorted({qubit for order in orders for qubit in order.request.qubits})
        finest = max((order.request for order in orders), key=lambda request: request.reference_shots)
        request, payer = calibration_request(self.device, qubits, finest, shots), orders[0].account
        return Order(replace(request, name=name), payer.upkeep, recalibrate=True, calibrates=True, renewal=True)

    def before_spending(self, orders: Sequence[Order], cost: Cost) -> None:
        """Learn the noise to inject. This waits until something must be paid for, so that a replay never needs it."""
        work = [order for order in orders if order.request.injected]
        if (request := self.device.noise_to_learn([order.request.templates[0] for order in work])) is None:
            return
        account, shots = work[0].account.upkeep, request.shots * len(request.runs)
        before = account.ran.plus(Cost(account.reused_shots))
        with account.expecting(cost.plus(Cost(shots, 0, 1, self.device.seconds(shots, request.shots, jobs=1)))):
            (records,) = to_the_end(
                self.dispatcher.run(self.device, [Order(request, account)], self, accounts=[account])
            )
        self.device.learn_noise(request, records or ())
        self._count_for_zne(account.ran.plus(Cost(account.reused_shots)).plus(before, -1))

    def _count_for_zne(self, cost: Cost) -> None:
        self.dispatcher.ledger.zne = self.dispatcher.ledger.zne.plus(cost)

    def calibrated(self, order: Order, records: list[Record], cost: Cost) -> None:
        request = order.request
        spare = request.shots < calibration_shots(self.device, request.reference_shots)
        pooled = spare and not (order.recalibrate or order.light)
        self.calibration = self.calibration.updated(request, records, pooled=pooled, light=order.light)
        if order.renewal:
            self._count_for_zne(cost)
        elif not order.recalibrate:  # conventional ZNE would not have calibrated again
            order.account.calibration = order.account.calibration.plus(cost)

    def readout_variances(self, request: Request, calibration: Calibration) -> np.ndarray:
        """Return the ``(2, qubits)`` variances of the readout's scale and offset, after any correction."""
        readout = np.zeros((2, len(request.layout)))
        own = self.device.calibrates and calibration.qubits
        readout[:, request.measured] = (
            calibration.variances(request.qubits) if own else self.device.readout_variances(request)
        )
        return readout

    def _outcome(self, order: Order, records: list[Record]) -> Outcome:
        request, signs = order.request, np.tile([[1.0], [-1.0]], len(order.request.layout))
        if self.device.calibrates:
            signs[:, request.measured] = self.calibration.signs(request.qubits)
        return Outcome(
            request, self.device.mended(request, records), self.readout_variances(request, self.calibration), signs
        )
