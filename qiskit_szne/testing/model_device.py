"""What the model devices share: they compute each term's noisy value, and draw binomial shot noise for it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BasePrimitiveJob, DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from ..devices.estimator import EstimatorDevice
from ..devices.reseeding import draws_with_numpy
from ..devices.resolve import estimator_device
from ..inputs.observables import read_observables
from ..job import SurrogateJob
from ..options import shots_for
from ..paulis import Term, all_terms, positions
from ..worker import Pausable, Worker


class ModelEstimator(BaseEstimatorV2):
    default_precision = 1 / 64
    _seed: np.random.Generator
    _is_steady = False
    """Whether a circuit has the same noisy values in every run, so that a job works them out once."""

    def _noisy(
        self, circuit: QuantumCircuit, terms: tuple[Term, ...], points: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return the noisy expectation values without shot noise, with shape ``(points, terms)``."""
        raise NotImplementedError

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> BasePrimitiveJob:
        coerced = [EstimatorPub.coerce(pub, self.default_precision if precision is None else precision) for pub in pubs]
        if not all(pub.precision for pub in coerced):
            raise ValueError("precision must be above 0 on a device that takes shots, got 0.")
        worker = Worker()
        job = SurrogateJob(self._steps(coerced), lambda cancellation: None, worker)
        with worker.idle():  # so that its generator is the one that was set for this job
            return job

    def _steps(self, pubs: list[EstimatorPub]) -> Pausable[PrimitiveResult]:
        yield from ()
        known: dict[Hashable, np.ndarray] = {}
        return PrimitiveResult([self._estimate(pub, self._seed, known) for pub in pubs])

    def _estimate(self, pub: EstimatorPub, rng: np.random.Generator, known: dict[Hashable, np.ndarray]) -> PubResult:
        circuit, shots = pub.circuit, shots_for(pub.precision)
        observables, _ = read_observables(pub.observables, circuit.num_qubits)
        terms = all_terms(observables)
        points = pub.parameter_values.as_array(circuit.parameters).reshape(pub.parameter_values.size, -1)
        if self._is_steady:
            distinct, which = np.unique(points, axis=0, return_inverse=True)
            if (key := (id(circuit), terms, distinct.tobytes())) not in known:
                known[key] = self._noisy(circuit, terms, distinct, rng)
            noisy = known[key][which.ravel()]
        else:
            noisy = self._noisy(circuit, terms, points, rng)
        damped = np.clip(noisy, -1, 1)
        means = 2 * rng.binomial(shots, (1 + damped) / 2) / shots - 1
        table = np.empty((2, len(points), len(observables)))
        for i, observable in enumerate(observables):
            own = means[:, positions(observable.terms, terms)]
            table[0, :, i] = own @ observable.coeffs + observable.constant
            table[1, :, i] = np.sqrt((1 - own**2) @ observable.coeffs**2 / shots)
        point_of = np.arange(len(points)).reshape(pub.parameter_values.shape)
        evs, stds = table[:, point_of, np.arange(len(observables)).reshape(pub.observables.shape)]
        data = DataBin(evs=np.asarray(evs), stds=np.asarray(stds), shape=pub.shape)
        return PubResult(data, {"target_precision": pub.precision, "shots": shots})


class _ModelDevice(EstimatorDevice):
    """The device for a model estimator, which draws each term independently, so no products of terms are measured."""

    needs_pairs = may_mitigate = False


estimator_device.register(ModelEstimator, lambda estimator: _ModelDevice)
draws_with_numpy.register(ModelEstimator, lambda estimator: True)
