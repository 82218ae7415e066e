"""Zero-noise extrapolation for far fewer shots: a drop-in Qiskit estimator with classical surrogates."""

from typing import Any

from .errors import NoDeviceError, ShotLimitError, StorageError, SurrogateWarning
from .estimator import SurrogateEstimator
from .execution.descriptions import read_samples
from .options import SurrogateOptions

__version__ = "0.3.0.dev0"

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
