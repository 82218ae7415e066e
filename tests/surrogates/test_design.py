"""The posterior's covariance, and the designs that rest on it, against plain linear algebra."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_szne.extrapolation.curves import fit_extrapolation
from qiskit_szne.paulis import Observable
from qiskit_szne.shots.allocation import EFFORTS, rounded_at_random
from qiskit_szne.surrogates.covariance import BlockPart, WeightCovariance
from qiskit_szne.surrogates.design import best_shares, least_certain, peaks, spread_efforts, variance_left
from qiskit_szne.surrogates.features import FeatureSet
from qiskit_szne.surrogates.gaussian_process import krige, product_kernel
from qiskit_szne.surrogates.prediction import RidgePredictor
from qiskit_szne.surrogates.ridge import Block, inverse_root

from ..problems import uniform
from .test_fitting import MONOMIALS, TERM, X, dataset, ridge

FEATURES = FeatureSet(MONOMIALS)
FRINGE = WeightCovariance.prior([Block(np.array([0]), ((), ((X, False),), ((X, True),)))], np.ones(1))


def known(seed):
    root = np.random.default_rng(seed).normal(size=(3, 3))
    return WeightCovariance(FEATURES, [BlockPart(np.arange(3), root @ root.T + 0.1 * np.eye(3), 1.0)])


def variances_after(before, points, noise, targets):
    """The textbook's posterior of a linear model."""
    rows, asked = before.features.at(points), before.features.at(targets)
    covariance = np.linalg.inv(np.linalg.inv(before.parts[0].covariance) + rows.T / noise @ rows)
    return np.einsum("pf,fg,pg->p", asked, covariance, asked)


def predictor(data):
    fit = fit_extrapolation("linear", np.array([1.0, 3, 5]), data.decay())
    model = ridge(replace(data, correlations=np.ones((len(data), 3, 2))))
    return RidgePredictor(model, Observable(TERM, np.ones(1)), fit, np.ones(3, dtype=bool), np.zeros((2, 1)), None)


@given(st.integers(1, 9), st.integers(0, len(EFFORTS) - 1), st.integers(0, 99))
def test_the_variance_after_a_design(count, effort, seed):
    before, design, anyway, targets = known(seed), uniform(count, seed=seed), uniform(2, seed=100), uniform(5, seed=101)
    noise = np.append(np.full(count, 0.3 / EFFORTS[effort]), [0.2, 0.2])
    expected = variances_after(before, np.vstack([design, anyway]), noise, targets)
    left = variance_left(before, design, 0.3, targets, (anyway, np.full(2, 0.2)))[effort]
    np.testing.assert_allclose(left * before.of_sums(FEATURES.at(targets)).diagonal(), expected, rtol=1e-6)


def test_the_variance_that_was_foretold_is_what_measuring_then_achieves():
    points, design, targets = uniform(5), uniform(20, seed=1), uniform(30, seed=2)
    before = predictor(dataset(points, np.cos(points[:, 0]), 4000))
    zne = before.random_variance / 4000
    foretold = variance_left(before.errors, design, zne, targets) * before.predict(targets).variances
    effort = EFFORTS[(foretold.max(axis=1) <= 0.1 * zne).argmax()]
    bought = dataset(design, np.cos(design[:, 0]), 4000 * effort)
    assert 0.06 < predictor(before.model.data.extended(bought)).predict(targets).variances.max() / zne < 0.11


def test_the_joint_covariance_is_that_of_repeated_experiments():
    points, asked = uniform(12), uniform(4, seed=1)
    fits = [predictor(dataset(points, np.cos(points[:, 0]), 400, seed)) for seed in range(300)]
    seen, claimed = np.cov([each.predict(asked).values for each in fits], rowvar=False), fits[0].covariance(asked)
    np.testing.assert_allclose(claimed.diagonal(), fits[0].predict(asked).variances)
    # The claim also holds the prior's doubt about the decay, which these experiments do not vary.
    np.testing.assert_allclose(seen, claimed, atol=0.3 * claimed.max())


