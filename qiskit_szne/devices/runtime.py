"""IBM Runtime's estimator as a device. Importing this module imports Runtime."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import qiskit_ibm_runtime as ibm
from qiskit_ibm_runtime.executor.calculate_twirling_shots import calculate_twirling_shots
from qiskit_ibm_runtime.executor_estimator.prepare import prepare

from ..circuits.native import NativeGates
from . import backends
from .base import Record, Request, Run
from .estimator import EstimatorDevice, precision_for

_TRAINING_CALIBRATION = 2
"""Readout calibration of a training job, in units of the shots that the precision stands for."""


@dataclass(eq=False)
class RuntimeDevice(EstimatorDevice):
    """Counts what Runtime adds to a job: shots rounded up for twirling, and its readout calibration.

    Attributes:
        owned: Whether the estimator was made here. A user's own is run as it is.
    """

    owned: bool = False

    exact = False
    draws_shots = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._options = self.runner.finalize_options()
        self.settings = self._options.model_dump(include={"twirling", "dynamical_decoupling", "execution"})
        self.settings["resilience"] = self._options.resilience.model_dump(exclude={"layer_noise_model"})

    @cached_property
    def gates(self) -> NativeGates:
        return replace(super().gates, merges_single_qubit_gates=True)

    def limits(self, shots: int) -> bool:
        return True

    def _reported_shots(self, pub_result: Any, runs: int, asked: int) -> Record:
        return {}  # they are worked out beforehand

    @property
    def one_pub_per_job(self) -> bool:
        # Local mode starts every PUB of a seeded job from the same state.
        return self._options.simulator.seed_simulator is not None and backends.is_simulator(self.backend)

    def _randomizations(self, shots: int, reference_shots: int, spread: bool) -> tuple[int, int, int]:
        """Twirls per circuit, shots per twirl, and twirls of the readout calibration."""
        twirling, resilience = self._options.twirling, self._options.resilience
        count, each = 1, shots
        if twirling.enable_gates or twirling.enable_measure:
            count, each = calculate_twirling_shots(shots, twirling.num_randomizations, twirling.shots_per_randomization)
        calibration = resilience.measure_noise_learning.num_randomizations
        if not resilience.measure_mitigation:
            calibration = 0
        elif calibration == "auto":
            # Training circuits take few shots each, but all share the error of the job's calibration.
            wanted = _TRAINING_CALIBRATION * reference_shots if spread and self.owned else 0
            calibration = max(count, min(math.ceil(wanted / each), 512))
        return count, each, calibration

    def job_cost(self, runs: int, shots: int, reference_shots: int, spread: bool) -> tuple[int, int]:
        count, each, calibration = self._randomizations(shots, reference_shots, spread)
        if self._options.resilience.zne_mitigation:
            factors = self._options.resilience.zne.noise_factors
            runs *= 3 if isinstance(factors, str) else len(factors)
        return (runs * count + calibration) * each, runs + bool(calibration)

    def exact_cost(self, request: Request, runs: Sequence[Run]) -> tuple[int, int]:
        """Error cancellation multiplies the twirls of each circuit by its own overhead, which only Runtime knows."""
        if not self._options.resilience.pec_mitigation:
            return super().exact_cost(request, runs)
        pubs, precision = self._pubs(request, runs), precision_for(request.shots)
        program, _ = prepare(pubs, self.runner.options, precision, backend=self.backend)
        circuits = len(runs) + bool(self._options.resilience.measure_mitigation)
        return program.shots * sum(item.size() for item in program.items), circuits

    def readout_variances(self, request: Request) -> np.ndarray:
        _, each, calibration = self._randomizations(request.shots, request.reference_shots, request.spread)
        variances = np.zeros((2, len(request.qubits)))
        if calibration:  # twirled readout has a scale and no offset
            scales = np.maximum([1 - 2 * backends.readout_error(self.backend, q) for q in request.qubits], 0.1)
            variances[0] = (scales**-2 - 1) / (calibration * each)
        return variances

    def _start(self, pubs: list[Any], request: Request, seed: int | None) -> Any:
        estimator = copy.copy(self.runner)
        estimator.options = options = copy.deepcopy(self.runner.options)
        calibration = self._randomizations(request.shots, request.reference_shots, request.spread)[2]
        if self.owned and calibration:
            options.resilience.measure_noise_learning.num_randomizations = calibration
        fractional = any("rzz" in pub[0].count_ops() for pub in pubs)
        if self.owned and fractional and "group" not in options.twirling.model_fields_set:
            options.twirling.group = "local_pauli"  # the only group that can twirl a gate of any angle
        if self.one_pub_per_job:
            options.simulator.seed_simulator = seed
        return (estimator if self.owned or self.one_pub_per_job else self.runner).run(
            pubs, precision=precision_for(request.shots)
        )


def make_estimator(mode: Any, given: Mapping[str, Any], readout_mitigation: bool | None, twirl: bool | None) -> Any:
    """Runtime's estimator for ``mode``, with twirling and readout mitigation on and its own ZNE off.

    With no mode this finds the open session, which is visible only on the thread that opened it.
    """
    options = copy.deepcopy(dict(given))
    twirling = options.setdefault("twirling", {})
    if isinstance(twirling, dict):
        twirling.setdefault("enable_gates", twirl is not False)
    estimator = ibm.EstimatorV2(mode=mode, options=options)
    if readout_mitigation is not None:
        estimator.options.resilience.measure_mitigation = readout_mitigation
    resilience = estimator.finalize_options().resilience
    if resilience.zne_mitigation or resilience.pec_mitigation:
        raise ValueError(
            f"The runtime options must leave Runtime's own ZNE and PEC off, got {dict(given)!r}. "
            "Remove resilience_level=2, zne_mitigation and pec_mitigation."
        )
    return estimator
