"""Running measurement plans on a device, with the readout calibrated."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from ..devices.base import Device, Record, Request
from .jobs import Dispatcher
from .ledger import Account, check_call_size
from .needs import Need, Outcome, Steps
from .plan import MeasurementPlan, Order, total_cost
from .readout import Calibration

T = TypeVar("T")

_SIDE_BY_SIDE = 256
"""How many families share a plan. Each holds a lock file of the store open, and 1,024 files is a usual limit."""


def drive(runner: Runner | None, tasks: Sequence[tuple[Steps[T], Account]]) -> list[T]:
    """Advance the tasks side by side. In each round, whatever they all need becomes one plan."""
    results: dict[int, T] = {}
    waiting = iter(range(len(tasks)))
    replies: dict[int, Any] = {}
    with ExitStack() as stack:
        for steps, _ in tasks:
            stack.enter_context(closing(steps))
        while len(results) < len(tasks):
            replies |= dict.fromkeys(islice(waiting, _SIDE_BY_SIDE - len(replies)))
            needs = {}
            for i, reply in replies.items():
                try:
                    needs[i] = (tasks[i][0].send(reply), tasks[i][1])
                except StopIteration as end:
                    results[i] = end.value
            if needs and runner is None:
                raise RuntimeError("A route asked for a measurement, but there is no device.")
            replies = dict(zip(needs, runner.run(list(needs.values())), strict=True)) if needs and runner else {}
    return [results[i] for i in range(len(tasks))]


class Runner:
    """A device, and the readout calibration that is in force on it."""

    def __init__(self, device: Device, dispatcher: Dispatcher, calibration: Calibration) -> None:
        self.device, self.dispatcher, self.calibration = device, dispatcher, calibration

    def require(self, shots: int) -> None:
        """Refuse work of several rounds before the first. With a store they may be paid for already."""
        if self.device.draws_shots:
            check_call_size(shots)
        if not self.dispatcher.journal.may_hold_results:
            self.dispatcher.ledger.require(shots)

    def run(self, needs: Sequence[tuple[Need, Account]]) -> list[Any]:
        """The result of each need."""
        plan = MeasurementPlan.of(needs, self.device)
        calibrations = plan.calibrations(self.device, self.calibration)
        self.require(total_cost([*calibrations, *plan.orders], self.device, self.dispatcher.job_limit).shots)
        self._calibrate(calibrations)
        orders = [order._replace(request=self._corrected(order.request)) for order in plan.orders]
        records = self.dispatcher.run(self.device, orders, self._refreshed)
        outcomes = map(self._outcome, orders, records)
        return [
            need.result(self.device, list(islice(outcomes, size)))
            for (need, _), size in zip(needs, plan.sizes, strict=True)
        ]

    def _corrected(self, request: Request) -> Request:
        if not self.device.calibrates:
            return request
        return replace(request, signs=dict(zip(request.qubits, self.calibration.signs(request.qubits).T, strict=True)))

    def _refreshed(self, order: Order) -> Request:
        """An order's request once it is clear that it must be paid for: with a calibration that is not too old."""
        # A loop, because a resumed run first meets the calibrations of the runs before it.
        while self.device.calibrates and self.calibration.is_stale(order.request.qubits, time.time()):
            again = MeasurementPlan([order._replace(recalibrate=True)], [1]).calibrations(self.device, self.calibration)
            self._calibrate([each._replace(recalibrate=order.recalibrate) for each in again])
        return self._corrected(order.request)

    def _calibrate(self, orders: list[Order]) -> None:
        for order, records in zip(orders, self.dispatcher.run(self.device, orders), strict=True):
            self.calibration = self.calibration.updated(order.request, records)
            if not order.recalibrate:  # conventional ZNE would not have calibrated again
                cost = total_cost([order], self.device, self.dispatcher.job_limit)
                order.account.calibration = order.account.calibration.plus(cost)

    def _outcome(self, order: Order, records: list[Record]) -> Outcome:
        request, width = order.request, len(order.request.layout)
        readout, signs = np.zeros((2, width)), np.tile([[1.0], [-1.0]], width)
        if self.device.calibrates:
            readout[:, request.measured] = self.calibration.variances(request.qubits)
            signs[:, request.measured] = self.calibration.signs(request.qubits)
        else:
            readout[:, request.measured] = self.device.readout_variances(request)
        return Outcome(request, records, readout, signs)
