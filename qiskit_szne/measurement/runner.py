"""Running measurement plans on a device, with the readout calibrated."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from ..devices.base import Device
from ..devices.requests import Record
from ..worker import Pausable, Sequel, to_the_end
from .jobs import Dispatcher
from .ledger import Account, Cost, check_call_size
from .needs import Need, Outcome, Steps
from .plan import MeasurementPlan, Order, total_cost
from .readout import Calibration, calibration_shots

T = TypeVar("T")

_SIDE_BY_SIDE = {True: 256, False: 4096}
"""How many families share a plan. With a store each holds a lock file open, and 1,024 files is a usual limit."""


def drive(
    runner: Runner | None, tasks: Sequence[tuple[Steps[T], Account]], sequel: Sequel = Sequel.NONE
) -> Pausable[list[T]]:
    """Advance the tasks side by side. In each round, whatever they all need becomes one plan.

    ``sequel`` says whether the caller has more to measure afterwards.
    """
    results: dict[int, T] = {}
    waiting = iter(range(len(tasks)))
    replies: dict[int, Any] = {}
    width = _SIDE_BY_SIDE[runner is not None and runner.dispatcher.journal.store is not None]
    with ExitStack() as stack:
        for steps, _ in tasks:
            stack.enter_context(closing(steps))
        while len(results) < len(tasks):
            replies |= dict.fromkeys(islice(waiting, width - len(replies)))
            needs = {}
            for i, reply in replies.items():
                try:
                    needs[i] = (tasks[i][0].send(reply), tasks[i][1])
                except StopIteration as end:
                    results[i] = end.value
            replies = {}
            if needs and runner is None:
                raise RuntimeError("A route asked for a measurement, but there is no device.")
            if needs and runner is not None:
                more = Sequel.SURE if len(results) + len(needs) < len(tasks) else sequel
                replies = dict(zip(needs, (yield from runner.run(list(needs.values()), more)), strict=True))
    return [results[i] for i in range(len(tasks))]


class Runner:
    """A device, and the readout calibration that is in force on it."""

    def __init__(self, device: Device, dispatcher: Dispatcher, calibration: Calibration) -> None:
        self.device, self.dispatcher, self.calibration = device, dispatcher, calibration
        self._calibrations_out = 0

    def require(self, cost: Cost) -> None:
        """Refuse work of several rounds before the first. With a store they may be paid for already."""
        if self.device.draws_shots:
            check_call_size(cost.shots)
        if not self.dispatcher.journal.may_hold_results:
            self.dispatcher.ledger.require(cost)

    def run(self, needs: Sequence[tuple[Need, Account]], sequel: Sequel) -> Pausable[list[Any]]:
        """The result of each need. Calibrations ride in the same jobs."""
        plan = MeasurementPlan.of(needs, self.device)
        calibrations = plan.calibrations(self.device, self.calibration, spare=self._calibrations_out > 0)
        orders = [*calibrations, *plan.orders]
        self.require(total_cost(orders, self.device, self.dispatcher.job_limit))
        sequel = max(sequel, *(need.sequel for need, _ in needs)) if self.device.in_batch else Sequel.SURE
        self._calibrations_out += len(calibrations)
        try:
            records = yield from self.dispatcher.run(self.device, orders, self, sequel)
        finally:
            self._calibrations_out -= len(calibrations)
        outcomes = map(self._outcome, plan.orders, records[len(calibrations) :])
        return [
            need.result(self.device, list(islice(outcomes, size)))
            for (need, _), size in zip(needs, plan.sizes, strict=True)
        ]

    def _run_now(self, orders: list[Order]) -> list[list[Record]]:
        return to_the_end(self.dispatcher.run(self.device, orders, self))

    def signs(self, order: Order) -> dict[int, np.ndarray] | None:
        if not self.device.calibrates or order.request.output == "noise":
            return None
        return dict(zip(order.request.qubits, self.calibration.signs(order.request.qubits).T, strict=True))

    def before_spending(self, orders: Sequence[Order], calibrating: Sequence[Order]) -> None:
        """What is measured only once it is clear that something must be paid for, so that a replay never needs it."""
        work = [order for order in orders if not order.calibrates and order.request.output != "noise"]
        self._learn_noise([order for order in work if order.request.injected])
        coming = {qubit for order in calibrating for qubit in order.request.qubits}
        for order in work if self.device.calibrates else ():
            # A loop, because a resumed run first meets the calibrations of the runs before it.
            while self.calibration.is_stale([q for q in order.request.qubits if q not in coming], time.time()):
                again = MeasurementPlan([order._replace(recalibrate=True)], [1]).calibrations(
                    self.device, self.calibration
                )
                self._run_now([each._replace(recalibrate=order.recalibrate) for each in again])

    def _learn_noise(self, orders: Sequence[Order]) -> None:
        """On an account of its own, as the policy's decisions must not depend on whether it was needed."""
        if (request := self.device.noise_to_learn([order.request.templates[0] for order in orders])) is None:
            return
        ledger, payer = self.dispatcher.ledger, orders[0].account
        shots, work = request.shots * len(request.runs), total_cost(orders, self.device, self.dispatcher.job_limit)
        self.require(work.plus(Cost(shots, seconds=self.device.timing.seconds(shots, 0, 1))))
        (records,) = self._run_now([Order(request, account := Account(ledger))])
        self.device.learn_noise(request, records)
        payer.learning = payer.learning.plus(account.ran)
        ledger.zne = ledger.zne.plus(account.ran).plus(Cost(account.reused_shots))  # conventional ZNE needs it too

    def calibrated(self, order: Order, records: list[Record], cost: Cost) -> None:
        request = order.request
        spare = request.shots < calibration_shots(self.device, request.reference_shots)
        pooled = spare and not (order.recalibrate or order.light)
        self.calibration = self.calibration.updated(request, records, pooled=pooled, light=order.light)
        if not order.recalibrate:  # conventional ZNE would not have calibrated again
            order.account.calibration = order.account.calibration.plus(cost)

    def _outcome(self, order: Order, records: list[Record]) -> Outcome:
        request, width = order.request, len(order.request.layout)
        readout, signs = np.zeros((2, width)), np.tile([[1.0], [-1.0]], width)
        if self.device.calibrates:
            readout[:, request.measured] = self.calibration.variances(request.qubits)
            signs[:, request.measured] = self.calibration.signs(request.qubits)
        else:
            readout[:, request.measured] = self.device.readout_variances(request)
        return Outcome(request, self.device.mended(request, records), readout, signs)
