"""One round: sending, within the caps, the jobs for all runs that are neither finished nor submitted."""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Executor
from functools import partial
from itertools import accumulate
from typing import Any, Protocol, TypeVar

from ..devices.base import Device
from ..devices.memory import check_width, explained
from ..devices.simulation import build_own_noise
from ..devices.submitted import Submitted
from ..devices.timing import FILL, JOB_OVERHEAD
from ..errors import NoDeviceError, ShotLimitError, warn
from ..seeding import derive_seed
from ..storage.journal import Journal
from ..storage.store import Place
from .cancellation import Cancellation
from .collecting import Collector, Flight, Part, Readout
from .ledger import Account, Cost, Ledger, still_expected, total_of
from .packing import Job, Share, costs_of, cut, pack
from .plan import Order
from .sharing import submit_to
from .splitting import Pieces

Waiting = Callable[[], bool]
"""A function that tells whether the jobs that a paused round waits for have ended."""

_SIMULATOR_JOBS_IN_FLIGHT = 16
"""A simulator has this many jobs out at most: enough to stay busy while more are built, few enough to fit in memory."""
_TRIES = 2
"""A job that ends with no result is sent this many times in all, and no more, because each try may be billed."""
MORE_TO_FIT = 1.05
"""A run may take up to this multiple of its shots, if that saves a job."""
_LESS_TO_FIT = 0.7
"""A calibration may take as little as this share of its shots to fit a job, as it is sized with room to spare."""


class Books(Protocol):
    job_limit: int
    executor: Executor | None
    ledger: Ledger
    journal: Journal
    seed: int
    cancellation: Cancellation


class Unsent(Protocol):
    """An order, cut into pieces, of which some are ``missing``."""

    @property
    def order(self) -> Order: ...

    @property
    def pieces(self) -> Pieces: ...

    @property
    def missing(self) -> list[int]: ...


P = TypeVar("P", bound=Unsent)


def jobs_for(parts: Sequence[P], device: Device, limit: int, *, exact: bool) -> list[tuple[Job[P], list[Cost]]]:
    """Return the missing runs as jobs, with the cost of each share.

    Training takes just what its plan said: its runs are not resized, and its first calibration has its own job. A part
    that rides is left out unless one of the others' jobs takes it whole.
    """
    shares, riders = list[tuple[Share[P], bool]](), list[Share[P]]()
    training = any(part.order.request.training for part in parts)
    for part in parts:
        request, calibrates = part.pieces.request, part.order.calibrates
        least = request.shots * (_LESS_TO_FIT if calibrates else 1)
        most = request.shots * (1 if exact or training or calibrates else MORE_TO_FIT)
        alone = request.output == "noise" or (calibrates and training and not part.order.renewal)
        own = [Share(part, request, members, least, most) for members in cut(part.pieces, part.missing, device)]
        if part.order.rides and not (device.one_pub_per_job and shares):  # That device is a local simulator.
            riders += own[: len(own) == 1]
        else:
            shares += [(share, alone) for share in own]

    def packed(some: list[tuple[Share[P], bool]]) -> list[Job[P]]:
        return pack(((Job.of(share, device), alone) for share, alone in some), device, limit)

    jobs = packed(shares)
    if any(share.owner.order.calibrates for job in jobs[1:] for share in job.shares):
        # No result can be read before all calibrations have been.
        count = sum(share.owner.order.calibrates for share, _ in shares)
        jobs = packed(shares[:count]) + packed(shares[count:])
    for rider in (Job.of(share, device) for share in riders):
        any(job.take(rider, device, limit) for job in jobs if not job.owner.order.calibrates)
    return [(job, costs_of(job.slices(), device)) for job in jobs]


