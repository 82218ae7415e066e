"""Zero-noise extrapolation for far fewer shots: a drop-in Qiskit estimator with classical surrogates.

Every example in the docstrings continues from the one below. Without noise, XX has the value sin θ on this circuit.

>>> import numpy as np
>>> from qiskit.circuit import Parameter, QuantumCircuit
>>> from qiskit_szne import SurrogateEstimator
>>> from qiskit_szne.testing import noisy_simulator
>>> circuit = QuantumCircuit(2)
>>> _ = circuit.ry(Parameter("θ"), 0), circuit.cx(0, 1)
>>> backend = noisy_simulator(depolarizing=(0, 0.01))
>>> estimator = SurrogateEstimator(backend, {"seed": 1})
"""

from typing import Any

from .errors import NoDeviceError, ShotLimitError, StorageError, SurrogateWarning
from .estimator import SurrogateEstimator
from .execution.descriptions import read_samples
from .options import SurrogateOptions

__version__ = "0.4.0"

# SurrogateGradient is public too. It is left out so that `import *` works without its optional extra.
__all__ = [
    "NoDeviceError",
    "ShotLimitError",
    "StorageError",
    "SurrogateEstimator",
    "SurrogateOptions",
    "SurrogateWarning",
    "read_samples",
]


def __getattr__(name: str) -> Any:
    if name == "SurrogateGradient":
        from .gradient import SurrogateGradient

        return SurrogateGradient
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
