"""Choosing the gates of a partial fold by whole layers, so that depth grows as the gate count does."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from .noise_map import Qubits

_GOLDEN = (5**0.5 - 1) / 2
"""Layers are picked in steps of the golden ratio, the number that is furthest from every simple fraction."""


def layers_of(numbers: Sequence[int], places: Sequence[Qubits]) -> list[list[int]]:
    """Sort the gates ``numbers`` into layers, each as early as it can be. ``places`` has every gate's qubits."""
    depth: dict[int, int] = defaultdict(int)
    layers: dict[int, list[int]] = defaultdict(list)
    for number in numbers:
        layer = max(depth[qubit] for qubit in places[number])
        layers[layer].append(number)
        depth.update(dict.fromkeys(places[number], layer + 1))
    return [layers[layer] for layer in range(len(layers))]


def evenly(layers: list[list[int]], places: Sequence[Qubits]) -> list[int]:
    """Return all gates, layer by layer, ordered so that any stretch is spread over time and over kinds of layer.

    Golden-ratio steps never lock on to a circuit's period, as every n-th layer would.
    """
    kinds: dict[frozenset[Qubits], list[int]] = defaultdict(list)
    for index, layer in enumerate(layers):
        kinds[frozenset(places[number] for number in layer)].append(index)
    turn = np.zeros(len(layers))
    for kind, members in enumerate(kinds.values()):
        ranks = np.argsort(np.argsort((np.arange(len(members)) * _GOLDEN + 0.5 + kind * 2**0.5) % 1))
        turn[members] = (ranks + (0.5 + kind * _GOLDEN) % 1) / len(members)
    return [number for index in np.argsort(turn, kind="stable") for number in layers[index]]


def folds_at(factor: float, place: int, turn: float) -> int:
    """Return the folds of a lone gate, which average to ``factor`` over its ``place`` and over turns from 0 to 1."""
    return math.floor((factor - 1) / 2 + (place * _GOLDEN + turn) % 1)


def blocks_by_layer(main: Sequence[int], places: Sequence[Qubits]) -> list[list[int]]:
    """Return one block for each of the ``main`` gates, layer by layer, with the other gates that lead up to it.

    The gates of any number of last blocks, put in the circuit's order, form a tail of the circuit.
    """
    order = [number for layer in layers_of(main, places) for number in layer]
    rank = {number: i for i, number in enumerate(order)}
    blocks: list[list[int]] = [[] for _ in order]
    following: dict[int, int] = defaultdict(lambda: len(order) - 1)
    for number in reversed(range(len(places))):
        block = rank[number] if number in rank else min(following[qubit] for qubit in places[number])
        if number in rank:
            following.update(dict.fromkeys(places[number], block))
        blocks[block].append(number)
    return [block[::-1] for block in blocks]
