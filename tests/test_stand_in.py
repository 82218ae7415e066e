"""The device that the benchmarks are judged on, against Aer and closed forms."""

import time

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Executor, QuantumProgram
from qiskit_ibm_runtime.exceptions import RuntimeJobMaxTimeoutError
from qiskit_ibm_runtime.executor_estimator import EstimatorV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks import processor
from benchmarks.processor import DRIFT, DRIFT_TIME, Processor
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
