"""A fresh seed for each job of a simulated primitive.

With a fixed seed these primitives repeat the same noise in every call, which would correlate noise factors
and flatter the extrapolation. They have no public way to seed one job, so this sets and restores theirs.
"""

from __future__ import annotations

import threading
import weakref
from typing import Any

import numpy as np

from .backends import backend_behind, is_instance, is_simulator

_locks: weakref.WeakKeyDictionary[Any, threading.Lock] = weakref.WeakKeyDictionary()


def is_aer_estimator(primitive: Any) -> bool:
    return is_instance(primitive, "qiskit_aer.primitives", "EstimatorV2")


def draws_terms_independently(primitive: Any) -> bool:
    """Whether it is a model device of this library's, with a generator in ``_seed``."""
    return getattr(primitive, "_draws_terms_independently", False)


def _draws_with_numpy(primitive: Any) -> bool:
    statevector = is_instance(primitive, "qiskit.primitives", "StatevectorEstimator", "StatevectorSampler")
    return statevector or draws_terms_independently(primitive)


def _seed_slot(primitive: Any) -> tuple[dict[str, Any], str] | None:
    """The dictionary that holds the primitive's seed, and the key."""
    if is_aer_estimator(primitive):
        return primitive.options.run_options, "seed_simulator"
    if _draws_with_numpy(primitive) or is_instance(primitive, "qiskit_aer.primitives", "SamplerV2"):
        return vars(primitive), "_seed"
    generic = is_instance(primitive, "qiskit.primitives", "BackendSamplerV2", "BackendEstimatorV2")
    if generic and is_simulator(backend_behind(primitive)):
        return vars(primitive.options), "seed_simulator"
    return None


def can_reseed(primitive: Any) -> bool:
    return _seed_slot(primitive) is not None


def own_seed(runner: Any) -> int | None:
    """The seed that the user gave the simulator itself, if any."""
    slot = _seed_slot(runner)
    seed = slot[0].get(slot[1]) if slot else getattr(getattr(runner, "options", None), "seed_simulator", None)
    return int(seed) if isinstance(seed, int | np.integer) else None


def run_seeded(primitive: Any, pubs: list[Any], seed: int | None, **arguments: Any) -> Any:
    """``primitive.run``. A job that was given a seed has ended by the time it is returned."""
    slot = _seed_slot(primitive)
    if slot is None or seed is None:
        return primitive.run(pubs, **arguments)
    holder, key = slot
    with _locks.setdefault(primitive, threading.Lock()):
        had, before = key in holder, holder.get(key)
        # A generator moves on from one PUB to the next; a number would start each from the same state.
        holder[key] = np.random.default_rng(seed) if _draws_with_numpy(primitive) else seed
        try:
            job = primitive.run(pubs, **arguments)
            job.result()
        finally:
            holder[key] = before
            if not had:
                del holder[key]
    return job
