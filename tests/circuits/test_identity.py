"""A circuit is known by what it runs: equal keys imply equal operators, and no name is taken on trust."""

import json
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, qasm2
from qiskit.circuit import Parameter, ParameterVector
from qiskit.primitives import StatevectorEstimator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Pauli, Statevector
from qiskit.synthesis import MatrixExponential, QDrift
from qiskit_aer import AerSimulator
from qiskit_aer import primitives as aer
from qiskit_machine_learning.circuit.library import raw_feature_vector

from qiskit_szne import SurrogateEstimator, SurrogateGradient
from qiskit_szne.circuits.fingerprint import fingerprint
from qiskit_szne.circuits.native_gates import NativeGates
from qiskit_szne.circuits.preparation import prepare

from ..fakes import Spy, totals
from ..problems import ask, exact, uniform
from ..storage.make_fixtures import FIXTURES
from . import catalogue
from .catalogue import MODIFIERS, OPERATIONS, ByMatrix, evolution, holding, modified, operator_of, wrapped

EXACT = {"default_precision": 0}
DEVICES = [
    NativeGates(),
    NativeGates(AerSimulator().target),
    NativeGates(GenericBackendV2(5, ["rz", "sx", "x", "ecr"], seed=0).target),
]


def test_equal_keys_imply_equal_operators():
    found = defaultdict(list)
    for make in OPERATIONS.values():
        for modifiers in MODIFIERS:
            operation = modified(make(), modifiers)
            found[fingerprint(holding(operation)).key].append(operation)
    shared = [operations for operations in found.values() if len(operations) > 1]
    assert shared
    for first, *others in shared:
        assert all(operator_of(first).equiv(operator_of(other)) for other in others), (first, others)


def assert_runs_as_written(operation, gates):
    """On a generic state, since the transpiler may move qubits and take idle ones for ancillas."""
    width = operation.num_qubits
    circuit = QuantumCircuit(width)
    for qubit in range(width):
        circuit.u(0.5 + qubit, 0.9 * qubit + 0.3, 0, qubit)
    truth = Statevector(circuit).evolve(operator_of(operation))
    circuit.append(operation, range(width))
    prepared = prepare(circuit, [], gates, 0)
    assert gates.first_unsupported(prepared.circuit) is None
    # A device runs an instruction by its name.
    state = Statevector.from_int(0, 2**prepared.circuit.num_qubits)
    for item in prepared.circuit.data:
        by_name = catalogue.STANDARD[item.name].base_class(*item.params)
        state = state.evolve(Operator(by_name), [prepared.circuit.find_bit(q).index for q in item.qubits])
    projector = Operator(truth.to_operator())
    assert state.expectation_value(projector, list(prepared.layout)) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("name", OPERATIONS)
def test_every_operation_runs_as_written(name):
    for gates in DEVICES:
        assert_runs_as_written(OPERATIONS[name](), gates)


@settings(max_examples=150)
@given(st.sampled_from(sorted(OPERATIONS)), st.sampled_from(MODIFIERS[1:]), st.sampled_from(DEVICES), st.booleans())
def test_modified_operations_run_as_written(name, modifiers, gates, inside):
    operation = OPERATIONS[name]()
    if name != "clifford":  # its phase, which a control shows, is not defined
        operation = modified(wrapped(operation, 0.6) if inside else operation, modifiers)
        assert_runs_as_written(operation, gates)


def test_released_keys_stay():
    circuits = {name: holding(make()) for name, make in catalogue.UNCHANGED.items()} | catalogue.parametrised()
    keys = {name: fingerprint(circuit).key for name, circuit in circuits.items()}
    assert keys == json.loads((FIXTURES / "keys-1.json").read_text())


def test_a_hadamard_test_sees_the_phase():
    estimator, values = SurrogateEstimator(StatevectorEstimator(), EXACT), []
    for phase in (0, np.pi):
        circuit = QuantumCircuit(2)
        circuit.h(0)
        circuit.append(wrapped(catalogue.standard("z"), phase).control(1, annotated=True), [0, 1])
        values.append(ask(estimator, circuit, "IX").data.evs)
    assert values == pytest.approx([1, -1])


@pytest.mark.parametrize("shared", [False, True])
def test_each_draw_of_a_random_synthesis_has_its_own_answer(shared):
    def circuits():
        one = QDrift(seed=9)
        return [holding(evolution(one if shared else QDrift(seed=seed))) for seed in range(4)]

    results = SurrogateEstimator(StatevectorEstimator(), EXACT).run([(each, "ZZ") for each in circuits()]).result()
    truth = [Statevector(each.decompose()).expectation_value(Pauli("ZZ")).real for each in circuits()]
    assert len(set(np.round(truth, 6))) > 2
    assert [result.data.evs for result in results] == pytest.approx(truth)


