"""The check on fresh rows: how often chance passes for drift, and that drift shows."""

import numpy as np
import pytest

from qiskit_szne.extrapolation.significance import ALARM, SUSPECT
from qiskit_szne.shots.samples import Samples
from qiskit_szne.surrogates.check import fresh_surprise, term_surprise
from qiskit_szne.surrogates.spot_checks import Findings, SpotChecks, decay_miss

DECAYS = np.exp(-0.1 * np.array([0, 2, 4]))


def measured(values, shots, rng, decays=DECAYS):
    """Binomial shots of ``(rows, terms)`` values at three levels."""
    means = 2 * rng.binomial(shots, (1 + values[:, None] * decays[:, None]) / 2) / shots - 1
    return Samples(np.zeros((len(values), 1)), means, (1 - means**2) / shots, np.full(means.shape, shots))


def surprises(size, shots, rows, shift, trials=300):
    """The forecasts are off by as much as they claim, and the device by a further ``shift``."""
    rng, coeffs, found = np.random.default_rng(0), np.array([1.0, -0.5, 0.8]), []
    for _ in range(trials):
        values = np.tile(size * np.array([1, 1, -1]), (rows, 1))
        expected = values + rng.normal(0, 0.01, 3)
        seen, common = (
            measured(values + shift * np.sign(coeffs), shots, rng),
            np.full((rows, rows), 1e-4 * coeffs @ coeffs),
        )
        whole = fresh_surprise(seen, coeffs, np.ones(rows), expected @ coeffs, common, 1)
        found.append(max(whole, term_surprise(seen, coeffs, expected, np.full(values.shape, 1e-4), 1)))
    return np.array(found)


@pytest.mark.parametrize("size", [0.0, 0.5, 0.98])
@pytest.mark.parametrize(("shots", "rows"), [(32, 40), (4096, 1)])
def test_chance_is_seldom_suspect_and_raises_no_alarm(size, shots, rows):
    found = surprises(size, shots, rows, 0)
    assert np.mean(found > SUSPECT) < 0.04
    assert found.max() < ALARM


@pytest.mark.parametrize(("shots", "rows"), [(32, 40), (4096, 1)])
def test_a_shift_shows_whether_its_shots_are_at_one_point_or_at_many(shots, rows):
    assert np.mean(surprises(0.5, shots, rows, 0.12, 50) > ALARM) > 0.9


def test_one_row_is_as_surprising_as_its_standardised_residual():
    seen = Samples(np.zeros((1, 1)), *np.array([0.3, 1e-4, 1e9]).reshape(3, 1, 1, 1))
    found = fresh_surprise(seen, np.ones(1), np.ones(1), np.array([0.2]), np.array([[3e-4]]), 1)
    assert found == pytest.approx(0.1 / np.sqrt(4e-4), abs=0.15)  # It is the larger of two tests, and allows for that.


@pytest.mark.parametrize("size", [0.0, 0.01, 0.6])
def test_the_miss_of_the_decay_is_standard_even_for_terms_near_zero(size):
    rng, values = np.random.default_rng(0), np.full((4, 64), size)
    pairs = ([measured(values, 4096, rng) for _ in range(2)] for _ in range(200))
    misses = np.array([decay_miss(*pair, np.full(64, DECAYS[-1]), 0) for pair in pairs])
    assert abs(misses.mean()) < 0.25
    assert 0.5 < misses.std() < 1.1


def test_doubled_noise_shows_in_the_decay_unless_it_is_harmless():
    rng, values, decay = np.random.default_rng(0), np.full((4, 3), 0.6), np.full(3, DECAYS[-1])
    known, fresh = measured(values, 4096, rng), measured(values, 4096, rng, DECAYS**2)
    assert decay_miss(known, fresh, decay, 0) < -ALARM
    assert abs(decay_miss(known, fresh, decay, 1)) < 1


def test_misses_that_keep_one_sign_add_up_to_an_alarm():
    steady, drifting = SpotChecks(), SpotChecks()
    assert all(steady.passes(Findings(0, 2.5 * (-1) ** i, 1)) for i in range(20))
    assert [drifting.passes(Findings(0, 2.5, 1)) for _ in range(4)] == [True, True, False, True]
