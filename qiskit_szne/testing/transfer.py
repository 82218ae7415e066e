"""A noisy circuit's state at many points at once, by Pauli transfer matrices.

Aer builds its noise anew for each job and each circuit, which on a few qubits takes far longer than the simulation.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from qiskit.circuit import ParameterExpression, QuantumCircuit
from qiskit.quantum_info import PTM, Pauli

from ..cache import Cache
from ..circuits.angles import affine, evaluate
from ..circuits.expansion import STANDARD
from ..circuits.noise_map import Qubits, located, noise_key
from ..circuits.rotations import AXES
from ..devices.gate_errors import transfer_matrix
from ..surrogates.features import Angle

_MOST_QUBITS = 9
"""Transfer matrices are used for up to this many active qubits. With more, the simulation outweighs Aer's overhead."""
_BATCH_ENTRIES = 1 << 16
"""The states evolved together hold about this many numbers, so that they stay in the processor's cache."""
PAULIS = np.array([Pauli(letter).to_matrix().ravel() / 2 for letter in "IXYZ"]).T
"""This matrix maps a qubit's four Pauli coefficients to the entries of its density matrix."""
_IDLE = np.eye(4)
_ZERO = np.array([[1.0], [0.0], [0.0], [1.0]])

ErrorOf = Callable[[str, Qubits], Any]


@dataclass(frozen=True)
class Program:
    """A noisy circuit as a sequence of Pauli transfer matrices.

    Each step holds its qubits and one matrix, or three that go with 1 and the cosine and sine of the next angle.
    """

    steps: list[tuple[Qubits, np.ndarray]]
    angles: list[Angle | ParameterExpression]
    kept: Sequence[int]

    @classmethod
    def of(
        cls, circuit: QuantumCircuit, kept: Sequence[int], error_of: ErrorOf, known: Cache[np.ndarray]
    ) -> Program | None:
        """Compile ``circuit`` for the state of the qubits ``kept``, or return None if that cannot be done.

        It needs standard gates on one or two qubits, parameters only in Pauli rotations, and few enough active qubits.
        """
        steps, angles = [], []
        for item, qubits in located(circuit):
            if item.name == "barrier":
                continue
            turns = item.is_parameterized()
            standard = item.is_standard_gate() and item.name in STANDARD
            if not standard or len(qubits) not in (1, 2) or (turns and item.name not in AXES):
                return None
            if turns:
                angles.append(affine(item.params[0]) or item.params[0])
            key = item.name, noise_key(item), qubits, None if turns else tuple(map(float, item.params))
            steps.append(
                (qubits, known.get(key, partial(_matrices, item.name, key[-1], error_of(noise_key(item), qubits))))
            )
        active = {*kept, *(qubit for qubits, _ in steps for qubit in qubits)}
        return cls(steps, angles, kept) if len(active) <= _MOST_QUBITS else None

    def states(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the Pauli coefficients at each point, flat, with the first of ``kept`` as the last axis."""
        active = {*self.kept, *(qubit for qubits, _ in self.steps for qubit in qubits)}
        size = max(_BATCH_ENTRIES >> 2 * len(active), 1)
        for start in range(0, len(points), size):
            yield from self._evolved(evaluate(self.angles, points[start : start + size]))

    def _evolved(self, angles: np.ndarray) -> np.ndarray:
        """Return the flat state for each row of ``angles``.

        One-qubit steps wait, and join the next two-qubit step. A qubit enters the state when it is first needed.
        """
        state, count = _State(len(angles)), len(angles)
        waves = iter(np.stack([np.ones(angles.shape), np.cos(angles), np.sin(angles)]).T)
        waiting: dict[int, np.ndarray] = {}

        def taken(qubit: int) -> np.ndarray:
            return waiting.pop(qubit, _IDLE if qubit in state.order else _ZERO)

        for qubits, matrices in self.steps:
            size = matrices.shape[-1]
            matrix = matrices if matrices.ndim == 2 else (next(waves) @ matrices.reshape(3, -1)).reshape(-1, size, size)
            if len(qubits) == 1:
                waiting[qubits[0]] = matrix @ taken(qubits[0])
            else:
                both = taken(qubits[1])[..., :, None, :, None] * taken(qubits[0])[..., None, :, None, :]
                state.apply(matrix @ both.reshape(*both.shape[:-4], 16, -1), qubits[::-1])
        for qubit in [each for each in state.order if each not in self.kept]:
            state.values = state.values.take(0, axis=1 + state.order.index(qubit))
            state.order.remove(qubit)
        for qubit in [*state.order[::-1], *(each for each in self.kept if each not in state.order)]:
            state.apply(taken(qubit), (qubit,))  # last axis first, which takes no copy
        return state.values.transpose(0, *(1 + state.order.index(q) for q in self.kept[::-1])).reshape(count, -1)


def in_paulis(matrix: np.ndarray) -> np.ndarray:
    """Return a density matrix as Pauli coefficients, in the form that :meth:`Program.states` yields."""
    width = len(matrix).bit_length() - 1
    values = matrix.reshape([2] * 2 * width).transpose(np.arange(2 * width).reshape(2, -1).T.ravel())
    for _ in range(width):
        values = 2 * PAULIS.conj().T @ values.reshape(-1, 4).T
    return values.real.ravel()


class _State:
    """A batch of states. ``values`` has an axis of points, then one of Pauli coefficients per qubit of ``order``."""

    def __init__(self, points: int) -> None:
        self.values: Any = np.ones(points)
        self.order: list[int] = []

    def apply(self, matrix: np.ndarray, qubits: Qubits) -> None:
        """Apply ``matrix`` and move ``qubits`` to the front. Qubits new to the state have no columns in the matrix."""
        old = [qubit for qubit in qubits if qubit in self.order]
        rest = [qubit for qubit in self.order if qubit not in qubits]
        moved = self.values.transpose(0, *(1 + self.order.index(qubit) for qubit in old + rest))
        self.order = [*qubits, *rest]
        self.values = (matrix @ moved.reshape(len(moved), 4 ** len(old), -1)).reshape(-1, *[4] * len(self.order))


def gate_matrices(name: str, params: Sequence[float] | None) -> np.ndarray:
    """Return a standard gate's Pauli transfer matrix or, without ``params``, a rotation's three for 1, cos and sin."""
    if params is not None:
        return PTM(STANDARD[name].base_class(*params)).data.real
    zero, quarter, half = (gate_matrices(name, [angle]) for angle in (0, np.pi / 2, np.pi))
    return np.array([(zero + half) / 2, (zero - half) / 2, quarter - (zero + half) / 2])


def _matrices(name: str, params: Sequence[float] | None, error: Any) -> np.ndarray:
    ideal = gate_matrices(name, params)
    return ideal if error is None else transfer_matrix(error) @ ideal
