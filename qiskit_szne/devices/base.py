"""The protocol between the library and anything that runs circuits."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ..circuits.exposure import Exposure
from ..circuits.native import NativeGates
from ..paulis import Group, measured_qubits
from ..seeding import digest
from . import backends, identity
from .gate_errors import GateErrors
from .reseeding import can_reseed, is_statevector
from .simulation import Simulation

Record = dict[str, np.ndarray]
"""What one run gave: ``means`` and ``variances`` per term and, on request, ``covariance`` or ``bits``.

``ran`` is there if the device reports another number of shots than it was asked for."""


class Run(NamedTuple):
    """One circuit to execute: a template, bound to ``values`` and measured in a group's basis."""

    template: int
    group: int
    values: np.ndarray
    copy: int = 0


@dataclass(frozen=True)
class Request:
    """A round of runs with equal shots. Runs that differ only by noise level stand next to each other.

    Attributes:
        name: Identifies the templates and their layout.
        layout: The device's qubit for each qubit that the groups mention.
        output: ``"moments"``, ``"covariance"`` (moments and covariance) or ``"bits"`` (every outcome).
        reference_shots: The shots that the precision stands for; readout calibration is sized by it.
        spread: Whether to cut the work into several jobs on a simulator, for an executor to share.
        pairs: For a device that ``needs_pairs``: per group, the pairs of its terms that may be correlated, or
            None if there are too many to measure.
        copies: How many circuits share each run's shots.
        variants: Further lists of templates, which the copies take in turn.
        twirled: Whether each copy is twirled.
        signs: The readout correction: per qubit of the device, the values of the outcomes 0 and 1.
    """

    name: str
    templates: Sequence[QuantumCircuit]
    layout: Sequence[int]
    groups: Sequence[Group]
    runs: Sequence[Run]
    shots: int
    reference_shots: int
    output: str = "moments"
    spread: bool = False
    pairs: Sequence[list[tuple[int, int]] | None] | None = None
    signs: Mapping[int, np.ndarray] | None = None
    copies: int = 1
    variants: Sequence[Sequence[QuantumCircuit]] = ()
    twirled: bool = False

    @cached_property
    def measured(self) -> list[int]:
        """The qubits that the groups mention."""
        return measured_qubits(self.groups)

    @cached_property
    def qubits(self) -> list[int]:
        """The same, by their numbers on the device."""
        return [self.layout[q] for q in self.measured]

    def content_hash(self, variant: tuple[Any, ...] = ()) -> str:
        which = np.array([run[:2] for run in self.runs])
        values = np.concatenate([run.values for run in self.runs])
        terms = [[(hex(x), hex(z)) for x, z in group.terms] for group in self.groups]
        if self.twirled or self.variants:
            variant = (*variant, self.twirled, len(self.variants))
        return digest(self.name, terms, which, values, self.shots, self.output, *variant)


@dataclass(frozen=True)
class Submitted:
    """A job under way. ``job_id`` is set if another process could fetch the job by it."""

    result: Callable[[], list[Record]]
    cancel: Callable[[], Any] = lambda: None
    job_id: str | None = None


@dataclass(frozen=True)
class Provenance:
    """The device that data came from. Times are seconds since the epoch."""

    backend: str
    signature: str
    calibrated_at: float | None


