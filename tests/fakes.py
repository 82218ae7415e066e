"""Devices that keep their own books."""

import math
import threading
from functools import cache

import numpy as np
from qiskit.primitives import BaseEstimatorV2, DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator

from benchmarks.statevector import statevectors
from qiskit_szne.testing import DensityMatrixSimulator, noisy_simulator

STRONG = {"depolarizing": (0.002, 0.05)}
"""Noise whose bias stands well above the shot noise of ZNE, even on a circuit with one or two entanglers."""


def noisy_backend(error=0.1):
    """Two qubits in IBM's gates, whose ``cx`` has this error."""
    backend = GenericBackendV2(2, ["rz", "sx", "x", "cx"], seed=1)
    for listed in backend.target["cx"].values():
        listed.error = error
    return backend


class Spy(AerSimulator):
    """Aer with depolarising noise, which records ``(circuits, shots)`` of every job."""

    def __init__(self, **noise):
        super().__init__(noise_model=noisy_simulator(**noise).options.noise_model, method="density_matrix")
        self.seen = []
        self.before_run = lambda: None

    def _run_circuits(self, circuits, parameter_binds, **options):
        """Aer's own ``run`` leads here, with a circuit and its values for all points."""
        self.before_run()
        bound = [
            circuit.assign_parameters(dict(zip(binds, row, strict=True)))
            for circuit, binds in zip(circuits, parameter_binds or [{}] * len(circuits), strict=True)
            for row in list(zip(*binds.values(), strict=True)) or [()]
        ]
        self.seen.append((bound, options["shots"]))
        return super()._run_circuits(circuits, parameter_binds, **options)

    @property
    def totals(self):
        shots = sum(len(circuits) * each for circuits, each in self.seen)
        return shots, sum(len(circuits) for circuits, _ in self.seen), len(self.seen)


def totals(estimator):
    return estimator.usage.shots, estimator.usage.circuits, estimator.usage.jobs


def entanglers(circuit):
    return sum(len(item.qubits) == 2 and item.name != "barrier" for item in circuit.data)


class Gate:
    """Holds a device's jobs back until it is opened."""

    def __init__(self):
        self.reached, self.opened = threading.Event(), threading.Event()

    def __call__(self):
        self.reached.set()
        assert self.opened.wait(60)


class Finished:
    def __init__(self, result):
        self.result = lambda: result


_STATES = {}


@cache
def _matrix(terms):
    return SparsePauliOp.from_list(terms).to_matrix()


class Damped(BaseEstimatorV2):
    """A fast device: exact values that fade by about ``decay`` a two-qubit gate, with binomial noise on each term.

    Half of a value fades faster by the share ``spread`` and half slower, as the paths of a real circuit differ. So no
    curve that the library fits is the true one.

    ``distort(values, points, gates)`` may change the values, and ``offset`` is added to every parameter.
    """

    spread = 0.25

    def __init__(self, decay=0.02, seed=0, distort=None, offset=0.0):
        self.decay, self.distort, self.offset = decay, distort, offset
        self.rng, self.shots, self.gates_seen = np.random.default_rng(seed), 0, []

    def run(self, pubs, *, precision=None):
        return Finished(PrimitiveResult([self._estimate(EstimatorPub.coerce(pub, precision)) for pub in pubs]))

    def left_after(self, gates):
        return np.exp(-self.decay * gates) * np.cosh(self.spread * self.decay * gates)

    def _estimate(self, pub):
        shots, gates = math.ceil(1 / pub.precision**2), entanglers(pub.circuit)
        points = pub.parameter_values.as_array(pub.circuit.parameters).reshape(pub.parameter_values.size, -1)
        # Folding keeps the operator, so the first circuit seen of a family stands in for the longer ones.
        if (key := tuple(pub.circuit.parameters)) and key not in _STATES:
            _STATES[key] = statevectors(pub.circuit)
        states = _STATES[key](points + self.offset) if key else Statevector(pub.circuit).data[:, None]
        matrices = np.array([_matrix(tuple(each.items())) for each in pub.observables.ravel().tolist()])
        values = np.einsum("ip,tip->pt", states.conj(), matrices @ states).real
        values *= self.left_after(gates)
        if self.distort is not None:
            values = self.distort(values, points, gates)
        evs = 2 * self.rng.binomial(shots, (1 + np.clip(values, -1, 1)) / 2) / shots - 1
        self.shots += shots * len(points)
        self.gates_seen.append(gates)
        evs = evs.reshape(pub.shape)
        return PubResult(DataBin(evs=evs, stds=np.sqrt((1 - evs**2) / shots), shape=pub.shape))


def quick_device(depolarizing=(0.001, 0.01), **noise):
    """Real shots of an exact density matrix, which is far quicker than Aer on a few qubits."""
    return DensityMatrixSimulator(noise_model=noisy_simulator(depolarizing=depolarizing, **noise).options.noise_model)
