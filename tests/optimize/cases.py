"""Problems with a known minimum, and a quick device."""

import numpy as np
from qiskit.circuit.library import real_amplitudes
from scipy.optimize import minimize

from qiskit_szne import SurrogateEstimator
from qiskit_szne.testing import DensityMatrixSimulator, noisy_simulator

from ..problems import chain, exact

ANSATZ, CHAIN = real_amplitudes(3, reps=1), chain(3, ZZ=-1.0, X=-1.0)
START = np.full(ANSATZ.num_parameters, 0.3)


def device(**noise):
    noise = {"depolarizing": (0.001, 0.01)} | noise
    return DensityMatrixSimulator(noise_model=noisy_simulator(**noise).options.noise_model)


def estimator_on(mode=None, **options):
    return SurrogateEstimator(device() if mode is None else mode, {"seed": 0} | options)


def floor_near(circuit, observable, x, bounds=None):
    """The noise-free minimum of the basin that ``x`` lies in."""
    return minimize(lambda point: float(exact(circuit, observable, point)), x, bounds=bounds).fun


def ground(observable):
    return np.linalg.eigvalsh(observable.to_matrix())[0]


def is_honest(result, circuit, observable):
    return abs(result.fun - exact(circuit, observable, result.x)) < 3.5 * result.std