@dataclass(eq=False)
class Device(ABC):
    """Runs requests on ``runner``, a backend or a primitive, behind which stands ``backend`` if known.

    Attributes:
        service: Where submitted jobs can be found again.
        session: The Runtime session or batch that the jobs go to.
        calibrates: Whether this library corrects the readout, from calibration runs of its own.
    """

    runner: Any
    backend: Any = None
    service: Any = None
    session: Any = None
    calibrates: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    simulation: Simulation = field(init=False)

    gives_bits = False
    """Whether single shots can be read."""
    price_changes = 0
    """Goes up whenever :meth:`job_cost` has learnt better."""

    def __post_init__(self) -> None:
        self.simulation = Simulation.of(self.runner, self.backend)
        self._runtime_options = self._read_runtime_options()

    def _read_runtime_options(self) -> Any:
        if not backends.is_runtime_primitive(self.runner):
            return None
        return self.runner.options.model_dump(exclude=dict.fromkeys(("resilience", "simulator"), {"layer_noise_model"}))

    @property
    def outdated(self) -> bool:
        """Whether the user has since changed the simulator's noise, or the options of a Runtime primitive."""
        same = self.simulation.holds_for(self.runner, self.backend)
        return not same or self._read_runtime_options() != self._runtime_options

    @property
    def draws_shots(self) -> bool:
        """Whether time and memory are known to grow with the shots, as they do not on a model of shot noise."""
        return True

    def limits(self, shots: int) -> bool:
        """Whether the default ``max_shots_per_job`` applies to circuits of so many shots."""
        return True

    def twirls_by_default(self, exposure: Exposure) -> bool:
        """Whether this library should twirl a circuit, if the user has not said."""
        return False

    @property
    def needs_pairs(self) -> bool:
        """Whether covariances come only from measuring the products of terms."""
        return False

    @property
    def one_term_per_circuit(self) -> bool:
        return False

    def variant(self, request: Request) -> tuple[Any, ...]:
        """Whatever else tells this way to run ``request`` from another, whose results must not be mixed in."""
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
    def runs_per_job(self) -> int | None:
        """Qiskit's backend primitives would cut a larger job themselves, and give every part the same seed."""
        direct = self.runner is self.backend or backends.is_backend_primitive(self.runner)
        return self.backend.max_circuits if direct else None

    @property
    def one_pub_per_job(self) -> bool:
        return False

    @property
    def bills_failures(self) -> bool:
        """Whether a job that failed may still have been paid for."""
        return self.service is not None or not (self.backend is None or backends.is_simulator(self.backend))

    @cached_property
    def gates(self) -> NativeGates:
        if is_statevector(self.runner):
            return NativeGates(single_trajectory=True)
        gates = identity.native_gates(self.backend, self.simulation)
        errors = None if self.backend is None else GateErrors(self.backend.target, self.simulation)
        return replace(gates, boxed=self._runtime_options is not None, errors=errors)

    @cached_property
    def signature(self) -> str:
        """Differs between devices and between settings that change the data, but not with recalibration."""
        return digest(identity.describe(self.backend, self.simulation), self.calibrates, self.settings)

    def provenance(self) -> Provenance:
        name = self.backend.name if self.backend is not None else type(self.runner).__name__
        return Provenance(str(name), self.signature, backends.calibration_time(self.backend))

    @property
    def closed(self) -> bool:
        # Asking the service would cost a round trip; this flag is what Runtime itself checks.
        return not getattr(self.session, "_active", True)

    def job_cost(self, runs: int, shots: int, reference_shots: int, spread: bool) -> tuple[int, int]:
        """The shots and circuits that one job really takes."""
        return runs * shots, runs

    def exact_cost(self, request: Request, runs: Sequence[Run]) -> tuple[int, int]:
        """As :meth:`job_cost`, for a job whose circuits are known."""
        return self.job_cost(len(runs), request.shots, request.reference_shots, request.spread)

    def readout_variances(self, request: Request) -> np.ndarray:
        """``(2, request.qubits)`` variances of the scale and the offset that the device's own correction leaves."""
        return np.zeros((2, len(request.qubits)))

    @abstractmethod
    def submit(self, request: Request, runs: Sequence[Run], seed: int | None) -> Submitted:
        """Start one job. With no ``seed`` the runner keeps its own."""

    @abstractmethod
    def attach(self, job: Any, request: Request, runs: Sequence[Run]) -> Submitted:
        """Wrap the runner's job for ``runs``, whether just started or found again."""

    def fetch(self, job_id: str, request: Request, runs: Sequence[Run]) -> Submitted | None:
        """A job that was submitted earlier; None if it is gone, failed or cancelled.

        Any other error passes through, since submitting again might pay twice.
        """
        if self.service is None:
            return None
        from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound

        try:
            job = self.service.job(job_id)
        except RuntimeJobNotFound:
            return None
        return None if job.status() in ("ERROR", "CANCELLED") else self.attach(job, request, runs)

    def _submitted(self, job: Any, read: Callable[[Any], list[Record]]) -> Submitted:
        job_id = job.job_id() if self.service is not None else None
        return Submitted(lambda: read(job.result()), lambda: job.cancel(), job_id)
