import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator

from qiskit_szne import SurrogateEstimator
from qiskit_szne.circuits.folding import fold
from qiskit_szne.circuits.native_gates import NativeGates
from qiskit_szne.circuits.preparation import from_record, prepare, to_record

from ..fakes import Spy, entanglers
from ..problems import ask, circuits, ising

METHODS = ["global", "local", "random"]


def one_way_line(entangler):
    basis = ["rz", "sx", "x", entangler]
    return NativeGates(GenericBackendV2(3, basis, coupling_map=[[0, 1], [2, 1]], seed=0).target)


@given(circuits(), st.sampled_from(METHODS), st.sampled_from(["cx", "ecr", "cz"]))
def test_folded_circuits_are_native_and_keep_the_operator(circuit, method, entangler):
    circuit.compose(ising()[0].assign_parameters([0.3, 0.4]), inplace=True)
    gates = one_way_line(entangler)
    base = prepare(circuit, [0, 1], gates, 0).circuit
    folded, achieved = fold(base, (1, 2, 3, 4.5), method, gates, 0)
    for each, factor, wanted in zip(folded, achieved, (1, 2, 3, 4.5), strict=True):
        assert gates.first_unsupported(each) is None
        assert Operator(each.assign_parameters([0.7, -1.1])).equiv(Operator(base.assign_parameters([0.7, -1.1])))
        assert entanglers(each) / entanglers(base) == factor
        assert abs(factor - wanted) <= 1 / entanglers(base) + 1e-12


@pytest.mark.parametrize("factor", [1.5, 2, 3, 4.2])
def test_global_folding_is_mitiqs(factor):
    fold_global, cirq = pytest.importorskip("mitiq.zne.scaling").fold_global, pytest.importorskip("cirq")
    pairs, line = [(0, 1), (1, 2), (0, 1), (1, 0), (2, 1)], cirq.LineQubit.range(3)
    circuit = QuantumCircuit(3)
    for pair in pairs:
        circuit.cx(*pair)
    theirs = fold_global(cirq.Circuit(cirq.CNOT(line[a], line[b]) for a, b in pairs), factor)
    ours = fold(circuit, (1, factor), "global", NativeGates(), 0)[0][1]
    assert [[ours.find_bit(q).index for q in item.qubits] for item in ours.data if item.name == "cx"] == [
        [qubit.x for qubit in operation.qubits] for operation in theirs.all_operations()
    ]


@pytest.mark.parametrize("method", METHODS)
def test_folds_reach_the_device_and_survive_optimisation(method):
    backend = Spy()
    options = {"folding": {"method": method}, "noise_factors": (1, 2, 3.5), "seed": 0, "strategy": "zne"}
    result = ask(SurrogateEstimator(backend, options), ising(5)[0], "IIIZZ", [0.1, 0.2])
    ((sent, _),) = backend.seen
    assert result.metadata["noise_factors"] == (1, 2, 3.5)
    assert [entanglers(circuit) for circuit in sent] == [4, 8, 14]
    assert [entanglers(transpile(circuit, backend, optimization_level=1)) for circuit in sent] == [4, 8, 14]
    assert all(circuit.count_ops()["measure"] == 2 for circuit in sent)


def test_random_folding_follows_the_seed():
    circuit = ising(12)[0]
    first, again, other = (fold(circuit, (1, 2), "random", NativeGates(), seed)[0][1] for seed in (1, 1, 2))
    assert first == again != other


def test_factors_that_coincide_are_refused():
    with pytest.raises(ValueError, match=r"stay distinct.*\(1, 3, 5\)"):
        SurrogateEstimator(Spy(), {"noise_factors": (1, 1.2, 3)}).run([(*ising(), [0, 0])])


def test_an_isa_circuit_stays_as_it_is():
    circuit = QuantumCircuit(3)
    circuit.sx([2, 2])
    circuit.cx([2, 2], [1, 1])
    prepared = prepare(circuit, [], one_way_line("cx"), 0)
    assert (prepared.circuit, prepared.layout) == (circuit, (0, 1, 2))


@given(circuits())
def test_a_record_gives_the_same_circuit_back(circuit):
    prepared = prepare(circuit, [0, 1], one_way_line("ecr"), 0)
    again = from_record(to_record(prepared), 2)
    assert again.layout == prepared.layout
    assert again.circuit.count_ops() == prepared.circuit.count_ops()
    bound = [Operator(each.circuit.assign_parameters([0.4, 2.0])).data for each in (again, prepared)]
    np.testing.assert_allclose(*bound, atol=1e-9)
