"""A descent takes over from a search on a surrogate if the measured gradient refutes that, and only then."""

import numpy as np
import pytest

from benchmarks.references import cascade, hydrogen, on_each_qubit
from qiskit_szne import SurrogateEstimator
from tests.fakes import Damped
from tests.problems import ising

pytestmark = pytest.mark.filterwarnings("ignore::qiskit_szne.SurrogateWarning")


@pytest.mark.parametrize(("seed", "references"), [(2, "check"), (24, "off")])
def test_terms_that_move_together_do_not_refute_a_right_surrogate(seed, references):
    """With these seeds, noise that is taken as independent looks like a misfit, and a descent takes 50 jobs more."""
    options = {"seed": seed, "references": references, "default_precision": 0.002}
    estimator = SurrogateEstimator(on_each_qubit((0.001, 0.005)), options)
    estimator.minimize(cascade(flips=True), hydrogen(), x0=[0.0])
    assert estimator.usage.jobs <= 8


def test_a_descent_takes_over_from_a_wrong_surrogate_with_the_value_so_far(caplog):
    device = Damped(seed=1, distort=lambda values, points, gates: 0.7 * values + 0.25 * np.sin(11 * points[:, :1] + 1))
    with caplog.at_level("INFO", "qiskit_szne"):
        result = SurrogateEstimator(device, {"seed": 1, "references": "off"}).minimize(*ising(), shots=4_000_000)
    assert "descending from there" in caplog.text
    assert np.isfinite([each.fun for each in result.history]).all()
