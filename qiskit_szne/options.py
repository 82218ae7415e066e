"""Options of the estimator: frozen dataclasses that check themselves."""

from __future__ import annotations

import difflib
import math
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import FrozenInstanceError, dataclass, field, fields
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from .extrapolation.factories import check_extrapolator
from .extrapolation.noise_factors import ODD
from .hints import how_to_set, instead_of

DEFAULT_PRECISION = 1 / 64
"""This is the default precision of Qiskit's and Runtime's estimators too."""
DEFAULT_SHOTS_PER_JOB = 5_000_000
"""A job takes at most half of Runtime's limit of ten million executions."""
MAX_TRAINING_POINTS = 20_000
"""This is a hundred times the paper's training size, and about what a fit can hold in memory."""
MAX_FEATURES = 4096
"""A term has at most this many candidate features, as a fit or a selection among them takes seconds."""

T = TypeVar("T")


class _OpenFactors(tuple[float, ...]):
    """The default factors, as opposed to the same ones given."""


class _OpenChoice(str):
    """A default choice, as opposed to the same one given."""


def check_positive(name: str, value: Any) -> float:
    """Return ``value`` as a float, if it is a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number above 0, got {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be finite and above 0, got {value!r}.")
    return float(value)


def check_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """Return ``value`` as a plain int, so that 1e6 and NumPy integers serve, if it is a whole number in range."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if not least <= value <= most:
        span = f"at least {least:,}" if most == math.inf else f"between {least:,} and {most:,}"
        raise ValueError(f"{name} must be {span}, got {value!r}.")
    return int(value)


def _check_count(owner: object, name: str, least: int, most: float = math.inf, *, optional: bool = True) -> None:
    """Check a whole-number field, and store it as a plain int."""
    attribute = name.rpartition(".")[2]
    if (value := getattr(owner, attribute)) is not None or not optional:
        object.__setattr__(owner, attribute, check_count(name, value, least, most))


def _check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def coerce_options(cls: type[T], value: Any, prefix: str = "") -> T:
    """Return an instance of the options class ``cls`` from an instance, a dict or None."""
    if isinstance(value, cls):
        return value
    if value is None:
        return cls()
    if not isinstance(value, Mapping):
        raise TypeError(f"{prefix.rstrip('.') or 'options'} must be a dict or {cls.__name__}, got {value!r}.")
    known = [item.name for item in fields(cls)]  # type: ignore[arg-type]
    for name in value:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, n=1)
            hint = f"Did you mean '{prefix}{close[0]}'?" if close else f"Choose from {', '.join(known)}."
            hint = (None if prefix else instead_of(name)) or hint
            raise ValueError(f"Unknown option '{prefix}{name}'. {hint}")
    return cls(**value)


def _frozen(prefix: str = "") -> Callable[[type[T]], type[T]]:
    """Makes a frozen dataclass answer an assignment, or a name of Runtime's, with what to write instead."""

    def refuse(self: Any, name: str, value: Any) -> None:
        known = name in self.__dataclass_fields__
        raise FrozenInstanceError(
            f"Options are frozen, so '{prefix}{name}' cannot be set. {how_to_set(prefix + name, value, known)}"
        )

    def missing(self: Any, name: str) -> Any:
        raise AttributeError(f"There is no option '{prefix}{name}'. {instead_of(prefix + name) or ''}".strip())

    def decorate(cls: type[T]) -> type[T]:
        for name, method in (("__setattr__", refuse), ("__getattr__", missing)):
            setattr(cls, name, method)
        return cls

    return decorate


@_frozen("folding.")
@dataclass(frozen=True, kw_only=True)
class FoldingOptions:
    """The options under ``folding``, which say how gates are repeated to amplify the noise.

    Args:
        method: ``"global"`` folds the whole circuit, ``"local"`` each gate in place, and ``"random"`` does that with a
            random choice of the gates that get an extra fold. If you give none, a circuit is folded locally if it has a
            reset, a mid-circuit measurement or a channel, or if its qubits wait under Runtime's twirling.

    Raises:
        TypeError, ValueError: If an option is of the wrong kind or out of range.

    Example:
        >>> SurrogateEstimator(backend, {"folding": {"method": "local"}}).options.folding
        FoldingOptions(method='local')
    """

    method: str = _OpenChoice("global")

    def __post_init__(self) -> None:
        _check_choice("folding.method", self.method, ("global", "local", "random"))


