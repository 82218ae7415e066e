"""The estimator: Qiskit's interface in front of the policy."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2

from .circuits.expansion import NeedsValues
from .circuits.fingerprint import fingerprint
from .devices.portability import is_local
from .devices.reseeding import own_seed
from .devices.resolve import resolve_device
from .devices.sessions import hold_open
from .engine import copying, explicit, saving
from .engine.calls import PubCall
from .engine.engine import Engine
from .engine.reporting import make_usage
from .errors import SurrogateWarning
from .execution.cancellation import Cancellation
from .extrapolation.curves import BOUNDED
from .extrapolation.factories import warn_of_own_settings
from .hints import SETTABLE, how_to_set, instead_of
from .inputs.pubs import check_circuit, read_pub
from .job import SurrogateJob
from .options import SurrogateOptions, check_precision, coerce_options
from .policy.preview import preview_followed
from .reports import Plan, TrainingReport, Usage
from .surrogates.lookup import Preview, preview
from .worker import Worker

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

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
        if self._engine.registry.has_released_store:
            device = self._engine.resolve(mode, quiet=True)
        self._engine.use(device)
        self._engine.registry.attach(device)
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
        """Return what was learnt and spent, and the mode if it is local, but no session, account or executor."""
        return self._state(lambda mode, local: mode if local else None)

    def _state(self, copied_mode: Callable[[Any, bool], Any]) -> dict[str, Any]:
        self._refresh()
        with self._exclusive():
            engine = self._engine
            return {
                "model": copying.snapshot(engine),
                "options": copying.unsaved_options(engine),
                "mode": copied_mode(self._mode, engine.device is not None and is_local(engine.device)),
                "attributes": {k: v for k, v in vars(self).items() if k not in ("_engine", "_mode", "_worker")},
            }

    def __setstate__(self, state: dict[str, Any]) -> None:
        engine, calibration = copying.restore(state["model"], state["options"])
        self._start(engine)
        self.__dict__.update(state["attributes"])
        if state["mode"] is not None:
            self._mode = state["mode"]
            engine.registry.device = device = engine.resolve(self._mode, quiet=True)
            engine.use(device, calibration)

    def __deepcopy__(self, memo: dict[int, Any]) -> SurrogateEstimator:
        """Copy as a pickle does, except that a session, hardware and the executor are shared with the copy."""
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
        """The options in force. They are frozen; ``default_precision`` and the two caps can be set here."""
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
    def max_qpu_seconds(self) -> float | None:
        """The cap on ``usage.qpu_seconds``."""
        return self.options.max_qpu_seconds

    @max_qpu_seconds.setter
    def max_qpu_seconds(self, value: float | None) -> None:
        self._engine.options = self.options.updated({"max_qpu_seconds": value})
        self._engine.ledger.max_seconds = self.options.max_qpu_seconds

    @property
    def mode(self) -> Any:
        """Where circuits run; None offline. Set it to move what was learnt to a new session or backend."""
        return self._mode

    @mode.setter
    def mode(self, mode: Any) -> None:
        device = self._engine.resolve(mode)
        with self._exclusive():
            self._mode = device.session if mode is None else mode
            self._engine.use(device)
            self._engine.registry.attach(device)

    @property
    def usage(self) -> Usage:
        """What the device has run so far, beside what conventional ZNE would have."""
        return make_usage(self._engine.ledger)

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> SurrogateJob:
        """Estimate zero-noise expectation values. Bad input raises here, before any shot is spent.

        Each result has ``evs``, ``stds``, ``stds_statistical``, ``evs_noise_factors`` and ``stds_noise_factors``.
        ``stds`` covers the whole error; ``stds_statistical`` leaves out the uncertainty of the extrapolation.
        """
        fallback = self.default_precision if precision is None else check_precision(precision)
        read = [read_pub(pub, fallback) for pub in pubs]
        self._refresh()
        engine = self._engine
        call = PubCall(engine, read)
        if engine.device is not None and engine.device.session is not None:
            hold_open(engine.device.session, self._worker)
        return SurrogateJob(call.steps(), partial(setattr, engine.dispatcher, "cancellation"), self._worker)

    def _refresh(self, keep: QuantumCircuit | None = None) -> None:
        """Catch up with a fork, and with what the user has changed on the simulator. ``keep`` is to be validated."""
        engine = self._engine
        self._leave_parent()
        if engine.device is None or not engine.device.outdated:
            return
        with self._exclusive():
            if not engine.device.outdated:
                return
            device = engine.resolve(self._mode)
            key = None if keep is None else fingerprint(keep).key
            engine.use(device)
            set_aside = engine.registry.switch(device, key)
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
            engine.options, engine.dispatcher.executor = engine.options.updated({"executor": None}), None
            engine.branch()

    @contextmanager
    def _exclusive(self) -> Iterator[None]:
        """Hold the engine, on the caller's thread, once the jobs made so far have ended."""
        self._leave_parent()
        with self._worker.idle():
            self._engine.dispatcher.cancellation = Cancellation()
            yield

    def plan(
        self, circuit: QuantumCircuit, observables: Any, bounds: Any = None, *, precision: float | None = None
    ) -> Plan:
        """Return what :meth:`train` would cost with these arguments. It spends nothing."""
        self._refresh()
        with self._exclusive():
            return explicit.Training.of(self._engine, circuit, observables, bounds, precision).plan()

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
            return explicit.Training.of(self._engine, circuit, observables, bounds, precision).run()

    def validate(self, circuit: QuantumCircuit) -> TrainingReport:
        """Measure a few fresh points, and demote the noise levels whose surrogates no longer hold."""
        try:
            self._refresh(check_circuit(circuit))
            with self._exclusive():
                return explicit.validate(self._engine, circuit)
        except NeedsValues as error:
            raise ValueError(f"validate needs a trained circuit, but none with a gate like '{error}' can be.") from None

    def minimize(
        self,
        circuit: QuantumCircuit,
        observable: Any,
        x0: Any = None,
        *,
        shots: int | None = None,
        bounds: Any = None,
        precision: float | None = None,
        callback: Callable[[OptimizeResult], object] | None = None,
    ) -> OptimizeResult:
        """Find the parameters with the lowest zero-noise value, with shots only where they tell about that.

        Args:
            x0: Where to start; a random point by default. The search may leave its basin for a better one.
            shots: A hard budget for everything. Without it, the search ends when progress is below the precision,
                or at the cost of 100 estimates (2 per parameter if that is more).
            bounds: As for :meth:`train`; None leaves an end open. No circuit is run outside them.
            precision: Of the final estimate. The default is ``default_precision``.
            callback: Is given each entry of ``history`` as it comes. It may raise ``StopIteration``.

        Returns:
            SciPy's result, with ``x``, ``fun``, ``std``, ``shots``, ``nit``, ``success``, ``message`` and ``history``.
            ``fun`` is a fresh estimate at ``x``. After an error or Ctrl-C, see :attr:`last_minimum`.
        """
        from .optimize.problem import Problem
        from .optimize.run import minimize

        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one result, got {type(callback).__name__}.")
        self._refresh()
        return minimize(
            self._engine,
            Problem.of(self._engine, circuit, observable, x0, shots, bounds, precision),
            self._exclusive,
            callback,
        )

    @property
    def last_minimum(self) -> OptimizeResult | None:
        """The result of the latest :meth:`minimize`; if that was interrupted, with the best point so far."""
        return self._engine.last_minimum

    def _predict(
        self, circuit: QuantumCircuit, observable: Any, values: Any, precision: float, *, slopes: bool = False
    ) -> Preview:
        """Return what the surrogates give for one observable, with no shots, for gradients and plots."""
        pub = read_pub((circuit, observable, values), precision)
        if len(pub.observables) != 1:
            raise ValueError(f"One observable is needed here, got an array of shape {pub.observables_shape}.")
        self._refresh()
        nothing = Preview.unknown(len(pub.points))
        try:
            family, order = self._engine.registry.find(circuit)
        except NeedsValues:
            return nothing
        if self.options.strategy == "zne" or not isinstance(self.options.extrapolator, str):
            return nothing
        with self._exclusive():
            found = preview(
                family.training,
                pub.observables[0],
                pub.points[:, order],
                precision,
                slopes=slopes,
                bounded=self.options.extrapolator in BOUNDED,
            )
            if not slopes and np.isnan(found.values).all():
                context = self._engine.context(family)
                found = preview_followed(context, pub.observables[0], pub.points[:, order], precision)
        return found if found.slopes is None else found._replace(slopes=found.slopes[:, np.argsort(order)])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything that was learnt to one file, whole or not at all."""
        with self._exclusive():
            saving.save(self._engine, path)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], mode: Any = None, options: Mapping[str, Any] | None = None
    ) -> SurrogateEstimator:
        """Read an estimator from a saved file. With no ``mode`` it answers offline.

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
