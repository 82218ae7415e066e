"""Circuits that repeat the same layers a growing number of times are one model."""

import pickle
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.synthesis import LieTrotter, SuzukiTrotter
from qiskit_ibm_runtime import Batch
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2, FakeManilaV2

from benchmarks import fermions, quenches
from benchmarks.fermions import FermionChain
from benchmarks.stand_in import stand_in
from qiskit_szne import ShotLimitError, SurrogateEstimator
from qiskit_szne.testing import LocalDepolarizingEstimator
from tests.fakes import quick_device
from tests.problems import chain, exact, is_mitigated, rmse

SITES = 10
CASES = {
    "smooth": quenches.ising_depths(SITES, 10, 0.4, 0.3),
    "kicked": quenches.ising_depths(SITES, 10, 1.2, 0.9),
    "angles": quenches.ising_fields(SITES, [2, 3, 4], 9),
}
SHORT = quenches.ising_depths(5, 5, 0.5, 0.4)


def on_chain(seed, sites=SITES, **options):
    return SurrogateEstimator(FermionChain(sites, 0.012, seed=seed), {"seed": seed, **options})


def values(results, name="evs"):
    return np.array([each.data[name] for each in results])


@cache
def runs(name, strategy="auto", one_call=True):
    """The errors, error bars and usage of four seeds."""
    estimators = [on_chain(seed, strategy=strategy) for seed in range(4)]
    errors, stds = np.swapaxes([CASES[name].errors(each, one_call=one_call) for each in estimators], 0, 1)
    return errors, stds, [each.usage for each in estimators]


@pytest.mark.parametrize(("name", "saving"), [("smooth", 3), ("kicked", 2.5), ("angles", 5)])
def test_a_series_is_as_accurate_as_zne_for_far_fewer_shots(name, saving):
    (errors, stds, usages), (theirs, _, paid) = runs(name), runs(name, "zne")
    assert rmse(errors, 0) < 1.1 * rmse(theirs, 0)
    assert np.mean(np.abs(errors) <= 2 * stds) > 0.92
    assert rmse(stds, 0) < 1.3 * rmse(errors, 0)
    assert saving * np.mean([each.shots for each in usages]) < paid[0].shots
    assert max(each.jobs for each in usages) <= 2


def test_the_noise_is_worth_mitigating():
    quench = CASES["smooth"]
    raw = values(quench.run(on_chain(0, strategy="zne")), "evs_noise_factors")[..., 0]
    assert rmse(raw, quench.exact) > 2.5 * rmse(runs("smooth")[0], 0)


def test_depths_share_across_calls_too():
    (errors, stds, usages), (theirs, _, paid) = runs("smooth", one_call=False), runs("smooth", "zne")
    assert rmse(errors, 0) < 1.1 * rmse(theirs, 0)
    assert np.mean(np.abs(errors) <= 2 * stds) > 0.92
    assert 1.6 * np.mean([each.shots for each in usages]) < paid[0].shots


def test_a_series_that_was_answered_costs_nothing_more():
    estimator = on_chain(1)
    first, shots = values(CASES["smooth"].run(estimator)), estimator.usage.shots
    assert rmse(values(CASES["smooth"].run(estimator)), first) < 0.005
    assert estimator.usage.shots == shots


def test_angles_far_from_those_of_a_series_are_measured():
    estimator, circuits = on_chain(0), [pub[0] for pub in CASES["angles"].pubs]
    CASES["angles"].run(estimator)
    far = quenches.free_chain(circuits, [2.2, 2.8])
    errors, stds = far.errors(estimator)
    assert rmse(stds, 0) < 0.03
    assert rmse(errors, 0) < 1.3 * rmse(far.errors(on_chain(0, strategy="zne"))[0], 0)


def test_other_angles_are_another_series():
    """Their values must not be drawn towards those of the first."""
    other, estimator = quenches.ising_depths(SITES, 10, 0.5, 0.3), on_chain(0)
    results = estimator.run([*CASES["smooth"].pubs[::2], *other.pubs[1::2]]).result()
    truth = np.concatenate([CASES["smooth"].exact[::2], other.exact[1::2]])
    assert np.mean(np.abs(values(results) - truth) <= 2 * values(results, "stds")) > 0.88
    registry = estimator._engine.registry
    assert [len(registry.series(family)) for family in registry.all()] == [5] * 10


