"""Runtime's ``EstimatorV2`` with this library's ZNE behind it, for programs that are to change only their import.

>>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
>>> from qiskit_szne.runtime import EstimatorV2
>>> estimator = EstimatorV2(mode=FakeManilaV2())
>>> estimator.options.default_shots = 1000
"""

from .estimator import EstimatorV2
from .options import EstimatorOptions

Estimator = EstimatorV2

__all__ = ["Estimator", "EstimatorOptions", "EstimatorV2"]
