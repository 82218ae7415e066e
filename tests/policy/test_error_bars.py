"""Over many seeds, the spread of the values must match the reported standard deviations."""

import numpy as np
import pytest
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp

from qiskit_szne import SurrogateEstimator
from qiskit_szne.testing import noisy_simulator

from ..optimize.cases import device
from ..problems import ask, chain


def cat_state():
    """Its three Z terms agree in nearly every shot."""
    circuit = QuantumCircuit(3)
    circuit.ry(Parameter("a"), 0)
    circuit.cx([0, 1], [1, 2])
    return circuit


DENSE = {"method": "density_matrix"}
OBSERVABLES = [[chain(3, Z=1.0)], [SparsePauliOp(["IIZ", "IZI"], [1, -0.6])], ["IIZ"]]


def spread_over_reported(mode, strategy, seeds):
    values, stds = [], []
    for seed in range(seeds):
        estimator = SurrogateEstimator(mode, {"strategy": strategy, "seed": seed, "default_precision": 1 / 32})
        data = ask(estimator, cat_state(), OBSERVABLES, [[0.9], [1.7]]).data
        values.append(data.evs)
        stds.append(data.stds)
    return np.std(values, axis=0, ddof=1) / np.sqrt(np.mean(np.square(stds), axis=0))


@pytest.mark.parametrize(
    ("mode", "strategy", "seeds"),
    [
        (noisy_simulator(**DENSE), "zne", 80),
        (device(depolarizing=(0.001, 0.005), readout=0.08), "zne", 80),
        (BackendEstimatorV2(backend=noisy_simulator(**DENSE)), "zne", 60),
        (StatevectorEstimator(seed=5), "zne", 80),
        (device(depolarizing=(0.001, 0.005)), "surrogate", 50),
        (device(depolarizing=(0.001, 0.005), readout=0.08), "surrogate", 50),
    ],
    ids=["sampled", "readout", "wrapped", "gaussian", "surrogate", "surrogate with readout"],
)
def test_spread_matches_stds_where_terms_are_correlated(mode, strategy, seeds):
    """Circuits of few shots get an allowance for outcomes that they did not see, which widens their error bars."""
    ratios = spread_over_reported(mode, strategy, seeds)
    assert np.all((ratios > (0.7 if strategy == "zne" else 0.6)) & (ratios < 1.4)), ratios
