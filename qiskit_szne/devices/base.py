"""The protocol between the library and anything that runs circuits."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ..circuits.error_budget import ErrorBudget
from ..circuits.folding import folded_basis_change
from ..circuits.native_gates import NativeGates
from ..circuits.noise_map import CHANNELS
from ..paulis import letters
from ..seeding import digest
from ..shots.samples import Provenance
from . import backends, identity, sessions
from .gate_errors import GateErrors
from .requests import Record, Request, Run, Slice
from .reseeding import can_reseed, is_statevector
from .runtime_settings import given_options, twirled_shots, with_option
from .simulation import Simulation, runs_on_aer, simulated_gates
from .submitted import Submitted, charge_of
from .timing import PARAMETER_SET, Timing


@dataclass(eq=False)
class Device(ABC):
    """An adapter that runs requests on ``runner``, a backend or a primitive. ``backend`` is None if it is not known.

    Attributes:
        service: Where submitted jobs can be found again.
        session: The Runtime session or batch that the jobs go to.
        calibrates: Whether this library corrects the readout, from calibration runs of its own.
        shots_per_circuit: The most shots that one circuit may take, or None if there is no limit.
    """

    runner: Any
    backend: Any = None
    service: Any = None
    session: Any = None
    calibrates: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    shots_per_circuit: int | None = None
    simulation: Simulation = field(init=False)

    gives_bits = False
    """Whether single shots can be read."""
    binds_circuits = True
    """Whether each run becomes a circuit of its own in this process."""
    has_noise_maps = False
    """Whether the user has given the noise of layers on particular qubits."""
    keeps_readout_error = False
    """Whether its values hold a readout error that nothing corrects, and that the user has not accepted."""
    forecasts_overhead = True
    """Whether the shots that its primitive's mitigation adds are known before it has run."""
    price_changes = 0
    """This counter goes up whenever :meth:`job_cost` changes its estimates, so that cached prices are not reused."""

    def __post_init__(self) -> None:
        self.simulation = Simulation.of(self.runner, self.backend)
        self._runtime_options = given_options(self.runner)
        self._overruns: dict[int, int] = {}

    @property
    def outdated(self) -> bool:
        """Whether the user has since changed the simulator's noise, or the options of a Runtime primitive."""
        same = self.simulation.holds_for(self.runner, self.backend)
        return not same or given_options(self.runner) != self._runtime_options

    @property
    def draws_shots(self) -> bool:
        """Whether time and memory are known to grow with the shots, as they do not on a model of shot noise."""
        return True

    def limits(self, shots: int) -> bool:
        """Return whether the default ``max_shots_per_job`` applies to circuits with this many shots."""
        return True

    def twirls_by_default(self, error_budget: ErrorBudget) -> bool:
        """Return whether this library should twirl a circuit when the user has not set ``twirling``."""
        return False

    def draws_bases(self, circuit: QuantumCircuit, twirled: bool) -> bool:
        """Return whether one run of ``circuit`` can be measured in a different basis in each shot."""
        return False

    @property
    def may_mitigate(self) -> bool:
        """Whether its primitive may mitigate by itself, so that its values scatter by more than their shot noise."""
        return False

    @property
    def needs_pairs(self) -> bool:
        """Whether covariances come only from measuring the products of terms."""
        return False

    @property
    def one_term_per_circuit(self) -> bool:
        return False

    def variant(self, request: Request) -> tuple[Any, ...]:
        """Return what tells this way of running ``request`` from others, whose results must not be mixed with it."""
        return ()

    @property
    def exact(self) -> bool:
        """Whether precision 0 means exact values."""
        return False

    @property
    def reseedable(self) -> bool:
        """Whether the runner is a local simulator whose seed this library can set."""
        return can_reseed(self.runner)

    @property
    def runs_in_parts(self) -> bool:
        """Whether parts of one job can be run separately, with the results that the whole job would give."""
        return False

    @property
    def runs_per_job(self) -> int | None:
        """The most runs in one job, or None if there is no limit.

        Qiskit's backend primitives would split a larger job themselves, and give every part the same seed.
        """
        direct = self.runner is self.backend or backends.is_backend_primitive(self.runner)
        return self.backend.max_circuits if direct else None

    @property
    def one_pub_per_job(self) -> bool:
        return False

    @property
    def remote(self) -> bool:
        """Whether its jobs cross a network, and may be paid for even if they fail."""
        return self.service is not None or not (self.backend is None or backends.is_simulator(self.backend))

    @property
    def in_local_mode(self) -> bool:
        """Whether the runner, if it is a Runtime primitive, runs on a local simulator."""
        return bool(getattr(self.service, "is_local", self.service is None))

    @property
    def bills_jobs(self) -> bool:
        """Whether a job has a price of its own. A fake backend and Runtime's local mode stand for a device."""
        return self.remote or self._runtime_options is not None or self.gates.has_topology

    @property
    def in_batch(self) -> bool:
        return backends.is_instance(self.session, "qiskit_ibm_runtime", "Batch")

    @property
    def closed(self) -> bool:
        return sessions.is_closed(self.session)

    @cached_property
    def gates(self) -> NativeGates:
        if is_statevector(self.runner):
            return NativeGates(single_trajectory=True)
        gates = identity.native_gates(self.backend, self.simulation, through_runtime=self._runtime_options is not None)
        errors = None if self.backend is None else GateErrors(gates.target, self.simulation)
        twirling = self.settings.get("twirling", {})
        strategy = twirling.get("strategy", "active-accum") if twirling.get("enable_gates") else None
        on_aer = runs_on_aer(self.backend) and self._runtime_options is None
        channels = CHANNELS & simulated_gates(self.simulation.method) if on_aer else frozenset()
        return replace(gates, errors=errors, layer_twirling=strategy, channels=channels)

    @cached_property
    def timing(self) -> Timing:
        options = self._runtime_options or {}
        limit = options.get("max_execution_time") or options.get("environment", {}).get("max_execution_time")
        timing = Timing.of(self.backend, options.get("execution", {}).get("rep_delay"), limit)
        return timing if self.bills_jobs else replace(timing, time_limit=math.inf)

    @cached_property
    def signature(self) -> str:
        """A hash of the device and of the settings that change its data. Recalibration does not change it."""
        return digest(identity.describe(self.backend, self.simulation), self.calibrates, self.settings)

    @cached_property
    def circuit_signature(self) -> str:
        """A hash of all that changes the circuits or their noise. It may leave out how shots are spread over twirls."""
        return self.signature

    @property
    def name(self) -> str:
        return str(self.backend.name if self.backend is not None else type(self.runner).__name__)

    def provenance(self) -> Provenance:
        return Provenance(self.name, self.signature, backends.calibration_time(self.backend))

    def shots_per_set(self, shots: int) -> int:
        """Return how many of a run's ``shots`` share one set of parameter values."""
        return twirled_shots(shots, self._twirling)[1]

    @property
    def _twirling(self) -> dict[str, Any]:
        """The options of the twirling that a Runtime primitive adds to each run."""
        ignored = backends.is_server_side(self.runner) and self.in_local_mode
        return {} if ignored else self.settings.get("twirling", {})

    def loading(self, shots: int) -> float:
        """Return the seconds per shot that loading parameter values takes, in runs of ``shots`` shots."""
        return PARAMETER_SET / max(self.shots_per_set(shots), 1)

    def seconds(self, total: int, shots: int, duration: float = 0.0, jobs: int = 0) -> float:
        """Return the QPU seconds of ``total`` shots, in runs of ``shots`` shots whose gates take ``duration``."""
        return self.timing.seconds(total, duration + self.loading(shots), jobs)

    def with_time_limit(self, seconds: int) -> Device:
        """Return this device with a time limit: the service cancels a job that has used ``seconds`` of QPU time."""
        limited = copy.copy(self)
        limited.runner = with_option(self.runner, "max_execution_time", seconds)
        return limited

    def shots_per_copy(self, shots: int, copies: int) -> int:
        return math.ceil(shots / max(copies, 1))

    def calibration_shots(self, reference_shots: int) -> int | None:
        """Return the shots per circuit of the readout calibration, or None if the user has not set its size."""
        return None

    def job_cost(self, runs: int, shots: int, reference_shots: int, training: bool) -> tuple[int, int]:
        """Return the shots and circuits that one job really takes. A runner that once overran is expected to again."""
        nearest = sorted(self._overruns.items(), key=lambda each: abs(each[0] - shots))[:2]
        if len(nearest) == 2:  # Its shots may grow with those asked for, or be fixed.
            (asked, ran), (other, more) = nearest
            return runs * max(math.ceil(ran + (shots - asked) * max((more - ran) / (other - asked), 0)), shots), runs
        return runs * max((math.ceil(ran * max(shots / asked, 1)) for asked, ran in nearest), default=shots), runs

    def overhead(self, part: Slice) -> float:
        """Return the factor by which these circuits' mitigation multiplies the shots of :meth:`job_cost`."""
        return self.slice_cost(part)[0] / Device.slice_cost(self, part)[0]

    def slice_cost(self, part: Slice) -> tuple[int, int]:
        """Return the shots and circuits that ``part`` adds to the cost of a job."""
        size = part.request.shots, part.request.reference_shots, part.request.training
        (shots, circuits), (fixed, own) = self.job_cost(len(part.runs), *size), self.job_cost(0, *size)
        return shots - fixed, circuits - own

    def note_run(self, asked: int, ran: float) -> Record:
        """Note that a run took ``ran`` shots, and return that as a record entry if runs of ``asked`` shots overrun."""
        if ran > self._overruns.get(asked, asked):
            self._overruns[asked] = math.ceil(ran)
            self.price_changes += 1
        return {"ran": np.array(float(ran))} if asked in self._overruns else {}

    def upload(self, part: Slice) -> float:
        """Return about how many bytes it takes to send ``part`` to the service."""
        return 0

    def item_sizes(self, part: Slice) -> list[int]:
        """Return how many circuits each of ``part``'s items has, if the service runs a job's items in step."""
        return []

    def readout_variances(self, request: Request) -> np.ndarray:
        """Return the ``(2, qubits)`` variances of the readout scale and offset after the device's own correction."""
        return np.zeros((2, len(request.qubits)))

    def mended(self, request: Request, records: list[Record]) -> list[Record]:
        """Return the records, corrected for the known faults of the runner."""
        return records

    def check_amplifiable(self, circuit: QuantumCircuit) -> None:
        """Raise unless the noise of the prepared ``circuit`` can be amplified."""
        return

    def inherit(self, earlier: Device) -> None:
        """Take over what was measured on ``earlier``, which has the same signature."""
        return

    def noise_to_learn(self, circuits: Sequence[QuantumCircuit]) -> Request | None:
        """Return the request that learns the noise to inject into ``circuits``, or None if none is needed."""
        return None

    def learn_noise(self, request: Request, records: Sequence[Record]) -> None:
        """Keep the noise maps measured for a request from :meth:`noise_to_learn`."""
        raise NotImplementedError

    def _in_basis(self, request: Request, template: QuantumCircuit, run: Run) -> QuantumCircuit:
        """Return a copy of the run's ``template`` that ends by turning the run's basis into Z."""
        circuit, group = template.copy(), request.groups[run.group]
        for qubit, letter in zip((request.layout[q] for q in group.qubits), letters(group.basis), strict=True):
            folds = request.basis_folds(qubit, run.template, run.copy % (1 + len(request.variants)))
            for item in folded_basis_change(self.gates, letter, circuit.qubits[qubit], qubit, folds):
                circuit._append(item)
        return circuit

    @abstractmethod
    def submit(self, parts: Sequence[Slice], seed: int | None) -> Submitted:
        """Start one job. With no ``seed`` the runner keeps its own."""

    def entries(self, part: Slice) -> int:
        """Return how many entries of a job's result belong to ``part``."""
        return len(part.runs)

    @abstractmethod
    def read(self, result: Any, start: int, part: Slice) -> list[Record]:
        """Return a record for each run, read from the entries of a job's ``result`` that begin at ``start``."""

    def fetch(self, job_id: str) -> Submitted | None:
        """Return a job that was submitted earlier, or None if it is gone, failed or cancelled.

        Any other error passes through, since submitting again might pay twice.
        """
        if self.service is None:
            return None
        from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound

        try:
            job = self.service.job(job_id)
        except RuntimeJobNotFound:
            return None
        return None if job.status() in ("ERROR", "CANCELLED") else self._submitted(job)

    def _submitted(self, job: Any) -> Submitted:
        submitted = Submitted(job.result, lambda: job.cancel(), ended=lambda: job.in_final_state())
        if self.service is None:
            return submitted
        return replace(submitted, job_id=job.job_id(), charge=partial(charge_of, job))
