"""The surrogates of Liao et al. as printed, and their threshold."""

import numpy as np
import pytest
from qiskit.primitives import StatevectorEstimator
from qiskit_aer.primitives import SamplerV2

from qiskit_szne import SurrogateEstimator

from ..fakes import Damped, Spy, totals
from ..problems import ask, exact, ising, labels, pair, rmse, uniform


def regression(truncation, threshold=None, **training):
    options = {
        "seed": 0,
        "surrogate": {"kind": "regression", "truncation": truncation},
        "training": {"points": 80, **training},
        "validation": {"threshold": threshold},
    }
    return SurrogateEstimator(Damped(), options)


@pytest.mark.parametrize(("truncation", "passes"), [(2, False), (4, True)])
def test_the_ising_bonds_need_degree_four(truncation, passes):
    assert regression(truncation).train(*ising()).passed == passes


def test_a_threshold_overrides_the_gate_and_the_error_bars_stay_honest():
    pub, estimator = (*ising(), uniform(200)), regression(2, threshold=1.0)
    report = estimator.train(*pub[:2])
    result = ask(estimator, *pub)
    error = rmse(result.data.evs, exact(*pub))
    assert [level.threshold for level in report.levels] == [1.0] * 3
    assert labels(result) == {"surrogate"}
    assert error > 0.1
    assert 0.7 < error / rmse(result.data.stds, 0) < 1.4


def test_a_threshold_picks_the_noisiest_levels():
    estimator = SurrogateEstimator(
        Damped(decay=0.2), regression(2, threshold=0.01).options.updated({"references": "off"})
    )
    report = estimator.train(*ising())
    assert [level.passed for level in report.levels] == [False, True, True]
    assert ask(estimator, *ising(), [0.1, 0.2]).metadata["shots"] == 2 * 4096


@pytest.mark.parametrize("distribution", ["normal", lambda rng, count: rng.triangular(-0.3, 0, 0.3, (count, 2))])
def test_any_training_distribution(distribution):
    pub, estimator = (*ising(), uniform(30, radius=0.15)), regression(4, distribution=distribution)
    assert estimator.train(*pub[:2], bounds=(-0.3, 0.3)).passed
    assert rmse(ask(estimator, *pub).data.evs, exact(*pub)) < 0.02


def test_a_distribution_that_leaves_the_bounds_is_refused():
    estimator = regression(2, distribution=lambda rng, count: rng.normal(size=(count, 2)))
    with pytest.raises(ValueError, match="within the bounds"):
        estimator.train(*ising(), bounds=(-0.3, 0.3))
    assert estimator.usage.shots == 0


def test_the_report_has_the_amplification_and_the_bound():
    options = {"noise_factors": (1, 2, 3, 4, 5), "extrapolator": "linear", "seed": 0}
    report = SurrogateEstimator(Damped(), options).train(*ising())
    assert report.amplification**2 == pytest.approx(2 * 11 / 20)
    assert report.shot_error_bound == pytest.approx(4 * 1.1 * 5 * 2.7**2 * np.log(40) / 4096)


KERNEL = {
    "seed": 0,
    "noise_factors": (1, 3),
    "extrapolator": "linear",
    "surrogate": {"kind": "kernel", "truncation": 3, "bases": 4},
    "training": {"points": 500, "shots": 40},
    "validation": {"threshold": 0.3, "points": 8},
}


def test_shadows_answer_observables_that_nobody_named():
    circuit, backend, points = pair(), Spy(), uniform(40, 1)
    estimator = SurrogateEstimator(backend, KERNEL)
    plan, report = estimator.plan(circuit, "IZ"), estimator.train(circuit, "IZ")
    assert report.passed
    for label in ("IZ", "ZI", "XX", "YY", "XI"):
        result, truth = ask(estimator, circuit, label, points), exact(circuit, label, points)
        assert labels(result) == {"surrogate"}
        assert rmse(result.data.evs, truth) < min(0.35, 2.5 * rmse(result.data.stds, 0))
    assert totals(estimator) == backend.totals == (plan.shots.most, plan.circuits.most, plan.jobs.most)
    folded = next(sent for sent in backend.seen[0][0] if sent.count_ops()["cx"] == 3)
    assert len({abs(item.params[0]) for item in folded.data if item.name == "ry"}) == 3


def test_without_a_threshold_shadows_too_noisy_for_the_precision_are_not_used():
    options = KERNEL | {"training": {"points": 20, "shots": 20}, "validation": {"points": 4}}
    estimator = SurrogateEstimator(SamplerV2(), options)
    estimator.train(pair(), "IZ")
    assert labels(ask(estimator, pair(), "IZ", [0.3])) == {"measured"}


def test_shadows_need_single_shots():
    with pytest.raises(ValueError, match="needs single shots.*sampler"):
        SurrogateEstimator(StatevectorEstimator(), KERNEL)
