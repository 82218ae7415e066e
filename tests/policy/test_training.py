"""Global surrogates with default options."""

import io
import sys

import numpy as np
import pytest
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.circuit.library import efficient_su2, qaoa_ansatz, real_amplitudes
from qiskit.quantum_info import SparsePauliOp

from benchmarks import workloads
from qiskit_szne import SurrogateEstimator
from qiskit_szne.testing import GlobalDepolarizingEstimator, noisy_simulator

from ..fakes import Damped, Spy, totals
from ..optimize.cases import device
from ..problems import ask, chain, exact, ghz, is_mitigated, ising, labels, rmse, uniform


def trained(device, circuit, observable, bounds=None, **options):
    estimator = SurrogateEstimator(device, {"seed": 1, **options})
    return estimator, estimator.train(circuit, observable, bounds)


def test_new_points_cost_nothing_and_are_as_good_as_conventional_zne():
    (circuit, hamiltonian), backend, points = ising(4), Spy(depolarizing=(0.002, 0.02)), uniform(160)
    estimator, report = trained(backend, circuit, hamiltonian)
    assert report.passed
    result = ask(estimator, circuit, hamiltonian, points)
    assert (report.shots, report.circuits, report.jobs) == backend.totals == totals(estimator)
    assert (labels(result), result.metadata["shots"]) == ({"surrogate"}, 0)
    conventional = SurrogateEstimator(noisy_simulator(depolarizing=(0.002, 0.02)), {"strategy": "zne", "seed": 2})
    truth = exact(circuit, hamiltonian, points)
    assert rmse(result.data.evs, truth) <= rmse(ask(conventional, circuit, hamiltonian, points).data.evs, truth)
    assert estimator.usage.zne_shots == conventional.usage.shots > 10 * report.shots
    assert is_mitigated(result, truth)


def test_only_the_levels_that_fail_validation_are_measured():
    def rough_when_shallow(values, points, gates):
        return values + 0.15 * np.sin(1e3 * points[:, :1]) * (gates < 10)

    (circuit, hamiltonian), device = ising(), Damped(distort=rough_when_shallow)
    estimator, report = trained(device, circuit, hamiltonian, noise_factors=(1, 3, 5, 7))
    assert [level.passed for level in report.levels] == [False, False, True, True]
    assert [level.error > level.threshold for level in report.levels] == [True, True, False, False]
    assert "failed: measured" in str(report)
    device.gates_seen.clear()
    result = ask(estimator, circuit, hamiltonian, uniform(4))
    assert sorted(set(device.gates_seen)) == [2, 6]
    assert (labels(result), result.metadata["shots"]) == ({"hybrid"}, 4 * 2 * 2 * 4096)
    assert result.metadata["measured"].tolist() == [[True, True, False, False]] * 4


def test_known_terms_are_free_and_new_terms_or_gates_are_not():
    (circuit, hamiltonian), device, points = ising(4), Damped(0.04), uniform(3, radius=0.4)
    estimator, report = trained(device, circuit, hamiltonian)
    known = [[chain(4, ZZ=2.0, X=0.1)], ["IIXI"], ["ZZII"]]
    np.testing.assert_allclose(
        ask(estimator, circuit, known, points).data.evs, exact(circuit, known, points), atol=0.12
    )
    assert estimator.train(circuit, "IIXI").shots == 0
    assert device.shots == report.shots

    def assert_measured(observable):
        result = ask(estimator, circuit, observable, points)
        assert labels(result) == {"measured"}
        np.testing.assert_allclose(result.data.evs, exact(circuit, observable, points), atol=0.12)

    assert_measured(hamiltonian + SparsePauliOp("IIYZ"))
    circuit.z(1)
    assert_measured(hamiltonian)


def test_more_terms_are_trained_without_paying_for_the_old_ones_again():
    (circuit, hamiltonian), points = ising(), uniform(20)
    estimator, _ = trained(Damped(), circuit, hamiltonian)
    larger = hamiltonian + SparsePauliOp("IYZ", 0.7)
    assert estimator.plan(circuit, larger).shots == estimator.plan(circuit, "IYZ").shots
    assert estimator.train(circuit, larger).shots > 0
    result = ask(estimator, circuit, larger, points)
    assert labels(result) == {"surrogate"}
    assert rmse(result.data.evs, exact(circuit, larger, points)) < 0.03


