"""From single shots to the record of a run."""

from __future__ import annotations

import numpy as np

from .requests import Record, Request, Run

REGISTER = "szne"
"""The classical register that holds the outcomes."""


def summarise(
    request: Request, run: Run, outcomes: np.ndarray, counts: np.ndarray, flips: np.ndarray | None = None
) -> Record:
    """A run's record from its ``(outcomes, qubits)`` bits and how often each came.

    ``flips`` marks the qubits that a twirl flipped before they were read. The readout is corrected on the bits as
    they were read, so its asymmetry adds no scatter between twirls.
    """
    if request.output == "bits":
        return {"bits": np.repeat(outcomes, counts, axis=0)}
    group, shots = request.groups[run.group], counts.sum()
    signs = np.array([[1.0], [-1.0]])
    if request.signs is not None:
        signs = np.array([request.signs[request.layout[q]] for q in group.qubits]).T
    if flips is not None:
        signs = np.where(flips, -signs, signs)
    table = np.ones((len(counts), len(group.qubits) + 1))
    table[:, :-1] = np.where(outcomes, signs[1], signs[0])
    values = table[:, group.factors[:, 0]]
    for column in group.factors.T[1:]:
        values *= table[:, column]
    means = counts @ values / shots
    centred = (values - means) * np.sqrt(counts / (shots * max(shots - 1, 1)))[:, None]
    # Shots that all agree do not prove a variance of zero.
    variances = np.maximum(np.einsum("ut,ut->t", centred, centred), 1 / shots**2)
    record = {"means": means, "variances": variances}
    if request.output == "covariance":
        record["covariance"] = centred.T @ centred
        np.fill_diagonal(record["covariance"], variances)
    return record
