"""Optimisers that take their gradients by tiny steps."""

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit_algorithms import VQE
from qiskit_algorithms.optimizers import SLSQP
from scipy.optimize import approx_fprime, minimize

from qiskit_szne import SurrogateEstimator
from tests.fakes import Damped, quick_device
from tests.problems import ask, chain, exact, ising, rmse, trotter, uniform

PROBLEM = real_amplitudes(3, reps=1), chain(3, ZZ=-1, X=-1)


def excess(problem, start, end):
    return exact(*problem, end) - minimize(lambda x: float(exact(*problem, x)), start, method="SLSQP").fun


@pytest.mark.parametrize(("method", "jac"), [("SLSQP", None), ("L-BFGS-B", None), ("BFGS", "3-point")])
@pytest.mark.parametrize("seed", [1, 2])
def test_scipys_optimisers_reach_the_minimum(method, jac, seed):
    estimator, start = SurrogateEstimator(quick_device(), {"seed": seed}), uniform(1, 6, seed, 1)[0]
    end = minimize(lambda x: float(ask(estimator, *PROBLEM, x).data.evs), start, method=method, jac=jac).x
    assert excess(PROBLEM, start, end) < 0.03
    assert estimator.usage.jobs <= 12
    assert estimator.usage.saving > 10


@pytest.mark.parametrize("grouped", [1, 50])
def test_the_vqe_of_qiskit_algorithms_does_too(grouped):
    estimator, start = SurrogateEstimator(quick_device(), {"seed": 0}), uniform(1, 6, 3, 1)[0]
    vqe = VQE(estimator, PROBLEM[0], SLSQP(max_evals_grouped=grouped), initial_point=start)
    assert excess(PROBLEM, start, vqe.compute_minimum_eigenvalue(PROBLEM[1]).optimal_point) < 0.03


@pytest.mark.parametrize(("problem", "point"), [(ising(), [0.3, 0.5]), ((trotter(3, 2), "IZI"), [0.6])])
def test_a_tiny_step_has_the_mitigated_slope_which_is_bought_once(problem, point):
    estimator = SurrogateEstimator(Damped(0.08), {"seed": 0, "default_precision": 0.003})

    def slopes(name, step):
        return approx_fprime(np.array(point), lambda x: ask(estimator, *problem, x).data[name].ravel()[0], step)

    truth = approx_fprime(np.array(point), lambda x: float(exact(*problem, x)))
    found, shots = slopes("evs", 1e-8), estimator.usage.shots
    assert rmse(found, truth) < rmse(slopes("evs_noise_factors", 1e-7), truth) / 2
    np.testing.assert_allclose(slopes("evs", 1e-6), found, rtol=1e-4)
    assert estimator.usage.shots == shots


def test_the_last_steps_of_cobyla_buy_no_slopes():
    estimator, point = SurrogateEstimator(Damped(), {"seed": 0}), np.array([0.3, 0.5])
    for step in uniform(3, radius=0.01):
        ask(estimator, *ising(), point + step)
    ask(estimator, *ising(), point)
    steps = np.array([[3e-5, -2e-5], [3e-5 + 1e-8, -2e-5]])
    oblique, along_an_axis = (ask(estimator, *ising(), point + step).metadata["shots"] for step in steps)
    assert oblique < along_an_axis / 2


def test_conventional_zne_measures_every_step():
    estimator = SurrogateEstimator(Damped(), {"seed": 0, "strategy": "zne"})
    first, second = (ask(estimator, *ising(), [0.3 + step, 0.5]).data.evs for step in (0, 1e-8))
    assert abs(first - second) > 1e-5
