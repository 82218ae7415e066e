"""A circuit made ready for one device, at every noise level."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit.circuit import ParameterExpression, ParameterVector, QuantumCircuit

from ..cache import Cache
from ..extrapolation.noise_factors import GENTLE
from ..extrapolation.relaxation import NEGLIGIBLE_RELAXATION
from ..options import SurrogateOptions
from ..paulis import Term, support
from ..seeding import digest
from ..shots.mitigation import Mitigation
from ..shots.scatter import TwirlScatter
from ..surrogates.features import Angle
from .angles import affine, evaluate
from .clifford import CliffordForm
from .correlation import related_pairs
from .dead_parts import DeadReach
from .error_budget import ErrorBudget, untwirled_relaxation
from .fingerprint import fingerprint
from .folding import entangles, first_irreversible, fold, needs_local_folds
from .light_cone import Cone, light_cone
from .native_gates import NativeGates
from .paths import PathSearch
from .preparation import Prepared
from .rotations import AXES, RotationForm
from .tape import Levels, Tape
from .timeline import duration_of, has_unbound_delays

RZZ_LIMIT = math.pi / 2
_TWIRLS = 16
"""This many twirls share the precision's full shots. At 0.12 rad error per gate their scatter is twice shot noise."""
_LEAST_PER_TWIRL = 64
"""A twirl should get at least this many shots, as hardware takes about as long to load a circuit as to run them."""
_MOST_PER_TWIRL = 640
"""A twirl should get at most this many shots, so that the twirls' scatter falls as the precision gets finer."""
_MOST_TWIRLS = 256
"""At most about this many twirls share the precision's full shots, as each is a circuit to build and send."""
_PER_INJECTION = 16
"""A twirl with injected noise gets this many shots. Each is one draw of that noise, whose scatter dwarfs shot noise."""
_FEWEST_SHOTS = 16
"""Where the service draws the twirls, it draws fewer rather than give each less than this many shots.

A circuit of so few shots is one of many, which pool their twirls.
"""
_LEAST_COPIES = 4
"""This is the fewest twirls whose scatter says anything, and enough positions of a partial fold to even it out."""


@dataclass(frozen=True)
class Amplification:
    """How a circuit's noise is amplified.

    Attributes:
        factors: The noise factors that were asked for.
        method: The folding method, or ``"pea"`` if noise is injected instead.
        released: Whether the data go back to 0.1.0, whose partial folds and weights are then kept.
        rotated: Whether copies of a circuit have their partial folds in different places.
        twirled: Whether each copy is twirled. This and ``rotated`` need a device that gives single shots.
        rate: The terms' rate of decay as last estimated; 0 before that.
    """

    factors: tuple[float, ...]
    method: str
    released: bool = False
    rotated: bool = False
    twirled: bool = False
    rate: float = 0.0


def method_for(tape: Tape, gates: NativeGates, options: SurrogateOptions) -> str:
    """Return the method that amplifies the noise of a prepared circuit at whole factors."""
    is_open = len(options.noise_factors) > 1 and options.amplifier == "folding" and not options.has_folding_method
    local = is_open and (first_irreversible(tape) or needs_local_folds(tape, gates))
    return "local" if local else str(options.amplification)


