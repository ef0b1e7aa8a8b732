"""Counter-based random draws that fuse into the code that uses them.

`jax.random` runs Threefry as a loop of its own on CPU, which costs more than the variation it
feeds and compiles slowly. A draw here is two rounds of an integer hash of (key, label, position).
"""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsas._backend.arrays import materialize


def _mix(word: Array) -> Array:
    # A bijection on 32 bits, with the constants of Chris Wellons's "lowbias32" search.
    word = (word ^ (word >> 16)) * np.uint32(0x7FEB352D)
    word = (word ^ (word >> 15)) * np.uint32(0x846CA68B)
    return word ^ (word >> 16)


@dataclass(frozen=True)
class Draws:
    """A source of random numbers. `draws["name"]` is an independent source, at no run-time cost.

    A source always gives the same numbers, so each use takes a name of its own.
    """

    low: Array
    high: Array
    path: str = ""

    @classmethod
    def from_key(cls, key: Array) -> Draws:
        """Accept a JAX key, or any two uint32 words such as (seed, step)."""
        if jnp.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key):
            key = jax.random.key_data(key)
        if np.ndim(key) != 1 or len(key) < 2 or getattr(key, "dtype", None) != np.uint32:
            raise TypeError(f"key must be one JAX key, such as jax.random.key(0), got {key!r}")
        low, high = key[0], key[1]
        for constant in (0x9E3779B9, 0x85EBCA6B, 0xC2B2AE35):
            low, high = high, low ^ _mix(high + np.uint32(constant))
        # Without the barrier XLA compiles these rounds again inside every consumer.
        words = materialize(jnp.stack([low, high]))
        return cls(words[0], words[1])

    @classmethod
    def named(cls, key: Array | Draws, label: str) -> Draws:
        """The source that an operator draws from under `label`. A `Draws` is returned as it is."""
        return key if isinstance(key, Draws) else cls.from_key(key)[label]

    def __getitem__(self, label: str) -> Draws:
        return Draws(self.low, self.high, f"{self.path}/{label}")

    def bits(self, shape: tuple[int, ...]) -> Array:
        salt = np.frombuffer(hashlib.sha256(self.path.encode()).digest(), "<u4")
        position = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
        return _mix(_mix(position + (self.low ^ salt[0])) ^ (self.high + salt[1]))

    def uniform(self, shape: tuple[int, ...], dtype: DTypeLike = jnp.float32) -> Array:
        """Uniform on the open interval (0, 1), so that logarithms stay finite."""
        kept = min(jnp.finfo(dtype).nmant, 31)
        whole = (self.bits(shape) >> (32 - kept)).astype(jnp.int32)
        return (whole.astype(dtype) + 0.5) * 2.0**-kept

    def chance(self, shape: tuple[int, ...], probability: ArrayLike) -> Array:
        return self.uniform(shape) < jnp.asarray(probability, jnp.float32)

    def below(self, shape: tuple[int, ...], bound: ArrayLike) -> Array:
        """Uniform integers in [0, bound)."""
        bound = jnp.asarray(bound, jnp.int32)
        scaled = self.uniform(shape) * bound.astype(jnp.float32)
        return jnp.minimum(scaled.astype(jnp.int32), bound - 1)

    def distinct_pair(self, shape: tuple[int, ...], bound: ArrayLike) -> tuple[Array, Array]:
        """Two different integers in [0, bound), every ordered pair equally likely."""
        first = self["first"].below(shape, bound)
        second = self["second"].below(shape, jnp.asarray(bound) - 1)
        return first, jnp.where(second >= first, second + 1, second)


def row_hashes(X: Array) -> Array:
    """A 32-bit hash of each row. Rows that differ share one about once in 2^31."""
    words = lax.bitcast_convert_type(jnp.where(X == 0, 0, X), jnp.uint32).reshape(len(X), -1)
    factors = np.random.default_rng(0).integers(2**31, size=(2, 1, words.shape[1]), dtype=np.uint32)
    words = (words ^ (words >> 15) ^ factors[0]) * (2 * factors[1] + 1)
    return materialize((words ^ (words >> 16)).sum(axis=1, dtype=jnp.uint32))


def fork(key: Array, number: int) -> Array:
    """Another key for each number. It serves as `jax.random.fold_in` does, at far less cost.

    >>> int((fork(jax.random.key(0), 1) != fork(jax.random.key(0), 2)).sum())
    2
    """
    return Draws.from_key(key)[f"fork {number}"].bits((2,))