def test_points_outside_the_bounds_are_measured():
    circuit, hamiltonian = ising()
    estimator, _ = trained(Damped(0.05), circuit, hamiltonian, {"x[1]": (0, 0.5)})
    points = [[9.0, 0.2], [0.1, 0.5], [0.1, 0.6]]
    result = ask(estimator, circuit, hamiltonian, points)
    assert result.metadata["source"].tolist() == ["surrogate", "surrogate", "measured"]
    np.testing.assert_allclose(result.data.evs, exact(circuit, hamiltonian, points), atol=0.08)
    assert is_mitigated(result, exact(circuit, hamiltonian, points))


def test_a_finer_precision_is_not_served_by_a_coarser_model():
    pub = (*ising(), [0.3, 0.4])
    estimator, _ = trained(Damped(), *pub[:2])
    assert labels(ask(estimator, *pub, precision=0.002)) == {"measured"}
    assert estimator.train(*pub[:2], precision=0.002).passed
    result = ask(estimator, *pub, precision=0.002)
    assert labels(result) == {"surrogate"}
    assert result.data.evs == pytest.approx(exact(*pub), abs=0.008)


def weighted_ring():
    cost = SparsePauliOp.from_sparse_list(
        [("ZZ", [q, (q + 1) % 4], w) for q, w in enumerate([0.3, 0.77, 1.0, np.sqrt(2)])], 4
    )
    return qaoa_ansatz(cost), cost


def trotter():
    x, circuit = ParameterVector("x", 2), QuantumCircuit(3)
    for _ in range(3):
        circuit.rx(x[0], range(3))
        circuit.rzz(x[1], [0, 1], [1, 2])
    return circuit, chain(3, Z=1.0)


@pytest.mark.parametrize("problem", [weighted_ring(), trotter(), (real_amplitudes(4, reps=1), chain(4, ZZ=1, X=1))])
def test_other_graphs_depths_and_parameter_counts(problem):
    estimator, report = trained(Damped(0.015), *problem)
    points = uniform(60, problem[0].num_parameters)
    result = ask(estimator, *problem, points)
    assert report.passed
    assert np.mean(result.metadata["source"] == "surrogate") > 0.95
    assert rmse(result.data.evs, exact(*problem, points)) < 1.3 * np.linalg.norm(problem[1].coeffs) / 64


@pytest.mark.parametrize(
    "noise", [{"thermal": (600, 700)}, {"coherent": (0.12, 0.12)}, {"depolarizing": (0.01, 0.05)}], ids=str
)
def test_the_answer_follows_a_device_that_the_paths_did_not_foresee(noise):
    (circuit, hamiltonian), points = ising(), uniform(60)
    noise = {"depolarizing": (0.001, 0.005)} | noise
    # Twirling would turn these into the Pauli noise that the paths do foresee.
    options = {"extrapolator": "linear", "default_precision": 0.01, "twirling": False, "references": "off"}
    conventional = SurrogateEstimator(device(**noise), {"strategy": "zne", "seed": 2, **options})
    reference = ask(conventional, circuit, hamiltonian, points, precision=0.001).data
    runs = [trained(device(**noise), circuit, hamiltonian, seed=seed, **options) for seed in (1, 2, 3)]
    found = [ask(estimator, circuit, hamiltonian, points).data for estimator, _ in runs]
    evs, levels = (np.array([data[name] for data in found]) for name in ("evs", "evs_noise_factors"))
    assert all(report.passed for _, report in runs)
    assert rmse(levels, reference.evs_noise_factors) < 0.012
    assert rmse(evs, reference.evs) < 0.015 < rmse(evs, exact(circuit, hamiltonian, points))


def test_a_constant_offset_on_every_angle_is_learnt_not_hidden():
    circuit, hamiltonian = real_amplitudes(3, reps=1), chain(3, ZZ=1, X=1)
    estimator, report = trained(Damped(offset=0.15), circuit, hamiltonian, references="off")
    points = uniform(40, 6)
    values = ask(estimator, circuit, hamiltonian, points).data.evs
    assert report.shots < 40 * 6 * 4096
    assert (
        rmse(values, exact(circuit, hamiltonian, points + 0.15))
        < 0.04
        < 0.2
        < rmse(values, exact(circuit, hamiltonian, points))
    )


