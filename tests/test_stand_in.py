"""The device that the benchmarks are judged on, against Aer and closed forms."""

import time

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Measure, Parameter, pauli_twirl_2q_gates
from qiskit.circuit.library import CZGate, HGate, efficient_su2
from qiskit.providers import QubitProperties
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Executor, QuantumProgram
from qiskit_ibm_runtime.exceptions import RuntimeJobMaxTimeoutError
from qiskit_ibm_runtime.executor_estimator import EstimatorV2
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeGuadalupeV2, FakeManilaV2
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import chisquare

from benchmarks import processor, trajectories
from benchmarks.processor import DRIFT, DRIFT_TIME, Processor
from benchmarks.rough import RoughProcessor
from benchmarks.spin_chain import LONGITUDINAL, TRANSVERSE, spin_chain
from benchmarks.stand_in import stand_in
from qiskit_szne import SurrogateEstimator

from .problems import ask, chain, exact, is_mitigated, pair, rmse, uniform

BACKEND = FakeManilaV2()
NO_VALUES = np.zeros((1, 0))


def test_its_outcomes_are_those_of_aer_on_the_scheduled_circuit(monkeypatch):
    monkeypatch.setattr(processor, "_MISREAD_ONES", 1)  # Aer reads a target's readout error as symmetric
    circuit = efficient_su2(4, reps=6, entanglement="linear")
    circuit = circuit.assign_parameters(uniform(1, circuit.num_parameters, radius=0.5)[0] + np.pi)
    circuit.delay(32_000, 1)
    circuit.measure_all()
    how = {"backend": BACKEND, "initial_layout": [3, 2, 1, 0], "scheduling_method": "alap", "seed_transpiler": 0}
    scheduled, shots, found = transpile(circuit, **how), 200_000, []
    gates_alone = scheduled.copy_empty_like()
    gates_alone.data = [item for item in scheduled.data if item.name != "delay"]
    for each in (scheduled, gates_alone):
        counts = AerSimulator.from_backend(BACKEND).run(each, shots=shots).result().get_counts().int_outcomes()
        found.append(np.array([counts.get(i, 0) for i in range(16)]) / shots)
    # The padding is left out, so that the processor has to find the waits itself.
    unpadded = scheduled.copy_empty_like()
    unpadded.data = [item for item in scheduled.data if item.name != "delay" or item.params == [32_000]]
    bits, seconds = Processor(BACKEND.target, 0, drift=0).run(unpadded, NO_VALUES, shots)
    ours = np.bincount(bits[0] @ 2 ** np.arange(4), minlength=16) / shots
    assert abs(ours - found[0]).max() < 0.005 < 0.02 < abs(ours - found[1]).max()
    assert seconds == pytest.approx(scheduled.estimate_duration(BACKEND.target), rel=0.01)


def test_a_one_is_misread_more_often_than_a_zero_and_the_mean_is_the_listed_error():
    circuit = QuantumCircuit(5, 1)
    circuit.sx(2)
    circuit.rz(Parameter("a"), 2)
    circuit.sx(2)
    circuit.measure(2, 0)
    ones = Processor(BACKEND.target, 0, drift=0).run(circuit, np.array([[np.pi], [0]]), 10**5)[0].mean(axis=(1, 2))
    error = BACKEND.target["measure"][2,].error
    assert ones == pytest.approx([0.5 * error, 1 - 1.5 * error], abs=0.004)


def test_rates_drift_by_the_stated_size_and_time():
    device, logs = Processor(BACKEND.target, 0), []
    for _ in range(4000):
        device.wait(DRIFT_TIME)
        logs.append(np.log(device.factor("cx", (0, 1))))
    assert np.std(logs) == pytest.approx(DRIFT, rel=0.05)
    assert np.corrcoef(logs[1:], logs[:-1])[0, 1] == pytest.approx(np.exp(-1), abs=0.05)


def test_it_mitigates_there_and_the_bill_and_the_clock_agree_with_usage():
    circuit, observable = efficient_su2(3, reps=6), chain(3, ZZ=1, X=1)
    points = uniform(12, circuit.num_parameters, radius=0.2)
    with stand_in(1, queue=600) as session:
        start, estimator = time.time(), SurrogateEstimator(session, {"strategy": "zne", "seed": 1})
        result = ask(estimator, circuit, observable, points)
        waited, service, usage = time.time() - start, session.service, estimator.usage
    truth = exact(circuit, observable, points)
    assert is_mitigated(result, truth)
    assert (usage.shots, usage.circuits, usage.jobs) == (service.shots, service.sets, service.job_count)
    assert usage.reported_qpu_seconds == pytest.approx(service.seconds)
    assert usage.qpu_seconds == pytest.approx(service.seconds, rel=0.02)
    assert waited == pytest.approx(600 * usage.jobs + service.seconds)


