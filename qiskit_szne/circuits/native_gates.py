"""What a device can run, and how to write small operations in its gates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import CircuitError, CircuitInstruction, Gate, Qubit
from qiskit.circuit.library import HGate, RZGate, SdgGate, SXGate, UnitaryGate, XGate
from qiskit.transpiler import CouplingMap, Target, TranspilerError

from .expansion import STANDARD, acts_like, is_container, is_parametrised, matrix_of
from .noise_map import CHANNELS, NoiseMap, Qubits, located, noise_key
from .translation import Translator, pauli_frames

_ON_ANY_DEVICE = frozenset({"barrier", "delay", "measure", "reset"})
PASSIVE = _ON_ANY_DEVICE | CHANNELS
VIRTUAL = frozenset({"rz", "p", "u1"})
_BOXABLE = frozenset({"rz", "rx", "sx", "x", "h", "id", "cx", "cz", "ecr"})
"""Runtime's twirling takes these gates on a simulator. It refuses others or, as for ``u``, gives wrong values."""
_SMALL_GATES = frozenset(name for name, gate in STANDARD.items() if 1 <= gate.num_qubits <= 2)


class GateError(NamedTuple):
    """One gate's noise.

    Attributes:
        decay, decays: How much the gate damps a Pauli term, as an exponent: on average, and on each qubit alone.
        coherent: The angle of its largest unwanted rotation.
        relaxation: How far it moves a qubit towards one state.
        by_pauli: The exponent for each Pauli, if they differ. The first qubit counts fastest, through I, X, Z and Y.
    """

    decay: float
    decays: tuple[float, ...]
    coherent: float
    relaxation: float
    by_pauli: tuple[float, ...] = ()


class Twirls(NamedTuple):
    """How a service that draws the twirls itself is set up.

    Attributes:
        gates, readout: Whether the gates are twirled, and whether the readout is.
        usual: The number of twirls at the precision's full shots.
        number, each: The twirls per circuit and the shots per twirl that the user set, or None.
    """

    gates: bool
    readout: bool
    usual: int
    number: int | None
    each: int | None


class DeadParts(NamedTuple):
    """The parts of a device whose listed error takes most of a signal in one step.

    Attributes:
        couplers: The name and the qubits of each such two-qubit gate.
        qubits, readouts: The qubits with such a one-qubit gate, and those with such a measurement.
    """

    couplers: frozenset[tuple[str, Qubits]] = frozenset()
    qubits: frozenset[int] = frozenset()
    readouts: frozenset[int] = frozenset()

    def spoil(self, name: str, qubits: Qubits) -> bool:
        """Return whether a gate runs on a dead coupler or qubit."""
        return name not in ("barrier", "delay") and (
            (name, qubits) in self.couplers or not self.qubits.isdisjoint(qubits)
        )


class ErrorTable(Protocol):
    @property
    def dead(self) -> DeadParts: ...

    def of(self, key: str, qubits: Qubits) -> GateError | None: ...

    def relaxation_rate(self, qubit: int) -> float: ...

    def listing(self, qubits: set[int]) -> dict[str, Any]:
        """Return what the device now lists for these qubits, as JSON can hold it."""

    def as_in(self, listing: dict[str, Any]) -> ErrorTable:
        """Return this table with the figures of an earlier :meth:`listing` in place of today's."""


