"""Indexing, masks and branches at fixed shapes."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsas._backend.forms import current_kernels, on_accelerator

T = TypeVar("T")
PyTree: TypeAlias = Any  # an array, or arrays in nested tuples, lists and dicts

WORD = 32  # bits
FEW_WORDS = 24  # the longest mask that `compact` packs into bits


def indices(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.int32)


def count_true(mask: Array, axis: int = -1) -> Array:
    """How many entries are true along an axis.

    An accelerator counts in unsigned integers, for the reason that `row_minima` gives.
    """
    counter = jnp.uint32 if on_accelerator() else jnp.int32
    return jnp.sum(mask, axis=axis, dtype=counter).astype(jnp.int32)


def row_minima(keys: Array) -> Array:
    """The least integer along the last axis. Every minimum over pairs goes through here.

    XLA's GPU compiler in JAX 0.11 takes any reduction of int32 for a matrix product, and unrolls
    whole rows of it, for many minutes. So an accelerator reduces unsigned integers, which are in
    the same order once the sign bit is flipped.
    """
    if keys.dtype != jnp.int32 or not on_accelerator():
        return keys.min(axis=-1)
    sign = jnp.uint32(2**31)
    least = (lax.bitcast_convert_type(keys, jnp.uint32) ^ sign).min(axis=-1)
    return lax.bitcast_convert_type(least ^ sign, jnp.int32)


def materialize(values: T) -> T:
    """The same values, computed once and stored. XLA would repeat them inside each reader."""
    return lax.optimization_barrier(values)


def when(needed: Array, update: Callable[[T], T], value: T, kernels: str = "cpu") -> T:
    """`update(value)` if needed, else `value`.

    A batched `cond` always runs its branch. This loop of at most one turn is skipped unless some
    run of the batch needs it. But a GPU waits for the host at each test of a loop, so for a cheap
    update pass `setup.kernels`: on an accelerator it is then always computed.
    """
    if kernels != "cpu":
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), update(value), value)
    return lax.while_loop(
        lambda carry: carry[0], lambda carry: (jnp.bool_(False), update(carry[1])), (needed, value)
    )[1]


def when_cheap(needed: Array, update: Callable[[T], T], value: T) -> T:
    """A conditional update that an accelerator always computes: that costs less than a wait."""
    return when(needed, update, value, current_kernels())


def take(values: Array, index: Array) -> Array:
    """`values[index]` for indices known to be in range.

    On a CPU it is a kernel of its own: a gather fused with its neighbours keeps them from
    vectorising, and repeats its producers. An accelerator would rather save the launch.
    """
    apart: Callable[[PyTree], PyTree] = (lambda same: same) if on_accelerator() else materialize
    values, index = apart((jnp.asarray(values), index))
    return apart(values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False))


def relaid(array: Array) -> Array:
    """The array, stored with its last axis innermost. XLA would leave a transpose as a stride."""
    return materialize(array.ravel()).reshape(array.shape)


def take_down(table: Array, rows: Array) -> Array:
    """The entry of each column j in the given rows: `table[rows[i, j], j]`."""
    return take(table.ravel(), rows * table.shape[1] + indices(table.shape[1])[None])


def inverse(permutation: Array) -> Array:
    """Where each index stands in the permutation."""
    index = indices(len(permutation))
    return index.at[permutation].set(index, unique_indices=True, wrap_negative_indices=False)


def fold_rows(combine: Callable[[Array, Array], Array], rows: Array) -> Array:
    """A few rows combined into one, by halves. A reduction down columns would not vectorise."""
    while len(rows) % 2 == 0:
        rows = combine(
            *(lax.slice_in_dim(rows, at, at + len(rows) // 2) for at in (0, len(rows) // 2))
        )
    return functools.reduce(combine, (rows[at : at + 1] for at in range(len(rows))))


def totals_before(counts: Array) -> Array:
    """Each row replaced by the sum of the rows above it. `cumsum` is slower down columns."""
    if len(counts) <= 24:  # one fused pass over all pairs of rows, which is few
        above = np.tri(len(counts), k=-1, dtype=bool).T[:, :, None]
        totals = jnp.where(above, materialize(counts)[:, None], 0).sum(axis=0, dtype=counts.dtype)
        return materialize(totals)
    groups = jnp.pad(counts, ((0, -len(counts) % 8), (0, 0))).reshape(-1, 8, counts.shape[1])
    inside = jax.vmap(totals_before)(groups)
    totals = inside + totals_before(inside[:, -1] + groups[:, -1])[:, None]
    return totals.reshape(-1, counts.shape[1])[: len(counts)]


def compact(mask: Array, size: int) -> Array:
    """The first `size` marked indices in order, padded with the first of them."""
    index = indices(len(mask))
    if len(mask) <= FEW_WORDS * WORD:
        return (_compact_by_sorting if on_accelerator() else _compact_by_words)(mask, size)
    slot = jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, size + index)
    first = jnp.where(mask, index, len(mask) - 1).min()
    return jnp.full(size, first).at[slot].set(index, mode="drop", unique_indices=True)


def _compact_by_sorting(mask: Array, size: int) -> Array:
    """The plain form, which takes the fewest launches."""
    count = len(mask)
    padded = jnp.pad(mask, (0, max(size - count, 0)))
    ordered = lax.sort(jnp.where(padded, indices(len(padded)), count), is_stable=False)[:size]
    return jnp.where(ordered < count, ordered, jnp.minimum(ordered[0], count - 1))


@jax.jit(static_argnums=1)
def _compact_by_words(mask: Array, size: int) -> Array:
    """For a short mask: pack it into words, find each place's word, and then its bit."""
    words = as_words(jnp.pad(mask, (0, -len(mask) % WORD)).reshape(-1, WORD))
    number, counts = indices(len(words)), bit_counts(words)
    so_far = jnp.where(number[None] <= number[:, None], counts[None], 0)
    ends = materialize(so_far.sum(axis=1, dtype=jnp.int32))
    place = jnp.where(indices(size) < ends[-1], indices(size), 0)
    # Each word before a place pushes it onwards by its number of clear bits.
    pushes = jnp.where(ends[None] <= place[:, None], WORD - counts[None], 0)
    slot = materialize(place + pushes.sum(axis=1, dtype=jnp.int32))
    word = words.at[slot >> 5].get(mode="clip", wrap_negative_indices=False)
    return materialize(jnp.minimum(nth_bit(word, slot), len(mask) - 1))


