"""H₂ in STO-3G at any bond length, from the closed forms of integrals over s-type Gaussians."""

from __future__ import annotations

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from scipy.special import hyp1f1

_EXPONENTS = np.array([3.42525091, 0.62391373, 0.16885540])
_CONTRACTION = np.array([0.15432897, 0.53532814, 0.44463454])
_BOHR = 0.52917721
"""This is the Bohr radius in ångström."""


def _boys(x: np.ndarray) -> np.ndarray:
    return hyp1f1(0.5, 1.5, -x)


def hamiltonian(length: float) -> SparsePauliOp:
    """Return the Jordan-Wigner Hamiltonian at ``length`` ångström, in hartree, with the nuclear repulsion."""
    distance = length / _BOHR
    a, at = np.tile(_EXPONENTS, 2), np.repeat([0, distance], 3)
    p, apart = np.add.outer(a, a), np.subtract.outer(at, at) ** 2
    reduced, middle = np.outer(a, a) / p, np.add.outer(a * at, a * at) / p
    product = np.exp(-reduced * apart)
    overlap = (np.pi / p) ** 1.5 * product
    core = reduced * (3 - 2 * reduced * apart) * overlap
    core -= 2 * np.pi / p * product * sum(_boys(p * (middle - nucleus) ** 2) for nucleus in (0, distance))
    both, times = np.add.outer(p, p), np.multiply.outer(p, p)
    repulsion = 2 * np.pi**2.5 / (times * np.sqrt(both)) * np.multiply.outer(product, product)
    repulsion *= _boys(times / both * np.subtract.outer(middle, middle) ** 2)
    orbitals = np.tile(_CONTRACTION, 2) * (2 * a / np.pi) ** 0.75 * np.repeat([[1, 1], [1, -1]], 3, axis=1)
    orbitals /= np.sqrt(np.diag(orbitals @ overlap @ orbitals.T))[:, None]
    h = np.diag(orbitals @ core @ orbitals.T)
    v = np.einsum("pi,qj,rk,sl,ijkl->pqrs", *[orbitals] * 4, repulsion)
    own, coulomb, exchange = np.array([v[0, 0, 0, 0], v[1, 1, 1, 1]]), v[0, 0, 1, 1], v[0, 1, 0, 1]
    single = -h / 2 - own / 4 - coulomb / 2 + exchange / 4
    terms = {
        "IIII": h.sum() + own.sum() / 4 + coulomb - exchange / 2 + 1 / distance,
        "IIIZ IZII": single[0],
        "IIZI ZIII": single[1],
        "IIZZ ZZII": (coulomb - exchange) / 4,
        "ZIIZ IZZI": coulomb / 4,
        "IZIZ": own[0] / 4,
        "ZIZI": own[1] / 4,
        "XXXX XXYY YYXX YYYY": exchange / 4,
    }
    return SparsePauliOp.from_list([(label, c) for labels, c in terms.items() for label in labels.split()])


def ansatz() -> QuantumCircuit:
    """Return a double excitation, which is the Hartree-Fock state at θ = 0."""
    circuit = QuantumCircuit(4)
    circuit.ry(Parameter("θ"), 0)
    circuit.cx([0, 1, 2], [1, 2, 3])
    circuit.x([0, 2])
    return circuit
