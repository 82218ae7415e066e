"""Real clients, with only the estimator swapped."""

import numpy as np
import pytest
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import efficient_su2, evolved_operator_ansatz, real_amplitudes, zz_feature_map
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import VQD, VQE, AdaptVQE, gradients
from qiskit_algorithms.optimizers import COBYLA, L_BFGS_B, SPSA
from qiskit_algorithms.state_fidelities import ComputeUncompute
from qiskit_algorithms.utils import algorithm_globals
from qiskit_machine_learning.neural_networks import EstimatorQNN
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import ParityMapper
from scipy.optimize import minimize

from qiskit_szne import SurrogateEstimator, SurrogateGradient
from qiskit_szne.testing import noisy_simulator

from .fakes import Damped
from .problems import ask, chain, exact, ising, uniform

PAIR = SparsePauliOp(["ZZ", "XI", "IZ"], [1.0, 0.5, 0.3])
SPECTRUM = np.linalg.eigvalsh(PAIR.to_matrix())


@pytest.fixture
def estimator():
    algorithm_globals.random_seed = 1
    return SurrogateEstimator(noisy_simulator(depolarizing=(0.002, 0.04)), {"seed": 1})


def test_vqe_converges_with_auxiliary_operators(estimator):
    circuit, hamiltonian = ising(4)
    best = minimize(lambda x: exact(circuit, hamiltonian, x), [0.3, 0.3]).fun
    auxiliary = {"field": chain(4, X=1), "new": chain(4, YY=1)}
    result = VQE(estimator, circuit, COBYLA(rhobeg=0.4), initial_point=[0.5, 0.6]).compute_minimum_eigenvalue(
        hamiltonian, auxiliary
    )
    assert result.eigenvalue == pytest.approx(best, abs=0.06)
    assert exact(circuit, hamiltonian, result.optimal_point) == pytest.approx(best, abs=0.04)
    for name, operator in auxiliary.items():
        assert result.aux_operators_evaluated[name][0] == pytest.approx(
            exact(circuit, operator, result.optimal_point), abs=0.15
        )
    assert estimator.usage.saving > 1.5


def test_vqe_with_spsa(estimator):
    circuit = efficient_su2(2, reps=1)
    result = VQE(estimator, circuit, SPSA(120), initial_point=np.full(8, 0.5)).compute_minimum_eigenvalue(PAIR)
    assert exact(circuit, PAIR, result.optimal_point) < SPECTRUM[1]
    assert estimator.usage.saving > 2.3


def test_vqd(estimator):
    estimator = SurrogateEstimator(estimator.mode, {"seed": 1, "references": "correct"})
    estimator.default_precision = 0.005  # at the default, noise stalls COBYLA at one seed in five, with any strategy
    fidelity = ComputeUncompute(StatevectorSampler(default_shots=4096, seed=np.random.default_rng(0)))
    vqd = VQD(
        estimator,
        fidelity,
        real_amplitudes(2, reps=1),
        COBYLA(120),
        k=2,
        betas=[3, 3],
        initial_point=np.array([2.0, -0.5, 0.0, -1.0]),
    )
    np.testing.assert_allclose(vqd.compute_eigenvalues(PAIR).eigenvalues.real, SPECTRUM[:2], atol=0.15)


def test_adapt_vqe(estimator):
    start = QuantumCircuit(2)
    start.x(0)
    start.h(1)
    pool = [SparsePauliOp(label) for label in ("YI", "IY", "YZ", "XY")]
    solver = VQE(estimator, evolved_operator_ansatz(pool), COBYLA(40))
    adapt = AdaptVQE(solver, operators=pool, initial_state=start, gradient_threshold=0.2, max_iterations=3)
    assert adapt.compute_minimum_eigenvalue(PAIR).eigenvalue == pytest.approx(SPECTRUM[0], abs=0.1)


def test_scipy_on_a_hand_written_cost(estimator):
    circuit = real_amplitudes(2, reps=1)
    result = minimize(
        lambda x: float(ask(estimator, circuit, PAIR, x).data.evs), np.array([2.0, -0.5, 0.0, -1.0]), method="COBYLA"
    )
    assert result.fun == pytest.approx(exact(circuit, PAIR, result.x), abs=0.06)
    assert result.fun < SPECTRUM[0] + 0.15