def as_words(marks: Array) -> Array:
    """Pack a last axis of 32 booleans into the bits of one unsigned integer."""
    bit = jnp.uint32(1) << lax.broadcasted_iota(jnp.uint32, marks.shape, marks.ndim - 1)
    return materialize(jnp.where(marks, bit, 0).sum(axis=-1, dtype=jnp.uint32))


def bit_counts(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)


def nth_bit(word: Array, slot: Array) -> Array:
    """For `slot` = 32 w + n, the index 32 w + b, where b is the n-th set bit of the word."""
    index, skip = slot & -WORD, slot & (WORD - 1)
    for half in (16, 8, 4, 2, 1):
        below = bit_counts(word & (2**half - 1))
        upper = skip >= below
        word = jnp.where(upper, word >> half, word)
        skip = jnp.where(upper, skip - below, skip)
        index = jnp.where(upper, index + half, index)
    return index


def marked_first(mask: Array) -> Array:
    """All indices: the marked ones in order, then the others in order."""
    so_far = jnp.cumsum(mask, dtype=jnp.int32)
    return inverse(jnp.where(mask, so_far - 1, so_far[-1] + indices(len(mask)) - so_far))


def mark(index: Array, valid: Array, size: int) -> Array:
    """A mask of `size` entries, true at `index` where `valid`. Indices may repeat."""
    return histogram(index, valid, size) > 0


def histogram(index: Array, valid: Array, size: int) -> Array:
    """How often each of `size` values is among the valid indices, which are not negative."""
    index = materialize(jnp.where(valid, index, size))
    return jnp.zeros(size, jnp.int32).at[index].add(1, mode="drop", wrap_negative_indices=False)


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def largest(terms: Iterable[Array]) -> Array:
    """The elementwise maximum of some arrays."""
    # A compare and select is cheaper than `maximum`, which also tests for NaN.
    return functools.reduce(lambda a, b: jnp.where(a > b, a, b), terms)


def take_columns(items: PyTree, index: Array, absent: float | None = None) -> PyTree:
    """`array[..., index]` of each array. An index past the end gives `absent`, or else the last."""

    def gather(array: Array) -> Array:
        *lead, count = array.shape
        at = jnp.broadcast_to(index, (*lead, *index.shape))
        starts = count * indices(math.prod(lead)).reshape(*lead, *[1] * index.ndim)
        taken = take(array.ravel(), starts + jnp.minimum(at, count - 1))
        return taken if absent is None else jnp.where(at < count, taken, absent)

    return jax.tree.map(gather, items)
