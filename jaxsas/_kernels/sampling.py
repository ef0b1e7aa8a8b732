"""Random choices and their bookkeeping, each kept as a kernel of its own."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsas._kernels.ordering import count_true, indices
from jaxsas._kernels.randomness import Draws


def categorical(draws: Draws, shares: Array, count: int) -> Array:
    """`count` indices, each drawn with the probabilities `shares`."""
    ends = jnp.cumsum(shares)[:-1]
    return lax.optimization_barrier(
        count_true(draws.uniform((count,))[None] > ends[:, None], axis=0)
    )


def in_some_rows(draws: Draws, share: ArrayLike, new: Array, old: Array) -> Array:
    """Each row from `new` with probability `share`, and otherwise from `old`."""
    return jnp.where(lax.optimization_barrier(draws.chance((len(old), 1), share)), new, old)


def group_means(values: Array, group: Array, count: int) -> Array:
    """The mean of the values in each of a few groups, or 0 for an empty one."""
    values = lax.optimization_barrier(values)
    member = group[None] == indices(count)[:, None]
    sizes = jnp.maximum(count_true(member), 1).astype(values.dtype)
    return jnp.where(member, values[None], 0).sum(axis=1) / sizes


def distinct_winners(
    draws: Draws, merit: Array, queue: Array, first: Array, count: int, entrants: int
) -> Array:
    """The first `count` places of `queue`, where those from `first` on are won in tournaments.

    Each place goes to the greatest merit of some entrants that have no place yet.
    """
    place = indices(count)[:, None]
    drawn = place + draws.below((count, entrants), len(merit) - place)

    def fill(place: Array, queue: Array) -> Array:
        winner = drawn[place, jnp.argmax(merit[queue[drawn[place]]])]
        chosen, displaced = lax.optimization_barrier((queue[winner], queue[place]))
        return queue.at[winner].set(displaced).at[place].set(chosen)

    return lax.fori_loop(first, count, fill, queue)[:count]
