"""Circuits, observables and independent truth."""

import numpy as np
from hypothesis import strategies as st
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp

UNCHECKED = {"references": "off"}
"""For tests of exact shots, and of devices that are meant to differ from the circuit."""


def chain(qubits, **couplings):
    terms = [
        (paulis, range(q, q + len(paulis)), value)
        for paulis, value in couplings.items()
        for q in range(qubits - len(paulis) + 1)
    ]
    return SparsePauliOp.from_sparse_list(terms, qubits)


def ising(qubits=3, name="x"):
    x, circuit = ParameterVector(name, 2), QuantumCircuit(qubits)
    circuit.h(range(qubits))
    circuit.rzz(2 * x[0], range(qubits - 1), range(1, qubits))
    circuit.rx(2 * x[1], range(qubits))
    return circuit, chain(qubits, ZZ=-0.6, X=-0.5)


def ghz(qubits):
    x, circuit = ParameterVector("x", 1), QuantumCircuit(qubits)
    circuit.h(0)
    circuit.cx(range(qubits - 1), range(1, qubits))
    circuit.rz(x[0], range(qubits))
    circuit.h(range(qubits))
    return circuit, SparsePauliOp("Z" * qubits)


def pair():
    """cos(a/2)|00> + sin(a/2)|11>."""
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("a"), 0)
    circuit.cx(0, 1)
    return circuit


def uniform(count, parameters=2, seed=0, radius=np.pi):
    return np.random.default_rng(seed).uniform(-radius, radius, (count, parameters))


def ask(estimator, *pub, precision=None):
    return estimator.run([pub], precision=precision).result()[0]


def exact(*pub):
    return ask(StatevectorEstimator(), *pub).data.evs


def rmse(values, truth):
    return float(np.sqrt(np.mean((np.asarray(values) - truth) ** 2)))


def is_mitigated(results, truth):
    """Whether the values of one result, or of a list, are at most half as far from the truth as their lowest level."""
    data = [result.data for result in (results if isinstance(results, list) else [results])]
    values = np.concatenate([np.ravel(each.evs) for each in data])
    raw = np.concatenate([each.evs_noise_factors[..., 0].ravel() for each in data])
    return rmse(values, np.ravel(truth)) < rmse(raw, np.ravel(truth)) / 2


def labels(result, key="source"):
    return set(result.metadata[key].ravel().tolist())


_FIXED = {"h": 1, "s": 1, "t": 1, "sx": 1, "sdg": 1, "y": 1, "cx": 2, "cz": 2, "ecr": 2, "swap": 2, "iswap": 2}
_ROTATIONS = {"rx": 1, "ry": 1, "rz": 1, "p": 1, "rzz": 2, "rxx": 2, "rzx": 2, "cry": 2, "cp": 2}


@st.composite
def circuits(draw, qubits=3, parameters=2, gates=6):
    """Random circuits with shared, scaled and offset parameters. Each has every parameter, and a cx."""
    x, circuit = ParameterVector("x", parameters), QuantumCircuit(qubits)
    for i, parameter in enumerate(x):
        circuit.ry(parameter, i % qubits)
    circuit.cx(0, 1)
    for name in draw(st.lists(st.sampled_from([*_FIXED, *_ROTATIONS]), max_size=gates)):
        wires = draw(st.permutations(range(qubits)))[: (_FIXED | _ROTATIONS)[name]]
        angles = []
        if name in _ROTATIONS:
            slope = draw(st.sampled_from([1, -1, 2, 0.5]))
            angles = [slope * draw(st.sampled_from(list(x))) + draw(st.sampled_from([0, 0, np.pi / 2, 0.3]))]
        getattr(circuit, name)(*angles, *wires)
    return circuit


def paulis(qubits=3):
    return st.text("IXYZ", min_size=qubits, max_size=qubits).filter(lambda label: set(label) != {"I"})


def trotter(qubits=4, steps=4):
    """Trotter steps of an Ising chain, whose one parameter is the time."""
    time, circuit = Parameter("t"), QuantumCircuit(qubits)
    for _ in range(steps):
        circuit.rzz(-2 * time / steps, range(qubits - 1), range(1, qubits))
        circuit.rx(-2 * time / steps, range(qubits))
    return circuit


def sites(qubits=4):
    """Z on every site, nested so that each is asked for at every point."""
    return [[SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], qubits)] for qubit in range(qubits)]


def flat(results, name="evs"):
    return np.concatenate([result.data[name].ravel() for result in results])