@pytest.mark.parametrize("mode", [Spy(), aer.EstimatorV2(), GenericBackendV2(2, seed=0)], ids=["aer", "exact", "chip"])
def test_a_files_own_rzz(mode):
    circuit = qasm2.loads(
        'OPENQASM 2.0; include "qelib1.inc"; gate rzz(g) a,b { cx a,b; rz(2*g) b; cx a,b; }'
        "qreg q[2]; h q; rzz(0.5) q[0],q[1];"
    )
    assert ask(SurrogateEstimator(mode, {"seed": 0}), circuit, "IX").data.evs == pytest.approx(np.cos(1), abs=0.05)


def around(operation):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.append(operation, range(operation.num_qubits))
    return circuit


A = Parameter("a")
BOUND_FIRST = {
    "amplitudes": raw_feature_vector(4).compose(around(catalogue.standard("ry", A))),
    "hamiltonian": around(catalogue.lib.HamiltonianGate(catalogue.TERMS.to_matrix(), A)),
    "matrix exponential": around(evolution(MatrixExponential(), time=A)),
    "matrix only": around(ByMatrix("ry", A)),
    "root": around(catalogue.standard("ry", A).power(0.5, annotated=True)),
    "control": around(catalogue.standard("ry", A).control(1, annotated=True)),
    "controlled body": around(wrapped(catalogue.standard("ry", A), A).control(1, annotated=True)),
}


@pytest.mark.parametrize("name", BOUND_FIRST)
@pytest.mark.parametrize("shape", [(), (3,), (3, 1), (0,)])
def test_gates_that_are_defined_only_once_bound(name, shape):
    circuit, observables = BOUND_FIRST[name], [["ZZ"], ["XZ"]] if len(shape) == 1 else ["ZZ", "XZ"]
    points = np.random.default_rng(0).uniform(0.1, 1, (*shape, circuit.num_parameters))
    result = ask(SurrogateEstimator(StatevectorEstimator(), EXACT), circuit, observables, points)
    assert result.data.shape == np.broadcast_shapes(np.shape(observables), shape) == result.metadata["source"].shape
    assert result.data.evs_noise_factors.shape == result.metadata["measured"].shape == (*result.data.shape, 3)
    if points.size:
        np.testing.assert_allclose(result.data.evs, exact(circuit, observables, points), atol=1e-7)


def test_amplitudes_are_measured_and_counted():
    backend, pub = Spy(), (raw_feature_vector(4), "ZZ", uniform(3, 4))
    estimator = SurrogateEstimator(backend, {"seed": 0})
    assert "once it is bound" in estimator.train(*pub[:2]).note
    assert "once it is bound" in estimator.plan(*pub[:2]).note
    result = ask(estimator, *pub)
    np.testing.assert_allclose(result.data.evs, exact(*pub), atol=0.06)
    assert result.metadata["shots"] == totals(estimator)[0] == backend.totals[0] < 9 * 4096


@pytest.mark.parametrize("together", [False, True])
def test_a_gradient_tells_circuits_of_the_same_names_apart(together):
    circuits = [holding(evolution(operator=Pauli(label), time=A)) for label in ("XX", "ZZ")]
    circuits.append(holding(catalogue.Defined("cz", catalogue.standard("rxx", 1.0))))
    circuits[2].rx(A, 0)
    circuits[2].global_phase = 2 * A
    gradient = SurrogateGradient(SurrogateEstimator(StatevectorEstimator(), EXACT))
    calls = [circuits] if together else [[circuit] for circuit in circuits]
    results = [gradient.run(each, [Pauli("IZ")] * len(each), [[0.4]] * len(each)).result() for each in calls]
    slopes = [slope for result in results for (slope,) in result.gradients]
    assert slopes == pytest.approx([-2 * np.sin(0.8), 0, -np.cos(1) * np.sin(0.4)])


@pytest.mark.parametrize("strategy", ["auto", "zne"])
def test_a_users_names_may_be_those_used_inside(strategy):
    """The family numbers the parameters as they appear, and so swaps these two, which also meet in one angle."""
    x, circuit = ParameterVector("x", 2), QuantumCircuit(2)
    circuit.ry(x[1], 0)
    circuit.cx(0, 1)
    circuit.ry(x[0] + 0.5 * x[1], 1)
    estimator = SurrogateEstimator(StatevectorEstimator(), {"strategy": strategy, "default_precision": 0})
    assert ask(estimator, circuit, "ZZ", [0.3, 0.8]).data.evs == pytest.approx(np.cos(0.7))
