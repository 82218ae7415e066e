"""Several Hamiltonians on one ansatz share their search."""

import numpy as np

from benchmarks import hydrogen
from qiskit_szne import SurrogateEstimator
from tests.fakes import Damped, quick_device
from tests.problems import exact, ising


def test_later_bond_lengths_need_no_search_of_their_own():
    estimator, ansatz, results = SurrogateEstimator(quick_device(), {"seed": 0}), hydrogen.ansatz(), []
    for length in (0.5, 0.735, 1.3, 2.5):
        energy = hydrogen.hamiltonian(length)
        results.append(estimator.minimize(ansatz, energy, [0.0], precision=0.005))
        assert exact(ansatz, energy, results[-1].x) - np.linalg.eigvalsh(energy.to_matrix())[0] < 3e-4
    assert [result.nit > 0 for result in results] == [True, False, False, False]
    assert all(result.success and result.estimate.metadata["method"] == "zne" for result in results)


def test_the_hamiltonian_has_the_published_ground_energy():
    assert abs(np.linalg.eigvalsh(hydrogen.hamiltonian(0.735).to_matrix())[0] + 1.137306) < 1e-5


def test_a_minimum_from_old_samples_is_searched_for_again_if_its_value_refutes_it():
    estimator, problem = SurrogateEstimator(device := Damped(), {"seed": 0, "references": "off"}), ising()
    estimator.minimize(*problem, shots=400_000)
    device.offset = 0.4
    result = estimator.minimize(*problem)
    assert result.nit > 0
    assert exact(*problem, result.x + 0.4) < exact(*problem, estimator.minimize(*problem).x + 0.4) + 0.05
