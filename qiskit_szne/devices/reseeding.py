"""A fresh seed for each job of a simulated primitive.

With a fixed seed these primitives repeat the same noise in every call, which would correlate noise factors
and flatter the extrapolation. They have no public way to seed one job, so this sets and restores theirs.
"""

from __future__ import annotations

import os
import threading
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import singledispatch
from typing import Any

import numpy as np

from .backends import backend_behind, is_backend_primitive, is_instance, is_simulator
from .simulation import run_options

_SEED = "seed_simulator"
_locks: weakref.WeakKeyDictionary[Any, threading.Lock] = weakref.WeakKeyDictionary()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_locks.clear)


def is_aer_estimator(primitive: Any) -> bool:
    return is_instance(primitive, "qiskit_aer.primitives", "EstimatorV2")


def is_statevector(primitive: Any) -> bool:
    return is_instance(primitive, "qiskit.primitives", "StatevectorEstimator", "StatevectorSampler")


@singledispatch
def draws_with_numpy(primitive: Any) -> bool:
    """Return whether the primitive draws from a NumPy generator in ``_seed``. Other such classes register here."""
    return is_statevector(primitive)


def _seed_slot(primitive: Any) -> tuple[dict[str, Any], str] | None:
    """Return the dictionary that holds the primitive's seed and its key, or None if it cannot be reseeded."""
    if is_aer_estimator(primitive):
        return primitive.options.run_options, _SEED
    if draws_with_numpy(primitive) or is_instance(primitive, "qiskit_aer.primitives", "SamplerV2"):
        return vars(primitive), "_seed"
    if is_backend_primitive(primitive) and is_simulator(backend_behind(primitive)):
        return vars(primitive.options), _SEED
    return None


def can_reseed(primitive: Any) -> bool:
    return _seed_slot(primitive) is not None


def own_seed(runner: Any) -> int | None:
    """Return the seed that the user set on the primitive, in its ``run_options`` or on the backend, or None."""
    slot = _seed_slot(runner)
    owner = backend_behind(runner) if slot else runner
    seeds = [slot[0].get(slot[1]), run_options(runner).get(_SEED)] if slot else []
    seeds.append(getattr(getattr(owner, "options", None), _SEED, None))
    return next((int(seed) for seed in seeds if isinstance(seed, int | np.integer)), None)


@contextmanager
def _restored(options: dict[str, Any]) -> Iterator[None]:
    before = dict(options)
    try:
        yield
    finally:
        options.update(before)
        for name in options.keys() - before.keys():
            del options[name]


@contextmanager
def _options_per_pub(primitive: Any, each: Sequence[Mapping[str, Any]]) -> Iterator[None]:
    """Give each PUB its own run options. Aer's estimator runs its PUBs in order, each through ``_run_pub``."""
    run_pub, given, remaining = primitive._run_pub, run_options(primitive), iter(each)

    def run_with_own_options(pub: Any) -> Any:
        with _restored(given):
            given.update(next(remaining))
            return run_pub(pub)

    with _restored(vars(primitive)):
        primitive._run_pub = run_with_own_options
        yield


def run_seeded(
    primitive: Any, pubs: list[Any], seed: int | None, each: Sequence[Mapping[str, Any]] = (), **arguments: Any
) -> Any:
    """Call ``primitive.run`` with ``seed``, if it can be set. A seeded job has ended when this returns.

    On Aer's estimator, ``each`` holds the run options of each PUB.
    """
    slot = _seed_slot(primitive)
    if slot is None or seed is None:
        return primitive.run(pubs, **arguments)
    (holder, key), given = slot, run_options(primitive)
    with _locks.setdefault(primitive, threading.Lock()), _restored(given):
        given.pop(_SEED, None)  # Qiskit's sampler would pass it on beside its own
        before = holder.get(key)
        # A generator moves on from one PUB to the next; a number would start each from the same state.
        holder[key] = np.random.default_rng(seed) if draws_with_numpy(primitive) else seed
        try:
            with _options_per_pub(primitive, each) if each else nullcontext():
                job = primitive.run(pubs, **arguments)
                job.result()
        finally:
            holder[key] = before
    return job
