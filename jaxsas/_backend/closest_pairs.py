"""The accelerator's form of `thinning.drop_closest`, which settles many pairs in each round.

One removal at a time makes a GPU wait for the host once or twice per point. But the pairs come up
in a known order: by their distance, and then by their lower index. That is a pair's *turn*. Two
points that are each other's nearest will meet whatever happens elsewhere, and which of them goes
depends only on their next neighbours at that turn. So a round settles every such pair whose outcome
is already sure, and notes the turn. In the end the points with the earliest turns are dropped.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import count_true, indices, inverse
from jaxsas._backend.geometry import distance_keys
from jaxsas._backend.keys import last_key


class Turns(NamedTuple):
    """For a dropped point, when it went. For another, the earliest that it could go."""

    distance: Array
    lower: Array

    def after(self, other: "Turns") -> Array:
        level = self.distance == other.distance
        return (self.distance > other.distance) | level & (self.lower > other.lower)


def drop_closest_in_rounds(points: Array, present: Array, size: int) -> Array:
    index, surplus = indices(len(present)), count_true(present) - size
    never = last_key(distance_keys(points[:, :1], points[:, :1]))

    def distances_to(others: Array) -> Array:
        apart = index[None] != index[:, None]
        return jnp.where(others & apart, distance_keys(points, points), never)

    def one_round(carry: tuple[Array, Turns, Array]) -> tuple[Array, Turns, Array]:
        left, turns, _ = carry
        keys = distances_to(left[None])
        nearest = lax.argmin(keys, 1, jnp.int32)
        turns = Turns(
            jnp.where(left, keys.min(axis=1), turns.distance),
            jnp.where(left, jnp.minimum(index, nearest), turns.lower),
        )
        own, other = Turns(*(a[:, None] for a in turns)), Turns(*(a[None] for a in turns))
        third = present[None] & (index[None] != nearest[:, None])
        sure = third & jnp.where(left[None], ~own.after(other), other.after(own))
        # The distance to the next neighbour at the point's turn lies between these two.
        most = distances_to(sure).min(axis=1)
        least = distances_to(sure | third & left[None]).min(axis=1)
        goes = jnp.where(index < nearest, most <= least[nearest], most < least[nearest])
        goes &= left & (nearest[nearest] == index)

        # The very next pair is always sure. Saying so keeps rounding from stalling the loop.
        first = lax.argmin(jnp.where(left, turns.distance, never), 0, jnp.int32)
        goes |= (index == first) & ~goes[nearest[first]]
        left &= ~goes
        now = Turns(turns.distance[first], turns.lower[first])
        return left, turns, count_true(present & ~left & ~turns.after(now))

    def unfinished(carry: tuple[Array, Turns, Array]) -> Array:
        return (carry[2] < surplus) & (count_true(carry[0]) > 1)

    start = present, Turns(jnp.full(len(index), never), index), jnp.int32(0)
    left, turns, _ = lax.while_loop(unfinished, one_round, start)
    # Within one turn, the point of the lower index outlasts its partners.
    keys = (~present, left, *turns, turns.lower == index, index)
    return present & (inverse(lax.sort(keys, num_keys=len(keys))[-1]) >= surplus)
