"""The BaseEstimatorV2 contract, held against StatevectorEstimator."""

import copy
import subprocess
import sys
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.primitives.containers.bindings_array import BindingsArray
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.providers import JobStatus
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp, Statevector

from qiskit_szne import SurrogateEstimator

from .fakes import STRONG, Damped, Gate, Spy, totals
from .problems import ask, circuits, exact, is_mitigated, ising, labels, paulis, uniform


def noise_free(**options):
    return SurrogateEstimator(StatevectorEstimator(), {"default_precision": 0, **options})


@given(circuits(), mutually_broadcastable_shapes(num_shapes=2, max_dims=2, min_side=0, max_side=2), st.data())
def test_values_and_shapes_match_statevector(circuit, shapes, data):
    observables = np.empty(shapes.input_shapes[0], dtype=object)
    for index in np.ndindex(observables.shape):
        observables[index] = SparsePauliOp([data.draw(paulis()), "III"], [-1.5, 0.25])
    values = np.random.default_rng(0).normal(size=(*shapes.input_shapes[1], 2))
    result = ask(noise_free(), circuit, observables, values)
    assert result.data.shape == result.data.evs.shape == result.data.stds.shape == shapes.result_shape
    assert result.data.evs_noise_factors.shape == result.data.stds_noise_factors.shape == (*shapes.result_shape, 3)
    assert result.metadata["source"].shape == shapes.result_shape
    if result.data.evs.size:
        np.testing.assert_allclose(result.data.evs, exact(circuit, observables, values), atol=1e-7)


@given(circuits(gates=4), paulis(), st.sampled_from(["auto", "surrogate"]))
def test_learnt_values_match_statevector(circuit, label, strategy):
    estimator = noise_free(default_precision=1e-4, strategy=strategy, seed=1)
    points = uniform(40, radius=9)
    result = ask(estimator, circuit, label, points)
    np.testing.assert_allclose(result.data.evs, exact(circuit, label, points), atol=8e-4)
    assert strategy == "auto" or "surrogate" in labels(result)


def test_every_pub_form():
    circuit, hamiltonian = ising()
    a, b = circuit.parameters
    pubs = [
        (circuit, hamiltonian, [0.1, 0.2]),
        (circuit, "XIZ", {b: 0.2, a: 0.1}),
        (circuit, Pauli("-XXI"), {(b.name, a.name): [[0.2, 0.1], [0.4, 0.3]]}),
        (circuit, PauliList(["XII", "IZZ"]), BindingsArray({(a, b): [0.5, 0.6]})),
        (circuit, {"XII": 2.0, "ZZI": -1.0}, np.array([1, 2]), 0),
        (circuit.assign_parameters([0.3, 0.4]), [hamiltonian, "IIX"]),
        (circuit.assign_parameters([0.3, 0.4]), hamiltonian, None),
        EstimatorPub.coerce((circuit, hamiltonian, [0.7, 0.8])),
    ]
    estimator = noise_free()
    assert isinstance(estimator, BaseEstimatorV2)
    for ours, theirs in zip(estimator.run(iter(pubs)).result(), StatevectorEstimator().run(pubs).result(), strict=True):
        assert ours.data.shape == theirs.data.shape
        np.testing.assert_allclose(ours.data.evs, theirs.data.evs, atol=1e-8)
    assert len(estimator.run([]).result()) == 0


@pytest.mark.parametrize("values", [0.3, [0.3], [0.3, 0.4], [[0.3], [0.4]], [[0.3, 0.4]]])
def test_one_parameter_may_leave_out_the_last_axis(values):
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("a"), 0)
    np.testing.assert_allclose(
        ask(noise_free(), circuit, "Z", values).data.evs, exact(circuit, "Z", values), strict=True
    )


@pytest.mark.parametrize("label", ["0I1", "+-Z", "rlX", "111"])
def test_projectors(label):
    circuit, _ = ising()
    state = Statevector(circuit.assign_parameters([0.3, 0.7]))
    expected = state.expectation_value(SparsePauliOp.from_sparse_observable(SparseObservable(label))).real
    assert ask(noise_free(), circuit, label, [0.3, 0.7]).data.evs == pytest.approx(expected)


def test_precision_of_the_pub_beats_that_of_the_call_and_the_default():
    (circuit, _), backend = ising(), Spy()
    estimator = SurrogateEstimator(backend, {"strategy": "zne"})
    results = estimator.run([(circuit, "IIX", [0, 0], 0.1), (circuit, "IIX", [0, 0])], precision=0.05).result()
    estimator.default_precision = 0.25
    results = [*results, ask(estimator, circuit, "IIX", [0, 0])]
    assert [result.metadata["target_precision"] for result in results] == [0.1, 0.05, 0.25]
    assert [len(circuits) * shots for circuits, shots in backend.seen] == [300 + 1200, 48]
    assert [result.metadata["shots"] for result in results] == [300, 1200, 48]


def test_an_identity_is_exact_and_free():
    (circuit, _), backend = ising(), Spy()
    result = ask(SurrogateEstimator(backend), circuit, SparsePauliOp("III", 2.5), [0.1, 0.2])
    assert (result.data.evs, result.data.stds, backend.seen) == (2.5, 0, [])
    assert result.data.evs_noise_factors.tolist() == [2.5] * 3


