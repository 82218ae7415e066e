"""Chains of ``rxx``, ``ryy`` and ``rz`` from a product of Z states, which stay exactly solvable under Pauli noise.

Z, XX and YY are entries of the covariance matrix of 2n Majorana operators. A gate rotates two of those into each other,
and depolarising a pair damps every entry whose Pauli string touches it.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qiskit_szne.circuits.angles import affine, evaluate
from qiskit_szne.circuits.noise_map import located
from qiskit_szne.paulis import Term, letters, support
from qiskit_szne.testing.model_device import ModelEstimator

_MAJORANAS = {"Z": (0, 1, 1.0), "XX": (1, 2, 1.0), "YY": (0, 3, -1.0)}
"""A Pauli on the sites from q on is ``-i sign γ(2q + first) γ(2q + second)``."""


def chain_values(
    circuit: QuantumCircuit,
    terms: tuple[Term, ...],
    points: np.ndarray,
    depolarizing: np.ndarray | None = None,
    dephasing: np.ndarray | None = None,
) -> np.ndarray:
    """Return ``(points, terms)`` values. After a gate on the pair (q, q + 1), its errors at q act.

    Those are the parameter of a depolarising channel, and the chance of a Z error on each of its qubits.
    """
    sites = circuit.num_qubits
    circuit = circuit.assign_parameters(ParameterVector("point", circuit.num_parameters))
    gates = [(item, qubits) for item, qubits in located(circuit) if item.name != "barrier"]
    distinct = list(dict.fromkeys(item.params[0] for item, _ in gates if item.params))
    angles = dict(zip(distinct, evaluate([affine(each) for each in distinct], points).T, strict=True))
    waves = {value: (np.cos(angle), np.sin(angle)) for value, angle in angles.items()}
    matrix = np.repeat(np.kron(np.eye(sites), [[0.0, 1.0], [-1.0, 0.0]])[:, :, None], len(points), axis=2)
    for item, qubits in gates:
        site = min(qubits)
        if item.name == "x":
            matrix[2 * site + 1 :] *= -1
            matrix[:, 2 * site + 1 :] *= -1
            continue
        first, second, sign = _place(item.name[1:].upper(), qubits)
        cos, sin = waves[item.params[0]]
        sin = sign * sin
        for view in (matrix, matrix.swapaxes(0, 1)):
            view[first], view[second] = cos * view[first] - sin * view[second], sin * view[first] + cos * view[second]
        if len(qubits) == 2:
            low, high = 2 * site, 2 * site + 4
            kept = 1.0 if depolarizing is None else 1 - depolarizing[site]
            matrix[:low, low:] *= kept
            matrix[low:high] *= kept
            matrix[high:, :high] *= kept
            for own in (slice(low, low + 2), slice(low + 2, high)) if dephasing is not None else ():
                inside = matrix[own, own].copy()
                matrix[own] *= 1 - 2 * dephasing[site]
                matrix[:, own] *= 1 - 2 * dephasing[site]
                matrix[own, own] = inside
    places = (_place(letters(term), tuple(support(term))) for term in terms)
    return np.array([sign * matrix[first, second] for first, second, sign in places]).T


@cache
def _place(pauli: str, qubits: tuple[int, ...]) -> tuple[int, int, float]:
    if pauli not in _MAJORANAS or max(qubits) - min(qubits) != len(qubits) - 1:
        raise ValueError(f"Gates and terms must be Z, or XX or YY on neighbours, got {pauli} on {qubits}.")
    first, second, sign = _MAJORANAS[pauli]
    return 2 * min(qubits) + first, 2 * min(qubits) + second, sign


class FermionChain(ModelEstimator):
    """A chain whose pairs have errors of about ``error``, each by a factor of its own from one half to two.

    The share ``dephasing`` of that is Z errors, and the rest is depolarising.
    """

    _is_steady = True

    def __init__(self, sites: int, error: float = 0.008, *, dephasing: float = 0.0, seed: int = 0) -> None:
        rates = error * 2 ** np.random.default_rng((seed, sites)).uniform(-1, 1, sites - 1)
        self.depolarizing, self.dephasing = (1 - dephasing) * rates, dephasing * rates / 2 if dephasing else None
        self._seed = np.random.default_rng(seed)

    def _noisy(
        self, circuit: QuantumCircuit, terms: tuple[Term, ...], points: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return chain_values(circuit, terms, points, self.depolarizing, self.dephasing)


def ising(sites: int, steps: int, coupling: float, field: float | Parameter) -> QuantumCircuit:
    """Return Trotter steps of the Ising chain, from all zeros. The arguments are the angles of one step."""
    circuit = QuantumCircuit(sites)
    for _ in range(steps):
        for site in _pairs(sites):
            circuit.rxx(coupling, site, site + 1)
        circuit.rz(field, range(sites))
    return circuit


def xy(sites: int, steps: int, coupling: float | Parameter, period: int = 0) -> QuantumCircuit:
    """Return Trotter steps of the XY chain, from one domain wall, or from domains of ``period`` sites."""
    circuit = QuantumCircuit(sites)
    circuit.x([site for site in range(sites) if site // (period or (sites + 1) // 2) % 2 == 0])
    for _ in range(steps):
        for site in _pairs(sites):
            circuit.rxx(coupling, site, site + 1)
            circuit.ryy(coupling, site, site + 1)
    return circuit


def _pairs(sites: int) -> list[int]:
    return [*range(0, sites - 1, 2), *range(1, sites - 1, 2)]


def every_site(sites: int) -> list[SparsePauliOp]:
    return [SparsePauliOp.from_sparse_list([("Z", [site], 1)], sites) for site in range(sites)]
