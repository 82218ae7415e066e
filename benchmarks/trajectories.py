"""Shots of a noisy circuit too wide for its density matrix, each from a state vector with its own errors.

The steps are fused into channels on pairs of qubits. At each, a shot takes one Kraus operator with the chance that its
state gives it, so the shots are independent and exactly distributed, under relaxation too. Nearly all take the leading
operator, which one matrix product applies to all shots of a point.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from qiskit.quantum_info import pauli_basis

from qiskit_szne.circuits.angles import evaluate
from qiskit_szne.circuits.noise_map import Qubits
from qiskit_szne.testing.transfer import Program

_POINTS_AT_ONCE = 32
"""The channels of this many points are found together, which shares NumPy's overhead and takes little memory."""
_AMPLITUDES = 1 << 18
"""The shots that are evolved together hold at most this many amplitudes, so that they stay in the processor's cache."""
_SPARE_COLUMNS = 8
"""A batch of states grows by this many at a time, as each growth copies it."""
_JITTER = 1e-11
"""This is added to the diagonal of a Choi matrix, so that rounding errors leave it a Cholesky factor."""
_PAULIS = pauli_basis(2).to_matrix(array=True)
_TO_CHOI = np.einsum("aij,blk->abikjl", _PAULIS, _PAULIS).reshape(256, 256) / 4


def shots_of(program: Program, points: np.ndarray, shots: int, rng: np.random.Generator) -> np.ndarray:
    """The ``(points, shots, kept qubits)`` bits of a perfect readout. Every qubit must have a two-qubit gate."""
    found = []
    for start in range(0, len(points), _POINTS_AT_ONCE):
        pairs, channels = _fused(program, points[start : start + _POINTS_AT_ONCE])
        order = _along_the_gates(pairs)
        sizes = np.diff([*range(0, shots, max(_AMPLITUDES >> len(order), 1)), shots])
        for own in channels:
            operators = _kraus(own)
            batches = [_evolved(pairs, operators, order, program.kept, size, rng) for size in sizes]
            found.append(np.concatenate(batches))
    return np.array(found)


def _fused(program: Program, points: np.ndarray) -> tuple[list[Qubits], np.ndarray]:
    """The pairs, low qubit last, and their ``(points, pairs, 16, 16)`` transfer matrices with all steps taken in."""
    angles, idle = evaluate(program.angles, points), np.broadcast_to(np.eye(4), (len(points), 4, 4))
    waves = iter(np.stack([np.ones(angles.shape), np.cos(angles), np.sin(angles)]).T)
    pairs, channels, waiting, latest = list[Qubits](), [], dict[int, np.ndarray](), dict[int, int]()

    def waited(high: np.ndarray, low: np.ndarray) -> np.ndarray:
        return (high[:, :, None, :, None] * low[:, None, :, None, :]).reshape(-1, 16, 16)

    for qubits, matrices in program.steps:
        size = matrices.shape[-1]
        matrix = matrices if matrices.ndim == 2 else (next(waves) @ matrices.reshape(3, -1)).reshape(-1, size, size)
        if len(qubits) == 1:
            waiting[qubits[0]] = matrix @ waiting.get(qubits[0], idle)
            continue
        pair = qubits[::-1]
        matrix = matrix @ waited(*(waiting.pop(qubit, idle) for qubit in pair))
        if (place := latest.get(pair[0])) is not None and place == latest.get(pair[1]):
            channels[place] = (matrix if pair == pairs[place] else _swapped(matrix, 4)) @ channels[place]
        else:
            latest |= dict.fromkeys(pair, len(pairs))
            pairs.append(pair)
            channels.append(matrix)
    for qubit, matrix in waiting.items():
        place = latest[qubit]
        channels[place] = waited(*(matrix if each == qubit else idle for each in pairs[place])) @ channels[place]
    return pairs, np.stack(channels, axis=1)


def _swapped(matrices: np.ndarray, size: int) -> np.ndarray:
    """The matrices of a pair with its qubits exchanged, where each qubit has ``size`` rows."""
    return matrices.reshape(-1, *[size] * 4).transpose(0, 2, 1, 4, 3).reshape(matrices.shape)


