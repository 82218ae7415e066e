"""Sharing a simulator's work among the workers of an executor."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from ..devices.base import Device
from ..devices.requests import Slice
from ..devices.submitted import Submitted
from .splitting import chunk_size


def submit_to(executor: Executor | None, device: Device, parts: Sequence[Slice], seed: int) -> Submitted:
    """Start one job. Its results are the same with and without an executor."""
    if executor is None:
        return device.submit(parts, seed)
    parts = [Slice(replace(request, runs=()), runs) for request, runs in parts]
    if not device.runs_in_parts:
        future = executor.submit(_run, device, parts, seed)
        return Submitted(future.result, future.cancel)
    count = sum(len(part.runs) for part in parts)
    size = chunk_size(count)
    futures = [executor.submit(_run, device, parts, seed, range(i, i + size)) for i in range(0, count, size)]
    return Submitted(
        lambda: [entry for future in futures for entry in future.result()],
        lambda: [future.cancel() for future in futures],
    )


def _run(device: Device, parts: Sequence[Slice], seed: int, *stretch: range) -> Any:
    """Run a job on a worker. A primitive is copied first, because workers may be threads and must not share a seed."""
    if device.runner is not device.backend:
        device = copy.deepcopy(device)
    return device.submit(parts, seed, *stretch).result()
