"""Shots shared by variance: conventional ZNE's accuracy for every observable, from fewer shots, with honest errors."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit.quantum_info import SparsePauliOp

from benchmarks import workloads
from qiskit_szne import SurrogateEstimator
from qiskit_szne.inputs.observables import read_observables
from qiskit_szne.paulis import make_term
from qiskit_szne.policy.allocator import Allocator
from qiskit_szne.shots.allocation import ShotTarget, Unit, neyman_shares
from qiskit_szne.shots.grouping import grouping_by_size, overlapping
from qiskit_szne.testing import DensityMatrixSimulator, noisy_simulator

from ..fakes import STRONG, Damped, Spy, totals
from ..problems import UNCHECKED, ask, chain, exact, ising, labels, paulis, rmse, uniform


def device(**noise):
    return DensityMatrixSimulator(noise_model=noisy_simulator(**noise).options.noise_model)


def lithium_hydride():
    problem = workloads.lithium_hydride(4)
    return problem.circuit, problem.observable


def first_calls(strategy, pub, count, **noise):
    """Errors, stds, and the mean of the shots and of the jobs."""
    backend = device(**noise)
    estimators = [
        SurrogateEstimator(backend, {"strategy": strategy, "seed": seed} | UNCHECKED) for seed in range(count)
    ]
    found = [ask(estimator, *pub).data for estimator in estimators]
    evs, stds = (np.array([data[name] for data in found]) for name in ("evs", "stds"))
    shots, _, jobs = np.mean([totals(estimator) for estimator in estimators], axis=0)
    return evs - exact(*pub), stds, shots, jobs


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=12))
def test_one_observable_gets_shots_in_proportion_to_the_deviations(deviations):
    deviations = np.array(deviations)
    np.testing.assert_allclose(neyman_shares(deviations[None] ** 2), deviations * deviations.sum())


@given(st.integers(0, 1000), st.sampled_from([Unit(32), Unit(100, 2), Unit(64, 4, 4)]))
def test_whole_circuits_serve_every_observable(seed, unit):
    rng = np.random.default_rng(seed)
    loads = rng.random((3, 6)) ** 6 * (rng.random((3, 6)) < 0.7) + np.eye(3, 6)
    loads /= loads.sum(axis=1, keepdims=True)
    shares, have = neyman_shares(loads), 50.0 * rng.integers(3, size=(2, 6))
    circuits = ShotTarget(np.array([4000.0, 700.0]), have, shares, loads).circuits(unit)
    shots = np.maximum(circuits * unit.shots + have, 1e-9)
    assert ((1 / shots) @ loads.T <= 1.03 / np.array([[4000], [700]])).all()
    assert shares.sum() < 1.05 * 6
    assert not (circuits % unit.step).any()


@given(st.lists(paulis(4), min_size=1, max_size=30, unique=True), st.integers(0, 100))
def test_bases_by_size_measure_every_term_once(names, seed):
    terms = tuple(make_term(name, range(4)) for name in names)
    grouping = grouping_by_size(terms, np.random.default_rng(seed).random(len(terms)).tolist())
    assert sorted(term for group in grouping.groups for term in group.terms) == sorted(terms)
    for (x, z), number in zip(terms, grouping.basis, strict=True):
        basis = grouping.groups[number].basis
        assert (basis[0] & (x | z), basis[1] & (x | z)) == (x, z)


def test_a_first_call_on_a_molecule_is_as_accurate_as_zne_for_a_fraction():
    pub = (*lithium_hydride(), uniform(1, 12, radius=0.1)[0])
    errors, stds, shots, jobs = first_calls("auto", pub, 30)
    _, usual, price, _ = first_calls("zne", pub, 3)
    assert price / shots > 4
    assert jobs <= 2.2
    assert rmse(stds, 0) < 1.2 * rmse(usual, 0)
    assert 0.6 < rmse(errors, 0) / rmse(stds, 0) < 1.3


@pytest.mark.parametrize("readout", [0.0, 0.02])
def test_a_first_call_on_a_spin_chain_saves_in_one_job(readout):
    pub = efficient_su2(4, reps=2), chain(4, ZZ=-1, X=-1), uniform(1, 24)[0]
    errors, stds, shots, jobs = first_calls("auto", pub, 30, readout=readout)
    _, usual, price, _ = first_calls("zne", pub, 2, readout=readout)
    assert price / shots > 1.6
    assert jobs < 1.2
    assert rmse(stds, 0) < 1.15 * rmse(usual, 0)
    assert 0.6 < rmse(errors, 0) / rmse(stds, 0) < 1.3


def test_half_a_calibration_is_completed_by_the_next_call():
    backend = Spy(readout=0.02)
    estimator, baseline = (
        SurrogateEstimator(backend, {"seed": 0}),
        SurrogateEstimator(Spy(readout=0.02), {"strategy": "zne"}),
    )
    for point in uniform(3):
        ask(estimator, *ising(), point)
        ask(baseline, *ising(), point)
    assert backend.totals == totals(estimator)
    assert estimator.usage.zne_shots == pytest.approx(baseline.usage.shots, rel=0.03)


def test_each_observable_of_a_call_meets_its_own_precision():
    circuit, point = efficient_su2(3, reps=1), uniform(1, 12)[0]
    observables = [chain(3, ZZ=1, X=0.01, Y=0.01), chain(3, ZZ=1e-5, X=1e-3), SparsePauliOp("YYY")]
    errors, stds, shots, _ = first_calls("auto", (circuit, observables, point), 25)
    _, usual, price, _ = first_calls("zne", (circuit, observables, point), 2)
    assert shots < 0.62 * price
    assert (stds.mean(axis=0) < 1.17 * usual.mean(axis=0)).all()
    assert (np.sqrt((errors**2).mean(axis=0)) < 1.5 * stds.mean(axis=0)).all()


def test_error_bars_hold_where_nearly_all_shots_agree():
    circuit = QuantumCircuit(3)
    circuit.ry(0.08, 0)
    circuit.cx([0, 1], [1, 2])
    pub = circuit, SparsePauliOp(["IIZ", "XXI", "YIY", "XYX"], [1, 0.01, 0.01, 0.01])
    errors, stds, *_ = first_calls("auto", pub, 60, depolarizing=(0.0, 0.0003))
    assert np.mean(np.abs(errors) <= 2 * stds) >= 0.9
    assert rmse(stds, 0) < 2.5 * rmse(errors, 0)


def test_a_point_whose_variances_differ_from_the_last_is_topped_up():
    circuit, observable = real_amplitudes(3, reps=1), chain(3, Z=1, X=0.1)
    estimator = SurrogateEstimator(device(), {"seed": 0} | UNCHECKED)
    ask(estimator, circuit, observable, np.r_[0, 0, 0, [np.pi / 2] * 3])
    before = estimator.usage.jobs
    ours = ask(estimator, circuit, observable, np.zeros(6)).data.stds
    usual = ask(
        SurrogateEstimator(device(), {"strategy": "zne", "seed": 0}), circuit, observable, np.zeros(6)
    ).data.stds
    assert estimator.usage.jobs == before + 2
    assert ours < 1.25 * usual


def test_a_top_up_that_lacks_nothing_asks_for_no_shots():
    engine = SurrogateEstimator(device(), {"seed": 0})._engine
    circuit, observable = lithium_hydride()
    allocator = Allocator(engine.context(engine.registry.find(circuit)[0]), read_observables(observable, 4)[0], 4096)
    allocator.shot_variances = allocator.prior_variances()
    target = np.zeros((1, 12)), np.ones((1, 1), dtype=bool), np.full((1, 3), 1000.0)
    first = allocator.need(*target)
    assert first.runs == 3 * len(allocator.grouping.groups)
    assert allocator.need(*target, have=2.0 * first.shots.mT).runs == 0


def test_uneven_shots_are_counted_as_the_device_ran_them():
    backend = Spy(**STRONG)
    estimator = SurrogateEstimator(backend, {"seed": 0, "twirling": True, "default_precision": 1 / 32})
    pub = (
        efficient_su2(2, reps=1),
        SparsePauliOp(["ZZ", "XX", "YY", "XY"], [1, 0.1, 0.03, 0.01]),
        uniform(1, 8, radius=0.2),
    )
    result = ask(estimator, *pub)
    assert backend.totals == totals(estimator)
    assert estimator.usage.shots < estimator.usage.zne_shots / 2.5
    assert abs(result.data.evs - exact(*pub)) < 3 * result.data.stds


def test_an_optimiser_on_a_molecule_saves_on_both_counts():
    circuit, observable = lithium_hydride()
    points = np.cumsum(uniform(60, 12, radius=0.03), axis=0)
    estimators = [SurrogateEstimator(device(), {"seed": seed}) for seed in range(4)]  # a run's values share their error
    found = [[ask(estimator, circuit, observable, x).data for x in points] for estimator in estimators]
    evs, stds = (np.array([[data[name] for data in run] for run in found]) for name in ("evs", "stds"))
    usual = ask(SurrogateEstimator(device(), {"strategy": "zne", "seed": 1}), circuit, observable, points).data.evs
    truth = exact(circuit, observable, points)
    assert min(estimator.usage.saving for estimator in estimators) > 20
    assert rmse(evs, truth) < 1.3 * rmse(usual, truth)
    assert np.mean(np.abs(evs - truth) <= 2 * stds) > 0.85


def test_training_follows_the_coefficients_and_a_later_observable_gets_what_it_lacks():
    circuit, points = ising()[0], uniform(200)
    first, later = chain(3, ZZ=0.05, X=1), chain(3, ZZ=1, X=0.05)
    even = SurrogateEstimator(Damped(), {"seed": 0}).train(circuit, chain(3, ZZ=1, X=1)).shots
    estimator = SurrogateEstimator(Damped(), {"seed": 0})
    assert estimator.train(circuit, first).shots < 0.85 * even
    assert 0 < estimator.train(circuit, later).shots < 1.5 * even
    spent = estimator.usage.shots
    for observable in (first, later):
        result = ask(estimator, circuit, observable, points)
        assert labels(result) == {"surrogate"}
        assert rmse(result.data.evs, exact(circuit, observable, points)) < 1.3 * np.linalg.norm(observable.coeffs) / 64
    assert estimator.usage.shots == spent
    assert estimator.train(circuit, first).shots == 0


def test_one_point_of_a_later_observable_is_measured_as_zne_would():
    circuit, later = ising()[0], chain(3, ZZ=1)
    estimator = SurrogateEstimator(Damped(0.05), {"seed": 0})
    estimator.train(circuit, chain(3, ZZ=0.01, X=1))
    result = ask(estimator, circuit, later, [0.4, 0.4])
    assert result.data.stds < 1.6 * np.linalg.norm(later.coeffs) / 64
    assert abs(result.data.evs - exact(circuit, later, [0.4, 0.4])) < 3 * result.data.stds


@given(st.lists(paulis(4), min_size=1, max_size=30, unique=True), st.integers(0, 100))
def test_overlapping_bases_read_only_what_they_measure_and_never_cost_more(names, seed):
    terms, sizes = tuple(make_term(name, range(4)) for name in names), np.random.default_rng(seed).random(len(names))
    plain = grouping_by_size(terms, sizes.tolist())
    grouping = overlapping(plain, sizes)
    np.testing.assert_allclose(grouping.by_term(grouping.weights), 1)
    for group in grouping.groups:
        assert all((group.basis[0] & (x | z), group.basis[1] & (x | z)) == (x, z) for x, z in group.terms)
    assert np.sqrt(grouping.loads(sizes**2)).sum() < 1.02 * np.sqrt(plain.loads(sizes**2)).sum()


def test_overlapping_bases_save_shots_and_their_error_bars_hold(monkeypatch):
    """The large terms are light, so many of the bases that the heavy ones need measure them too."""
    labels = ["XXII", "YYII", "IIXX", "IIYY", "XIIY", "IYXI", *("I" * q + "Z" + "I" * (3 - q) for q in range(4))]
    rng = np.random.default_rng(0)
    labels += ["".join(rng.choice(list("XYZ"), 4)) for _ in range(20)]
    observable = SparsePauliOp(labels, np.repeat([1, 0.25], [10, 20])).simplify()
    pub = (real_amplitudes(4, reps=1), observable, uniform(1, 8)[0])
    errors, stds, shots, _ = first_calls("auto", pub, 40, depolarizing=(0, 0.01))
    assert 0.7 < rmse(errors, 0) / rmse(stds, 0) < 1.25
    monkeypatch.setattr("qiskit_szne.policy.allocator.overlapping", lambda grouping, sizes: grouping)
    _, usual, more, _ = first_calls("auto", pub, 40, depolarizing=(0, 0.01))
    assert shots * rmse(stds, 0) ** 2 < 0.85 * more * rmse(usual, 0) ** 2