class FoldedCircuit:
    """A prepared circuit at each noise level. Folding happens once, with parameters unbound.

    ``mitigation`` is set if nothing is folded, and the device's primitive may mitigate by itself.
    """

    def __init__(
        self, prepared: Prepared, gates: NativeGates, amplification: Amplification, seed: int, *, sampled: bool = False
    ) -> None:
        """Fold the circuit. With ``sampled`` the device gives single shots, so a circuit can run as many copies."""
        self.prepared, self.layout, self.gates, self.seed, self.sampled = (
            prepared,
            prepared.layout,
            gates,
            seed,
            sampled,
        )
        self.twirled, self.rotated = (sampled and on for on in (amplification.twirled, amplification.rotated))
        if gates.twirls is not None:  # one template per level, twirled by the service
            self.twirled, self.rotated = gates.twirls.gates, False
        self.mitigation: Mitigation | None = None
        self.injected: tuple[float, ...] = ()
        self._amplification, tape = amplification, prepared.tape
        self.entanglers = len(tape.where(entangles))
        if len(amplification.factors) == 1:
            self.circuits, self.factors = Levels([tape]), np.ones(1)
        elif amplification.method == "pea":
            self.factors = np.array(amplification.factors) ** bool(self.entanglers)
            self.circuits, self.injected = Levels([tape] * len(self.factors)), tuple((self.factors - 1).tolist())
        else:
            self.circuits, self.factors = self._fold(0.0)
        self.has_unbound_delays = has_unbound_delays(prepared.circuit)
        self._rates: Cache[float] = Cache(64)
        limited = [item.params[0] for item, _ in tape.distinct if gates.bounds_rzz and item.name == "rzz"]
        self.rzz_angles = list(dict.fromkeys(affine(value) or value for value in limited))
        self.path_search = PathSearch()
        self._cones: dict[Term, Cone | None] = {}
        self._pairs: Cache[list[tuple[int, int]] | None] = Cache(1024)

    def _fold(self, turn: float) -> tuple[Levels, np.ndarray]:
        how, tape = self._amplification, self.prepared.tape
        return fold(tape, how.factors, how.method, self.gates, self.seed, by_layers=not how.released, turn=turn)

    @cached_property
    def variants(self) -> list[Levels]:
        """The levels again, with their partial folds in other places, for copies to take in turn."""
        moves = self.rotated and len(self.factors) > 1 and not self.injected
        return [self._fold(turn / _LEAST_COPIES)[0] for turn in range(1, _LEAST_COPIES if moves else 1)]

    @cached_property
    def key(self) -> str:
        """A digest of what really runs: the folded circuits, their qubits and their parameters."""
        marks = map(fingerprint, self.circuits.tapes)
        indices = [parameter.index for parameter in self.prepared.circuit.parameters]
        return digest(self.layout, indices, [(mark.key, mark.order) for mark in marks])

    @cached_property
    def error_budget(self) -> ErrorBudget:
        return ErrorBudget(self.prepared, self.gates)

    @cached_property
    def durations(self) -> tuple[float, ...]:
        """The duration of each level's circuit in seconds; empty if the device does not list gate durations."""
        durations = tuple(
            duration_of(tape, self.gates.target) for tape in self.circuits.tapes if self.gates.has_topology
        )
        return durations if any(durations) else ()

    def expected_rate(self, terms: tuple[Term, ...]) -> float:
        """Return the terms' rate of decay by the device's errors, or 0 for a gentle decay, which needs no guess."""
        rate = self._rates.get(terms, lambda: self.error_budget.rate(terms))
        return rate if rate > GENTLE else 0.0

    @cached_property
    def _relaxation(self) -> np.ndarray:
        return untwirled_relaxation(self.prepared, self.gates, self.twirled, NEGLIGIBLE_RELAXATION)

    @cached_property
    def _any_relaxation(self) -> np.ndarray:
        return untwirled_relaxation(self.prepared, self.gates, self.twirled, 0.0)

    def relaxation_shifts(self, terms: tuple[Term, ...]) -> np.ndarray | float:
        """Return the ``(terms, levels)`` shifts that the listed relaxation can cause at most, as it does from -1."""
        if not self._any_relaxation.any():
            return 0.0
        return 2 * np.outer([self._any_relaxation[support(term)].sum() for term in terms], self.factors)

    @cached_property
    def dead_reach(self) -> DeadReach:
        return DeadReach(self.prepared.tape, self.layout, self.gates.dead)

    @property
    def relaxes(self) -> bool:
        """Whether the device's errors say that some terms decay to a limit other than zero."""
        return bool(self._relaxation.any())

    def relaxation(self, terms: tuple[Term, ...]) -> np.ndarray | None:
        """Return, for each term, the listed rate at which it relaxes to a limit other than zero, or 0.

        Return None if such relaxation is ruled out, because the circuit is twirled or a noise model lists all noise.
        """
        if not self.relaxes:
            return None if self.twirled or self.gates.noise is not None else np.zeros(len(terms))
        rates = np.array([self._relaxation[support(term)].sum() for term in terms])
        return np.where(rates > 0, np.maximum(rates, self.error_budget.rate(terms)), 0.0)

    @property
    def twirls(self) -> bool:
        """Whether the circuit's gates or its readout are twirled."""
        return self.twirled or (self.gates.twirls is not None and self.gates.twirls.readout)

    @property
    def fewest_copies(self) -> tuple[int, int]:
        """The fewest copies for one run among many whose scatters add up, and the step in which that number grows."""
        return (_LEAST_COPIES, _LEAST_COPIES) if self.rotated else (1 + self.twirls, 1)

    def fixed_unit(self, reference_shots: int) -> int | None:
        """Return the shots that every run must have, if the user's twirling or the primitive's mitigation sets them."""
        if self.mitigation:
            return self.mitigation.unit(reference_shots)
        return self.gates.twirls.each if self.gates.twirls and self.twirls else None

    def copies(self, shots: int, reference_shots: int) -> int:
        """Return how many copies of the circuit share ``shots``: a number that divides them, if one is near.

        Each twirl has about the same shots whatever the total, so that the variance still falls as 1/shots.
        """
        step, service, twirled = self.fewest_copies[1], self.gates.twirls, self.twirls
        if twirled and service is not None and (service.number or service.each):
            return service.number or math.ceil(shots / (service.each or 1))
        wanted = step
        if twirled:
            each = min(reference_shots / (service.usual if service else _TWIRLS), _MOST_PER_TWIRL)
            each = _PER_INJECTION if self.injected else max(each, reference_shots / _MOST_TWIRLS, _LEAST_PER_TWIRL)
            least = min(_LEAST_COPIES, max(shots // _FEWEST_SHOTS, 1)) if service else _LEAST_COPIES
            wanted = max(math.ceil(shots / each), least)
        wanted = math.ceil(wanted / step) * step
        near = range(wanted, math.ceil(1.5 * wanted) if twirled else wanted, step)
        return max(min(next((count for count in near if not shots % count), wanted), shots // 2), 1)

    def cheapest_copies(self, reference_shots: int, scatter: TwirlScatter, least: int, loading: float) -> int:
        """Return the copies for the precision's full shots: more than usual if the twirls' ``scatter`` pays for them.

        A twirl gets at least ``least`` shots, and takes as long to load as ``loading`` shots. That is the price only of
        those that the service draws, and the user's own numbers stand.
        """
        usual, service = self.copies(reference_shots, reference_shots), self.gates.twirls
        if service is None or service.number or service.each:
            return usual
        each = scatter.cheapest_shots(reference_shots / usual, max(least, reference_shots / _MOST_TWIRLS), loading)
        return round(reference_shots / each)

    def whole_copies(self, shots: int, reference_shots: int) -> int:
        """Return the most shots, up to ``shots``, that the circuit's copies share evenly."""
        return next((n for n in range(shots, 1, -1) if not n % self.copies(n, reference_shots)), 1)

    @cached_property
    def form(self) -> RotationForm:
        return RotationForm(self.prepared.circuit)

    @cached_property
    def clifford(self) -> CliffordForm:
        return CliffordForm(self.prepared, self.gates)

    @cached_property
    def references(self) -> FoldedCircuit:
        """The same gates on the same qubits and folded alike, with a parameter for each angle that is not Clifford."""
        folded = FoldedCircuit(self.clifford.untied, self.gates, self._amplification, self.seed, sampled=self.sampled)
        folded.mitigation = self.mitigation and Mitigation(True, self.mitigation.overhead, self.mitigation.splits)
        return folded

    def cone(self, term: Term) -> Cone | None:
        """Return the light cone of a term on the user's qubits, or None if it is too large to list."""
        if term not in self._cones:
            self._cones[term] = light_cone(self.form, self.form.pull_back(term, self.layout))
        return self._cones[term]

    def related_pairs(self, terms: tuple[Term, ...]) -> list[tuple[int, int]] | None:
        """Return the pairs of a basis's terms whose shot noise may be correlated; None if too many to measure."""
        return self._pairs.get(
            terms, lambda: related_pairs(terms, lambda t: None if self.form.opaque else self.cone(t))
        )

    def allows(self, points: np.ndarray) -> np.ndarray:
        """Return a mask of the points that keep every ``rzz`` angle in the device's range."""
        angles = evaluate(self.rzz_angles, points)
        return np.all((angles >= 0) & (angles <= RZZ_LIMIT + 1e-10), axis=1)

    def check(self, points: np.ndarray) -> None:
        """Raise unless the device can run the circuit at all of ``points``."""
        if self.rzz_angles and not (allowed := self.allows(points)).all():
            angles = evaluate(self.rzz_angles, points[~allowed][:1])[0]
            worst = angles[np.argmax(np.abs(angles - RZZ_LIMIT / 2))]
            raise ValueError(
                f"This device takes rzz angles in [0, π/2] only, got {worst:.6g}. Keep the parameters in "
                "range, or transpile the circuit without fractional gates."
            )
        if self._curved and not np.isfinite(evaluate(self._curved, points)).all():
            raise ValueError(
                "Gate angles must be finite real numbers, but at these parameter values one of "
                f"{', '.join(map(str, self._curved[:3]))} is not. Keep the values inside its domain."
            )

    @cached_property
    def _curved(self) -> list[ParameterExpression]:
        values = (value for item, _ in self.prepared.tape.distinct for value in item.params)
        expressions = {str(value): value for value in values if isinstance(value, ParameterExpression)}
        return [value for value in expressions.values() if affine(value) is None]

    def untied(self, level: int) -> tuple[QuantumCircuit, list[Angle]]:
        """Return a level's circuit with its own parameter in each free rotation, and the angle each stands for."""
        source = self.circuits[level]
        vector = ParameterVector("x", sum(item.is_parameterized() for item in source.data))
        circuit = source.copy_empty_like()
        ties: list[Angle] = []
        for item in source.data:
            if item.is_parameterized():
                angle = affine(item.params[0])
                if item.name not in AXES or angle is None or (item.name == "rzz" and self.rzz_angles):
                    raise ValueError(
                        "The kernel surrogate needs parameters in Pauli rotations that take any angle, but "
                        f"the circuit has one in '{item.name}'. Decompose that gate, or use the default surrogate."
                    )
                item = item.replace(operation=item.operation.base_class(vector[len(ties)]))
                ties.append(angle)
            circuit._append(item)
        return circuit, ties
