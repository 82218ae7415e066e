"""The noise models, against closed forms."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_szne.testing import GlobalDepolarizingEstimator, noisy_simulator

from .problems import ask, exact, ising, uniform


def bloch(gate, **noise):
    circuit = QuantumCircuit(1)
    getattr(circuit, gate[0])(*gate[1:], 0)
    circuit.save_density_matrix()
    rho = noisy_simulator(**noise, method="density_matrix").run(circuit).result().data()["density_matrix"].data
    return 2 * rho[1, 0].real, 2 * rho[1, 0].imag, (rho[0, 0] - rho[1, 1]).real


def test_depolarising():
    assert bloch(("h",), depolarizing=(0.1, 0)) == pytest.approx((0.9, 0, 0), abs=1e-9)


def test_thermal_relaxation():
    reset = 1 - np.exp(-15 / 100)
    assert bloch(("h",), depolarizing=(0, 0), thermal=(100, 50)) == pytest.approx(
        (np.exp(-15 / 50), 0, 0.98 * reset), abs=1e-9
    )


def test_over_rotation_is_the_average_over_its_range():
    angles = 0.5 + np.linspace(-0.2, 0.8, 100_001)
    expected = (np.sin(angles).mean(), 0, np.cos(angles).mean())
    assert bloch(("ry", 0.5), depolarizing=(0, 0), coherent=(-0.2, 0.8)) == pytest.approx(expected, abs=1e-5)


def test_the_global_device_reads_the_factor_from_the_circuit():
    (circuit, hamiltonian), points = ising(5), uniform(3)
    folded = circuit.compose(circuit.inverse()).compose(circuit)
    observables = [[hamiltonian], ["IIYZI"]]
    data = ask(GlobalDepolarizingEstimator(circuit, 0.1, seed=0), folded, observables, points, precision=1e-3).data
    assert np.all(np.abs(data.evs - 0.9**3 * exact(circuit, observables, points)) < 4 * data.stds)
    assert 0 < data.stds.max() < 2e-3
