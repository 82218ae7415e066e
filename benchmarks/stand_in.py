"""The device that the benchmarks are judged on: IBM's service with a simulated processor, a queue and a bill."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import Any
from unittest import mock

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_szne.devices.timing import JOB_OVERHEAD, PARAMETER_SET

from .processor import Processor
from .rough import RoughProcessor
from .service import Service

QUEUE = 60
"""The seconds for which each job waits."""
ROUGH_OVERHEAD = 3.0
"""The seconds that public bills show for a job on top of its shots, which is more than IBM documents."""
_REPETITION_DELAY = 250e-6
"""The seconds between two shots."""
_START = 1.8e9
"""The time of day at which every run begins, in seconds since the epoch."""


class StandIn(Service):
    """Runs Executor programs on a :class:`Processor`.

    Attributes:
        now: The time of day, which only the queue and the jobs move on.
        shots, sets, seconds: What all jobs so far have run, and their bill.
    """

    def __init__(self, processor: Processor, seed: int, queue: float, overhead: float = JOB_OVERHEAD) -> None:
        super().__init__()
        self.processor, self.queue, self.overhead, self.now = processor, queue, overhead, _START
        self.shots, self.sets, self.seconds = 0, 0, 0.0
        self._twirls = np.random.default_rng(np.random.SeedSequence(seed).spawn(3)[2])

    @property
    def job_count(self) -> int:
        return len(self.entries)

    def time(self) -> float:
        return self.now

    def _pass(self, seconds: float) -> None:
        self.now += seconds
        self.processor.wait(seconds)

    def run_job(self, program_id: str, text: str, options: dict[str, Any]) -> dict[str, Any]:
        if program_id != "executor":
            raise ValueError(f"The stand-in runs Executor programs only, got a job for {program_id!r}.")
        self._pass(self.queue)
        before, limit = self.seconds, options.get("max_execution_time") or np.inf
        self.seconds += self.overhead
        entry = self.execute(text)[1]
        if (charge := self.seconds - before) > limit:
            reason = {"reason": "RAN TOO LONG", "reason_code": 1305}
            entry["state"], charge, self.seconds = {"status": "Cancelled", **reason}, limit, before + limit
        self._pass(charge)
        return entry | {"usage": {"status": "complete", "qpu_charge_time_seconds": charge}}

    def run_item(self, program: Any, place: int) -> dict[str, np.ndarray]:
        item, circuit = program.items[place], program.items[place].circuit
        drawn = hasattr(item, "samplex")
        data = sampled(item, self._twirls) if drawn else {"parameter_values": item.circuit_arguments}
        values = np.reshape(data.pop("parameter_values", ()), (item.size(), circuit.num_parameters))
        bits, seconds = self.processor.run(circuit, values, program.shots)
        self.sets += len(values)
        self.shots += len(values) * program.shots
        self.seconds += len(values) * (PARAMETER_SET + program.shots * (seconds + _REPETITION_DELAY))
        for register in circuit.cregs:
            columns = [circuit.find_bit(bit).index for bit in register]
            data[register.name] = bits[:, :, columns].reshape(*item.shape, program.shots, len(columns))
        return data


def sampled(item: Any, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The outputs of an item's samplex, in the item's shape. All places with equal inputs are drawn in one call."""
    inputs, rows, alike = item.samplex_arguments, {}, defaultdict(list)
    source = np.broadcast_to(np.arange(math.prod(inputs.shape)).reshape(inputs.shape), item.shape).ravel()
    places = np.argsort(source, kind="stable").reshape(math.prod(inputs.shape), -1)
    for index, own in zip(np.ndindex(inputs.shape), places, strict=True):
        row = inputs[index]
        rows[key := tuple(each.tobytes() for each in row.values() if hasattr(each, "tobytes"))] = row
        alike[key].extend(own)
    data: dict[str, np.ndarray] = {}
    for key, own in alike.items():
        for name, drawn in item.samplex.sample(rows[key], len(own), rng).items():
            if name not in data:
                data[name] = np.empty((len(source), *drawn.shape[1:]), drawn.dtype)
            data[name][own] = drawn
    return {name: each.reshape(*item.shape, *each.shape[1:]) for name, each in data.items()}


class InlineExecutor(Executor):
    """Samplomatic hands each of its nodes to a thread, which takes several times as long as a small node's work."""

    def __init__(self, workers: int | None = None) -> None:
        pass

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*arguments, **keywords))
        return future


@contextmanager
def stand_in(
    seed: int, backend: Any = None, *, queue: float = QUEUE, rough: bool = False, **noise: Any
) -> Iterator[Any]:
    """A session on the stand-in, which is its ``service``. Inside the block ``time.time`` is the stand-in's clock.

    The backend is ``FakeManilaV2`` unless one is given. ``noise`` is for the :class:`Processor`. With ``rough`` that is
    a :class:`RoughProcessor`, and a job is billed ``ROUGH_OVERHEAD``.
    """
    backend = backend or FakeManilaV2()
    kind, overhead = (RoughProcessor, ROUGH_OVERHEAD) if rough else (Processor, JOB_OVERHEAD)
    service = StandIn(kind(backend.target, seed, **noise), seed, queue, overhead)
    with (
        mock.patch("time.time", service.time),
        mock.patch("samplomatic.samplex.samplex.ThreadPoolExecutor", InlineExecutor),
    ):
        yield service.open(backend)
