"""Noise amplification: native circuits with the same operator and more gates."""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib.util import find_spec
from itertools import chain, groupby
from types import ModuleType

import numpy as np
from qiskit.circuit import Barrier, CircuitInstruction, QuantumCircuit, Qubit

from . import plain_folds
from .gate_layers import gate_layers
from .native_gates import PASSIVE, VIRTUAL, NativeGates
from .noise_map import CHANNELS, Qubits, noise_key
from .partial_folds import blocks_by_layer, evenly, layers_of
from .plain_folds import Step
from .tape import Levels, Located, Tape

Test = Callable[[CircuitInstruction], bool]


def fold(
    circuit: QuantumCircuit | Tape,
    factors: Sequence[float],
    method: str,
    gates: NativeGates,
    seed: int,
    *,
    by_layers: bool = True,
    turn: float = 0.0,
) -> tuple[Levels, np.ndarray]:
    """Return one folded circuit per factor, and the factors achieved.

    A factor is the ratio of two-qubit gate counts, or of noisy gate counts if there are none.

    Args:
        by_layers: Whether a partial fold takes whole layers. Files of 0.1.0 hold data for folds that did not.
        turn: A shift from 0 to 1 that moves a local partial fold to other layers. Over that range gates share evenly.
    """
    tape = Tape.of(circuit)
    if method == "global" and (name := first_irreversible(tape)):
        raise ValueError(
            f"Global folding needs a unitary circuit, but this one has a mid-circuit '{name}'. "
            "Leave folding.method out, or set it to 'local'."
        )

    counted = entangles if any(entangles(item) for item, _ in tape.distinct) else partial(_is_noisy, gates=gates)
    main, places = tape.where(counted), [qubits for _, qubits in tape]
    if not (base := len(main)):
        return Levels([tape] * len(factors)), np.ones(len(factors))
    distinct = list[Located]()

    @cache
    def written(number: int, inverted: bool, fenced: bool) -> range:
        """Return the places in ``distinct`` of a step's instructions. A barrier keeps the folds from cancelling."""
        (source, qubits), first = tape.distinct[number], len(distinct)
        index = dict(zip(source.qubits, qubits, strict=True))
        for item in _native_inverse(source, qubits, gates) if inverted else [source]:
            fence = [CircuitInstruction(_fence(len(item.qubits)), item.qubits)] if fenced and counted(item) else []
            distinct.extend((each, tuple(index[qubit] for qubit in item.qubits)) for each in (item, *fence))
        return range(first, len(distinct))

    tapes, achieved, folder, layered = [], [], _folder(gates), places if by_layers else None
    others = [] if method == "global" else _others(tape, counted, gates)
    for factor in factors:
        if method == "global":
            steps = _global(folder, main, len(tape), factor, layered)
        else:
            in_place = partial(_in_place, folder, factor, seed if method == "random" else None, layered, turn)
            steps = _local(main, others, len(tape), in_place)
        fenced = len(steps) > len(tape)
        order = [*chain.from_iterable(written(tape.order[index], inverted, fenced) for index, inverted in steps)]
        tapes.append(Tape.of_some(tape.frame, distinct, order))
        achieved.append(len(tapes[-1].where(counted)) / base)
    if np.any(np.diff(achieved) <= 0):
        raise ValueError(
            f"noise_factors must stay distinct after folding, but with {base} foldable gate(s) "
            f"{tuple(factors)} become {tuple(achieved)}. Use odd whole factors such as (1, 3, 5)."
        )
    return Levels(tapes), np.array(achieved)


def folded_basis_change(
    gates: NativeGates, letter: str, qubit: Qubit, index: int, folds: int
) -> list[CircuitInstruction]:
    """Return the gates that turn basis ``letter`` into Z on the device's qubit ``index``, each folded in place.

    No calibration holds their noise, so it has to grow with the noise factor as the circuit's does.
    """
    items = []
    for item in gates.on(letter, qubit):
        again = [*gates.inverse(item, (index,)), item] if folds and _is_noisy(item, gates) else []
        items += [item, *again * folds]
    return items


@cache
def _fence(width: int) -> Barrier:
    return Barrier(width)


def _native_inverse(item: CircuitInstruction, qubits: Qubits, gates: NativeGates) -> list[CircuitInstruction]:
    """Return the instructions that undo ``item``, and raise unless the device has them on those qubits."""
    parts, number = gates.inverse(item, qubits), dict(zip(item.qubits, qubits, strict=True))
    for part in parts if gates.has_topology else ():
        if not gates.supports(part, own := tuple(map(number.__getitem__, part.qubits))):
            raise ValueError(
                f"Folded circuits must be native to the device, but one needs '{part.name}' on qubits {own}. "
                "Transpile the circuit to gates whose inverses the device has."
            )
    return parts


