"""The estimator: Qiskit's interface in front of the policy."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, PrimitiveResult, PubResult

from .batching import Batch
from .binding import bound_pubs, joined
from .circuits.expansion import NeedsValues
from .circuits.fingerprint import fingerprint
from .devices.dispatch import Cancellation
from .devices.ledger import check_call_size
from .devices.portability import is_local
from .devices.reseeding import own_seed
from .devices.resolve import resolve_device
from .errors import SurrogateWarning
from .extrapolation import warn_of_own_settings
from .hints import SETTABLE, how_to_set, instead_of
from .job import SurrogateJob
from .observables import read_observables
from .options import SurrogateOptions, check_precision, coerce_options
from .paulis import Observable
from .policy import saving
from .policy.drift import recheck
from .policy.engine import Engine
from .policy.predicting import Preview, preview
from .policy.query import shots_for
from .policy.reporting import current_surrogates, make_plan, make_report
from .policy.state import FamilyState
from .policy.studies import TRAINED, AnyTrainer, find_trainer, run_training
from .pubs import Pub, check_circuit, read_bounds, read_pub
from .reports import Plan, TrainingReport, Usage
from .worker import Worker

_OPTION_NAMES = SurrogateOptions.__dataclass_fields__.keys()


class SurrogateEstimator(BaseEstimatorV2):
    """Zero-noise extrapolation that learns from its measurements, and spends shots only where it must.

    Args:
        mode: A backend, a Runtime session or batch, a sampler or an estimator. None takes the session that
            is open on this thread.
        options: A :class:`SurrogateOptions`, or a dict of its fields.
    """

    def __init__(
        self, mode: Any = None, options: SurrogateOptions | Mapping[str, Any] | None = None, **unknown: Any
    ) -> None:
        for name, value in unknown.items():
            as_option = f"Options go in a dict: SurrogateEstimator(mode, {{'{name}': ...}})."
            raise TypeError(
                f"SurrogateEstimator takes mode and options, got '{name}'. {instead_of(name, value) or as_option}"
            )
        checked = coerce_options(SurrogateOptions, options)
        warn_of_own_settings(checked.extrapolator, checked.noise_factors)
        device = resolve_device(mode, checked)
        self._start(Engine(checked, own_seed(device.runner) if checked.seed is None else checked.seed))
        self._engine.attach(device)
        self._mode = device.session if mode is None else mode

    def _start(self, engine: Engine) -> None:
        self._engine = engine
        self._mode = None
        self._worker = Worker()

    def __setattr__(self, name: str, value: Any) -> None:
        """An option assigned here would be kept, and do nothing. A subclass may have any names of its own."""
        known = name in _OPTION_NAMES
        if type(self) is SurrogateEstimator and name not in SETTABLE and (known or instead_of(name, value)):
            raise AttributeError(f"An estimator has no '{name}' to set. {how_to_set(name, value, known)}")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """What was learnt and spent, and the mode if it is local. No session, account or executor is written."""
        return self._state(lambda mode, local: mode if local else None)

    def _state(self, copied_mode: Callable[[Any, bool], Any]) -> dict[str, Any]:
        self._refresh()
        with self._exclusive():
            engine = self._engine
            return {
                "model": saving.snapshot(engine),
                "options": saving.unsaved_options(engine),
                "mode": copied_mode(self._mode, engine.meter is not None and is_local(engine.meter.device)),
                "attributes": {k: v for k, v in vars(self).items() if k not in ("_engine", "_mode", "_worker")},
            }

    def __setstate__(self, state: dict[str, Any]) -> None:
        engine, calibration = saving.restore(state["model"], state["options"])
        self._start(engine)
        self.__dict__.update(state["attributes"])
        if state["mode"] is not None:
            self._mode = state["mode"]
            engine.resume(resolve_device(self._mode, engine.options, quiet=True), calibration)

    def __deepcopy__(self, memo: dict[int, Any]) -> SurrogateEstimator:
        """As a pickle, except that a session, hardware and the executor are shared with the copy."""
        twin = memo[id(self)] = type(self).__new__(type(self))
        state = self._state(lambda mode, local: copy.deepcopy(mode, memo) if local else mode)
        state["options"]["executor"] = self.options.executor
        twin.__setstate__(state | {"attributes": copy.deepcopy(state["attributes"], memo)})
        return twin

    def __copy__(self) -> SurrogateEstimator:
        twin = type(self).__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    @property
    def options(self) -> SurrogateOptions:
        """The options in force. They are frozen; ``default_precision`` and ``max_shots`` can be set here."""
        return self._engine.options

    @options.setter
    def options(self, value: Any) -> None:
        raise AttributeError("Options are given when an estimator is made: SurrogateEstimator(mode, options).")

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
        self._refresh()
        families: dict[int, tuple[FamilyState, list[int]]] = {}
        batches: dict[tuple[str, float], Batch] = {}

        def add(position: Hashable, pub: Pub) -> None:
            if id(pub.circuit) not in families:
                families[id(pub.circuit)] = self._engine.registry.find(pub.circuit)
            state, order = families[id(pub.circuit)]
            points = pub.points[:, order]
            if state.family is not None:
                state.family.check(points)
            batches.setdefault((state.key, pub.precision), Batch(state, pub.precision)).add(position, pub, points)

        parts: dict[int, list[tuple[np.ndarray, Pub]]] = {}
        for position, pub in enumerate(read):
            self._check_servable(pub)
            try:
                add(position, pub)
            except NeedsValues:
                parts[position] = bound_pubs(pub)
                for number, (_, part) in enumerate(parts[position]):
                    add((position, number), part)

        def work(cancellation: Cancellation) -> PrimitiveResult:
            results = self._answer(list(batches.values()), cancellation)
            for position, own in parts.items():
                found = [(rows, results[position, number]) for number, (rows, _) in enumerate(own)]
                results[position] = joined(found, read[position].shape)
            return PrimitiveResult([results[i] for i in range(len(read))], metadata={"version": 2})

        return SurrogateJob(work, self._worker.thread)

    def _check_servable(self, pub: Pub) -> None:
        meter = self._engine.meter
        if meter is None:
            return
        if not pub.precision and not meter.device.exact:
            raise ValueError(
                "precision must be above 0 on a device that takes shots, got 0. Leave it out, or pass 1/sqrt(shots)."
            )
        if meter.device.draws_shots and pub.observables and len(pub.points):
            circuits = len(meter.groups(max((o.terms for o in pub.observables), key=len)))
            check_call_size(shots_for(pub.precision) * circuits * len(self.options.noise_factors))

    def _answer(self, batches: list[Batch], cancellation: Cancellation) -> dict[Hashable, PubResult]:
        engine = self._engine
        results: dict[Hashable, PubResult] = {}
        with self._worker.lock:
            engine.dispatcher.cancellation = cancellation
            work = [(batch.state, batch.query()) for batch in batches]
            engine.refuse_if_over_cap(work)
            for batch, (state, query) in zip(batches, work, strict=True):
                before = engine.ledger.ran.shots
                answers = engine.answer(state, query)
                results |= batch.results(answers, engine.ledger.ran.shots - before, self.options.extrapolator)
        return results

    def _refresh(self, keep: QuantumCircuit | None = None) -> None:
        """Catch up with a fork, and with what the user has changed on the simulator. ``keep`` is to be validated."""
        engine = self._engine
        self._leave_parent()
        if engine.meter is None or not engine.meter.device.outdated:
            return
        with self._exclusive():
            if not engine.meter.device.outdated:
                return
            device = resolve_device(self._mode, self.options)
            set_aside = engine.switch(device, None if keep is None else fingerprint(keep).key)
        if set_aside:
            warnings.warn(
                "The device's noise or settings have changed. What was learnt is set aside until they are changed "
                "back, and values are measured anew.",
                SurrogateWarning,
                stacklevel=3,
            )

    def _leave_parent(self) -> None:
        if self._worker.forked:
            engine, self._worker = self._engine, Worker()
            engine.options = engine.dispatcher.options = engine.options.updated({"executor": None})
            engine.branch()

    @contextmanager
    def _exclusive(self) -> Iterator[None]:
        """The engine, on the caller's thread, once the jobs made so far have ended."""
        self._leave_parent()
        with self._worker.idle():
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
        try:
            state, order = self._engine.registry.find(circuit)
        except NeedsValues as error:
            unknown = FamilyState("", circuit.num_parameters, 0, np.array(self.options.noise_factors))
            return unknown, wanted, precision, f"the gate '{error}' is defined only once it is bound"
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
        self._refresh()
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
        self._refresh()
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
        try:
            self._refresh(check_circuit(circuit))
            meter = self._engine.require_meter("Validation")
            state, _ = self._engine.registry.find(circuit)
        except NeedsValues as error:
            raise ValueError(f"validate needs a trained circuit, but none with a gate like '{error}' can be.") from None
        with self._exclusive():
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
        self._refresh()
        nothing = Preview(*np.full((2, len(pub.points)), np.nan))
        try:
            state, order = self._engine.registry.find(circuit)
        except NeedsValues:
            return nothing
        if self.options.strategy == "zne" or not isinstance(self.options.extrapolator, str):
            return nothing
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
