"""Runtime's estimators, as a user wraps them. Importing this module imports Runtime."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from qiskit_ibm_runtime.executor_estimator.prepare import prepare

from ..circuits.native_gates import NativeGates
from ..circuits.tape import Tape
from ..options import precision_for
from ..paulis import support
from . import backends
from .estimator import EstimatorDevice
from .requests import BYTES_PER_NUMBER, Record, Request, Slice
from .runtime_settings import hashed_options, twirled_shots
from .templates import safe_in_float32

_TRAINING_CALIBRATION = 2
"""A training job's readout calibration aims at this multiple of the precision's shots, as all runs share its error."""
_BYTES_PER_GATE = 140
"""Each gate of a PUB's circuit takes about this many bytes once Runtime has boxed and encoded it."""


class RuntimeEstimatorDevice(EstimatorDevice):
    """A Runtime estimator. Its costs include shots rounded up for twirling, its own ZNE and its readout calibration."""

    exact = False
    draws_shots = forecasts_overhead = True

    @cached_property
    def gates(self) -> NativeGates:
        return replace(super().gates, merges_single_qubit_gates=True)

    def limits(self, shots: int) -> bool:
        return True

    @property
    def extrapolates(self) -> bool:
        return bool(self.settings["resilience"].get("zne_mitigation"))

    def _reported_shots(self, pub_result: Any, runs: int, asked: int) -> Record:
        return {}  # they are worked out beforehand

    def _randomizations(self, shots: int, reference_shots: int, training: bool) -> tuple[int, int, int]:
        """Return the twirls per circuit, the shots per twirl, and the twirls of the readout calibration."""
        resilience, (count, each) = self.settings["resilience"], twirled_shots(shots, self.settings["twirling"])
        calibration = resilience["measure_noise_learning"]["num_randomizations"]
        return count, each, (count if calibration == "auto" else calibration) * bool(resilience["measure_mitigation"])

    @property
    def _levels(self) -> int:
        factors = self.settings["resilience"]["zne"].get("noise_factors", "auto")
        return (3 if isinstance(factors, str) else len(factors)) if self.extrapolates else 1

    def job_cost(self, runs: int, shots: int, reference_shots: int, training: bool) -> tuple[int, int]:
        count, each, calibration = self._randomizations(shots, reference_shots, training)
        return (runs * self._levels * count + calibration) * each, runs * self._levels + bool(calibration)

    def upload(self, part: Slice) -> float:
        request, runs = part
        gates = sum(len(request.templates[runs[pub[0]].template]) for pub in self._split_into_pubs(part))
        return gates * _BYTES_PER_GATE * self._levels**2 + len(runs) * len(runs[0].values) * BYTES_PER_NUMBER

    def _readout_errors(self, qubits: Sequence[int]) -> np.ndarray:
        return np.minimum([self.simulation.readout_error(self.backend, q) for q in qubits], 0.45)

    def readout_variances(self, request: Request) -> np.ndarray:
        _, each, calibration = self._randomizations(request.shots, request.reference_shots, request.training)
        variances = np.zeros((2, len(request.qubits)))
        if calibration:  # twirled readout has a scale and no offset
            variances[0] = ((1 - 2 * self._readout_errors(request.qubits)) ** -2 - 1) / (calibration * each)
        return variances


@dataclass(eq=False)
class ClientSideDevice(RuntimeEstimatorDevice):
    """A device on Runtime's client-side ``EstimatorV2``.

    Attributes:
        owned: Whether this library made the estimator, to resume a store of version 0.1.0. A user's is run as it is.
    """

    owned: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._options = self.runner.finalize_options()
        self.settings = hashed_options(self._options)

    @property
    def one_pub_per_job(self) -> bool:
        return repeats_its_seed(self._options, self.backend)

    def _randomizations(self, shots: int, reference_shots: int, training: bool) -> tuple[int, int, int]:
        count, each, calibration = super()._randomizations(shots, reference_shots, training)
        automatic = self._options.resilience.measure_noise_learning.num_randomizations == "auto"
        if calibration and automatic and training and self.owned:
            # Training circuits take few shots each, but all share the error of the job's calibration.
            calibration = max(count, min(math.ceil(_TRAINING_CALIBRATION * reference_shots / each), 512))
        return count, each, calibration

    def slice_cost(self, part: Slice) -> tuple[int, int]:
        """Return the shots and circuits that ``part`` adds. Only Runtime knows the factor by which PEC adds twirls."""
        if not self._options.resilience.pec_mitigation:
            return super().slice_cost(part)
        request = part.request
        program, _ = prepare(self._pubs(part), self.runner.options, precision_for(request.shots), backend=self.backend)
        fixed, _ = self.job_cost(0, request.shots, request.reference_shots, request.training)
        return program.shots * sum(item.size() for item in program.items) - fixed, len(part.runs)

    def _shortfalls(self, qubits: Sequence[int]) -> np.ndarray:
        """Return the factor by which each qubit's Z is too small, as Runtime divides by e^(-2p), not by 1 - 2p."""
        errors = self._readout_errors(qubits) * (self._options.resilience.measure_mitigation and _undercorrects())
        return np.exp(-2 * errors) / (1 - 2 * errors)

    def mended(self, request: Request, records: list[Record]) -> list[Record]:
        by_qubit = dict(zip(request.measured, self._shortfalls(request.qubits), strict=True))
        scales = [np.array([math.prod(map(by_qubit.__getitem__, support(t))) for t in g.terms]) for g in request.groups]
        mended = []
        for run, record in zip(request.runs, records, strict=True):
            scale = scales[run.group]
            factors = {"means": scale, "variances": scale**2, "covariance": np.outer(scale, scale)}
            mended.append({name: value * factors.get(name, 1) for name, value in record.items()})
        return mended

    def readout_variances(self, request: Request) -> np.ndarray:
        variances = super().readout_variances(request)
        if self.remote:  # the listed errors, by which the values are mended, are hours old
            variances[0] += (self._shortfalls(request.qubits) - 1) ** 2
        return variances

    def _pubs(self, part: Slice) -> list[Any]:
        return [
            (safe_in_float32(Tape.of(circuit)).circuit if "rzz" in circuit.count_ops() else circuit, *rest)
            for circuit, *rest in super()._pubs(part)
        ]

    def item_sizes(self, part: Slice) -> list[int]:
        return [len(members) for members in self._split_into_pubs(part)]

    def _start(self, parts: Sequence[Slice], seed: int | None) -> Any:
        pubs, request = [pub for part in parts for pub in self._pubs(part)], parts[0].request
        estimator = copy.copy(self.runner)
        estimator.options = options = copy.deepcopy(self.runner.options)
        calibration = self._randomizations(request.shots, request.reference_shots, request.training)[2]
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


def repeats_its_seed(options: Any, backend: Any) -> bool:
    """Return whether this is local mode with a seed, which starts every PUB of a job from the same state."""
    return options.simulator.seed_simulator is not None and backends.is_simulator(backend)


@cache
def _undercorrects() -> bool:
    """Return whether the installed readout correction divides by e^(-2p), by trying it on a qubit with p = 1/4."""
    try:
        from qiskit_mitigation import TREX

        trex = TREX.create_instance_from_passthrough_data(
            {"mitigation": "trex", "version": "0.1", "program_item_index": 0}
        )
        data = {"_meas": np.arange(4).reshape(1, 4, 1) == 0, "measurement_flips._meas": np.zeros((1, 1, 1), dtype=bool)}
        return math.isclose(TREX.calculate_trex_factor(trex.compute_noise_model([data]), "Z"), math.exp(0.5))
    except Exception:  # a later release, which works otherwise
        return False
