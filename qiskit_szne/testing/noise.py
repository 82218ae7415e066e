"""An Aer simulator with local gate and readout noise."""

from __future__ import annotations

from functools import lru_cache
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
    """Return an Aer simulator with noise after every gate. Defaults, and ``True``, give the values of Liao et al.

    Args:
        depolarizing: The rate on each qubit of a one-qubit and of a two-qubit gate.
        thermal: ``(T1, T2)`` in the unit in which those gates take 15 and 20; the paper's are 100,000 and
            30,000. One percent of the equilibrium population is excited.
        coherent: ``(low, high)``. Each one-qubit rotation turns further by an angle drawn uniformly from
            this range in every shot; the paper's is -0.01π to 0.02π. Equal ends give a constant offset.
        readout: The probability of misreading a qubit.
        options: Further options for ``AerSimulator``, such as ``method``.

    Returns:
        The ``AerSimulator``.

    Raises:
        TypeError: If ``depolarizing``, ``thermal`` or ``coherent`` is a single number, or has more than two.
        NoiseError: If Aer finds a rate or a time unphysical.

    Example:
        >>> noisy_simulator(thermal=True, readout=0.01).options.noise_model.is_ideal()
        False
    """
    model = NoiseModel(basis_gates=[*_ONE_QUBIT, *_TWO_QUBIT])
    times = _pair("thermal", thermal, (100_000.0, 30_000.0)) if thermal else ()
    turns = _pair("coherent", coherent, (-0.01 * np.pi, 0.02 * np.pi)) if coherent else ()
    for name, error in _gate_errors(_pair("depolarizing", depolarizing, (0.001, 0.005)), times, turns).items():
        model.add_all_qubit_quantum_error(error, name)
    if readout:
        model.add_all_qubit_readout_error(ReadoutError([[1 - readout, readout], [readout, 1 - readout]]))
    return AerSimulator(noise_model=model, **options)


def _pair(name: str, value: Any, usual: tuple[float, float]) -> tuple[float, ...]:
    """Return the two numbers of the argument ``name``. True stands for the ``usual`` ones."""
    if value is not True and np.shape(value) != (2,):
        raise TypeError(f"{name} must be a pair of numbers, got {value!r}. Write it like {usual}.")
    return usual if value is True else tuple(value)


@lru_cache(maxsize=64)
def _gate_errors(
    depolarizing: tuple[float, ...], times: tuple[float, ...], turns: tuple[float, ...]
) -> dict[str, QuantumError]:
    """Return the error of each gate by name. Errors are slow to build and never change, so simulators share them."""
    single, double = (depolarizing_error(rate, 1) for rate in depolarizing)
    if times:
        single = single.compose(thermal_relaxation_error(*times, 15, 0.01))
        double = double.compose(thermal_relaxation_error(*times, 20, 0.01))
    errors = {}
    for name in _ONE_QUBIT:
        error = _over_rotation(name, *turns).compose(single) if turns and name in _ROTATIONS else single
        errors[name] = _merged(error) if times or error is not single else error
    pair = double.tensor(double)
    return errors | dict.fromkeys(_TWO_QUBIT, _merged(pair) if times else pair)


def _over_rotation(name: str, low: float, high: float) -> QuantumError:
    """Return the channel averaged over the offset: a rotation by its mean, and dephasing about the same axis."""
    flip = (1 - np.sinc((high - low) / (2 * np.pi))) / 2
    turns = [_ROTATIONS[name]((low + high) / 2 + extra).to_matrix() for extra in (0, np.pi)]
    return kraus_error([np.sqrt(1 - flip) * turns[0], np.sqrt(flip) * turns[1]])


def _merged(error: QuantumError) -> QuantumError:
    """Return the error as one Kraus channel, since Aer would expand a product of mixtures for every job."""
    from qiskit.quantum_info import Kraus

    return kraus_error(Kraus(error.to_quantumchannel()).data)
