"""Noise amplification: native circuits with the same operator and more gates."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from importlib.util import find_spec
from types import ModuleType

import numpy as np
from qiskit.circuit import Barrier, CircuitInstruction, QuantumCircuit

from ..errors import SurrogateWarning
from . import plain_folds
from .native import PASSIVE, VIRTUAL, NativeGates
from .noise_map import Qubits, located, noise_key
from .plain_folds import Step

Test = Callable[[CircuitInstruction], bool]


def fold(
    circuit: QuantumCircuit, factors: Sequence[float], method: str, gates: NativeGates, seed: int
) -> tuple[list[QuantumCircuit], np.ndarray]:
    """One circuit per factor, and the factors achieved.

    A factor is the ratio of two-qubit gate counts, or of noisy gate counts if there are none.
    """
    items, places = list(circuit.data), [qubits for _, qubits in located(circuit)]
    for item in items:
        if method == "global" and item.name in ("measure", "reset"):
            raise ValueError(
                f"Global folding needs a unitary circuit, but this one has a mid-circuit '{item.name}'. "
                "Remove it, or set options={'folding': {'method': 'local'}}."
            )
    if gates.single_trajectory and any(item.name == "reset" for item in items):
        warnings.warn(
            "Qiskit's statevector primitives draw the outcome of a reset once for all shots, so values scatter "
            "by far more than stds. Pass an AerSimulator as the mode.",
            SurrogateWarning,
            stacklevel=2,
        )

    def noisy(item: CircuitInstruction) -> bool:
        modelled = gates.noise is not None and noise_key(item) in gates.noise.keys
        return item.name not in PASSIVE and (item.name not in VIRTUAL or modelled)

    def entangles(item: CircuitInstruction) -> bool:
        return len(item.qubits) > 1 and item.name not in PASSIVE

    counted = entangles if any(map(entangles, items)) else noisy
    base = sum(map(counted, items))
    _warn_if_futile(items, places, base, counted is noisy, gates)
    if not base:
        return [circuit] * len(factors), np.ones(len(factors))

    inverse = cache(lambda index: gates.inverse(items[index], places[index]))
    _warn_if_inverses_lack_noise(items, places, inverse, gates)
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


def _warn_if_futile(
    items: list[CircuitInstruction], places: list[Qubits], base: int, single: bool, gates: NativeGates
) -> None:
    if not base:
        reason = "the circuit has no physical gates"
    elif gates.noise is not None and not _modelled(items, places, gates):
        reason = f"the noise model acts on {sorted(gates.noise.keys) or 'readout'} and on no gate of the circuit"
    elif single and gates.merges_single_qubit_gates:
        reason = "the circuit has only one-qubit gates, which Runtime merges"
    else:
        return
    message = f"Folding cannot amplify the noise: {reason}. Extrapolation will not change the values."
    warnings.warn(message, SurrogateWarning, stacklevel=2)


def _modelled(items: list[CircuitInstruction], places: list[Qubits], gates: NativeGates) -> list[int]:
    """The positions of the gates, and delays, that a simulator's noise model acts on."""
    noise = gates.noise
    if noise is None:
        return []
    foldable = (i for i, item in enumerate(items) if item.name == "delay" or item.name not in PASSIVE)
    return [i for i in foldable if noise.acts(noise_key(items[i]), places[i])]


def _warn_if_inverses_lack_noise(
    items: list[CircuitInstruction],
    places: list[Qubits],
    inverse: Callable[[int], list[CircuitInstruction]],
    gates: NativeGates,
) -> None:
    modelled = _modelled(items, places, gates)
    if keys := {noise_key(items[i]) for i in modelled if not gates.has_noise(inverse(i), items[i], places[i])}:
        warnings.warn(
            f"Folding amplifies the noise on {sorted(keys)} by less than the noise factors, because the model has "
            "none on the gates that undo them. Put noise on those too.",
            SurrogateWarning,
            stacklevel=2,
        )


@cache
def _folds() -> ModuleType:
    """Mitiq where it is installed. It does not support Python 3.13 and later."""
    if find_spec("mitiq") is None:
        return plain_folds
    from . import mitiq_folds

    return mitiq_folds


def _global(items: list[CircuitInstruction], counted: Test, factor: float) -> list[Step]:
    # One block per counted gate, so that a partial fold lands as near to the factor as it can.
    ends = [i + 1 for i, item in enumerate(items) if counted(item)][:-1] + [len(items)]
    if factor % 2 == 1:
        ends = ends[-1:]
    blocks = [range(start, end) for start, end in zip([0, *ends], ends, strict=False)]
    return [
        (index, inverted)
        for block, inverted in _folds().whole(len(blocks), factor)
        for index in (reversed(blocks[block]) if inverted else blocks[block])
    ]


def _local(items: list[CircuitInstruction], counted: Test, noisy: Test, factor: float, seed: int | None) -> list[Step]:
    main = [i for i, item in enumerate(items) if counted(item)]
    rest = [i for i, item in enumerate(items) if not counted(item) and (noisy(item) or item.name == "delay")]
    folds = defaultdict(list)
    for step in _in_place(main, factor, seed) + _in_place(rest, factor, seed):
        folds[step[0]].append(step)
    return [step for index in range(len(items)) for step in folds.get(index, [(index, False)])]


def _in_place(numbers: list[int], factor: float, seed: int | None) -> list[Step]:
    """Each gate folded in place. Extra folds go to random gates, or without a seed to evenly spaced ones."""
    if not numbers:
        return []
    if seed is not None:
        return _folds().at_random(numbers, factor, seed)
    whole, fraction = divmod((factor - 1) / 2, 1)
    extra = round(fraction * len(numbers))
    chosen = {numbers[int((i + 0.5) * len(numbers) / extra)] for i in range(extra)}
    rest = [number for number in numbers if number not in chosen]
    return _folds().each(rest, int(whole)) + _folds().each(sorted(chosen), int(whole) + 1)
