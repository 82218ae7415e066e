"""The fast code against slow, obvious versions."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_szne.extrapolation.level_prior import LevelPrior
from qiskit_szne.extrapolation.significance import surprise
from qiskit_szne.paulis import group_terms, make_term
from qiskit_szne.shots.samples import Samples
from qiskit_szne.surrogates.candidates import Structure
from qiskit_szne.surrogates.features import FeatureSet
from qiskit_szne.surrogates.fitting import choose_features
from qiskit_szne.surrogates.gaussian_process import krige, product_kernel
from qiskit_szne.surrogates.paper.kernel import truncated_kernel
from qiskit_szne.surrogates.paper.regression import truncated_monomials
from qiskit_szne.surrogates.ridge import Block, Features, RidgeModel

from ..problems import paulis, uniform

X, Y = (((0, 1.0),), 0.0), (((0, 2.0), (1, -1.0)), 0.3)
MONOMIALS = [(), ((X, False),), ((X, True), (X, True), (Y, False))]
TERM = (make_term("Z", [0]),)


def dataset(points, values, shots, seed=0):
    means = values[:, None, None] * np.array([0.9, 0.7, 0.5])[:, None]
    means = means + np.random.default_rng(seed).normal(0, shots**-0.5, means.shape)
    return Samples(points, means, np.full(means.shape, 1 / shots), np.full(means.shape, shots))


def ridge(data, monomials=MONOMIALS, penalty=None):
    prior = LevelPrior(np.array([1.0, 3, 5]), np.array([0.14]), np.array([0.05]), *np.zeros((2, 1)), np.ones((3, 1)))
    return RidgeModel(TERM, data, Features([Block(np.array([0]), tuple(monomials))]), prior, penalty)


def test_features_and_their_derivatives():
    points, features = uniform(5), FeatureSet(MONOMIALS)
    a, b = points.T
    np.testing.assert_allclose(features.at(points).T, [np.ones(5), np.cos(a), np.sin(a) ** 2 * np.cos(2 * a - b + 0.3)])
    slopes = features.table.to_parameters(features.jacobian(points)[:, 2], 2)
    for i, step in enumerate(1e-6 * np.eye(2)):
        numeric = (features.at(points + step) - features.at(points - step))[:, 2] / 2e-6
        np.testing.assert_allclose(slopes[:, i], numeric, atol=1e-8)


def test_plain_ridge_solves_the_papers_objective():
    points = uniform(30)
    data = dataset(points, np.cos(points[:, 0]), 100)
    design = FeatureSet(MONOMIALS).at(points)
    expected = np.linalg.solve(design.T @ design / 30 + 0.1 * np.eye(3), design.T @ data.means[:, 1] / 30)
    np.testing.assert_allclose(ridge(data, penalty=0.1).regressions[0].weights[1], expected)


@pytest.mark.parametrize("seed", range(5))
def test_selection_finds_one_frequency_among_two_hundred(seed):
    points = uniform(24, 1, seed)
    data = dataset(points, np.cos(100 * points[:, 0]), 4000, seed)
    model = choose_features(data, {Structure(None, ((X, 100),)): np.array([0])})
    assert model.blocks[0].monomials == ((), (((((0, 100.0),), 0.0), False),))


def test_the_papers_monomials_are_truncated_and_grouped():
    rng = np.random.default_rng(0)
    assert len(truncated_monomials([(X, 1), (Y, 1)], 2, 1000, rng)) == 9
    assert len(truncated_monomials([(X, 3)], 2, 1000, rng)) == 6  # 1, c, s, c², cs, s²
    drawn = truncated_monomials([((((i, 1.0),), 0.0), 1) for i in range(30)], 2, 50, rng)
    assert (len(drawn), max(map(len, drawn))) == (50, 2)


@pytest.mark.parametrize("truncation", [0, 1, 2, 4])
def test_the_kernel_equals_the_sum_over_its_features(truncation):
    left, right = uniform(3, 4, 1), uniform(2, 4, 2)
    expected = np.zeros((3, 2))
    for omega in product((0, 1, -1), repeat=4):
        if (degree := np.count_nonzero(omega)) <= truncation:
            a, b = (
                np.choose(np.mod(omega, 3), [np.ones_like(x), np.cos(x), np.sin(x)]).prod(axis=1) for x in (left, right)
            )
            expected += 2**degree * np.outer(a, b)
    np.testing.assert_allclose(truncated_kernel(left, right, truncation), expected, atol=1e-12)


def test_kriging_is_gaussian_conditioning():
    angles, noise = uniform(7, 3), np.linspace(0.01, 0.02, 6)
    shares, powers = np.array([0.5, 0.2, 0.4]), np.array([1, 3, 1])
    kernel = ((1 - shares + shares * np.cos(angles[:, None] - angles)) ** powers).prod(axis=2)
    np.testing.assert_allclose(product_kernel(angles, shares, powers), kernel)
    full = 0.49 * kernel + 2
    expected = np.linalg.solve(full[:6, :6] + np.diag(noise), full[:6, 6])
    ((weights,),), ((variance,),), _ = krige(
        [kernel], np.array([0.7]), np.full((7, 7), 2.0), noise[:, None], angles[:6, :1]
    )
    np.testing.assert_allclose(weights, expected, atol=1e-8)
    assert variance == pytest.approx(full[6, 6] - expected @ full[:6, 6])


@given(st.sets(paulis(4), min_size=1, max_size=20))
def test_each_term_is_in_one_group_whose_basis_measures_it(labels):
    terms = tuple(sorted(make_term(label, range(4)) for label in labels))
    groups = group_terms(terms)
    assert sorted(term for group in groups for term in group.terms) == list(terms)
    for group in groups:
        assert all((group.basis[0] & (x | z), group.basis[1] & (x | z)) == (x, z) for x, z in group.terms)


def test_monomials_that_many_paths_share_may_have_large_weights():
    paths = tuple(((X, False),) * (10 - sines) + ((X, True),) * sines for sines in range(0, 11, 2))
    points = uniform(60, 1)
    data = dataset(points, np.cos(10 * points[:, 0]), 400)
    (block,) = choose_features(data, {Structure(paths, ((X, 10), (Y, 1))): np.array([0])}).blocks
    values = ridge(data, block.monomials).values(points)
    np.testing.assert_allclose(values[:, 0, 0], 0.9 * np.cos(10 * points[:, 0]), atol=0.06)
    assert len(block.monomials) == 7


@given(st.integers(1, 8), st.integers(0, 99))
def test_tied_levels_are_one_gaussian_process_over_points_and_factors(rows, seed):
    """Some levels are left out, and there may be fewer rows than features."""
    points, asked, rng = uniform(rows, seed=seed), uniform(4, seed=100), np.random.default_rng(seed)
    full, taken = dataset(points, np.cos(points[:, 0]), 100, seed), rng.random((rows, 3, 1)) < [[1], [0.5], [0.5]]
    model = ridge(Samples(points, *np.where(taken, [full.means, full.variances], np.nan), full.shots * taken))
    span, design = np.array([0, 2, 4]), FeatureSet(MONOMIALS).at(np.vstack([points, asked]))
    tilt = 0.05**2 * np.outer(span, span)
    kernel = np.kron(design @ design.T, (1 + tilt + tilt**2 / 2) * np.exp(-0.14 * (span + span[:, None])))
    seen, new = np.flatnonzero(taken), np.arange(3 * rows, len(kernel))
    gain = np.linalg.solve(kernel[np.ix_(seen, seen)] + np.eye(len(seen)) / 100, kernel[np.ix_(seen, new)]).T
    np.testing.assert_allclose(model.values(asked).ravel(), gain @ full.means[taken], atol=1e-9)
    expected = (kernel[np.ix_(new, new)] - gain @ kernel[np.ix_(seen, new)]).diagonal()
    np.testing.assert_allclose(model.variances(asked).ravel(), expected, atol=1e-9)


def test_cross_validation_equals_fitting_without_each_point():
    points = uniform(6).repeat(2, axis=0)
    data, pairs = dataset(points, np.cos(points[:, 0]), 100), np.arange(12).reshape(-1, 2)
    for pair, values, variances in zip(pairs, *ridge(data).cross_validated(pairs), strict=True):
        without = ridge(data.take(np.delete(np.arange(12), pair)))
        np.testing.assert_allclose(
            [values, variances], [without.values(points[pair])[0], without.variances(points[pair])[0]]
        )


@pytest.mark.parametrize("looks", [None, 10])
def test_chance_is_as_surprising_as_the_check_says(looks):
    rng = np.random.default_rng(0)
    squares = rng.chisquare(6, (4000, 3)) / (1 if looks is None else rng.chisquare(looks, (4000, 3)) / looks)
    surprises = np.array([surprise(largest, 6, 3, looks) for largest in squares.max(axis=1)])
    assert np.mean(surprises > 2) == pytest.approx(0.0455, abs=0.01)