def test_hydrogen_with_a_ucc_ansatz(estimator):
    mapper = ParityMapper(num_particles=(1, 1))
    ansatz = UCCSD(2, (1, 1), mapper, initial_state=HartreeFock(2, (1, 1), mapper))
    hamiltonian = SparsePauliOp(["II", "IZ", "ZI", "ZZ", "XX"], [-1.052373, 0.397937, -0.397937, -0.011280, 0.180931])
    result = VQE(estimator, ansatz, COBYLA(80, rhobeg=0.3), initial_point=np.zeros(3)).compute_minimum_eigenvalue(
        hamiltonian
    )
    assert result.eigenvalue == pytest.approx(-1.8573, abs=0.02)


def test_estimator_qnn(estimator):
    features, ansatz = zz_feature_map(2, reps=1), real_amplitudes(2, reps=1)
    settings = {
        "circuit": features.compose(ansatz),
        "input_params": features.parameters,
        "weight_params": ansatz.parameters,
    }
    ours = EstimatorQNN(estimator=estimator, **settings)
    ideal = EstimatorQNN(estimator=StatevectorEstimator(), default_precision=0, **settings)
    inputs, weights = uniform(7, 2), uniform(1, 4)[0]
    np.testing.assert_allclose(ours.forward(inputs, weights), ideal.forward(inputs, weights), atol=0.08)
    assert estimator.usage.jobs == 1
    np.testing.assert_allclose(ours.backward(inputs[:2], weights)[1], ideal.backward(inputs[:2], weights)[1], atol=0.08)


def true_gradient(circuit, observable, point):
    return [
        (exact(circuit, observable, point + s) - exact(circuit, observable, point - s)) / 2e-6
        for s in 1e-6 * np.eye(len(point))
    ]


@pytest.mark.parametrize(
    "kind", [gradients.ParamShiftEstimatorGradient, gradients.LinCombEstimatorGradient, SurrogateGradient]
)
def test_gradients_by_measurement(estimator, kind):
    (circuit, hamiltonian), point = ising(2), np.array([0.3, 0.5])
    result = kind(estimator).run([circuit], [hamiltonian], [point]).result()
    np.testing.assert_allclose(result.gradients[0], true_gradient(circuit, hamiltonian, point), atol=0.2)
    assert result.precision == 1 / 64


def test_the_surrogate_gradient_is_free_where_the_surrogate_holds():
    (circuit, hamiltonian), estimator = ising(), SurrogateEstimator(Damped(), {"seed": 0})
    spent = estimator.train(circuit, hamiltonian, bounds=(-1, 1)).shots
    swapped, gradient = circuit.assign_parameters(circuit.parameters[::-1]), SurrogateGradient(estimator)
    point = np.array([0.3, 0.5])
    result = gradient.run([swapped] * 2, [hamiltonian] * 2, [point] * 2, [None, swapped.parameters[1:]]).result()
    steps = [
        ask(estimator, swapped, hamiltonian, [point + s, point - s]).data.evs @ [1, -1] / 2e-6 for s in 1e-6 * np.eye(2)
    ]
    np.testing.assert_allclose(result.gradients[0], steps, atol=1e-6)
    np.testing.assert_allclose(result.gradients[0], true_gradient(swapped, hamiltonian, point), atol=0.15)
    assert result.gradients[1].tolist() == result.gradients[0][1:].tolist()
    assert estimator.usage.shots == spent
    mixed = gradient.run([circuit] * 2, [hamiltonian] * 2, [[2.0, 0.0], point]).result()
    assert [entry["method"] for entry in mixed.metadata] == ["parameter_shift", "analytic"]


def test_vqe_with_the_surrogate_gradient(estimator):
    circuit, hamiltonian = ising()
    spent = estimator.train(circuit, hamiltonian).shots
    vqe = VQE(estimator, circuit, L_BFGS_B(), gradient=SurrogateGradient(estimator), initial_point=[0.3, 0.3])
    best = minimize(lambda x: exact(circuit, hamiltonian, x), [0.3, 0.3]).fun
    assert vqe.compute_minimum_eigenvalue(hamiltonian).eigenvalue == pytest.approx(best, abs=0.04)
    assert estimator.usage.shots == spent
