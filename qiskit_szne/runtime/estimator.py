"""The surface of Runtime's estimator on a ``SurrogateEstimator``."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from qiskit import QuantumCircuit
from qiskit_ibm_runtime import executor_estimator, options_models

from ..engine import importing, saving
from ..engine.succession import successor
from ..estimator import SurrogateEstimator
from ..hints import SETTABLE
from ..options import SurrogateOptions
from .job import RuntimeJob
from .options import OWN, EstimatorOptions, coerce, frozen
from .results import as_runtimes


class EstimatorV2(SurrogateEstimator):
    """Runtime's ``EstimatorV2``, with this library's ZNE and all the methods of a :class:`~.SurrogateEstimator`.

    What was learnt survives a change of options that leaves the circuits alone. After any other it is set aside until
    the options are changed back.

    Args:
        mode: A backend, a ``Session`` or a ``Batch``, or None for the one that is open. A simulator runs in Runtime's
            local mode.
        options: An :class:`~.EstimatorOptions`, Runtime's own, or a dict.

    Raises:
        TypeError, ValueError: If the mode or an option is not valid, or an option of Runtime's cannot be honoured.
        StorageError: If the ``store`` cannot be opened.

    Example:
        >>> from qiskit_szne.runtime import EstimatorV2
        >>> estimator = EstimatorV2(mode=backend)
        >>> estimator.options.default_shots = 100
        >>> estimator.run([(circuit, "XX", [np.pi / 6])]).result()[0].data.evs_extrapolated.shape
        (2, 4)
    """

    def __init__(self, mode: Any = None, options: Any = None) -> None:
        self._options = coerce(options)
        self._open(_mode_for(mode), frozen(self._options))

    @property  # type: ignore[override]
    def options(self) -> EstimatorOptions:
        """The :class:`~.EstimatorOptions`. They can be changed, or replaced."""
        return self._options

    @options.setter
    def options(self, value: Any) -> None:
        self._options = coerce(value)

    @property
    def default_precision(self) -> float:
        """The precision of calls that give none. Setting it clears ``options.default_shots``."""
        return frozen(self._options).default_precision

    @default_precision.setter
    def default_precision(self, value: float) -> None:
        self._options.update(default_precision=value, default_shots=None)

    @property
    def max_shots(self) -> int | None:
        """The same as ``options.max_shots``."""
        return frozen(self._options).max_shots

    @max_shots.setter
    def max_shots(self, value: int | None) -> None:
        self._options.max_shots = self._cap("max_shots", value)

    @property
    def max_qpu_seconds(self) -> float | None:
        """The same as ``options.max_qpu_seconds``."""
        return frozen(self._options).max_qpu_seconds

    @max_qpu_seconds.setter
    def max_qpu_seconds(self, value: float | None) -> None:
        self._options.max_qpu_seconds = self._cap("max_qpu_seconds", value)

    @property
    def mode(self) -> Any:
        """The session or batch, or None, as in Runtime. Set it to move what was learnt to another, or to a backend."""
        return getattr(self._engine.device, "session", None)

    @mode.setter
    def mode(self, mode: Any) -> None:
        self._move_to(_mode_for(mode))

    def backend(self) -> Any:
        """Return the backend that circuits run on, or None offline."""
        return getattr(self._engine.device, "backend", None)

    def finalize_options(self) -> EstimatorOptions:
        """Return a copy of the options in which the resilience level has filled in those that were left open."""
        return coerce(self._runtimes().finalize_options()).model_copy(
            update={n: getattr(self._options, n) for n in OWN}
        )

    def find_unique_layers(self, pubs: Iterable[Any], types: str = "gates") -> list[Any]:
        """Return the layers of the PUBs' circuits that need a noise map, as Runtime's estimator does."""
        return list(self._runtimes().find_unique_layers(pubs, types))

    def _runtimes(self) -> Any:
        self._engine.require_device("This")
        theirs = {name: value for name, value in self._options if name not in OWN}
        return executor_estimator.EstimatorV2(self._mode, options_models.EstimatorOptions(**theirs))

    def run(
        self,
        pubs: Iterable[Any],
        *,
        precision: float | None = None,
        target_std: Any = None,
        one_round: bool = False,
        dry_run: bool = False,
    ) -> RuntimeJob:
        """Estimate expectation values, as :meth:`.SurrogateEstimator.run` does.

        Args:
            pubs, precision, target_std, one_round: As there. Circuits may be transpiled or not.
            dry_run: It is refused, since what a call sends depends on what it measures.

        Returns:
            A :class:`~.RuntimeJob`.

        Raises:
            TypeError, ValueError: If a PUB, the precision or an option is not valid. No shot has been spent.

        Example:
            >>> from qiskit_szne.runtime import EstimatorV2
            >>> EstimatorV2(backend).run([(circuit, "XX", [0.5])], precision=0.1).result().metadata["shots"]
            100
        """
        if dry_run:
            raise ValueError(
                "dry_run=True cannot be honoured, since what a call sends depends on what it measures. "
                "estimator.plan(pubs) gives the costs without spending anything."
            )
        call = self._call(pubs, precision, target_std, one_round)
        without = dict.fromkeys(OWN, True) | dict.fromkeys(("resilience", "simulator"), {"layer_noise_model"})
        options = self._options.model_dump(exclude=without)
        aim = self._engine.options.default_precision if precision is None else float(precision)
        tags = list(self._options.environment.job_tags)
        return RuntimeJob(
            as_runtimes(call.steps(), call.pubs, options, aim), self._engine, self._worker, tags, call.errors
        )

    def _refresh(self, keep: QuantumCircuit | None = None) -> None:
        """Catch up with the options too."""
        self._leave_parent()
        wanted, engine = frozen(self._options), self._engine
        now, then = ({k: v for k, v in each.given().items() if k not in SETTABLE} for each in (wanted, engine.options))
        if now != then:
            self._engine = engine = successor(engine, wanted, self._mode, self._exclusive)
        if wanted.max_qpu_seconds != engine.ledger.max_seconds:
            self._cap("max_qpu_seconds", wanted.max_qpu_seconds)
        engine.options, engine.ledger.max_shots = wanted, wanted.max_shots
        super()._refresh(keep)

    def _leave_parent(self) -> None:
        if self._worker.forked:
            self._options.executor = None
        super()._leave_parent()

    def _state(self, copied_mode: Callable[[Any, bool], Any]) -> dict[str, Any]:
        state = super()._state(copied_mode)
        state["attributes"]["_options"] = self._options.model_copy(
            update={"executor": None, "store": state["options"]["store"]}
        )
        return state

    def __deepcopy__(self, memo: dict[int, Any]) -> SurrogateEstimator:
        twin = super().__deepcopy__(memo)
        vars(twin)["_options"].executor = self._options.executor
        return twin

    def _options_at(self, options: Any, factors: tuple[float, ...]) -> SurrogateOptions:
        self._options = coerce(options).model_copy()
        self._options.noise_factors = importing.at_factors(frozen(self._options), factors).noise_factors
        return frozen(self._options)

    def save(self, path: str | os.PathLike[str]) -> None:
        self._refresh()
        super().save(path)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], mode: Any = None, options: Mapping[str, Any] | None = None
    ) -> EstimatorV2:
        """Read an estimator as :meth:`.SurrogateEstimator.load` does. A file holds none of Runtime's options."""
        estimator = cls.__new__(cls)
        estimator._options = mine = coerce(options)
        estimator._start(saving.load(path, frozen(mine).given()))
        saved, asked = estimator._engine.options.given(), frozen(mine).given()
        mine.update(
            **{name: saved[name] for name in (*OWN, "default_precision") if name in saved and name not in asked}
        )
        if saved.get("twirling") is not None and mine.twirling.enable_gates is None:
            mine.twirling.enable_gates = saved["twirling"]
        if mode is not None:
            estimator._refresh()
            estimator.mode = mode
        return estimator


def _mode_for(mode: Any) -> Any:
    """Return the session, batch or backend that Runtime's estimator would use, and refuse what it refuses."""
    theirs = executor_estimator.EstimatorV2(mode)
    return theirs.mode or theirs.backend()