def first_irreversible(tape: Tape) -> str | None:
    """Return the name of an instruction that has no inverse, which only local folding can pass over, or None."""
    return min((CHANNELS | {"measure", "reset"}).intersection(tape.names), default=None)


def needs_local_folds(tape: Tape, gates: NativeGates) -> bool:
    """Return whether global folding would amplify the noise of a waiting qubit by more than the factor.

    Runtime leaves a qubit in its ground state until its first layer. In a global fold the qubit waits there again, but
    now twirled, so it takes gates and relaxes. A local fold repeats each layer just as it is.
    """
    if gates.layer_twirling not in ("active", "active-accum"):
        return False
    layers = [{qubit for step in each.gates for qubit in step.qubits} for each in gate_layers(tape)[0] if each.gates]
    return any(not qubits <= layers[0] for qubits in layers)


def entangles(item: CircuitInstruction) -> bool:
    return len(item.qubits) > 1 and item.name not in PASSIVE


def _is_noisy(item: CircuitInstruction, gates: NativeGates) -> bool:
    modelled = gates.noise is not None and noise_key(item) in gates.noise.keys
    return item.name not in PASSIVE and (item.name not in VIRTUAL or modelled)


def _folder(gates: NativeGates) -> ModuleType:
    """Return the module that folds: :mod:`.mitiq_folds`, or its equivalent :mod:`.plain_folds`.

    Mitiq does not support Python 3.13, and its import takes seconds that Runtime may bill.
    """
    if sys.modules.get("mitiq") is None and (gates.twirls is not None or find_spec("mitiq") is None):
        return plain_folds
    from . import mitiq_folds

    return mitiq_folds


def _global(folder: ModuleType, main: list[int], size: int, factor: float, places: list[Qubits] | None) -> list[Step]:
    # Each counted gate has its own block, so that a partial fold lands as near to the factor as it can.
    ends = [i + 1 for i in main[:-1] if factor % 2 != 1] + [size]
    blocks: Sequence[Sequence[int]] = [range(start, end) for start, end in zip([0, *ends], ends, strict=False)]
    if places is not None and len(blocks) > 1 and not _in_layer_order(main, places):
        blocks = blocks_by_layer(main, places)
    steps: list[Step] = []
    for inverted, stretch in groupby(folder.whole(len(blocks), factor), key=lambda step: step[1]):
        indices = sorted((index for block, _ in stretch for index in blocks[block]), reverse=inverted)
        steps += [(index, inverted) for index in indices]
    return steps


def _in_layer_order(numbers: list[int], places: list[Qubits]) -> bool:
    return [number for layer in layers_of(numbers, places) for number in layer] == numbers


def _others(tape: Tape, counted: Test, gates: NativeGates) -> list[int]:
    """Return the indices of what is folded in place beside the counted gates: other noisy gates, and delays.

    In Runtime's twirling a barrier across part of the circuit holds its qubits back by a layer, so it is a delay too.
    """
    entangled = {qubit for item, _ in tape.distinct if entangles(item) for qubit in item.qubits}

    def waits(item: CircuitInstruction) -> bool:
        holds_back = item.name == "barrier" and gates.layer_twirling and not entangled <= set(item.qubits)
        return item.name == "delay" or bool(holds_back)

    return tape.where(lambda item: not counted(item) and (_is_noisy(item, gates) or waits(item)))


def _local(main: list[int], others: list[int], size: int, in_place: Callable[[list[int]], list[Step]]) -> list[Step]:
    folds = defaultdict(list)
    for step in in_place(main) + in_place(others):
        folds[step[0]].append(step)
    return [step for index in range(size) for step in folds.get(index, [(index, False)])]


def _in_place(
    folder: ModuleType, factor: float, seed: int | None, places: list[Qubits] | None, turn: float, numbers: list[int]
) -> list[Step]:
    """Fold each gate in place. Extra folds go to random layers, or without a seed to evenly spread ones."""
    if not numbers:
        return []
    whole, fraction = divmod((factor - 1) / 2, 1)
    extra, size = round(fraction * len(numbers)), len(numbers)
    if places is None:
        if seed is not None:
            return folder.at_random(numbers, factor, seed)
        chosen = {numbers[int((i + 0.5) * size / extra)] for i in range(extra)}
    else:
        layers = layers_of(numbers, places)
        order = evenly(layers, places)
        if seed is not None:
            order = [number for i in np.random.default_rng(seed).permutation(len(layers)) for number in layers[i]]
        chosen = set((2 * order)[round(turn * size) :][:extra])
    rest = [number for number in numbers if number not in chosen]
    return folder.each(rest, int(whole)) + folder.each(sorted(chosen), int(whole) + 1)
