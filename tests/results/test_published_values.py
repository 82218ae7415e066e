"""A saved model gives back the values that its calls returned."""

import numpy as np
import pytest
from qiskit.circuit.library import efficient_su2

from qiskit_szne import SurrogateEstimator
from qiskit_szne.engine import registry
from tests.fakes import quick_device
from tests.problems import ask, chain, flat, ising, sites, trotter, uniform

TIMES = np.linspace(0, 1.5, 25)
RICH = efficient_su2(3, reps=2)
PROGRAMS = {
    "sweeps": [[(trotter(), "IZII", TIMES)], [(trotter(), sites(), TIMES[::3] + 0.01)]],
    "a point twice": [[(*ising(), [[0.1, 0.2]] * 2)]],
    "bound, one by one": [[(trotter().assign_parameters([time]), sites())] for time in TIMES[:8]],
    "bound, together": [[(trotter().assign_parameters([time]), sites()) for time in TIMES[:8]]],
    "bound, with ties that break": [[(RICH.assign_parameters(x), chain(3, ZZ=1))] for x in np.tril(uniform(6, 18))],
    "depths": [[(trotter(3, steps).assign_parameters([steps / 4]), sites(3)) for steps in range(1, 6)]],
}


@pytest.mark.parametrize("options", [{}, {"strategy": "zne"}, {"target_std": 0.03}], ids=str)
@pytest.mark.parametrize("name", PROGRAMS)
def test_every_value_comes_back_offline(name, options, tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "MAX_FAMILIES", 3)  # so that some families are dropped on the way
    estimator = SurrogateEstimator(quick_device(readout=0.02), {"seed": 0} | options)
    results = [estimator.run(pubs).result() for pubs in PROGRAMS[name]]
    estimator.save(tmp_path / "first")
    SurrogateEstimator.load(tmp_path / "first").save(tmp_path / "second")
    offline = SurrogateEstimator.load(tmp_path / "second")
    for pubs, result in zip(PROGRAMS[name], results, strict=True):
        again = offline.run(pubs).result()
        for field in ("evs", "stds", "evs_noise_factors"):
            np.testing.assert_allclose(flat(again, field), flat(result, field), atol=1e-12)


def test_so_do_a_minimum_and_the_covariance_of_a_sweep(tmp_path):
    estimator, pub = SurrogateEstimator(quick_device(), {"seed": 0}), (trotter(), "IZII", TIMES)
    minimum, covariance = estimator.minimize(*ising()), estimator.run([pub]).covariance()
    estimator.save(tmp_path / "model")
    offline = SurrogateEstimator.load(tmp_path / "model")
    assert ask(offline, *ising(), minimum.x).data.evs == pytest.approx(minimum.fun, abs=1e-12)
    assert offline.run([pub]).covariance().mean() == pytest.approx(covariance.mean(), rel=0.3)


def test_the_latest_call_at_a_point_is_the_one_that_counts(tmp_path):
    estimator, pub = SurrogateEstimator(quick_device(), {"seed": 0, "strategy": "zne"}), (*ising(), [0.1, 0.2])
    _, fine, last = (ask(estimator, *pub, precision=each).data.evs for each in (0.05, 0.01, 0.05))
    estimator.save(tmp_path / "model")
    offline = SurrogateEstimator.load(tmp_path / "model")
    assert [ask(offline, *pub, precision=each).data.evs for each in (0.05, 0.01, 0.02)] == [last, fine, fine]
