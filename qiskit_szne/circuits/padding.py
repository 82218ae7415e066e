"""The delays with which a scheduler fills idle time, as opposed to those that make a circuit wait.

Runtime twirls whole layers, and a delay cannot stand inside one. So padding would run before each layer instead of
beside it. It is left out, and the qubits idle for as long as the layers take.
"""

from __future__ import annotations

import math
from collections import defaultdict
from itertools import groupby

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import Target

from ..errors import warn
from .noise_map import located
from .timeline import seconds_of


def without_padding(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    """Return the circuit without the delays that last no longer than what runs beside them, and warn if it had any."""
    if "delay" not in circuit.count_ops() or not (padding := _padding(circuit, target)):
        return circuit
    warn(
        f"The circuit is scheduled, but Runtime's twirling sets the timing of each layer anew. So {len(padding)} "
        "delay(s) that only fill idle time were left out, and any decoupling pulses between them have no effect. "
        "Pass the circuit unscheduled, and for decoupling set {'runtime': {'dynamical_decoupling': {'enable': True}}}."
    )
    result = circuit.copy_empty_like()
    for index, item in enumerate(circuit.data):
        if index not in padding:
            result._append(item)
    return result


def _padding(circuit: QuantumCircuit, target: Target) -> set[int]:
    """Return the indices of the delays whose time is taken up by gates, or by shorter delays that are kept."""
    clock, used = defaultdict[int, float](float), set[int]()
    spans: list[tuple[float, float]] = []
    for item, qubits in located(circuit):
        start = max(clock[qubit] for qubit in qubits)
        spans.append((start, start + seconds_of(item, qubits, target)))
        clock.update(dict.fromkeys(qubits, spans[-1][1]))
        used.update(() if item.name in ("delay", "barrier") else qubits)

    # Time is cut into slots at every start and end. A scheduler may leave gaps as long as the device's alignment.
    edges, slots = np.unique(np.round(spans, 13), return_inverse=True)
    free, slots = np.diff(edges), slots.reshape(-1, 2)
    slack = math.lcm(target.pulse_alignment, target.acquire_alignment) * (target.dt or 0.0)
    delays, spectators = [], set()
    for index, (item, qubits) in enumerate(located(circuit)):
        if item.name != "delay":
            free[slice(*slots[index])] = 0
        elif qubits[0] in used:
            delays.append((round(spans[index][1] - spans[index][0], 13), index))
        else:
            spectators.add(index)

    padding = set()
    for _, equally_long in groupby(sorted(delays), key=lambda pair: pair[0]):
        idle = {index: free[slice(*slots[index])].sum() for _, index in equally_long}
        for index, seconds in idle.items():
            if seconds <= min(slack, (spans[index][1] - spans[index][0]) / 2):
                padding.add(index)
            else:
                free[slice(*slots[index])] = 0
    return padding and padding | spectators
