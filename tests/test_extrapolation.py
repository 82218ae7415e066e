import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_szne import SurrogateEstimator
from qiskit_szne.extrapolation.curves import curve_weights, fit_extrapolation
from qiskit_szne.extrapolation.decay import DecayData
from qiskit_szne.extrapolation.factories import apply_factory

from .fakes import Damped
from .problems import UNCHECKED, ask, exact, ising, uniform

FACTORS = np.array([1.0, 3.0, 5.0])


def extrapolate(name, values, factors=FACTORS, std=1e-6):
    values = np.atleast_2d(values)[:, :, None]
    fitted = fit_extrapolation(name, factors, DecayData.of(values, np.full(values.shape, std**2)))
    return values[:, :, 0] @ fitted.weights[:, 0], fitted


@given(st.lists(st.floats(-1, 1), min_size=4, max_size=4))
def test_polynomials_match_mitiq(inference, values):
    factors = np.array([1, 2, 3.5, 5])
    for name, order in (("linear", 1), ("quadratic", 2), ("richardson", 3)):
        theirs = inference.PolyFactory.extrapolate(factors, values, order)
        assert extrapolate(name, values, factors)[0] == pytest.approx(theirs, abs=1e-9)


def test_linear_weights_of_five_factors():
    weights = curve_weights(np.arange(1.0, 6), 1, np.zeros(1))[:, 0]
    np.testing.assert_allclose(weights, [0.8, 0.5, 0.2, -0.1, -0.4], atol=1e-12)


@given(st.floats(0, 0.8), st.floats(0.05, 1), st.sampled_from([1, -1]), st.sampled_from(["auto", "exponential"]))
def test_an_exponential_is_exact(rate, size, sign, name):
    assert extrapolate(name, sign * size * np.exp(-rate * FACTORS))[0] == pytest.approx(sign * size, rel=1e-5, abs=2e-6)


@given(st.lists(st.floats(-0.03, 0.03), min_size=3, max_size=3), st.sampled_from([1e-6, 1e-3, 1 / 64]))
def test_auto_stays_near_zero_on_values_near_zero(values, std):
    assert abs(extrapolate("auto", values, std=std)[0]) <= 12 * np.abs(values).max() + 1e-12


@pytest.mark.parametrize(
    ("values", "expected"), [([0.4, 0.4, 0.4], 0.4), ([0, 0, 0], 0), ([0.1, 0, -0.1], 0.15), ([0.9, 0.7, 0.5], 1.0)]
)
def test_auto_on_flat_straight_and_sign_changing_data(values, expected):
    assert extrapolate("auto", values)[0] == pytest.approx(expected, abs=1e-6)


def test_auto_on_the_values_that_blow_up_a_pointwise_fit():
    assert abs(extrapolate("auto", [0.01, -0.02, 0.015], std=1 / 64)[0]) < 0.01


def test_the_rate_is_pooled_over_noisy_points():
    rng = np.random.default_rng(0)
    truth = rng.uniform(-0.3, 0.3, 400)
    values, fitted = extrapolate(
        "auto", np.outer(truth, np.exp(-0.2 * FACTORS)) + rng.normal(0, 0.03, (400, 3)), std=0.03
    )
    assert fitted.rates[0] == pytest.approx(0.2, abs=3 * fitted.rate_stds[0])
    assert np.polyfit(truth, values, 1)[0] == pytest.approx(1, abs=0.04)


def test_auto_leaves_the_exponential_where_the_data_reject_it():
    values = 0.5 * np.exp(-0.02 * FACTORS) + 0.5 * np.exp(-0.4 * FACTORS)
    (auto,), fitted = extrapolate("auto", values)
    assert fitted.forms[0] == "quadratic"
    assert abs(auto - 1) < abs(extrapolate("exponential", values)[0][0] - 1) / 2


def test_a_factorys_variance_is_propagated(inference):
    value, variance = apply_factory(
        inference.RichardsonFactory([1, 3, 5]), FACTORS, np.array([0.9, 0.7, 0.6]), np.full(3, 1e-4)
    )
    weights = np.array([15, -10, 3]) / 8
    assert (value, variance) == pytest.approx((weights @ [0.9, 0.7, 0.6], 1e-4 * weights @ weights))


@pytest.mark.parametrize("strategy", ["zne", "surrogate", "auto"])
@pytest.mark.parametrize(
    "factory", [lambda m: m.PolyFactory([1, 3, 5], 2), lambda m: m.ExpFactory([1, 3, 5], asymptote=0.0)]
)
def test_a_mitiq_factory_as_the_option(inference, factory, strategy):
    circuit, factory = ising()[0], factory(inference)
    points = uniform(5, radius=0.2)
    options = {"extrapolator": factory, "strategy": strategy, "seed": 0} | UNCHECKED
    result = ask(SurrogateEstimator(Damped(), options), circuit, "IXI", points)
    assert result.metadata["extrapolator"] == type(factory).__name__
    assert np.all(np.abs(result.data.evs - exact(circuit, "IXI", points)) < 4 * result.data.stds)
    assert np.all(result.data.stds < 0.04)
