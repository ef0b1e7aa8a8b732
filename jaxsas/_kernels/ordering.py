"""Minima, ranks and compaction without comparison sorts, which are slow under XLA on CPU.

Values are compared as *keys*: integers in the same order as the floats they came from. Integer
reductions vectorise; float ones do not, because they must propagate NaN.
"""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._kernels import loops

FEW = 256  # up to here, comparing all pairs beats a scatter or a sort, and compiles sooner
WORD, FEW_WORDS = 32, 24


def magnitude_key(values: Array) -> Array:
    """Keys of floats that are known to be zero or more: simply their bits."""
    return lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.dtype.itemsize}"))


def signed_key(values: Array) -> Array:
    """Keys of floats of either sign."""
    magnitude = magnitude_key(jnp.abs(values))
    return jnp.where(values < 0, -magnitude, magnitude)


def last_key(keys: Array) -> Array:
    """A key that comes after that of every float, infinity included."""
    return jnp.asarray(jnp.iinfo(keys.dtype).max, keys.dtype)


def indices(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.int32)


def count_true(mask: Array, axis: int = -1) -> Array:
    return jnp.sum(mask, axis=axis, dtype=jnp.int32)


def take(values: Array, index: Array) -> Array:
    """`values[index]` for indices known to be in range, as a kernel of its own.

    A gather fused with its neighbours keeps them from vectorising, and repeats its producers.
    """
    values, index = lax.optimization_barrier((values, index))
    taken = values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return lax.optimization_barrier(taken)


def relaid(array: Array) -> Array:
    """The same, stored with its last axis innermost. XLA would leave a transpose as a stride."""
    return lax.optimization_barrier(array.ravel()).reshape(array.shape)


def take_down(table: Array, rows: Array) -> Array:
    """`table[rows[i, j], j]`"""
    return take(table.ravel(), rows * table.shape[1] + indices(table.shape[1])[None])


def first_minimum(keys: Array) -> tuple[Array, Array]:
    """The least key along the last axis, and its first index. Keys must not be negative."""
    if keys.size > loops.BLOCK_ENTRIES:  # a GPU would store the keys for a second minimum
        return keys.min(axis=-1), lax.argmin(keys, keys.ndim - 1, jnp.int32)
    index = lax.broadcasted_iota(jnp.int32, keys.shape, keys.ndim - 1)
    return least_label(keys, index, keys.shape[-1])


def least_label(
    keys: Array, labels: Array, most: int, again: Array | None = None
) -> tuple[Array, Array]:
    """The least key along the last axis, and the least of its labels, which reach up to `most`.

    Two plain minima beat `argmin` several times over. The second packs each key's excess over
    the least above its label, so it stays right to rounding if the keys are computed
    `again`, which is quicker than storing them.
    """
    bits = most.bit_length()
    least = lax.optimization_barrier(keys.min(axis=-1))
    keys = keys if again is None else again
    excess = jnp.minimum(keys - least[..., None], 2 ** (31 - bits) - 1).astype(jnp.int32)
    return least, lax.optimization_barrier(((excess << bits) | labels).min(axis=-1) & (2**bits - 1))


def inverse(permutation: Array) -> Array:
    index = indices(len(permutation))
    return index.at[permutation].set(index, unique_indices=True, wrap_negative_indices=False)


def ranks(keys: Array, ties: Array | None = None) -> Array:
    """Each key's position in an ascending sort. Equal keys go by `ties`, or else by index."""
    index = indices(len(keys))
    if len(keys) ** 2 > loops.BLOCK_ENTRIES:
        merits = (keys,) if ties is None else (keys, ties)
        return inverse(lax.sort((*merits, index), num_keys=len(merits))[-1])
    keys = lax.optimization_barrier(keys)
    index = index if ties is None else lax.optimization_barrier(ties)
    bar = jnp.where(index[None, :] < index[:, None], keys[:, None], keys[:, None] - 1)
    return lax.optimization_barrier(count_true(keys[None, :] <= bar))


def smallest(keys: Array, among: Array, count: Array | int) -> Array:
    """A mask of the `count` least keys among those marked, lower index first on ties."""
    return among & (ranks(jnp.where(among, keys, last_key(keys))) < count)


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
        above = jnp.tri(len(counts), k=-1, dtype=bool).T[:, :, None]
        totals = jnp.where(above, lax.optimization_barrier(counts)[:, None], 0).sum(
            axis=0, dtype=counts.dtype
        )
        return lax.optimization_barrier(totals)
    groups = jnp.pad(counts, ((0, -len(counts) % 8), (0, 0))).reshape(-1, 8, counts.shape[1])
    inside = jax.vmap(totals_before)(groups)
    totals = inside + totals_before(inside[:, -1] + groups[:, -1])[:, None]
    return totals.reshape(-1, counts.shape[1])[: len(counts)]


def compact(mask: Array, size: int) -> Array:
    """The first `size` marked indices in order, padded with the first of them."""
    index = indices(len(mask))
    if len(mask) <= FEW_WORDS * WORD:
        return _compact_by_words(mask, size)
    slot = jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, size + index)
    first = jnp.where(mask, index, len(mask) - 1).min()
    return jnp.full(size, first).at[slot].set(index, mode="drop", unique_indices=True)


@jax.jit(static_argnums=1)
def _compact_by_words(mask: Array, size: int) -> Array:
    """Two kernels: one packs the mask into words, and one finds each place's word and bit."""
    words = as_words(jnp.pad(mask, (0, -len(mask) % WORD)).reshape(-1, WORD))
    first, *others = (lax.index_in_dim(words, at, keepdims=False) for at in range(len(words)))
    ends = list(itertools.accumulate(map(bit_counts, (first, *others))))
    place = jnp.where(indices(size) < ends[-1], indices(size), 0)
    word, slot = jnp.full(size, first), place
    for number, (other, before) in enumerate(zip(others, ends, strict=False), 1):
        reached = place >= before
        word = lax.select(reached, jnp.full(size, other), word)
        slot = lax.select(reached, place + (number * WORD - before), slot)
    return lax.optimization_barrier(jnp.minimum(nth_bit(word, slot), len(mask) - 1))


def as_words(marks: Array) -> Array:
    """A last axis of 32 marks as the bits of one integer."""
    bit = jnp.uint32(1) << lax.broadcasted_iota(jnp.uint32, marks.shape, marks.ndim - 1)
    return lax.optimization_barrier(jnp.where(marks, bit, 0).sum(axis=-1, dtype=jnp.uint32))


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
    index = lax.optimization_barrier(jnp.where(valid, index, size))
    if max(len(index), size) <= FEW:
        return lax.optimization_barrier(count_true(index[None] == indices(size)[:, None]))
    return jnp.zeros(size, jnp.int32).at[index].add(1, mode="drop", wrap_negative_indices=False)
