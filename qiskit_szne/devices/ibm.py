"""The device for an IBM backend, a session or a batch. Importing this module imports Runtime."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import qiskit_ibm_runtime as ibm
from qiskit_ibm_runtime.executor_estimator import EstimatorV2
from qiskit_ibm_runtime.options_models.converters import estimator_options_to_executor_options

from ..options import SurrogateOptions
from .base import Device
from .executor import ExecutorDevice
from .injecting import InjectingDevice
from .runtime import ClientSideDevice


def own_device(
    mode: Any, options: SurrogateOptions, links_of: Callable[[Any], dict[str, Any]], *, as_released: bool
) -> Device:
    """Return the Runtime device for ``mode``. None means the open session, which only its own thread can see."""
    estimator = _estimator(mode, options)
    links, final = links_of(estimator), estimator.finalize_options()
    if as_released:
        return ClientSideDevice(estimator, **links, owned=True)
    executor = ibm.Executor(links["session"] or links["backend"], estimator_options_to_executor_options(final))
    if options.amplifier != "pea":
        return ExecutorDevice(executor, **links, options=final)
    if not final.twirling.enable_gates:
        raise ValueError(
            "amplifier='pea' needs twirled gates, as it injects Pauli noise, but twirling is off. "
            "Remove twirling=False, or the runtime option twirling.enable_gates=False."
        )
    return InjectingDevice(executor, **links, options=final, pea=options.pea)


def _estimator(mode: Any, options: SurrogateOptions) -> Any:
    """Return a Runtime estimator that resolves the options: twirling and readout mitigation on by default, ZNE off."""
    given = copy.deepcopy(dict(options.runtime))
    twirling = given.setdefault("twirling", {})
    if isinstance(twirling, dict):
        twirling.setdefault("enable_gates", options.twirling is not False)
    estimator = EstimatorV2(mode=mode, options=given)
    if options.readout_mitigation is not None:
        estimator.options.resilience.measure_mitigation = options.readout_mitigation
    if estimator.finalize_options().resilience.zne_mitigation:  # ours takes its place
        estimator.options.resilience.zne_mitigation = False
    return estimator