@_frozen("pea.")
@dataclass(frozen=True, kw_only=True)
class PeaOptions:
    """The options under ``pea``, which say where probabilistic error amplification gets the noise of each layer.

    Args:
        noise_maps: ``(layer, PauliLindbladMap)`` pairs for the transpiled circuit, whose layers Runtime's
            ``find_unique_layers`` gives. Without any, Runtime's learner measures the noise.
        twirls: The learner's number of randomisations.
        shots: The learner's shots for each randomisation.
        depths: The learner's depths, in pairs of layers.

    Raises:
        TypeError, ValueError: If an option is of the wrong kind or out of range.

    Example:
        >>> from qiskit_szne import SurrogateOptions
        >>> SurrogateOptions(amplifier="pea", noise_factors=(1, 1.2, 1.6), pea={"twirls": 16}).pea.twirls
        16
    """

    noise_maps: Sequence[tuple[Any, Any]] | None = None
    twirls: int = 32
    shots: int = 128
    depths: tuple[int, ...] = (0, 1, 2, 4, 16, 32)

    def __post_init__(self) -> None:
        if self.noise_maps is not None:
            if isinstance(self.noise_maps, str | Mapping) or not isinstance(self.noise_maps, Iterable):
                raise TypeError(
                    f"pea.noise_maps must be a list of (layer, PauliLindbladMap) pairs, got a "
                    f"{type(self.noise_maps).__name__}. Write list(zip(layers, results.to_pauli_lindblad_maps()))."
                )
            object.__setattr__(self, "noise_maps", list(self.noise_maps))
        _check_count(self, "pea.twirls", 1, optional=False)
        _check_count(self, "pea.shots", 1, optional=False)
        depths = tuple(self.depths) if isinstance(self.depths, Collection) else ()
        if not all(isinstance(depth, Integral) and int(depth) >= 0 for depth in depths) or len(set(depths)) < 2:
            raise ValueError(f"pea.depths must be two or more whole numbers from 0 up, got {self.depths!r}.")
        object.__setattr__(self, "depths", tuple(map(int, depths)))


