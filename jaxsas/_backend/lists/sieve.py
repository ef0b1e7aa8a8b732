"""The few least keys of long rows, without sorting: find a radius, and list what lies within it.

A *bit set* holds one bit per column, 32 to a word. Arrays of them are [word, row].
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import (
    WORD,
    as_words,
    bit_counts,
    count_true,
    indices,
    materialize,
    nth_bit,
    take_down,
    totals_before,
)
from jaxsas._backend.blocks import chunked
from jaxsas._backend.keys import last_key
from jaxsas._backend.pairs.nearest import Keys

ROUNDING = 4  # the next pass computes the keys again, perhaps rounded differently


def group_minima(keys_of: Keys, rows: Array, columns: Array, groups: int) -> Array:
    """Each row's least key in each group of columns, [row, group].

    Columns are dealt to the groups in turn, so that the minimum is elementwise and vectorises.
    """
    hands = jnp.split(columns, columns.shape[1] // groups, axis=1)
    keys = (keys_of(rows, hand) for hand in materialize(hands))
    return materialize(functools.reduce(jnp.minimum, keys))


def enclosing_radius(minima: Array, length: Array, slack: Array) -> Array:
    """Per row, a key with at least `length` columns within it, and few more.

    A radius that reaches the least member of L groups holds L columns, and bisection over the
    groups is far cheaper than over the columns. With too few groups it holds everything.
    """

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = carry
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        reached = count_true(minima <= middle[:, None])
        close_enough = reached <= length + slack
        return jnp.where(close_enough, middle, low), jnp.where(reached >= length, middle, high)

    low, high = materialize((minima.min(axis=1), minima.max(axis=1)))
    start = (low - 1, jnp.where(length > minima.shape[1], last_key(low) - ROUNDING, high))
    return lax.while_loop(lambda c: (c[1] - 1 > c[0]).any(), halve, start)[1] + ROUNDING


def within(keys_of: Keys, rows: Array, columns: Array, radius: Array) -> Array:
    """Bit sets [word, row] of the columns within each radius."""
    keys = jax.vmap(keys_of, (None, 1))(rows, chunked(columns, WORD))
    return as_words(keys <= radius[None, :, None])


def count_bits(words: Array) -> Array:
    """How many columns each row's bit set holds."""
    return bit_counts(words).sum(axis=0, dtype=jnp.int32)


def set_bits(words: Array, capacity: int) -> Array:
    """[place, row]: the index of each row's first, second, ... set bit. Further ones are void."""
    counts, width = bit_counts(words), words.shape[1]
    # Each word pushes all places after its own set bits onwards, by its number of clear bits.
    ends = materialize((totals_before(counts) + counts) * width + indices(width)[None])
    pushes = jnp.zeros(capacity * width, jnp.int32)
    pushes = pushes.at[ends.ravel()].add(WORD - counts.ravel(), mode="drop").reshape(capacity, -1)
    slot = indices(capacity)[:, None] + totals_before(pushes) + pushes
    slot = jnp.minimum(slot, WORD * len(words) - 1)
    return materialize(nth_bit(take_down(words, slot >> 5), slot))


def least_in_rows(keys: Array, count: Array | int) -> Array:
    """A mask of each row's `count` least keys: bisect for the last key, then for its column."""
    keys = materialize(keys)
    column = indices(keys.shape[1])[None]
    limit = nth_least(keys, count)
    missing = count - count_true(keys < limit)[:, None]

    def last_column_bit(step: Array, end: Array) -> Array:
        trial = end | (jnp.int32(1) << (column_bits - 1 - step).astype(jnp.int32))
        tied = count_true((keys == limit) & (column < trial))[:, None]
        return jnp.where(tied < missing, trial, end)

    column_bits = keys.shape[1].bit_length()
    end = lax.fori_loop(0, column_bits, last_column_bit, jnp.zeros((len(keys), 1), jnp.int32))
    return (keys < limit) | ((keys == limit) & (column <= end))


def nth_least(keys: Array, count: Array | int) -> Array:
    """[row, 1]: the key at that place of each row, were it sorted. Keys must not be negative."""

    def next_bit(step: Array, limit: Array) -> Array:
        trial = limit | (jnp.ones((), keys.dtype) << (bits - 1 - step).astype(keys.dtype))
        return jnp.where(count_true(keys < trial)[:, None] < count, trial, limit)

    bits = 8 * keys.dtype.itemsize - 1
    return lax.fori_loop(0, bits, next_bit, jnp.zeros((len(keys), 1), keys.dtype))
