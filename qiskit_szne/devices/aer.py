"""Aer's estimator, which computes values and adds Gaussian noise, but is exact only under some methods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qiskit.circuit import ControlledGate

from ..cache import Cache
from ..options import precision_for
from ..seeding import derive_seed
from .estimator import EstimatorDevice
from .requests import Request, Slice
from .reseeding import run_seeded
from .simulation import run_options, simulated_gates

_DENSE_QUBITS = 9
"""A density matrix is used up to this many qubits, where Aer itself prefers it to its default 1,024 trajectories."""
_MOST_TRAJECTORIES = 1 << 14
"""This caps a circuit's trajectories, as so many take seconds. At a finer precision ``stds`` shows the shortfall."""


class _Needs(NamedTuple):
    """The special handling that a request's circuits need on Aer's estimator.

    Attributes:
        sampled: Aer averages over random trajectories, so that its values scatter.
        dense: The circuit is small enough for a density matrix, which gives the exact average, and sooner.
        bound: Aer ignores the values given for a controlled gate's parameters, so they are bound here.
    """

    sampled: bool
    dense: bool
    bound: bool


@dataclass(eq=False)
class AerEstimatorDevice(EstimatorDevice):
    _needs: Cache[_Needs] = field(default_factory=lambda: Cache(64), init=False)

    exact = True
    _adds_gaussian_noise = True
    needs_pairs = True

    def _needs_of(self, request: Request) -> _Needs:
        measured = frozenset(request.qubits)
        return self._needs.get((request.name, measured), lambda: self._examine(request, measured))

    def _examine(self, request: Request, measured: frozenset[int]) -> _Needs:
        circuit, method = request.templates[0], self.simulation.method
        names = {name for template in request.templates for name in template.count_ops()} - {"barrier"}
        active = {circuit.find_bit(q).index for item in circuit.data if item.name != "barrier" for q in item.qubits}
        mixed = self.simulation.has_gate_noise or "reset" in names
        small = len(active | measured) <= _DENSE_QUBITS and names <= simulated_gates("density_matrix")
        dense = mixed and small and not self.simulation.approximations
        bound = any(item.is_parameterized() and isinstance(item.operation, ControlledGate) for item in circuit.data)
        return _Needs("measure" in names or (mixed and not dense and method != "density_matrix"), dense, bound)

    def _samples(self, request: Request) -> int:
        """Return how many trajectories Aer averages, or 0 if none. A trajectory scatters at most as much as a shot."""
        if not self._needs_of(request).sampled:
            return 0
        usual = max(self.backend.options.shots, min(request.shots, _MOST_TRAJECTORIES))
        return int(run_options(self.runner).get("shots") or usual)

    def variant(self, request: Request) -> tuple[Any, ...]:
        trajectories, bound = self._samples(request), self._needs_of(request).bound
        return (trajectories, bound) if trajectories or bound else ()

    def _binds_first(self, request: Request) -> bool:
        return self._needs_of(request).bound or super()._binds_first(request)

    def _start(self, parts: Sequence[Slice], seed: int | None) -> Any:
        """Start a job with separate run options for each PUB, as Aer would start them all from the same seed."""
        pubs, each = list[Any](), list[dict[str, Any]]()
        for part in parts:
            needs = self._needs_of(part.request)
            overrides: dict[str, Any] = {"method": "density_matrix"} if needs.dense else {}
            if needs.sampled:
                overrides["shots"] = self._samples(part.request)
            for pub in self._pubs(part):
                each.append(overrides | {"seed_simulator": derive_seed(seed or 0, len(pubs))})
                pubs.append(pub)
        return run_seeded(self.runner, pubs, seed, each, precision=precision_for(parts[0].request.shots))