@dataclass(frozen=True)
class NativeGates:
    """A device's instruction set.

    Attributes:
        target: The device's ``Target``, or None if it takes any standard gate.
        noise: Where noise acts, if a simulator's noise model tells.
        merges_single_qubit_gates: Whether the device merges runs of one-qubit gates, folds included.
        single_trajectory: Whether it draws the outcome of a reset once for all shots.
        boxed: Whether Runtime rewrites the circuits for twirling.
        errors: The gates' noise, where the device lists it.
        bounds_rzz: Whether it is IBM's, with fractional gates, and takes ``rzz`` angles in [0, π/2] only.
        translator: What writes circuits in another provider's gates, for which ``target`` has standard ones.
        layer_twirling: Runtime's twirling strategy, if it twirls the gates. It does so a whole layer at a time.
        channels: Those of ``CHANNELS`` that it runs, on any qubits.
    """

    target: Target | None = None
    noise: NoiseMap | None = None
    merges_single_qubit_gates: bool = False
    single_trajectory: bool = False
    boxed: bool = False
    errors: ErrorTable | None = None
    twirls: Twirls | None = None
    bounds_rzz: bool = False
    translator: Translator | None = None
    layer_twirling: str | None = None
    channels: frozenset[str] = frozenset()
    _translations: dict[str, list[Gate]] = field(default_factory=dict, compare=False)

    @cached_property
    def has_topology(self) -> bool:
        """Whether gates are tied to qubits, as on hardware and unlike a plain simulator."""
        target = self.target
        return target is not None and any(
            target.qargs_for_operation_name(name) is not None for name in set(target.operation_names) - PASSIVE
        )

    @property
    def dead(self) -> DeadParts:
        return self.errors.dead if self.errors is not None and self.has_topology else DeadParts()

    @cached_property
    def coupling(self) -> CouplingMap | None:
        """The coupling map of a plain simulator that was given one, and otherwise None."""
        return None if self.target is None or self.has_topology else self.target.build_coupling_map()

    @cached_property
    def names(self) -> frozenset[str]:
        """The operations that may be sent. Wider gates of a simulator are left out: noise models skip them."""
        if self.target is None:
            return _SMALL_GATES | _ON_ANY_DEVICE
        names = frozenset(self.target.operation_names)
        if self.has_topology:
            return names | {"barrier"}
        if self.boxed:
            return names & _BOXABLE | {"rz", "sx"} | _ON_ANY_DEVICE
        return names & (_SMALL_GATES | (self.noise.keys if self.noise else frozenset())) | _ON_ANY_DEVICE

    def translated(self, bound: QuantumCircuit) -> QuantumCircuit:
        """Return a bound circuit in the device's own gates, translating it if the device has a translator."""
        return bound if self.translator is None else self.translator.translate(bound)

    def knows(self, operation: Any) -> bool:
        """Return whether an operation from outside Qiskit's library is the gate that the device knows by its name."""
        if operation.name in STANDARD:
            return not is_container(operation) and acts_like(operation, STANDARD[operation.name])
        if self.target is None or not self.has_topology or operation.name not in self.target:
            return False
        native = self.target.operation_from_name(operation.name)
        return isinstance(native, type) or type(native) is type(operation) or acts_like(operation, native)

    def runs(self, item: CircuitInstruction) -> bool:
        """Return whether this kind of gate may be sent. On a simulator that includes any whose label brings noise."""
        if item.name in CHANNELS:
            return item.name in self.channels
        if item.name in self.names:
            return True
        noise = None if self.has_topology or self.boxed else self.noise
        return noise is not None and item.label in noise.keys and noise.can_label(item)

    def first_unsupported(self, circuit: QuantumCircuit) -> str | None:
        """Describe the first instruction that the device cannot run as it stands, or return None."""
        refused = ((item, qubits) for item, qubits in located(circuit) if not self.supports(item, qubits))
        return next((f"'{item.name}' on qubits {qubits}" for item, qubits in refused), None)

    def supports(self, item: CircuitInstruction, qubits: Qubits) -> bool:
        """Return whether the device can run the instruction on these qubits."""
        if item.name == "barrier" or item.name in self.channels:
            return True
        if not self.runs(item):
            return False
        if self.target is not None and self.has_topology:
            return bool(self.target.instruction_supported(item.name, qubits))
        return self.coupling is None or len(qubits) != 2 or bool(self.coupling.graph.has_edge(*qubits))

    def inverse(self, item: CircuitInstruction, qubits: Qubits) -> list[CircuitInstruction]:
        """Return native instructions that undo ``item``, up to a phase, and bring its noise where a model has any.

        A model with noise on ``s`` may have none on ``sdg``. Such an inverse gets the gate's key as its label.
        """
        noise, key, parts = self.noise, noise_key(item), self._inverse(item)
        if noise is None or item.name in PASSIVE:
            return parts
        if item in parts or (not item.label and (not noise.acts(key, qubits) or self.has_noise(parts, item, qubits))):
            return parts
        candidates = [_inverse_of(item.operation)]
        if not item.is_parameterized() and hasattr(item.operation, "__array__"):
            candidates.append(UnitaryGate(item.operation.to_matrix().conj().T))
        for candidate in candidates:
            labelled = candidate.to_mutable()
            labelled.label = key
            if self.runs(part := CircuitInstruction(labelled, item.qubits)):
                return [part]
        return parts

    def has_noise(self, parts: list[CircuitInstruction], item: CircuitInstruction, qubits: Qubits) -> bool:
        """Return whether the noise model acts on one of ``parts`` as wide as ``item``, which is on ``qubits``."""
        number = dict(zip(item.qubits, qubits, strict=True))
        wide = (part for part in parts if len(part.qubits) == len(qubits))
        noise = self.noise
        return noise is not None and any(
            noise.acts(noise_key(p), tuple(map(number.__getitem__, p.qubits))) for p in wide
        )

    def _inverse(self, item: CircuitInstruction) -> list[CircuitInstruction]:
        """Return native instructions that undo ``item``. A delay or other passive instruction is simply repeated."""
        if item.name in PASSIVE:
            return [item]
        if item.name == "sx" and "rz" in self.names:
            turn = CircuitInstruction(RZGate(math.pi), item.qubits)
            return [turn, item, turn]
        if item.name == "rzz" and self.bounds_rzz:
            flip = self.on("x", item.qubits[0])
            return [*flip, item, *flip]
        inverse = _inverse_of(item.operation)
        if inverse.name == item.name and not inverse.params:
            return [item]
        if inverse.name in self.names:
            return [CircuitInstruction(inverse, item.qubits)]
        on_hardware = self.has_topology or "cx" not in self.names
        if len(item.qubits) == 2 and on_hardware and (frame := _inverting_frame(item)) is not None:
            before, after = (self._paulis(paulis, item.qubits) for paulis in frame)
            return [*before, item, *after]
        small = self._translate([inverse], len(item.qubits))
        return [part.replace(qubits=[item.qubits[small.find_bit(q).index] for q in part.qubits]) for part in small.data]

    def _paulis(self, paulis: str, qubits: Sequence[Qubit]) -> list[CircuitInstruction]:
        actions = {"I": "", "X": "x", "Z": "z", "Y": "zx"}
        return [item for p, q in zip(paulis, qubits, strict=True) for a in actions[p] for item in self.on(a, q)]

    def on(self, action: str, qubit: Qubit) -> list[CircuitInstruction]:
        """Return native gates that apply ``"x"`` or ``"z"``, or turn basis ``"X"``, ``"Y"`` or ``"Z"`` into Z."""
        if action not in self._translations:
            gates = {"x": [XGate()], "z": [RZGate(math.pi)], "X": [HGate()], "Y": [SdgGate(), HGate()], "Z": []}[action]
            if action == "Y" and "sx" in self.names:
                gates = [SXGate()]
            self._translations[action] = [item.operation for item in self._translate(gates, 1).data]
        return [CircuitInstruction(gate, [qubit]) for gate in self._translations[action]]

    def _translate(self, gates: Sequence[Gate], width: int) -> QuantumCircuit:
        circuit = QuantumCircuit(width)
        for gate in gates:
            circuit.append(gate, range(width))
        if all(gate.name in self.names for gate in gates):
            return circuit
        how = (
            {"target": self.translator.basis}
            if self.translator
            else {"basis_gates": sorted(self.names & STANDARD.keys())}
        )
        try:
            return transpile(circuit, optimization_level=1, **how)
        except TranspilerError as error:
            raise ValueError(
                f"The device's gates must be able to make {', '.join(gate.name for gate in gates)}, but no way was "
                f"found from {sorted(self.names - PASSIVE)}. Give its own gates a matrix or a definition."
            ) from error


def _inverse_of(operation: Any) -> Any:
    """Return the operation's inverse, from its matrix if that is all that is known of a provider's gate."""
    try:
        return operation.inverse()
    except CircuitError:
        if not is_parametrised(operation) and (matrix := matrix_of(operation)) is not None:
            return UnitaryGate(matrix.conj().T)
        raise ValueError(
            f"Folding needs the inverse of every gate, but '{operation.name}' has none. "
            "Pass the circuit in standard gates; it is put in the device's own here."
        ) from None


def _inverting_frame(item: CircuitInstruction) -> tuple[str, str] | None:
    """Return the Paulis before and after a gate that invert it, as Z on one qubit does for ``iswap``, or None."""
    matrix = None if item.is_parameterized() else matrix_of(item.operation)
    return None if matrix is None else pauli_frames(matrix, matrix.conj().T)
