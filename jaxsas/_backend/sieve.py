"""The few least keys of long rows, without sorting: find a radius, and list what lies within it."""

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
    nth_bit,
    take_down,
    totals_before,
)
from jaxsas._backend.blocks import chunked
from jaxsas._backend.cells import locate
from jaxsas._backend.keys import last_key
from jaxsas._backend.nearest import Keys

FEW_PLACES = 128
ROUNDING = 4  # the next pass computes the keys again, perhaps rounded differently


def group_minima(keys_of: Keys, rows: Array, columns: Array, groups: int) -> Array:
    """[row, group], with the columns dealt out in turn. Written out, the minimum vectorises."""
    hands = jnp.split(columns, columns.shape[1] // groups, axis=1)
    keys = (keys_of(rows, hand) for hand in lax.optimization_barrier(hands))
    return lax.optimization_barrier(functools.reduce(jnp.minimum, keys))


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

    low, high = lax.optimization_barrier((minima.min(axis=1), minima.max(axis=1)))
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
    counts, place = bit_counts(words), indices(capacity)[:, None]
    starts = jnp.broadcast_to(WORD * indices(len(words))[:, None], words.shape)
    if capacity <= FEW_PLACES:
        slot = locate(starts, counts, place)
    else:  # each word moves the places from its end onwards past its clear bits
        ends, width = totals_before(counts) + counts, words.shape[1]
        at = lax.optimization_barrier(ends * width + indices(width)[None]).ravel()
        moves = jnp.zeros(capacity * width, jnp.int32)
        moves = moves.at[at].add(WORD - counts.ravel(), mode="drop").reshape(capacity, width)
        slot = place + totals_before(moves) + moves
    slot = jnp.minimum(slot, WORD * len(words) - 1)
    return lax.optimization_barrier(nth_bit(take_down(words, slot >> 5), slot))


def least_in_rows(keys: Array, count: Array | int) -> Array:
    """A mask of each row's `count` least keys: bisect for the last key, then for its column."""
    keys = lax.optimization_barrier(keys)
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
