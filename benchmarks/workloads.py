"""Circuits, observables and their noise-free values."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate, RZXGate, efficient_su2, qaoa_ansatz, real_amplitudes
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error, depolarizing_error, pauli_error
from qiskit_aer.primitives import EstimatorV2 as AerEstimator

from qiskit_szne.testing import DensityMatrixSimulator, noisy_simulator

from .statevector import noise_free

_LIH = Path(__file__).parents[1] / "tutorials" / "lih.json"


@dataclass(frozen=True)
class Problem:
    circuit: QuantumCircuit
    observable: SparsePauliOp
    closed_form: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def bases(self) -> int:
        return len(self.observable.group_commuting(qubit_wise=True))

    def exact(self, points: np.ndarray) -> np.ndarray:
        if self.closed_form is not None:
            return self.closed_form(np.asarray(points))
        if self.circuit.num_qubits <= 12:
            return self._noise_free(points)
        return mps_estimator().run([(self.circuit, self.observable, points)]).result()[0].data.evs

    @cached_property
    def _noise_free(self) -> Callable[[np.ndarray], np.ndarray]:
        return noise_free(self.circuit, self.observable)


def mps_estimator() -> AerEstimator:
    return AerEstimator(options={"backend_options": {"method": "matrix_product_state"}})


def drawing(**noise: Any) -> DensityMatrixSimulator:
    """``noisy_simulator`` with one simulation for all bases of a point."""
    return DensityMatrixSimulator(noise_model=noisy_simulator(**noise).options.noise_model)


def vqe_device() -> DensityMatrixSimulator:
    return drawing(depolarizing=(0.0005, 0.004), thermal=(20_000, 15_000))


def chain(qubits: int, **couplings: float) -> SparsePauliOp:
    """For example ``chain(6, ZZ=-0.1, X=-0.5)``, with open ends."""
    terms = [
        (paulis, range(q, q + len(paulis)), value)
        for paulis, value in couplings.items()
        for q in range(qubits - len(paulis) + 1)
    ]
    return SparsePauliOp.from_sparse_list(terms, qubits)


def ising(qubits: int, coupling: float = 0.1, field: float = 0.5) -> Problem:
    x, circuit = ParameterVector("x", 2), QuantumCircuit(qubits)
    circuit.h(range(qubits))
    circuit.rzz(2 * x[0], range(qubits - 1), range(1, qubits))
    circuit.rx(2 * x[1], range(qubits))

    def energy(points: np.ndarray) -> np.ndarray:
        a, b = 2 * points[..., 0], 2 * points[..., 1]
        bonds = np.sin(2 * b) * np.sin(a) * ((qubits - 3) * np.cos(a) + 1 + np.cos(a))
        return -coupling * bonds - field * ((qubits - 2) * np.cos(a) ** 2 + 2 * np.cos(a))

    return Problem(circuit, chain(qubits, ZZ=-coupling, X=-field), energy)


def xy(qubits: int) -> Problem:
    x, circuit = ParameterVector("x", 2), QuantumCircuit(qubits)
    circuit.h(range(qubits))
    circuit.ryy(2 * x[1], range(qubits - 1), range(1, qubits))
    circuit.rxx(2 * x[0], range(qubits - 1), range(1, qubits))
    observable = chain(qubits, XX=0.1, YY=0.5)
    if qubits <= 8:
        return Problem(circuit, observable)

    def energy(points: np.ndarray) -> np.ndarray:
        """Light cones are short, so each qubit beyond the seventh adds the same amount."""
        seven, eight = (xy(n).exact(points) for n in (7, 8))
        return seven + (qubits - 7) * (eight - seven)

    return Problem(circuit, observable, energy)


def ghz(qubits: int) -> Problem:
    x, circuit = ParameterVector("x", 1), QuantumCircuit(qubits)
    circuit.h(0)
    circuit.cx(range(qubits - 1), range(1, qubits))
    circuit.rz(x[0], range(qubits))
    circuit.h(range(qubits))
    return Problem(circuit, SparsePauliOp("Z" * qubits), lambda points: np.cos(qubits * points[..., 0]))


def hea6(hamiltonian: str) -> Problem:
    circuit = efficient_su2(6, reps=2, entanglement="linear", skip_final_rotation_layer=True)
    couplings = {"ZZ": -0.1, "X": -0.5} if hamiltonian == "ising" else {"XX": 0.1, "YY": 0.1, "ZZ": 0.5}
    return Problem(circuit, chain(6, **couplings))


def su2(qubits: int, reps: int) -> Problem:
    return Problem(efficient_su2(qubits, reps=reps), chain(qubits, ZZ=-1.0, X=-1.0))


def amplitudes(qubits: int, reps: int) -> Problem:
    return Problem(real_amplitudes(qubits, reps=reps), chain(qubits, ZZ=-1.0, X=-1.0))


def nicoli() -> Problem:
    """The setting of Nicoli et al., in which shot-frugal optimisers are published. Its ground state is at −6.027."""
    return Problem(efficient_su2(5, reps=3, entanglement="full"), chain(5, XX=-1.0, Z=-1.0))


def qaoa(layers: int) -> Problem:
    """MaxCut on the triangular prism."""
    edges = [(0, 1), (1, 2), (0, 2), (3, 4), (4, 5), (3, 5), (0, 3), (1, 4), (2, 5)]
    cost = SparsePauliOp.from_sparse_list([("ZZ", edge, 0.5) for edge in edges], 6)
    return Problem(qaoa_ansatz(cost, reps=layers), cost)


def hydrogen() -> Problem:
    """UCCSD for H₂ at 0.735 Å in STO-3G, Jordan-Wigner mapped; the energy is the electronic one, in Hartree."""
    terms = {
        "IIII": -0.810548,
        **dict.fromkeys(("IIIZ", "IZII"), 0.172184),
        **dict.fromkeys(("IIZI", "ZIII"), -0.225753),
        **dict.fromkeys(("IIZZ", "ZZII"), 0.120913),
        **dict.fromkeys(("ZIIZ", "IZZI"), 0.166145),
        **dict.fromkeys(("YYYY", "XXYY", "YYXX", "XXXX"), 0.045233),
        "IZIZ": 0.168928,
        "ZIZI": 0.174643,
    }
    doubles = ["YYXY", "XYYY", "XXXY", "YXYY", "XYXX", "YYYX", "YXXX", "XXYX"]
    generators = [
        SparsePauliOp(["IIXY", "IIYX"], [0.5, -0.5]),
        SparsePauliOp(["XYII", "YXII"], [0.5, -0.5]),
        SparsePauliOp(doubles, np.array([-1, -1, -1, 1, -1, 1, 1, 1]) / 8),
    ]
    circuit = QuantumCircuit(4)
    circuit.x([0, 2])
    for generator, angle in zip(generators, ParameterVector("t", 3), strict=True):
        circuit.append(PauliEvolutionGate(generator, angle), range(4))
    return Problem(circuit.decompose("PauliEvolution"), SparsePauliOp.from_list(terms.items()))


def lithium_hydride(qubits: int) -> Problem:
    """Two layers of CX on 4 qubits and one on 8. At zero angles the circuit prepares the Hartree-Fock state."""
    molecule = json.loads(_LIH.read_text())[str(qubits)]
    circuit = real_amplitudes(qubits, reps=2 if qubits == 4 else 1, entanglement="linear")
    circuit.x([qubit for qubit, bit in enumerate(reversed(molecule["hartree_fock"])) if bit == "1"])
    return Problem(circuit, SparsePauliOp.from_list(molecule["terms"].items()))


def lopsided() -> Problem:
    return amplitudes(3, 2)


def lopsided_device() -> DensityMatrixSimulator:
    """Each CX flips the phase of its qubits 5% of the time. X terms fade more than ZZ, so the minimum moves."""
    noise, flip = NoiseModel(["cx", "ry", "rz", "h"]), pauli_error([("Z", 0.05), ("I", 0.95)])
    noise.add_all_qubit_quantum_error(flip.tensor(flip), "cx")
    return DensityMatrixSimulator(noise_model=noise)


def ladder(steps: int) -> Problem:
    """Trotter steps of an Ising chain on 5 qubits, each RZZ as two CX; the mean of Z."""
    t, circuit = ParameterVector("t", 1)[0], QuantumCircuit(5)
    for _ in range(steps):
        circuit.rx(t, range(5))
        for qubit in (0, 2, 1, 3):
            circuit.cx(qubit, qubit + 1)
            circuit.rz(-0.6, qubit + 1)
            circuit.cx(qubit, qubit + 1)
    return Problem(circuit, chain(5, Z=0.2))


def ladder_device(rate: float, coherent: float = 0.0) -> AerSimulator:
    """Depolarising noise on ``cx``, a twentieth of it on ``sx`` and ``x``, and an RZX turn before the former."""
    noise, pair = NoiseModel(["cx", "rz", "sx", "x"]), depolarizing_error(rate, 2)
    if coherent:
        pair = coherent_unitary_error(RZXGate(coherent).to_matrix()).compose(pair)
    noise.add_all_qubit_quantum_error(pair, "cx")
    noise.add_all_qubit_quantum_error(depolarizing_error(rate / 20, 1), ["sx", "x"])
    return AerSimulator(noise_model=noise, method="density_matrix")
