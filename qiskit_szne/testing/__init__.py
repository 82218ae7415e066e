"""Model devices, among them those of Liao et al., for your own studies."""

from .density import DensityMatrixSimulator
from .global_device import GlobalDepolarizingEstimator
from .local_device import LocalDepolarizingEstimator
from .noise import noisy_simulator

__all__ = ["DensityMatrixSimulator", "GlobalDepolarizingEstimator", "LocalDepolarizingEstimator", "noisy_simulator"]