def _along_the_gates(pairs: Sequence[Qubits]) -> list[int]:
    """The qubits in an order in which those of a chain lie next to their neighbours, so that no gate moves them."""
    qubits = sorted({qubit for pair in pairs for qubit in pair})
    near = {qubit: {each for pair in pairs if qubit in pair for each in pair} for qubit in qubits}
    order = [min(qubits, key=lambda qubit: len(near[qubit]))]
    while left := [qubit for qubit in qubits if qubit not in order]:
        order.append(max(left, key=near[order[-1]].__contains__))
    return order


def _kraus(channels: np.ndarray) -> np.ndarray:
    """The ``(channels, 17, 4, 4)`` Kraus operators, of which the first takes nearly all the weight that one can."""
    choi = (channels.reshape(-1, 256) @ _TO_CHOI.view(float)).view(complex).reshape(-1, 16, 16)
    guess = choi[np.arange(len(choi)), :, np.einsum("cii->ci", choi).real.argmax(axis=1), None]
    guess = choi @ guess
    leading = choi @ guess / np.sqrt((guess.conj().mT @ choi @ guess).real)
    others = np.linalg.cholesky(choi - leading @ leading.conj().mT + _JITTER * np.eye(16))
    return np.concatenate([leading, others], axis=2).mT.reshape(-1, 17, 4, 4).astype(np.complex64)


def _evolved(
    pairs: Sequence[Qubits],
    operators: np.ndarray,
    order: list[int],
    kept: Sequence[int],
    shots: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The ``(shots, kept)`` bits of one point.

    The chance to leave the leading operator has a bound that holds for any state, and only a shot whose draw falls
    under it is looked at. Until that first happens to a shot, it shares the last column of the states with the rest.
    """
    leading = operators[:, 0]
    bounds = abs(np.eye(4) - leading.conj().mT @ leading).sum(axis=2).max(axis=1)
    draws = rng.random((len(pairs), shots))
    firsts = np.vstack([draws < bounds[:, None], np.ones(shots, dtype=bool)]).argmax(axis=0)
    shot_of = np.argsort(firsts, kind="stable")
    draws, apart = draws[:, shot_of], np.bincount(firsts, minlength=len(pairs) + 1).cumsum()
    states = np.eye(2 ** len(order), 1, dtype=np.complex64)
    for step, (pair, own) in enumerate(zip(pairs, operators, strict=True)):
        if states.shape[1] < min(apart[step] + 1, shots):
            states = states.take(np.arange(min(apart[step] + _SPARE_COLUMNS, shots)), axis=1, mode="clip")
        high, low = map(order.index, pair)
        if abs(high - low) > 1:
            moved = [*pair, *(qubit for qubit in order if qubit not in pair)]
            states = states.reshape(*[2] * len(order), -1).transpose(*map(order.index, moved), -1)
            states, order, high, low = states.reshape(2 ** len(order), -1), moved, 0, 1
        own, above = own if high < low else _swapped(own, 2), 2 ** min(high, low)
        before, states = states, (own[0] @ states.reshape(above, 4, -1)).reshape(states.shape)
        for column in np.flatnonzero(draws[step] < bounds[step]):
            states[:, column] = _branch(own, before[:, column].reshape(above, 4, -1), draws[step, column])
    edges = (abs(states) ** 2).cumsum(axis=0, dtype=float).take(np.arange(shots), axis=1, mode="clip")
    outcomes = np.empty(shots, dtype=int)
    outcomes[shot_of] = (edges < rng.random(shots) * edges[-1]).sum(axis=0)
    return outcomes[:, None] >> np.array([order[::-1].index(qubit) for qubit in kept]) & 1


def _branch(operators: np.ndarray, state: np.ndarray, draw: float) -> np.ndarray:
    """The flat state after the operator that ``draw`` picks. The leading one takes the highest draws."""
    rows = state.transpose(1, 0, 2).reshape(4, -1)
    weights = np.einsum("kij,kij->k", operators @ (rows @ rows.conj().T), operators.conj()).real
    edges = weights[::-1].cumsum(dtype=float)
    picked = -1 - np.searchsorted(edges, draw * edges[-1])
    after = operators[picked] / np.sqrt(weights[picked]) @ rows
    return after.reshape(4, len(state), -1).transpose(1, 0, 2).ravel()
