"""Putting the runs of a round, of any families and shots, into as few jobs as the device's limits allow."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Generic, NamedTuple, TypeVar

from ..devices.base import Device
from ..devices.requests import Request, Slice
from ..devices.timing import JOB_OVERHEAD, PARAMETER_SET
from .ledger import Cost, total_of
from .splitting import Pieces, Size, job_shape, level_sets, most_shots_per_job

K = TypeVar("K")

MAX_UPLOAD = 30_000_000
"""A job uploads this many bytes at most. IBM's limit is unstated; this is well under the 50 MB that users quote."""
_MOST_GATES = 4_000_000
"""A job of several requests holds at most this many gates if circuits are bound here, which is a few hundred MB."""
LEAST_UNIT = 32
"""A repeated circuit takes at least this many shots. With fewer, hardware spends longer loading it than running it."""
SPARE_CIRCUITS = 256
"""A simulator's job may always add this many repeated circuits, and a billed job as many as load in the time of a
further job. Beyond these, a job may triple its circuits."""
_MOST_UNEQUAL = 100
"""A job's largest item has at most this many times the circuits of its smallest. The Executor's shot loop holds that
many of its circuits at once, and even 100 of 100,000 instructions a qubit fit within the limit of 26.8 million."""
_MOST_DIVISIONS = 16
"""The search for a common unit of shots divides the smallest number of shots into at most this many parts."""


class Share(NamedTuple, Generic[K]):
    """Some runs of a request, which may be given from ``least`` to ``most`` shots each to fit in with others."""

    owner: K
    request: Request
    members: list[int]
    least: float
    most: float


def slice_of(request: Request, members: Sequence[int], unit: int, repeats: int = 1) -> Slice:
    """Return a slice that holds each of the runs ``members`` as ``repeats`` circuits of ``unit`` shots."""
    runs = [request.runs[i] for i in members for _ in range(repeats)]
    return Slice(request if unit == request.shots else replace(request, shots=unit), runs)


def costs_of(job: Sequence[Slice], device: Device) -> list[Cost]:
    """Return the cost of each slice. The job's own overhead falls to the last, because calibrations come first."""
    costs, first = [], job[0].request
    for part in job:
        shots, circuits = device.slice_cost(part)
        costs.append(Cost(shots, circuits, 0, device.seconds(shots, first.shots, part.request.duration(part.runs))))
    shots, circuits = device.job_cost(0, first.shots, first.reference_shots, first.training)
    costs[-1] = costs[-1].plus(Cost(shots, circuits, 1, device.seconds(shots, first.shots, jobs=1)))
    return costs


