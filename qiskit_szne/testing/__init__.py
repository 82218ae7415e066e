"""The noise models of Liao et al., for your own studies."""

from .global_device import GlobalDepolarizingEstimator
from .noise import noisy_simulator

__all__ = ["GlobalDepolarizingEstimator", "noisy_simulator"]
