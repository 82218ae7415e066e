"""Time evolution at the size that people pay for: a circuit for each depth, with many observables and a few angles."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.primitives import StatevectorEstimator
from qiskit.providers import BackendV2
from qiskit.quantum_info import SparsePauliOp

from qiskit_szne import SurrogateEstimator
from qiskit_szne.paulis import make_term

from . import fermions, lattice
from .spin_chain import spin_chain

Pub = tuple[QuantumCircuit, list[SparsePauliOp], np.ndarray]


@dataclass(frozen=True)
class Quench:
    """A PUB for each depth, whose result is ``(points, observables)``, and what gives their noise-free values."""

    pubs: list[Pub]
    solve: Callable[[], Iterable[np.ndarray]]

    @cached_property
    def exact(self) -> np.ndarray:
        """The ``(depths, points, observables)`` noise-free values."""
        return np.array(list(self.solve()))

    def run(self, estimator: Any, *, one_call: bool = True) -> list[Any]:
        """Return the result of each depth, from one call or from a call for each."""
        calls = [self.pubs] if one_call else [[pub] for pub in self.pubs]
        return [result for pubs in calls for result in estimator.run(pubs).result()]

    def errors(self, estimator: SurrogateEstimator, *, one_call: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors of an estimator's values, and their ``stds``."""
        results = self.run(estimator, one_call=one_call)
        evs, stds = (np.array([each.data[name] for each in results]) for name in ("evs", "stds"))
        return evs - self.exact, stds


def _points(angles: Iterable[float] | None) -> np.ndarray:
    return np.zeros((1, 0)) if angles is None else np.array(list(angles))[:, None]


def free_chain(circuits: Iterable[QuantumCircuit], angles: Iterable[float] | None = None) -> Quench:
    """Z on every site of some circuits of :mod:`fermions`, which have one parameter if there are ``angles``."""
    circuits, points = list(circuits), _points(angles)
    sites = circuits[0].num_qubits
    terms, observables = tuple(make_term("Z", [site]) for site in range(sites)), fermions.every_site(sites)
    pubs = [(circuit, observables, points[:, None]) for circuit in circuits]
    return Quench(pubs, lambda: (fermions.chain_values(circuit, terms, points) for circuit in circuits))


def ising_depths(sites: int, depths: int, coupling: float, field: float) -> Quench:
    return free_chain(fermions.ising(sites, steps, coupling, field) for steps in range(1, depths + 1))


def ising_fields(sites: int, depths: Iterable[int], fields: int) -> Quench:
    field = Parameter("field")
    return free_chain((fermions.ising(sites, steps, 0.5, field) for steps in depths), np.linspace(0.05, 1.2, fields))


def xy_depths(sites: int, depths: int, coupling: float, period: int = 0) -> Quench:
    return free_chain(fermions.xy(sites, steps, coupling, period) for steps in range(1, depths + 1))


def xy_couplings(sites: int, depths: int, couplings: int, period: int) -> Quench:
    coupling = Parameter("coupling")
    circuits = (fermions.xy(sites, steps, coupling, period) for steps in range(1, depths + 1))
    return free_chain(circuits, np.linspace(0.1, 0.45, couplings))


def on_lattice(backend: BackendV2, problems: Iterable[lattice.LatticeProblem], points: np.ndarray) -> Quench:
    problems = list(problems)
    return Quench([each.pub(backend, points) for each in problems], lambda: (each.exact(points) for each in problems))


def kicked_lattice(backend: BackendV2, depths: Iterable[int], angles: int, sites: int | None = None) -> Quench:
    problems = (lattice.kicked_ising(backend, steps, sites=sites) for steps in depths)
    return on_lattice(backend, problems, _points(np.linspace(0.1, 1.5, angles)))


def qaoa_lattice(backend: BackendV2, layers: int, points: int) -> Quench:
    """Points scattered about an annealing schedule, as an optimiser would try them."""
    ramp = (np.arange(layers) + 0.5) / layers
    schedule = 0.6 * np.column_stack([ramp, ramp - 1]).ravel()
    near = schedule + np.random.default_rng(0).normal(0, 0.1, (points, 2 * layers))
    return on_lattice(backend, [lattice.qaoa(backend, layers)], near)


def tilted_field(spins: int, depths: int, step: float) -> Quench:
    """The chain that is not integrable, with its time step bound."""
    chains = (spin_chain(spins, steps) for steps in range(1, depths + 1))
    pubs = [(circuit.assign_parameters([step]), sites, np.zeros((1, 1, 0))) for circuit, sites in chains]
    return Quench(pubs, lambda: (each.data.evs for each in StatevectorEstimator().run(pubs).result()))
