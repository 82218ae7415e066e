"""Cutting a request into jobs, and joining the results of a circuit that was run in pieces."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..devices.base import Device, Record, Request, Run
from ..options import DEFAULT_SHOTS_PER_JOB
from .ledger import Cost

_SIMULATOR_CHUNK = 64
"""The fewest circuits in a training job of a simulator, so that they outweigh its start-up."""
_SIMULATOR_CHUNKS = 16
"""The most jobs that a round is cut into for an executor: about a workstation's cores."""
_MAX_RUNS_PER_JOB = 4096
"""Bounds the memory of a job's bound circuits."""
_MAX_PIECES = 100_000
"""The bookkeeping of more would itself fill the memory."""


@dataclass(frozen=True)
class JobShape:
    """How runs of some number of shots are packed: each as ``pieces`` of ``shots``, ``capacity`` to a job."""

    pieces: int
    shots: int
    capacity: int


def job_shape(
    device: Device, limit: int, runs: int, levels: int, shots: int, reference_shots: int, spread: bool, copies: int
) -> JobShape:
    """The packing under which all noise levels of a point fit in one job, so that drift hits them alike."""

    def cost(count: int, each: int) -> int:
        return device.job_cost(count, each, reference_shots, spread)[0]

    pieces, each, capacity = (
        copies,
        math.ceil(shots / copies),
        min(device.runs_per_job or _MAX_RUNS_PER_JOB, _MAX_RUNS_PER_JOB),
    )
    if shots and (device.limits(shots) or limit != DEFAULT_SHOTS_PER_JOB):
        if cost(levels, 1) > limit:
            raise ValueError(
                f"max_shots_per_job must hold one run of every noise factor, {cost(levels, 1):,} shots on "
                f"this device, got {limit:,}. Raise it."
            )
        pieces = math.ceil(levels * shots / limit / copies) * copies
        if pieces > _MAX_PIECES:
            raise ValueError(
                f"A circuit may be spread over {_MAX_PIECES:,} jobs at most, but {shots:,} shots would take "
                f"{pieces:,}. Ask for a coarser precision, or raise max_shots_per_job."
            )
        while cost(levels, each := math.ceil(shots / pieces)) > limit:
            pieces += copies * max(1, int(pieces / copies * 1.02) - pieces // copies)
        capacity = min(capacity, (limit - cost(0, each)) // (cost(1, each) - cost(0, each)))
    if spread and device.reseedable:
        capacity = min(capacity, max(_SIMULATOR_CHUNK, math.ceil(runs * pieces / _SIMULATOR_CHUNKS)))
    return JobShape(pieces, each, capacity - capacity % levels or capacity)


def estimate_cost(
    device: Device, limit: int, runs: int, levels: int, shots: int, reference_shots: int, spread: bool, copies: int
) -> Cost:
    """What ``runs`` circuits, in sets of ``levels``, would take."""
    shape = job_shape(device, limit, runs, levels, shots, reference_shots, spread, copies)
    whole, rest = divmod(runs * shape.pieces, shape.capacity)
    total = Cost()
    for count, times in ((shape.capacity, whole), (rest, int(rest > 0))):
        total = total.plus(Cost(*device.job_cost(count, shape.shots, reference_shots, spread), 1), times)
    return total


def _size_of(request: Request) -> tuple[int, int, int, int, bool, int]:
    levels = max(map(len, level_sets(request.runs)))
    return len(request.runs), levels, request.shots, request.reference_shots, request.spread, request.copies


def request_cost(device: Device, limit: int, request: Request) -> Cost:
    return estimate_cost(device, limit, *_size_of(request))


@dataclass(frozen=True)
class Pieces:
    """A request whose runs are cut into equal pieces that fit in a job. Piece i is of run ``origin[i]``."""

    request: Request
    origin: list[int]
    capacity: int

    @classmethod
    def of(cls, device: Device, limit: int, request: Request) -> Pieces:
        shape = job_shape(device, limit, *_size_of(request))
        order = [(i, copy) for stretch in level_sets(request.runs) for copy in range(shape.pieces) for i in stretch]
        runs = [request.runs[i]._replace(copy=copy) if copy else request.runs[i] for i, copy in order]
        return cls(replace(request, runs=runs, shots=shape.shots), [i for i, _ in order], shape.capacity)

    def joined(self, records: Mapping[int, Record]) -> list[Record]:
        """A record for each of the original runs, from those of the pieces."""
        pieces: dict[int, list[Record]] = {}
        for i, source in enumerate(self.origin):
            pieces.setdefault(source, []).append(records[i])
        return [join(pieces[source], self.request.twirled) for source in range(len(pieces))]


def level_sets(runs: Sequence[Run]) -> list[range]:
    """The stretches of runs that differ by noise level only."""
    starts = [
        i
        for i, run in enumerate(runs)
        if not i or run.template <= runs[i - 1].template or run.group != runs[i - 1].group
    ]
    return [range(start, end) for start, end in zip(starts, [*starts[1:], len(runs)], strict=False)]


def pack(runs: Sequence[Run], missing: Sequence[int], capacity: int, one_pub: bool) -> list[list[int]]:
    """The ``missing`` runs as jobs, cut between sets of noise levels where possible."""
    if one_pub:
        pubs: dict[tuple[int, int], list[int]] = {}
        for i in missing:
            pubs.setdefault(runs[i][:2], []).append(i)
        return [pub[i : i + capacity] for pub in pubs.values() for i in range(0, len(pub), capacity)]
    jobs: list[list[int]] = []
    for stretch in level_sets([runs[i] for i in missing]):
        for start in range(stretch.start, stretch.stop, capacity):
            members = missing[start : min(start + capacity, stretch.stop)]
            if not jobs or len(jobs[-1]) + len(members) > capacity:
                jobs.append([])
            jobs[-1] += members
    return jobs


def join(pieces: Sequence[Record], twirled: bool) -> Record:
    """One record from those of equal, independent pieces. Twirls differ by more than their shot noise."""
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
