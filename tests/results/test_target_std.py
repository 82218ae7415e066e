"""An error bar that is asked for in place of a precision."""

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator

from benchmarks import hydrogen
from qiskit_szne import SurrogateEstimator, SurrogateWarning
from qiskit_szne.runtime import EstimatorV2
from tests.fakes import Damped, quick_device
from tests.problems import UNCHECKED, ask, exact, flat, ising, labels, pair, rmse, trotter, uniform

H2 = hydrogen.ansatz(), hydrogen.hamiltonian(0.735)


def meets(stds, target):
    return bool((np.ravel(stds / target) >= 0.7).all() and (np.ravel(stds / target) <= 1.05).all())


@pytest.mark.parametrize("strategy", ["auto", "zne"])
@pytest.mark.parametrize(
    ("pub", "target"), [((*ising(), [0.3, 0.5]), 0.05), ((*ising(), [0.3, 0.5]), 0.008), ((*H2, [-0.2]), 0.002)]
)
def test_a_value_comes_out_at_its_target(pub, target, strategy):
    for seed in range(3):
        estimator = SurrogateEstimator(quick_device(), {"seed": seed, "strategy": strategy} | UNCHECKED)
        assert meets(flat(estimator.run([pub], target_std=target).result(), "stds"), target)
        assert estimator.usage.shots <= 1.05 * estimator.usage.zne_shots


def test_the_error_bar_that_was_reached_covers_the_error():
    pub = (*ising(), [0.3, 0.5])
    values = [
        ask(SurrogateEstimator(Damped(0.05, seed), {"seed": seed, "target_std": 0.02} | UNCHECKED), *pub)
        for seed in range(40)
    ]
    assert 0.013 < rmse(flat(values), exact(*pub)) < 0.024 < abs(flat(values, "evs_noise_factors")[0] - exact(*pub))


def test_each_observable_can_have_its_own_in_its_own_units():
    observables, targets = ["XX", SparsePauliOp("ZI", 1000)], np.array([0.02, 8])
    result = SurrogateEstimator(quick_device(), {"seed": 0}).run([(pair(), observables, [1.0])], target_std=targets)
    assert meets(flat(result.result(), "stds"), targets)
    pubs = [(pair(), "XX", [1.0]), (*ising(), [0.3, 0.5]), (pair(), "ZI", [1.0], 0.1)]
    results = SurrogateEstimator(quick_device(), {"seed": 0}).run(pubs, target_std=[0.02, 0.04, 0.001]).result()
    assert meets(flat(results[:2], "stds"), np.array([0.02, 0.04]))
    assert results[2].metadata["target_precision"] == 0.1


def test_a_sweep_meets_it_everywhere_for_a_fraction_of_znes_shots():
    estimator = SurrogateEstimator(quick_device(), {"seed": 0, "target_std": 0.012})
    stds = ask(estimator, trotter(), "IIZI", np.linspace(0, 1.5, 61)).data.stds
    assert stds.max() <= 1.05 * 0.012
    assert rmse(stds, 0) >= 0.7 * 0.012
    assert estimator.usage.saving > 4


def test_what_is_known_well_enough_costs_nothing_and_a_precision_overrides_the_option():
    estimator, points = SurrogateEstimator(quick_device(), {"seed": 0, "target_std": 0.02}), uniform(100)
    assert estimator.train(*ising()).passed
    result = ask(estimator, *ising(), points)
    assert result.data.stds.max() <= 1.05 * 0.02
    assert rmse(result.data.stds, 0) >= 0.7 * 0.02
    assert np.mean(result.metadata["method"] == "global") > 0.9
    coarse = ask(estimator, *ising(), points, precision=0.1)
    assert (labels(coarse, "method"), coarse.metadata["shots"]) == ({"global"}, 0)


def test_minimize_ends_with_it():
    result = SurrogateEstimator(quick_device(), {"seed": 0}).minimize(*ising(), target_std=0.015)
    assert meets(result.std, 0.015)
    with pytest.raises(ValueError, match="shots must be at least"):
        SurrogateEstimator(quick_device()).minimize(*ising(), target_std=0.005, shots=60_000)


@pytest.mark.filterwarnings("ignore:Some values cannot be trusted")
@pytest.mark.parametrize(
    ("references", "cause"), [("off", "extrapolation's own uncertainty .* rules it out"), ("check", "down to a bias")]
)
def test_where_the_extrapolation_rules_it_out_the_spending_stops(references, cause):
    device, pub = quick_device((0.003, 0.03)), (*H2, [-0.2])
    estimator = SurrogateEstimator(device, {"seed": 0, "references": references})
    with pytest.warns(SurrogateWarning, match=cause):
        result = estimator.run([pub], target_std=1e-4).result()[0]
    needed = estimator.usage.shots * (result.data.stds_statistical / 1e-4) ** 2
    assert estimator.usage.shots < needed / 30


def test_an_error_that_no_shots_narrow_ends_the_spending_too():
    class Stuck(Damped):
        def run(self, pubs, *, precision=None):
            self.asked = getattr(self, "asked", 0) + 1
            job = super().run(pubs, precision=precision)
            for result in job.result():
                result.data.stds[...] = np.maximum(result.data.stds, 0.05)
            return job

    with pytest.warns(SurrogateWarning, match="miss their target_std"):
        ask(
            SurrogateEstimator(device := Stuck(), {"seed": 0, "strategy": "zne", "target_std": 0.01}), pair(), "XX", [1]
        )
    assert device.asked <= 4


def test_runtimes_estimator_takes_it_and_a_model_keeps_it(tmp_path):
    estimator = EstimatorV2(AerSimulator())
    estimator.options.target_std = 0.05
    assert meets(ask(estimator, pair(), "XX", [1.0]).data.stds, 0.05)
    estimator.save(tmp_path / "model")
    assert SurrogateEstimator.load(tmp_path / "model").options.target_std == 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target_std": 0}, "above 0"),
        ({"target_std": [0.1, np.nan]}, "finite"),
        ({"target_std": "small"}, "must be a number"),
        ({"target_std": [0.1] * 3}, "one for each of the 2"),
        ({"target_std": []}, "one for each of the 2"),
        ({"target_std": 1e-9}, "shots at most"),
        ({"target_std": 0.1, "precision": 0.1}, "both were given"),
        ({"target_std": 0.1, "one_round": True}, "several rounds"),
    ],
)
def test_a_bad_target_is_refused_before_any_shot(arguments, message):
    estimator = SurrogateEstimator(quick_device())
    with pytest.raises((TypeError, ValueError), match=message):
        estimator.run([(pair(), ["XX", "ZI"], [1.0])], **arguments)
    assert estimator.usage.shots == 0
