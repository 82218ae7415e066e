"""Kicked Ising and QAOA circuits on the working part of a backend's lattice, with their noise-free values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import rustworkx as rx
from qiskit import transpile
from qiskit.circuit import Parameter, ParameterExpression, ParameterVector, QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.quantum_info import SparsePauliOp

from qiskit_szne.paulis import make_term
from qiskit_szne.testing.propagation import propagated_values

_WORST_ERROR = 0.25
"""A gate or readout with a larger listed error is left out. This is a little stricter than what counts as dead."""
_NEGLIGIBLE = 1e-13
"""Pauli paths of a smaller weight are what rounding leaves of paths that cancel."""

Edge = tuple[int, int]


@dataclass(frozen=True)
class Lattice:
    """Sites numbered from 0, and the edges between them.

    Attributes:
        qubits: The backend's qubit for each site.
        colours: The edges, in groups that share no site. A heavy-hex lattice has three.
    """

    qubits: tuple[int, ...]
    colours: tuple[tuple[Edge, ...], ...]

    @classmethod
    def of(cls, backend: BackendV2, sites: int | None = None) -> Lattice:
        """Return the largest connected part of a backend that works, or a connected patch of ``sites`` sites in it."""
        graph = _working_graph(backend)
        part = max(rx.connected_components(graph), key=len)
        if sites is not None and not 1 <= sites <= len(part):
            raise ValueError(f"sites must be from 1 to {len(part)} on {backend.name}, got {sites}.")
        distances = rx.distance_matrix(graph)[sorted(part)[len(part) // 2]]
        qubits = sorted(sorted(part, key=lambda qubit: (distances[qubit], qubit))[:sites])
        patch = rx.PyGraph()
        patch.add_nodes_from(qubits)
        site = {qubit: i for i, qubit in enumerate(qubits)}
        patch.add_edges_from_no_data([(site[a], site[b]) for a, b in graph.edge_list() if a in site and b in site])
        colouring = rx.graph_bipartite_edge_color if rx.is_bipartite(patch) else rx.graph_misra_gries_edge_color
        colour_of = colouring(patch)
        colours = [
            tuple(edge for i, edge in enumerate(patch.edge_list()) if colour_of[i] == colour)
            for colour in sorted(set(colour_of.values()))
        ]
        return cls(tuple(qubits), tuple(colours))

    @property
    def edges(self) -> list[Edge]:
        """All edges, one colour after another."""
        return [edge for colour in self.colours for edge in colour]


@dataclass(frozen=True)
class LatticeProblem:
    """A circuit on a lattice's sites, and the observables to measure."""

    lattice: Lattice
    circuit: QuantumCircuit
    observables: list[SparsePauliOp]

    def exact(self, points: np.ndarray) -> np.ndarray:
        """Return the noise-free values at points of shape ``(..., parameters)``, with shape ``(..., observables)``."""
        points = np.asarray(points, dtype=float)
        if points.shape[-1:] != (self.circuit.num_parameters,):
            raise ValueError(f"points must have shape (..., {self.circuit.num_parameters}), got {points.shape}.")
        listed = [each.to_sparse_list() for each in self.observables]
        terms = [make_term(paulis, qubits) for own in listed for paulis, qubits, _ in own]
        values = propagated_values(self.circuit, terms, points.reshape(-1, points.shape[-1]), negligible=_NEGLIGIBLE)
        weighted = values * [coeff.real for own in listed for *_, coeff in own]
        firsts = np.cumsum([0, *map(len, listed[:-1])])
        return np.add.reduceat(weighted, firsts, axis=1).reshape(*points.shape[:-1], len(listed))

    def pub(self, backend: BackendV2, points: np.ndarray) -> tuple[QuantumCircuit, list[SparsePauliOp], np.ndarray]:
        """Return a PUB on the lattice's own qubits, without swaps, whose result has the shape of :meth:`exact`."""
        layout = list(self.lattice.qubits)
        circuit = transpile(self.circuit, backend, initial_layout=layout, optimization_level=1, seed_transpiler=0)
        observables = [each.apply_layout(circuit.layout) for each in self.observables]
        return circuit, observables, np.asarray(points)[..., None, :]


def kicked_ising(
    backend: BackendV2, steps: int, *, coupling: float = -np.pi / 2, sites: int | None = None
) -> LatticeProblem:
    """Return steps of ``rx(angle)`` on all sites and ``rzz(coupling)`` on all edges, with Z on each site."""
    lattice, angle = Lattice.of(backend, sites), Parameter("angle")
    circuit = QuantumCircuit(width := len(lattice.qubits))
    for _ in range(steps):
        circuit.rx(angle, range(width))
        _couple(circuit, lattice, coupling)
    magnetisations = [SparsePauliOp.from_sparse_list([("Z", [site], 1)], width) for site in range(width)]
    return LatticeProblem(lattice, circuit, magnetisations)


def qaoa(backend: BackendV2, layers: int, *, sites: int | None = None) -> LatticeProblem:
    """Return QAOA for MaxCut on the lattice, with the parameters γ₁, β₁, γ₂, … and the mean of ZZ over the edges."""
    lattice, x = Lattice.of(backend, sites), ParameterVector("x", 2 * layers)
    circuit = QuantumCircuit(width := len(lattice.qubits))
    circuit.h(range(width))
    for gamma, beta in zip(x[::2], x[1::2], strict=True):
        _couple(circuit, lattice, 2 * gamma)
        circuit.rx(2 * beta, range(width))
    cost = SparsePauliOp.from_sparse_list([("ZZ", edge, 1 / len(lattice.edges)) for edge in lattice.edges], width)
    return LatticeProblem(lattice, circuit, [cost])


def _couple(circuit: QuantumCircuit, lattice: Lattice, angle: float | ParameterExpression) -> None:
    for edge in lattice.edges:
        circuit.rzz(angle, *edge)


def _working_graph(backend: BackendV2) -> rx.PyGraph:
    """Return the backend's qubits, joined by those couplers that work and whose qubits work."""
    broken = {
        frozenset(qubits)
        for name in backend.target.operation_names
        for qubits, properties in backend.target[name].items()
        if qubits and (getattr(properties, "error", None) or 0.0) > _WORST_ERROR
    }
    edges = sorted({(min(edge), max(edge)) for edge in backend.coupling_map.get_edges()})
    graph = rx.PyGraph()
    graph.add_nodes_from(range(backend.num_qubits))
    graph.add_edges_from_no_data([edge for edge in edges if not any(part <= set(edge) for part in broken)])
    return graph
