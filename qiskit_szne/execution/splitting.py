"""Cutting a request into jobs, and joining the results of a circuit that was run in pieces."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..devices.base import Device
from ..devices.requests import Record, Request, Run
from ..devices.timing import JOB_OVERHEAD
from ..options import DEFAULT_SHOTS_PER_JOB
from ..shots.scatter import TwirlScatter

_SIMULATOR_CHUNK = 64
"""A part of a simulator's training round has at least this many circuits, so that they outweigh its start-up."""
_SIMULATOR_CHUNKS = 16
"""A round is cut into at most this many parts for an executor, which is about a workstation's number of cores."""
_MAX_RUNS_PER_JOB = 4096
"""A job holds at most this many runs, which bounds the memory of its bound circuits, or of its PUBs."""
_MAX_TWIRLS_PER_JOB = 1 << 18
"""Where the service binds the circuits, a job holds at most this many twirls, to bound the memory of their results."""
_MAX_PIECES = 100_000
"""A run is cut into at most this many pieces, because the bookkeeping of more would itself fill the memory."""
_UNSEEN_FLIPS = 2
"""A term's variance allows for this many unseen flips, so two deviations cover the error even if few shots differ."""


class Size(NamedTuple):
    """The size of some work: ``runs`` circuits in sets of ``levels``, whose gates average ``duration`` seconds.

    ``overhead`` is the factor by which their mitigation multiplies the shots that the device prices them at.
    """

    runs: int
    levels: int
    shots: int
    reference_shots: int
    training: bool
    copies: int
    duration: float
    overhead: float = 1.0

    @classmethod
    def of(cls, request: Request) -> Size:
        runs, levels = request.runs, max(map(len, level_sets(request.runs)))
        shots = request.shots, request.reference_shots
        return cls(len(runs), levels, *shots, request.training, request.copies, request.duration(runs))


@dataclass(frozen=True)
class JobShape:
    """How runs of some number of shots are packed: each as ``pieces`` of ``shots``, ``capacity`` to a job."""

    pieces: int
    shots: int
    capacity: int


def chunk_size(runs: int) -> int:
    """Return the size of the parts in which an executor's workers share a round of ``runs`` circuits."""
    return max(_SIMULATOR_CHUNK, math.ceil(runs / _SIMULATOR_CHUNKS))


def most_shots_per_job(device: Device, limit: int, shots: int, duration: float) -> float:
    """Return a job's most shots under the user's ``limit`` and the device's time limit, for circuits of this size."""
    if not shots or not (device.limits(shots) or limit != DEFAULT_SHOTS_PER_JOB):
        return math.inf
    timing = device.timing
    return min(limit, timing.shots_in(max(timing.longest_job - JOB_OVERHEAD, timing.longest_job / 2), duration))


