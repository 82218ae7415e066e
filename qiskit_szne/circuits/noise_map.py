"""Where a simulator's noise model acts. Aer finds a gate's noise by its label or, if it has none, by its name."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from qiskit.circuit import CircuitInstruction, QuantumCircuit

Qubits = tuple[int, ...]

STATE_SETTERS = frozenset({"set_statevector", "set_density_matrix", "set_stabilizer", "set_matrix_product_state"})
CHANNELS = STATE_SETTERS | {"quantum_channel", "kraus", "superop"}
"""Only Aer runs these instructions. They are part of what the circuit is meant to do, so they are never amplified."""


def noise_key(item: CircuitInstruction) -> str:
    return str(item.name if item.name == "barrier" else item.label or item.name)


def located(circuit: QuantumCircuit) -> Iterator[tuple[CircuitInstruction, Qubits]]:
    """Iterate over the instructions, each with the indices of its qubits."""
    index = {qubit: i for i, qubit in enumerate(circuit.qubits)}
    return ((item, tuple(index[qubit] for qubit in item.qubits)) for item in circuit.data)


@dataclass(frozen=True)
class NoiseMap:
    """The keys (gate labels or names) under which a noise model has errors.

    Attributes:
        everywhere: The keys whose errors act on any qubits.
        local: The other keys, each with the qubits that its errors act on.
        simulated: The operations that the simulator can run, in the model's basis or not.
    """

    everywhere: frozenset[str]
    local: Mapping[str, frozenset[Qubits]]
    simulated: frozenset[str]

    @cached_property
    def keys(self) -> frozenset[str]:
        return self.everywhere.union(self.local)

    def acts(self, key: str, qubits: Qubits) -> bool:
        return key in self.everywhere or qubits in self.local.get(key, ())

    def can_label(self, item: CircuitInstruction) -> bool:
        """Return whether the simulator can run the instruction as one gate, under any label."""
        return item.name in self.simulated and (item.is_standard_gate() or item.name == "unitary")

    def first_gap(self, circuit: QuantumCircuit) -> tuple[str, Qubits] | None:
        """Return the key and qubits of the first gate on a pair that the model seems to omit by mistake, or None.

        A model with noise on a single pair may well mean the rest to be free of it, but not that pair reversed.
        """
        for item, qubits in located(circuit):
            key = noise_key(item)
            if len(qubits) > 1 and key in self.local and not self.acts(key, qubits):
                pairs = {frozenset(pair) for pair in self.local[key]}
                if len(pairs) > 1 or frozenset(qubits) in pairs:
                    return key, qubits
        return None
