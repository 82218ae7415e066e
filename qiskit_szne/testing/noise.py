"""Local noise on Aer."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit.circuit.library import RXGate, RYGate, RZGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    QuantumError,
    ReadoutError,
    depolarizing_error,
    kraus_error,
    thermal_relaxation_error,
)

_ROTATIONS = {"rx": RXGate, "ry": RYGate, "rz": RZGate}
_ONE_QUBIT = ("h", "x", "sx", *_ROTATIONS)
_TWO_QUBIT = ("cx", "cz", "rxx", "ryy", "rzz")


def noisy_simulator(
    *,
    depolarizing: tuple[float, float] = (0.001, 0.005),
    thermal: bool | tuple[float, float] = False,
    coherent: bool | tuple[float, float] = False,
    readout: float = 0.0,
    **options: Any,
) -> AerSimulator:
    """An Aer simulator with noise after every gate. Defaults, and ``True``, give the paper's values.

    Args:
        depolarizing: The rate on each qubit of a one-qubit and of a two-qubit gate.
        thermal: ``(T1, T2)`` in the unit in which those gates take 15 and 20; the paper's are 100,000 and
            30,000. One percent of the equilibrium population is excited.
        coherent: ``(low, high)``. Each one-qubit rotation turns further by an angle drawn uniformly from
            this range in every shot; the paper's is -0.01π to 0.02π. Equal ends give a constant offset.
        readout: The probability of misreading a qubit.
        options: For ``AerSimulator``, such as ``method``.
    """
    single, double = (depolarizing_error(rate, 1) for rate in depolarizing)
    if thermal:
        t1, t2 = (100_000.0, 30_000.0) if thermal is True else thermal
        single = single.compose(thermal_relaxation_error(t1, t2, 15, 0.01))
        double = double.compose(thermal_relaxation_error(t1, t2, 20, 0.01))
    model = NoiseModel(basis_gates=[*_ONE_QUBIT, *_TWO_QUBIT])
    for name in _ONE_QUBIT:
        error = single
        if coherent and name in _ROTATIONS:
            low, high = (-0.01 * np.pi, 0.02 * np.pi) if coherent is True else coherent
            error = _over_rotation(name, low, high).compose(single)
        model.add_all_qubit_quantum_error(_merged(error) if thermal or error is not single else error, name)
    pair = double.tensor(double)
    model.add_all_qubit_quantum_error(_merged(pair) if thermal else pair, _TWO_QUBIT)
    if readout:
        model.add_all_qubit_readout_error(ReadoutError([[1 - readout, readout], [readout, 1 - readout]]))
    return AerSimulator(noise_model=model, **options)


def _over_rotation(name: str, low: float, high: float) -> QuantumError:
    """The average over the offset: a turn by its mean, and dephasing about the same axis."""
    flip = (1 - np.sinc((high - low) / (2 * np.pi))) / 2
    turns = [_ROTATIONS[name]((low + high) / 2 + extra).to_matrix() for extra in (0, np.pi)]
    return kraus_error([np.sqrt(1 - flip) * turns[0], np.sqrt(flip) * turns[1]])


def _merged(error: QuantumError) -> QuantumError:
    """One Kraus channel in place of a product of mixtures, which Aer would expand for every job."""
    from qiskit.quantum_info import Kraus

    return kraus_error(Kraus(error.to_quantumchannel()).data)
