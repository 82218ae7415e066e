"""The measurement plan: everything that one round runs, of any families and with any shots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..devices.base import Device
from ..devices.requests import Request
from .ledger import Account
from .needs import Need
from .readout import SPARE, Calibration, calibration_request, calibration_shots


class Order(NamedTuple):
    """A request, who pays for it, and whether to ``recalibrate`` the readout first. A calibration has ``calibrates``.

    A ``light`` one takes half the usual calibration, and leaves the other half to the next that needs it. An
    ``optional`` one is left out if the caps have no room, and a ``renewal`` replaces a calibration that has grown old.
    A ``reference`` that ``rides`` is also left out unless it fits into a job of the others.
    """

    request: Request
    account: Account
    recalibrate: bool = False
    calibrates: bool = False
    light: bool = False
    optional: bool = False
    renewal: bool = False
    reference: bool = False
    rides: bool = False

    @classmethod
    def of(cls, request: Request, need: Need, account: Account) -> Order:
        order = cls(request, account, need.recalibrate, light=need.light, optional=need.optional)
        return order._replace(reference=need.reference, rides=need.rides)

    @property
    def is_work(self) -> bool:
        """Whether it measures the user's own circuit."""
        return not (self.calibrates or self.reference)


@dataclass(frozen=True)
class MeasurementPlan:
    """The orders of one round. ``sizes`` says how many of them belong to each need."""

    orders: list[Order]
    sizes: list[int]

    @classmethod
    def of(cls, needs: Sequence[tuple[Need, Account]], device: Device) -> MeasurementPlan:
        parts = [[Order.of(request, need, account) for request in need.requests(device)] for need, account in needs]
        return cls([order for part in parts for order in part], list(map(len, parts)))

    def calibrations(self, device: Device, known: Calibration, *, spare: bool = False) -> list[Order]:
        """Return the readout calibrations that the orders lack. The first order that needs a qubit pays for it.

        They are ``spare`` if another call's calibration is under way: small, but enough should that call fail.
        """
        found, planned = [], dict[int, int]()
        for order in self.orders if device.calibrates else ():
            request = order.request
            lacking = known.lacks(request.qubits, request.reference_shots, light=order.light)
            qubits = request.qubits if order.recalibrate else lacking
            if qubits := [q for q in qubits if planned.get(q, -1) < request.reference_shots]:
                begun = not order.recalibrate and not known.lacks(qubits, request.reference_shots, light=True)
                light = order.light and not (
                    order.recalibrate or spare or device.calibration_shots(request.reference_shots)
                )
                part = SPARE if spare else 2 if light or begun else 1
                shots = calibration_shots(device, request.reference_shots, part)
                calibration = calibration_request(device, qubits, request, shots)
                found.append(Order(calibration, order.account, order.recalibrate, calibrates=True, light=light))
                planned |= dict.fromkeys(qubits, max(found[-1].request.shots, request.reference_shots))
        return found
