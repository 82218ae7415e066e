"""The price of a call before it is made, against the bill."""

import numpy as np
import pytest
from qiskit.circuit.library import efficient_su2
from qiskit_ibm_runtime.fake_provider import FakeFez

from benchmarks import hydrogen, workloads
from benchmarks.stand_in import stand_in
from qiskit_szne import NoDeviceError, SurrogateEstimator
from tests.fakes import Spy, quick_device
from tests.problems import ask, chain, flat, ising, pair, sites, trotter, uniform

CALLS = {
    "one value": [(*ising(), [0.1, 0.2])],
    "a molecule": [(hydrogen.ansatz(), hydrogen.hamiltonian(0.735), [-0.2])],
    "a sweep": [(trotter(), sites(), np.linspace(0, 1.5, 40))],
    "a box": [(*ising(), uniform(300))],
    "a rich circuit": [(efficient_su2(4, reps=3), chain(4, ZZ=1, X=0.5), uniform(30, 32, radius=0.1) + 0.5)],
    "depths": [(trotter(4, steps).assign_parameters([steps / 4]), sites()) for steps in (1, 2, 3)],
}


def is_within(quote, usage):
    names = "shots", "jobs", "qpu_seconds"
    return all(getattr(quote, name).least <= getattr(usage, name) <= getattr(quote, name).most for name in names)


@pytest.mark.parametrize("strategy", ["auto", "zne"])
@pytest.mark.parametrize("name", CALLS)
def test_the_bill_is_in_the_range_and_near_the_expected_figure(name, strategy):
    estimator = SurrogateEstimator(quick_device(readout=0.02), {"seed": 0, "strategy": strategy})
    quote = estimator.plan(CALLS[name])
    estimator.run(CALLS[name]).result()
    assert is_within(quote, usage := estimator.usage)
    assert 1 / 1.5 < usage.shots / quote.shots.expected < 1.5
    assert quote.zne.shots == pytest.approx(usage.zne_shots, rel=0.1)
    assert quote.runtime_default.shots < quote.zne.shots / 2.5


def test_it_matches_the_services_bill_and_sends_nothing():
    with stand_in(0) as session:
        estimator = SurrogateEstimator(session, {"seed": 0})
        quote = estimator.plan(CALLS["a sweep"])
        assert estimator.usage.reported_qpu_seconds is None
        estimator.run(CALLS["a sweep"]).result()
        assert 1 / 1.5 < estimator.usage.reported_qpu_seconds / quote.qpu_seconds.expected < 1.5


def test_planning_changes_nothing_that_follows(tmp_path):
    def program(plans):
        device = Spy(readout=0.02)
        estimator, found = SurrogateEstimator(device, {"seed": 0, "store": tmp_path / str(plans)}), []
        for points in (uniform(4), uniform(40, seed=1), uniform(2, seed=2)):
            pubs = [(*ising(), points), (pair().assign_parameters([points[0, 0]]), "XX")]
            if plans:
                before = device.totals
                estimator.plan(pubs), estimator.plan_minimize(*ising())
                assert device.totals == before
            found.append(flat(estimator.run(pubs).result()))
        return np.concatenate(found).tolist(), estimator.usage.shots

    assert program(True) == program(False)


def test_what_was_learnt_lowers_the_price():
    estimator, pubs = SurrogateEstimator(quick_device(), {"seed": 0}), CALLS["a sweep"]
    cold = estimator.plan(pubs).shots.expected
    estimator.run(pubs).result()
    assert estimator.plan(pubs).shots.expected < cold / 3
    estimator.train(*ising())
    assert estimator.plan([(*ising(), uniform(5))]).shots == (0, 0, 0)
    assert ask(estimator, *ising(), uniform(5)).metadata["shots"] == 0


@pytest.mark.parametrize("arguments", [{"target_std": 0.01}, {"one_round": True}, {"precision": 0.05}], ids=str)
def test_the_calls_own_arguments_are_priced(arguments):
    estimator = SurrogateEstimator(quick_device(), {"seed": 0})
    quote = estimator.plan(CALLS["one value"], **arguments)
    estimator.run(CALLS["one value"], **arguments).result()
    assert is_within(quote, estimator.usage)
    factor = 4 if "target_std" in arguments else 1.5  # a target's price goes with the variance of the real values
    assert 1 / factor < estimator.usage.shots / quote.shots.expected < factor


@pytest.mark.parametrize("shots", [None, 100_000])
@pytest.mark.parametrize("problem", [ising(), (efficient_su2(4, reps=3), chain(4, ZZ=1))], ids=["surrogate", "descent"])
def test_a_minimisation_is_priced(problem, shots):
    estimator = SurrogateEstimator(quick_device(), {"seed": 0})
    quote = estimator.plan_minimize(*problem, shots=shots)
    estimator.minimize(*problem, shots=shots)
    assert is_within(quote, estimator.usage)
    assert 1 / 2.5 < estimator.usage.shots / quote.shots.expected < 2.5


def test_a_hundred_qubits_are_priced_with_no_device_that_could_run_them():
    problem = workloads.ising(100)
    quote = SurrogateEstimator(FakeFez(), {"seed": 0}).plan([(problem.circuit, problem.observable, uniform(50))])
    assert quote.runtime_default.shots == 4096 * (2 * 50 + 1)
    assert 0 < quote.shots.least <= quote.shots.expected < quote.zne.shots < quote.shots.most
    assert "Runtime's default" in str(quote)


def test_it_needs_a_mode_and_good_pubs(tmp_path):
    (estimator := SurrogateEstimator(quick_device())).save(tmp_path / "model")
    with pytest.raises(NoDeviceError, match="offline"):
        SurrogateEstimator.load(tmp_path / "model").plan(CALLS["one value"])
    with pytest.raises(ValueError, match="Wrap a single PUB"):
        estimator.plan(CALLS["one value"][0])
    assert estimator.plan([(pair(), "II", [1])]).shots == estimator.plan_minimize(pair(), "II").shots == (0, 0, 0)
