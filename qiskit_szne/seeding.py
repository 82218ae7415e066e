"""Stable hashes, and independent random streams derived from one seed."""

import hashlib

import numpy as np


def digest(*parts: object) -> str:
    """Return a hash of ``parts`` that is the same in every process. Arrays count by content, the rest by repr."""
    state = hashlib.blake2b(digest_size=16)
    for part in parts:
        data = np.ascontiguousarray(part).tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
        state.update(len(data).to_bytes(8, "little") + data)
    return state.hexdigest()


def derive_seed(root: int, *purpose: object) -> int:
    """Return a 31-bit seed for one purpose. Neighbouring roots or purposes give unrelated seeds."""
    sequence = np.random.SeedSequence([root, int(digest(*purpose), 16)])
    return int(sequence.generate_state(1)[0] >> 1)
