"""A greedy loop in rounds, each of which takes every step that cannot affect an earlier one.

The plain loop takes the point of least key, the lower index on ties, and taking a point can only
raise the keys of others. So points come up in the order of the keys at which they are taken: their
*turns*. A point is *free* if no waiting point before it can change its key or have its own key
changed by it. Its present key is then its turn, whatever happens elsewhere. A round takes free
points, and in the end those with the earliest turns are the ones that the plain loop takes.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import count_true, indices
from jaxsas._backend.keys import last_key, smallest

T = TypeVar("T")


def earlier(key: Array, index: Array, other_key: Array, other_index: Array) -> Array:
    return (key < other_key) | (key == other_key) & (index < other_index)


def take_in_rounds(
    keys_of: Callable[[T], Array],
    take_free: Callable[[T, Array], tuple[T, Array]],
    state: T,
    among: Array,
    count: Array,
) -> tuple[Array, Array]:
    """A mask of the first `count` marked points that the plain loop takes, and their turns.

    `take_free(state, keys)` returns the next state and a mask of the points that it took, which
    must hold the first. In the keys that it gets, a point that is not waiting has the last key.
    """
    index, count = indices(len(among)), jnp.minimum(count, count_true(among))

    def keys_among(state: T, waiting: Array) -> Array:
        keys = keys_of(state)
        return jnp.where(waiting, jnp.minimum(keys, last_key(keys) - 1), last_key(keys))

    def one_round(carry: tuple[T, Array, Array, Array]) -> tuple[T, Array, Array, Array]:
        state, keys, turns, _ = carry
        state, fresh = take_free(state, keys)
        turns = jnp.where(fresh & (keys != never), keys, turns)
        keys = keys_among(state, among & (turns == never))
        first = lax.argmin(keys, 0, jnp.int32)
        sure = (turns != never) & earlier(turns, index, keys[first], first)
        return state, keys, turns, count_true(sure)

    keys = keys_among(state, among)
    never = last_key(keys)
    start = state, keys, jnp.full_like(keys, never), jnp.int32(0)
    turns = lax.while_loop(lambda carry: carry[3] < count, one_round, start)[2]
    return smallest(turns, turns != never, count), turns
