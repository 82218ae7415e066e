"""What a large real device brings: dead parts, lost signal, noisy changes of basis, and the limits of its service."""

import warnings

import numpy as np
import pytest
from qiskit import transpile
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap, InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.executor_estimator import EstimatorV2
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeFractionalBackend, FakeManilaV2

from qiskit_szne import ShotLimitError, SurrogateEstimator, SurrogateWarning
from qiskit_szne.testing import DensityMatrixSimulator, LocalDepolarizingEstimator

from ..policy.test_real_noise import Table
from ..problems import UNCHECKED, ask, chain, exact, pair, uniform
from .service import open_session
from .test_runtime import FEW_TWIRLS, small_backend


def qaoa(qubits):
    circuit = QuantumCircuit(qubits)
    circuit.h(range(qubits))
    for start in (0, 1):
        circuit.rzz(np.pi / 4, range(start, qubits - 1, 2), range(start + 1, qubits, 2))
    circuit.rx(-np.pi / 4, range(qubits))
    return circuit


def line(dead_gate=None, *qubits):
    backend = GenericBackendV2(8, ["rz", "sx", "x", "cz"], coupling_map=CouplingMap.from_line(8), seed=1)
    for each in {qubits, qubits[::-1]} if dead_gate else ():
        backend.target.update_instruction_properties(dead_gate, each, InstructionProperties(1e-7, 1.0))
    return backend


def bonds(isa, qubits):
    return [
        SparsePauliOp.from_sparse_list([("ZZ", [q, q + 1], 1)], qubits).apply_layout(isa.layout)
        for q in range(qubits - 1)
    ]


def test_a_chain_of_100_qubits_keeps_off_the_dead_couplers():
    result = ask(SurrogateEstimator(LocalDepolarizingEstimator(FakeFez()), {"seed": 1}), qaoa(100), chain(100, ZZ=1))
    truth = -(97 / 2 + 2 * (1 / 4 + 2**-1.5))  # a bond in the bulk has -1/2
    assert not result.metadata["unreliable"]
    assert abs(result.data.evs - truth) < min(3 * result.data.stds, abs(result.data.evs_noise_factors[0] - truth) / 2)


def test_a_layout_over_a_dead_coupler_is_named_before_any_shot_and_marks_what_it_reaches():
    backend = line("cz", 0, 1)
    isa = transpile(qaoa(7), backend, initial_layout=range(7), optimization_level=1)
    estimator = SurrogateEstimator(LocalDepolarizingEstimator(backend), {"seed": 1, "max_shots": 0})
    with pytest.warns(SurrogateWarning, match="3 of 6 Pauli term.*coupler 0-1.*dead"), pytest.raises(ShotLimitError):
        ask(estimator, isa, bonds(isa, 7))
    estimator.max_shots = None
    with pytest.warns(SurrogateWarning, match="dead"):
        result = ask(estimator, isa, bonds(isa, 7))
    truth, marked = exact(isa, bonds(isa, 7)), result.metadata["unreliable"]
    assert marked[:2].all() > marked[3:].any()
    np.testing.assert_array_less(abs(result.data.evs - truth), 3 * result.data.stds)


@pytest.mark.parametrize(("gate", "qubits"), [("cz", (2, 3)), ("sx", (2,)), ("measure", (2,))])
def test_an_untranspiled_circuit_is_placed_clear_of_any_dead_part(gate, qubits):
    result = ask(
        SurrogateEstimator(LocalDepolarizingEstimator(line(gate, *qubits)), {"seed": 1}), qaoa(5), chain(5, ZZ=1)
    )
    assert abs(result.data.evs - exact(qaoa(5), chain(5, ZZ=1))) < 3 * result.data.stds < 0.3


def test_a_saved_layout_whose_coupler_has_died_is_named_and_its_marks_are_saved(tmp_path):
    circuit, terms = qaoa(8), chain(8, ZZ=1)
    circuit.rx(Parameter("a"), 0)
    estimator = SurrogateEstimator(LocalDepolarizingEstimator(line()), {"seed": 1})
    ask(estimator, circuit, terms, [0.1])
    estimator.save(path := tmp_path / "model.szne")
    with warnings.catch_warnings(record=True, action="always") as caught:
        later = SurrogateEstimator.load(path, LocalDepolarizingEstimator(line("cz", 3, 4)))
        later.train(circuit, terms)
        later.save(path)
        assert ask(later, circuit, terms, [0.1]).metadata["unreliable"]
    assert any("coupler 3-4" in str(each.message) for each in caught)
    assert all(family.marks for family in SurrogateEstimator.load(path)._engine.registry.all())


def test_listed_errors_that_leave_no_signal_are_warned_of_before_any_shot():
    circuit = QuantumCircuit(2)
    for _ in range(500):
        circuit.sx([0, 1])
        circuit.cx(0, 1)
    estimator = SurrogateEstimator(FakeManilaV2(), {"max_shots": 0})
    with pytest.warns(SurrogateWarning, match="no signal is left"), pytest.raises(ShotLimitError):
        ask(estimator, transpile(circuit, FakeManilaV2(), initial_layout=[0, 1], optimization_level=0), "IIIZZ")