class Round:
    """The submission and collection of the jobs for some parts.

    The caps must hold the round and what ``accounts`` expect after it. With ``exact`` no run is stretched to fit a job.
    With ``together`` no job waits for the bill of another.
    """

    def __init__(
        self,
        books: Books,
        device: Device,
        parts: list[Part],
        readout: Readout,
        accounts: Sequence[Account],
        *,
        exact: bool,
        together: bool,
    ) -> None:
        self._together = together
        self._books, self._device, self._parts, self._readout, self._exact = books, device, parts, readout, exact
        self._ledger, self._cancellation, self._accounts = books.ledger, books.cancellation, accounts
        self._collector = Collector(device, parts, readout, books.ledger, books.cancellation)

    def run(self) -> Generator[Waiting, Any, None]:
        """Send and collect jobs until every part is complete or declined."""
        self._decline([part for part in self._optional if part.entry.recall("declined")])
        if not any(part.missing for part in self._parts if not part.order.rides):
            self._decline([part for part in self._parts if part.missing])
            # A rerun pauses where the first run did, so that the calls after it know no more than they did then.
            out = [job for part in self._parts for job in part.entry.submitted]
            self._cancellation.note(*(job for part in self._parts for job in part.entry.job_ids.values()), *out)
            yield partial(self._earlier_jobs_have_ended, set(out))
        for tries in range(_TRIES + 1):
            self._collector.use_calibrations()
            self._collector.collect_earlier_jobs()
            if all(part.complete for part in self._parts):
                break
            if tries == _TRIES:
                raise RuntimeError(
                    f"The device's jobs ended without a result {_TRIES} times running. Call again to retry them."
                )
            yield from self._execute(self._jobs_to_send())
        for part in self._parts:
            if not part.entry.used:
                self._collector.use(part)

    @property
    def _optional(self) -> list[Part]:
        return [part for part in self._parts if part.order.optional and not part.complete]

    def _decline(self, parts: list[Part]) -> None:
        """Go on without these parts, and without a calibration if it was only for them.

        A part does not count as made, so the same request is declined again if the call is repeated under a higher cap.
        """
        for part in parts:
            part.declined = True
        if parts and all(part.declined or part.order.calibrates for part in self._parts):
            for part in self._parts:
                part.declined |= not part.complete
        self._parts[:] = [part for part in self._parts if not part.declined]

    def _earlier_jobs_have_ended(self, job_ids: set[str]) -> bool:
        return _have_ended([job for job in map(self._device.fetch, job_ids) if job is not None])

    def _within_caps(self) -> list[tuple[Job[Part], list[Cost]]]:
        """Return the jobs, with runs stretched to share them if the caps allow that."""
        packed = partial(jobs_for, self._parts, self._device, self._books.job_limit)
        jobs = packed(exact=self._exact)
        return jobs if self._ledger.allows(*self._cost(jobs)) else packed(exact=True)

    def _leaves_room(self, jobs: list[tuple[Job[Part], list[Cost]]]) -> bool:
        """Return whether the caps hold the jobs. What only rides may take a quarter of what the rest leaves."""
        now, later = self._cost(jobs)
        shares = ((share, cost) for job, costs in jobs for share, cost in zip(job.shares, costs, strict=True))
        riding = total_of(cost for share, cost in shares if share.owner.order.rides)
        seconds = riding.seconds - riding.jobs * JOB_OVERHEAD
        return self._ledger.allows(now, later.plus(Cost(riding.shots, seconds=seconds), 3))

    def _jobs_to_send(self) -> list[tuple[Job[Part], list[Cost]]]:
        """Return jobs within the caps. References are the first to be left out, and then all that is optional."""
        self._ledger.bill.settle()
        jobs, declined = self._within_caps(), list[Part]()
        for optional in ([part for part in self._optional if part.order.reference], self._optional):
            if optional and (self._device.closed or not self._leaves_room(jobs)):
                declined += optional
                self._decline(optional)
                jobs = self._within_caps()
        if not jobs or self._ledger.allows(*self._cost(jobs)):
            for part in declined:  # a rerun with more room must leave them out too, or it would lose step
                part.entry.note("declined", True)
        sent = {share.owner for job, _ in jobs for share in job.shares}
        self._decline([part for part in self._parts if part.missing and part not in sent])
        if not jobs:
            return jobs
        if self._device.closed:
            raise NoDeviceError(
                "This value has to be measured, but the session is closed. "
                "Set `estimator.mode` to a new session or a backend; what was learnt stays."
            )
        for part in self._parts:
            check_width(part.order.request, self._device)
        now, later = self._cost(jobs)
        self._ledger.require(now, later)
        self._books.journal.warn_of_unused_results()
        paying = dict.fromkeys(share.owner for job, _ in jobs for share in job.shares)
        self._readout.before_spending([part.order for part in paying], now.plus(later))
        self._ledger.require(now)
        for account in self._accounts:
            account.expected = None
        build_own_noise(self._device.runner, self._device.backend)
        return jobs

    def _cost(self, jobs: list[tuple[Job[Part], list[Cost]]]) -> tuple[Cost, Cost]:
        """Return the cost of the jobs, and what the call is expected to take after them."""
        covered = Counter[Account]()
        for job, costs in jobs:
            for share, cost in zip(job.shares, costs, strict=True):
                covered[share.owner.order.account] += cost.shots * share.owner.order.is_work
        for part in self._parts:
            covered[part.order.account] += part.entry.inherited_shots * part.order.is_work
        return total_of(cost for _, costs in jobs for cost in costs), still_expected(self._accounts, covered)

    def _window(self) -> float:
        """Return how many jobs may be out at once."""
        device, books = self._device, self._books
        if device.service is None and self._collector.calibrating:
            return 1  # results that cannot be fetched again must not come before their calibration
        if books.executor is None and device.service is None and books.journal.store is not None:
            return 1  # these jobs cannot be fetched after a crash, so each is written before the next starts
        return _SIMULATOR_JOBS_IN_FLIGHT if books.executor is None and device.reseedable else float("inf")

    def _execute(self, jobs: list[tuple[Job[Part], list[Cost]]]) -> Generator[Waiting, Any, None]:
        """Submit the jobs, then collect all that succeed before reporting one that failed."""
        waiting, flying, paused = deque(jobs), deque[Flight](), False
        failure: Exception | None = None
        limits = self._time_limits([total_of(costs).seconds for _, costs in jobs])
        while flying or (waiting and failure is None):
            if not waiting and not paused and failure is None:
                paused, out = True, [flight.submitted for flight in flying]
                try:
                    yield partial(_have_ended, out)
                except GeneratorExit:  # a cancelled job is billed for as long as it ran
                    for flight in flying:
                        self._bill(flight)
                    raise
            try:
                if waiting and failure is None and len(flying) < (self._window() if limits else 1):
                    limit = limits[-len(waiting)] if limits else self._time_left_for(waiting)
                    flying.append(self._submit(*waiting.popleft(), limit))
                    continue
                self._land(flying.popleft())
            except Exception as error:
                failure = failure or explained(error, self._device.backend)
        if failure is not None:
            raise failure

    def _time_limits(self, estimates: list[float]) -> list[float]:
        """Return each job's share of the seconds that are left, or nothing if the jobs are to go one at a time.

        They do so under a tight cap. Each may then take all that is left, and its bill shows whether the others fit.
        """
        bill, left = self._ledger.bill, self._ledger.seconds_left
        if not bill.enforced or left == math.inf:
            return [math.inf] * len(estimates)
        needs = [bill.needed(seconds, 1) for seconds in estimates]
        if self._together and sum(needs) > left + 1e-9:
            raise ShotLimitError(sum(needs), left, "max_qpu_seconds")
        return [left * need / sum(needs) for need in needs] if self._together or sum(needs) <= FILL * left else []

    def _time_left_for(self, jobs: Iterable[tuple[Job[Part], list[Cost]]]) -> float:
        """Return the seconds that are left. Raise unless the bills so far leave room for all of these jobs."""
        self._ledger.bill.settle()
        self._ledger.require(total_of(cost for _, costs in jobs for cost in costs))
        return self._ledger.seconds_left

    def _submit(self, job: Job[Part], costs: list[Cost], limit: float) -> Flight:
        device, books, parts, slices = self._device, self._books, [share.owner for share in job.shares], job.slices()
        self._cancellation.check(outlives=device.service is not None and books.journal.store is not None)
        self._ledger.require(total_of(costs))
        parts[0].entry.ensure_writable()
        for part in parts:
            part.entry.describe()
        if device.runner is not device.backend and books.executor is None and device.outdated:
            warn(
                "The primitive's noise or options were changed while a call was running, so its results mix "
                "the two settings. Wait for job.result() before you change them."
            )
        seed = derive_seed(books.seed, "job", parts[0].number, job.shares[0].members[0])
        starts = list(accumulate(map(device.entries, slices), initial=0))
        if capped := limit < device.timing.time_limit:  # the service takes whole seconds
            device = device.with_time_limit(math.floor(limit + 1e-9))
        submitted = submit_to(books.executor, device, slices, seed)
        places = [
            Place(s.members, start, job.repeats(s), job.load.unit) for s, start in zip(job.shares, starts, strict=False)
        ]
        for part, place, cost in zip(parts, places, costs, strict=True):
            self._charge(part, cost)
            if submitted.job_id is not None:
                part.entry.note_submitted(submitted.job_id, place)
            part.entry.inherited.difference_update(place.runs)
        self._cancellation.watch(submitted)
        return Flight(submitted, list(zip(parts, places, costs, strict=True)), capped)

    def _charge(self, part: Part, cost: Cost, times: int = 1) -> None:
        part.ran = part.ran.plus(cost, times)
        self._ledger.charge(part.order.account, cost, times)

    def _bill(self, flight: Flight) -> None:
        if flight.submitted.job_id is not None:
            self._ledger.bill.add(flight.submitted.charge, sum(cost.seconds for *_, cost in flight.places))

    def _land(self, flight: Flight) -> None:
        """Collect a job of this round, and correct its charge to what it really took."""
        try:
            taken = self._collector.collect(flight)
        except Exception:
            for part, place, cost in flight.places:
                if not self._device.remote and place.runs[0] not in part.entry.records and not part.entry.used:
                    self._charge(part, cost, -1)
            raise
        finally:
            self._bill(flight)
        for (part, _, cost), shots in zip(flight.places, taken, strict=False):
            more = shots - cost.shots
            self._charge(part, Cost(more, seconds=self._device.timing.seconds(more, 0)))


def _have_ended(jobs: list[Submitted]) -> bool:
    return all(job.ended() for job in jobs)
