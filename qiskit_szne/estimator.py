"""The estimator: Qiskit's interface in front of the policy."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2

from .circuits.expansion import NeedsValues
from .circuits.fingerprint import fingerprint
from .devices.backends import is_backend_primitive
from .devices.portability import is_local
from .devices.reseeding import own_seed
from .devices.resolve import resolve_device
from .devices.sessions import hold_open, is_unbounded
from .engine import copying, explicit, importing, saving
from .engine.calls import PubCall
from .engine.engine import Engine
from .engine.known import Known
from .engine.quoting import quote_call
from .engine.reporting import make_usage
from .errors import warn
from .execution.cancellation import Cancellation
from .extrapolation.factories import warn_of_own_settings
from .hints import SETTABLE, how_to_set, instead_of
from .inputs.measurements import read_measurements
from .inputs.pubs import check_circuit, read_pub, read_pubs
from .inputs.targets import read_goal
from .job import SurrogateJob
from .options import SurrogateOptions, coerce_options
from .reports import Quote, TrainingReport, Usage
from .runtime_options import with_runtime
from .worker import Worker

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_OPTION_NAMES = SurrogateOptions.__dataclass_fields__.keys()


class SurrogateEstimator(BaseEstimatorV2):
    """Zero-noise extrapolation that learns from its measurements, and spends shots only where it must.

    It is a ``BaseEstimatorV2``, and can be pickled, copied and used after a fork.

    Args:
        mode: Where circuits run. An ``IBMBackend``, a ``Session`` or a ``Batch`` runs them through Runtime's
            ``Executor``, and None takes the session or batch that is open on this thread. Any other ``BackendV2``, or
            a ``BaseSamplerV2``, is sampled in its own gates. A ``BaseEstimatorV2`` is run as it is, with one Pauli
            term in each observable. A ``BackendEstimatorV2`` with readout error is replaced by its backend.
        options: A :class:`SurrogateOptions`, or a dict of its arguments.

    Raises:
        TypeError: If the mode or an option is of the wrong kind.
        ValueError: If an option is unknown, out of range or of no use on this mode, or if there is no mode.
        StorageError: If the ``store`` cannot be opened.

    Example:
        >>> SurrogateEstimator(backend, {"max_shots": 100_000, "folding": {"method": "local"}}).max_shots
        100000
    """

    def __init__(
        self, mode: Any = None, options: SurrogateOptions | Mapping[str, Any] | None = None, **unknown: Any
    ) -> None:
        for name in unknown:
            as_option = f"Options go in a dict: SurrogateEstimator(mode, {{'{name}': ...}})."
            raise TypeError(f"SurrogateEstimator takes mode and options, got '{name}'. {instead_of(name) or as_option}")
        self._open(mode, coerce_options(SurrogateOptions, with_runtime(options)))

    def _open(self, mode: Any, checked: SurrogateOptions) -> None:
        warn_of_own_settings(checked.extrapolator, checked.noise_factors)
        device = resolve_device(mode, checked)
        seeded = mode if is_backend_primitive(mode) else device.runner
        self._start(Engine(checked, own_seed(seeded) if checked.seed is None else checked.seed))
        if self._engine.registry.has_released_store:
            device = self._engine.resolve(mode, quiet=True)
        self._engine.use(device)
        self._engine.registry.attach(device)
        self._mode = device.session if mode is None else mode
        self._warn_of_open_session()

    def _warn_of_open_session(self) -> None:
        device = self._engine.device
        if self._engine.options.max_qpu_seconds is not None and device is not None and is_unbounded(device.session):
            warn(
                "max_qpu_seconds does not bound the bill of a Session, which counts all the time that it is open, "
                "and this one has no max_time. Write Session(backend, max_time=...), or use a Batch or the backend."
            )

    def _start(self, engine: Engine) -> None:
        self._engine = engine
        self._mode = None
        self._worker = Worker()

    def __setattr__(self, name: str, value: Any) -> None:
        """An option assigned here would be kept, and do nothing. A subclass may have any names of its own."""
        known = name in _OPTION_NAMES
        if type(self) is SurrogateEstimator and name not in SETTABLE and (known or instead_of(name)):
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
        state["options"]["executor"] = self._engine.options.executor
        twin.__setstate__(state | {"attributes": copy.deepcopy(state["attributes"], memo)})
        return twin

    def __copy__(self) -> SurrogateEstimator:
        twin = type(self).__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    @property
    def options(self) -> SurrogateOptions:
        """The :class:`SurrogateOptions` in force. They are frozen, but for the precision and the two caps."""
        return self._engine.options

    @options.setter
    def options(self, value: Any) -> None:
        raise AttributeError("Options are given when an estimator is made: SurrogateEstimator(mode, options).")

    @property
    def default_precision(self) -> float:
        """The precision of calls that give none. It can be set."""
        return self._engine.options.default_precision

    @default_precision.setter
    def default_precision(self, value: float) -> None:
        self._engine.options = self._engine.options.updated({"default_precision": value})

    @property
    def max_shots(self) -> int | None:
        """The cap on ``usage.shots``, or None. It can be set."""
        return self._engine.options.max_shots

    @max_shots.setter
    def max_shots(self, value: int | None) -> None:
        self._cap("max_shots", value)

    @property
    def max_qpu_seconds(self) -> float | None:
        """The cap on ``usage.qpu_seconds``, or None. It can be set."""
        return self._engine.options.max_qpu_seconds

    @max_qpu_seconds.setter
    def max_qpu_seconds(self, value: float | None) -> None:
        self._cap("max_qpu_seconds", value)

    def _cap(self, name: str, value: Any) -> Any:
        """Set a cap, which holds for the calls under way too, and return it as it was checked."""
        engine = self._engine
        engine.options = options = engine.options.updated({name: value})
        engine.ledger.max_shots, engine.ledger.max_seconds = options.max_shots, options.max_qpu_seconds
        if name == "max_qpu_seconds":
            self._warn_of_open_session()
        return getattr(options, name)

    @property
    def mode(self) -> Any:
        """Where circuits run, or None offline. Set it to move what was learnt to a new session or backend."""
        return self._mode

    @mode.setter
    def mode(self, mode: Any) -> None:
        self._move_to(mode)

    def _move_to(self, mode: Any) -> None:
        device = self._engine.resolve(mode)
        with self._exclusive():
            self._mode = device.session if mode is None else mode
            self._engine.use(device)
            self._engine.registry.attach(device)
        self._warn_of_open_session()

    @property
    def usage(self) -> Usage:
        """A :class:`~.Usage` with what the device has run so far, beside what conventional ZNE would have."""
        return make_usage(self._engine.ledger)

    def run(
        self, pubs: Iterable[Any], *, precision: float | None = None, target_std: Any = None, one_round: bool = False
    ) -> SurrogateJob:
        """Estimate zero-noise expectation values.

        A circuit with a gate that is defined only once it is bound, such as ``raw_feature_vector`` or a delay with a
        parameter, is measured point by point, and nothing is learnt for it.

        Args:
            pubs: Tuples of ``(circuit, observables[, parameter values[, precision]])``, as for any estimator. They
                share their device jobs, so one call with many points is cheaper than many calls.
            precision: The precision of the PUBs that give none; ``default_precision`` by default. Zero asks for exact
                values, which only ``StatevectorEstimator`` and Aer's ``EstimatorV2`` can give.
            target_std: The error bar to reach in place of a precision, in the observable's units: one number, or one
                for each observable, in the order of the PUBs. Where the extrapolation's own uncertainty rules it out,
                the spending stops with a warning. A PUB with a precision of its own keeps that.
            one_round: Whether to send all jobs at once, with conventional ZNE's shots for each value that no trained
                surrogate gives. With a ``store``, the program may end once the job's ``wait_until_submitted`` has
                returned, and the same call fetches the result later.

        Returns:
            A :class:`~.SurrogateJob`, whose :meth:`~.SurrogateJob.result` lists the fields of a result. Errors in
            measuring are raised there.

        Raises:
            TypeError, ValueError: If a PUB or the precision is not valid. No shot has been spent.
            NoDeviceError: If the estimator is offline, and knows nothing of a circuit.

        Example:
            >>> data = estimator.run([(circuit, "XX", [np.pi / 6, np.pi / 2])]).result()[0].data
            >>> data.evs.round(1)
            array([0.5, 1. ])
        """
        call = self._call(pubs, precision, target_std, one_round)
        enter = partial(setattr, self._engine.dispatcher, "cancellation")
        return SurrogateJob(call.steps(), enter, self._worker, call.errors.parts)

    def _call(self, pubs: Iterable[Any], precision: float | None, target_std: Any, one_round: bool) -> PubCall:
        self._refresh()
        goal = read_goal(self._engine.options, precision, target_std)
        if not isinstance(one_round, bool | np.bool_):
            raise TypeError(f"one_round must be True or False, got {one_round!r}.")
        read = read_pubs(pubs, *goal)
        engine = self._engine
        call = PubCall(engine, read, one_round=bool(one_round))
        if engine.device is not None and engine.device.session is not None:
            hold_open(engine.device.session, self._worker)
        return call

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
            warn(
                "The device's noise or settings have changed. What was learnt is set aside until they are changed "
                "back, and values are measured anew."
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
        self,
        circuit: QuantumCircuit | Iterable[Any],
        observables: Any = None,
        bounds: Any = None,
        *,
        precision: float | None = None,
        target_std: Any = None,
        one_round: bool = False,
    ) -> Any:
        """Work out what :meth:`run` or :meth:`train` would cost now, without sending anything.

        It does not take off what a store holds, and it does not heed the caps.

        Args:
            circuit: A list of PUBs, for the price of ``run``, or the circuit to train.
            observables, bounds: As for :meth:`train`. They are left out with PUBs.
            precision, target_std, one_round: As for the call that is priced.

        Returns:
            A :class:`~.Quote` for PUBs, and a :class:`~.Plan` for a training.

        Raises:
            TypeError, ValueError: If an argument is not valid.
            NoDeviceError: If the estimator has no mode. A fake backend serves as one.

        Example:
            >>> estimator.plan([(circuit, "XX", np.linspace(0, 3, 100))]).runtime_default.shots
            413696
            >>> estimator.plan(circuit, "XX").zne_shots_per_call
            12288
        """
        self._refresh()
        with self._exclusive():
            if observables is None and bounds is None and not isinstance(circuit, QuantumCircuit):
                pubs = read_pubs(circuit, *read_goal(self._engine.options, precision, target_std))
                return quote_call(self._engine, pubs, one_round=bool(one_round))
            return explicit.Training.of(self._engine, circuit, observables, bounds, precision, target_std).plan()

    def plan_minimize(
        self,
        circuit: QuantumCircuit,
        observable: Any,
        x0: Any = None,
        *,
        shots: int | None = None,
        bounds: Any = None,
        precision: float | None = None,
        target_std: float | None = None,
    ) -> Quote:
        """Work out what :meth:`minimize` would cost now, without sending anything.

        Args:
            circuit, observable, x0, shots, bounds, precision, target_std: As for :meth:`minimize`.

        Returns:
            A :class:`~.Quote`.

        Raises:
            TypeError, ValueError, NoDeviceError: As for :meth:`plan`.

        Example:
            >>> estimator.plan_minimize(circuit, "XX", shots=50_000).shots.most
            50000
        """
        from .optimize.problem import Problem
        from .optimize.quoting import quote_minimum

        self._refresh()
        arguments = circuit, observable, x0, shots, bounds, precision, target_std
        with self._exclusive():
            return quote_minimum(self._engine, lambda engine: Problem.of(engine, *arguments))

    def train(
        self,
        circuit: QuantumCircuit,
        observables: Any,
        bounds: Any = None,
        *,
        precision: float | None = None,
        target_std: Any = None,
    ) -> TrainingReport:
        """Train global surrogates now, for the terms that have none, or one that is too rough for these observables.

        Args:
            circuit: The circuit, with its parameters unbound.
            observables: One observable or an array of them, as in a PUB.
            bounds: One ``(low, high)`` pair, a pair for each of ``circuit.parameters``, or a dict by parameter or
                name. Points outside are measured. The default is each parameter's full period, which covers any value.
                A parameter with no period gets ±4π, or two turns each way of its slowest angle if that is wider.
            precision: The precision that the answers are to have; ``default_precision`` by default.
            target_std: The error bar that nearly all answers are to have, in place of a precision, as for :meth:`run`.

        Returns:
            A :class:`~.TrainingReport`. If the circuit cannot be trained, its ``note`` says why.

        Raises:
            TypeError, ValueError: If an argument is not valid. No shot has been spent.
            ShotLimitError: If a cap is too low. The same call goes on from the rounds that have ended.
            NoDeviceError: If the estimator is offline or its session has ended.

        Example:
            >>> estimator.train(circuit, "XX").passed
            True
            >>> estimator.run([(circuit, "XX", [np.pi / 6])]).result()[0].metadata["shots"]
            0
        """
        self._refresh()
        with self._exclusive():
            return explicit.Training.of(self._engine, circuit, observables, bounds, precision, target_std).run()

    def validate(self, circuit: QuantumCircuit) -> TrainingReport:
        """Measure a few fresh points, and from then on measure the noise levels whose surrogates no longer hold.

        It costs about 4 to 8 values of conventional ZNE, and is never replayed from a store.

        Args:
            circuit: A circuit that has been trained.

        Returns:
            A :class:`~.TrainingReport`.

        Raises:
            ValueError: If the circuit has not been trained.
            ShotLimitError, NoDeviceError: As for :meth:`train`.

        Example:
            >>> _ = estimator.train(circuit, "XX")
            >>> backend.set_options(noise_model=noisy_simulator(depolarizing=(0, 0.15)).options.noise_model)
            >>> estimator.validate(circuit).note
            'the device has drifted since training'
        """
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
        target_std: float | None = None,
        callback: Callable[[OptimizeResult], object] | None = None,
    ) -> OptimizeResult:
        """Find the parameters with the lowest zero-noise value, with shots only where they tell about that.

        The minimum may be a local one. A larger budget gives a better point, and only a finer precision gives a
        smaller error bar.

        Args:
            circuit: The circuit, with its parameters unbound.
            observable: One observable. For a transpiled circuit, apply its layout.
            x0: The start, in the order of ``circuit.parameters`` or as a dict. By default it is a random point in the
                middle third of each range. The search may leave its basin for a better one.
            shots: A hard budget for everything, calibration included. Without it, the search ends once it expects to
                gain less than the error of one value, or at the cost of 100 values (2 per parameter if that is more).
            bounds: As for :meth:`train`, or SciPy's ``Bounds``. None leaves an end open, and equal ends fix a
                parameter. No circuit is run outside them, but for the references of ``"correct"``.
            precision: The precision of the final estimate; ``default_precision`` by default.
            target_std: The error bar of the final estimate, in place of a precision, as for :meth:`run`.
            callback: A function that is given each entry of ``history`` as it comes, and may use the estimator. If it
                raises ``StopIteration``, the search ends and the final estimate is taken.

        Returns:
            SciPy's ``OptimizeResult``, with these fields.

            ``x``
                The best point, in the order of ``circuit.parameters``.
            ``fun``, ``std``, ``estimate``
                A fresh value at ``x``, from shots that took no part in the search, its error bar and its
                ``PubResult``. The error bar does not say how far ``x`` is from the minimum.
            ``shots``, ``reused_shots``
                What the device ran, and what came from the store. A rerun keeps both together to the budget.
            ``success``, ``message``
                ``success`` is False if the default budget or the callback ended the search, or ``fun`` is marked.
            ``nit``, ``history``
                The number of rounds, and each round's ``x``, ``fun``, ``std``, ``shots`` and ``nit``. Those are rough
                running estimates, so do not quote them.

        Raises:
            TypeError, ValueError: If an argument is not valid, or the budget is too small. No shot has been spent.
            ShotLimitError, NoDeviceError: As for :meth:`train`. After any error or Ctrl-C, the error's ``result`` and
                :attr:`last_minimum` have the best point, with a ``fun`` of NaN, and the same call goes on from there.

        Example:
            >>> result = estimator.minimize(circuit, "XX", shots=50_000)
            >>> print(f"{result.fun:.1f} at θ = {result.x[0]:.1f}")
            -1.0 at θ = -1.6
        """
        from .optimize.problem import Problem
        from .optimize.run import minimize

        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one result, got {type(callback).__name__}.")
        self._refresh()
        return minimize(
            self._engine,
            Problem.of(self._engine, circuit, observable, x0, shots, bounds, precision, target_std),
            self._exclusive,
            callback,
        )

    @property
    def last_minimum(self) -> OptimizeResult | None:
        """The latest result of :meth:`minimize`, or None. After an interruption it has the best point so far."""
        return self._engine.last_minimum

    def _known(
        self, circuit: QuantumCircuit, observable: Any, values: Any, precision: float, *, slopes: bool = False
    ) -> Known | None:
        """Return what the surrogates give for one observable with no shots, for gradients and plots."""
        pub = read_pub((circuit, observable, values), precision)
        if len(pub.observables) != 1:
            raise ValueError(f"One observable is needed here, got an array of shape {pub.observables_shape}.")
        self._refresh()
        with self._exclusive():
            return Known.of(self._engine, pub, slopes=slopes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything that was learnt to one file, whole or not at all. It holds no credentials.

        Args:
            path: The file, which is replaced if it exists.

        Raises:
            OSError: If the file cannot be written.

        Example:
            >>> estimator.save("model.szne")
        """
        with self._exclusive():
            saving.save(self._engine, path)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], mode: Any = None, options: Mapping[str, Any] | None = None
    ) -> SurrogateEstimator:
        """Read an estimator from a file that this or an earlier release has saved.

        Args:
            path: The file.
            mode: Where to measure. With None, the estimator answers offline.
            options: The options that a file does not hold: the caps, ``max_shots_per_circuit``, ``pea``, ``store``,
                ``runtime``, ``executor``, ``readout_mitigation``, a Mitiq factory, and a function as the distribution.

        Returns:
            The estimator, with a ``usage`` of zero.

        Raises:
            ValueError: If the file is damaged, foreign, too large or newer than this release, or if ``options`` would
                change its noise factors, amplifier, folding, kind of surrogate or extrapolator.
            OSError: If the file cannot be read.

        Example:
            >>> _ = estimator.train(circuit, "XX"), estimator.save("model.szne")
            >>> offline = SurrogateEstimator.load("model.szne")
            >>> print(offline.run([(circuit, "XX", [np.pi / 6])]).result()[0].data.evs.round(1))
            0.5
        """
        if not isinstance(options, Mapping | None):
            raise TypeError(f"options must be a dict of the options to change, got {type(options).__name__}.")
        estimator = cls.__new__(cls)
        estimator._start(saving.load(path, with_runtime(dict(options or {}))))
        if mode is not None:
            estimator.mode = mode
        return estimator

    @classmethod
    def from_measurements(
        cls,
        pubs: Iterable[Any],
        evs: Any,
        stds: Any,
        *,
        noise_factors: Any,
        mode: Any = None,
        options: SurrogateOptions | Mapping[str, Any] | None = None,
    ) -> SurrogateEstimator:
        """Make an estimator from values that were measured elsewhere, at several noise factors.

        Args:
            pubs: The PUBs that were measured. Each observable must be a single Pauli, with any coefficient.
            evs, stds: One array for each PUB, of its shape plus a last axis over the noise factors, as Runtime's
                ``evs_noise_factors`` and ``stds_noise_factors`` have. Any readout error must be taken out already.
            noise_factors: The factors of that axis, in increasing order.
            mode: The device that they came from, on which ``run`` buys only what is missing. With None it answers at
                and between the measured points, with whatever error bar they allow.
            options: As for the constructor.

        Returns:
            The estimator, with a ``usage`` of zero.

        Raises:
            TypeError, ValueError: If a shape is wrong, a number is not finite, a deviation is negative, an observable
                is a sum, or the mode cannot fold a circuit to these factors.

        Example:
            >>> angles, factors = np.linspace(0, 3, 8), np.array([1, 3, 5])
            >>> evs = np.outer(np.sin(angles), 0.9**factors)
            >>> pub, stds = (circuit, "XX", angles), np.full(evs.shape, 0.002)
            >>> given = SurrogateEstimator.from_measurements([pub], [evs], [stds], noise_factors=factors)
            >>> print(given.run([(circuit, "XX", [np.pi / 6])]).result()[0].data.evs.round(2))
            0.5
        """
        estimator, factors = cls.__new__(cls), SurrogateOptions(noise_factors=noise_factors).noise_factors
        checked = estimator._options_at(options, factors)
        read = read_pubs(pubs, checked.default_precision, None)
        estimator._start(importing.from_measurements(checked, read, *read_measurements(read, evs, stds, len(factors))))
        if mode is not None:
            estimator.mode = mode
            PubCall(
                estimator._engine, [replace(pub, precision=1.0) for pub in read], one_round=False
            )  # It refuses now.
        return estimator

    def _options_at(self, options: Any, factors: tuple[float, ...]) -> SurrogateOptions:
        """Return the checked options of an estimator that is being made from measurements at these noise factors."""
        return importing.at_factors(coerce_options(SurrogateOptions, with_runtime(options)), factors)
