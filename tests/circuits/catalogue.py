"""Operations from all over Qiskit, each built anew on request, with near twins that a careless key would confuse."""

from functools import partial

import numpy as np
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit import AnnotatedOperation, ControlModifier, Gate, InverseModifier, Parameter, PowerModifier
from qiskit.circuit import library as lib
from qiskit.quantum_info import Operator, SparseObservable, SparsePauliOp, random_clifford, random_unitary
from qiskit.synthesis import LieTrotter, MatrixExponential, QDrift, SuzukiTrotter

STANDARD = {name: gate for name, gate in lib.get_standard_gate_name_mapping().items() if isinstance(gate, Gate)}
TERMS = SparsePauliOp(["ZZ", "XI", "IY"], [1, 0.7, 0.4])


def standard(name, angle=0.7):
    gate = STANDARD[name]
    return gate.base_class(*(angle + 0.3 * i for i in range(len(gate.params))))


def holding(operation, qubits=None):
    circuit = QuantumCircuit(qubits or max(operation.num_qubits, 1))
    circuit.append(operation, range(operation.num_qubits))
    return circuit


def wrapped(operation, phase=0.0, name=None):
    body = holding(operation)
    body.global_phase, body.name = phase, name or body.name
    return body.to_gate()


def evolution(synthesis=None, operator=TERMS, time=0.8):
    return lib.PauliEvolutionGate(operator, time, synthesis=synthesis)


def scaled_evolution(scale):
    def atomic(circuit, operator, time):
        circuit.append(lib.PauliEvolutionGate(operator, scale * time).definition.to_gate(), circuit.qubits)

    return evolution(LieTrotter(atomic_evolution=atomic))


class ByMatrix(Gate):
    """It has no definition, and its name and parameters do not tell its kinds apart."""

    def __init__(self, axis, angle=0.4, name="by_matrix"):
        super().__init__(name, 1, [angle])
        self.axis = axis

    def __array__(self, dtype=None, copy=None):
        return standard(self.axis, float(self.params[0])).to_matrix()


class Defined(Gate):
    def __init__(self, name, body, params=()):
        super().__init__(name, body.num_qubits, list(params))
        self.body = body

    def _define(self):
        self.definition = holding(self.body)


def loaded(name, body, arguments="", values=""):
    """A QASM 2 file's own two-qubit gate."""
    source = f"OPENQASM 2.0; gate {name}{arguments} a,b {{ {body} }} qreg q[2]; {name}{values} q[0],q[1];"
    return qasm2.loads(source).data[0].operation


def loaded3(name, body):
    source = f"OPENQASM 3.0; gate {name} a,b {{ {body} }} qubit[2] q; {name} q[0],q[1];"
    return qasm3.loads(source).data[0].operation


UNCHANGED = {
    **{name: partial(standard, name) for name in STANDARD if name != "global_phase"},
    "labelled": lambda: lib.RXGate(0.7, label="slow"),
    "open control": lambda: lib.CXGate(ctrl_state=0),
    "mcx": lambda: lib.MCXGate(2, ctrl_state=1),
    "mcp": lambda: lib.MCPhaseGate(0.3, 2),
    "mcmt": lambda: lib.MCMTGate(lib.HGate(), 1, 2),
    "qft": lambda: lib.QFTGate(3),
    "permutation": lambda: lib.PermutationGate([1, 2, 0]),
    "other permutation": lambda: lib.PermutationGate([2, 0, 1]),
    "diagonal": lambda: lib.DiagonalGate([1, 1j, -1, 1]),
    "linear": lambda: lib.LinearFunction([[1, 1], [0, 1]]),
    "pauli": lambda: lib.PauliGate("XY"),
    "multiplexed": lambda: lib.UCRYGate([0.3, 0.9]),
    "unitary": lambda: lib.UnitaryGate(np.kron([[0.6, 0.8j], [0.8j, 0.6]], [[0, 1], [1, 0]])),
    "preparation": lambda: lib.StatePreparation([0.6, 0.8]),
    "inverse preparation": lambda: lib.StatePreparation([0.6, 0.8]).inverse(),
    "clifford": lambda: random_clifford(2, seed=3),
    "wrapped": lambda: wrapped(lib.ZGate()),
    "wrapped with a phase": lambda: wrapped(lib.ZGate(), np.pi),
    "wrapped as cx": lambda: wrapped(lib.CZGate(), name="cx"),
    "controlled body": lambda: wrapped(lib.ZGate(), np.pi, "body").control(1, annotated=False),
    "annotated control": lambda: wrapped(lib.ZGate()).control(1, annotated=True),
    "annotated inverse": lambda: wrapped(lib.SGate(), 0.4).inverse(annotated=True),
    "annotated square": lambda: wrapped(lib.TGate(), 0.4).power(2, annotated=True),
    "evolution": evolution,
    "grouped evolution": lambda: evolution(SuzukiTrotter(), [TERMS[:1], TERMS[1:]]),
    "sparse evolution": lambda: evolution(operator=SparseObservable("1X")),
    "Suzuki": lambda: evolution(SuzukiTrotter(reps=2)),
    "fountain": lambda: evolution(LieTrotter(cx_structure="fountain", reps=2)),
    "exponential": lambda: evolution(MatrixExponential()),
    "loaded": lambda: loaded("own", "CX a,b; U(g,0,0) a;", "(g)", "(0.5)"),
    "loaded true rzz": lambda: loaded("rzz", "CX a,b; U(0,0,g) b; CX a,b;", "(g)", "(0.5)"),
    "loaded 3": lambda: loaded3("cx", "U(1,0,0) a; U(2,0,0) b;"),
}
"""Those whose keys are in users' files."""