@pytest.mark.parametrize("level", [1, 3])
def test_transpiled_circuits_are_recognised(level):
    backend, quench, pubs = FakeGuadalupeV2(), quenches.tilted_field(4, 6, 0.15), []
    for circuit, sites, points in quench.pubs:
        layout = [1, 2, 3, 5]
        native = transpile(circuit, backend, initial_layout=layout, optimization_level=level, seed_transpiler=0)
        pubs.append((native, [each.apply_layout(native.layout) for each in sites], points))
    estimator = SurrogateEstimator(LocalDepolarizingEstimator(backend), {"seed": 0})
    results, registry = estimator.run(pubs).result(), estimator._engine.registry
    assert len(registry.series(registry.all()[-1])) >= 5
    assert rmse(values(results), quench.exact) < 0.6 * rmse(values(results, "evs_noise_factors")[..., 0], quench.exact)
    assert not all(each.metadata["measured"].all() for each in results)
    assert estimator.usage.shots < estimator.usage.zne_shots / 1.5


@pytest.mark.parametrize("formula", [LieTrotter, SuzukiTrotter])
def test_an_evolution_gate_with_a_growing_number_of_repetitions_is_a_series(formula):
    hamiltonian, pubs = chain(3, ZZ=1.0, X=0.8), []
    for steps in range(1, 7):
        circuit = QuantumCircuit(3)
        circuit.append(PauliEvolutionGate(hamiltonian, 0.15 * steps, synthesis=formula(reps=steps)), range(3))
        pubs.append((circuit, fermions.every_site(3)))
    estimator = SurrogateEstimator(quick_device(), {"seed": 0})
    results, registry = estimator.run(pubs).result(), estimator._engine.registry
    assert len(registry.series(registry.all()[-1])) == 6
    assert is_mitigated(list(results), np.concatenate([exact(circuit.decompose(), sites) for circuit, sites in pubs]))


def test_all_depths_run_on_the_same_qubits():
    estimator = SurrogateEstimator(FakeGuadalupeV2(), {"seed": 3})
    for steps in (1, 4, 2, 7):
        estimator._engine.registry.find(fermions.ising(5, steps, 0.5, 0.4))
    layouts = [family.circuit.layout for family in estimator._engine.registry.all()]
    assert len(layouts) == 4
    assert len(set(layouts)) == 1


def test_the_covariance_gives_the_error_of_an_average_over_depths():
    quench, scores, apart = quenches.ising_depths(6, 8, 0.3, 0.3), [], []
    for seed in range(10):
        job = on_chain(seed, 6).run(quench.pubs)
        errors, stds = values(job.result()) - quench.exact, values(job.result(), "stds")
        covariance = job.covariance().reshape(8, 6, 8, 6)
        np.testing.assert_allclose(np.einsum("dsds->ds", covariance), stds[:, 0] ** 2, rtol=1e-6)
        scores.append(errors.sum(axis=(0, 1)) / np.sqrt(np.einsum("dses->s", covariance)))
        apart.append(errors.sum(axis=(0, 1)) / np.linalg.norm(stds[:, 0], axis=0))
    assert 0.7 < rmse(scores, 0) < 1.25 < rmse(apart, 0)


def test_its_price_is_known_beforehand():
    estimator = on_chain(0)
    quote = estimator.plan(CASES["smooth"].pubs)
    assert estimator.usage.shots == 0
    for usage in runs("smooth")[2]:
        assert quote.shots.least <= usage.shots <= quote.shots.most
        assert usage.shots / 2 < quote.shots.expected < 2 * usage.shots


def test_a_store_replays_it_for_nothing(tmp_path):
    with stand_in(0) as session:
        first = values(SHORT.run(SurrogateEstimator(session, {"seed": 1, "store": tmp_path})))
        shots = session.service.shots
        again = values(SHORT.run(SurrogateEstimator(session, {"seed": 1, "store": tmp_path})))
        assert session.service.shots == shots
    np.testing.assert_allclose(again, first, atol=1e-9)


