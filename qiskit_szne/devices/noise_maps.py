"""The noise of each layer of gates, for probabilistic error amplification. Importing this module imports Runtime."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import BoxOp, CircuitInstruction, QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap
from samplomatic import Twirl

from ..circuits.boxing import Layer
from ..circuits.expansion import STANDARD
from ..circuits.gate_layers import LayerKey, layer_key
from ..circuits.noise_map import Qubits, located
from ..seeding import digest
from .requests import Record

_LETTERS = "IZXY"


class NoiseMaps:
    """Noise maps, keyed by their layer's gates. As in Runtime, a map's qubits are its box's, in ascending order."""

    def __init__(self, pairs: Iterable[tuple[CircuitInstruction, PauliLindbladMap]] = ()) -> None:
        self._maps: dict[LayerKey, dict[Qubits, PauliLindbladMap]] = defaultdict(dict)
        for instruction, noise in pairs:
            self.add(layer_of(instruction), noise)

    def add(self, layer: Layer, noise: PauliLindbladMap) -> None:
        self._maps[layer.key][layer.qubits] = noise

    def of(self, layer: Layer) -> PauliLindbladMap | None:
        """Return the noise map on the layer's qubits, or None. One with other idle qubits serves if none is better."""
        if not (found := self._maps.get(layer.key)):
            return None
        own = set(layer.qubits)
        qubits = min(found, key=lambda qubits: (len(own.difference(qubits)), len(qubits)))
        if qubits == layer.qubits:
            return found[qubits]
        place, terms = {qubit: i for i, qubit in enumerate(layer.qubits)}, []
        for letters, indices, rate in found[qubits].to_sparse_list():
            if kept := [(p, place[qubits[i]]) for p, i in zip(letters, indices, strict=True) if qubits[i] in own]:
                terms.append(("".join(letter for letter, _ in kept), [i for _, i in kept], rate))
        return PauliLindbladMap.from_sparse_list(terms, len(own))

    @property
    def hash(self) -> str:
        rows = [(sorted(key), q, m.to_sparse_list()) for key, maps in self._maps.items() for q, m in maps.items()]
        return digest(sorted(rows))


def layer_of(instruction: CircuitInstruction) -> Layer:
    """Return the layer of a box in a circuit on the device's qubits. Only a qubit's ``_index`` tells its number."""
    numbers = [qubit._index for qubit in instruction.qubits]
    gates = ((item.name, tuple(numbers[q] for q in qubits)) for item, qubits in located(instruction.operation.body))
    return Layer(layer_key(gate for gate in gates if len(gate[1]) > 1 and gate[0] != "barrier"), tuple(sorted(numbers)))


def to_learn(layer: Layer, width: int) -> QuantumCircuit:
    """Return a circuit that holds only the layer's box, as Runtime's noise learner takes it."""
    circuit = QuantumCircuit(width)
    body = QuantumCircuit([circuit.qubits[q] for q in layer.qubits])
    for name, qubits in sorted(layer.key):
        body.append(STANDARD[name], [circuit.qubits[q] for q in qubits])
    circuit.append(BoxOp(body, annotations=[Twirl()]), body.qubits)
    return circuit


def to_record(noise: PauliLindbladMap) -> Record:
    """Return a noise map as a record. A fitted rate just below zero cannot be injected, so it is set to zero."""
    paulis = np.zeros((len(noise), noise.num_qubits), dtype=np.uint8)
    for row, (letters, indices, _) in zip(paulis, noise.to_sparse_list(), strict=True):
        row[indices] = list(map(_LETTERS.index, letters))
    return {"paulis": paulis, "rates": np.maximum(noise.rates, 0)}


def from_record(record: Record) -> PauliLindbladMap:
    paulis = record["paulis"]
    terms = [
        ("".join(_LETTERS[letter] for letter in row[row > 0]), np.flatnonzero(row).tolist(), float(rate))
        for row, rate in zip(paulis, record["rates"], strict=True)
    ]
    return PauliLindbladMap.from_sparse_list(terms, paulis.shape[1])


def check_pairs(pairs: Sequence[Any]) -> None:
    for pair in pairs:
        instruction, noise = pair if isinstance(pair, Sequence) and len(pair) == 2 else (None, None)
        if getattr(instruction, "name", None) != "box" or not isinstance(noise, PauliLindbladMap):
            raise TypeError(
                f"pea.noise_maps must hold (layer, PauliLindbladMap) pairs, got {pair!r}. "
                "Take the layers from Runtime's EstimatorV2(backend, {'twirling': {'enable_gates': True}})"
                ".find_unique_layers(pubs), and zip them with their maps."
            )
        qubits = pair[0].qubits
        if len(qubits) != noise.num_qubits or any(qubit._index is None for qubit in qubits):
            raise ValueError(
                f"A noise map must act on the device's qubits of its layer, but a layer on {len(qubits)} has a map on "
                f"{noise.num_qubits}. Find the layers in the transpiled circuit, and pair them in the same order."
            )
        if not np.all((noise.rates >= 0) & np.isfinite(noise.rates)):
            raise ValueError(
                f"The rates of a noise map must be finite and not negative, got {noise.rates.min():g}. "
                "Pass the noise itself, not its inverse."
            )
