"""What measuring would cost, before there is a plan."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from ..cache import Cache
from ..circuits.folded import FoldedCircuit
from ..devices.backends import calibration_time
from ..devices.base import Device
from ..devices.requests import Slice
from ..devices.timing import JOB_OVERHEAD, PARAMETER_SET, Timing
from ..errors import StorageError
from ..paulis import Term, group_terms, measured_qubits
from ..seeding import digest
from ..shots.grouping import Grouping, usual_grouping
from ..shots.samples import Provenance
from .ledger import Account, Cost
from .needs import Need, circuits_per_basis
from .packing import LEAST_UNIT, dry_run
from .readout import calibration_shots
from .runner import Runner
from .splitting import Size, job_shape
from .stored import Importer, StoredRound, has_any

_QUICK = 0.02
"""A backend that gives its calibration time within this many seconds is asked at every call."""
_PATIENCE = 60.0
"""A slow or remote backend is asked only once in this many seconds, as devices are calibrated hourly at most."""


class Prices:
    """All that routes and trainers may know of a device: its prices, its name and whether it is open."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._costs: Cache[Cost] = Cache(256)
        self.priced_runs: set[int] = set()
        """The sizes of the runs that have been made to find their price."""
        self._asked_at = self._patience = 0.0
        self._calibrated_at: float | None = None

    @property
    def _device(self) -> Device:
        return self._runner.device

    @property
    def closed(self) -> bool:
        return self._device.closed

    @property
    def in_batch(self) -> bool:
        return self._device.in_batch

    @property
    def job_worth(self) -> float:
        """The shots that take as long as a job's overhead."""
        return self._device.timing.shots_in(JOB_OVERHEAD)

    @property
    def circuit_worth(self) -> float:
        """The shots that take as long as loading one parameter set."""
        return self._device.timing.shots_in(PARAMETER_SET)

    @property
    def job_shots(self) -> float:
        """The :attr:`job_worth` where jobs are billed, and 0 on a simulator that stands for no device."""
        return self.job_worth if self._device.bills_jobs else 0.0

    @property
    def circuit_shots(self) -> float:
        """The shots that take as long as loading one parameter set; 0 on a simulator."""
        return self.job_shots * PARAMETER_SET / JOB_OVERHEAD

    def weight(self, cost: Cost) -> float:
        """Return what the policy tries to keep low: the shots, plus the circuits and jobs at their worth in shots."""
        return cost.shots + cost.circuits * self.circuit_shots + cost.jobs * self.job_shots

    @property
    def forecasts_overhead(self) -> bool:
        return self._device.forecasts_overhead

    def overhead(self, need: Need) -> float:
        """Return the factor by which the primitive's mitigation multiplies the shots that it is priced at."""
        (request,) = need.requests(self._device)
        return self._device.overhead(Slice(request, request.runs))

    def note_run(self, asked: int, ran: float) -> None:
        """Note what a run has taken. If it came from the store, the device has not seen that."""
        self._device.note_run(asked, ran)

    def expecting(self, account: Account, cost: Cost) -> AbstractContextManager[None]:
        """Return :meth:`Account.expecting`, after checking that ``cost`` is within the limit on the size of a call."""
        self._runner.check_size(cost)
        return account.expecting(cost)

    def shots_left(self, account: Account, circuit: FoldedCircuit) -> float:
        """Return the shots that both caps leave for one job of ``circuit``, even in runs of few shots."""
        seconds = max(account.ledger.longest_job - JOB_OVERHEAD, 0)
        duration = _mean_duration(circuit) + PARAMETER_SET / LEAST_UNIT
        return min(account.left, self._device.timing.shots_in(seconds, duration))

    @property
    def replays(self) -> bool:
        """Whether results may come from an earlier run, at no cost."""
        return self._runner.dispatcher.journal.may_hold_results

    @property
    def stores(self) -> bool:
        return self._runner.dispatcher.journal.store is not None

    def stored_rounds(
        self, family: str, circuit: FoldedCircuit, need: Need, earlier: Sequence[StoredRound] = ()
    ) -> tuple[list[StoredRound], list[StoredRound]]:
        """Return the store's unmet rounds of this circuit that share a term with ``need``, unless it replays that.

        Those of its references are returned apart. The ``earlier`` rounds of the same work are put before any others,
        as those may top them up. The choice is noted with the need, so that a rerun reads the same rounds whatever has
        been added since.
        """
        dispatcher, device = self._runner.dispatcher, self._device
        if (store := (journal := dispatcher.journal).store) is None:
            return [], []
        requests = need.requests(device)
        keys = [dispatcher.key(device, request) for request in requests]

        def unmet() -> list[str] | None:
            if any(map(store.holds, keys)):
                return None
            since = store.fact(dispatcher.name(device, "drift", family)) or 0.0
            ended = {key for key in store.ended_requests(family, device.signature, since) if key not in journal.met}
            terms = {term for request in requests for group in request.groups for term in group.terms}
            described = store.with_calibrations(device.signature, ended) if ended else ()
            return [key for key, each in described if key in ended and has_any(each, terms)]

        wanted = [key for key in journal.decided(f"read {digest(*keys)}", unmet) or () if key not in journal.met]
        journal.met.update(wanted)
        if not wanted:
            return [], []
        kinds = {key: each.details["kind"] for key, each in store.with_calibrations(device.signature, wanted)}
        rows, references = ([key for key in wanted if kinds.get(key) == kind] for kind in ("expectation", "reference"))
        return (
            Importer(self._runner, store, circuit, rows, earlier).rounds if rows else [],
            Importer(self._runner, store, circuit.references, references, ()).rounds if references else [],
        )

    def size_of(self, need: Need) -> tuple[int, int]:
        """Return the shots that a need asks for, and the fewest that one of its circuits is sent with."""
        sizes, limit = list(map(Size.of, need.requests(self._device))), self._runner.dispatcher.job_limit
        units = (job_shape(self._device, limit, size).shots for size in sizes)
        return sum(size.runs * size.shots for size in sizes), min(units, default=0)

    def decided(self, topic: str, decide: Callable[[], Any], *name: Any) -> Any:
        """Return what an earlier run has decided under this name, or else decide now. None is not kept for reruns."""
        dispatcher = self._runner.dispatcher
        return dispatcher.journal.decided(dispatcher.name(self._device, topic, *name), decide)

    def decided_with(self, need: Need, topic: str, decide: Callable[[], Any]) -> Any:
        """Return a decision that goes with a need. It is None if the store has the need from a run that made none."""
        dispatcher, device = self._runner.dispatcher, self._device
        if (store := dispatcher.journal.store) is None:
            return decide()
        keys = [dispatcher.key(device, request) for request in need.requests(device)]
        return self.decided(topic, lambda: None if any(map(store.holds, keys)) else decide(), *keys)

    def count_as_reused(self, stored: StoredRound, account: Account) -> None:
        seconds = self._device.seconds(stored.shots, stored.reference_shots, stored.duration, 1)
        account.ledger.reuse(account.read, stored.shots, seconds)

    def note_drift(self, family: str, seen_at: float) -> None:
        """Keep other runs from reading the family's rounds that were asked for before this time."""
        dispatcher = self._runner.dispatcher
        if (store := dispatcher.journal.store) is not None:
            name = dispatcher.name(self._device, "drift", family)
            dispatcher.journal.write(partial(store.revise, name, max(seen_at, store.fact(name) or 0.0)))

    @contextmanager
    def decisions(self, account: Account, call: tuple[Any, ...]) -> Iterator[Callable[[float], float]]:
        """Yield a function that takes each figure which the caps give a ``call`` to the one that its first run had.

        A replay takes nothing from a cap, so a rerun would otherwise decide differently. A call that fails before it
        has spent anything leaves no figure behind, as it is made again under a higher cap.
        """
        dispatcher, numbers, new = self._runner.dispatcher, count(), list[str]()
        if (store := dispatcher.journal.store) is None:
            yield float
            return

        def as_before(figure: float) -> float:
            def keep() -> float:
                new.append(name)
                return float(figure)

            name = dispatcher.name(self._device, "room", *call, next(numbers))
            return float(dispatcher.journal.decided(name, keep))

        try:
            yield as_before
        except BaseException:
            for name in () if account.total.shots else new:
                with suppress(StorageError):
                    store.revise(name, None)
            raise

    def beyond_zne(self, account: Account, circuit: FoldedCircuit, cost: Cost) -> float:
        """Return the shots that the caps would leave conventional ZNE after ``cost``; infinite if it had passed one."""
        ledger, spare = account.ledger, [math.inf]
        if ledger.max_shots is not None:
            spare.append(ledger.max_shots - ledger.zne.shots - cost.shots)
        if ledger.max_seconds is not None:
            seconds = ledger.max_seconds - ledger.zne.seconds - cost.seconds
            spare.append(self._device.timing.shots_in(seconds, _mean_duration(circuit)))
        return min(spare) if min(spare) >= 0 else math.inf

    def calibrated_at(self) -> float | None:
        """Return when the device was last calibrated, or None. A large or remote one is slow, so it is asked rarely."""
        now = time.time()
        if not 0 <= now - self._asked_at < self._patience:
            started, backend = time.thread_time(), self._device.backend
            remote = self._device.service is not None
            self._calibrated_at = calibration_time(backend, refresh=remote)
            slow = remote or time.thread_time() - started > _QUICK
            self._asked_at, self._patience = now, _PATIENCE * slow
        return self._calibrated_at

    def provenance(self) -> Provenance:
        return self._device.provenance()

    @property
    def shots_per_circuit(self) -> int | None:
        return self._device.shots_per_circuit

    @property
    def groups_terms(self) -> bool:
        return not self._device.one_term_per_circuit

    def grouping(self, terms: tuple[Term, ...]) -> Grouping:
        """Return the bases in which conventional ZNE measures ``terms`` on this device."""
        return usual_grouping(terms, not self.groups_terms)

    def circuits(self, terms: tuple[Term, ...], repeats: int | np.ndarray = 1) -> int:
        """Return how many circuits measure ``terms`` ``repeats`` times, which may differ from basis to basis."""
        return int((circuits_per_basis(self._device, terms) * repeats).sum())

    def of_sizes(self, *sizes: Size) -> Cost:
        """Return what work of these sizes takes in shared jobs, without calibration."""
        limit = self._runner.dispatcher.job_limit
        return self._costs.get((sizes, self._device.price_changes), lambda: dry_run(sizes, self._device, limit))

    def cost(
        self,
        folded: FoldedCircuit | None,
        circuits: int,
        levels: int,
        shots: int,
        reference_shots: int,
        *,
        training: bool = False,
        whole: bool = False,
    ) -> Cost:
        """Return the cost of circuits in sets of ``levels``, each run ``whole`` or in the copies of ``folded``."""
        size = work_size(folded, circuits, levels, shots, reference_shots)
        return self.of_sizes(size._replace(training=training, copies=0 if whole else size.copies))

    def in_units(
        self, folded: FoldedCircuit, circuits: int, shots: int, reference_shots: int, training: bool = False
    ) -> Cost:
        """Return the cost of circuits of ``folded``, in sets of its noise levels, that each run as a single copy."""
        size = work_size(folded, circuits, len(folded.factors), shots, reference_shots)
        return self.of_sizes(size._replace(training=training, copies=1))

    def noise_learning(self, circuit: FoldedCircuit) -> Cost:
        """Return the cost of learning the noise that is to be injected into ``circuit``."""
        request = self._device.noise_to_learn(circuit.circuits[:1])
        if request is None:
            return Cost()
        shots = request.shots * len(request.runs)
        return Cost(shots, len(request.runs), 1, self._device.seconds(shots, request.shots, jobs=1))

    def calibration(self, circuit: FoldedCircuit, terms: tuple[Term, ...], shots: int, *, anew: bool = False) -> Cost:
        """Return the cost of calibrating the readout for ``terms``, at the precision that ``shots`` stand for."""
        qubits = [circuit.layout[q] for q in measured_qubits(group_terms(terms))]
        if not self._device.calibrates or not (anew or self._runner.calibration.lacks(qubits, shots)):
            return Cost()
        return self.cost(None, 2, 2, calibration_shots(self._device, shots), shots)


def work_size(folded: FoldedCircuit | None, circuits: int, levels: int, shots: int, reference_shots: int) -> Size:
    """Return the size of circuits in sets of ``levels``, each run in as many copies as ``folded`` takes."""
    copies = 0 if folded is None else folded.copies(shots, reference_shots)
    overhead = folded.mitigation.overhead if folded and folded.mitigation else 1.0
    return Size(circuits, levels, shots, reference_shots, False, copies, _mean_duration(folded), overhead)


def price(prices: Prices | None, *sizes: Size) -> Cost:
    """Return the cost of the sizes. With no device to ask, each counts as one job on a device with default timing."""
    if prices is not None:
        return prices.of_sizes(*sizes)
    shots, circuits = sum(size.runs * size.shots for size in sizes), sum(size.runs for size in sizes)
    return Cost(shots, circuits, len(sizes), Timing().seconds(shots, 0, len(sizes)) + circuits * PARAMETER_SET)


def _mean_duration(circuit: FoldedCircuit | None) -> float:
    return sum(circuit.durations) / len(circuit.durations) if circuit is not None and circuit.durations else 0.0
