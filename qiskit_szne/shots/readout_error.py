"""How the uncertainty of the readout calibration reaches an observable, to first order.

The calibration is common to all noise levels and all terms, so its error does not average out.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from ..paulis import Term, support


@lru_cache(maxsize=256)
def _incidence(terms: tuple[Term, ...], qubits: int) -> sparse.csr_array:
    """Return which qubits each term reads. Rows that name no calibration have no qubits."""
    cells = np.array([(row, q) for row, term in enumerate(terms) for q in support(term) if qubits], int).reshape(-1, 2)
    return sparse.csr_array((np.ones(len(cells)), tuple(cells.T)), (len(terms), qubits))


def scale_errors(terms: tuple[Term, ...], readout: np.ndarray) -> sparse.csr_array:
    """Return the ``(terms, qubits)`` relative error of each term from one deviation of each qubit's scale."""
    errors = sparse.csr_array(_incidence(terms, readout.shape[1]) * np.sqrt(readout[0]))
    errors.eliminate_zeros()
    return errors


def offset_errors(terms: tuple[Term, ...], readout: np.ndarray) -> np.ndarray:
    """Return each term's error from the readout offsets. Each multiplies the rest of the term, taken at its bound."""
    return np.sqrt(_incidence(terms, readout.shape[1]) @ readout[1])


def offset_variance(terms: tuple[Term, ...], weights: Any, readout: np.ndarray) -> Any:
    """Return the variance that the readout offsets give sums whose terms have these ``weights``."""
    return weights**2 @ offset_errors(terms, readout) ** 2


def readout_variance(terms: tuple[Term, ...], shares: Any, weights: Any, readout: np.ndarray) -> np.ndarray | float:
    """Return the ``(points,)`` variance of sums whose terms have ``weights`` and add ``(points, terms)`` shares.

    Both may be sparse, and each row of the shares may have weights of its own.
    """
    if not readout.any():
        return 0.0
    by_qubit = shares @ _incidence(terms, readout.shape[1])
    return by_qubit**2 @ readout[0] + offset_variance(terms, weights, readout)
