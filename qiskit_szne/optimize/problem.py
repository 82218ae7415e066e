"""The arguments of ``minimize``, checked, and with the parameters in the family's order."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ..circuits.expansion import NeedsValues
from ..engine.engine import Engine
from ..engine.marking import foresee
from ..execution.ledger import check_call_size
from ..inputs.bounds import read_limits
from ..inputs.pubs import Pub, check_circuit, read_pub
from ..inputs.targets import read_goal, spread_targets
from ..options import precision_for
from ..paulis import Observable
from ..policy.targets import likely_shots
from ..seeding import digest
from ..shots.samples import FEWEST_SHOTS


@dataclass(frozen=True, eq=False)
class Problem:
    """The checked arguments of ``minimize``.

    ``order`` says where each of the family's parameters stands in the circuit's. ``key`` is a hash of the arguments.
    """

    pub: Pub
    order: list[int]
    start: np.ndarray | None
    limits: np.ndarray
    shots: int | None
    key: str

    @classmethod
    def of(
        cls,
        engine: Engine,
        circuit: QuantumCircuit,
        observable: Any,
        x0: Any,
        shots: Any,
        bounds: Any,
        precision: Any,
        target_std: Any,
    ) -> Problem:
        device, count = engine.require_device("minimize"), check_circuit(circuit).num_parameters
        precision, target = read_goal(engine.options, precision, target_std)
        if not precision:
            raise ValueError("precision must be above 0 to minimize, got 0. Leave it out, or pass 1/sqrt(shots).")
        if not count:
            raise ValueError("The circuit must have parameters to minimize over, got none. Pass it before binding.")
        if isinstance(observable, np.ndarray) and observable.dtype.kind in "fi":
            raise TypeError("The second argument must be the observable, got numbers. Write (circuit, observable, x0).")
        pub = read_pub((circuit, observable, np.zeros(count) if x0 is None else x0), precision)
        if len(pub.observables) != 1:
            raise ValueError(
                f"minimize takes one observable, got an array of shape {pub.observables_shape}. "
                "Pass their weighted sum, or call it once for each."
            )
        if len(pub.points) != 1:
            raise ValueError(f"x0 must be one point of {count} values, got {len(pub.points)} points. Pass the best.")
        pub = replace(pub, circuit=circuit.copy(), shape=(), observables_shape=(), points_shape=())
        if target is not None and pub.observables[0].terms:
            (targets,) = spread_targets(target, [1])
            check_call_size(likely := math.ceil(likely_shots(pub.observables[0], targets[0])))
            # The search is then as accurate as the target. A minimum is near an eigenstate, so its value takes as few.
            precision = precision_for(max(likely // 4, FEWEST_SHOTS))
            pub = replace(pub, precision=precision, targets=targets)
        limits, start = read_limits(bounds, circuit), None if x0 is None else pub.points[0]
        if start is not None and (outside := (start < limits[:, 0]) | (start > limits[:, 1])).any():
            i = int(outside.argmax())
            raise ValueError(
                f"x0 must lie within the bounds, but {circuit.parameters[i].name} = {start[i]:g} is outside "
                f"{tuple(limits[i].tolist())}. Move it, or widen them."
            )
        if (shots := _read_shots(shots)) is not None and device.draws_shots:
            check_call_size(shots)
        try:
            family, order = engine.registry.find(circuit)
        except NeedsValues as error:
            raise ValueError(
                f"minimize needs gates that are defined before they are bound, but '{error}' is not. "
                "Give this estimator to an optimiser such as SciPy's instead."
            ) from None
        if start is not None:
            family.circuit.check(start[None, order])
        foresee(family, pub.observables, device, engine.options)
        own = pub.observables[0]
        key = digest(
            device.signature, family.key, order, own.key, own.constant, start, limits, shots, precision, target
        )
        return cls(pub, order, None if start is None else start[order], limits[order], shots, key)

    @property
    def observable(self) -> Observable:
        return self.pub.observables[0]

    @property
    def precision(self) -> float:
        return self.pub.precision

    @property
    def accuracy(self) -> float:
        """The precision in the observable's units: about the error of one estimate."""
        return self.precision * float(np.linalg.norm(self.observable.coeffs))


def _read_shots(shots: Any) -> int | None:
    if shots is None:
        return None
    if isinstance(shots, bool) or not isinstance(shots, Real):
        raise TypeError(f"shots must be a whole number, got {shots!r}. Pass the budget for the whole search, or None.")
    if not math.isfinite(shots) or shots % 1 or shots < 0:
        raise ValueError(f"shots must be a whole number above 0, got {shots!r}. Pass the budget for the whole search.")
    return round(float(shots))