@pytest.mark.parametrize("strategy", ["zne", "auto"])
def test_pubs_of_one_family_share_a_job_whatever_their_parameters_are_called(strategy):
    backend = Spy(**STRONG)
    pubs = [(*ising(name=f"n{i}"), point) for i, point in enumerate(uniform(6))]
    results = SurrogateEstimator(backend, {"strategy": strategy, "seed": 0}).run(pubs).result()
    assert len(backend.seen) == 1
    assert sum(result.metadata["shots"] for result in results) == backend.totals[0]
    for pub, result in zip(pubs, results, strict=True):
        assert abs(result.data.evs - exact(*pub)) < 4 * result.data.stds
    assert is_mitigated(list(results), [exact(*pub) for pub in pubs])


def test_parameters_in_another_order_are_the_same_family():
    (circuit, hamiltonian), device = ising(), Damped()
    estimator = SurrogateEstimator(device, {"seed": 0})
    estimator.train(circuit, hamiltonian)
    swapped, spent = circuit.assign_parameters(ParameterVector("y", 2)[::-1]), device.shots
    swapped.measure_all()
    np.testing.assert_array_equal(
        ask(estimator, swapped, hamiltonian, [0.2, 0.9]).data.evs,
        ask(estimator, circuit, hamiltonian, [0.9, 0.2]).data.evs,
    )
    assert device.shots == spent


def test_inputs_are_left_unchanged_and_may_change_once_run_returns():
    (circuit, hamiltonian), backend, values = ising(), Spy(**STRONG), uniform(2)
    circuit.measure_all()
    backend.before_run = gate = Gate()
    before, truth = copy.deepcopy((circuit, hamiltonian, values)), exact(*ising(), values)
    job = SurrogateEstimator(backend, {"seed": 0}).run([(circuit, hamiltonian, values)])
    assert (circuit, hamiltonian) == before[:2]
    np.testing.assert_array_equal(values, before[2])
    circuit.data.clear()
    values[:], hamiltonian.coeffs[:] = 0, 9
    gate.opened.set()
    np.testing.assert_allclose(job.result()[0].data.evs, truth, atol=0.1)
    assert is_mitigated(job.result()[0], truth)


def test_status_timeout_and_cancel():
    pub, backend = (*ising(), [0.1, 0.2]), Spy()
    backend.before_run = gate = Gate()
    estimator = SurrogateEstimator(backend, {"strategy": "zne"})
    first, second = estimator.run([pub]), estimator.run([pub])
    assert gate.reached.wait(60)
    assert (first.status(), second.status()) == (JobStatus.RUNNING, JobStatus.QUEUED)
    with pytest.raises(TimeoutError, match="has not ended"):
        first.result(timeout=0.01)
    assert second.cancel()
    gate.opened.set()
    assert len(first.result()) == 1
    with pytest.raises(CancelledError, match="cancelled"):
        second.result()
    assert (first.done(), first.cancel(), second.cancelled(), second.in_final_state()) == (True, False, True, True)
    ask(estimator, *pub)
    assert len(backend.seen) == 2


def test_cancelling_a_running_job_stops_further_submissions():
    (circuit, hamiltonian), backend = ising(), Spy()
    backend.before_run = gate = Gate()
    estimator = SurrogateEstimator(backend, {"strategy": "surrogate"})
    job = estimator.run([(circuit, hamiltonian, [0.1, 0.2])])
    assert gate.reached.wait(60)
    assert job.cancel()
    gate.opened.set()
    estimator.plan(circuit, hamiltonian)  # waits for the worker
    assert len(backend.seen) == 1


def test_an_interrupt_stops_further_submissions(monkeypatch):
    def interrupt(timeout):
        raise KeyboardInterrupt

    backend = Spy()
    backend.before_run = gate = Gate()
    estimator = SurrogateEstimator(backend, {"strategy": "surrogate"})
    job = estimator.run([(*ising(), [0.1, 0.2])])
    assert gate.reached.wait(60)
    monkeypatch.setattr(job._ended, "wait", interrupt)
    with pytest.raises(KeyboardInterrupt):
        job.result()
    gate.opened.set()
    estimator.plan(*ising())  # waits for the worker
    assert estimator.usage.jobs == len(backend.seen) == 1


def test_a_device_error_reaches_the_caller():
    backend = Spy()
    backend.before_run = lambda: 1 / 0
    job = SurrogateEstimator(backend).run([(*ising(), [0.1, 0.2])])
    with pytest.raises(ZeroDivisionError):
        job.result()
    assert job.status() == JobStatus.ERROR


def test_calls_from_several_threads():
    (circuit, hamiltonian), backend, points = ising(), Spy(**STRONG), uniform(24)
    estimator = SurrogateEstimator(backend, {"seed": 0})
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda x: ask(estimator, circuit, hamiltonian, x), points))
    np.testing.assert_allclose([each.data.evs for each in results], exact(circuit, hamiltonian, points), atol=0.15)
    assert totals(estimator) == backend.totals
    assert is_mitigated(results, exact(circuit, hamiltonian, points))


def test_import_is_light():
    heavy = "{'mitiq', 'cirq', 'matplotlib', 'qiskit_ibm_runtime', 'qiskit_algorithms'}"
    code = f"import sys, qiskit_szne; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"