SEPARATED = {
    "annotated control with a phase": lambda: wrapped(lib.ZGate(), np.pi).control(1, annotated=True),
    "phase further in": lambda: wrapped(wrapped(lib.ZGate(), 1.0)).control(1, annotated=True),
    **{f"QDrift {seed}": lambda seed=seed: evolution(QDrift(seed=seed)) for seed in range(4)},
    **{f"atomic {scale}": partial(scaled_evolution, scale) for scale in (1, 2)},
    **{f"NumPy reps {reps}": lambda reps=reps: evolution(LieTrotter(reps=np.int64(reps))) for reps in (1, 3)},
    "a list of one": lambda: evolution(SuzukiTrotter(reps=2), [TERMS]),
    **{f"matrix {axis}": partial(ByMatrix, axis) for axis in ("rx", "ry")},
    "matrix as rx": lambda: ByMatrix("ry", name="rx"),
    **{f"as unitary {body}": partial(Defined, "unitary", standard(body), [0.1]) for body in ("x", "h")},
    **{f"as {name}": partial(Defined, name, standard("rzx")) for name in ("qft", "mcx", "permutation", "clifford")},
    "own rzz": lambda: loaded("rzz", "CX a,b; U(0,0,2*g) b; CX a,b;", "(g)", "(0.5)"),
    **{f"own {name}": partial(loaded, name, "U(1,0,0) a; CX b,a;") for name in ("cx", "ecr", "swap", "measure_2")},
    "own gate within": lambda: wrapped(loaded("cz", "U(1,0,0) a; CX b,a;")),
    "controlled as cx": lambda: wrapped(lib.HGate(), name="x").control(1, annotated=False),
    "as barrier": lambda: Defined("barrier", standard("h")),
    "as measure": lambda: Defined("measure", standard("h")),
}
ROUNDED = {
    "hamiltonian": lambda: lib.HamiltonianGate(TERMS.to_matrix(), 0.3),
    "random unitary": lambda: lib.UnitaryGate(random_unitary(4, seed=1)),
}
"""Their matrices, and so their keys, depend on the build of NumPy."""

OPERATIONS = UNCHANGED | SEPARATED | ROUNDED
MODIFIERS = [[], [InverseModifier()], [PowerModifier(2)], [ControlModifier(1)], [ControlModifier(1, 0)]]


def modified(operation, modifiers):
    return AnnotatedOperation(operation, modifiers) if modifiers else operation


def parametrised():
    """Released keys of circuits with parameters."""
    a, b = Parameter("a"), Parameter("b")
    return {
        "parametrised evolution": holding(evolution(time=2 * a)),
        "parametrised body": holding(wrapped(lib.RZXGate(a - b), a)),
        "qaoa": lib.qaoa_ansatz(TERMS[:1], reps=2),
        "su2": lib.efficient_su2(3),
    }


def operator_of(operation):
    """From matrices and definitions alone, with no transpiler and no name."""
    if isinstance(operation, AnnotatedOperation):
        matrix = operator_of(operation.base_op).data
        for modifier in operation.modifiers:
            if isinstance(modifier, ControlModifier):
                on = np.diag(np.eye(2)[modifier.ctrl_state])
                matrix = np.kron(matrix, on) + np.kron(np.eye(len(matrix)), np.eye(2) - on)
            else:
                matrix = np.linalg.matrix_power(matrix, getattr(modifier, "power", -1))
        return Operator(matrix)
    exact = type(operation).__name__ not in ("PauliEvolutionGate", "_DefinedGate") and hasattr(operation, "__array__")
    if exact or not hasattr(operation, "definition"):
        return Operator(operation.to_matrix())
    body = operation.definition
    result = Operator(np.exp(1j * float(body.global_phase)) * np.eye(2**body.num_qubits))
    for item in body.data:
        if item.name != "barrier" or isinstance(item.operation, Gate):
            result = result.compose(operator_of(item.operation), [body.find_bit(q).index for q in item.qubits])
    return result
