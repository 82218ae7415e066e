"""The estimator: Qiskit's interface in front of the policy."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, PrimitiveResult, PubResult

from .batching import Batch
from .devices.dispatch import Cancellation
from .devices.reseeding import own_seed
from .devices.resolve import resolve_device
from .job import SurrogateJob
from .observables import read_observables
from .options import SurrogateOptions, check_precision, coerce_options
from .paulis import Observable
from .policy import saving
from .policy.drift import recheck
from .policy.engine import Engine
from .policy.predicting import Preview, preview
from .policy.reporting import current_surrogates, make_plan, make_report
from .policy.state import FamilyState
from .policy.studies import TRAINED, AnyTrainer, find_trainer, run_training
from .pubs import check_circuit, read_bounds, read_pub
from .reports import Plan, TrainingReport, Usage


class SurrogateEstimator(BaseEstimatorV2):
    """Zero-noise extrapolation that learns from its measurements, and spends shots only where it must.

    Args:
        mode: A backend, a Runtime session or batch, a sampler or an estimator. None takes the session that
            is open on this thread.
        options: A :class:`SurrogateOptions`, or a dict of its fields.
    """

    def __init__(self, mode: Any = None, options: SurrogateOptions | Mapping[str, Any] | None = None) -> None:
        checked = coerce_options(SurrogateOptions, options)
        device = resolve_device(mode, checked)
        self._start(Engine(checked, own_seed(device.runner) if checked.seed is None else checked.seed))
        self._engine.attach(device)
        self._mode = device.session if mode is None else mode

    def _start(self, engine: Engine) -> None:
        self._engine = engine
        self._mode = None
        self._lock = threading.Lock()
        self._worker = ThreadPoolExecutor(1, "qiskit-szne")

    @property
    def options(self) -> SurrogateOptions:
        """The options in force. They are frozen; ``default_precision`` and ``max_shots`` can be set here."""
        return self._engine.options

    @property
    def default_precision(self) -> float:
        return self.options.default_precision

    @default_precision.setter
    def default_precision(self, value: float) -> None:
        self._engine.options = self.options.updated({"default_precision": value})

    @property
    def max_shots(self) -> int | None:
        """The cap on ``usage.shots``."""
        return self.options.max_shots

    @max_shots.setter
    def max_shots(self, value: int | None) -> None:
        self._engine.options = self.options.updated({"max_shots": value})
        self._engine.ledger.max_shots = self.options.max_shots

    @property
    def mode(self) -> Any:
        """Where circuits run; None offline. Set it to move what was learnt to a new session or backend."""
        return self._mode

    @mode.setter
    def mode(self, mode: Any) -> None:
        device = resolve_device(mode, self.options)
        with self._exclusive():
            self._mode = device.session if mode is None else mode
            self._engine.attach(device)

    @property
    def usage(self) -> Usage:
        """What the device has run so far, beside what conventional ZNE would have."""
        ledger = self._engine.ledger
        return Usage(*ledger.ran, *ledger.zne, ledger.reused_shots, tuple(ledger.history))

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> SurrogateJob:
        """Estimate zero-noise expectation values. Bad input raises here, before any shot is spent.

        Each result has ``evs``, ``stds``, ``evs_noise_factors`` and ``stds_noise_factors``. ``stds`` covers
        shot noise, readout calibration and surrogate error, but not the bias of the extrapolation.
        """
        fallback = self.default_precision if precision is None else check_precision(precision)
        read = [read_pub(pub, fallback) for pub in pubs]
        families: dict[int, tuple[FamilyState, list[int]]] = {}
        batches: dict[tuple[str, float], Batch] = {}
        for position, pub in enumerate(read):
            self._check_servable(pub.precision)
            if id(pub.circuit) not in families:
                families[id(pub.circuit)] = self._engine.registry.find(pub.circuit)
            state, order = families[id(pub.circuit)]
            points = pub.points[:, order]
            if state.family is not None:
                state.family.check(points)
            batches.setdefault((state.key, pub.precision), Batch(state, pub.precision)).add(position, pub, points)
        return SurrogateJob(partial(self._answer, list(batches.values())), self._worker)

    def _check_servable(self, precision: float) -> None:
        meter = self._engine.meter
        if not precision and meter is not None and not meter.device.exact:
            raise ValueError(
                "precision must be above 0 on a device that takes shots, got 0. Leave it out, or pass 1/sqrt(shots)."
            )

    def _answer(self, batches: list[Batch], cancellation: Cancellation) -> PrimitiveResult:
        engine = self._engine
        results: dict[int, PubResult] = {}
        with self._lock:
            engine.dispatcher.cancellation = cancellation
            work = [(batch.state, batch.query()) for batch in batches]
            engine.refuse_if_over_cap(work)
            for batch, (state, query) in zip(batches, work, strict=True):
                before = engine.ledger.ran.shots
                answers = engine.answer(state, query)
                results |= batch.results(answers, engine.ledger.ran.shots - before, self.options.extrapolator)
        return PrimitiveResult([results[i] for i in range(len(results))], metadata={"version": 2})

    @contextmanager
    def _exclusive(self) -> Iterator[None]:
        """The engine, on the caller's thread, once the jobs made so far have ended."""
        self._worker.submit(int).result()
        with self._lock:
            self._engine.dispatcher.cancellation = Cancellation()
            yield

    def _training(
        self, circuit: QuantumCircuit, observables: Any, bounds: Any, precision: float | None
    ) -> tuple[FamilyState, list[Observable], float, AnyTrainer | str]:
        meter = self._engine.require_meter("Training")
        precision = self.default_precision if precision is None else check_precision(precision)
        if not precision:
            raise ValueError("precision must be above 0 to train, got 0. Pass 1/sqrt(shots).")
        wanted, _ = read_observables(observables, check_circuit(circuit).num_qubits)
        wanted = list({observable.key: observable for observable in wanted if observable.terms}.values())
        limits = read_bounds(bounds, circuit)
        state, order = self._engine.registry.find(circuit)
        trainer: AnyTrainer | str = "the observables are constants"
        if self.options.strategy == "zne":
            trainer = "strategy 'zne' always measures"
        elif wanted:
            limits = None if limits is None else limits[order]
            trainer = find_trainer(state, meter, self.options, wanted, precision, limits, explicit=True)
        return state, wanted, precision, trainer

    def plan(
        self, circuit: QuantumCircuit, observables: Any, bounds: Any = None, *, precision: float | None = None
    ) -> Plan:
        """What :meth:`train` would cost with these arguments. It spends nothing."""
        with self._exclusive():
            state, wanted, precision, trainer = self._training(circuit, observables, bounds, precision)
            return make_plan(state, self._engine.require_meter("A plan"), trainer, wanted, precision)

    def train(
        self, circuit: QuantumCircuit, observables: Any, bounds: Any = None, *, precision: float | None = None
    ) -> TrainingReport:
        """Train global surrogates now, for the terms that have none yet.

        Args:
            observables: One observable or an array of them, as in a PUB.
            bounds: A ``(low, high)`` pair for all parameters, a pair for each, or a dict by parameter.
                The default is each parameter's full period. Points outside are measured.
            precision: The default is ``default_precision``.
        """
        with self._exclusive():
            state, wanted, precision, trainer = self._training(circuit, observables, bounds, precision)
            ledger, note = self._engine.ledger, ""
            before, state.asked_to_train = ledger.ran, True
            if isinstance(trainer, str):
                note = trainer if trainer == TRAINED else f"nothing was trained: {trainer}"
            else:
                run_training(trainer)
                ledger.mark()
            return make_report(state, current_surrogates(state, wanted), precision, ledger.ran.plus(before, -1), note)

    def validate(self, circuit: QuantumCircuit) -> TrainingReport:
        """Measure a few fresh points, and demote the noise levels whose surrogates no longer hold."""
        meter = self._engine.require_meter("Validation")
        with self._exclusive():
            state, _ = self._engine.registry.find(check_circuit(circuit))
            current, before = current_surrogates(state), meter.ledger.ran
            if not current:
                raise ValueError("validate needs a trained circuit, and this one is not. Call train first.")
            for study in state.studies:
                if study.trained in current:
                    recheck(state, study, meter, self.options, replayable=False)
            meter.ledger.mark()
            precision = max(trained.precision for trained in current)
            return make_report(state, current_surrogates(state), precision, meter.ledger.ran.plus(before, -1))

    def _predict(
        self, circuit: QuantumCircuit, observable: Any, values: Any, precision: float, *, slopes: bool = False
    ) -> Preview:
        """For gradients and plots: what the global surrogates give for one observable, with no shots."""
        pub = read_pub((circuit, observable, values), precision)
        if len(pub.observables) != 1:
            raise ValueError(f"One observable is needed here, got an array of shape {pub.observables_shape}.")
        state, order = self._engine.registry.find(circuit)
        if self.options.strategy == "zne" or not isinstance(self.options.extrapolator, str):
            return Preview(*np.full((2, len(pub.points)), np.nan))
        with self._exclusive():
            found = preview(state, pub.observables[0], pub.points[:, order], precision, slopes=slopes)
        return found if found.slopes is None else found._replace(slopes=found.slopes[:, np.argsort(order)])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything that was learnt to one file, whole or not at all."""
        with self._exclusive():
            saving.save(self._engine, path)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], mode: Any = None, options: Mapping[str, Any] | None = None
    ) -> SurrogateEstimator:
        """An estimator from a saved file. With no ``mode`` it answers offline.

        Args:
            options: Those that a file does not hold, such as ``max_shots``, ``store`` and ``runtime``.
        """
        if not isinstance(options, Mapping | None):
            raise TypeError(f"options must be a dict of the options to change, got {type(options).__name__}.")
        estimator = cls.__new__(cls)
        estimator._start(saving.load(path, dict(options or {})))
        if mode is not None:
            estimator.mode = mode
        return estimator