@_frozen("surrogate.")
@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The options under ``surrogate``, which choose between the default surrogate and the two of Liao et al.

    Args:
        kind: ``"auto"`` reads its features off the circuit. ``"regression"`` and ``"kernel"`` are the paper's as
            printed. The kernel needs single shots, which a wrapped estimator does not give.
        truncation: The paper's Λ, the highest degree of a monomial.
        features: The paper's number of random monomials for the regression surrogate.
        ridge: The paper's γ, the penalty of the regression surrogate.
        bases: The kernel surrogate's random bases per point. Set it to ``training.shots`` for a new one in every shot.

    Raises:
        TypeError, ValueError: If an option is of the wrong kind or out of range.

    Example:
        >>> SurrogateEstimator(backend, {"surrogate": {"kind": "kernel"}}).options.surrogate.bases
        10
    """

    kind: str = "auto"
    truncation: int = 2
    features: int = 1000
    ridge: float = 1e-6
    bases: int = 10

    def __post_init__(self) -> None:
        _check_choice("surrogate.kind", self.kind, ("auto", "regression", "kernel"))
        _check_count(self, "surrogate.truncation", 0, 64, optional=False)
        _check_count(self, "surrogate.features", 1, MAX_FEATURES, optional=False)
        _check_count(self, "surrogate.bases", 1, 10_000, optional=False)
        object.__setattr__(self, "ridge", check_positive("surrogate.ridge", self.ridge))


@_frozen("training.")
@dataclass(frozen=True, kw_only=True)
class TrainingOptions:
    """The options under ``training``. By default the training set grows in rounds until the surrogate validates.

    Args:
        points: A fixed number of points, taken in one round. The paper's regression takes 200, and its kernel 1,000.
        shots: A fixed number of shots for every circuit. The paper's regression takes those of the precision, and its
            kernel 500 for each point.
        distribution: ``"uniform"``, ``"normal"`` (centred, and cut off at the bounds, which lie at three standard
            deviations), or ``f(rng, count)`` that returns ``(count, parameters)`` points within the bounds, in the
            order of ``circuit.parameters``.

    Raises:
        TypeError, ValueError: If an option is of the wrong kind or out of range.

    Example:
        >>> fixed = SurrogateEstimator(backend, {"training": {"points": 20, "shots": 1000}})
        >>> cost = fixed.plan(circuit, "XX").shots
        >>> cost.least == cost.most
        True
    """

    points: int | None = None
    shots: int | None = None
    distribution: str | Callable[[np.random.Generator, int], np.ndarray] = "uniform"

    def __post_init__(self) -> None:
        _check_count(self, "training.points", 2, MAX_TRAINING_POINTS)
        _check_count(self, "training.shots", 2)
        if not callable(self.distribution):
            _check_choice("training.distribution", self.distribution, ("uniform", "normal"))


@_frozen("validation.")
@dataclass(frozen=True, kw_only=True)
class ValidationOptions:
    """The options under ``validation``, which say when a noise level's surrogate may stand in for the device.

    Args:
        threshold: The largest held-out mean squared error of the observable, the paper's η. It takes the place of the
            accuracy that the precision asks for, and ``stds`` includes the misfit that it lets pass.
        points: The number of held-out points in a check; 8 to 32 by default.
        every: Validate again after this many calls. Under ``"auto"`` it waits until the promise on cost allows it.

    Raises:
        TypeError, ValueError: If an option is of the wrong kind or out of range.

    Example:
        >>> lenient = SurrogateEstimator(backend, {"validation": {"threshold": 0.01}, "seed": 1})
        >>> lenient.train(circuit, "XX").levels[0].threshold
        0.01
    """

    threshold: float | None = None
    points: int | None = None
    every: int | None = None

    def __post_init__(self) -> None:
        if self.threshold is not None:
            object.__setattr__(self, "threshold", check_positive("validation.threshold", self.threshold))
        _check_count(self, "validation.points", 4, MAX_TRAINING_POINTS)
        _check_count(self, "validation.every", 1)


@_frozen()
@dataclass(frozen=True, kw_only=True)
class SurrogateOptions:
    """The options of a :class:`SurrogateEstimator`. A dict serves in place of this class, and of each nested group.

    Args:
        default_precision: A precision p asks for the accuracy of conventional ZNE with ceil(1/p²) shots per circuit.
        noise_factors: Two or more increasing factors from 1 to 1,000. If you give none, deep circuits get smaller ones.
            ``(1,)`` means no folding and no extrapolation: the mode's own values, mitigated or not, are learnt.
        extrapolator: ``"auto"``, ``"linear"``, ``"quadratic"``, ``"richardson"``, ``"exponential"``, or a Mitiq
            factory, which is applied at ``noise_factors`` and not at its own.
        strategy: ``"auto"`` learns when that pays. ``"surrogate"`` trains at first sight, and measures what the trained
            surrogate cannot answer. ``"zne"`` is conventional ZNE, with equal shots for every circuit.
        seed: It fixes transpiling, folding, training points and local sampling. Without it, a simulator's own seed
            serves. Runtime's local mode draws its shots unseeded.
        max_shots: A hard cap on ``usage.shots``.
        max_shots_per_job: Larger work is split into jobs. A wrapped estimator other than Runtime's is limited only if
            you set another value.
        store: A folder where measurements are kept as they arrive, so that a rerun pays only for what is missing.
        readout_mitigation: Whether to correct the readout. None turns it on where the backend has readout error.
        runtime: The options of Runtime's estimator as a dict, for a real or fake IBM backend, a session or a batch.
            Each is passed on, translated to one of these, or refused. Only ``noise_factors=(1,)`` turns our ZNE off.
        executor: A ``concurrent.futures.Executor``, such as Dask's ``Client().get_executor()``, for a simulator's jobs.
            A seed gives the same results with and without it.
        folding: See :class:`~.FoldingOptions`.
        surrogate: See :class:`~.ModelOptions`.
        training: See :class:`~.TrainingOptions`.
        validation: See :class:`~.ValidationOptions`.
        twirling: Whether to twirl two-qubit gates. None turns it on, unless a simulator's noise would gain nothing.
        max_qpu_seconds: A cap on the estimate ``usage.qpu_seconds``. IBM's service gets the rest as each job's limit.
        max_shots_per_circuit: The limit of a backend that has one and does not state it.
        amplifier: ``"folding"``, or ``"pea"`` for probabilistic error amplification through Runtime.
        pea: See :class:`~.PeaOptions`.
        target_std: The error bar to reach in calls that give neither one nor a precision, in the observable's units:
            one number, or one for each observable. It takes the place of ``default_precision``.
        references: What to do about a bias that no noise level shows, by running the circuit at Clifford angles.
            ``"check"`` puts it into ``stds``, for about a tenth of the shots. ``"correct"`` measures it and takes it
            out. ``"off"`` does neither, and is the default with ``strategy="zne"`` or with no extrapolation.

    Raises:
        TypeError, ValueError: If an option is of the wrong kind or out of range.

    Example:
        >>> from qiskit_szne import SurrogateOptions
        >>> options = SurrogateOptions(strategy="zne", default_precision=0.01)
        >>> result = SurrogateEstimator(backend, options).run([(circuit, "XX", [np.pi / 6])]).result()[0]
        >>> result.metadata["shots"]
        30000
    """

    default_precision: float = DEFAULT_PRECISION
    noise_factors: tuple[float, ...] = _OpenFactors(ODD)
    extrapolator: Any = "auto"
    strategy: str = "auto"
    seed: int | None = None
    max_shots: int | None = None
    max_shots_per_job: int = DEFAULT_SHOTS_PER_JOB
    store: str | os.PathLike[str] | None = None
    readout_mitigation: bool | None = None
    runtime: Mapping[str, Any] = field(default_factory=dict)
    executor: Executor | None = None
    folding: FoldingOptions = FoldingOptions()
    surrogate: ModelOptions = ModelOptions()
    training: TrainingOptions = TrainingOptions()
    validation: ValidationOptions = ValidationOptions()
    twirling: bool | None = None
    max_qpu_seconds: float | None = None
    max_shots_per_circuit: int | None = None
    amplifier: str = "folding"
    pea: PeaOptions = PeaOptions()
    target_std: Any = None
    references: str = _OpenChoice("check")

    def __post_init__(self) -> None:
        groups: dict[str, type] = {
            "folding": FoldingOptions,
            "pea": PeaOptions,
            "surrogate": ModelOptions,
            "training": TrainingOptions,
            "validation": ValidationOptions,
        }
        for name, cls in groups.items():
            object.__setattr__(self, name, coerce_options(cls, getattr(self, name), f"{name}."))
        object.__setattr__(self, "default_precision", check_precision(self.default_precision))
        object.__setattr__(self, "target_std", check_target(self.target_std))
        if self.has_noise_factors:
            object.__setattr__(self, "noise_factors", _check_factors(self.noise_factors))
        check_extrapolator(self.extrapolator, self.noise_factors)
        _check_choice("strategy", self.strategy, ("auto", "surrogate", "zne"))
        _check_choice("references", self.references, ("check", "correct", "off"))
        if not self.has_references:
            is_plain = self.strategy == "zne" or len(self.noise_factors) == 1
            object.__setattr__(self, "references", _OpenChoice("off" if is_plain else "check"))
        _check_count(self, "seed", 0)
        _check_count(self, "max_shots", 0)
        _check_count(self, "max_shots_per_job", 1, optional=False)
        _check_count(self, "max_shots_per_circuit", 1)
        if self.max_qpu_seconds is not None:
            seconds = self.max_qpu_seconds
            zero = isinstance(seconds, Real) and not isinstance(seconds, bool) and seconds == 0
            object.__setattr__(self, "max_qpu_seconds", 0.0 if zero else check_positive("max_qpu_seconds", seconds))
        _check_choice("amplifier", self.amplifier, ("folding", "pea"))
        if self.amplifier == "pea" and len(self.noise_factors) == 1:
            raise ValueError("amplifier='pea' needs two or more noise_factors, got (1,). Leave one of the two out.")
        if self.amplifier != "pea" and self.pea != PeaOptions():
            raise ValueError("The pea options apply to amplifier='pea', got amplifier='folding'. Set that as well.")
        for name, kinds, wanted in (
            ("store", (str, os.PathLike, type(None)), "a folder's path"),
            ("readout_mitigation", (bool, type(None)), "True, False or None"),
            ("twirling", (bool, type(None)), "True, False or None (Runtime's own settings go under 'runtime')"),
            ("runtime", (Mapping,), "a dict of Runtime's estimator options"),
            ("executor", (Executor, type(None)), "a concurrent.futures.Executor (Dask: client.get_executor())"),
        ):
            if not isinstance(getattr(self, name), kinds):
                raise TypeError(f"{name} must be {wanted}, got {getattr(self, name)!r}.")

    @property
    def has_noise_factors(self) -> bool:
        """Whether ``noise_factors`` was given, so that none are chosen for the circuit."""
        return not isinstance(self.noise_factors, _OpenFactors)

    @property
    def has_folding_method(self) -> bool:
        """Whether ``folding.method`` was given, so that none is chosen for the circuit."""
        return not isinstance(self.folding.method, _OpenChoice)

    @property
    def has_references(self) -> bool:
        """Whether ``references`` was given, so that it does not follow from the other options."""
        return not isinstance(self.references, _OpenChoice)

    @property
    def amplification(self) -> str:
        """``"pea"``, or the method of folding."""
        return "pea" if self.amplifier == "pea" else self.folding.method

    def given(self) -> dict[str, Any]:
        """Return the options that are not left at their defaults."""
        usual, chosen = (
            vars(SurrogateOptions()),
            {
                "noise_factors": self.has_noise_factors,
                "folding": self.has_folding_method,
                "references": self.has_references,
            },
        )
        return {name: value for name, value in vars(self).items() if chosen.get(name, value != usual[name])}

    def updated(self, changes: Mapping[str, Any]) -> SurrogateOptions:
        """Return a copy with ``changes`` made, and checked."""
        return coerce_options(SurrogateOptions, {**vars(self), **changes})


def check_precision(value: Any) -> float:
    """Return ``value`` as a float. Zero passes here; whether it can be served depends on the device."""
    if isinstance(value, Real) and not isinstance(value, bool) and value == 0:
        return 0.0
    precision = check_positive("precision", value)
    if precision < 1e-12:
        raise ValueError(f"precision must be 0 or at least 1e-12, got {value!r}.")
    return precision


def check_target(value: Any) -> Any:
    """Return a ``target_std`` as a float or as nested tuples of floats. None stays None."""
    if isinstance(value, np.ndarray | list | tuple) and np.ndim(np.asarray(value, dtype=object)):
        return tuple(check_target(item) or check_positive("target_std", item) for item in value)
    value = value.item() if isinstance(value, np.ndarray) else value
    return None if value is None else check_positive("target_std", value)


def shots_for(precision: float) -> int:
    """Return the shots per circuit of conventional ZNE at this precision, which are 0 for exact values."""
    return math.ceil(1 / precision**2) if precision else 0


def precision_for(shots: int) -> float:
    """Return the precision from which an estimator works out exactly ``shots``, or 0 (exact values) for no shots."""
    if not shots:
        return 0.0
    precision = shots**-0.5
    while math.ceil(1 / precision**2) > shots:
        precision = math.nextafter(precision, math.inf)
    return precision


def _check_factors(value: Any) -> tuple[float, ...]:
    if isinstance(value, str) or not isinstance(value, Collection):
        raise TypeError(f"noise_factors must be a sequence of numbers such as (1, 3, 5), got {value!r}.")
    factors = tuple(check_positive("Each of noise_factors", factor) for factor in value)
    if factors != (1,) and (len(factors) < 2 or factors[0] < 1 or factors[-1] > 1000 or min(np.diff(factors)) <= 0):
        raise ValueError(
            f"noise_factors must be two or more increasing numbers from 1 to 1000, such as (1, 3, 5), got {value!r}. "
            "For no folding and no extrapolation, pass (1,)."
        )
    return factors