def test_runtimes_own_estimator_runs_on_it():
    circuit, points = transpile(pair(), BACKEND, initial_layout=[2, 3]), np.array([[0.2], [1.5], [2.9]])
    with stand_in(2) as session:
        raw, mitigated = (
            ask(EstimatorV2(session, {"resilience_level": level}), circuit, "IIZII", points).data.evs
            for level in (0, 2)
        )
    assert rmse(mitigated, np.cos(points[:, 0])) < 0.05 < 0.15 < rmse(raw, np.cos(points[:, 0]))


def test_it_refuses_foreign_gates_and_cancels_a_job_at_its_time_limit():
    circuit, foreign = QuantumCircuit(5, 1), QuantumCircuit(5)
    circuit.measure(0, 0)
    foreign.cx(0, 4)
    with pytest.raises(ValueError, match=r"lacks cx on \(0, 4\)"):
        Processor(BACKEND.target, 0).run(foreign, NO_VALUES, 1)
    program = QuantumProgram(100_000)
    program.append_circuit_item(circuit)
    with stand_in(0) as session, pytest.raises(RuntimeJobMaxTimeoutError):
        Executor(session, {"max_execution_time": 5}).run(program).result()
    assert session.service.seconds == 5


def frequencies(bits):
    width = bits.shape[-1]
    return np.bincount((bits @ 2 ** np.arange(width)).ravel(), minlength=2**width) / (bits.size // width)


def z_values(device, circuit, shots):
    return 1 - 2 * device.run(circuit, NO_VALUES, shots)[0][0].mean(axis=0)


def bare_target(t1, t2):
    """Three qubits in a line, with no error but their relaxation in a CZ of unit duration."""
    target = Target(num_qubits=3, qubit_properties=[QubitProperties(t1=t1 * k, t2=t2 * k) for k in (1, 2, 3)])
    target.add_instruction(CZGate(), {pair: InstructionProperties(1.0, 0.0) for pair in [(0, 1), (1, 2)]})
    for each in (HGate(), Measure()):
        target.add_instruction(each, {(qubit,): InstructionProperties(0.0, 0.0) for qubit in range(3)})
    return target


def test_each_rough_pair_has_a_coherent_turn_of_its_own():
    device = RoughProcessor(bare_target(1e9, 1e9), 0, coherent=0.3, drift=0)
    turns = {pair: expm(-1j * device.turn("cz", pair)) for pair in [(0, 1), (1, 2)]}
    circuit, turned = QuantumCircuit(3), QuantumCircuit(3)
    for qubits in [*turns] * 4:
        for each in (circuit, turned):
            each.h(qubits)
            each.cz(*qubits)
        turned.unitary(turns[qubits], qubits)
    ideal, truth = (Statevector(each).probabilities() for each in (circuit, turned))
    found = frequencies(device.run(circuit.measure_all(inplace=False), NO_VALUES, 200_000)[0])
    assert abs(found - truth).max() < 0.005 < 0.05 < abs(found - ideal).max()
    assert abs(turns[0, 1] - turns[1, 2]).max() > 0.05


def test_one_twirl_of_a_deep_chain_scatters_as_on_a_real_device_only_if_it_is_rough():
    backend, circuit = FakeFez(), spin_chain(5, 10)[0].assign_parameters([0.3]).measure_all(inplace=False)
    circuit = transpile(circuit, backend, seed_transpiler=0, optimization_level=1)
    twirls = pauli_twirl_2q_gates(circuit, seed=0, num_twirls=12, target=backend.target)

    def scatter(kind, seeds):
        devices = [kind(backend.target, seed) for seed in range(seeds)]
        values = [[z_values(device, each, 10_000) for each in twirls] for device in devices]
        return np.sqrt(np.var(values, axis=1, ddof=1).mean())

    assert scatter(RoughProcessor, 4) == pytest.approx(0.08, abs=0.015)
    assert scatter(Processor, 1) < 0.025


def test_a_rough_value_drifts_between_jobs_as_measured_but_not_within_one():
    there = spin_chain(4, 4)[0].assign_parameters([0.3])
    there.barrier()
    mirror = there.compose(there.inverse()).measure_all(inplace=False)
    circuit = transpile(mirror, BACKEND, initial_layout=[0, 1, 2, 3], optimization_level=1)
    circuit, values = pauli_twirl_2q_gates(circuit, seed=0, target=BACKEND.target), []
    for seed in range(100):
        device = RoughProcessor(BACKEND.target, seed, coherent=0)
        for seconds in (0, 1800, 19_800):
            device.wait(seconds)
            values.append(z_values(device, circuit, 40_000)[1])
    first, *later = np.reshape(values, (-1, 3)).T
    assert first.mean() == pytest.approx(0.58, abs=0.05)
    assert [rmse(each, first) for each in later] == pytest.approx([0.03, 0.05], rel=0.25)
    within = 1 - 2 * device.run(circuit, np.zeros((400, 0)), 4000)[0][:, :, 1].mean(axis=1)
    assert within.std() == pytest.approx(np.sqrt((1 - within.mean() ** 2) / 4000), rel=0.12)


def test_a_rough_job_is_billed_three_seconds_beside_its_shots():
    circuit, program = QuantumCircuit(5, 1), QuantumProgram(1000)
    circuit.measure(0, 0)
    program.append_circuit_item(circuit)
    shots = 2.3e-3 + 1000 * (250e-6 + BACKEND.target["measure"][0,].duration)
    for rough, overhead in [(False, 2), (True, 3)]:
        with stand_in(0, rough=rough) as session:
            Executor(session).run(program).result()
        assert session.service.seconds == pytest.approx(overhead + shots)


def test_rough_qubits_relax_during_a_gate_as_the_master_equation_has_it():
    t1, t2, lower, z = 1.5, 2.0, np.array([[0, 1], [0, 0]]), np.diag([1, -1])
    hamiltonian, jumps = np.diag([0, 0, 0, -np.pi]), []
    for k, place in [(1, lambda each: np.kron(np.eye(2), each)), (2, lambda each: np.kron(each, np.eye(2)))]:
        jumps += [place(lower) / np.sqrt(k * t1), place(z) * np.sqrt((1 / t2 - 0.5 / t1) / k / 2)]

    def change(_, flat):
        state = flat.reshape(4, 4)
        half = -1j * hamiltonian @ state + sum(each @ state @ each.T - each.T @ each @ state for each in jumps) / 2
        return (half + half.conj().T).ravel()

    state = solve_ivp(change, (0, 1), np.full(16, 0.25 + 0j), rtol=1e-8).y[:, -1].reshape(4, 4)
    both = np.kron(*[HGate().to_matrix()] * 2)
    truth, circuit = np.diag(both @ state @ both).real, QuantumCircuit(3, 2)
    circuit.h([0, 1])
    circuit.cz(0, 1)
    circuit.h([0, 1])
    circuit.measure([0, 1], [0, 1])
    target = bare_target(t1, t2)
    during, after = (
        frequencies(device.run(circuit, NO_VALUES, 400_000)[0])
        for device in (RoughProcessor(target, 0, coherent=0, drift=0), Processor(target, 0, drift=0))
    )
    assert abs(during - truth).max() < 0.003 < 0.02 < abs(after - truth).max()


@pytest.mark.parametrize("kind", [Processor, RoughProcessor])
@pytest.mark.parametrize("qubits", [(0, 1, 4, 7), (0, 1, 2, 4)], ids=["line", "star"])
def test_trajectories_give_the_outcomes_of_transfer_matrices(monkeypatch, kind, qubits):
    target, circuit, rng = FakeGuadalupeV2().target, QuantumCircuit(16, 3), np.random.default_rng(0)
    pairs = [pair for pair in target["cx"] if set(pair) <= set(qubits)]
    for i, (control, other) in enumerate(rng.permutation(pairs * 3).tolist()):
        circuit.sx(control)
        circuit.rz(Parameter(f"a{i}"), control)
        circuit.sx(control)
        circuit.cx(control, other)
    circuit.x(qubits)
    circuit.delay(150_000, 1)
    circuit.measure([qubits[3], qubits[0], qubits[1]], range(3))
    points, shots = uniform(2, circuit.num_parameters, radius=0.7), 10_000
    truth = kind(target, 0).run(circuit, points, 100 * shots)[0]
    monkeypatch.setattr(processor, "_MOST_DENSE", 1)
    monkeypatch.setattr(trajectories, "_AMPLITUDES", 3000 * 16)
    for found, expected in zip(kind(target, 0).run(circuit, points, shots)[0], truth, strict=True):
        assert chisquare(shots * frequencies(found), shots * frequencies(expected)).pvalue > 1e-3
        # Independent shots in no order scatter from block to block as a binomial does.
        ones, blocks = found.mean(axis=0), found.reshape(200, -1, 3).mean(axis=1)
        assert (blocks.var(axis=0) / (ones * (1 - ones) / 50)).mean() == pytest.approx(1, abs=0.25)


def test_the_spin_chain_follows_its_hamiltonian():
    circuit, observables = spin_chain(3, 200)
    hamiltonian = chain(3, ZZ=1, X=TRANSVERSE, Z=LONGITUDINAL).to_matrix()
    assert abs(Operator(circuit.assign_parameters([0.002])).data - expm(-0.4j * hamiltonian)).max() < 0.005
    assert observables == [SparsePauliOp(label) for label in ("IIZ", "IZI", "ZII")]


def test_ten_spins_are_mitigated_on_the_rough_stand_in():
    (circuit, observables), point = spin_chain(10, 2), [0.2]
    with stand_in(0, FakeGuadalupeV2(), rough=True) as session:
        estimator = SurrogateEstimator(session, {"strategy": "zne", "seed": 1})
        (result,) = estimator.run([(circuit, observables, point)]).result()
    state = Statevector(circuit.assign_parameters(point))
    assert is_mitigated(result, np.array([state.expectation_value(each).real for each in observables]))
