"""The reduction of single shots to the record of a run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..paulis import Group
from .requests import Record, Request, Slice

REGISTER = "szne"
"""This is the name of the classical register that holds the outcomes."""
_BATCH_ENTRIES = 1 << 16
"""About this many values (terms times outcomes) are computed together, so that they stay in the processor's cache."""


class Outcomes(NamedTuple):
    """A run's ``(outcomes, qubits)`` bits, and how often each outcome occurred.

    ``flips`` marks the qubits that a twirl flipped before they were read.
    """

    bits: np.ndarray
    times: np.ndarray
    flips: np.ndarray | None = None


def summarise(part: Slice, found: Sequence[Outcomes]) -> list[Record]:
    """Return each run's record. Runs of one basis are computed together, as a search has thousands with few shots."""
    request, by_group, records = part.request, defaultdict(list), dict[int, Record]()
    if request.output == "bits":
        return [{"bits": np.repeat(each.bits, each.times, axis=0)} for each in found]
    for i, run in enumerate(part.runs):
        by_group[run.group].append(i)
    for index, members in by_group.items():
        group = request.groups[index]
        size = max(_BATCH_ENTRIES // (len(group.factors) * max(len(found[i].times) for i in members) or 1), 1)
        for batch in (members[start : start + size] for start in range(0, len(members), size)):
            records |= zip(batch, _moments(request, group, [found[i] for i in batch]), strict=True)
    return [records[i] for i in range(len(found))]


def _moments(request: Request, group: Group, found: list[Outcomes]) -> list[Record]:
    """Return each run's moments. Readout is corrected on the bits as read, so its asymmetry adds no twirl scatter."""
    sizes, times = np.array([len(each.times) for each in found]), np.concatenate([each.times for each in found])
    starts, signs = sizes.cumsum() - sizes, np.array([[1.0], [-1.0]])
    if request.signs is not None:
        signs = np.array([request.signs[request.layout[q]] for q in group.qubits]).T
    table = np.ones((len(times), len(group.qubits) + 1))
    table[:, :-1] = np.where(np.concatenate([each.bits for each in found]), signs[1], signs[0])
    if found[0].flips is not None:
        table[:, :-1] *= np.where(np.array([each.flips for each in found]), -1, 1).repeat(sizes, axis=0)
    values = table[:, group.factors[:, 0]]
    for column in group.factors.T[1:]:
        values *= table[:, column]
    shots = np.add.reduceat(times, starts).astype(float)
    means = np.add.reduceat(values * times[:, None], starts) / shots[:, None]
    weights = times / (shots * np.maximum(shots - 1, 1)).repeat(sizes)
    centred = (values - means.repeat(sizes, axis=0)) * np.sqrt(weights)[:, None]
    # Shots that all agree do not prove a variance of zero.
    variances = np.maximum(np.add.reduceat(centred**2, starts), 1 / shots[:, None] ** 2)
    records = [{"means": mean, "variances": variance} for mean, variance in zip(means, variances, strict=True)]
    for record, start, size in zip(records, starts, sizes, strict=True) if request.output == "covariance" else ():
        record["covariance"] = (own := centred[start : start + size]).T @ own
        np.fill_diagonal(record["covariance"], record["variances"])
    return records