def _repeats(shots: int, least: float, most: float, unit: int) -> int:
    """Return how many units make up ``shots``, rounded up or else down into the range, or 0 if neither is in it."""
    if unit == shots:
        return 1
    return next((n for n in (-(-shots // unit), shots // unit) if least <= n * unit <= most), 0) if unit else 0


@dataclass(frozen=True)
class Load:
    """What a job holds, as far as its limits and its price go. It runs all circuits with ``unit`` shots.

    Attributes:
        kinds: Maps ``(shots, least shots, most shots)`` to the ``(count, gates, seconds)`` of all runs that ask for
            those shots and accept that range.
        items: Each kind with each of the sizes, in runs, that its items have.
    """

    unit: int
    reference_shots: int
    training: bool
    kinds: dict[tuple[int, float, float], tuple[float, ...]]
    upload: float = 0
    items: frozenset[tuple[tuple[int, float, float], int]] = frozenset()

    @property
    def _totals(self) -> list[float]:
        """The runs, gates and seconds, with every run repeated to make up its shots."""
        return [sum(_repeats(*kind, self.unit) * sums[i] for kind, sums in self.kinds.items()) for i in range(3)]

    def cost(self, device: Device) -> Cost:
        runs, _, seconds = self._totals
        shots, circuits = device.job_cost(int(runs), self.unit, self.reference_shots, self.training)
        return Cost(shots, circuits, 1, device.seconds(shots, self.unit, seconds / runs, 1))

    def joined(self, other: Load, device: Device, limit: int) -> Load | None:
        """Return both as one load, or None if one job cannot hold them."""
        kinds = dict(self.kinds)
        for kind, sums in other.kinds.items():
            kinds[kind] = tuple(a + b for a, b in zip(kinds.get(kind, (0, 0, 0)), sums, strict=True))
        if self.upload + other.upload > MAX_UPLOAD or (unit := _common_unit(list(kinds))) is None:
            return None
        both = replace(self, unit=unit, kinds=kinds, upload=self.upload + other.upload, items=self.items | other.items)
        if not _are_alike([size * _repeats(*kind, unit) for kind, size in both.items]):
            return None
        runs, gates, seconds = both._totals
        spare = JOB_OVERHEAD / PARAMETER_SET if device.bills_jobs else SPARE_CIRCUITS
        most = min(device.runs_per_job or math.inf, 3 * sum(sums[0] for sums in kinds.values()) + spare)
        most_shots = most_shots_per_job(device, limit, unit, seconds / runs + device.loading(unit))
        fits = runs <= most and both.cost(device).shots <= most_shots
        return both if fits and not (device.binds_circuits and gates > _MOST_GATES) else None


@dataclass
class Job(Generic[K]):
    """A load and the shares that make it up, which a dry run leaves out. ``owner`` is that of the latest share."""

    load: Load
    owner: K
    shares: list[Share[K]] = field(default_factory=list)

    @classmethod
    def of(cls, share: Share[K], device: Device) -> Job[K]:
        request, runs = part = slice_of(share.request, share.members, share.request.shots)
        sums = len(runs), sum(len(request.tapes[r.template]) for r in runs), request.duration(runs) * len(runs)
        kind = request.shots, share.least, share.most
        items = frozenset((kind, size) for size in device.item_sizes(part))
        load = Load(request.shots, request.reference_shots, request.training, {kind: sums}, device.upload(part), items)
        return cls(load, share.owner, [share])

    def repeats(self, share: Share[K]) -> int:
        return _repeats(share.request.shots, share.least, share.most, self.load.unit)

    def slices(self) -> list[Slice]:
        return [slice_of(share.request, share.members, self.load.unit, self.repeats(share)) for share in self.shares]

    def take(self, other: Job[K], device: Device, limit: int) -> bool:
        """Add ``other`` if one job can hold both, and return whether it did. Parts cut from one request stay apart."""
        if other.owner is self.owner or (both := self.load.joined(other.load, device, limit)) is None:
            return False
        self.load, self.owner = both, other.owner
        self.shares += other.shares
        return True


def _are_alike(sizes: Sequence[int]) -> bool:
    return not sizes or max(sizes) <= _MOST_UNEQUAL * min(sizes)


def _common_unit(kinds: list[tuple[int, float, float]]) -> int | None:
    """Return the shots per circuit, as many as can be found, from which all kinds of run can be made up, or None."""
    smallest, exact = min(shots for shots, _, _ in kinds), math.gcd(*(shots for shots, _, _ in kinds))
    fixed = math.gcd(*(shots for shots, least, _ in kinds if least == shots))
    units = (exact, fixed, *(math.ceil(smallest / parts) for parts in range(1, _MOST_DIVISIONS + 1)))
    allowed = (unit for unit in units if unit >= min(LEAST_UNIT, smallest))
    return next((unit for unit in allowed if all(_repeats(*kind, unit) for kind in kinds)), None)


def cut(pieces: Pieces, missing: Sequence[int], device: Device) -> list[list[int]]:
    """Return the ``missing`` runs of one request as jobs, cut between sets of noise levels where possible."""
    request, capacity = pieces.request, pieces.capacity
    runs = request.runs
    if device.one_pub_per_job:
        pubs = _grouped(missing, lambda i: runs[i][:2])
        return [pub[i : i + capacity] for pub in pubs for i in range(0, len(pub), capacity)]
    jobs: list[list[int]] = []
    for stretch in level_sets([runs[i] for i in missing]):
        for start in range(stretch.start, stretch.stop, capacity):
            members = missing[start : min(start + capacity, stretch.stop)]
            if not jobs or len(jobs[-1]) + len(members) > capacity:
                jobs.append([])
            jobs[-1] += members
    jobs = [part for job in jobs for part in _within_upload(request, job, device)]
    return [part for job in jobs for part in _of_like_items(request, job, device)]


def _of_like_items(request: Request, members: list[int], device: Device) -> list[list[int]]:
    """Send the noise levels apart, and if need be their bases too, where their items differ too much in size."""
    if _are_alike(device.item_sizes(slice_of(request, members, request.shots))):
        return [members]
    depth = 1 if len({request.runs[i].template for i in members}) > 1 else 2
    parts = _grouped(members, lambda i: request.runs[i][:depth])
    return [job for part in parts for job in _of_like_items(request, part, device)]


def _grouped(members: Iterable[int], key: Callable[[int], tuple[object, ...]]) -> list[list[int]]:
    return [list(group) for _, group in groupby(sorted(members, key=key), key)]


def _within_upload(request: Request, members: list[int], device: Device) -> list[list[int]]:
    """Halve the runs until each part fits the upload limit. If the circuits are large, send the noise levels apart."""

    def upload(some: list[int]) -> float:
        return device.upload(slice_of(request, some, request.shots))

    if (size := upload(members)) <= MAX_UPLOAD:
        return [members]
    sets = level_sets([request.runs[i] for i in members])
    if upload(members[: sets[0].stop]) > min(MAX_UPLOAD, 0.9 * size):
        parts = _grouped(members, lambda i: (request.runs[i].template * (not request.injected),))
    else:
        parts = [members[: sets[len(sets) // 2].start], members[sets[len(sets) // 2].start :]]
    return [members] if len(parts) == 1 else [job for part in parts for job in _within_upload(request, part, device)]


def pack(parts: Iterable[tuple[Job[K], bool]], device: Device, limit: int) -> list[Job[K]]:
    """Put each part into the first job with room, unless it is marked to go alone."""
    jobs: list[Job[K]] = []
    open_: list[Job[K]] = []
    for job, alone in parts:
        if alone or device.one_pub_per_job:
            jobs.append(job)
        elif not any(other.take(job, device, limit) for other in open_):
            jobs.append(job)
            open_.append(job)
    return jobs


def dry_run(sizes: Sequence[Size], device: Device, limit: int) -> Cost:
    """Return what work of these sizes takes in one round, by cutting and packing it without any circuits."""
    parts, total = list[tuple[Job[object], bool]](), Cost()
    for size in sizes:
        shape, owner = job_shape(device, limit, size), object()
        whole, rest = divmod(size.runs * shape.pieces, shape.capacity)
        if size.overhead != 1:
            fixed, plain = (device.job_cost(n, size.shots, size.reference_shots, False)[0] for n in (0, size.runs))
            extra = round((size.overhead - 1) * (plain - fixed))
            total = total.plus(Cost(extra, seconds=device.seconds(extra, size.shots, size.duration)))
        kind = shape.shots, shape.shots, shape.shots  # A dry run stretches no run's shots.
        for runs, times in ((shape.capacity, whole), (rest, int(rest > 0))):
            if times:  # Of several full jobs, only one is tried for room, so that a large call is as quick to price.
                load = Load(shape.shots, size.reference_shots, size.training, {kind: (runs, 0, runs * size.duration)})
                total = total.plus(load.cost(device), times - 1)
                parts.append((Job(load, owner), False))
    return total.plus(total_of(job.load.cost(device) for job in pack(parts, device, limit)))