def test_a_saved_model_and_a_pickle_answer_offline(tmp_path):
    quench, estimator = CASES["angles"], on_chain(2)
    first = values(quench.run(estimator))
    estimator.save(tmp_path / "model.szne")
    loaded, between = SurrogateEstimator.load(tmp_path / "model.szne"), quenches.ising_fields(SITES, [2, 3, 4], 8)
    np.testing.assert_allclose(values(quench.run(loaded)), first, atol=1e-9)
    errors, stds = between.errors(loaded)
    assert rmse(errors, 0) < 0.02
    assert np.mean(np.abs(errors) <= 2 * stds) > 0.85
    copy = pickle.loads(pickle.dumps(estimator))
    assert rmse(values(quench.run(copy)), first) < 0.005
    assert copy.usage.shots == estimator.usage.shots


def test_a_cap_stops_it_and_nothing_is_paid_twice():
    quench, whole = CASES["smooth"], runs("smooth")[2][0].shots
    estimator = on_chain(0, max_shots=whole // 2)
    with pytest.raises(ShotLimitError):
        quench.run(estimator)
    assert estimator.usage.shots < whole
    estimator.max_shots = None
    np.testing.assert_allclose(quench.errors(estimator)[0], runs("smooth")[0][0], atol=1e-9)
    assert estimator.usage.shots == whole


def test_calls_of_a_batch_are_answered():
    with stand_in(0) as session:
        estimator = SurrogateEstimator(session.service.open(FakeManilaV2(), Batch), {"seed": 0})
        jobs = [estimator.run([pub], precision=0.008) for pub in SHORT.pubs]
        results = [job.result()[0] for job in jobs]
    assert np.mean(np.abs(values(results) - SHORT.exact) <= 2 * values(results, "stds")) > 0.85
    assert rmse(values(results), SHORT.exact) < rmse(values(results, "evs_noise_factors")[..., 0], SHORT.exact) / 2


def test_a_device_that_gets_worse_between_calls_gives_no_confident_wrong_value():
    quench, covered = CASES["smooth"], []
    for seed in range(3):
        estimator = on_chain(seed)
        estimator.run(quench.pubs[:7]).result()
        estimator.mode.depolarizing *= 1.8
        results = estimator.run(quench.pubs[7:]).result()
        covered.append(np.abs(values(results) - quench.exact[7:]) <= 2 * values(results, "stds"))
    assert np.mean(covered) > 0.88


def test_given_measurements_of_a_series_are_worth_more_together():
    quench, ours = CASES["smooth"], []
    for seed in range(4):
        results = quench.run(on_chain(seed, strategy="zne"))
        arrays = (values(results, name) for name in ("evs_noise_factors", "stds_noise_factors"))
        ours.append(quench.errors(SurrogateEstimator.from_measurements(quench.pubs, *arrays, noise_factors=(1, 3, 5))))
    errors, stds = np.swapaxes(ours, 0, 1)
    assert rmse(errors, 0) < 0.8 * rmse(runs("smooth", "zne")[0], 0)
    assert np.mean(np.abs(errors) <= 2 * stds) > 0.92


def test_two_given_levels_allow_for_a_curve_that_they_cannot_show():
    quench, covered = quenches.ising_fields(6, range(1, 9), 5), []
    for seed in range(5):
        options = {"strategy": "zne", "noise_factors": (1, 3), "seed": seed, "default_precision": 0.005}
        results = quench.run(SurrogateEstimator(FermionChain(6, 0.03, dephasing=0.8, seed=seed), options))
        arrays = (values(results, name) for name in ("evs_noise_factors", "stds_noise_factors"))
        errors, stds = quench.errors(SurrogateEstimator.from_measurements(quench.pubs, *arrays, noise_factors=(1, 3)))
        covered.append(np.abs(errors) <= 2 * stds)
    assert np.mean(covered) > 0.9


def test_a_target_is_met_at_every_depth():
    results = on_chain(0, 5).run(SHORT.pubs, target_std=0.012).result()
    assert values(results, "stds").max() < 0.0135
    assert rmse(values(results), SHORT.exact) < 0.016
