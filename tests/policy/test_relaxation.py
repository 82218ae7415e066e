"""Terms that decay to a limit other than zero, and values that the levels cannot fix."""

import warnings

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import NoiseModel, amplitude_damping_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_szne import SurrogateEstimator, SurrogateWarning
from qiskit_szne.testing import DensityMatrixSimulator

from ..fakes import Damped
from ..problems import ask, exact, ising, pair, rmse, uniform


def flipped(qubits):
    circuit = QuantumCircuit(qubits)
    circuit.x(range(qubits))
    circuit.delay(Parameter("t"), range(qubits), "us")
    return circuit


def quietly(estimator, *pub):
    with warnings.catch_warnings(action="ignore", category=SurrogateWarning):
        return ask(estimator, *pub)


@pytest.mark.parametrize("strategy", ["auto", "zne"])
def test_a_sweep_of_delays(strategy):
    estimator = SurrogateEstimator(FakeManilaV2(), {"seed": 0, "strategy": strategy})
    data = ask(estimator, flipped(1), "Z", np.linspace(0, 60, 13)).data
    assert data.evs_noise_factors[10, 0] < 0 < data.evs_noise_factors[10, 2]
    assert np.abs(data.evs + 1).max() < 0.08
    assert np.all(np.abs(data.evs + 1) < 3 * data.stds)


@pytest.mark.parametrize("qubits", [1, 2, 3])
def test_longer_delays_and_heavier_terms_are_covered_or_marked(qubits):
    lengths = [2, 10, 20, 35, 50, 70, 90, 120, 200, 400, 2000]
    result = quietly(SurrogateEstimator(FakeManilaV2(), {"seed": 1}), flipped(qubits), "Z" * qubits, lengths)
    marked = result.metadata["unreliable"]
    assert np.all((np.abs(result.data.evs - (-1) ** qubits) < 3 * result.data.stds) | marked)
    assert (marked[0], marked[-1]) == (False, True)


def damping(rate, seed):
    noise, error = NoiseModel(), amplitude_damping_error(1 - np.exp(-rate))
    noise.add_all_qubit_quantum_error(error.tensor(error), "cx")
    return DensityMatrixSimulator(noise_model=noise)


def unlisted(rate, seed):
    return Damped(0, seed, distort=lambda values, points, gates: 1 + (values - 1) * np.exp(-rate * gates))


@pytest.mark.parametrize("device", [damping, unlisted])
@pytest.mark.parametrize("strategy", ["zne", "surrogate"])
@pytest.mark.parametrize("rate", [0.2, 0.4])
def test_gates_that_relax_and_are_not_twirled(device, strategy, rate):
    angles, options = np.linspace(0, np.pi, 30), {"strategy": strategy, "twirling": False}
    found = [ask(SurrogateEstimator(device(rate, s), options | {"seed": s}), pair(), "IZ", angles) for s in range(3)]
    errors, stds = np.array([(each.data.evs - np.cos(angles), each.data.stds) for each in found]).swapaxes(0, 1)
    assert rmse(errors, 0) < 0.05
    assert np.mean(np.abs(errors) < 2 * stds) >= 0.85
    assert stds.mean() < 0.08


def with_levels(levels, seed=0):
    by_gates = dict(zip((1, 3, 5), levels, strict=True))
    return Damped(0, seed, distort=lambda values, points, gates: np.full(values.shape, by_gates[gates]))


@pytest.mark.parametrize("seed", range(4))
def test_levels_that_fix_nothing_stay_within_the_range(seed):
    estimator = SurrogateEstimator(with_levels((0.59, -0.06, -0.05), seed), {"strategy": "zne"})
    with pytest.warns(SurrogateWarning, match="cannot be trusted"):
        data = ask(estimator, pair(), SparsePauliOp(["ZI", "II"], [2, 10]), [0.3]).data
    assert abs(data.evs - 10) + data.stds <= 2 * (1 + 3 / 64)
    assert data.stds_statistical <= data.stds


@example([0.59, -0.06, -0.05], "auto")
@given(st.lists(st.floats(-1, 1), min_size=3, max_size=3), st.sampled_from(["auto", "exponential"]))
def test_no_levels_give_an_impossible_value(levels, extrapolator):
    estimator = SurrogateEstimator(with_levels(levels), {"strategy": "zne", "extrapolator": extrapolator})
    data = quietly(estimator, pair(), "ZI", [0.3]).data
    assert max(abs(data.evs), data.stds) <= 1 + 3 / 64


@pytest.mark.parametrize("scale", [1e22, 1e60])
@pytest.mark.parametrize("points", [1, 6, 200])
def test_huge_coefficients_scale_values_and_error_bars(scale, points):
    (circuit, hamiltonian), values = ising(), uniform(points)
    data = ask(SurrogateEstimator(Damped(), {"seed": 0}), circuit, scale * hamiltonian, values).data
    assert np.all(data.stds < 0.05 * scale)
    assert np.all(np.abs(data.evs - scale * exact(circuit, hamiltonian, values)) < 4 * data.stds)


def test_a_coefficient_whose_variance_could_overflow_is_refused():
    with pytest.raises(ValueError, match="at most 1e\\+70 in size, got 1e\\+200. Divide"):
        SurrogateEstimator(Damped()).run([(pair(), SparsePauliOp("ZI", 1e200), [0.3])])
