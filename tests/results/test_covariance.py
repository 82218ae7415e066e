"""The joint errors of a job's values, against closed forms and against the scatter over seeds."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import StatevectorEstimator
from qiskit.providers import JobError
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator

from qiskit_szne import SurrogateEstimator, SurrogateWarning, job
from qiskit_szne.runtime import EstimatorV2
from qiskit_szne.surrogates.joint import ErrorPart, Influence, covariance_of, draws_of
from tests.fakes import Damped, quick_device
from tests.problems import ask, chain, exact, flat, ising, pair, sites, trotter, uniform

TIMES = np.linspace(0, 1.5, 61)
MAGNETISATION = SparsePauliOp(["ZIII", "IZII", "IIZI", "IIIZ"], 0.25)
RICH = efficient_su2(4, reps=3)
LINE = uniform(1, 32, radius=1) + np.linspace(0, 0.5, 30)[:, None] * uniform(1, 32, 1, radius=1)


def correlations(matrix):
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


def test_an_average_a_slope_and_a_difference_have_the_right_error():
    pub, device = (trotter(), MAGNETISATION, TIMES), quick_device()
    truth, unit = exact(*pub), np.eye(len(TIMES))
    sums = np.array(
        [unit.mean(axis=0), exact(*pub[:2], 1.01 * TIMES) - truth, unit[20] - unit[21], unit[10] - unit[50]]
    )
    joint, apart = [], []
    for seed in range(30):
        own = SurrogateEstimator(device, {"seed": seed}).run([pub])
        errors, covariance = sums @ (flat(own.result()) - truth), own.covariance()
        joint.append(errors / np.sqrt(np.diag(sums @ covariance @ sums.T)))
        apart.append(errors / np.sqrt(sums**2 @ covariance.diagonal()))
    joint, apart = np.sqrt(np.mean(np.square([joint, apart]), axis=1))
    assert ((joint > 0.7) & (joint < 1.2)).all()
    assert apart[:2].min() > 2


@pytest.mark.parametrize(
    ("pubs", "options", "trains"),
    [
        ([(trotter(), sites(), TIMES[::3])], {}, False),
        ([(trotter(), sites(), TIMES[::9])], {"strategy": "zne"}, False),
        ([(*ising(), uniform(12)), (ising()[0], ["IIX", "ZZI"], uniform(2))], {"strategy": "surrogate"}, True),
        ([(*ising(), uniform(5))], {"surrogate": {"kind": "regression"}}, True),
        ([(RICH, chain(4, ZZ=1, X=0.5), LINE)], {}, False),
        ([(trotter(4, steps).assign_parameters([steps / 4]), sites()) for steps in (1, 2)], {}, False),
        (
            [(pair(), [["II"], ["XX"]], [0.1, 0.1]), (pair(), "ZI", [0.2], 0.1), (pair(), "ZI", np.zeros((0, 1)))],
            {},
            False,
        ),
        ([(*ising(), uniform(30))], {"noise_factors": (1,)}, False),
    ],
    ids=["followed", "zne", "trained", "regression", "process", "depths", "mixed", "one level"],
)
def test_every_route_has_a_covariance_with_stds_on_its_diagonal(pubs, options, trains):
    estimator = SurrogateEstimator(quick_device(readout=0.02), {"seed": 0} | options)
    if trains:
        estimator.train(*pubs[0][:2])
    own = estimator.run(pubs)
    stds, shots, covariance = flat(own.result(), "stds"), estimator.usage.shots, own.covariance()
    np.testing.assert_allclose(covariance.diagonal(), stds**2, atol=1e-15)
    np.testing.assert_allclose(covariance, covariance.T, atol=1e-15)
    assert np.linalg.eigvalsh(covariance)[0] > -1e-12
    draws = own.draws(20_000, seed=0) - flat(own.result())
    assert (np.abs(draws.T @ draws / len(draws) - covariance) <= 0.05 * np.outer(stds, stds) + 1e-15).all()
    assert estimator.usage.shots == shots


def test_the_kernel_surrogate_and_failed_levels_have_one_too():
    kernel = {"kind": "kernel", "truncation": 2, "bases": 50}
    options = {"surrogate": kernel, "training": {"points": 40, "shots": 50}, "validation": {"threshold": 100}}
    distorted = Damped(distort=lambda values, points, gates: values + 0.2 * (gates > 8) * np.sin(90 * points[:, :1]))
    for estimator, method in (
        (SurrogateEstimator(quick_device(), options | {"seed": 0}), "global"),
        (SurrogateEstimator(distorted, {"seed": 0, "strategy": "surrogate"}), "levels"),
    ):
        estimator.train(*ising())
        with warnings.catch_warnings(action="ignore", category=SurrogateWarning):
            own = estimator.run([(*ising(), [[0.3, 0.2], [0.3, 0.201], [2.0, 1.0]])])
            assert set(own.result()[0].metadata["method"]) == {method}
        np.testing.assert_allclose(own.covariance().diagonal(), flat(own.result(), "stds") ** 2)
        assert correlations(own.covariance())[0, 1] > 0


@pytest.mark.parametrize(("options", "trains"), [({"strategy": "zne"}, False), ({}, False), ({}, True)])
def test_observables_that_share_shots_are_correlated_as_their_outcomes_are(options, trains):
    """The two qubits always agree, so their errors are equal. Those of the two bases are independent."""
    estimator, observables = SurrogateEstimator(quick_device((0, 0.002)), {"seed": 0} | options), ["ZI", "IZ", "XX"]
    if trains:
        estimator.train(pair(), observables)
    found = correlations(estimator.run([(pair(), observables, [1.2])]).covariance())
    assert found[0, 1] > 0.95
    assert abs(found[0, 2]) < 0.3


def test_values_are_in_the_order_of_the_pubs_whatever_their_families():
    other = pair()
    other.x(0)
    pubs = [(pair(), "ZI", [1.2]), (other, "ZI", [[1.2], [1.3]]), (pair(), SparsePauliOp("ZI", -2), [1.2])]
    estimator = SurrogateEstimator(quick_device(), {"seed": 0})
    estimator.train(pair(), "ZI")
    found = correlations(estimator.run(pubs).covariance())
    assert found[0, 3] == pytest.approx(-1, abs=0.01)
    assert np.abs(found[0, 1:3]).max() < 0.3


def test_the_readout_calibration_ties_different_circuits_together():
    circuits = [QuantumCircuit(2) for _ in range(12)]
    for count, circuit in enumerate(circuits, 1):
        circuit.cx([0] * count, [1] * count)
    device, errors, variances = quick_device((0, 0), readout=0.1), [], []
    for seed in range(30):
        own = SurrogateEstimator(device, {"seed": seed, "noise_factors": (1,)}).run([(c, "ZZ") for c in circuits])
        errors.append(flat(own.result()).mean() - 1)
        variances.append((own.covariance().mean(), own.covariance().trace() / 144))
    joint, apart = np.mean(np.square(errors)) / np.mean(variances, axis=0)
    assert 0.5 < joint < 1.4 < apart


def test_a_circuit_that_is_bound_point_by_point_keeps_its_order():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.delay(Parameter("d"), 0)
    own = SurrogateEstimator(AerSimulator(), {"seed": 0}).run([(circuit, [["ZI"], ["IZ"]], [16, 32])])
    np.testing.assert_allclose(correlations(own.covariance())[0], [1, 0, 1, 0], atol=0.05)


def test_a_tiny_step_has_the_error_of_its_centre():
    own = SurrogateEstimator(quick_device(), {"seed": 0}).run([(*ising(), [[0.3, 0.2], [0.3 + 1e-8, 0.2]])])
    assert correlations(own.covariance())[0, 1] == pytest.approx(1, abs=0.02)


def test_exact_values_no_values_and_runtimes_job():
    own = SurrogateEstimator(StatevectorEstimator()).run([(pair(), "XX", [1, 2])], precision=0)
    np.testing.assert_allclose(own.covariance(), np.zeros((2, 2)), atol=1e-12)
    assert SurrogateEstimator(quick_device()).run([]).draws(2).shape == (2, 0)
    own = EstimatorV2(AerSimulator()).run([(pair(), ["ZI", "IZ"], [1.2])], precision=0.1)
    assert correlations(own.covariance())[0, 1] > 0.9


def test_what_cannot_be_given_is_refused_with_the_way_out(monkeypatch):
    own = SurrogateEstimator(quick_device(), {"seed": 0}).run([(pair(), "XX", [1, 2, 3])])
    with pytest.raises(JobError, match="job itself"):
        pickle.loads(pickle.dumps(own)).covariance()
    with pytest.raises(ValueError, match="count must be at least 1"):
        own.draws(0)
    monkeypatch.setattr(job, "_MOST_VALUES", 2)
    with pytest.raises(ValueError, match=r"job\.draws"):
        own.covariance()
    assert np.array_equal(own.draws(5, seed=1), own.draws(5, seed=1))


def test_repeats_of_one_point_are_warned_of_once():
    estimator = SurrogateEstimator(Damped(), {"seed": 0})
    with pytest.warns(SurrogateWarning, match="same point") as caught:
        [ask(estimator, *ising(), [0.1, 0.2]) for _ in range(40)]
    assert len(caught) == 1
    with pytest.warns(SurrogateWarning, match="same point"):
        ask(SurrogateEstimator(Damped(), {"seed": 0}), *ising(), np.zeros((100, 2)))
    ask(SurrogateEstimator(Damped(), {"seed": 0, "strategy": "zne"}), *ising(), np.zeros((20, 2)))
    settling = SurrogateEstimator(Damped(), {"seed": 0})
    for step in range(20):
        ask(settling, *ising(), 0.5 + 0.001**step + np.array([[0.1, 0], [0, 0.1]]))


@given(st.integers(0, 2**32), st.integers(1, 6), st.integers(1, 5))
def test_a_part_is_the_sum_of_its_sources_scaled_to_its_variances(seed, size, count):
    rng = np.random.default_rng(seed)
    loadings, variances, every = rng.normal(size=(2, size, count)), rng.random(size), np.arange(size)
    names = list(range(count))
    part = ErrorPart(
        [Influence.direct(every, loadings[0], names), Influence.direct(every, loadings[1], names)], variances
    )
    total = loadings.sum(axis=0)
    expected = correlations(total @ total.T) * np.sqrt(np.outer(variances, variances))
    np.testing.assert_allclose(covariance_of([part]), expected, atol=1e-12)
    np.testing.assert_allclose(np.atleast_2d(np.cov(draws_of([part], 20_000, rng).T)), expected, atol=0.05)