@pytest.mark.parametrize("qubits", [4, 10, 100])
def test_a_ghz_fringe(qubits):
    (circuit, parity), points = ghz(qubits), uniform(500, 1)
    paid = []
    for seed in (11, 12, 13):  # Now and then noise passes for a misfit, which doubles the price.
        options = {"seed": seed, "default_precision": 20_000**-0.5}
        estimator = SurrogateEstimator(GlobalDepolarizingEstimator(circuit, 0.1), options)
        assert rmse(ask(estimator, circuit, parity, points).data.evs, np.cos(qubits * points[:, 0])) ** 2 < 1e-4
        paid.append(estimator.usage.shots)
    assert np.mean(paid) <= 500 * 5 * 20_000 / 50


@pytest.mark.parametrize(("coherent", "limit"), [(0, 1e-4), (0.01, 0.01)])
def test_a_long_ising_chain_saves_a_thousandfold(coherent, limit):
    (circuit, _), hamiltonian, points = ising(30), chain(30, ZZ=-0.1, X=-0.5), uniform(7500)
    device = GlobalDepolarizingEstimator(circuit, coherent=coherent)
    estimator = SurrogateEstimator(device, {"seed": 11, "default_precision": 1e-3})
    a, b = 2 * points.T
    truth = -0.1 * np.sin(2 * b) * np.sin(a) * (28 * np.cos(a) + 1) - 0.5 * (28 * np.cos(a) ** 2 + 2 * np.cos(a))
    estimator.max_shots = 7500 * 5 * 2 * 10**6 // 1000
    estimator.train(circuit, hamiltonian)
    assert rmse(ask(estimator, circuit, hamiltonian, points).data.evs, truth) ** 2 < limit


def test_scatter_that_moves_all_terms_together_leaves_the_surrogate_in_use():
    problem, points = workloads.xy(40), uniform(10)
    device = GlobalDepolarizingEstimator(problem.circuit, 0.05, coherent=0.01)
    estimator, _ = trained(device, problem.circuit, problem.observable, default_precision=1e-3)
    result = ask(estimator, problem.circuit, problem.observable, points)
    assert labels(result, "method") == {"global"}
    assert rmse(result.data.evs, problem.exact(points)) < 2 * rmse(result.data.stds, 0) < 0.3


def test_a_family_too_rich_to_learn_spends_nothing_on_training():
    estimator, report = trained(Spy(), efficient_su2(6, reps=5), chain(6, ZZ=1))
    assert (estimator.usage.shots, report.passed) == (0, False)
    assert "too rich" in str(report)


def test_the_seed_fixes_everything():
    pub = (*ising(), uniform(3))
    first, again, other = (ask(trained(Spy(), *pub[:2], seed=seed)[0], *pub).data.evs for seed in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()


@pytest.mark.parametrize("interactive", [True, False])
def test_progress_shows_only_on_a_terminal(interactive, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: interactive
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr("qiskit_szne.execution.progress._DELAY", 0)
    trained(Damped(), *ising())
    ask(SurrogateEstimator(Damped()), *ising(), uniform(50))
    assert {title in stream.getvalue() for title in ("Training", "Preparing circuits", "Searching for paths")} == {
        interactive
    }


def test_a_misfit_too_small_for_any_one_term_is_caught_in_their_sum():
    def common_ripple(values, points, gates):
        return values + 0.015 * np.sin(1e3 * points[:, :1])

    (circuit, _), hamiltonian = ising(5), chain(5, ZZ=1, X=1)
    for seed in range(3):
        estimator, _ = trained(
            Damped(seed=seed, distort=common_ripple), circuit, hamiltonian, seed=seed, references="off"
        )
        assert "global" not in labels(ask(estimator, circuit, hamiltonian, uniform(3)), "method")


def test_a_training_set_that_would_not_fit_in_memory_is_refused():
    options = {"surrogate": {"kind": "regression", "features": 4096}, "training": {"points": 20_000}}
    with pytest.raises(ValueError, match="at most 2,730.*fit in memory"):
        SurrogateEstimator(Damped(), options).train(*ising())
