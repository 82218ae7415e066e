"""Noise amplification: native circuits with the same operator and more gates."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from qiskit.circuit import Barrier, CircuitInstruction, QuantumCircuit

from ..errors import SurrogateWarning
from .native import PASSIVE, VIRTUAL, NativeGates

Test = Callable[[CircuitInstruction], bool]


def fold(
    circuit: QuantumCircuit, factors: Sequence[float], method: str, gates: NativeGates, seed: int
) -> tuple[list[QuantumCircuit], np.ndarray]:
    """One circuit per factor, and the factors achieved.

    A factor is the ratio of two-qubit gate counts, or of noisy gate counts if there are none.
    """
    items = list(circuit.data)
    for item in items:
        if method == "global" and item.name in ("measure", "reset"):
            raise ValueError(
                f"Global folding needs a unitary circuit, but this one has a mid-circuit '{item.name}'. "
                "Remove it, or set options={'folding': {'method': 'local'}}."
            )

    def noisy(item: CircuitInstruction) -> bool:
        return item.name not in PASSIVE and (item.name not in VIRTUAL or item.name in (gates.noisy or ()))

    def entangles(item: CircuitInstruction) -> bool:
        return len(item.qubits) > 1 and item.name not in PASSIVE

    counted = entangles if any(map(entangles, items)) else noisy
    base = sum(map(counted, items))
    _warn_if_futile(items, base, counted is noisy, gates)
    if not base:
        return [circuit] * len(factors), np.ones(len(factors))

    inverse = cache(lambda index: gates.inverse(items[index]))
    circuits, achieved = [], []
    for factor in factors:
        if method == "global":
            steps = _global(items, counted, factor)
        else:
            steps = _local(items, counted, noisy, factor, seed if method == "random" else None)
        folded = circuit.copy_empty_like()
        for index, inverted in steps:
            for item in inverse(index) if inverted else [items[index]]:
                folded._append(item)
                # The fence keeps any later optimisation from cancelling the folds.
                if len(steps) > len(items) and counted(item):
                    folded._append(CircuitInstruction(Barrier(len(item.qubits)), item.qubits))
        circuits.append(folded)
        achieved.append(sum(map(counted, folded.data)) / base)
    if np.any(np.diff(achieved) <= 0):
        raise ValueError(
            f"noise_factors must stay distinct after folding, but with {base} foldable gate(s) "
            f"{tuple(factors)} become {tuple(achieved)}. Use odd whole factors such as (1, 3, 5)."
        )
    return circuits, np.array(achieved)


def _warn_if_futile(items: list[CircuitInstruction], base: int, single: bool, gates: NativeGates) -> None:
    if not base:
        reason = "the circuit has no physical gates"
    elif gates.noisy is not None and not gates.noisy & ({item.name for item in items} - PASSIVE):
        reason = f"the noise model acts on {sorted(gates.noisy)} and on no gate of the circuit"
    elif single and gates.merges_single_qubit_gates:
        reason = "the circuit has only one-qubit gates, which Runtime merges"
    else:
        return
    message = f"Folding cannot amplify the noise: {reason}. Extrapolation will not change the values."
    warnings.warn(message, SurrogateWarning, stacklevel=2)


def _global(items: list[CircuitInstruction], counted: Test, factor: float) -> list[tuple[int, bool]]:
    from .skeleton import global_steps

    # One block per counted gate, so that a partial fold lands as near to the factor as it can.
    ends = [i + 1 for i, item in enumerate(items) if counted(item)][:-1] + [len(items)]
    if factor % 2 == 1:
        ends = ends[-1:]
    blocks = [range(start, end) for start, end in zip([0, *ends], ends, strict=False)]
    return [
        (index, inverted)
        for block, inverted in global_steps(len(blocks), factor)
        for index in (reversed(blocks[block]) if inverted else blocks[block])
    ]


def _local(
    items: list[CircuitInstruction], counted: Test, noisy: Test, factor: float, seed: int | None
) -> list[tuple[int, bool]]:
    from .skeleton import local_steps

    main = [i for i, item in enumerate(items) if counted(item)]
    rest = [i for i, item in enumerate(items) if not counted(item) and (noisy(item) or item.name == "delay")]
    folds = defaultdict(list)
    for step in local_steps(main, factor, seed) + local_steps(rest, factor, seed):
        folds[step[0]].append(step)
    return [step for index in range(len(items)) for step in folds.get(index, [(index, False)])]
