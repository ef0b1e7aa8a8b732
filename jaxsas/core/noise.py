"""A random key for each evaluation, fixed by the run's seed and the evaluation's number."""

from typing import Any

import numpy as np

AFTER_THE_RUN = 2**31  # no run counts this far, so these numbers give fresh noise
ROUNDS = (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344)  # digits of pi


def keys(seeds: Any, first: Any, count: int) -> Any:
    """Raw keys [..., count, 2] for evaluations `first`, `first + 1`, ..., in NumPy or JAX.

    A Feistel network permutes the pairs (seed, number). So no two evaluations share a key, and
    either word will do as the seed of another generator.
    """
    xp = np if isinstance(seeds, np.ndarray | np.generic) else seeds.__array_namespace__()
    numbers = xp.arange(count, dtype=np.uint32) + xp.asarray(first).astype(np.uint32)
    shape = (*seeds.shape, count)
    left, right = (xp.broadcast_to(a, shape) for a in (xp.asarray(seeds)[..., None], numbers))
    for constant in ROUNDS:
        mixed = right + np.uint32(constant)
        for factor in (0x85EBCA6B, 0xC2B2AE35):  # MurmurHash3's multipliers
            mixed = (mixed ^ (mixed >> 16)) * np.uint32(factor)
        left, right = right, left ^ mixed ^ (mixed >> 16)
    return xp.stack([left, right], axis=-1)
