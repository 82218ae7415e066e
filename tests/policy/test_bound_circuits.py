"""Circuits that differ only in their angles learn together, and related circuits give each other a start."""

import gc
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import PauliEvolutionGate, efficient_su2, qaoa_ansatz, real_amplitudes
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import Operator
from qiskit_aer.noise import depolarizing_error

from qiskit_szne import SurrogateEstimator
from qiskit_szne.circuits.outline import Outline, Skeleton
from qiskit_szne.circuits.ties import Ties
from qiskit_szne.policy.family import Family
from qiskit_szne.testing import DensityMatrixSimulator, noisy_simulator

from ..fakes import Damped
from ..problems import ask, chain, circuits, exact, is_mitigated, ising, labels, rmse, uniform


def device(**noise):
    return DensityMatrixSimulator(noise_model=noisy_simulator(**noise).options.noise_model)


def families(estimator):
    return [family for family in estimator._engine.registry.all() if family.num_parameters]


def one_by_one(estimator, bound, observable):
    return np.array([(d.evs, d.stds) for d in (ask(estimator, each, observable).data for each in bound)]).T


@settings(max_examples=25)
@given(circuits(), st.integers(2, 12), st.integers(0, 100))
def test_the_inferred_family_is_each_of_its_circuits(circuit, count, seed):
    bound = [circuit.assign_parameters(point) for point in uniform(count, 2, seed)]
    skeletons = [Skeleton.of(each, lambda operation: False) for each in bound]
    angles = np.array([skeleton.angles for skeleton in skeletons], dtype=float)
    ties = Ties(angles[0])
    for row in angles:
        ties.see(row)
    outline = Outline(skeletons[0].key, ties.angles())
    points, fits = outline.locate(angles)
    lifted = skeletons[0].with_angles(outline.angles, len(outline.parameters))
    assert fits.all()
    assert len({skeleton.key for skeleton in skeletons}) == 1
    assert count < 3 or len(outline.parameters) == 2
    for point, each in zip(points, bound, strict=True):
        assert Operator(lifted.assign_parameters(point)).equiv(Operator(each))


@pytest.mark.parametrize("steps", ["together", "one angle at a time"])
def test_binding_at_each_call_saves_as_much_as_passing_the_values(steps):
    circuit, observable = efficient_su2(3, reps=1), chain(3, ZZ=-1, X=-1)
    moves = uniform(80, 12, radius=0.15) * (1 if steps == "together" else np.eye(12)[np.arange(80) % 12])
    points = np.cumsum(moves, axis=0)
    truth, shots, found = exact(circuit, observable, points), np.zeros(2), []
    for seed in range(3):  # one purchase for calls that never come can be a third of a run's shots
        bound, plain = (SurrogateEstimator(device(), {"seed": seed}) for _ in range(2))
        found.append(one_by_one(bound, map(circuit.assign_parameters, points), observable))
        for point in points:
            ask(plain, circuit, observable, point)
        shots += bound.usage.shots, plain.usage.shots
        assert bound.usage.saving > 4
    evs, stds = np.swapaxes(found, 0, 1)
    assert shots[0] < 1.5 * shots[1]
    assert rmse(evs, truth) < 0.055
    assert np.mean(np.abs(evs - truth) <= 2 * stds) > 0.8


def test_a_sweep_built_from_numbers_is_trained_with_its_angles_tied():
    def built(a, b):
        circuit = QuantumCircuit(3, metadata={"a": a})
        circuit.h(range(3))
        circuit.append(PauliEvolutionGate(chain(3, ZZ=1), a), range(3))
        circuit.rx(2 * b + 0.3, range(3))
        circuit.rz(0.7, 1)
        return circuit

    observable, bound = chain(3, ZZ=-0.6, X=-0.5), [built(*point) for point in uniform(150)]
    estimator = SurrogateEstimator(Damped(0.04), {"seed": 0})
    results = estimator.run([(each, observable) for each in bound]).result()
    truth = [exact(each.decompose("PauliEvolution"), observable) for each in bound]
    assert [family.num_parameters for family in families(estimator)] == [2]
    assert estimator.usage.zne_shots > 8 * estimator.usage.shots
    assert rmse([result.data.evs for result in results], truth) < 0.025
    assert [result.metadata["circuit_metadata"] for result in results] == [each.metadata for each in bound]
    assert is_mitigated(list(results), truth)


def test_a_circuit_that_breaks_a_tie_or_moves_a_constant_gets_its_own_answer():
    def built(a, b, c=0.0, gate="cx"):
        circuit = QuantumCircuit(2)
        circuit.ry(a, 0)
        circuit.ry(b, 1)
        getattr(circuit, gate)(0, 1)
        circuit.rx(c, 1)
        return circuit

    estimator = SurrogateEstimator(device(), {"seed": 0})
    results = estimator.run([(built(t, t), "ZI") for t in uniform(100, 1)[:, 0]]).result()
    assert labels(results[-1]) == {"surrogate"}
    for other in (built(0.3, 2.0), built(0.3, 0.3, 2.5), built(1.0, 1.0, gate="cz"), built(0.3, 0.3)):
        assert ask(estimator, other, "ZI").data.evs == pytest.approx(exact(other, "ZI"), abs=0.07)