def test_draws_have_the_covariance():
    draws = known(0).draws(20_000, np.random.default_rng(0))
    np.testing.assert_allclose(np.cov(draws), known(0).parts[0].covariance, atol=0.06)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_sums_and_their_gradients_even_where_a_factor_is_zero(kind):
    points, weights = np.vstack([np.zeros(2), [np.pi / 2, 0], uniform(4)]), np.array([[0.3], [-1.0], [2.0]])
    values, gradients = FEATURES.sums(points, weights.astype(kind))
    steps = [(FEATURES.at(points + step) - FEATURES.at(points - step)) @ weights / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(values, FEATURES.at(points) @ weights[:, 0], atol=1e-5)
    np.testing.assert_allclose(gradients, np.hstack(steps), atol=1e-5)


def test_points_are_kriged_together_as_each_is_alone():
    kernel = product_kernel(uniform(9, 3), np.full(3, 0.3), np.ones(3, dtype=int))
    noise, values, full = np.full((6, 1), 0.01), uniform(6, 1, radius=1), 0.49 * kernel + 2
    together = krige([kernel], np.array([0.7]), np.full((9, 9), 2.0), noise, values)
    weights = np.linalg.solve(full[:6, :6] + 0.01 * np.eye(6), full[:6, 6:]).T
    stds = np.sqrt(together.variances[:, 0])
    np.testing.assert_allclose(together.weights[:, 0], weights, atol=1e-8)
    np.testing.assert_allclose(together.correlations * np.outer(stds, stds), full[6:, 6:] - weights @ full[:6, 6:])


def test_a_fringe_costs_one_measurement_for_each_of_its_three_weights():
    """That is the bound of Kiefer and Wolfowitz, which no design can beat."""
    points = np.column_stack([np.linspace(0, 2 * np.pi, 24, endpoint=False), np.zeros(24)])
    wanted = 1e-3 / FRINGE.of_sums(FRINGE.features.at(points)).diagonal()
    efforts = spread_efforts(FRINGE, points, np.full(24, 1e-3), wanted, 0.01)
    assert 2.95 < efforts.sum() < 3.2
    assert variances_after(FRINGE, points, 1e-3 / efforts, points).max() <= 1e-3


def test_the_shots_for_one_target_go_to_it():
    pool = np.column_stack([np.linspace(0, 2 * np.pi, 8, endpoint=False), np.zeros(8)])
    shares = best_shares(FRINGE, pool, np.full((8, 1), 1e3), np.zeros(1, dtype=int), FRINGE.features.at(pool[2:3]))
    best, even = (
        variances_after(FRINGE, pool, 1e-3 / each, pool[2:3])[0] for each in (shares[:, 0], np.full(8, 1 / 8))
    )
    assert (shares.argmax(), shares.sum()) == (2, pytest.approx(1))
    assert 1e-3 * 0.99 < best < 1.3e-3 < even / 2


def test_a_long_monomial_is_measured_at_its_peak():
    long = tuple(((((i, 1.0),), 0.0), bool(i % 2)) for i in range(12))
    prior, rng = WeightCovariance.prior([Block(np.array([0]), ((), long))], np.ones(1)), np.random.default_rng(0)
    pool = np.vstack([uniform(50, 12), peaks(prior, None, uniform(3, 12), rng)])
    np.testing.assert_allclose(np.abs(prior.features.at(pool[50:])), 1)
    assert least_certain(prior, pool, 1, uniform(5, 12, seed=1), 0.01)[0] >= 50


@given(st.lists(st.floats(0, 3), min_size=1, max_size=6))
def test_rounding_at_random_has_the_wanted_means(wanted):
    rng, wanted = np.random.default_rng(0), np.array(wanted)
    counts = np.array([rounded_at_random(wanted, rng) for _ in range(600)])
    np.testing.assert_allclose(counts.mean(axis=0), wanted, atol=0.08)
    assert np.abs(counts.sum(axis=1) - wanted.sum()).max() <= 1


def test_a_matrix_that_rounding_has_left_indefinite_still_has_a_root():
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    root = inverse_root((vectors * [1.0, 0.5, -1e-9]) @ vectors.T)
    np.testing.assert_allclose(np.linalg.norm(vectors[:, :2].T @ root, axis=1) ** 2, [1, 2], rtol=1e-2)