def noisy_basis_changes(kind=AerSimulator):
    model = NoiseModel(basis_gates=["rz", "sx", "x", "cx"])
    model.add_all_qubit_quantum_error(depolarizing_error(0.02, 1), ["sx", "x"])
    model.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), "cx")
    return kind(noise_model=model)


@pytest.mark.parametrize(
    "mode",
    [
        noisy_basis_changes,
        lambda: noisy_basis_changes(DensityMatrixSimulator),
        lambda: BackendSamplerV2(backend=noisy_basis_changes()),
        lambda: BackendEstimatorV2(backend=noisy_basis_changes()),
    ],
)
def test_the_noise_of_the_change_of_basis_is_extrapolated_away(mode):
    circuit = QuantumCircuit(4)
    circuit.h(0)
    circuit.cx(range(3), range(1, 4))
    data = ask(SurrogateEstimator(mode(), {"seed": 1}), circuit, ["XXXX", "YYXX"], precision=0.005).data
    np.testing.assert_allclose(data.evs, [1, -1], atol=0.025)  # left in, it takes 0.08


@pytest.mark.parametrize(("seed", "cause"), [(0, "follow no curve"), (1, "change sign")])
def test_levels_that_change_sign_are_marked(seed, cause):
    table = [0.31, 0.09, -0.09] + 0.015 * np.random.default_rng(seed).normal(size=(80, 3))
    estimator = SurrogateEstimator(Table(table), {"strategy": "zne"})
    with pytest.warns(SurrogateWarning, match=cause):
        result = ask(estimator, pair(), "ZI", np.arange(80))
    assert result.metadata["unreliable"].all()
    np.testing.assert_array_less(abs(result.data.evs - 0.98), 2 * result.data.stds)


def test_the_readout_of_a_wrapped_backend_estimator_is_corrected_or_else_marked():
    class Own(BackendEstimatorV2):
        pass

    backend = FakeManilaV2()
    pub = (transpile(pair(), backend, initial_layout=[1, 2]), "IIZZI", [0.4])
    assert ask(SurrogateEstimator(BackendEstimatorV2(backend=backend), {"seed": 1}), *pub).data.evs == pytest.approx(
        1, abs=0.05
    )
    with pytest.warns(SurrogateWarning, match="readout error"):
        result = ask(SurrogateEstimator(Own(backend=backend), {"seed": 1}), *pub)
    assert result.metadata["unreliable"]
    assert 0.1 < 1 - result.data.evs < 2 * result.data.stds
    accepted = ask(SurrogateEstimator(Own(backend=backend), {"seed": 1, "readout_mitigation": False} | UNCHECKED), *pub)
    assert not accepted.metadata["unreliable"]


@pytest.mark.parametrize("wrapped", [False, True])
def test_items_of_very_unequal_size_go_in_separate_jobs(service, wrapped):
    session, plain = (
        open_session(service, small_backend()),
        {"resilience_level": 0, "twirling": {"enable_gates": False}},
    )
    mode, options = (EstimatorV2(session, plain), {}) if wrapped else (session, {"runtime": plain})
    other = pair()
    other.x(1)
    pubs = [(pair(), "ZI", uniform(210, 1)), (other, "ZI", [0.3]), (other, "XX", [0.3])]
    results = SurrogateEstimator(mode, options | {"strategy": "zne"}).run(pubs, precision=0.1).result()
    sizes = [[item.size() for item in program.items] for program in service.programs]
    assert (len(sizes), max(max(each) / min(each) for each in sizes)) == (2, 1)
    assert results[1].data.evs == pytest.approx(-np.cos(0.3), abs=0.3)


@pytest.mark.parametrize("wrapped", [False, True])
def test_an_rzz_of_a_quarter_turn_stays_in_range_once_it_is_rounded(service, wrapped):
    circuit = QuantumCircuit(2)
    circuit.sx([0, 1])
    circuit.rzz(2 * Parameter("a"), 0, 1)
    session = open_session(service, backend := FakeFractionalBackend())
    mode, options = (EstimatorV2(session), {}) if wrapped else (session, {"runtime": FEW_TWIRLS})
    isa = transpile(circuit, backend, initial_layout=[0, 1], optimization_level=0)
    ask(SurrogateEstimator(mode, options | {"strategy": "zne"}), isa, "IIIZX", [np.pi / 4], precision=0.1)
    angles = []
    for item in (item for item in service.programs[0].items if "rzz" in item.circuit.count_ops()):
        first = item.samplex_arguments[(0,) * item.samplex_arguments.ndim]
        drawn = item.samplex.sample(first, num_randomizations=1)["parameter_values"][0]
        angles += [each.params[0] for each in item.circuit.assign_parameters(drawn.tolist()).get_instructions("rzz")]
    assert np.pi / 2 - 1e-6 < min(angles) <= max(angles) <= np.pi / 2