def test_a_trained_circuit_answers_once_it_is_bound_also_from_a_file(tmp_path):
    cost = chain(3, ZZ=0.5)
    circuit, estimator = qaoa_ansatz(cost), SurrogateEstimator(device(), {"seed": 0})
    estimator.train(circuit, cost)
    estimator.save(tmp_path / "model")
    point, spent = [0.4, -1.1], estimator.usage.shots
    for each in (
        estimator,
        SurrogateEstimator.load(tmp_path / "model"),
        SurrogateEstimator.load(tmp_path / "model", device()),
    ):
        result = ask(each, circuit.assign_parameters(point), cost)
        assert labels(result, "method") == {"global"}
        assert result.data.evs == pytest.approx(ask(estimator, circuit, cost, point).data.evs)
    assert estimator.usage.shots == spent


def test_a_copy_goes_on_with_bound_circuits_as_the_original_does():
    circuit, observable = ising()
    bound = [circuit.assign_parameters(point) for point in np.cumsum(uniform(16, radius=0.1), axis=0)]
    estimator = SurrogateEstimator(device(), {"seed": 0})
    one_by_one(estimator, bound[:12], observable)
    twin = pickle.loads(pickle.dumps(estimator))
    np.testing.assert_allclose(one_by_one(twin, bound[12:], observable), one_by_one(estimator, bound[12:], observable))


def test_conventional_zne_runs_bound_circuits_as_they_are():
    circuit, observable = ising()
    estimator = SurrogateEstimator(device(), {"strategy": "zne"})
    one_by_one(estimator, map(circuit.assign_parameters, uniform(4)), observable)
    assert families(estimator) == []
    assert estimator.usage.shots == 4 * 6 * 4096


def test_bound_circuits_leave_few_families_behind():
    def alive():
        gc.collect()
        found = [each for each in gc.get_objects() if isinstance(each, Family)]
        return sum(bool(each.preparation.circuit or each.has_learnt) for each in found)  # the others are only a log

    circuit, before = real_amplitudes(2, reps=5), alive()
    estimator, point = SurrogateEstimator(StatevectorEstimator(), {"seed": 0}), np.full(12, np.pi / 2)
    for step in range(40):  # each of the first steps frees an angle that looked like part of the gates
        point[step % 12] += 0.3
        ask(estimator, circuit.assign_parameters(point), "ZZ")
    assert alive() - before <= 4
    assert [family.num_parameters for family in families(estimator)] == [12]


def grown(layers):
    circuit = real_amplitudes(3, reps=layers, entanglement="linear")
    return circuit, chain(3, ZZ=-1, X=-0.3), np.cumsum(uniform(6, circuit.num_parameters, layers, radius=0.1), axis=0)


def methods(estimator, circuit, observable, points):
    results = [ask(estimator, circuit, observable, point) for point in points]
    errors = np.array([result.data.evs for result in results]) - exact(circuit, observable, points)
    assert (np.abs(errors) < 3.5 * np.array([result.data.stds for result in results])).all()
    return [result.metadata["method"].item() for result in results]


def test_a_growing_ansatz_starts_from_what_its_forerunner_learnt(monkeypatch):
    monkeypatch.setattr("qiskit_szne.policy.following.look_ahead", lambda *_: None)  # six calls would not repay it
    alone, following = (SurrogateEstimator(device(), {"seed": 0}) for _ in range(2))
    methods(following, *grown(2))
    before = following.usage.shots
    circuit, observable, points = grown(3)
    assert methods(alone, circuit, observable, points[:3]).count("zne") == 3
    assert methods(following, circuit, observable, points[:3]).count("zne") == 1
    assert following.usage.shots - before < 0.8 * alone.usage.shots  # after the warm-up, calls cost both the same
    assert "zne" not in methods(following, circuit, observable, points[3:])


def test_a_relative_whose_decay_the_first_point_refutes_is_not_used():
    backend = device()
    backend.options.noise_model.add_all_qubit_quantum_error(depolarizing_error(0.08, 2), "bad")
    circuit, observable, points = grown(2)
    worse = circuit.copy()
    worse.unitary(np.eye(4), [0, 1], label="bad")
    estimator = SurrogateEstimator(backend, {"seed": 0})
    methods(estimator, circuit, observable, points)
    assert methods(estimator, worse, observable, points)[:3] == ["zne"] * 3


def test_the_same_gates_with_untied_parameters_take_over_the_points_and_check_them():
    tied, observable = ising()
    untied, y = QuantumCircuit(3), ParameterVector("y", 5)
    untied.h(range(3))
    for i in range(2):
        untied.rzz(y[i], i, i + 1)
    for i in range(3):
        untied.rx(y[2 + i], i)
    estimator, points = SurrogateEstimator(device(), {"seed": 0}), 0.4 + uniform(8, radius=0.02)
    methods(estimator, tied, observable, points)
    before = estimator.usage.shots
    assert "zne" not in methods(estimator, untied, observable, 2 * points[:4, [0, 0, 1, 1, 1]])
    assert 0 < estimator.usage.shots - before < 6 * 4096 / 2
