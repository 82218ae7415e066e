"""A part of the landscape that the features miss is in the error bar."""

import numpy as np
import pytest
from qiskit.circuit import Parameter

from benchmarks.misfit import with_and_without
from qiskit_szne import SurrogateEstimator

from ..fakes import Damped
from ..problems import ask, pair, uniform


def pooled(shape, size, seeds):
    """The errors and the stds with the residual, and then without it."""
    sides = zip(*(with_and_without("one angle", shape, size, seed) for seed in seeds), strict=True)
    return [np.concatenate([(each.errors, each.stds) for each in side], axis=1) for side in sides]


def covered(errors, stds):
    return np.mean(abs(errors) <= 2 * stds)


def test_a_wave_that_passes_validation_is_covered():
    both, without = pooled("slow wave", 0.02, range(30))
    np.testing.assert_array_equal(both[0], without[0])
    assert covered(*without) < 0.75
    assert covered(*both) > 0.85  # It is 90% on average, and 30 seeds fix that to 2.5%.


def test_features_that_training_has_refuted_do_not_answer_the_calls_after_it():
    """The wave is three times ZNE's error, so the trained surrogate gives way to the calls' own samples."""
    errors, stds = pooled("fast wave", 0.06, range(3))[0]
    assert covered(errors, stds) > 0.85
    assert np.mean(errors**2) ** 0.5 < 0.02  # That is conventional ZNE's error, and half that of the features alone.


def test_complete_features_keep_their_error_bars_within_a_quarter():
    both, without = pooled("slow wave", 0, range(80))  # Chance widens a few seeds' a lot, so the mean takes many.
    assert both[1].mean() < 1.25 * without[1].mean()


@pytest.mark.parametrize("bounds", [(0.2, 0.2001), (-50, 50)])
def test_any_bounds_give_an_error_bar_that_covers(bounds):
    circuit = pair()
    circuit.ry(Parameter("b"), 1)
    estimator = SurrogateEstimator(Damped(), {"seed": 0})
    estimator.train(circuit, "ZI", {"a": bounds})
    points = np.column_stack([np.linspace(*bounds, 20), uniform(20, 1)])
    data = ask(estimator, circuit, "ZI", points).data
    assert np.all(abs(data.evs - np.cos(points).prod(axis=1)) < 4 * data.stds)
    assert data.stds.max() < 0.04
