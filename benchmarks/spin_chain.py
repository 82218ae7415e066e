"""A quench of an Ising chain in a tilted field, which is not integrable, as a series of depths."""

from __future__ import annotations

from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

TRANSVERSE, LONGITUDINAL = 0.9045, 0.809
"""The fields, in units of the coupling. These are the usual ones for a chain that is far from any integrable one."""


def spin_chain(spins: int, steps: int) -> tuple[QuantumCircuit, list[SparsePauliOp]]:
    """Trotter steps of ``H = Σ ZZ + TRANSVERSE Σ X + LONGITUDINAL Σ Z`` from all zeros, and Z on every site.

    The one parameter is the time step. Every step has the same layers: the fields, the even bonds and the odd bonds.
    """
    dt, circuit = Parameter("dt"), QuantumCircuit(spins)
    for _ in range(steps):
        circuit.rx(2 * TRANSVERSE * dt, range(spins))
        circuit.rz(2 * LONGITUDINAL * dt, range(spins))
        for site in (*range(0, spins - 1, 2), *range(1, spins - 1, 2)):
            circuit.rzz(2 * dt, site, site + 1)
    return circuit, [SparsePauliOp.from_sparse_list([("Z", [site], 1)], spins) for site in range(spins)]
