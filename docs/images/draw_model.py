"""Draw the picture of "How it works" from a real run: ``python docs/images/draw_model.py``."""

from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

from qiskit_szne import SurrogateEstimator, read_samples
from qiskit_szne.plotting import plot_extrapolation

circuit = QuantumCircuit(2)
circuit.ry(Parameter("θ"), 0)
circuit.cx(0, 1)
noise = NoiseModel()
noise.add_all_qubit_quantum_error(depolarizing_error(0.08, 2), "cx")
backend = AerSimulator(noise_model=noise)
angles = np.linspace(-np.pi, np.pi, 201)
with TemporaryDirectory(ignore_cleanup_errors=True) as store:
    estimator = SurrogateEstimator(backend, {"seed": 1, "store": store})
    estimator.train(circuit, "XX")
    sweep, single = estimator.run([(circuit, "XX", angles), (circuit, "XX", [1.0])]).result()
    samples = read_samples(store, circuit)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.7), width_ratios=(3, 2), layout="constrained")
left.plot(angles, sweep.data.evs, color="black", label="zero noise")
for level, (factor, color) in enumerate({1: "#0072b2", 3: "#009e73", 5: "#d55e00"}.items()):
    own = [(sample.point[0], sample.means[0]) for sample in samples if sample.noise_factor == factor]
    points, means = np.transpose(own)
    left.plot((points + np.pi) % (2 * np.pi) - np.pi, means, ".", color=color)
    left.plot(angles, sweep.data.evs_noise_factors[:, level], color=color, linewidth=1, label=f"λ = {factor}")
left.axvline(1, color="grey", linestyle=":")
left.set(xlabel="θ", ylabel="expectation value", title="Samples (dots) and surrogates (lines)")
left.legend()
plot_extrapolation(single, ax=right)
right.set(ylabel="", title="The extrapolation at θ = 1")
figure.savefig(Path(__file__).with_name("model.png"), dpi=110)