def job_shape(device: Device, limit: int, size: Size) -> JobShape:
    """Return the packing under which all noise levels of a point fit in one job, so that drift hits them alike."""

    def cost(count: int, each: int) -> int:
        return device.job_cost(count, each, size.reference_shots, size.training)[0]

    levels, copies = size.levels, max(size.copies, 1)
    shots = device.shots_per_copy(size.shots, size.copies) * copies
    pieces = copies * math.ceil(shots / copies / (device.shots_per_circuit or math.inf) or 1)
    capacity = _MAX_RUNS_PER_JOB if device.gates.twirls is None else _MAX_TWIRLS_PER_JOB
    capacity = min(device.runs_per_job or capacity, capacity)
    if (most := most_shots_per_job(device, limit, shots, size.duration)) < math.inf:
        if cost(levels, 1) > limit:
            raise ValueError(
                f"max_shots_per_job must hold one run of every noise factor, {cost(levels, 1):,} shots on "
                f"this device, got {limit:,}. Raise it."
            )
        most = max(int(most), cost(levels, 1))
        pieces = max(pieces, math.ceil(levels * size.shots / most / copies) * copies)
        if pieces > _MAX_PIECES:
            raise ValueError(
                f"A circuit may be spread over {_MAX_PIECES:,} jobs at most, but {size.shots:,} shots would take "
                f"{pieces:,}. Ask for a coarser precision, or raise max_shots_per_job."
            )
        while cost(levels, each := math.ceil(shots / pieces)) > most:
            pieces += copies * max(1, int(pieces / copies * 1.02) - pieces // copies)
        most = max(
            int(most_shots_per_job(device, limit, shots, size.duration + device.loading(each))), cost(levels, each)
        )
        capacity = min(capacity, (most - cost(0, each)) // (cost(1, each) - cost(0, each)))
    if size.training and device.reseedable and not device.runs_in_parts:
        capacity = min(capacity, chunk_size(size.runs * pieces))
    return JobShape(pieces, math.ceil(shots / pieces), capacity - capacity % levels or capacity)


@dataclass(frozen=True)
class Pieces:
    """A request whose runs are cut into equal pieces that fit in a job. Piece i is of run ``origin[i]``."""

    request: Request
    origin: list[int]
    capacity: int

    @classmethod
    def of(cls, device: Device, limit: int, request: Request) -> Pieces:
        if request.output == "noise":  # a fit cannot be made in pieces
            capacity = int(most_shots_per_job(device, limit, request.shots, 0) // request.shots)
            return cls(request, list(range(len(request.runs))), max(capacity, 1))
        shape = job_shape(device, limit, Size.of(request))
        order = [(i, copy) for stretch in level_sets(request.runs) for copy in range(shape.pieces) for i in stretch]
        runs = [request.runs[i]._replace(copy=copy) if copy else request.runs[i] for i, copy in order]
        return cls(replace(request, runs=runs, shots=shape.shots), [i for i, _ in order], shape.capacity)

    def joined(self, records: Mapping[int, Record]) -> list[Record]:
        """Return a record for each of the original runs, joined from those of its pieces."""
        pieces: dict[int, list[Record]] = {}
        for i, source in enumerate(self.origin):
            pieces.setdefault(source, []).append(records[i])
        return [self._joined(pieces[source]) for source in range(len(pieces))]

    def _joined(self, pieces: list[Record]) -> Record:
        record = join(pieces, self.request.twirled)
        if len(pieces) == 1 or not self.request.twirled or "means" not in record:
            return record
        return record | {"scatter": np.array(TwirlScatter.of(pieces, self.request.shots))}


def level_sets(runs: Sequence[Run]) -> list[range]:
    """Return the ranges of consecutive runs that differ by noise level only."""
    starts = [
        i
        for i, run in enumerate(runs)
        if not i or run.template <= runs[i - 1].template or run.group != runs[i - 1].group
    ]
    return [range(start, end) for start, end in zip(starts, [*starts[1:], len(runs)], strict=False)]


def join(pieces: Sequence[Record], twirled: bool) -> Record:
    """Join the records of equal, independent pieces into one. Twirls may differ by more than their shot noise."""
    count = len(pieces)
    if count == 1:
        return pieces[0]
    if "bits" in pieces[0]:
        return {"bits": np.concatenate([piece["bits"] for piece in pieces])}
    record = {
        name: sum(piece[name] for piece in pieces) / count ** (1 + (name in ("variances", "covariance")))
        for name in pieces[0]
    }
    centred = (np.array([piece["means"] for piece in pieces]) - record["means"]) / math.sqrt(count * (count - 1))
    between = (centred**2).sum(axis=0)
    if twirled and between.sum() > record["variances"].sum():
        record["variances"] = np.maximum(between, record["variances"])
        if "covariance" in record:
            record["covariance"] = centred.T @ centred
            np.fill_diagonal(record["covariance"], record["variances"])
    return record


def join_units(units: Sequence[Record], shots: int, twirled: bool) -> Record:
    """Join records as :func:`join` does, for circuits of few ``shots``, whose variance floors would add up too high."""
    floor = (1 + 1e-9) / shots**2
    record = dict(
        join([unit | {"variances": unit["variances"] * (unit["variances"] > floor)} for unit in units], twirled)
    )
    unseen = 4 * _UNSEEN_FLIPS * np.clip(record["means"] ** 2, 1 / 8, 1) / (shots * len(units)) ** 2
    record["variances"] = record["variances"] + unseen
    if "covariance" in record:
        record["covariance"] = record["covariance"].copy()
        np.fill_diagonal(record["covariance"], record["variances"])
    return record
